"""`study`: design, run, fit and calibrate, round by round.

Each batch goes where it most lowers the emulator's variance under the posterior so far (Cohn 1996),
and a fit leaves out the runs that lie far from that posterior if they harm it.
"""

import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from stilt_bayes.analysis.suggest_runs import next_ids, suggest_runs
from stilt_bayes.calibration.calibrate import calibrate
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.relations import as_texts
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fitting.fit import fit
from stilt_bayes.io.reader import is_path, read_ensemble
from stilt_bayes.io.writing import text_file, write_csv
from stilt_bayes.study import identity
from stilt_bayes.study.folder import Folder
from stilt_bayes.study.gathering import Gathering, Planned
from stilt_bayes.study.options import Analysis
from stilt_bayes.study.plan import Plan
from stilt_bayes.study.program import LOG, Program, tail
from stilt_bayes.study.result import OVERVIEW, Study, round_of
from stilt_bayes.study.running import Engine, Simulator
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import (
    InputError,
    RunError,
    StiltBayesWarning,
    check_count,
    counted,
    warn,
    warn_of_result,
)
from stilt_bayes.support.executors import Pool
from stilt_bayes.support.progress import say, working
from stilt_bayes.support.version import provenance

# A posterior has settled if new runs moved it by less than so many sds. Sampling alone moves it by half that.
_STILL = 0.2
_CONFIRMED = 2  # rounds in a row in which the emulator's share is small: one fit may understate it
_RUNS_AN_INPUT = 20  # by default: with which the benchmarks come as near as sampling can tell
_TOLD = 3  # failed runs whose reason is noted
_BLUNT = 0.2  # the emulator's share of the width, from which a warning asks for more runs


def study(
    simulator: Simulator,
    ranges: Mapping[str, Any],
    observations: Table,
    *,
    runs: int | None = None,
    batch: int | None = None,
    log: Sequence[str] = (),
    where: str | Sequence[str] | None = None,
    ensemble: Runs | archive.PathLike | None = None,
    tolerance: float = 0.005,
    folder: archive.PathLike | None = None,
    executor: Pool | None = None,
    jobs: int | None = None,
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """From a simulator and observations to the posterior of its inputs, in few runs.

    Args:
        simulator: A `Program`; or a function that takes a dict of inputs and returns a number, an
            array, a Series, a DataFrame, a DataArray, a Dataset or a dict of variables. A run that
            raises an exception, or gives only NaN, has failed.
        ranges, log, where: The inputs, as for `latin_hypercube`. They are the prior.
        observations: As for `calibrate`.
        runs: The most runs to make, with those that fail. By default twenty for each input.
        batch: The runs of each round after the first, such as the number of your workers. By
            default the first design takes 40% of the runs, and four rounds share the rest.
        ensemble: Runs that you already have, or their file. They do not count towards `runs`.
        tolerance: Stop once, for two rounds, the emulator's error is less than this share of the
            posterior's width and the posterior stays put. With 0, all runs are made.
        folder: Where each run is stored as it ends. The same call then goes on from there.
        executor, jobs: Where the simulator runs, as for `fit_many`. By default in a process for
            each core; jobs=1 keeps it in this one.
        fit_options: Keywords for `fit`, such as `{"limits": (0, None)}`.
        seed, progress: As for `fit`.
        **options: Those of `calibrate`, such as `noise`, `discrepancy` and `priors`. If the simulator
            gives a bare array, `time` may be its times.
    """
    if not callable(simulator):
        raise InputError("The simulator must be a function of a dict of inputs, or a Program.")
    if not isinstance(tolerance, Real) or not 0 <= tolerance < 1:
        raise InputError(f"tolerance is a share from 0 to 1, such as 0.01, not {tolerance!r}.")
    given = read_ensemble(ensemble) if is_path(ensemble) else ensemble
    if not isinstance(given, Runs | None):
        raise InputError("ensemble= takes an Ensemble, or the file of one.")
    runs = _RUNS_AN_INPUT * max(len(ranges), 1) if runs is None else runs
    log = [log] if isinstance(log, str) else log
    plan = Plan(ranges, log, as_texts(where), runs, batch, seed, given)
    times = None if isinstance(options.get("time"), str | Mapping) else options.pop("time", None)
    fitting = {"model": "adaptive", "seed": seed, **(fit_options or {})}
    analysis = Analysis(observations, options | {"seed": seed}, fitting)
    analysis.check(plan.names)
    if isinstance(simulator, Program):
        simulator.check(plan.names)
    known = (
        simulator.identity() if isinstance(simulator, Program) else identity.of_function(simulator)
    )
    engine = Engine(simulator, executor, None if jobs is None else check_count("jobs", jobs))
    with _folder(folder) as place, working("Studying", progress):
        place.adopt(
            plan.digests(),
            known,
            analysis=identity.digest([analysis.digest(given), times]),
            planning=identity.digest([seed, runs, len(given or ())]),
        )
        gathering = Gathering(plan, observations, analysis.reading, times)
        done = _Loop(plan, analysis, engine, place, gathering, tolerance).finish()
    done.settings["in_folder"] = folder is not None
    warn_of_result(done.warnings)
    return done


@contextmanager
def _folder(given: archive.PathLike | None) -> Iterator[Folder]:
    """The user's folder; or a temporary one, which is kept if the study ends early with any runs."""
    path = Path(tempfile.mkdtemp(prefix="stilt-bayes-study-")) if given is None else given
    with Folder.opened(path) as place:
        try:
            yield place
        except BaseException as error:
            if good := sum(files.succeeded for files in place.runs):
                again = "Call again" if given is not None else f'Call again with folder="{path}"'
                error.add_note(
                    f"The study's {counted(good, 'good run')} will not be lost. {again} to go on."
                )
            raise
    if given is None:
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _collecting(messages: list[str]) -> Iterator[None]:
    """Hold our warnings back, since only those of the last round are of the answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StiltBayesWarning)
        yield
    for warning in caught:
        if warning.category is StiltBayesWarning:
            messages.append(str(warning.message))
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


@dataclass(eq=False)
class _Loop:
    """Each step follows from what the folder holds, so a study that goes on takes the same steps."""

    plan: Plan
    analysis: Analysis
    engine: Engine
    folder: Folder
    gathering: Gathering
    tolerance: float
    calibration: Calibration | None = field(init=False)

    def __post_init__(self) -> None:
        self.calibration = self.folder.latest()

    @property
    def planned(self) -> Planned:
        """The runs that are within the budget, and any beyond it that have ended."""
        each = enumerate(zip(self.folder.runs, self.folder.state.planned))
        return {x: run["inputs"] for i, (x, run) in each if i < self.plan.runs or x.ended}

    def finish(self) -> Study:
        if not self.folder.state.planned:
            self._add(self.plan.first())
        while True:
            planned = self.planned
            self.engine.run(
                planned, lambda first: self.gathering.check_observations(self.planned, first)
            )
            left = self.plan.runs - len(planned)
            if not self._enough(planned, left):
                continue
            rounds = self.folder.state.rounds
            if not rounds or rounds[-1]["runs"] != len(planned):
                self._analyse(planned, final=left <= 0)
            if left <= 0 or self._settled() or not self._add(self._batch(len(planned))):
                break
        if not self.folder.state.rounds[-1]["final"]:
            self._conclude()
        return self._result(planned)

    def _add(self, table: pd.DataFrame) -> bool:
        """Plan the runs that have not been made. Returns whether there are any."""
        planned, given = self.folder.state.planned, self.plan.given
        known = {tuple(sorted(run["inputs"].items())) for run in planned}
        first = 1 if given is None else int(next_ids(given, 1)[0])
        before = len(planned)
        for inputs in table.drop_duplicates().to_dict("records"):
            if tuple(sorted(inputs.items())) not in known:
                planned.append(
                    {"run": planned[-1]["run"] + 1 if planned else first, "inputs": inputs}
                )
        self.folder.save()
        return len(planned) > before

    def _enough(self, planned: Planned, left: int) -> bool:
        """Whether there are good runs enough for a fit. If not, more are spread over the ranges."""
        good = sum(files.succeeded for files in planned) + len(self.plan.given or ())
        if good >= self.plan.least:
            return True
        count = min(2 * (self.plan.least - good), left)
        if count > 0 and self._add(self.plan.spread(count, self.plan.seed + len(planned) + 1)):
            return False
        failed = next((files for files in planned if not files.succeeded), None)
        raise RunError(
            f"An emulator needs {self.plan.least} good runs that differ, and there are {good}. Raise "
            "runs=, or choose ranges in which the simulator works."
            + (
                f" Run {failed.run} {failed.failure()}.{tail(failed.folder / LOG)}"
                if failed
                else ""
            )
        )

    def _calibrated(self, emulator: Emulator, final: bool) -> Calibration:
        return calibrate(emulator, self.analysis.observations, **self.analysis.sampling(final))

    def _analyse(self, planned: Planned, final: bool) -> None:
        """One round's fit and calibration."""
        said: list[str] = []
        with _collecting(said):
            ensemble = self.gathering.ensemble(planned)
            whole = archive.plain(ensemble.with_failed())
            archive.write_bytes(self.folder.path / "ensemble.nc", whole)
            emulator = fit(ensemble, within=self.calibration, **self.analysis.fitting)
            calibration = self._calibrated(emulator, final)
        failed = len(ensemble.failed) - (
            0 if self.plan.given is None else len(self.plan.given.failed)
        )
        row = {"runs": len(planned), "failed": failed, **round_of(calibration, self.calibration)}
        self._record(row | {"final": final, "warnings": said}, calibration)
        number, share = len(self.folder.state.rounds), row["emulator_share"]
        say(
            f"Round {number}: after {counted(len(planned), 'run')}, the emulator's error is "
            f"{printing.percent(share)} of the posterior's width."
        )
        # Observations in another unit, say, should not cost all the runs before anyone is told.
        for message in (
            calibration.warnings[: calibration.settings["doubts"]]
            if number == 1 and not final
            else ()
        ):
            warn(f"After the first round: {message}")

    def _conclude(self) -> None:
        """Sample the last round's posterior in full."""
        assert self.calibration is not None
        last = self.folder.state.rounds[-1]
        said: list[str] = []
        with _collecting(said):
            calibration = self._calibrated(self.calibration.emulator, final=True)
        earlier = [text for text in last["warnings"] if text not in self.calibration.warnings]
        # The figures that decided to stop stay, so that the same call decides the same again.
        row = last | round_of(calibration, None) | {name: last[name] for name in OVERVIEW}
        self._record(row | {"final": True, "warnings": earlier + said}, calibration)

    def _record(self, row: dict[str, Any], calibration: Calibration) -> None:
        self.folder.record(row, calibration)
        self.calibration = self.folder.latest()  # the very one that a later call would go on from

    def _settled(self) -> bool:
        assert self.calibration is not None
        rounds = self.folder.state.rounds[-_CONFIRMED:]
        if len(rounds) < _CONFIRMED or self.calibration.cut_off:
            return False
        small = all(row["emulator_share"] < self.tolerance for row in rounds)
        return small and rounds[-1]["moved"] < _STILL

    def _batch(self, spent: int) -> pd.DataFrame:
        assert self.calibration is not None
        distinct = len(pd.DataFrame(self.calibration.candidates()).drop_duplicates())
        size = min(self.plan.batch_after(spent), distinct)
        with _collecting([]):
            table = suggest_runs(
                self.calibration.emulator, size, within=self.calibration, seed=self.plan.seed
            )
        return self.plan.as_stated(table)

    def _result(self, planned: Planned) -> Study:
        calibration, rows = self.calibration, self.folder.state.rounds
        assert calibration is not None
        with _collecting([]):
            ensemble = self.gathering.ensemble(planned)
        table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="round"))
        table = table[[*OVERVIEW, *table.columns.drop([*OVERVIEW, "final", "warnings"])]]
        table = table.astype({"moved": float})
        calibration.save(self.folder.path / "calibration.nc")
        with text_file(self.folder.path / "rounds.csv") as file:
            write_csv(table, file)
        stopped = "spent" if len(planned) >= self.plan.runs else "exhausted"
        failures = {files.run: files.failure() for files in planned if not files.succeeded}
        notes = [f"Run {run} {why}." for run, why in list(failures.items())[:_TOLD]]
        notes += calibration.predictive.failures.notes + (
            calibration.ensemble.notes if calibration.ensemble.table.near else []
        )
        doubts = [*self.folder.state.warnings, *rows[-1]["warnings"]]
        if failing := calibration.predictive.failures.warning(calibration.candidates()):
            doubts.append(f"Of the posterior's draws: {failing}")
        if (share := rows[-1]["emulator_share"]) > _BLUNT:
            doubts.append(
                f"The emulator's error is still {share:.0%} of the posterior's width, so the answer "
                "is blunter than the observations allow. To go on, raise runs=. If the simulator is "
                "noisy, average it over repeats."
            )
        return Study(
            calibration=calibration,
            ensemble=ensemble,
            rounds=table,
            stopped="settled" if self._settled() else stopped,
            failures=failures,
            notes=list(dict.fromkeys([*self.gathering.notes, *notes, *calibration.notes])),
            warnings=list(dict.fromkeys(doubts)),
            settings={"tolerance": self.tolerance, "given": len(self.plan.given or ())}
            | provenance(self.plan.seed),
        )
