"""Fitting the mixture model: a stationary fit, a model of its errors, then the blended kernel."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from scipy.special import logsumexp

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.likelihood import compress, effective_columns
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, to_numpy
from stilt_bayes.inference import nuts
from stilt_bayes.inference.estimates import estimate
from stilt_bayes.inference.map import Mode, maximise
from stilt_bayes.inference.peaks import find_peaks
from stilt_bayes.inference.problem import Problem, Start
from stilt_bayes.inference.sites import Site, box, log_normal, normal
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import FINE_TOLERANCE, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import design_of
from stilt_bayes.models.common.trends import choose_trend
from stilt_bayes.models.mixture import process
from stilt_bayes.models.mixture.process import MixtureSurrogate
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.errors import InputError, counted

_MOST_REGIONS, _RUNS_A_REGION = 4, 6  # that are tried: each region has ranges of its own to learn
_WORTHWHILE_WAIC = 3.0  # what one more region must gain
_GATE_DRAWS = 64  # over which the regions' weights are averaged
_DIMS = {"kappa": ("region",), "zeta": ("region",), "phi": ("region", "input")}

_placed = compiled(MixtureSurrogate.placed)
_ordered_gates = compiled(process.ordered_gates)
_MOST_ASKED, _RUNS_ASKED = 8, 3  # the same, where the user gives their number
_START_NUGGET, _STARTS = 1e-3, (0.3, 0.1, 1.0)  # the latter times the diagonal of the inputs' box
# A start: the stationary ranges times these, from the first region to the last.
_CALM_TO_ROUGH = (2, 0.7)
_MOST_WEIGHT = 3.0  # errors along a series are far from independent, and their sizes even more so
_LEAST_SQUARE = 1e-3  # so that an exact run does not set the direction of a start
# Short: only a mean is needed.
_GATES = nuts.Sampling(chains=2, draws=300, warmup=200, target_accept=0.85)


def _sites(width: Array, regions: int, paper: bool) -> dict[str, Site]:
    shape = (regions, len(width))
    if not paper:
        return {
            "kappa": log_normal(1.0, 1.5, (regions,)),
            "zeta": log_normal(1e-4, 3.0, (regions,)),
            "phi": log_normal(width * np.sqrt(len(width)) / 3, 1.0, shape),
        }
    # The paper's ranges belong to inputs in [-1, 1].
    ranges = dist.Gamma(np.full(shape, 4.0), np.broadcast_to(8 / width, shape), validate_args=False)
    variances = dist.InverseGamma(np.full(regions, 2.0), np.ones(regions), validate_args=False)
    return {
        "kappa": box(1e-4, 1e4, (regions,), prior=variances),
        "zeta": box(1e-10, 10, (regions,), fixed=1e-4),
        "phi": box(1e-3 * width, 100 * width, shape, prior=ranges),
    }


def _climb(
    surrogate: MixtureSurrogate, options: Options, names: list[str], earlier: Mode | None
) -> tuple[Problem, Mode]:
    """The mode of the blended kernel's parameters, for the surrogate's gates."""
    regions, width = surrogate.gates.shape[1], surrogate.features.width
    columns = compress(surrogate.columns) / np.sqrt(surrogate.columns.shape[1])
    basis = surrogate.basis(surrogate.x)
    weight = effective_columns(columns - basis @ np.linalg.lstsq(basis, columns, rcond=None)[0])
    z = _placed(surrogate, surrogate.x)
    data = process.MixtureData(
        surrogate.features, z, basis, columns, np.float64(weight), surrogate.family
    )
    overrides = Overrides(options, {"phi": names})
    sites = overrides.apply(_sites(width, regions, options.priors == "paper"))
    problem = Problem(process.mixture_model, data, sites, len(z) * weight)
    reach = width * np.sqrt(len(width))
    starts: list[Start] = [{"kappa": 1.0, "zeta": _START_NUGGET, "phi": reach * f} for f in _STARTS]
    if earlier is not None:
        calmer = np.geomspace(*_CALM_TO_ROUGH, regions)[:, None]
        starts = [
            earlier.values,
            earlier.values | {"phi": earlier.values["phi"] * calmer},
            starts[0],
        ]
    starts = [{k: np.broadcast_to(v, sites[k].shape) for k, v in start.items()} for start in starts]
    return problem, maximise(
        problem, overrides.starts(sites, starts), options.search(FINE_TOLERANCE)
    )


def _errors(ensemble: Runs, surrogate: MixtureSurrogate, mode: Mode) -> np.ndarray:
    """The stationary fit's standardised leave-one-out errors, at the times at which runs differ."""
    values = {name: value[None] for name, value in mode.values.items()}
    predictor = Predictor.conditioned(surrogate, values, surrogate.x, ensemble.y.shape[1])
    mean, std = Batches.withheld(predictor, np.arange(len(ensemble))).mean_and_std()
    varies = np.ptp(ensemble.y, axis=0) > 0
    return (ensemble.y - mean)[:, varies] / std[:, varies]


def _regions(
    z: Array, errors: np.ndarray, count: int, most: int, seed: int
) -> tuple[np.ndarray, float]:
    """Draws of the gates of `count` regions, and that model's WAIC."""
    squares, used = np.mean(errors**2, axis=1), np.arange(most) < count
    weight = min(effective_columns(errors), _MOST_WEIGHT)
    data = process.ErrorData(z, squares, np.float64(weight), used)
    idle = np.where(used[1:], np.nan, 1.0)
    sites = {
        "level": normal(1.0),
        "step": replace(log_normal(1.0, 0.7, (most - 1,)), fixed=idle),
        "gate": replace(normal(3.0, (most - 1, 1 + z.shape[1])), fixed=0 * idle[:, None]),
    }
    problem = Problem(process.error_model, data, sites, len(z))
    # Start with the gates facing the way in which the errors grow.
    slope = np.linalg.lstsq(
        np.column_stack([np.ones(len(z)), z]), np.log(squares + _LEAST_SQUARE), rcond=None
    )[0]
    gate = np.outer(np.arange(1, most), np.r_[0, slope[1:]])
    peaks = find_peaks(problem, [{"level": 0.0, "step": 1.0, "gate": gate}])
    sampling = replace(_GATES, seed=seed)
    draws = nuts.sample(problem, peaks, sampling, f"Trying {counted(count, 'region')}", count)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws.values)
    by_run = problem.derived(flat)["by_run"]
    waic = -2 * np.sum(logsumexp(by_run, axis=0) - np.log(len(by_run)) - by_run.var(axis=0, ddof=1))
    gates = to_numpy(_ordered_gates(flat, used))[0]
    return gates[spaced(len(gates), _GATE_DRAWS), :count], float(waic)


def fit(options: Options, ensemble: Runs, *lower: Runs) -> Outcome:
    """Fit the mixture model."""
    wanted = options.of_model.get("regions", 0)
    if wanted > max(1, min(_MOST_ASKED, len(ensemble) // _RUNS_ASKED)):
        raise InputError(
            f"regions= may be at most 8, with three runs for each; there are {len(ensemble)} runs."
        )
    paper, names = options.priors == "paper", ensemble.space.active_names
    columns, _, notes = choose_trend(ensemble, options.of_model.get("trend"), spare_runs=2)
    family = "squared_exponential" if paper else "matern52"
    constants = xr.Dataset({"trend_inputs": ("trend_input", columns)}, attrs={"family": family})

    def with_gates(gates: np.ndarray) -> MixtureSurrogate:
        constants["gates"] = (("gate_draw", "gate_region", "gate_term"), gates)
        return MixtureSurrogate.build(ensemble, constants)

    features = design_of(ensemble)[1]
    surrogate = with_gates(np.zeros((1, 1, 1 + len(features.owner))))
    # What the user holds belongs to the regions, which are not known yet.
    defaults = Options(model="mixture", priors="paper" if paper else None)
    stationary = _climb(surrogate, defaults, names, None)[1]
    errors, z = _errors(ensemble, surrogate, stationary), 2 * features(surrogate.x)

    most = max(_MOST_REGIONS, wanted)
    counts = range(1, max(1, min(_MOST_REGIONS, len(ensemble) // _RUNS_A_REGION)) + 1)
    tried = {
        n: _regions(z, errors, n, most, options.seed) for n in ([wanted] if wanted else counts)
    }
    chosen = min(tried, key=lambda n: tried[n][1] + _WORTHWHILE_WAIC * n)
    del constants["gates"]
    surrogate = with_gates(tried[chosen][0][: None if chosen > 1 else 1])
    problem, mode = _climb(surrogate, options, names, stationary)

    constants["waic"] = xr.DataArray([waic for _, waic in tried.values()], {"regions": list(tried)})
    signed = errors[:, 0] if errors.shape[1] == 1 else np.sqrt(np.mean(errors**2, axis=1))
    constants["errors"] = ("error_run", signed)
    weights = np.asarray(problem.target.data.z)[:, -chosen:]
    constants["weights"] = (("error_run", "gate_region"), weights)
    scores = ", ".join(f"{n}: {waic:.1f}" for n, (_, waic) in tried.items())
    outcome = "One region, so the model is stationary" if chosen == 1 else f"{chosen} regions"
    notes.append(f"{outcome}. WAIC by number of regions (lower is better): {scores}.")
    coords = {"region": np.arange(1, chosen + 1)}
    return Outcome(
        estimate=estimate(problem, mode, options.sampling),
        dims=_DIMS,
        coords=coords,
        constants=constants,
        notes=notes,
    )
