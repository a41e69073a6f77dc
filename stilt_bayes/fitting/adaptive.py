"""Fitting the adaptive model.

Its kernels have enough parameters to flatter their own leave-one-out errors. So each is also
fitted to folds of the runs, and the blend and the intervals are learnt from runs that the
parameters never saw.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.emulator import Emulator
from stilt_bayes.ensemble import Ensemble
from stilt_bayes.errors import listing
from stilt_bayes.fitting.estimates import Estimate, assemble, estimate, held_at, stack
from stilt_bayes.fitting.sites import Overrides, log_normal, normal
from stilt_bayes.gp import error_size
from stilt_bayes.gp.conditioning import Block
from stilt_bayes.gp.flexible import GUIDES, rows
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array, compiled, cores, numerics, to_numpy
from stilt_bayes.inference.map import Mode, Search, climb, evaluate, maximise
from stilt_bayes.inference.problem import Problem, Site, Values
from stilt_bayes.models.adaptive import (
    PARAMETERS,
    AdaptiveData,
    adaptive_model,
    kernel_of,
    leave_one_out,
)
from stilt_bayes.models.base import design_of, standardise
from stilt_bayes.options import Options
from stilt_bayes.progress import task

_CUTS = (0, 1, 2, 5)  # the component at which each block starts
_MOST_WEIGHT = 4.0  # a block counts as at most so many independent columns
_FOLDS = 4
# A fold that stops much earlier than the full fit overstates the errors, and so the intervals.
_TOLERANCE, _FOLD_ITERATIONS = 3e-5, 150
_COLUMNS = 16  # of a block, in its likelihood
_KERNELS = ("plain", "rich")
_PLAIN = {"direction": 0.0, "growth": 0.0, "guide_growth": 0.0, "linear_share": 1.0}  # held values
_PARALLEL_RUNS, _MANY_RUNS = 1500, 250
_MASKED_RUNS = 128  # up to here folds share the full fit's compiled program
_DIMS = dict.fromkeys(PARAMETERS, ("block", "kernel")) | {
    **dict.fromkeys(
        ("phi", "warp", "direction", "growth", "additive_share", "linear_share"),
        ("block", "kernel", "input"),
    ),
    **dict.fromkeys(("guide_phi", "guide_growth"), ("block", "kernel", "guide")),
}


@compiled
def _held_out(features: Features, values: Values, at: Array) -> tuple[Array, Array]:
    return leave_one_out(Block.condition(kernel_of(features, values), at))


def _sites(width: np.ndarray) -> dict[str, Site]:
    """Priors for a block whose columns have unit variance, over features whose range is 1."""
    count = len(width)
    return {
        "kappa": log_normal(1.0, 2.0),
        "zeta": log_normal(0.01, 3.0, reach=8),
        "phi": log_normal(width * np.sqrt(count), 1.2, (count,)),
        "guide_phi": log_normal(2.7, 1.5, (GUIDES,)),
        "roughness": log_normal(1.0, 2.0, reach=10),
        "warp": normal(1.0, (count,)),
        "direction": replace(normal(0.3, (count,)), unit=0.2),
        "growth": normal(0.5, (count,)),
        "guide_growth": normal(0.5, (GUIDES,)),
        "linear": log_normal(0.05, 3.0),
        "additive": log_normal(0.0025, 3.0),
        "additive_share": log_normal(1.0, 2.0, (count,)),
        "linear_share": log_normal(1.0, 2.0, (count,)),
    }


@dataclass
class _Fitter:
    """Fits the two kernels of one block, to any subset of the runs."""

    features: Features
    z: np.ndarray
    trusted: np.ndarray
    guides: np.ndarray
    scores: np.ndarray  # (p, k), by falling variance
    sites: list[dict[str, Site]]  # for each kernel
    search: Search

    def problem(self, kernel: int, used: np.ndarray) -> Problem:
        power = np.sum(self.scores**2, axis=0)
        weight = min(power.sum() ** 2 / np.sum(power**2), _MOST_WEIGHT)
        columns = np.zeros((len(used), _COLUMNS))
        columns[:, : len(power)] = self.scores[:, :_COLUMNS]
        columns *= used[:, None] * np.sqrt(weight * self.trusted.sum() / np.sum(columns**2))
        keep = used | (len(used) <= _MASKED_RUNS) | (used == self.trusted).all()
        at = rows(self.z, self.guides, ~used)[keep]
        data = AdaptiveData(self.features, at, columns[keep], np.float64(weight))
        return Problem(adaptive_model, data, self.sites[kernel], used.sum() * np.sqrt(weight))

    def first_start(self) -> Values:
        """The priors' medians."""
        return {
            name: np.zeros(site.shape)
            if site.scale == "linear"
            else np.sqrt(site.lower * site.upper)
            for name, site in _sites(self.features.width).items()
        }

    def enriched(self, plain: Values, used: np.ndarray) -> Values:
        """A start for the rich kernel, whose direction is that of the linear trend."""
        z = self.z[used] - self.z[used].mean(axis=0)
        slopes = np.linalg.solve(z.T @ z + 0.1 * np.eye(z.shape[1]), z.T @ self.scores[used, 0])
        slopes = np.bincount(self.features.owner, slopes * ~self.features.text)
        return plain | {"direction": 0.15 * slopes / (np.linalg.norm(slopes) + 1e-100)}

    def fold(self, used: np.ndarray) -> list[Values]:
        """Both kernels' parameters, from these runs alone."""
        plain = climb(self.problem(0, used), self.first_start(), self.search)
        return [plain, climb(self.problem(1, used), self.enriched(plain, used), self.search)]

    def held_out(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each run's scores as predicted from all the others, and its relative variance."""
        at = rows(self.z, self.guides, ~self.trusted)
        weights, spread = to_numpy(_held_out(self.features, values, at))
        return weights @ self.scores, spread / np.exp(np.log(spread[self.trusted]).mean())


def _components(
    output: np.ndarray, trusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Scores (p, r) and the basis (r, n) of the trusted runs; and their centre and scale."""
    anomalies, centre, scale = standardise(output[trusted])
    _, sizes, basis = np.linalg.svd(anomalies, full_matrices=False)
    basis = basis[sizes > 1e-7 * sizes[0]] * anomalies.any(axis=0)
    # Each component's sign is fixed, so that rounding cannot flip it.
    basis *= np.sign(basis @ (1 + np.linspace(0, 1, basis.shape[1])) + 1e-300)[:, None]
    return (output - centre) / scale @ basis.T, basis, centre, scale


def _find_wild(ensemble: Ensemble, make: Callable[..., _Fitter]) -> np.ndarray:
    """A mask of the runs to trust: all but those that the rest cannot begin to explain."""
    trusted = np.ones(len(ensemble), dtype=bool)

    def misses(used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run's error: over the runs' sd, and raw and standardised over the others' usual."""
        scores, basis, centre, scale = _components(ensemble._y, used)
        fitter = make(used, np.zeros((len(used), GUIDES)), scores * used[:, None])
        found = climb(fitter.problem(0, used), fitter.first_start(), Search(1e-3, 30))
        predicted, spread = fitter.held_out(found)
        raw = np.sqrt(np.mean(((ensemble._y - centre) / scale - predicted @ basis) ** 2, axis=1))
        standardised = raw / np.sqrt(spread)
        usual = [np.quantile(x[used], 0.85) + 1e-100 for x in (raw, standardised)]
        return raw, raw / usual[0], standardised / usual[1]

    most = len(trusted) // 10
    while (room := most - int((~trusted).sum())) > 0:
        surprise = misses(trusted)[2] * trusted
        used = trusted.copy()
        used[[i for i in np.argsort(-surprise)[: -(-room // 2)] if surprise[i] > 2.5]] = False
        if (used == trusted).all() or not np.ptp(ensemble._y[used], axis=0).any():
            break
        size, raw, standardised = misses(used)
        wild = trusted & ~used & (size > 1) & (raw > 10) & (standardised > 10)
        if not wild.any():
            break
        trusted &= ~wild
    return trusted


def _folds(trusted: np.ndarray, seed: int) -> list[np.ndarray]:
    """Masks of the runs that each fold holds out. With many runs, some folds are enough."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(trusted))
    count = min(_FOLDS, len(order))
    # Folds of one size share a compiled program; the few runs left over are in none.
    order = order[: len(order) // count * count]
    masks = [np.isin(np.arange(len(trusted)), order[i::count]) for i in range(count)]
    return masks[: count if len(order) < _MANY_RUNS else 2]


def _blend(errors: np.ndarray) -> np.ndarray:
    """The two kernels' weights that make held-out errors (kernel, run, k) smallest."""
    shares = np.linspace(0, 1, 21)
    losses = np.array(
        [np.linalg.norm((1 - s) * errors[0] + s * errors[1], axis=1).mean() for s in shares]
    )
    # Averaged by how well each share does, so that a near tie gives an even blend.
    support = np.exp(-errors.shape[1] * np.log((losses + 1e-100) / (losses.min() + 1e-100)))
    share = float(support @ shares / support.sum())
    return np.array([1 - share, share])


@dataclass
class _Fitted:
    """One block, fitted."""

    problems: list[Problem]
    modes: list[Mode]
    blend: np.ndarray
    predicted: np.ndarray  # (p, k) the scores of held-out runs
    errors: np.ndarray  # (p, k)
    spread: np.ndarray  # (p,) their variances under the kernel with the larger weight


def _side_by_side(function: Callable[[Any], Any], items: Any, runs: int) -> list[Any]:
    """Independent fits in threads. With very many runs BLAS uses the cores, and memory is dear."""
    small = runs <= _PARALLEL_RUNS

    def run(item: Any) -> Any:
        with numerics(0 if small else runs):
            return function(item)

    with ThreadPoolExecutor(cores() if small else 1) as pool:
        return list(pool.map(run, items))


def _fit_block(fitter: _Fitter, folds: list[np.ndarray], overrides: list[Overrides]) -> _Fitted:
    trusted = fitter.trusted

    def whole(kernel: int) -> tuple[Problem, Mode]:
        problem, options = fitter.problem(kernel, trusted), overrides[kernel].options
        heights = [evaluate(problem, pair[kernel])[0] for pair in found]
        best = found[int(np.argmax(np.nan_to_num(heights, nan=-np.inf)))][kernel]
        starts = overrides[kernel].starts(problem.sites, [best])
        return problem, maximise(problem, starts, options.search(fitter.search.tolerance))

    found = _side_by_side(fitter.fold, [trusted & ~mask for mask in folds], len(trusted))
    problems, modes = zip(*_side_by_side(whole, range(len(_KERNELS)), len(trusted)))
    seen = np.any(folds, axis=0)
    own = [fitter.held_out(mode.values) for mode in modes]
    predicted, spread = (np.stack(parts) for parts in zip(*own))
    flattered = fitter.scores - predicted
    for mask, pair in zip(folds, found):
        for kernel, values in enumerate(pair):
            scores, variances = fitter.held_out(values)
            predicted[kernel, mask], spread[kernel, mask] = scores[mask], variances[mask]
    blend = _blend((fitter.scores - predicted)[:, seen])
    mean, flattered = np.tensordot(blend, predicted, 1), np.tensordot(blend, flattered, 1)
    errors = fitter.scores - mean
    # Runs that no fold held out get their errors enlarged as much as the others' were.
    sizes = [np.linalg.norm(each[seen], axis=1).sum() + 1e-100 for each in (errors, flattered)]
    errors[~seen] *= max(sizes[0] / sizes[1], 1.0)
    return _Fitted(list(problems), list(modes), blend, mean, errors, spread[blend.argmax()])


def _estimate(block: _Fitted, options: Options, index: int) -> Estimate:
    """NUTS samples the kernel with the larger weight, and holds its direction at the mode."""
    parts = [
        estimate(p, m, replace(options, method="map")) for p, m in zip(block.problems, block.modes)
    ]
    if options.method == "nuts":
        lead = int(block.blend.argmax())
        problem, mode = block.problems[lead], block.modes[lead]
        sites = problem.sites | {
            "direction": replace(problem.sites["direction"], fixed=mode.values["direction"])
        }
        problem = Problem(adaptive_model, problem.target.data, sites, problem.size)
        parts[lead] = estimate(problem, mode, options, f"Sampling block {index + 1}", index)
        parts[1 - lead] = held_at(parts[1 - lead], parts[lead])
    return stack(parts)


def fit(options: Options, ensemble: Ensemble) -> Emulator:
    """Fit the adaptive model."""
    x, features = design_of(ensemble)
    z, own, inputs = features(x), _sites(features.width), ensemble._space.active_names
    names = {name: inputs for name, dims in _DIMS.items() if dims[-1] == "input"}
    plain = own | {name: replace(own[name], fixed=value) for name, value in _PLAIN.items()}
    search = options.search(_TOLERANCE, _FOLD_ITERATIONS)

    def make(
        trusted: np.ndarray, guides: np.ndarray, scores: np.ndarray, sites: Any = (plain, own)
    ) -> _Fitter:
        return _Fitter(features, z, trusted, guides, scores, list(sites), search)

    with task("Fitting the adaptive model", len(_CUTS) + 1) as advance:
        # The programs for all runs and for a fold compile side by side, before they are needed.
        everyone = np.ones(len(x), dtype=bool)
        dummy = make(everyone, np.zeros((len(x), GUIDES)), z[:, :1])
        sizes = [everyone, ~_folds(everyone, options.seed)[0]][: 1 + (len(x) > _MASKED_RUNS)]
        _side_by_side(
            lambda used: evaluate(dummy.problem(0, used), dummy.first_start()), sizes, len(x)
        )
        trusted = _find_wild(ensemble, make)
        scores, basis, centre, scale = _components(ensemble._y, trusted)
        scores = scores * trusted[:, None]
        cuts = [cut for cut in _CUTS if cut < len(basis)]
        advance(1 + len(_CUTS) - len(cuts))
        guides, guide_scale, blocks = np.zeros((len(x), GUIDES)), np.ones(GUIDES), []
        folds = _folds(trusted, options.seed)
        for i, part in enumerate(np.split(scores, cuts[1:], axis=1)):
            overrides = [Overrides(options, names, ((i, j), (len(cuts), 2))) for j in range(2)]
            idle = np.where(np.arange(GUIDES) < i, np.nan, 0.0)
            sites = [dict(plain), own | {"guide_growth": replace(own["guide_growth"], fixed=idle)}]
            for each in sites:
                each["guide_phi"] = replace(own["guide_phi"], fixed=idle + 1)
            sites = [wishes.apply(each) for wishes, each in zip(overrides, sites)]
            blocks.append(_fit_block(make(trusted, guides.copy(), part, sites), folds, overrides))
            if i < GUIDES:
                guide_scale[i] = np.sqrt(12) * part[trusted, 0].std()
                guides[:, i] = blocks[-1].predicted[:, 0] / guide_scale[i]
            advance(1)

    main = int(
        np.argmax([np.linalg.norm(block.errors[trusted], axis=1).mean() for block in blocks])
    )
    predicted, errors = (
        np.hstack([getattr(b, name) for b in blocks]) @ basis for name in ("predicted", "errors")
    )
    order = np.zeros(1, dtype=int) if ensemble._axis is None else ensemble._axis.order
    size, patterns = error_size.learn(
        predicted, errors, blocks[main].spread, trusted, centre / scale, order
    )
    arrays: dict[str, Any] = {
        "centre": centre,
        "scale": scale,
        "basis": basis,
        "cuts": cuts,
        "patterns": patterns,
    }
    arrays |= {
        "guides": guides,
        "guide_scale": guide_scale,
        "blend": [block.blend for block in blocks],
    }
    arrays |= {"main": [main, blocks[main].blend.argmax()]}
    arrays |= {f"size_{field.name}": getattr(size, field.name) for field in fields(size)}
    constants = xr.Dataset(
        {k: ([f"{k}_{i}" for i in range(np.ndim(v))], np.asarray(v)) for k, v in arrays.items()}
    )

    ends = [*cuts[1:], len(basis)]
    labels = [str(end) if end == cut + 1 else f"{cut + 1}-{end}" for cut, end in zip(cuts, ends)]
    coords = {"block": labels, "kernel": list(_KERNELS), "guide": np.arange(1, GUIDES + 1)}
    notes = [
        f"Run {listing(ensemble._ids[~trusted])} is far from anything that the other runs suggest, so "
        "the fit ignores it. Check it for a failure of the simulator."
    ] * (not trusted.all())
    result = stack([_estimate(block, options, i) for i, block in enumerate(blocks)])
    return assemble([ensemble], options, result, _DIMS, coords, constants, notes)
