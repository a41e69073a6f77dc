"""Fitting the adaptive model: wild runs, then its blocks in turn, then the size of its errors."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.inference.estimates import Estimate, estimate, held_at, stack
from stilt_bayes.inference.map import Search, climb, evaluate
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import Site
from stilt_bayes.models.adaptive import blocks, intervals
from stilt_bayes.models.adaptive.kernel import GUIDES
from stilt_bayes.models.adaptive.process import CONSTANTS, DIMS, adaptive_model
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.models.common.surrogate import design_of, standardise
from stilt_bayes.support.errors import listing
from stilt_bayes.support.progress import task

_CUTS = (0, 1, 2, 5)  # the component at which each block starts
# A fold that stops much earlier than the full fit overstates the errors, and so the intervals.
_TOLERANCE, _PATIENCE, _FOLD_ITERATIONS = 1.5e-4, 3, 150
_PLAIN = {"direction": 0.0, "growth": 0.0, "guide_growth": 0.0, "linear_share": 1.0}  # held values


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


def _find_wild(ensemble: Runs, make: Callable[..., blocks.Fitter]) -> np.ndarray:
    """A mask of the runs to trust: all but those that the rest cannot begin to explain."""
    trusted = np.ones(len(ensemble), dtype=bool)

    def misses(used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run's error: over the runs' sd, and raw and standardised over the others' usual."""
        scores, basis, centre, scale = _components(ensemble.y, used)
        fitter = make(used, np.zeros((len(used), GUIDES)), scores * used[:, None])
        found = climb(fitter.problem(0, used), fitter.first_start(), Search(1e-3, 30))
        predicted, spread = fitter.held_out(found)
        raw = np.sqrt(np.mean(((ensemble.y - centre) / scale - predicted @ basis) ** 2, axis=1))
        standardised = raw / np.sqrt(spread)
        usual = [np.quantile(x[used], 0.85) + 1e-100 for x in (raw, standardised)]
        return raw, raw / usual[0], standardised / usual[1]

    most = len(trusted) // 10
    while (room := most - int((~trusted).sum())) > 0:
        surprise = misses(trusted)[2] * trusted
        used = trusted.copy()
        used[[i for i in np.argsort(-surprise)[: -(-room // 2)] if surprise[i] > 2.5]] = False
        if (used == trusted).all() or not np.ptp(ensemble.y[used], axis=0).any():
            break
        size, raw, standardised = misses(used)
        wild = trusted & ~used & (size > 1) & (raw > 10) & (standardised > 10)
        if not wild.any():
            break
        trusted &= ~wild
    return trusted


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


def _warm_up(make: Callable[..., blocks.Fitter], z: np.ndarray, seed: int) -> None:
    """Compile the programs for all runs and for a fold side by side, before they are needed."""
    everyone = np.ones(len(z), dtype=bool)
    dummy = make(everyone, np.zeros((len(z), GUIDES)), z[:, :1])
    sizes = [everyone]
    if len(z) > blocks.MASKED_RUNS:
        sizes.append(~blocks.make_folds(everyone, None, seed)[0])
    blocks.side_by_side(
        lambda used: evaluate(dummy.problem(0, used), dummy.first_start()), sizes, len(z)
    )


def _block_sites(own: dict[str, Site], index: int) -> list[dict[str, Site]]:
    """The plain and the rich kernel's sites. Only earlier blocks can guide this one."""
    idle = np.where(np.arange(GUIDES) < index, np.nan, 0.0)
    rich = own | {
        "guide_growth": replace(own["guide_growth"], fixed=idle),
        "guide_phi": replace(own["guide_phi"], fixed=idle + 1),
    }
    return [rich | {name: replace(own[name], fixed=value) for name, value in _PLAIN.items()}, rich]


def _error_constants(
    ensemble: Runs,
    fits: list[blocks.Fitted],
    trusted: np.ndarray,
    basis: np.ndarray,
    centre: np.ndarray,
    scale: float,
) -> dict[str, object]:
    """The size and the patterns of errors. The block with the largest errors gives the variance."""
    main = int(np.argmax([np.linalg.norm(b.errors[trusted], axis=1).mean() for b in fits]))
    predicted = np.hstack([block.predicted for block in fits]) @ basis
    errors = np.hstack([block.errors for block in fits]) @ basis
    order, drift = ensemble.columns.order, centre / scale
    size, patterns = intervals.learn(predicted, errors, fits[main].spread, trusted, drift, order)
    found = {f"size_{field.name}": getattr(size, field.name) for field in fields(size)}
    found["errors"] = np.where(trusted[:, None], scale * errors, np.nan)
    return found | {"patterns": patterns, "main": [main, fits[main].blend.argmax()]}


def fit(options: Options, ensemble: Runs, *lower: Runs) -> Outcome:
    """Fit the adaptive model."""
    x, features = design_of(ensemble)
    z, own, inputs = features(x), blocks.default_sites(features.width), ensemble.space.active_names
    names = {name: inputs for name, dims in DIMS.items() if dims[-1] == "input"}
    search = options.search(_TOLERANCE, _FOLD_ITERATIONS, _PATIENCE)
    guides, guide_scale = np.zeros((len(x), GUIDES)), np.ones(GUIDES)

    def make(
        used: np.ndarray,
        known: np.ndarray,
        part: np.ndarray,
        sites: list[dict[str, Site]] | None = None,
    ) -> blocks.Fitter:
        sites = sites or _block_sites(own, GUIDES)
        return blocks.Fitter(features, z, used, known, part, sites, search, ensemble.repeats)

    def block(i: int) -> blocks.Fitted:
        overrides = [Overrides(options, names, ((i, j), (len(cuts), 2))) for j in range(2)]
        sites = [wishes.apply(each) for wishes, each in zip(overrides, _block_sites(own, i))]
        found = blocks.fit_block(make(trusted, guides.copy(), parts[i], sites), folds, overrides)
        if i < GUIDES:
            guide_scale[i] = np.sqrt(12) * parts[i][trusted, 0].std()
            guides[:, i] = found.predicted[:, 0] / guide_scale[i]
        advance(1)
        return found

    with task("Fitting the adaptive model", len(_CUTS) + 1) as advance:
        _warm_up(make, z, options.seed)
        trusted = _find_wild(ensemble, make)
        scores, basis, centre, scale = _components(ensemble.y, trusted)
        cuts = [cut for cut in _CUTS if cut < len(basis)]
        parts = np.split(scores * trusted[:, None], cuts[1:], axis=1)
        folds, order = blocks.make_folds(trusted, ensemble.repeats, options.seed), range(len(cuts))
        advance(1 + len(_CUTS) - len(cuts))
        # The leading blocks guide those after them. The others are independent of each other.
        fits = [block(i) for i in order[:GUIDES]] + blocks.side_by_side(
            block, order[GUIDES:], len(x)
        )

    arrays = _error_constants(ensemble, fits, trusted, basis, centre, scale)
    arrays |= {"centre": centre, "scale": scale, "basis": basis, "cuts": cuts}
    arrays |= {"guides": guides, "guide_scale": guide_scale, "blend": [b.blend for b in fits]}
    constants = xr.Dataset({name: (CONSTANTS[name].split(), arrays[name]) for name in CONSTANTS})

    ends = [*cuts[1:], len(basis)]
    labels = [str(end) if end == cut + 1 else f"{cut + 1}-{end}" for cut, end in zip(cuts, ends)]
    coords = {"block": labels, "kernel": list(blocks.KERNELS), "guide": np.arange(1, GUIDES + 1)}
    notes = []
    if not trusted.all():
        notes.append(
            f"Run {listing(ensemble.ids[~trusted])} is far from anything that the other runs suggest, "
            "so the fit ignores it. Check it for a failure of the simulator."
        )
    result = stack([_estimate(each, options, i) for i, each in enumerate(fits)])
    return Outcome(result, DIMS, coords, constants, notes)
