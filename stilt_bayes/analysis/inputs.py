"""Uncertain inputs: how they are sampled, and the distribution of output that results."""

from collections.abc import Mapping
from typing import ClassVar, Protocol, runtime_checkable

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.stats import qmc

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.gp.runtime import Seed, numerics
from stilt_bayes.inference.sites import support
from stilt_bayes.models.common.options import ByName
from stilt_bayes.models.common.predictor import spaced
from stilt_bayes.support.errors import ExtrapolationError, InputError, listing, warn
from stilt_bayes.views.view import spread_over_decades

_MOST_LEVELS = 8  # of a numeric input that may be a switch
_TABLE = 2**17  # draws that stand for a distribution's quantile function


def sobol_points(dimension: int, count: int, seed: Seed) -> np.ndarray:
    """The first `count` points of a scrambled Sobol sequence in the unit cube."""
    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return sequence.random_base2(int(np.ceil(np.log2(max(count, 1)))))[:count]


def switches(emulator: Emulator) -> dict[int, np.ndarray]:
    """The inputs that take only some values, by position, with those values.

    These are the text inputs, and numeric ones such as the number of a forcing: the runs have a
    few values of it, and between them the emulator knows next to nothing.
    """
    if len(emulator.parts) > 1:
        return {i: values for part in emulator.parts for i, values in switches(part).items()}
    space, x = emulator.ensemble.space, emulator.ensemble.x
    values = {int(i): np.unique(x[:, i]) for i in space.active}
    few = [i for i in values if space.text[i] or len(values[i]) <= min(_MOST_LEVELS, len(x) // 4)]
    if space.text[few].all():
        return {i: values[i] for i in few}
    predictor = emulator.thinned(4)
    # Points between runs, which keep to the values of the inputs that have few.
    some = x[spaced(len(x), 32)]
    on = (some + some[::-1]) / 2
    on[:, few] = some[:, few]

    def unknown_between(i: int) -> bool:
        off, below = on.copy(), np.searchsorted(values[i], on[:, i]).clip(max=len(values[i]) - 2)
        off[:, i] = (values[i][below] + values[i][below + 1]) / 2
        stds = [
            emulator.batches(points, predictor).mean_and_std()[1].mean() for points in (on, off)
        ]
        return stds[1] > max(5 * stds[0], 0.25 * np.sqrt(emulator.ensemble.y.var(axis=0).mean()))

    return {i: values[i] for i in few if space.text[i] or unknown_between(i)}


@runtime_checkable
class Constraint(Protocol):
    """A result that has narrowed the inputs down: a calibration, or a history match."""

    kind: ClassVar[str]

    @property
    def warnings(self) -> list[str]:
        """Why it needs care."""

    def joint_inputs(self) -> pd.DataFrame:
        """Joint samples of the inputs, by name."""


def is_joint(given: object) -> bool:
    """Whether inputs are given as joint samples, and not one by one."""
    return isinstance(given, Constraint | pd.DataFrame | xr.Dataset | np.ndarray)


def joint_points(
    emulator: Emulator, given: Table, fixed: ByName | None, most: int, extrapolate: bool
) -> Float[np.ndarray, "point input"]:
    """At most so many of some joint samples, with the `fixed` inputs set."""
    space = emulator.ensemble.space
    held = {space.index(name): value for name, value in (fixed or {}).items()}
    if isinstance(given, Constraint):
        for message in given.warnings:
            warn(
                f"The {given.kind.replace('_', ' ')} that gives the inputs has a warning. {message}"
            )
        given = given.joint_inputs()
        if given.empty:
            raise InputError(
                "Every point is ruled out, so there are no inputs to use. Match again."
            )
        lacking = [i for i in space.active if labels.locate(space.names[i], list(given)) is None]
        if lacking := [i for i in lacking if i not in held]:
            names = listing(space.names[i] for i in lacking)
            raise InputError(f"This result has no one value of {names}. Give it with fixed=.")
    x = space.parse(given, optional=held)[0]
    x = x[spaced(len(x), most)]
    for i, value in held.items():
        if np.size(value) != 1 or hasattr(value, "log_prob"):
            raise InputError(f"Beside joint samples, fixed= takes one value for {space.names[i]}.")
        x[:, i] = space.encode(i, value)[0]
    if not extrapolate:
        space.check(x)
    return x


def law_of(emulator: Emulator, given: Table, fixed: ByName | None, extrapolate: bool) -> "InputLaw":
    """Independent inputs, of which the `fixed` ones are held."""
    return InputLaw(emulator, {**(given or {}), **fixed} if fixed else given, extrapolate)


class InputLaw:
    """Independent inputs: uniform over the runs' range, unless `given` says otherwise.

    An input may be given a NumPyro distribution, a (lower, upper) range, or one value.
    Distributions are cut off at the range of the runs, unless `extrapolate`.
    """

    def __init__(self, emulator: Emulator, given: ByName | None, extrapolate: bool = False) -> None:
        space = emulator.ensemble.space
        if not isinstance(given, Mapping | None):
            raise InputError('Give the inputs by name, as in {"depth": Normal(2, 0.1)}.')
        self.space, self.extrapolate = space, extrapolate
        self.lower, self.upper = space.lower.copy(), space.upper.copy()
        self.priors: dict[int, dist.Distribution] = {}
        self.notes: list[str] = []
        self._tables: dict[int, np.ndarray] = {}
        chosen = [space.index(name) for name in given or {}]
        self.levels = {i: values for i, values in switches(emulator).items() if i not in chosen}
        self.notes += [
            f"{space.names[i]} is kept to the {len(values)} values that were run, since the emulator "
            "knows little between them. A range for it overrides this."
            for i, values in self.levels.items()
            if not space.text[i]
        ]
        for i in space.active[emulator.view.logged(space)]:
            if i not in (*chosen, *self.levels) and spread_over_decades(emulator.ensemble.x[:, i]):
                self._distribution(
                    i, dist.LogUniform(space.lower[i], space.upper[i], validate_args=False)
                )
                self.notes.append(
                    f"{space.names[i]} is taken as uniform in its logarithm, as the runs are. A range "
                    "or a distribution for it overrides this."
                )
        for name, law in (given or {}).items():
            i = space.index(name)
            if hasattr(law, "log_prob") or hasattr(law, "rvs"):
                self._distribution(i, law)
                continue
            ends = space.encode(i, law)
            if len(ends) > 2 - space.text[i] or not np.isfinite(ends).all() or ends[0] > ends[-1]:
                raise InputError(
                    f"{name} needs a NumPyro distribution, a range (lower, upper) or one value, "
                    f"not {law!r:.60}."
                )
            self.lower[i], self.upper[i] = ends[0], ends[-1]
        if not extrapolate:
            space.check(np.stack([self.lower, self.upper]))

    def _distribution(self, i: int, prior: dist.Distribution) -> None:
        space, name = self.space, self.space.names[i]
        low, high = support(prior, name)
        if space.text[i] or prior.shape() != ():
            raise InputError(
                f"{name} takes a distribution only if it is numeric, and then of one number."
            )
        with numerics():
            draws = np.sort(np.asarray(prior.sample(jax.random.key(i), (_TABLE,)), dtype=float))
        if self.extrapolate:
            reach = draws[-1] - draws[0]
            self.lower[i], self.upper[i] = max(low, draws[0] - reach), min(high, draws[-1] + reach)
        else:
            self.lower[i], self.upper[i] = max(low, space.lower[i]), min(high, space.upper[i])
            draws = draws[(draws >= self.lower[i]) & (draws <= self.upper[i])]
            lost = 1 - len(draws) / _TABLE
            text = f"{lost:.1%} of the distribution of {name} lies outside the range of the runs, "
            text += space.describe(i)
            if lost > 0.9:
                raise ExtrapolationError(f"{text}. Check its unit, or pass extrapolate=True.")
            if lost > 0.001:
                self.notes.append(f"{text}, and is cut off (extrapolate=True keeps it).")
            if lost > 0.25:
                warn(self.notes[-1])
        self.priors[i], self._tables[i] = prior, draws

    @property
    def free(self) -> np.ndarray:
        """The positions of the inputs that are uncertain."""
        return np.flatnonzero(self.upper > self.lower)

    def transform(self, u: np.ndarray) -> np.ndarray:
        """Points (point, input) from points of the unit cube, (point, free input)."""
        cube = np.zeros((len(u), len(self.lower)))
        cube[:, self.free] = u
        x = np.minimum(self.lower + cube * (self.upper - self.lower), self.upper)
        for i, values in self.levels.items():
            x[:, i] = values[np.minimum(cube[:, i] * len(values), len(values) - 1).astype(int)]
        for i, table in self._tables.items():
            x[:, i] = np.interp(cube[:, i], np.linspace(0, 1, len(table)), table)
        return x

    def sample(self, count: int, seed: Seed) -> np.ndarray:
        """Evenly spread points, (point, input)."""
        free = len(self.free)
        return self.transform(sobol_points(free, count, seed) if free else np.empty((count, 0)))
