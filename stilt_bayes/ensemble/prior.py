"""The `InputPrior`: what is known of the inputs. Every design and analysis draws them from one."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from stilt_bayes.ensemble.space import InputSpace
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.errors import ExtrapolationError, InputError, check_choice, warn

_DRAWS = 2**17  # that stand for a distribution's quantile function, to about 0.2% in probability
# Shares of a distribution that lie outside the runs' range. A sliver is worth no note, a large part
# changes the answer, and nearly all of it is most likely in another unit.
_NOTED, _WARNED, _REFUSED = 0.001, 0.25, 0.9


def sobol_points(dimension: int, count: int, seed: int | tuple[int, ...]) -> np.ndarray:
    """The first `count` points of a scrambled Sobol sequence in the unit cube (Owen 1995)."""
    from scipy.stats import qmc  # slow to import, and no fit needs it

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return sequence.random_base2(int(np.ceil(np.log2(max(count, 1)))))[:count]


def support(prior: object, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a user's prior, which may be infinite."""
    if not isinstance(prior, dist.Distribution) or prior.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {prior!r:.60}."
        )
    region = getattr(prior.support, "base_constraint", prior.support)
    ends = getattr(region, "lower_bound", -np.inf), getattr(region, "upper_bound", np.inf)
    return np.asarray(ends[0], dtype=float), np.asarray(ends[1], dtype=float)


@dataclass(frozen=True, eq=False)
class Marginal:
    """One input's distribution. By default it is uniform between its ends, or held if they meet."""

    lower: float
    upper: float
    log: bool = False  # it is uniform in its logarithm
    levels: np.ndarray | None = None  # the only values that it takes, each as likely
    stated: dist.Distribution | None = None  # the user's, which is cut off at the ends
    draws: np.ndarray | None = None  # of that, sorted
    note: str = ""

    @classmethod
    def cut_off(cls, space: InputSpace, i: int, stated: Any, extrapolate: bool) -> Self:
        """A user's distribution for an input, within the runs' range unless `extrapolate`."""
        name = space.names[i]
        low, high = support(stated, name)
        if space.text[i] or stated.shape() != ():
            raise InputError(
                f"{name} takes a distribution only if it is numeric, and then of one number."
            )
        with jax.enable_x64(True):
            draws = np.sort(np.asarray(stated.sample(jax.random.key(i), (_DRAWS,)), dtype=float))
        reach = draws[-1] - draws[0]
        ends = (draws[0] - reach, draws[-1] + reach) if extrapolate else space.ends(i)
        lower, upper = max(float(low), ends[0]), min(float(high), ends[1])
        draws = draws[(draws >= lower) & (draws <= upper)]
        lost = 1 - len(draws) / _DRAWS
        text = f"{lost:.1%} of the distribution of {name} lies outside the range of the runs, "
        text += space.describe(i)
        if lost > _REFUSED:
            raise ExtrapolationError(f"{text}. Check its unit, or pass extrapolate=True.")
        note = f"{text}, and is cut off (extrapolate=True keeps it)." if lost > _NOTED else ""
        if lost > _WARNED:
            warn(note)
        return cls(lower, upper, stated=stated, draws=draws, note=note)

    @property
    def distribution(self) -> dist.Distribution | None:
        """Its density between the ends, unless that is uniform."""
        return (
            dist.LogUniform(self.lower, self.upper, validate_args=False)
            if self.log
            else self.stated
        )

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """The values under which these shares of it lie."""
        if self.levels is not None:
            return self.levels[np.minimum(u * len(self.levels), len(self.levels) - 1).astype(int)]
        if self.draws is not None:
            return np.interp(u, np.linspace(0, 1, len(self.draws)), self.draws)
        if self.log:
            return np.minimum(self.lower * (self.upper / self.lower) ** u, self.upper)
        return np.minimum(self.lower + u * (self.upper - self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class InputPrior:
    """Independent inputs, each with its marginal; or else joint samples of them."""

    space: InputSpace
    marginals: tuple[Marginal, ...]
    samples: Float[np.ndarray, "point input"] | None = None

    @classmethod
    def of_ranges(cls, ranges: Mapping[str, Sequence[Any]], log: Collection[str] = ()) -> Self:
        """From (lower, upper) or a list of categories by input, before there are any runs."""
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError('Give each input a range by name, as in {"depth": (0, 10)}.')
        for name in log:
            check_choice("input", name, ranges)
        marginals = {name: _ranged(name, ends, name in log) for name, ends in ranges.items()}
        words = {
            name: list(ranges[name]) for name, own in marginals.items() if own.levels is not None
        }
        lower, upper = np.array([(own.lower, own.upper) for own in marginals.values()]).T
        space = InputSpace(
            names=list(ranges), units=[""] * len(ranges), lower=lower, upper=upper, categories=words
        )
        return cls(space, tuple(marginals.values()))

    @classmethod
    def of_samples(cls, space: InputSpace, x: Float[np.ndarray, "point input"]) -> Self:
        """From joint samples, such as a posterior's."""
        return cls(space, tuple(map(Marginal, x.min(axis=0), x.max(axis=0))), x)

    def given(self, by_name: Mapping[str, Any], extrapolate: bool) -> Self:
        """With a NumPyro distribution, a (lower, upper) range or one value for some inputs."""
        space, marginals = self.space, list(self.marginals)
        for name, stated in by_name.items():
            i = space.index(name)
            if hasattr(stated, "log_prob") or hasattr(stated, "rvs"):
                marginals[i] = Marginal.cut_off(space, i, stated, extrapolate)
                continue
            ends = space.encode(i, stated)
            if len(ends) > 2 - space.text[i] or not np.isfinite(ends).all() or ends[0] > ends[-1]:
                raise InputError(
                    f"{name} needs a NumPyro distribution, a range (lower, upper) or one value, "
                    f"not {stated!r:.60}."
                )
            marginals[i] = Marginal(ends[0], ends[-1])
        found = replace(self, marginals=tuple(marginals))
        if not extrapolate:
            space.check(np.stack([found.lower, found.upper]))
        return found

    @property
    def lower(self) -> np.ndarray:
        """Each input's least value."""
        return np.array([own.lower for own in self.marginals])

    @property
    def upper(self) -> np.ndarray:
        """Each input's greatest value."""
        return np.array([own.upper for own in self.marginals])

    @property
    def free(self) -> np.ndarray:
        """The positions of the inputs that are uncertain."""
        return np.flatnonzero(self.upper > self.lower)

    @property
    def levels(self) -> dict[int, np.ndarray]:
        """The uncertain inputs that take only some values, by position, with those values."""
        each = ((int(i), self.marginals[i].levels) for i in self.free)
        return {i: values for i, values in each if values is not None}

    @property
    def notes(self) -> list[str]:
        """What was assumed or cut off."""
        return [own.note for own in self.marginals if own.note]

    def transform(
        self, u: Float[np.ndarray, "point free_input"]
    ) -> Float[np.ndarray, "point input"]:
        """Independent inputs, from points of the unit cube."""
        x = np.tile(self.lower, (len(u), 1))
        for i, column in zip(self.free, u.T):
            x[:, i] = self.marginals[i].quantile(column)
        return x

    def sample(self, count: int, seed: int) -> Float[np.ndarray, "point input"]:
        """Evenly spread points. Of joint samples, at most as many as there are."""
        if self.samples is not None:
            return self.samples[spaced(len(self.samples), count)]
        free = len(self.free)
        return self.transform(sobol_points(free, count, seed) if free else np.empty((count, 0)))


def _ranged(name: str, ends: Sequence[Any], log: bool) -> Marginal:
    values = np.atleast_1d(ends)
    if values.dtype.kind == "U" and len(values) > 1 and all(isinstance(v, str) for v in ends):
        return Marginal(0.0, len(values) - 1.0, levels=np.arange(len(values)))
    numbers = values.dtype.kind in "iuf" and values.shape == (2,)
    if not numbers or not -np.inf < values[0] < values[1] < np.inf:
        raise InputError(f"{name} needs (lower, upper) with lower below upper, not {ends!r}.")
    if log and values[0] <= 0:
        raise InputError(f"{name} is on a log scale, so its range must be positive, not {ends!r}.")
    return Marginal(float(values[0]), float(values[1]), log)
