"""The prior of an analysis: what the runs suggest, and what the user states."""

import warnings
from collections.abc import Mapping
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.distributions import is_distribution
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.models.common.options import ByName
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.errors import InputError, StiltBayesWarning, listing, warn
from stilt_bayes.views.view import spread_over_decades

# A numeric input may be a switch if it has at most so many values, each in so many runs on average.
_MOST_LEVELS, _RUNS_A_LEVEL = 8, 4
# It is one if, between its values, the emulator's sd is so many times that at them, and at least
# this share of the runs' own sd. So many points and draws show a difference that large.
_LESS_SURE, _UNKNOWN = 5, 0.25
_POINTS, _DRAWS = 32, 4


def _switches(predictive: Predictive) -> dict[int, np.ndarray]:
    """The inputs that take only some values, by position, with those values.

    These are the text inputs, and numeric ones such as the number of a forcing: the runs have a
    few values of it, and between them one variable's emulator knows next to nothing.
    """
    runs, space, x = predictive.runs, predictive.runs.space, predictive.runs.x
    values = {int(i): np.unique(x[:, i]) for i in space.active}
    most = min(_MOST_LEVELS, len(x) // _RUNS_A_LEVEL)
    few = [i for i in values if space.text[i] or len(values[i]) <= most]
    few = [i for i in few if space.names[i] not in runs.table.ranges]
    # Points between runs, which keep to the values of the inputs that have few.
    some = x[spaced(len(x), _POINTS)]
    on = (some + some[::-1]) / 2
    on[:, few] = some[:, few]

    def unknown_between(i: int) -> bool:
        off, below = on.copy(), np.searchsorted(values[i], on[:, i]).clip(max=len(values[i]) - 2)
        off[:, i] = (values[i][below] + values[i][below + 1]) / 2
        at, between = (predictive.thinned(_DRAWS).at(x).mean_and_std()[1].mean() for x in (on, off))
        return between > max(_LESS_SURE * at, _UNKNOWN * np.sqrt(runs.y.var(axis=0).mean()))

    return {i: values[i] for i in few if space.text[i] or unknown_between(i)}


def default_prior(predictive: Predictive) -> InputPrior:
    """Uniform over the runs' range, but for switches, log scales, and the relations that they keep.

    The runs of a study keep the prior that it began with.
    """
    runs, space = predictive.runs, predictive.runs.space
    levels = {i: values for part in predictive.parts for i, values in _switches(part).items()}

    def marginal(i: int) -> Marginal:
        name, (lower, upper) = space.names[i], space.ends(i)
        if name in runs.table.ranges and lower < upper:
            return runs.table.ranges[name]
        if i in levels:
            note = (
                f"{name} is kept to the {len(levels[i])} values that were run, since the emulator "
                "knows little between them. A range for it overrides this."
            )
            return Marginal(lower, upper, levels=levels[i], note="" if space.text[i] else note)
        if i in predictive.logged and spread_over_decades(runs.x[:, i]):
            note = (
                f"{name} is taken as uniform in its logarithm, as the runs are. A range or a "
                "distribution for it overrides this."
            )
            return Marginal(lower, upper, log=True, note=note)
        return Marginal(lower, upper)

    prior = InputPrior(space, tuple(map(marginal, range(len(space.names)))))
    return prior.keeping([*runs.relations, *filter(None, [runs.table.near])])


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
    """Whether something holds joint samples of the inputs."""
    return isinstance(given, Constraint | pd.DataFrame | xr.Dataset | np.ndarray)


def joint_table(given: Table) -> Table:
    """The samples of a result, whose warnings are passed on. A table stays as it is."""
    if not isinstance(given, Constraint):
        return given
    for message in warnings_of(given):
        warn(message)
    if (table := given.joint_inputs()).empty:
        raise InputError("Every point is ruled out, so there are no inputs to use. Match again.")
    return table


def warnings_of(given: Table) -> list[str]:
    """Those of a result that gives the inputs, which whatever is made of it keeps."""
    if not isinstance(given, Constraint):
        return []
    lead = f"In the {given.kind.replace('_', ' ')} that gives the inputs:"
    return [f"{lead} {message}" for message in given.warnings]


def covering(emulator: Emulator, given: Table, fixed: ByName | None) -> Emulator:
    """The emulator for an analysis. A local one serves only for joint samples within its region."""
    space = predictive_of(emulator).runs.space
    if emulator.ensemble.table.near is None or not is_joint(given):
        return emulator.covering()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StiltBayesWarning)  # which `stated_prior` passes on
        return emulator.covering(_joint_samples(space, given, fixed or {}))


def stated_prior(
    predictive: Predictive, given: Table, fixed: ByName | None, extrapolate: bool
) -> InputPrior:
    """From inputs by name or from joint samples, with the `fixed` inputs held."""
    space = predictive.runs.space
    if is_joint(given):
        x = _joint_samples(space, given, fixed or {})
        if not extrapolate:
            space.check(x)
        if message := predictive.breach(x):
            warn(message)
        return InputPrior.of_samples(space, x)
    if not isinstance(given, Mapping | None):
        raise InputError('Give the inputs by name, as in {"depth": Normal(2, 0.1)}.')
    return default_prior(predictive).given({**(given or {}), **(fixed or {})}, extrapolate)


def _joint_samples(space: InputSpace, given: Table, fixed: ByName) -> np.ndarray:
    held = {space.index(name): value for name, value in fixed.items()}
    if isinstance(given, Constraint):
        given = joint_table(given)
        lacking = [i for i in space.active if spelling.locate(space.names[i], list(given)) is None]
        if lacking := [i for i in lacking if i not in held]:
            names = listing(space.names[i] for i in lacking)
            raise InputError(f"This result has no one value of {names}. Give it with fixed=.")
    x = space.parse(given, optional=held)[0]
    for i, value in held.items():
        if np.size(value) != 1 or is_distribution(value):
            raise InputError(f"Beside joint samples, fixed= takes one value for {space.names[i]}.")
        x[:, i] = space.encode(i, value)[0]
    return x
