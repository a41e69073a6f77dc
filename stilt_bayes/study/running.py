"""Running a batch, here or on an executor. Each run is stored as it ends."""

import functools
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout
from loky.backend.reduction import dumps

from stilt_bayes.io import single_run
from stilt_bayes.study.run import Run
from stilt_bayes.study.simulator import generators
from stilt_bayes.study.simulator.function import Function
from stilt_bayes.study.simulator.program import VERDICT, Program
from stilt_bayes.study.simulator.supervisor import KILLED
from stilt_bayes.support.errors import InputError, RunError, counted
from stilt_bayes.support.executors import PATIENCE, Pool, run_all
from stilt_bayes.support.progress import task
from stilt_bayes.support.threads import cores

Simulator = Function | Program


def output_of(simulator: Simulator, run: Run, token: Path | None = None) -> bytes:
    """One run's encoded output. A program that has ended is only read."""
    output = simulator.output(run.inputs, run.id, run.seed, run.folder, token)
    try:
        return single_run.encode(single_run.as_dataset(output))
    except (ValueError, TypeError) as error:
        raise RunError(f"gave output that cannot be used: {str(error).rstrip('.')}") from None


def _outcome(simulator: Simulator, run: Run, token: Path, store: bool) -> bytes | str:
    """One run's encoded output, or why it failed. A worker need not see the study's folder."""
    shared = run.lock.parent.is_dir()
    # The lock waits for a worker that has outlived a killed study, and is still on this run.
    with FileLock(run.lock) if shared else nullcontext():
        if run.ended:
            return run.output() if run.succeeded else run.failure()
        if shared and not token.exists():
            raise InterruptedError("The study that asked for this run has ended.")
        if not (shared and (run.folder / VERDICT).exists()):
            run.start_afresh()  # in case that it was cut off
        try:
            outcome: bytes | str = output_of(simulator, run, token if shared else None)
        except RunError as error:
            outcome = str(error)
        if shared and store:
            run.keep(outcome)
    return outcome


@dataclass(frozen=True)
class Engine:
    """A simulator, and where it runs."""

    simulator: Simulator
    executor: Pool | None
    jobs: int | None

    @property
    def _workers_outlive_study(self) -> bool:
        """Only such workers store their runs themselves.

        Ctrl-C or a kill also ends the commands that a local worker or a thread has started. What a
        function then returns is cut short, and must not be kept.
        """
        return not isinstance(self.executor, ThreadPoolExecutor | None)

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

    def run(self, runs: Sequence[Run], after_each: Callable[[], None] = lambda: None) -> None:
        """Those that have not ended."""
        if not (pending := [run for run in runs if not run.ended]):
            return
        jobs, label = self._local_jobs(), f"Running the simulator {counted(len(pending), 'time')}"
        for run in pending:
            run.lock.parent.mkdir(parents=True, exist_ok=True)
        with _token(pending) as token, generators.shared_ones_kept():
            store = self._workers_outlive_study
            tasks = ((run, (self.simulator, run, token, store)) for run in pending)
            wind_down = functools.partial(_end_programs, token, pending)
            with (
                task(label, len(pending)) as advance,
                closing(run_all(_outcome, tasks, self.executor, jobs, wind_down)) as outcomes,
            ):
                for run, outcome in outcomes:
                    if not run.ended:
                        run.keep(self._stored(outcome))
                    advance(1)
                    after_each()

    def _stored(self, outcome: bytes | str | BaseException) -> bytes | str:
        """What is no fault of the run itself stops the study, so that the run is tried again."""
        if not isinstance(outcome, BaseException):
            return outcome
        broken = isinstance(outcome, BrokenExecutor)
        if type(outcome).__name__ == "KilledWorker" or (broken and self.executor is None):
            return f"{KILLED}, or itself ended the process that ran it"
        if broken:
            raise RunError(f"The executor broke ({outcome}). Start another, and call again.")
        raise outcome


@contextmanager
def _token(pending: list[Run]) -> Iterator[Path]:
    """A file whose removal ends the batch's programs, on whatever thread or machine they run."""
    token = pending[-1].lock.with_name(f".running-{secrets.token_hex(4)}")
    token.touch()
    try:
        yield token
    finally:
        _end_programs(token, pending)


def _end_programs(token: Path, pending: list[Run]) -> None:
    """Remove the token, and wait for the programs that are under way to be ended."""
    for path in token.parent.glob(".running-*"):  # also that of a study that was killed
        path.unlink()
    for run in (run for run in pending if not run.ended and run.folder.exists()):
        with suppress(Timeout), FileLock(run.lock, PATIENCE):
            pass
