"""A study's folder, from which it goes on after being killed at any moment.

    study.json        what the study is of, every run that was planned, and each round's figures
    runs/17/          where run 17 worked, with its log
    results/17.nc     its output; or 17.failed, with the reason
    round_40.nc       the calibration that the next round starts from, here after 40 runs

Every file is written atomically, and only after all that it refers to.
"""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.store.load import load
from stilt_bayes.study.identity import Identity
from stilt_bayes.study.run_files import RunFiles
from stilt_bayes.support import archive, protection
from stilt_bayes.support.errors import InputError, listing

_STATE, _SIMULATOR, _LOCK = "study.json", "simulator.json", ".lock"
_RESULTS = "rounds.csv", "ensemble.nc", "calibration.nc"
_OURS = "runs", "results", "round_*.nc", *_RESULTS, _SIMULATOR


@dataclass
class State:
    """What `study.json` holds."""

    format: int = archive.FORMAT_VERSION
    ranges: dict[str, str] = field(default_factory=dict)  # digests, by input
    planning: str = ""  # a digest of what else the first design depends on
    analysis: str = ""  # a digest of the observations and the options
    planned: list[dict[str, Any]] = field(default_factory=list)  # each run's id and inputs
    rounds: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Folder:
    """An open folder, which no other study can use meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path, self.state = path, State()
        if (path / _STATE).exists():
            self.state = State(**self._read(_STATE, State))
        elif taken := [entry.name for pattern in _OURS for entry in path.glob(pattern)]:
            raise InputError(
                f"{path} already has {taken[0]}, which a study would replace. Give a new folder=."
            )
        for name in _RESULTS:
            protection.check_unread(path / name)
        self.save()
        (path / "results").mkdir(exist_ok=True)

    @classmethod
    @contextmanager
    def opened(cls, given: archive.PathLike) -> Iterator["Folder"]:
        """Made if need be, and locked."""
        if (path := Path(given).expanduser().absolute()).is_file():
            raise InputError(f"{given} is a file. Give folder= the name of a folder.")
        path.mkdir(parents=True, exist_ok=True)
        try:
            # The system frees its own locks when their process ends. A marker file would stay.
            lock = FileLock(path / _LOCK, blocking=False, fallback_to_soft=False).acquire()
        except Timeout:
            raise InputError(
                f"Another study is using {given} right now. Wait for it to end, or give a new "
                "folder=."
            ) from None
        except OSError as error:
            raise InputError(
                f"{given} cannot be locked ({error.strerror}), so two processes could spoil each "
                "other's work. Choose a folder that you may write to, on a file system with locks."
            ) from None
        with lock:
            yield cls(path)

    def _read(self, name: str, record: type) -> dict[str, Any]:
        try:
            content = json.loads((self.path / name).read_bytes())
            newer = content.get("format", 0) > archive.FORMAT_VERSION
            if not newer and set(content) != {member.name for member in fields(record)}:
                raise ValueError(name)
        except (ValueError, AttributeError, TypeError):
            raise InputError(
                f"{self.path / name} is damaged, or was not written by a study. Restore it, or give "
                "a new folder=."
            ) from None
        if newer:
            raise InputError(f"{self.path} was written by a newer stilt_bayes. Upgrade it.")
        return content

    def _write(self, name: str, content: dict[str, Any]) -> None:
        archive.write_bytes(self.path / name, json.dumps(content, indent=1).encode())

    def save(self) -> None:
        """Write the state."""
        self._write(_STATE, asdict(self.state))

    @property
    def runs(self) -> list[RunFiles]:
        """Those of all the runs that were planned."""
        return [RunFiles(self.path, planned["run"]) for planned in self.state.planned]

    def adopt(
        self, ranges: dict[str, str], simulator: Identity, analysis: str, planning: str
    ) -> None:
        """Take the folder for a study. Runs of other ranges, or of another simulator, are refused."""
        known = (
            Identity(**self._read(_SIMULATOR, Identity))
            if (self.path / _SIMULATOR).exists()
            else simulator
        )
        same = (ranges, simulator.code) == (self.state.ranges, known.code)
        if any(files.succeeded for files in self.runs):
            self._check_same(ranges, known, simulator)
            if known.reading != simulator.reading:
                self._read_again()
        elif same and (planning == self.state.planning or any(files.exited for files in self.runs)):
            for files in self.runs:  # whatever made them all fail may have been mended since
                files.forget()
        else:
            for name in ("runs", "results"):
                shutil.rmtree(self.path / name, ignore_errors=True)
            (self.path / "results").mkdir()
            self.state = State(ranges=ranges, planning=planning)
        if analysis != self.state.analysis:
            self.state.analysis, self.state.rounds = analysis, []
        self.save()
        self._write(_SIMULATOR, asdict(simulator))

    def _check_same(self, ranges: dict[str, str], known: Identity, simulator: Identity) -> None:
        if changed := _differing(self.state.ranges, ranges):
            raise InputError(
                f"The runs in {self.path} were made with other ranges: {listing(changed)} has "
                "changed. Restore that, or give a new folder=. To use the old runs there too, pass "
                f'ensemble="{self.path / "ensemble.nc"}".'
            )
        if changed := _differing(known.code, simulator.code):
            raise InputError(
                f"The runs in {self.path} were made by another simulator: {listing(changed)} has "
                "changed. Give a new folder=. If you are sure that its output is the same, delete "
                f"{self.path / _SIMULATOR} instead."
            )
        shared = {name: digest for name, digest in simulator.data.items() if name in known.data}
        if changed := _differing({name: known.data[name] for name in shared}, shared):
            self.state.warnings.append(
                f"Since this study's first runs, {listing(changed)} has changed. If that changes the "
                "simulator's output, two kinds of run are mixed: start again in a new folder."
            )

    def _read_again(self) -> None:
        """Forget what was read from the programs' files, which are now to be read otherwise."""
        good = [files for files in self.runs if files.succeeded]
        if lost := [files.run for files in good if not files.exited]:
            raise InputError(
                f"The output is now read otherwise, but the folder of run {listing(lost)} is gone. "
                "Restore output= and the options for reading it, or give a new folder=."
            )
        self.state.rounds = []
        self.save()
        for files in self.runs:
            if files.exited:
                files.forget()

    def _round_file(self, row: dict[str, Any]) -> Path:
        return self.path / f"round_{row['runs']}.nc"

    def latest(self) -> Calibration | None:
        """The last round's calibration."""
        rounds = self.state.rounds
        with protection.own_files():
            return load(self._round_file(rounds[-1])) if rounds else None

    def record(self, row: dict[str, Any], calibration: Calibration) -> None:
        """Add a round, in place of any with the same runs."""
        calibration.save(path := self._round_file(row))
        self.state.rounds = [
            *(earlier for earlier in self.state.rounds if earlier["runs"] != row["runs"]),
            row,
        ]
        self.save()
        for earlier in self.path.iterdir():
            is_round = re.fullmatch(r"round_\d+\.nc", earlier.name) and earlier != path
            if is_round and protection.is_free(earlier, Calibration.kind):
                earlier.unlink()


def _differing(before: dict[str, str], now: dict[str, str]) -> list[str]:
    return [name for name in {**before, **now} if before.get(name) != now.get(name)]
