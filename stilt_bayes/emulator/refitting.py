"""Fit again without some runs, to see how the emulator does on runs that it never saw."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import Options, Unsaved
from stilt_bayes.models.common.overrides import named
from stilt_bayes.models.common.predictor import Batches, Predictor
from stilt_bayes.support.errors import FitError, InputError
from stilt_bayes.support.progress import task

_FOLDS = 4
_AMPLE_POINTS = 20  # distinct ones, with which the repeats of each can be spared
_AMPLE_RUNS = 300  # with more, and ten for each input, a few parameters cannot memorise any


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
    options: Options, ensemble: Runs, lower: list[Runs], predictor: Predictor, own: Values
) -> Float[np.ndarray, "run column"]:
    """Each run less its prediction from those at other inputs, by parameters from a fold without it.

    `own` are the full fit's parameters, with an axis of draws. They serve where a fold cannot be
    fitted, or gives a model of another shape.
    """
    model, runs = REGISTRY[options.model], len(ensemble)
    errors = ensemble.y - left_out(predictor, np.arange(runs), ensemble.repeats)[0]
    ample = runs > max(_AMPLE_RUNS, 10 * len(ensemble.space.active)) and not model.tuned_on_errors
    unsaved = any(isinstance(prior, Unsaved) for prior in named(options.priors).values())
    size = runs // _FOLDS
    if ample or unsaved or runs - size < 4:
        return errors
    # Folds of one size share a compiled program. The few runs left over keep the full fit's errors.
    order = np.random.default_rng(options.seed).permutation(runs)
    with task("Finding held-out errors", _FOLDS) as advance, numerics(runs):
        for rows in order[: _FOLDS * size].reshape(_FOLDS, size):
            rest = ensemble.subset(np.setdiff1d(order, rows))
            wishes = replace(for_subset(options, ensemble, rest), method="map")
            with suppress(FitError, InputError):
                check_ensemble(rest)
                found = model.fit(wishes, rest, *lower).estimate.flat()
                if all(found[name].shape[1:] == own[name].shape[1:] for name in own):
                    values = {name: found[name] for name in own}
                    fold = Predictor(predictor.surrogate, values, predictor.x, predictor.times)
                    errors[rows] = ensemble.y[rows] - left_out(fold, rows, ensemble.repeats)[0]
            advance(1)
    return errors
