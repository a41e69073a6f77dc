"""Keeping the runs of one folder to one simulator, whose data may change while nobody looks."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from stilt_bayes.io.single_run import agree
from stilt_bayes.study import outages
from stilt_bayes.study.folder import Folder
from stilt_bayes.study.run import Run
from stilt_bayes.study.running import Engine
from stilt_bayes.study.simulator.identity import FILE, stamp


@dataclass(eq=False)
class Watch:
    """Tells a simulator's own logs and counters from data that someone else has changed."""

    folder: Folder
    engine: Engine
    stamps: dict[str, tuple[int, int]] = field(init=False)
    writes: Counter[str] = field(default_factory=Counter)  # that were seen, by file
    looks: int = 0

    def __post_init__(self) -> None:
        self.stamps = self._stamps()

    def _stamps(self) -> dict[str, tuple[int, int]]:
        return {name: stamp(path) for name, path in self.engine.simulator.files().items()}

    def _mark_written(self, names: Sequence[str]) -> None:
        known = self.folder.simulator
        if new := [name for name in names if name not in known.written]:
            self.folder.remember(replace(known, written=[*known.written, *new]))

    def _written_since(self) -> list[str]:
        """The files of data that have changed since the last look."""
        before, self.stamps = self.stamps, self._stamps()
        changed = (name for name, now in self.stamps.items() if before.get(name) != now)
        return [name for name in changed if name not in self.folder.simulator.code]

    def look(self) -> None:
        """After a run. A file that is new, or that changes with most runs, is the simulator's own."""
        self.writes.update(self._written_since())
        self.looks += 1
        known, often = self.folder.simulator.data, max(self.looks // 2, 1)
        self._mark_written(
            [name for name, n in self.writes.items() if n > often or name not in known]
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """While runs are made, only the simulator itself can change its variables."""
        before = self.engine.simulator.identity()
        try:
            yield
        finally:
            changed = before.changes(self.engine.simulator.identity())
            self._mark_written([name for name in changed if not name.startswith(FILE)])

    def check(self, planned: Sequence[Run]) -> None:
        """If something has changed during the runs or an outage, go on only if a run still gives the same."""
        simulator = self.engine.simulator
        changed = self.folder.simulator.changes(simulator.identity())
        if not changed or not any(run.succeeded for run in planned):
            return
        self.stamps = self._stamps()
        moments = [self.stamps[name][0] for name in changed if name in self.stamps]
        since = [run for run in planned if moments and run.succeeded_after(min(moments))]
        earlier = next((run for run in planned if run.succeeded and run not in since), None)
        original = earlier or next(run for run in planned if run.succeeded)
        with self.running():
            self.engine.run([control := self.folder.control(original)])
        self._mark_written(self._written_since())
        if changed := self.folder.simulator.changes(now := simulator.identity()):
            if control.failed:
                raise outages.outage(self.folder, control, original)
            if earlier is None or not agree(control.output(), original.output()):
                for run in since:
                    run.start_afresh()
                raise self.folder.another_simulator(changed)
        self.folder.remember(replace(now, written=self.folder.simulator.written))
