"""Fit again without some runs, to see how the emulator does on runs that it never saw."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from stilt_bayes.ensemble.folds import deal, equal_folds, shuffled
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.model import LEAST_RUNS, check_ensemble
from stilt_bayes.models.common.options import Options, Unsaved
from stilt_bayes.models.common.overrides import named
from stilt_bayes.models.common.predictor import InputMap, Predictor
from stilt_bayes.support.errors import FitError, InputError
from stilt_bayes.support.progress import task

_FOLDS = 4  # each costs a fit, and fewer would leave too few runs in each
_AMPLE_POINTS = 20  # distinct ones, with which the repeats of each can be spared
# With more runs than both of these, a few parameters cannot memorise any.
_AMPLE_RUNS, _RUNS_AN_INPUT = 300, 10


def for_subset(options: Options, whole: Runs, part: Runs) -> Options:
    """The options, with ranges given by position renamed where the subset loses an input."""
    names, kept = whole.space.active_names, part.space.active_names
    phi = named(options.parameters).get("phi")
    if names == kept or phi is None or not (isinstance(phi, Mapping) or np.ndim(phi) == 1):
        return options
    values = phi if isinstance(phi, Mapping) else dict(zip(names, phi))
    lost = set(names) - set(kept)
    held = {name: value for name, value in values.items() if name not in lost}
    return replace(options, parameters={**named(options.parameters), "phi": held})


def lost_priors(options: Options) -> list[Unsaved]:
    """Those that a file could not hold, and without which there can be no refit."""
    return [prior for prior in named(options.priors).values() if isinstance(prior, Unsaved)]


def left_out(
    predictor: Predictor, rows: np.ndarray, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of runs as the model sees them, each with no cheaper run at its inputs."""
    return Batches.withheld(predictor, rows, groups, all_levels=True, as_fitted=True).mean_and_std()


def standing(ensemble: Runs) -> np.ndarray:
    """A mask of the runs to learn the errors from. Of repeated ones, one stands for them all."""
    groups, everyone = ensemble.repeats, np.arange(len(ensemble))
    if groups is None or len(np.unique(groups)) < _AMPLE_POINTS:
        return np.ones(len(ensemble), dtype=bool)
    return groups == everyone


def held_out_errors(
    options: Options, levels: list[Runs], predictor: Predictor, fitted_values: Values
) -> Float[np.ndarray, "run column"]:
    """Each run less its prediction from those at other inputs, by parameters from a fold without it.

    `predictor` and `fitted_values` are the full fit's. The runs of a fold that cannot be fitted are NaN.
    """
    model, runs = REGISTRY[options.model], levels[-1]
    errors = runs.y - left_out(predictor, np.arange(len(runs)), runs.repeats)[0]
    ample = len(runs) > max(_AMPLE_RUNS, _RUNS_AN_INPUT * len(runs.space.active))
    unsaved = lost_priors(options)
    size = len(runs) // _FOLDS
    if (ample and not model.tuned_on_errors) or unsaved or len(runs) - size <= LEAST_RUNS:
        return errors
    every = np.arange(len(runs))
    # The few runs that equal folds leave over keep the full fit's errors.
    folds = list(equal_folds(shuffled(every, None, options.seed), _FOLDS))
    folds = folds if runs.repeats is None else deal(every, _FOLDS, runs.repeats, options.seed)
    with task("Finding held-out errors", _FOLDS) as advance, numerics(len(runs)):
        for rows in folds:
            try:
                errors[rows] = runs.y[rows] - _refitted(
                    options, levels, rows, predictor, fitted_values
                )
            except (FitError, InputError):
                errors[rows] = np.nan
            advance(1)
    return errors


def _refitted(
    options: Options, levels: list[Runs], rows: np.ndarray, whole: Predictor, fitted_values: Values
) -> Float[np.ndarray, "row column"]:
    """The predictions of some runs, by parameters that are fitted without them."""
    model, (*lower, runs) = REGISTRY[options.model], levels
    check_ensemble(rest := runs.subset(np.delete(np.arange(len(runs)), rows)))
    outcome = model.fit(replace(for_subset(options, runs, rest), method="map"), rest, *lower)
    values = {name: x for name, x in outcome.estimate.flat().items() if name in fitted_values}
    if all(values[name].shape[1:] == fitted_values[name].shape[1:] for name in fitted_values):
        fold = Predictor.conditioned(whole.surrogate, values, whole.x, whole.columns)
        return left_out(fold, rows, runs.repeats)[0]
    # The fold has lost an input, or chosen other terms or regions, so it predicts by itself.
    surrogate = model.surrogate.build(rest, outcome.constants, *lower)
    inputs = InputMap(rest.space.active, extend=model.extension(options, rest.space))
    fold = Predictor.conditioned(surrogate, values, inputs(rest.x), whole.columns, inputs)
    return Batches.points(fold, runs.x[rows]).mean_and_std()[0]
