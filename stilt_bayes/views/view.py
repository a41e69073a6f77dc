"""The `View` that any model can be fitted through: scales of the inputs, and a link for the output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import Array, module_of
from stilt_bayes.support import archive

WIDE = 10.0  # the ratio of an input's ends, from which a log scale is worth a try
_LEAST_SHOWN = 8  # runs: with fewer inside the limits, all have to serve


def spread_over_decades(values: np.ndarray) -> bool:
    """Whether an input's values are far more even in their logarithm than as they are."""
    values = np.unique(values)
    if len(values) < 3 or not 0 < WIDE * values[0] < values[-1]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, logged = (
        np.abs((x - x[0]) / np.ptp(x) - even).mean() for x in (values, np.log(values))
    )
    return bool(logged < linear / 2)


def scaled(x: Array, origins: Array | None) -> Array:
    """Inputs (point, input), with the logarithm of those whose origin is positive.

    Below its origin the logarithm goes on straight, so that it can be extrapolated to.
    """
    if origins is None:
        return x
    xp = module_of(x)
    least = xp.where(origins > 0, origins, 1.0)
    logs = xp.where(x < least, xp.log(least) + x / least - 1, xp.log(xp.where(x < least, least, x)))
    return xp.where(origins > 0, logs, x)


@dataclass(frozen=True, eq=False)
class View:
    """How a model sees the runs. By default, as they are."""

    origins: Float[np.ndarray, " active"] | None = None  # a log input's least value; 0 for others
    link: Link | None = None
    output: Float[np.ndarray, "run column"] | None = None  # where it is continued past a limit
    rows: Int[np.ndarray, " run"] | None = None  # the runs that are kept, of very many

    def logged(self, space: InputSpace) -> Bool[np.ndarray, " active"]:
        """Which of the inputs that vary are on a log scale."""
        return np.zeros(len(space.active), dtype=bool) if self.origins is None else self.origins > 0

    def kept(self, runs: Runs) -> Runs:
        """The runs that the model is conditioned on."""
        return runs if self.rows is None else runs.subset(self.rows)

    def apply(self, levels: Sequence[Runs]) -> list[Runs]:
        """Any cheaper levels and then the ensemble, as the model sees them."""
        levels = [*levels[:-1], self.kept(levels[-1])]
        if self.origins is None and self.link is None:
            return list(levels)
        seen, active = [], levels[-1].space.active
        for runs in levels:
            x, y = runs.x.copy(), runs.y if self.link is None else self.link.forward(runs.y)
            x[:, active] = scaled(x[:, active], self.origins)
            seen.append(runs.changed(x, y if self.output is None else self.output))
        return seen

    def shown(self, y: np.ndarray) -> Bool[np.ndarray, " run"]:
        """The runs whose errors mean something: all but those that lie wholly past a limit."""
        if self.link is None or self.output is None:
            return np.ones(len(y), dtype=bool)
        varying = self.link.back(y[:, np.ptp(y, axis=0) > 0])
        shown = ~np.isin(varying, self.link.limits).all(axis=1)
        return shown | (shown.sum() < _LEAST_SHOWN)

    def log_slopes(self, y: np.ndarray) -> Float[np.ndarray, " run"]:
        """For runs as the model sees them, the log Jacobian of the way back."""
        if self.link is None:
            return np.zeros(len(y))
        slopes = np.where(np.isin(self.link.back(y), self.link.limits), 1.0, self.link.slope(y))
        return np.log(slopes[:, np.ptp(y, axis=0) > 0]).sum(axis=1)

    def to_dataset(self) -> xr.Dataset:
        """What a file holds of it: nothing, for the default."""
        data = xr.Dataset()
        if self.origins is not None:
            data["origins"] = "input", self.origins
        if self.link is not None:
            data["limits"], data["reach"] = ("end", self.link.limits), ("end", self.link.reach)
            data["scale"] = (), self.link.scale, {"transform": self.link.transform or "none"}
            if self.link.offset:
                data["offset"] = (), self.link.offset
        if self.rows is not None:
            data["rows"] = "run", self.rows
        if self.output is not None:
            data["output"] = ("run", "column"), self.output
        return data

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        saved, link = archive.values_of(data), None
        if "scale" in saved:
            name = data["scale"].attrs["transform"]
            link = Link(
                limits=saved["limits"],
                offset=saved.get("offset", np.float64(0)),
                scale=saved["scale"],
                reach=saved["reach"],
                transform=None if name == "none" else name,
            )
        return cls(
            origins=saved.get("origins"),
            link=link,
            output=saved.get("output"),
            rows=saved.get("rows"),
        )
