"""Fitting the conjugate model: its trend, its prior and its scales."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.likelihood import compress, effective_columns
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, to_numpy
from stilt_bayes.inference.estimates import estimate
from stilt_bayes.inference.map import maximise
from stilt_bayes.inference.problem import Problem, Values
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import FINE_TOLERANCE, ByName, Options, TrendFunction
from stilt_bayes.models.common.overrides import Overrides, named
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.models.common.trends import choose_trend, independent_columns
from stilt_bayes.models.conjugate.process import ConjugateData, ConjugateSurrogate, conjugate_model
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.devices import float64_on_cpu
from stilt_bayes.support.errors import InputError, listing

_SPARE_RUNS = 3  # a Student-t has a variance only above 2 degrees of freedom
_JITTER = 1e-9  # stands in for "no nugget" while scales are sought
_NUGGET, _NUGGET_SPREAD, _NUGGET_BOX = 1e-3, 2.5, (1e-10, 100)  # a wide prior around a small nugget
_RANGE_SPREAD = 0.75  # of the ranges' logarithms: few runs need a firm prior
# Times the prior's ranges, since rough output has a mode of its own.
_STARTS = (1.0, 0.3, 0.1, 0.02)
# Over which β is averaged, and that they may hold.
_DERIVED_DRAWS, _DERIVED_VALUES = 200, 10_000_000


@compiled
def _estimates(surrogate: ConjugateSurrogate, values: Parameters) -> Values:
    return jax.lax.map(surrogate.estimates, values)


def evaluate_basis(function: TrendFunction, x: Array) -> Array:
    """A user's trend at points (q, input), checked: (q, term)."""
    traced = isinstance(x, jax.Array)
    try:
        with float64_on_cpu():
            terms = (jnp if traced else np).asarray(function(x), dtype=float)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "This use needs the derivative of the trend function. Write it with jax.numpy in "
            "place of numpy."
        ) from error
    if terms.ndim != 2 or len(terms) != len(x) or not (traced or np.isfinite(terms).all()):
        raise InputError(
            "The trend function must turn an array (point, input) into finite numbers (point, "
            f"term). For shape {x.shape} it gave shape {terms.shape}, or values that are not finite."
        )
    return terms


def _trend(ensemble: Runs, options: Options) -> tuple[xr.Dataset, list[str], list[str]]:
    """The constants that define the trend, the names of its terms, and notes."""
    trend, has_prior = options.of_model.get("trend"), "conjugate_prior" in options.of_model
    spare = -len(ensemble.inputs) - 1 if has_prior else _SPARE_RUNS
    if not callable(trend):
        columns, _, notes = choose_trend(ensemble, trend, spare)
        names = ["intercept", *(ensemble.space.active_names[i] for i in columns)]
        return xr.Dataset({"trend_inputs": ("trend_input", columns)}), names, notes
    basis = evaluate_basis(trend, ensemble.x)
    kept, notes = independent_columns(basis), []
    if not kept or len(kept) < basis.shape[1] and has_prior:
        raise InputError("The trend function's terms are collinear at the runs. Remove some.")
    if len(kept) < basis.shape[1]:
        lost = listing(np.delete(np.arange(basis.shape[1]), kept))
        notes.append(f"The trend leaves out its term {lost}, which is collinear with earlier ones.")
    constants = xr.Dataset(
        {"basis": (("basis_run", "basis_term"), basis), "basis_columns": ("kept", kept)}
    )
    return constants, [f"h{i}" for i in range(basis.shape[1])], notes


def _prior(given: ByName, terms: list[str]) -> dict[str, object]:
    """β | σ² ~ N(mean, σ² covariance) and σ² ~ InverseGamma(shape, scale), as constants."""
    if set(given) != {"mean", "covariance", "shape", "scale"}:
        raise InputError(
            'conjugate_prior= needs the keys "mean", "covariance", "shape" and "scale".'
        )
    mean, matrix, shape, scale = (
        as_numbers(given[k], k) for k in ("mean", "covariance", "shape", "scale")
    )
    size = len(terms)
    try:
        mean = np.broadcast_to(mean, size)
        if matrix.ndim < 2:
            matrix = np.diag(np.broadcast_to(matrix, size))
        matrix = matrix.reshape(size, size)
        np.linalg.cholesky(matrix)
        valid = (
            np.isfinite(mean).all() and 0 <= float(shape) < np.inf and 0 <= float(scale) < np.inf
        )
    except (ValueError, TypeError, np.linalg.LinAlgError):
        valid = False
    if not valid:
        raise InputError(
            f"conjugate_prior= needs a mean and a positive definite covariance for {listing(terms)}, "
            "and a shape and a scale of zero or more."
        )
    return {
        "prior_mean": ("prior_term", np.array(mean)),
        "prior_covariance": (("prior_term", "prior_term2"), matrix),
        "prior_shape": float(shape),
        "prior_scale": float(scale),
    }


def _nugget(ensemble: Runs, options: Options, notes: list[str]) -> Site:
    if len(np.unique(ensemble.x, axis=0)) < len(ensemble):
        notes.append("Some runs share their inputs, so a nugget (zeta) is estimated.")
        return log_normal(_NUGGET, _NUGGET_SPREAD)
    given = "phi" in named(options.parameters)
    return box(*_NUGGET_BOX, fixed=0.0 if given else _JITTER)


def fit(options: Options, ensemble: Runs, *lower: Runs) -> Outcome:
    """Fit the conjugate model."""
    constants, terms, notes = _trend(ensemble, options)
    if "conjugate_prior" in options.of_model:
        constants = constants.assign(_prior(options.of_model["conjugate_prior"], terms))
    surrogate = ConjugateSurrogate.build(ensemble, constants)
    if surrogate.dof < _SPARE_RUNS:
        raise InputError(
            f"The conjugate model needs {_SPARE_RUNS} more runs than trend terms, and there are "
            f"{len(ensemble)} runs for {len(terms)}. Add runs, or use a simpler trend=."
        )
    features, columns = surrogate.features, compress(surrogate.residuals)
    if not columns.any():
        columns = np.full_like(
            columns, np.finfo(float).eps * ensemble.y.std()
        )  # the trend is exact
    weight = effective_columns(columns)
    kept = constants["basis_columns"].values if "basis" in constants else slice(None)
    data = ConjugateData(
        features,
        z=features(surrogate.x),
        basis=surrogate.basis(surrogate.x),
        ridge=surrogate.ridge,
        columns=columns,
        weight=np.float64(weight),
        prior_squares=np.float64(surrogate.prior_squares * ensemble.y.shape[1]),
        dof=np.float64(surrogate.dof),
        log_volume=-2 * np.log(np.abs(np.diag(surrogate.to_raw[kept]))).sum(),
    )
    reach = features.width * np.sqrt(len(features.width)) / 2
    overrides = Overrides(options, {"phi": ensemble.space.active_names})
    defaults = {
        "phi": log_normal(reach, _RANGE_SPREAD, reach.shape, reach=10),
        "zeta": _nugget(ensemble, options, notes),
    }
    sites = overrides.apply(defaults)
    problem = Problem(conjugate_model, data, sites, len(ensemble) * weight)
    starts = [{"phi": reach * factor, "zeta": _NUGGET} for factor in _STARTS]
    mode = maximise(problem, overrides.starts(sites, starts), options.search(FINE_TOLERANCE))
    result = estimate(problem, mode, options.sampling)
    derived = _derived(ensemble, surrogate, result.flat(), terms)
    return Outcome(
        estimate=result,
        dims={"phi": ("input",), "zeta": ()},
        coords={},
        constants=constants,
        notes=notes,
        derived=derived,
    )


def _derived(
    ensemble: Runs, surrogate: ConjugateSurrogate, draws: Values, terms: list[str]
) -> xr.Dataset:
    """β and σ² are integrated out, so they are reported as posterior moments and not as draws."""
    most = int(np.clip(_DERIVED_VALUES // (len(terms) * ensemble.y.shape[1]), 1, _DERIVED_DRAWS))
    chosen = spaced(len(draws["zeta"]), most)
    estimates = to_numpy(
        _estimates(surrogate, {name: value[chosen] for name, value in draws.items()})
    )
    estimates["beta_std"] = np.sqrt(estimates["beta_std"] ** 2 + estimates["beta"].var(axis=0))
    dims = {"sigma2": (), "beta": ("term",), "beta_std": ("term",)}
    label = functools.partial(ensemble.columns.label, units=False)
    return xr.Dataset({k: label(estimates[k].mean(axis=0), dims[k]) for k in dims}, {"term": terms})
