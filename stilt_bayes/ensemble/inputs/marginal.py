"""One input's own distribution."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from stilt_bayes.ensemble.inputs.distributions import Stated
from stilt_bayes.support.arrays import ROUNDING, TINY, strided
from stilt_bayes.support.errors import ExtrapolationError, InputError, listing, warn

# A density is tabulated at so many quantiles, and at as many evenly spaced values for its tails.
_KNOTS = 4096
# Shares of a distribution that lie outside the runs' range. A sliver is worth no note, a large part
# changes the answer, and nearly all of it is most likely in another unit.
_NOTED, _WARNED, _REFUSED = 0.001, 0.25, 0.9
_SLIVER = 1e-6  # of a distribution: so little that no sample of a posterior is likely to reach it
_TAIL = 0.25  # of the bulk of a distribution: an end that is nearer to it than this is no tail


@dataclass(frozen=True, eq=False)
class CdfTable:
    """A distribution function that is linear between knots."""

    knots: np.ndarray
    shares: np.ndarray  # below each
    logs: np.ndarray  # of the density, between each two


@dataclass(frozen=True, eq=False)
class Marginal:
    """By default it is uniform between its ends, or held if they meet."""

    lower: float
    upper: float
    log: bool = False  # it is uniform in its logarithm
    whole: bool = False  # it is rounded to whole numbers
    levels: np.ndarray | None = None  # the only values that it takes
    table: CdfTable | None = None  # of the user's distribution, cut off at the ends
    note: str = ""
    name: str = ""  # of the user's distribution
    chances: np.ndarray | None = None  # of the levels. By default each is as likely

    @classmethod
    def stated(
        cls, stated: Stated, ends: tuple[float, float] | None = None, whole: bool = False
    ) -> Self:
        """A user's distribution between some ends; by default, as far as it has any mass."""
        draws, whole = stated.draws, whole or stated.whole
        low, high = ends or (draws[0] - np.ptp(draws), draws[-1] + np.ptp(draws))
        lower, upper = max(stated.lower, low), min(stated.upper, high)
        if stated.fractions:
            levels = np.unique(draws[(draws >= lower) & (draws <= upper)])
            chances = np.exp(stated.log_density(levels))
            chances /= chances.sum()
            return cls(levels[0], levels[-1], levels=levels, name=stated.name, chances=chances)
        inner = draws[(draws > lower) & (draws < upper)][strided(len(draws), _KNOTS)]
        knots = np.r_[inner, np.linspace(lower, upper, _KNOTS)]
        if whole:
            lower, upper = np.ceil(lower), np.floor(upper)
            knots = np.r_[np.clip(np.round(knots), lower, upper), upper + 1] - 0.5
        if not lower < upper:
            return cls(upper, upper)
        knots = np.unique(knots)
        middles = (knots[1:] + knots[:-1]) / 2
        logs = np.nan_to_num(
            stated.log_density(np.round(middles) if whole else middles), nan=-np.inf
        )
        shares = np.r_[0, np.cumsum(np.exp(logs - logs.max()) * np.diff(knots))]
        table = CdfTable(knots, shares / shares[-1], np.maximum(logs - logs.max(), np.log(TINY)))
        return cls(lower, upper, whole=whole, table=table, name=stated.name)

    @classmethod
    def cut_off(cls, name: str, ends: tuple[float, float], given: Any, whole: bool) -> Self:
        """A user's distribution for an input, within the runs' range."""
        (lower, upper), stated = ends, Stated.of(given, name)
        note = _cut(name, ends, np.mean((stated.draws < lower) | (stated.draws > upper)))
        return replace(cls.stated(stated, ends, whole), note=note)

    def within(self, name: str, ends: tuple[float, float]) -> Self:
        """A user's range, cut off at the runs' as any distribution is."""
        lower, upper = np.clip([self.lower, self.upper], *ends)
        if self.lower == self.upper or (lower, upper) == (self.lower, self.upper):
            return self
        values = self.quantile((np.arange(_KNOTS) + 0.5) / _KNOTS)
        inside = (values >= ends[0]) & (values <= ends[1])
        note = _cut(name, ends, 1 - inside.mean())
        if self.whole:
            lower, upper = values[inside].min(), values[inside].max()
        levels = None if self.levels is None else np.unique(values[inside])
        return replace(self, lower=lower, upper=upper, levels=levels, note=note)

    @classmethod
    def counting(cls, values: range, name: str) -> Self:
        """The whole numbers of a range."""
        if not len(values):
            raise InputError(f"{name} has the empty {values!r}. Its end is not included.")
        lower, upper = sorted((float(values[0]), float(values[-1])))
        levels = None if abs(values.step) == 1 else np.sort(values).astype(float)
        return cls(lower, upper, whole=True, levels=levels)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As a file holds it."""
        arrays = {
            "facts": np.array([self.lower, self.upper, self.log, self.whole], dtype=float),
            "note": np.array([self.note]),
        }
        arrays |= {"name": np.array([self.name])} if self.name else {}
        arrays |= {} if self.levels is None else {"levels": self.levels}
        arrays |= {} if self.chances is None else {"chances": self.chances}
        return arrays | ({} if self.table is None else vars(self.table))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        (lower, upper, log, whole), table = arrays["facts"], None
        if "knots" in arrays:
            table = CdfTable(arrays["knots"], arrays["shares"], arrays["logs"])
        note, name = (str(arrays.get(key, [""])[0]) for key in ("note", "name"))
        levels, chances = arrays.get("levels"), arrays.get("chances")
        return cls(lower, upper, bool(log), bool(whole), levels, table, note, name, chances)

    def in_words(self) -> str:
        """For a paper."""
        ends = f"from {self.lower:.6g} to {self.upper:.6g}"
        if self.lower == self.upper:
            return f"held at {self.lower:.6g}"
        if self.levels is not None:
            values = [f"{value:.6g}" for value in self.levels]
            odds = "each as likely" if self.chances is None else f"by {self.name}"
            return f"one of {listing(values, len(values))}, {odds}"
        kind = "log-uniform" if self.log else "uniform"
        if self.table is not None:
            kind = f"{self.name or 'a stated distribution'}, kept"
        return f"{kind} {'on the whole numbers ' * self.whole}{ends}"

    @property
    def bulk(self) -> np.ndarray:
        """Its ends; or of a distribution whose tails go on, the ends of all but a sliver."""
        ends = np.array([self.lower, self.upper])
        inner = self.quantile(np.array([_SLIVER, 1 - _SLIVER]) if self.table else np.arange(2.0))
        return np.where(np.abs(ends - inner) < _TAIL * np.ptp(inner), ends, inner)

    @property
    def uniform(self) -> bool:
        """Whether all values between its ends are as likely."""
        return not self.log and not self.whole and self.levels is None and self.table is None

    @property
    def _ends(self) -> tuple[float, float]:
        """Those of the values before they are rounded."""
        return self.lower - self.whole / 2, self.upper + self.whole / 2

    @property
    def edges(self) -> np.ndarray:
        """The shares of it that lie under each of its levels, and then 1."""
        assert self.levels is not None
        if self.chances is None:
            return np.arange(len(self.levels) + 1) / len(self.levels)
        return self.chances.__array_namespace__().append(0, self.chances.cumsum())

    def quantile(self, u: np.ndarray, rounded: bool = True) -> np.ndarray:
        """The values under which these shares of it lie, in NumPy or JAX."""
        xp, (low, high) = u.__array_namespace__(), self._ends
        if self.levels is not None:
            return self.levels[xp.searchsorted(self.edges[1:-1], u, side="right")]
        if self.table is not None:
            x = xp.interp(u, self.table.shares, self.table.knots)
        else:
            x = low * (high / low) ** u if self.log else low + u * (high - low)
        return xp.clip(xp.floor(x + 0.5) if self.whole and rounded else x, self.lower, self.upper)

    def share(self, x: np.ndarray, within: np.ndarray | float = 0.5) -> np.ndarray:
        """The inverse of `quantile`. `within` says where in the stretch that is rounded to x."""
        low, high = self._ends
        if self.levels is not None:
            nearest = np.abs(x[:, None] - self.levels).argmin(axis=1)
            return self.edges[nearest] + within * np.diff(self.edges)[nearest]
        x = np.round(x) + within - 0.5 if self.whole else x
        if self.table is not None:
            return np.interp(x, self.table.knots, self.table.shares)
        return np.log(x / low) / np.log(high / low) if self.log else (x - low) / (high - low)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Up to a constant, between its ends."""
        xp = x.__array_namespace__()
        if self.chances is not None:
            return xp.interp(x, self.levels, np.log(self.chances))
        if self.table is not None:
            knots = self.table.knots
            return xp.interp(x, (knots[1:] + knots[:-1]) / 2, self.table.logs)
        return -xp.log(xp.maximum(x, self.lower)) if self.log else np.zeros(len(x))

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far some values are from those that it takes, over its range. Not above 0 for those."""
        distance = abs(x - (x.round() if self.whole else x).clip(self.lower, self.upper))
        if self.levels is not None:
            distance = abs(x[:, None] - self.levels).min(axis=1)
        return distance / (self.upper - self.lower or 1.0) - ROUNDING


def _cut(name: str, ends: tuple[float, float], lost: float) -> str:
    """A note on the share of a distribution that is cut off. Nearly all of it is refused."""
    lower, upper = ends
    text = f"{lost:.1%} of the distribution of {name} lies outside the range of the runs, "
    text += f"{lower:.6g} to {upper:.6g}" if lower < upper else f"always {lower:.6g}"
    if lost > _REFUSED:
        raise ExtrapolationError(f"{text}. Check its unit, or pass extrapolate=True.")
    note = f"{text}, and is cut off (extrapolate=True keeps it)." if lost > _NOTED else ""
    if lost > _WARNED:
        warn(note)
    return note
