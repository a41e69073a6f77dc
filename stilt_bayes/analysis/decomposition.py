"""The output's variance, split among the inputs by any method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from stilt_bayes.ensemble.runs import Runs

LEVELS = 21  # values along a main-effect curve


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Replicated estimates of the variances that are owed to each input, and its main effect."""

    inputs: Int[np.ndarray, " input"]  # the positions of those that vary
    owed: dict[str, Float[np.ndarray, "replicate input column"]]  # by the name of the index
    variance: Float[np.ndarray, "replicate input column"]  # the whole
    values: Float[np.ndarray, "input level"]
    effects: Float[np.ndarray, "input level column"]  # the mean output, given each of those values
    overlap: int = 1  # replicates that share most of their samples scatter so many times less

    def to_dataset(self, runs: Runs) -> xr.Dataset:
        """The indices by column and overall, with their standard errors; and the main effects."""
        varies = np.ptp(runs.y, axis=0) > 0
        along = self._indices(lambda x: x * varies)
        overall = self._indices(lambda x: x @ (varies * runs.emphasis**2))
        data = xr.Dataset(
            {name: (("input", "column"), shares) for name, shares in along.items()},
            {"input": [runs.inputs[i] for i in self.inputs], "index": list(overall)},
        )
        return data.assign(
            overall=(("input", "index"), np.stack(list(overall.values()), 1)),
            main_effects=(("input", "level", "column"), self.effects),
            values=(("input", "level"), self.values),
        )

    def _indices(self, weighed: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
        whole, found = weighed(self.variance), {}
        for name, owed in self.owed.items():
            shares = np.divide(weighed(owed), whole, out=np.zeros_like(whole), where=whole > 0)
            found[name] = shares.mean(axis=0)
            found[f"{name}_error"] = self.overlap * shares.std(axis=0, ddof=1) / len(shares) ** 0.5
        return found
