"""A study's folder, from which it goes on after being killed at any moment.

    study.json        what the study is of, every run that was planned, and each round's figures
    simulator.json    the digests by which its simulator is known
    runs/17/          where run 17 worked, with its log
    results/17.nc     its output; or 17.failed, with the reason
    checks/           the same for the good runs that were made again, to see that the simulator works
    earlier/          whatever was made again since, or was of another study. Nothing is deleted
    round_40.nc       the calibration that the next round starts from, here after 40 runs

Every file is written atomically, and only after all that it refers to.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.io.single_run import agree
from stilt_bayes.store.load import load
from stilt_bayes.store.migrations import studies
from stilt_bayes.study.run import EARLIER, Run, seed_of, set_aside
from stilt_bayes.study.running import Simulator, output_of
from stilt_bayes.study.simulator.identity import Identity
from stilt_bayes.support import archive, protection
from stilt_bayes.support.errors import InputError, RunError, listing
from stilt_bayes.support.progress import say

FORMAT = 4
_STATE, _SIMULATOR, _LOCK, _CHECKS = "study.json", "simulator.json", ".lock", "checks"
_RESULTS = "rounds.csv", "ensemble.nc", "calibration.nc"
_OURS = "runs", "results", _CHECKS, EARLIER, "round_*.nc", *_RESULTS, _SIMULATOR


@dataclass
class State:
    """What `study.json` holds."""

    format: int = FORMAT
    ranges: dict[str, str] = field(default_factory=dict)  # digests, by input
    planning: str = ""  # a digest of what else the first design depends on
    analysis: str = ""  # a digest of the observations and the options
    planned: list[dict[str, Any]] = field(default_factory=list)  # each run's id, inputs and seed
    failed: list[int] = field(
        default_factory=list
    )  # the runs that are known to fail for their inputs
    in_outage: bool = False  # the study was last stopped by one
    rounds: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Folder:
    """An open folder, which no other study can use meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path, self.state = path, State()
        self.simulator = Identity({}, {})  # that made its runs
        if (path / _STATE).exists():
            self.state = State(**self._read(_STATE, State, lambda x: studies.state(x, seed_of)))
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

    def _read(self, name: str, record: type, upgraded: Callable[[Any], Any]) -> dict[str, Any]:
        try:
            content = json.loads((self.path / name).read_bytes())
            newer = content.get("format", 0) > FORMAT
            content = content if newer else upgraded(content)
            if not newer and set(content) != {member.name for member in fields(record)}:
                raise ValueError(name)
        except (ValueError, AttributeError, TypeError, KeyError):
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
    def runs(self) -> list[Run]:
        """All that were planned."""
        return [Run(self.path, x["run"], x["inputs"], x["seed"]) for x in self.state.planned]

    def control(self, original: Run, attempt: int = 0) -> Run:
        """A good run once more, under a number that no run has yet."""
        number = self.state.planned[-1]["run"] + 1 + attempt
        control = replace(original, root=self.path / _CHECKS, id=number)
        control.start_afresh()
        return control

    def remember(self, simulator: Identity) -> None:
        """Store how the simulator is known."""
        self.simulator = simulator
        self._write(_SIMULATOR, asdict(simulator))

    def adopt(
        self, ranges: dict[str, str], simulator: Simulator, analysis: str, planning: str
    ) -> None:
        """Take the folder for a study. Runs of other ranges, or of another simulator, are refused."""
        known = now = simulator.identity()
        if (self.path / _SIMULATOR).exists():
            known = Identity(**self._read(_SIMULATOR, Identity, studies.simulator))
        now, is_reread = replace(now, written=known.written), known.reading != now.reading
        is_same = ranges == self.state.ranges and not known.changes(now)
        if any(run.succeeded for run in self.runs):
            self._check_same(ranges, known, now)
            # What was changed in an outage is yet to be tested.
            now = replace(now, data=now.data | known.data)
            if is_reread or self._is_read_otherwise(simulator):
                self._read_again(simulator)
        elif is_same and (planning == self.state.planning or any(run.exited for run in self.runs)):
            if is_reread:
                self._read_again(simulator)
        else:
            self._start_anew(State(ranges=ranges, planning=planning))
        for run in self.runs:  # whatever made it fail may have been mended since
            if run.failed and run.id not in self.state.failed:
                run.start_afresh()
        if analysis != self.state.analysis:
            self.state.analysis, self.state.rounds = analysis, []
        self.save()
        self.remember(now)

    def _start_anew(self, state: State) -> None:
        if any(run.ended or run.folder.exists() for run in self.runs):
            names = "runs", "results", _CHECKS
            place = set_aside(self.path, "study", [self.path / name for name in names])
            archive.write_bytes(place / _STATE, (self.path / _STATE).read_bytes())
            say(
                f"No run so far has succeeded, so the study starts anew. Those runs are in {place}."
            )
        (self.path / "results").mkdir(exist_ok=True)
        self.state = state

    def another_simulator(self, changed: list[str]) -> InputError:
        """The refusal to mix its runs with these."""
        return InputError(
            f"The runs in {self.path} were made by another simulator: {listing(changed)} has "
            "changed. Restore that, or give a new folder=. If you are sure that its output is the "
            f"same, delete {self.path / _SIMULATOR} instead."
        )

    def _check_same(self, ranges: dict[str, str], known: Identity, now: Identity) -> None:
        before = self.state.ranges
        if changed := [name for name in before | ranges if before.get(name) != ranges.get(name)]:
            raise InputError(
                f"The runs in {self.path} were made with other ranges: {listing(changed)} has "
                "changed. Restore that, or give a new folder=. To use the old runs there too, pass "
                f'ensemble="{self.path / "ensemble.nc"}".'
            )
        if changed := known.changes_in_code(now) if self.state.in_outage else known.changes(now):
            raise self.another_simulator(changed)

    def _is_read_otherwise(self, simulator: Simulator) -> bool:
        """Whether a program's files now give other output than was stored, as by an earlier release."""
        with suppress(RunError, StopIteration):  # its files may have been deleted
            run = next(run for run in self.runs if run.succeeded and run.exited)
            return not agree(output_of(simulator, run), run.output())
        return False

    def _read_again(self, simulator: Simulator) -> None:
        """Forget what was read from the programs' files, if those can be read in the new way."""
        remedy = "Restore output= and the options for reading it, or give a new folder=."
        good = [run for run in self.runs if run.succeeded]
        if lost := [run.id for run in good if not run.exited]:
            raise InputError(
                f"The output is now read otherwise, but the folder of run {listing(lost)} is gone. {remedy}"
            )
        for run in good:
            try:
                output_of(simulator, run)
                break
            except RunError as error:
                if run is good[-1]:
                    raise InputError(
                        f"The output is now read otherwise, and in that way no run has any: run {run.id} "
                        f"{error}. {remedy}"
                    ) from None
        self.state.rounds = []
        self.save()
        for run in self.runs:
            if run.exited:
                run.forget_reading()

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
