"""The time and the cell at which a variable is read."""

from collections.abc import Callable

import numpy as np

from stilt_bayes.explorer.scales import TimeScale
from stilt_bayes.explorer.scene import Scene
from stilt_bayes.explorer.widgets import Dial
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import nearest_among


class Cursor:
    """For the variable at position `i`. `changed` is called when another time or cell is chosen."""

    def __init__(self, scene: Scene, i: int, changed: Callable[[], None]) -> None:
        self.scene, self.i, self._changed = scene, i, changed
        self.variable, self.at = scene.runs.columns.variables[i], scene.runs.columns.slices[i]
        self.runs = self.part(scene.output)
        self.ends = np.stack([self.runs.min(axis=0), self.runs.max(axis=0)])
        axis, self.clock = self.variable.axis, None
        if axis is not None and len(axis) > 1:
            self.clock = Dial(
                f"time {i}", TimeScale(axis, f"Read at {axis.title}"), axis.nearest(None), changed
            )
        seen = scene.observed.get(i)
        self.observed_cells = np.arange(0) if seen is None else np.unique(self.cells_of(seen))
        # It starts where the runs differ most, among the cells that were observed.
        cells = np.arange(self.variable.shape[1]) if seen is None else self.observed_cells
        self.cell = int(cells[self.runs[:, self.time, cells].std(axis=0).argmax()])

    @property
    def time(self) -> int:
        """The position of the one that is chosen."""
        return 0 if self.clock is None else int(self.clock.value)

    def choose(self, cell: int) -> None:
        self.cell = cell
        self._changed()

    def part(self, values: np.ndarray) -> np.ndarray:
        """This variable's columns of some values, as (..., time, cell)."""
        return values[..., self.at].reshape(*values.shape[:-1], *self.variable.shape)

    def cells_of(self, seen: Observations) -> np.ndarray:
        """The cell nearest to each observation."""
        return np.ravel(seen.weights.argmax(axis=1)) % self.variable.shape[1]

    def times_of(self, seen: Observations) -> np.ndarray:
        """The position of the time nearest to each observation."""
        return nearest_among(self.variable.times, seen.elapsed)
