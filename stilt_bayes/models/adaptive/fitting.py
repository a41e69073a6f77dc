"""Fitting the adaptive model: in each regime its blocks in turn, and then the size of its errors."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.gaps import borrowed
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import side_by_side, to_arrays
from stilt_bayes.inference.estimates import Estimate, estimate, held_at, stack
from stilt_bayes.inference.map import evaluate
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import Site
from stilt_bayes.models.adaptive import blocks, intervals
from stilt_bayes.models.adaptive.kernel import GUIDES
from stilt_bayes.models.adaptive.process import CONSTANTS, DIMS, PREFIXES, adaptive_model
from stilt_bayes.models.adaptive.regimes import constants_of
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.models.common.surrogate import design_of, standardise
from stilt_bayes.support.arrays import ROUNDING, SMALL
from stilt_bayes.support.pca import fix_signs, principal_components
from stilt_bayes.support.progress import task
from stilt_bayes.views.screening import FAINT, ScreeningGP
from stilt_bayes.views.trial import Trial
from stilt_bayes.views.words import findings

_CUTS = (0, 1, 2, 5)  # the component at which each block starts
_LEADING = 12  # components, whose trends give the first guess of the directions
# A fold that stops much earlier than the full fit overstates the errors, and so the intervals.
_TOLERANCE, _PATIENCE, _FOLD_ITERATIONS = 1.5e-4, 3, 150
# The tolerance is a gain for each run. With more runs than this it shrinks, or a search would end on
# a plateau that still gains as much in all as a small ensemble's whole climb.
_TOLERANT_RUNS = 400
_QUIET = 0.2  # of the usual sd, below which a cell counts for less

_NEGLIGIBLE = 1e-7  # of the first component: what is smaller is rounding
_PLAIN_KERNEL = {
    "direction": 0.0,
    "growth": 0.0,
    "guide_growth": 0.0,
    "linear_share": 1.0,
}  # held values
# The screening GP is not trusted with so few runs an input, and wholly trusted with so many.
_UNTRUSTED, _TRUSTED = 2, 8


@dataclass
class _Regime:
    """One regime's runs, as principal components. Other runs have scores of zero."""

    gp: ScreeningGP
    scores: np.ndarray
    basis: np.ndarray
    centre: np.ndarray
    scale: float

    @classmethod
    def of(cls, table: np.ndarray, gp: ScreeningGP, field: bool) -> "_Regime":
        """In a field all cells count alike, or else a few restless ones would shape the components."""
        if not np.ptp(table[gp.trusted], axis=0).any():  # its runs are all alike
            jitter = np.random.default_rng(0).standard_normal(table.shape)
            table = table + ROUNDING * table.std(axis=0) * jitter
        anomalies, centre, scale = standardise(table[gp.trusted])
        sd = anomalies.std(axis=0)
        sd = sd + _QUIET * np.median(sd[sd > 0]) if field else np.ones(len(sd))
        components = principal_components(anomalies / sd)
        basis = fix_signs(
            components.axes[components.sizes > _NEGLIGIBLE * components.sizes[0]]
            * anomalies.any(axis=0)
        )
        scores = (table - centre) / (scale * sd) @ basis.T * gp.trusted[:, None]
        return cls(gp, scores, basis * sd, centre, scale)

    def remainder(self, table: np.ndarray) -> np.ndarray:
        """What the components leave out of this regime's runs, and so of any prediction."""
        trusted, kept = self.gp.trusted, self.centre + self.scale * self.scores @ self.basis
        return (table - kept) * trusted[:, None] * (np.ptp(table[trusted], axis=0) > 0)


def _estimate(block: blocks.Fitted, options: Options, index: int) -> Estimate:
    """NUTS samples the kernel with the larger weight, and holds its direction at the mode."""
    parts = [estimate(p, m, None) for p, m in zip(block.problems, block.modes)]
    if options.method == "nuts":
        lead = int(block.blend.argmax())
        problem, mode = block.problems[lead], block.modes[lead]
        sites = problem.sites | {
            "direction": replace(problem.sites["direction"], fixed=mode.values["direction"])
        }
        problem = Problem(adaptive_model, problem.target.data, sites, problem.size)
        parts[lead] = estimate(
            problem, mode, options.sampling, f"Sampling block {index + 1}", index
        )
        parts[1 - lead] = held_at(parts[1 - lead], parts[lead])
    return stack(parts)


def _warm_up(fitter: blocks.Fitter, fold: np.ndarray) -> None:
    """Compile the programs for all runs and for a fold side by side, before they are needed."""
    if blocks.MASKED_RUNS < fitter.trusted.sum() <= blocks.EXACT_RUNS:
        problems = [fitter.problem(0, used) for used in (fitter.trusted, fitter.trusted & ~fold)]
        side_by_side(lambda problem: evaluate(problem, fitter.start), problems)


def _block_sites(defaults: dict[str, Site], index: int) -> list[dict[str, Site]]:
    """The plain and the rich kernel's sites. Only earlier blocks can guide this one."""
    idle = np.where(np.arange(GUIDES) < index, np.nan, 0.0)
    rich = defaults | {
        "guide_growth": replace(defaults["guide_growth"], fixed=idle),
        "guide_phi": replace(defaults["guide_phi"], fixed=idle + 1),
    }
    return [
        rich
        | {name: replace(defaults[name], fixed=value) for name, value in _PLAIN_KERNEL.items()},
        rich,
    ]


def _cuts(regimes: list[_Regime]) -> list[int]:
    return [cut for cut in _CUTS if all(cut < len(regime.basis) for regime in regimes)]


def _relevance(gp: ScreeningGP, owner: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Each input's effect over the greatest, as far as the screening GP has the runs to tell."""
    relevance = np.zeros(len(live))
    np.maximum.at(relevance, owner, gp.relevance * live[owner])
    trust = np.clip((gp.trusted.sum() / live.sum() - _UNTRUSTED) / (_TRUSTED - _UNTRUSTED), 0, 1)
    return np.clip(relevance / relevance.max(), FAINT, 1) ** trust * live


def _fit_regime(
    options: Options, runs: Runs, live: np.ndarray, regimes: list[_Regime], k: int
) -> tuple[list[blocks.Fitted], dict[str, object]]:
    """The blocks of regime k, and the constants of its mean."""
    regime, cuts = regimes[k], _cuts(regimes)
    (x, features), trusted = design_of(runs), regime.gp.trusted
    z = features(x) * live[features.owner]
    relevance = _relevance(regime.gp, np.asarray(features.owner), live)
    defaults = blocks.default_sites(
        features.width, relevance, blocks.count_directions(live.sum(), len(x))
    )
    names = {name: runs.space.active_names for name, dims in DIMS.items() if dims[-1] == "input"}
    tolerance = _TOLERANCE * min(_TOLERANT_RUNS / min(len(x), blocks.EXACT_RUNS), 1)
    search = options.search(tolerance, _FOLD_ITERATIONS, _PATIENCE)
    guides, guide_scale = np.zeros((len(x), GUIDES)), np.ones(GUIDES)
    parts = np.split(regime.scores, cuts[1:], axis=1)
    folds = blocks.make_folds(trusted, runs.repeats, options.seed)

    def block(i: int) -> blocks.Fitted:
        shape = (len(regimes), len(cuts), 2)
        overrides = [Overrides(options, names, ((k, i, j), shape)) for j in range(2)]
        sites = [stated.apply(each) for stated, each in zip(overrides, _block_sites(defaults, i))]
        fitter = blocks.Fitter(
            features,
            z,
            trusted,
            guides=guides.copy(),
            scores=parts[i],
            leading=regime.scores[:, :_LEADING],
            problems=[Problem(adaptive_model, None, each, 1) for each in sites],
            start=blocks.medians(defaults),
            search=search,
            groups=runs.repeats,
        )
        if i == 0:
            _warm_up(fitter, folds[0])
        fitted_block = blocks.fit_block(fitter, folds, overrides)
        if i < GUIDES:
            guide_scale[i] = np.sqrt(12) * parts[i][trusted, 0].std()
            guides[:, i] = fitted_block.predicted[:, 0] / guide_scale[i]
        advance(1)
        return fitted_block

    order = range(len(cuts))
    with task("Fitting the adaptive model", len(cuts)) as advance:
        # The leading blocks guide those after them. The others are independent of each other.
        fits = [block(i) for i in order[:GUIDES]]
        fits += side_by_side(block, order[GUIDES:])
    arrays = {name: getattr(regime, name) for name in ("scores", "basis", "centre", "scale")}
    arrays |= {"guides": guides, "guide_scale": guide_scale, "blend": [b.blend for b in fits]}
    if runs.repeats is not None:
        arrays["groups"] = runs.repeats
    return fits, arrays | {"cuts": cuts, "live": live, "trusted": trusted}


def _misses(
    trial: Trial, runs: Runs, regime: _Regime, fits: list[blocks.Fitted]
) -> intervals.HeldOutErrors:
    """One regime's held-out errors, as series on the model's own scale."""
    trusted, table = regime.gp.trusted, np.hstack([b.predicted for b in fits]) @ regime.basis
    errors = regime.scale * np.hstack([block.errors for block in fits]) @ regime.basis
    remainder = regime.remainder(trial.table)
    errors += remainder
    predicted, varies = regime.centre + regime.scale * table, np.ptp(runs.y[trusted], axis=0) > 0
    if trial.registration is not None:
        predicted = np.asarray(trial.registration.series(trial.table - errors))
        errors = (runs.y - predicted) * varies
        remainder = runs.y - np.asarray(trial.registration.series(trial.table - remainder))
    errors = errors + trial.optimism(regime.gp) * varies
    errors = borrowed(np.where(trusted[:, None], errors, np.nan), runs.gaps)
    errors = np.nan_to_num(errors, copy=False)
    sizes = np.array([np.linalg.norm(b.errors[trusted], axis=1).mean() ** 2 + SMALL for b in fits])
    shares = sizes / sizes.sum()
    shown = trusted & trial.view.shown(runs.y)
    shown = shown if shown.sum() > trusted.sum() // 4 + 2 else trusted
    centre = standardise(runs.y[trusted])[1] if varies.any() else runs.y[trusted][0]
    spread = shares @ [block.spread for block in fits]
    optimism = float(np.exp(shares @ np.log([block.optimism for block in fits])))
    irreducible = np.mean(remainder[shown] ** 2, axis=0)
    return intervals.HeldOutErrors(
        predicted, errors, spread, shares, optimism, shown, centre, regime.scale, irreducible
    )


def _padded(arrays: list[dict[str, object]]) -> xr.Dataset:
    """The regimes' constants as one dataset. Where one has fewer components, the rest are zero."""
    parts = [xr.Dataset({k: (CONSTANTS[k].split(), v) for k, v in each.items()}) for each in arrays]
    if len(parts) == 1:
        return parts[0]
    sizes = {dim: max(part.sizes[dim] for part in parts) for dim in ("component", "axis")}
    for i, part in enumerate(parts):
        more = {dim: (0, size - part.sizes[dim]) for dim, size in sizes.items()}
        parts[i] = part.pad(more, constant_values=0)
    return xr.concat(parts, "regime")


def fit(options: Options, runs: Runs, trial: Trial) -> Outcome:
    """Fit the adaptive model to runs as the trial's view shows them."""
    field = runs.variable.is_field
    parts = [_Regime.of(trial.table, gp, field) for gp in trial.gps or (trial.gp,)]
    cuts = _cuts(parts)
    live = np.ones(len(trial.origins), dtype=bool) if trial.live is None else trial.live
    fits, means = zip(*(_fit_regime(options, runs, live, parts, k) for k in range(len(parts))))
    errors = intervals.learn(
        [_misses(trial, runs, *each) for each in zip(parts, fits)],
        runs.variable.order,
        runs.repeats,
    )
    aligned = trial.registration
    registration = {} if aligned is None else to_arrays(PREFIXES[type(aligned)], aligned)
    constants = _padded([mean | error | registration for mean, error in zip(means, errors)])

    ends = [*cuts[1:], max(len(part.basis) for part in parts)]
    labels = [str(end) if end == cut + 1 else f"{cut + 1}-{end}" for cut, end in zip(cuts, ends)]
    coords = {"block": labels, "kernel": list(blocks.KERNELS), "guide": np.arange(1, GUIDES + 1)}
    notes = findings(trial)
    results = [
        stack([_estimate(block, options, i + k * len(cuts)) for i, block in enumerate(regime_fits)])
        for k, regime_fits in enumerate(fits)
    ]
    dims = dict(DIMS)
    if len(shape := fits[0][0].modes[0].values["direction"].shape) > 1:
        dims["direction"] = (*DIMS["direction"][:-1], "combination", "input")
        coords["combination"] = np.arange(1, shape[0] + 1)
    if trial.regimes is None:
        return Outcome(results[0], dims, coords, constants, notes)
    dims = {name: ("regime", *regime_dims) for name, regime_dims in dims.items()}
    constants = constants.merge(constants_of(trial.regimes, trial.classifiers))
    coords["regime"] = np.arange(1, len(parts) + 1)
    return Outcome(stack(results), dims, coords, constants, notes)
