"""One named parameter of a model: its bounds, its prior, and the coordinate it is sought in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special

from stilt_bayes.ensemble.inputs.distributions import Stated, element_of
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.gp.runtime import Numeric

_STEP = 1e-3  # off a bound, relative: enough for a finite coordinate, and too little to matter
_REACH = 6  # sds of a prior, beyond which no mode is sought


@dataclass(frozen=True)
class Site:
    """One named parameter, a number or an array.

    Attributes:
        lower, upper: The box in which the mode is sought.
        scale: The coordinate in which it is sought: "log", "log1m" for log(1 − x), or "linear".
        prior: None for uniform over the box.
        fixed: Values to hold, with NaN where the parameter is free.
        unit: The size of a sensible step, for a linear coordinate.
        log_mode: Seek the mode of the parameter's logarithm. A wide log-normal density peaks far
            below its median, which is not what such a prior is meant to favour.
        may_be_zero: Whether a user may hold it at zero, although it is sought on a log scale.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: str = "log"
    prior: dist.Distribution | None = None
    fixed: Numeric = np.nan
    unit: Numeric = 1.0
    log_mode: bool = False
    may_be_zero: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.lower)

    @property
    def held(self) -> np.ndarray:
        """`fixed`, in the parameter's shape."""
        return np.broadcast_to(np.asarray(self.fixed, dtype=float), self.shape)

    def distribution(self) -> dist.Distribution:
        """The prior, in the parameter's shape."""
        if self.prior is None:
            return dist.Uniform(self.lower, self.upper, validate_args=False)
        return self.prior if self.prior.shape() == self.shape else self.prior.expand(self.shape)

    def element(self, at: tuple[int, ...]) -> dist.Distribution:
        """The prior of one of its numbers."""
        prior = self.distribution() if self.prior is None else self.prior
        return element_of(prior, self.shape, at)

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The prior's values under which these shares lie, both (point, *shape)."""
        prior = self.distribution() if self.prior is None else self.prior
        if type(prior) is dist.LogNormal:
            return np.exp(np.asarray(prior.loc) + np.asarray(prior.scale) * special.ndtri(u))
        if type(prior) is dist.Beta:
            ends = np.asarray(prior.concentration1), np.asarray(prior.concentration0)
            return special.betaincinv(*ends, u)
        columns = (
            table.quantile(shares) for table, shares in zip(self._tables, u.reshape(len(u), -1).T)
        )
        return np.column_stack(list(columns)).reshape(u.shape)

    @cached_property
    def _tables(self) -> list[Marginal]:
        each = (Stated.of(self.distribution(), "a parameter", at) for at in np.ndindex(self.shape))
        return [Marginal.stated(stated) for stated in each]

    def coordinate(self, value: Numeric) -> np.ndarray:
        """Values in the search coordinate."""
        if self.scale == "linear":
            return np.asarray(value) / self.unit
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(value) if self.scale == "log" else np.log1p(-np.asarray(value))

    def just_inside(self, value: np.ndarray) -> np.ndarray:
        """Values moved off the bounds by a small step in the search coordinate."""
        if self.scale == "log":
            step = np.minimum(1 + _STEP, (self.upper / self.lower) ** 0.25)
            return np.clip(value, self.lower * step, self.upper / step)
        room = np.nan_to_num(
            _STEP * (self.upper - self.lower), posinf=_STEP * float(np.min(self.unit))
        )
        top = np.minimum(room, _STEP * (1 - self.upper)) if self.scale == "log1m" else room
        return np.clip(value, self.lower + room, self.upper - top)


def box(lower: Numeric, upper: Numeric, shape: tuple[int, ...] = (), **options: Any) -> Site:
    """A `Site` from bounds that broadcast to its shape."""
    low, high = (np.array(np.broadcast_to(end, shape), dtype=float) for end in (lower, upper))
    return Site(low, high, **options)


def log_normal(
    median: Numeric, spread: Numeric, shape: tuple[int, ...] = (), reach: float = _REACH
) -> Site:
    """A positive parameter whose logarithm is normal, sought within `reach` of its sds."""
    median = np.broadcast_to(np.asarray(median, dtype=float), shape)
    prior = dist.LogNormal(np.log(median), np.full(shape, spread), validate_args=False)
    factor = np.exp(reach * spread)
    return box(median / factor, median * factor, shape, prior=prior, log_mode=True)


def normal(spread: Numeric, shape: tuple[int, ...] = (), mean: float = 0.0) -> Site:
    """A real parameter with a normal prior."""
    prior = dist.Normal(np.full(shape, mean), np.full(shape, spread), validate_args=False)
    return box(mean - _REACH * spread, mean + _REACH * spread, shape, scale="linear", prior=prior)
