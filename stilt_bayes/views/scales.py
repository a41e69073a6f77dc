"""Trials of the inputs: log scales, and switching idle ones off."""

from dataclasses import replace

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.kernels import Features
from stilt_bayes.views.screening import FAINT
from stilt_bayes.views.trial import Trial
from stilt_bayes.views.view import WIDE, scaled, spread_over_decades

_MOST_TRIED = 8  # inputs, each of which costs a fit
_SLACK = 1.2  # the screening GP's spare parameters flatter its score with all inputs
_RUNS_AN_INPUT = 6  # that is kept, for the others to be judged idle
_CLEARLY = 3.5  # standard errors, which chance seldom gives even among dozens of inputs


def features(runs: Runs, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs' features under some scales, and the input that each is of."""
    x = np.asarray(scaled(runs.x[:, runs.space.active], origins))
    spanning = Features.spanning(x, runs.space.text[runs.space.active])
    return spanning(x), np.asarray(spanning.owner)


def first_origins(runs: Runs, names: tuple[str, ...] | None) -> np.ndarray:
    """Log scales for the inputs that are named, or by default for those that were sampled on one."""
    space = runs.space
    if names is None:
        logged = [spread_over_decades(runs.x[:, i]) for i in space.active]
    else:
        logged = list(np.isin(space.active, [space.index(name) for name in names]))
    return space.lower[space.active] * logged


def _relevance(trial: Trial) -> np.ndarray:
    """Each input's, over the greatest."""
    owner, by_input = features(trial.runs, trial.origins)[1], np.zeros(len(trial.origins))
    for gp in (trial.gp, *trial.gps):
        np.maximum.at(by_input, owner, gp.relevance / gp.relevance.max())
    return by_input


def rescaled(trial: Trial) -> Trial:
    """With the other scale for each input for which that is clearly better."""
    space, relevance = trial.runs.space, _relevance(trial)
    lower, upper = space.lower[space.active], space.upper[space.active]
    wide = (lower > 0) & (upper > WIDE * lower) & (relevance > FAINT)
    for i in [i for i in np.argsort(-relevance) if wide[i]][:_MOST_TRIED]:
        origins = trial.origins.copy()
        origins[i] = lower[i] - origins[i]
        gp = replace(trial.gp, z=features(trial.runs, origins)[0])
        trial = trial.improved([trial.refitted(origins=origins, gp=gp)])
    return trial


def _goes_with(z: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """A mask of the features with which the size of errors clearly changes, as it does with noise."""
    ranks = np.argsort(np.argsort(misses)) - (len(misses) - 1) / 2
    return np.abs(ranks @ z) > _CLEARLY * ranks.std() * z.std(axis=0) * np.sqrt(len(z))


def pruned(trial: Trial) -> Trial:
    """Without the inputs that have next to no effect, if held-out runs do not miss them."""
    relevance, (z, owner) = _relevance(trial), features(trial.runs, trial.origins)
    unsettling = np.zeros(len(relevance), dtype=bool)
    np.logical_or.at(unsettling, owner, _goes_with(z, trial.misses))
    for faint in (FAINT, FAINT / 4):
        live = (relevance > faint) | unsettling
        if live.all() or len(z) < _RUNS_AN_INPUT * live.sum():
            break
        gps = tuple(replace(one, z=z * live[owner]).fitted(trial.table) for one in trial.gps)
        gp = replace(trial.gp, z=z * live[owner])
        fewer = trial.refitted(gp=gp, gps=gps, live=live)
        if fewer.score < _SLACK * trial.score:
            return fewer
    return trial
