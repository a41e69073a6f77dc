"""Distributions as users state them, in NumPyro or in SciPy, behind one face."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from stilt_bayes.support.devices import float64_on_cpu
from stilt_bayes.support.errors import InputError, listing

_DRAWS = 2**17  # that show where a distribution lies, down to shares of 0.01%
# SciPy's families that NumPyro has too, from their shapes and scale. These must have `loc` at zero.
_POSITIVE: dict[str, Callable[..., dist.Distribution]] = {
    "lognorm": lambda s, scale: dist.LogNormal(np.log(scale), s),
    "loguniform": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "reciprocal": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "invgamma": dist.InverseGamma,
    "expon": lambda scale: dist.Exponential(1 / scale),
    "halfnorm": dist.HalfNormal,
    "halfcauchy": dist.HalfCauchy,
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
}
# And these may have any.
_SHIFTED: dict[str, Callable[..., dist.Distribution]] = {
    "norm": dist.Normal,
    "t": dist.StudentT,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "truncnorm": lambda a, b, loc, scale: dist.TruncatedNormal(
        loc,
        scale,
        low=loc + a * scale if np.isfinite(a) else None,
        high=loc + b * scale if np.isfinite(b) else None,
    ),
    "beta": lambda a, b, loc, scale: (
        dist.Beta(a, b)
        if (loc, scale) == (0, 1)
        else dist.TransformedDistribution(
            dist.Beta(a, b),
            dist.transforms.AffineTransform(loc, scale, dist.constraints.unit_interval),
        )
    ),
}


def is_distribution(given: object) -> bool:
    """Whether something is a distribution of either library."""
    return any(hasattr(given, name) for name in ("log_prob", "logpdf", "logpmf"))


def name_of(given: Any) -> str:
    """A distribution with its parameters, much as its user wrote it."""

    def spelled(value: Any) -> str:
        if is_distribution(value):
            return name_of(value)
        return listing(f"{number:.6g}" for number in np.ravel(value))

    if isinstance(given, dist.Distribution):
        keys = [key for key in ("base_dist", *given.arg_constraints) if hasattr(given, key)]
        if given.arg_constraints and not type(given).__name__.endswith("TruncatedDistribution"):
            keys = [key for key in keys if key != "base_dist"]  # which is only how it is computed
        return (
            f"{type(given).__name__}({listing(f'{k}={spelled(getattr(given, k))}' for k in keys)})"
        )
    if not hasattr(given, "kwds"):  # one of SciPy's newer interface, which spells itself
        return str(given) if hasattr(given, "icdf") else type(given).__name__
    named = (f"{key}={spelled(value)}" for key, value in given.kwds.items())
    return f"scipy.stats.{given.dist.name}({listing([*map(spelled, given.args), *named])})"


def support(prior: object, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a user's prior, which may be infinite."""
    if not isinstance(prior, dist.Distribution) or prior.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous SciPy or NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {prior!r:.60}."
        )
    region = getattr(prior.support, "base_constraint", prior.support)
    ends = getattr(region, "lower_bound", -np.inf), getattr(region, "upper_bound", np.inf)
    return np.asarray(ends[0], dtype=float), np.asarray(ends[1], dtype=float)


def as_numpyro(given: Any, name: str) -> Any:
    """A SciPy distribution as NumPyro's, for a model's own parameters. All else stays as it is."""
    if isinstance(given, dist.Distribution) or not is_distribution(given):
        return given
    if (family := getattr(getattr(given, "dist", None), "name", None)) in _POSITIVE | _SHIFTED:
        names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        stated = {"loc": 0, "scale": 1} | dict(zip(names, given.args)) | given.kwds
        *shapes, loc, scale = (np.asarray(stated[key], dtype=float) for key in names)
        with float64_on_cpu():
            if family in _SHIFTED:
                return _SHIFTED[family](*shapes, loc, scale)
            if not loc.any():
                return _POSITIVE[family](*shapes, scale)
    raise InputError(
        f"The prior of {name} must be a NumPyro distribution, or one of SciPy's "
        f"{listing(_SHIFTED)}; or with loc=0, {listing(_POSITIVE)}."
    )


def element_of(
    prior: dist.Distribution, shape: tuple[int, ...], at: tuple[int, ...]
) -> dist.Distribution:
    """That of one number in an array of some shape, whose elements may all have the same."""
    if not prior.shape():
        return prior
    if isinstance(prior, dist.ExpandedDistribution):
        return element_of(prior.base_dist, shape, at)
    element = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape)[at], prior)
    # NumPyro keeps the shape beside the parameters, in a distribution and in any that it wraps.
    layer: Any = element
    while layer is not None:
        dist.Distribution.__init__(layer, validate_args=False)
        layer = getattr(layer, "base_dist", None)
    return element


@dataclass(frozen=True, eq=False)
class Stated:
    """All that is needed of the distribution of one number."""

    draws: np.ndarray  # sorted
    log_density: Callable[[np.ndarray], np.ndarray]
    lower: float
    upper: float
    whole: bool
    name: str = ""
    fractions: bool = False  # it is discrete, on values that are not all whole

    @classmethod
    def of(cls, given: Any, name: str, element: tuple[int, ...] = ()) -> "Stated":
        """From a distribution of either library; or from one element of an array of NumPyro's."""
        try:
            stated = (_from_numpyro if hasattr(given, "log_prob") else _from_scipy)(given, element)
        except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError) as error:
            raise InputError(
                f"The distribution of {name} cannot be used ({error}). Give one of a single number, "
                "with its parameters, such as scipy.stats.norm(2, 0.1)."
            ) from None
        return replace(stated, draws=np.sort(stated.draws), name=name_of(given))


def _from_numpyro(given: dist.Distribution, element: tuple[int, ...]) -> Stated:
    if len(given.shape()) != len(element):
        raise ValueError(f"its shape is {given.shape()}")

    def log_density(x: np.ndarray) -> np.ndarray:
        with float64_on_cpu():
            values = x.astype(int) if given.support.is_discrete else x
            return np.asarray(given.log_prob(values.reshape(-1, *[1] * len(element)))[:, *element])

    with float64_on_cpu():
        draws = np.asarray(given.sample(jax.random.key(0), (_DRAWS,))[:, *element], dtype=float)
    if given.support.is_discrete:
        return Stated(draws, log_density, draws.min(), draws.max(), whole=True)
    lower, upper = (np.broadcast_to(end, given.shape())[element] for end in support(given, ""))
    return Stated(draws, log_density, float(lower), float(upper), whole=False)


def _from_scipy(given: Any, element: tuple[int, ...]) -> Stated:
    """Frozen distributions have `ppf`, and those of SciPy's newer interface `icdf`."""
    lower, upper = map(float, given.support())
    quantile = given.ppf if hasattr(given, "ppf") else given.icdf
    # Some quantile functions are slow, so a few quantiles stand for the draws.
    levels = (np.arange(_DRAWS // 64) + 0.5) / (_DRAWS // 64)
    draws = np.asarray(quantile(levels), dtype=float)
    if not np.isfinite(draws).all():
        raise ValueError("its parameters are not valid")
    # The newer interface gives every distribution both densities, so the draws must tell.
    whole = not (draws % 1).any() and hasattr(given, "logpmf")
    if not whole and hasattr(given, "logpdf"):
        return Stated(draws, given.logpdf, lower, upper, whole)
    return Stated(draws, given.logpmf, lower, upper, whole, fractions=not whole)
