"""Running a batch, here or on an executor. Each run is stored as it ends, by whoever sees it first."""

import secrets
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from loky.backend.reduction import dumps

from stilt_bayes.io import single_run
from stilt_bayes.study.program import LOG, Program, tail
from stilt_bayes.study.run_files import RunFiles
from stilt_bayes.support.errors import InputError, RunError, counted
from stilt_bayes.support.executors import Pool, run_all
from stilt_bayes.support.progress import task
from stilt_bayes.support.threads import cores

Simulator = Callable[[dict[str, Any]], Any] | Program
# If so many of the first runs fail, the fault is hardly in their inputs. The first is the most central.
_FIRST = 5
_PATIENCE = 5.0  # seconds that an interrupted study waits for each of its programs to be ended


def _output(
    simulator: Simulator, inputs: dict[str, Any], files: RunFiles, token: Path | None
) -> bytes:
    if isinstance(simulator, Program):
        output = simulator.run({"run": files.run, **inputs}, files.folder, token)
    else:
        try:
            output = simulator(dict(inputs))
        except (Exception, SystemExit) as error:
            files.folder.mkdir(parents=True, exist_ok=True)
            (files.folder / LOG).write_text(traceback.format_exc(), "utf-8", "replace")
            raise RunError(f"raised {error!r:.200}") from None
    try:
        return single_run.encode(single_run.as_dataset(output))
    except (ValueError, TypeError) as error:
        raise RunError(f"gave output that cannot be used: {str(error).rstrip('.')}") from None


def _run(simulator: Simulator, inputs: dict[str, Any], files: RunFiles, token: Path) -> bytes | str:
    """One run's encoded output, or why it failed. A worker need not see the study's folder."""
    shared = files.lock.parent.is_dir()
    # The lock waits for a worker that has outlived a killed study, and is still on this run.
    with FileLock(files.lock) if shared else nullcontext():
        if files.ended:
            return files.output() if files.succeeded else files.failure()
        if shared and not token.exists():
            raise InterruptedError("The study that asked for this run has ended.")
        try:
            outcome: bytes | str = _output(simulator, inputs, files, token if shared else None)
        except RunError as error:
            outcome = str(error)
        if shared:
            files.keep(outcome)
    return outcome


@dataclass(frozen=True)
class Engine:
    """A simulator, and where it runs."""

    simulator: Simulator
    executor: Pool | None
    jobs: int | None

    def _local_jobs(self) -> int:
        """A function that cannot be sent to another process runs in this one, unless told otherwise."""
        if self.executor is not None or self.jobs == 1:
            return 1
        try:
            dumps(self.simulator)
        except Exception as error:
            if self.jobs is None:
                return 1
            raise InputError(
                f"The simulator cannot be sent to other processes ({error}). Pass jobs=1, or a "
                "ThreadPoolExecutor as executor=."
            ) from None
        return self.jobs or cores()

    def run(
        self, planned: Mapping[RunFiles, dict[str, Any]], on_first: Callable[[RunFiles], None]
    ) -> None:
        """Those that have not ended. `on_first` is shown the first of all that succeeds."""
        pending = {files: inputs for files, inputs in planned.items() if not files.ended}
        if not pending:
            return
        proven, jobs = any(files.succeeded for files in planned), self._local_jobs()
        with _token(list(pending)) as token:
            tasks = ((files, (self.simulator, x, files, token)) for files, x in pending.items())
            with (
                task(
                    f"Running the simulator {counted(len(pending), 'time')}", len(pending)
                ) as advance,
                closing(run_all(_run, tasks, self.executor, jobs)) as outcomes,
            ):
                for files, outcome in outcomes:
                    if not files.ended:
                        files.keep(self._stored(outcome))
                    advance(1)
                    if not proven and (proven := any(other.succeeded for other in planned)):
                        on_first(next(other for other in planned if other.succeeded))
                    elif not proven:
                        _check_first(list(planned)[:_FIRST])

    def _stored(self, outcome: bytes | str | BaseException) -> bytes | str:
        """What is no fault of the run itself stops the study, so that the run is tried again."""
        if not isinstance(outcome, BaseException):
            return outcome
        broken = isinstance(outcome, BrokenExecutor)
        # Dask, and our own processes, have tried such a run again before they give it up.
        if type(outcome).__name__ == "KilledWorker" or (broken and self.executor is None):
            return "killed the process that ran it"
        if broken:
            raise RunError(f"The executor broke ({outcome}). Start another, and call again.")
        raise outcome


@contextmanager
def _token(pending: list[RunFiles]) -> Iterator[Path]:
    """A file whose removal ends the batch's programs, on whatever thread or machine they run."""
    token = pending[0].lock.with_name(f".running-{secrets.token_hex(4)}")
    token.touch()
    try:
        yield token
    finally:
        for path in token.parent.glob(".running-*"):  # also that of a study that was killed
            path.unlink()
        for files in (run for run in pending if not run.ended and run.folder.exists()):
            with suppress(Timeout), FileLock(files.lock, _PATIENCE):
                pass


def _check_first(first: list[RunFiles]) -> None:
    if all(files.ended and not files.succeeded for files in first):
        raise RunError(
            f"The first {counted(len(first), 'run')} all failed, so the study has stopped. Mend the "
            f"simulator or its ranges, and call again. Run {first[0].run} {first[0].failure()}."
            + tail(first[0].folder / LOG)
        )
