"""One run of a study, and its files."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stilt_bayes.study.simulator.program import LOG, VERDICT, tail
from stilt_bayes.study.simulator.supervisor import KILLED
from stilt_bayes.support import archive

EARLIER = "earlier"  # the folder for whatever a study has no more use for
_FOLDERS = re.compile(r"""(?<![\w.)])(?:[A-Za-z]:|~)?[/\\]+(?:[^\s/\\'"]+[/\\]+)+""")
_KILL_IN_A_SHELL = re.compile(r"(?m)^ *(Killed|Terminated)$|: line \d+: +\d+ (Killed|Terminated)\b")
_LAST_LINES = 3  # of a log: a wrapper may add a line of its own after the cause


def seed_of(study_seed: int, run: int) -> int:
    """A run's own seed. It is positive, and fits the 32-bit integer of a program in C or Fortran."""
    return int(np.random.default_rng([study_seed, run, 1]).integers(1, 2**31))


def set_aside(root: Path, name: str, paths: list[Path]) -> Path:
    """Move whichever of some files and folders exist to a new folder under `EARLIER`."""
    places = (root / EARLIER / f"{name}-{number}" for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    for path in filter(Path.exists, paths):
        place.mkdir(parents=True, exist_ok=True)
        path.rename(place / path.name)
    return place


@dataclass(frozen=True, eq=False)
class Run:
    """What a run is given, where it works, and where its outcome is kept."""

    root: Path
    id: int
    inputs: dict[str, Any]
    seed: int

    @property
    def folder(self) -> Path:
        return self.root / "runs" / str(self.id)

    @property
    def lock(self) -> Path:
        return self._result("lock", hidden=True)

    def _result(self, suffix: str, hidden: bool = False) -> Path:
        return self.root / "results" / f"{'.' * hidden}{self.id}.{suffix}"

    @property
    def succeeded(self) -> bool:
        return self._result("nc").exists()

    @property
    def failed(self) -> bool:
        return not self.succeeded and self._result("failed").exists()

    @property
    def ended(self) -> bool:
        return self.succeeded or self.failed

    @property
    def killed(self) -> bool:
        """Whether something else ended it, such as a scheduler."""
        return self.failed and self.failure().startswith(KILLED)

    @property
    def logs_a_kill(self) -> bool:
        """Whether a shell has said in its log that a command was killed."""
        return bool(_KILL_IN_A_SHELL.search(tail(self.folder / LOG)))

    @property
    def exited(self) -> bool:
        """Whether it is a program's that ended well, so that its files can be read again."""
        return (verdict := self.folder / VERDICT).exists() and not verdict.stat().st_size

    def succeeded_after(self, nanoseconds: int) -> bool:
        """Whether its output is newer than a time on the disk's clock."""
        return self.succeeded and self._result("nc").stat().st_mtime_ns >= nanoseconds

    def output(self) -> bytes:
        """Of a run that succeeded, as `single_run.encode` gives it."""
        return self._result("nc").read_bytes()

    def failure(self) -> str:
        """Why a run failed, in words that follow "Run 17". They may be passed on, so they name no folder."""
        text = self._result("failed").read_text("utf-8").replace(f"{self.folder}/", "")
        for folder in (self.root, Path.home()):  # whose names may have spaces
            text = text.replace(str(folder), "~/.") if len(folder.parts) > 1 else text
        return _FOLDERS.sub("", text)

    def explanation(self) -> str:
        """`failure` as a sentence, with the end of the log."""
        return f"Run {self.id} {self.failure()}.{tail(self.folder / LOG)}"

    def symptom(self) -> str:
        """What failures of one cause have in common: their words, without any numbers."""
        lines = tail(self.folder / LOG).splitlines()[1:][-_LAST_LINES:]
        failure = self.failure()
        status = re.findall(r"^ended with status (\d+)", failure)  # the one number that tells
        return " ".join([*status, re.sub(r"[-+.\d\s]+", " ", " ".join([failure, *lines]))])

    def keep(self, outcome: bytes | str) -> None:
        """Store its output, or why it failed."""
        if isinstance(outcome, bytes):
            archive.write_bytes(self._result("nc"), outcome)
        else:
            archive.write_bytes(self._result("failed"), outcome.encode(errors="replace"))

    def forget_reading(self) -> None:
        """Have a program's files read again, without running it."""
        for suffix in ("nc", "failed"):
            self._result(suffix).unlink(missing_ok=True)

    def start_afresh(self) -> None:
        """Have it made again. Whatever it has left so far is kept."""
        set_aside(
            self.root, str(self.id), [self.folder, self._result("nc"), self._result("failed")]
        )
