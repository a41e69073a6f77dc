"""Fitting one block of the adaptive model.

Its kernels have enough parameters to flatter their own leave-one-out errors. So each is also
fitted to folds of the runs, and the blend and the errors come from runs that the parameters never
saw.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from stilt_bayes.ensemble.folds import equal_folds, shuffled
from stilt_bayes.gp.conditioning import Block
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array, Numeric, side_by_side
from stilt_bayes.inference.map import Mode, Search, climb, evaluate, maximise
from stilt_bayes.inference.problem import Problem, Values
from stilt_bayes.inference.sites import Site, log_normal, normal
from stilt_bayes.models.adaptive import process
from stilt_bayes.models.adaptive.kernel import GUIDES, rows
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.support.arrays import SMALL

_MOST_WEIGHT = 4.0  # a block counts as at most so many independent columns
_FOLDS = 4  # each costs a fit of both kernels
_COLUMNS = 16  # of a block, in its likelihood
# Roughly what one run tells about a parameter, over what a wide prior does. The rich kernel's
# curvatures differ a thousandfold, and steps that follow these shorten its search.
_INFORMATION = {"kappa": 0.6, "zeta": 0.05, "phi": 0.3, "guide_phi": 0.6, "roughness": 0.02}
_INFORMATION |= {
    "warp": 0.1,
    "direction": 0.4,
    "growth": 3.0,
    "guide_growth": 0.5,
    "noise_growth": 0.1,
}
KERNELS = ("plain", "rich")
_MANY_RUNS = 250  # from which two of the folds hold out enough runs
EXACT_RUNS, _SUBSET = 1000, 800  # with more than the first, kernels are fitted to the second
# Runs are padded with ignored ones to one of these sizes, or beyond them to a multiple of the step.
# Then ensembles of about one size share a compiled program, and up to the last their folds do too.
_SIZES, _STEP = (32, 64, 80, 104, 128), 16
MASKED_RUNS = _SIZES[-1]
# A start: the trend's slopes under this penalty, at half the prior's length.
_RIDGE, _DIRECTION = 0.1, 0.15
# Several directions start longer, and the inputs' own ranges too, so that the directions get their chance.
_SEVERAL, _LONGER = 0.5, 2.0
# The rich kernel has so many directions from so many inputs on, if it has the runs to learn them from.
_DIRECTIONS, _MANY_INPUTS, _RUNS_AN_INPUT = 4, 12, 4
_SHARES = np.linspace(0, 1, 21)  # of the rich kernel in a blend


def count_directions(inputs: int, runs: int) -> int:
    """Those of the rich kernel. Many inputs often act through a few combinations (Constantine 2015)."""
    is_worth_it = inputs >= _MANY_INPUTS and runs >= _RUNS_AN_INPUT * inputs
    return _DIRECTIONS if is_worth_it else 1


def default_sites(width: Array, relevance: np.ndarray, directions: int = 1) -> dict[str, Site]:
    """Priors for a block whose columns have unit variance, over features whose range is 1.

    `relevance` is each input's ARD relevance, over the greatest. Zero switches it off.
    """
    each, live = (len(width),), relevance > 0
    combined = each if directions == 1 else (directions, *each)
    reach, relevance = np.linalg.norm(relevance), np.where(live, relevance, 1.0)
    sites = {
        "kappa": log_normal(1.0, 2.0),
        "zeta": log_normal(0.01, 3.0, reach=8),
        "phi": log_normal(width * reach / relevance, 1.2, each),
        "guide_phi": log_normal(2.7, 1.5, (GUIDES,)),
        "roughness": log_normal(1.0, 2.0, reach=10),
        "warp": normal(1.0, each),
        "direction": replace(normal(0.3 * relevance, combined), unit=0.2 * relevance),
        "growth": replace(normal(0.5 * relevance, each), unit=relevance),
        "guide_growth": normal(0.5, (GUIDES,)),
        "linear": log_normal(0.05, 3.0),
        "additive": log_normal(0.0025, 3.0),
        "additive_share": log_normal(relevance**2, 2.0, each),
        "linear_share": log_normal(relevance**2, 2.0, each),
        "noise_growth": normal(1.0, each),
    }
    idle: dict[str, Numeric] = {"additive_share": 1e-5, "linear_share": 1.0, "phi": width}
    idle |= dict.fromkeys(("warp", "direction", "growth", "noise_growth"), 0.0)
    return sites | {k: replace(sites[k], fixed=np.where(live, np.nan, v)) for k, v in idle.items()}


def medians(sites: dict[str, Site]) -> Values:
    """Those of the priors of `default_sites`."""
    zeros = {name: np.zeros(site.shape) for name, site in sites.items()}
    return zeros | {k: np.sqrt(s.lower * s.upper) for k, s in sites.items() if s.scale != "linear"}


def _padded_size(runs: int) -> int:
    return next((size for size in _SIZES if size >= runs), math.ceil(runs / _STEP) * _STEP)


@dataclass
class Fitter:
    """Fits the two kernels of one block, to any subset of the runs."""

    features: Features
    z: np.ndarray
    trusted: np.ndarray
    guides: np.ndarray
    scores: Float[np.ndarray, "run block_column"]  # by falling variance
    leading: Float[np.ndarray, "run component"]  # the scores of all blocks
    problems: list[Problem]  # for each kernel, as yet without data
    start: Values
    search: Search
    groups: np.ndarray | None  # a label that runs at the same inputs share

    def problem(self, kernel: int, used: np.ndarray) -> Problem:
        power = np.sum(self.scores**2, axis=0)
        weight = min(power.sum() ** 2 / np.sum(power**2), _MOST_WEIGHT)
        columns = np.zeros((len(used), _COLUMNS))
        columns[:, : len(power)] = self.scores[:, :_COLUMNS]
        columns *= used[:, None] * np.sqrt(weight * self.trusted.sum() / np.sum(columns**2))
        keep = used | (len(used) <= MASKED_RUNS) | (used == self.trusted).all()
        at = rows(self.z, self.guides, ~used)[keep]
        spare = np.zeros((_padded_size(len(at)) - len(at), 1))
        data = process.AdaptiveData(
            self.features,
            rows=np.vstack([at, spare + rows(0 * self.z[:1], np.zeros((1, GUIDES)), np.ones(1))]),
            columns=np.vstack([columns[keep], spare + np.zeros(_COLUMNS)]),
            weight=np.float64(weight),
        )
        size, problem = used.sum() * np.sqrt(weight), self.problems[kernel]
        shares = _INFORMATION if KERNELS[kernel] == "rich" else {}
        steps = {name: (1 + shares.get(name, 0) * size) ** -0.5 for name in problem.sites}
        return problem.on(data, size, problem.join(steps))

    def enriched(self, plain: Values, used: np.ndarray) -> Values:
        """A start for the rich kernel. Its first direction is that of the block's linear trend.

        Any others are those in which the trends of all the components have most that is left.
        """
        z, shape = self.z[used] - self.z[used].mean(axis=0), plain["direction"].shape

        def slopes(score: np.ndarray) -> np.ndarray:
            by_feature = np.linalg.solve(z.T @ z + _RIDGE * np.eye(z.shape[1]), z.T @ score)
            return np.bincount(self.features.owner, by_feature * ~self.features.text)

        length = np.linalg.norm(first := slopes(self.scores[used, 0])) + SMALL
        if len(shape) == 1:
            return plain | {"direction": _DIRECTION * first / length}
        # A small component counts for more than its size, since it may show a further direction.
        trends = np.array([slopes(x) / np.sqrt(x.std() + SMALL) for x in self.leading[used].T])
        others = np.linalg.svd(trends - np.outer(trends @ first, first) / length**2)[2]
        directions = np.vstack([first / length, others])[: shape[0]]
        return plain | {"direction": _SEVERAL * directions, "phi": _LONGER * plain["phi"]}

    def fold(self, used: np.ndarray) -> list[Values]:
        """Both kernels' parameters, from these runs alone."""
        plain = climb(self.problem(0, used), self.start, self.search)
        return [plain, climb(self.problem(1, used), self.enriched(plain, used), self.search)]

    def held_out(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each run's scores as predicted from the runs at other inputs, and its relative variance."""
        at = rows(self.z, self.guides, ~self.trusted)
        block = Block.condition(process.kernel_of(self.features, values), at)
        solved = block.white.T @ (block.white @ self.scores)
        errors, spread = process.leave_one_out(block, solved, self.groups)
        return self.scores - errors, spread / np.exp(np.log(spread[self.trusted]).mean())


def make_folds(trusted: np.ndarray, groups: np.ndarray | None, seed: int) -> list[np.ndarray]:
    """Masks of the runs that each fold holds out. With many runs, some folds are enough.

    With very many there is one, which holds out all but a subset, and whose parameters are final.
    """
    order = shuffled(np.flatnonzero(trusted), groups, seed)
    if len(order) > EXACT_RUNS:
        return [trusted & ~np.isin(np.arange(len(trusted)), order[:_SUBSET])]
    count = min(_FOLDS, len(order))
    parts = equal_folds(order, count, stretches=groups is not None)
    masks = [np.isin(np.arange(len(trusted)), part) for part in parts]
    return masks[: count if trusted.sum() < _MANY_RUNS else 2]


def _blend(errors: np.ndarray) -> np.ndarray:
    """The two kernels' weights that make held-out errors (kernel, run, k) smallest."""
    losses = np.array(
        [np.linalg.norm((1 - s) * errors[0] + s * errors[1], axis=1).mean() for s in _SHARES]
    )
    # Averaged by how well each share does, so that a near tie gives an even blend.
    support = np.exp(-errors.shape[1] * np.log((losses + SMALL) / (losses.min() + SMALL)))
    share = float(support @ _SHARES / support.sum())
    return np.array([1 - share, share])


@dataclass
class Fitted:
    """One block, fitted."""

    problems: list[Problem]
    modes: list[Mode]
    blend: np.ndarray
    predicted: Float[np.ndarray, "run block_column"]  # the scores of held-out runs
    errors: Float[np.ndarray, "run block_column"]
    spread: Float[np.ndarray, " run"]  # their variances under the kernel with the larger weight
    optimism: float  # the size of those errors, over that with the parameters from all runs


def fit_block(fitter: Fitter, folds: list[np.ndarray], overrides: list[Overrides]) -> Fitted:
    """Fit both kernels to the folds and to all the trusted runs. `overrides` has one for each."""
    trusted = fitter.trusted

    def whole(kernel: int) -> tuple[Problem, Mode]:
        used = trusted if len(folds) > 1 else trusted & ~folds[0]
        problem, options = fitter.problem(kernel, used), overrides[kernel].options
        heights = [evaluate(problem, pair[kernel])[0] for pair in fold_modes]
        best = fold_modes[int(np.argmax(np.nan_to_num(heights, nan=-np.inf)))][kernel]
        starts = overrides[kernel].starts(problem.sites, [best])
        search = options.search(fitter.search.tolerance, patience=fitter.search.patience)
        return problem, maximise(problem, starts, search)

    fold_modes = side_by_side(fitter.fold, [trusted & ~mask for mask in folds])
    problems, modes = zip(*side_by_side(whole, range(len(KERNELS))))
    seen = np.any(folds, axis=0)
    held_out = side_by_side(fitter.held_out, [mode.values for mode in modes])
    predicted, spread = (np.stack(parts) for parts in zip(*held_out))
    in_sample = fitter.scores - predicted
    for mask, pair in zip(folds, fold_modes) if len(folds) > 1 else ():
        for kernel, values in enumerate(pair):
            scores, variances = fitter.held_out(values)
            predicted[kernel, mask], spread[kernel, mask] = scores[mask], variances[mask]
    blend = _blend((fitter.scores - predicted)[:, seen])
    mean, in_sample = np.tensordot(blend, predicted, 1), np.tensordot(blend, in_sample, 1)
    errors = fitter.scores - mean
    # Runs that no fold held out get their errors enlarged as much as the others' were.
    sizes = [np.linalg.norm(each[seen], axis=1).sum() + SMALL for each in (errors, in_sample)]
    optimism = max(sizes[0] / sizes[1], 1.0)
    errors[~seen] *= optimism
    return Fitted(
        problems=list(problems),
        modes=list(modes),
        blend=blend,
        predicted=mean,
        errors=errors,
        spread=spread[blend.argmax()],
        optimism=optimism,
    )
