"""A NumPyro model with its data and priors, in the form that MAP and NUTS both take."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from stilt_bayes.gp.runtime import Array, compiled, pytree, static, to_numpy
from stilt_bayes.support.errors import InputError

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Site:
    """One named parameter, a number or an array.

    Attributes:
        lower, upper: The box in which the mode is sought.
        scale: The coordinate in which it is sought: "log", "log1m" for log(1 − x), or "linear".
        prior: None for uniform over the box.
        fixed: Values to hold, with NaN where the parameter is free.
        unit: The size of a sensible step, for a linear coordinate.
        step: How far the search coordinate can move before the fit worsens, relative to others.
        log_mode: Seek the mode of the parameter's logarithm. A wide log-normal density peaks far
            below its median, which is not what such a prior is meant to favour.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: str = "log"
    prior: dist.Distribution | None = None
    fixed: Any = np.nan
    unit: Any = 1.0
    step: float = 1.0
    log_mode: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.lower)

    @property
    def held(self) -> np.ndarray:
        """`fixed`, in the parameter's shape."""
        return np.broadcast_to(np.asarray(self.fixed, dtype=float), self.shape)

    def distribution(self) -> dist.Distribution:
        """The prior, in the parameter's shape."""
        if self.prior is None:
            return dist.Uniform(self.lower, self.upper, validate_args=False)
        return self.prior if self.prior.shape() == self.shape else self.prior.expand(self.shape)

    def coordinate(self, value: Any) -> np.ndarray:
        """Values in the search coordinate."""
        if self.scale == "linear":
            return np.asarray(value) / self.unit
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(value) if self.scale == "log" else np.log1p(-np.asarray(value))

    def just_inside(self, value: np.ndarray) -> np.ndarray:
        """Values moved off the bounds by a small step in the search coordinate."""
        if self.scale == "log":
            step = np.minimum(1.001, (self.upper / self.lower) ** 0.25)
            return np.clip(value, self.lower * step, self.upper / step)
        room = np.nan_to_num(1e-3 * (self.upper - self.lower), posinf=1e-3 * np.min(self.unit))
        top = np.minimum(room, 1e-3 * (1 - self.upper)) if self.scale == "log1m" else room
        return np.clip(value, self.lower + room, self.upper - top)


def box(lower: Any, upper: Any, shape: tuple[int, ...] = (), **options: Any) -> Site:
    """A `Site` from bounds that broadcast to its shape."""
    low, high = (np.array(np.broadcast_to(end, shape), dtype=float) for end in (lower, upper))
    return Site(low, high, **options)


def support(prior: Any, name: str) -> tuple[Any, Any]:
    """The ends of a user's prior, which may be infinite."""
    if not isinstance(prior, dist.Distribution) or prior.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {prior!r:.60}."
        )
    region = getattr(prior.support, "base_constraint", prior.support)
    ends = getattr(region, "lower_bound", -np.inf), getattr(region, "upper_bound", np.inf)
    return np.asarray(ends[0], dtype=float), np.asarray(ends[1], dtype=float)


@pytree
class Target:
    """The traceable part of a `Problem`. Equal shapes share one compiled program."""

    data: Any
    priors: dict[str, dist.Distribution]
    fixed: Array  # (d,) as in `Site`, for all sites in turn
    units: Array
    model: Callable[..., None] = static()
    layout: tuple[tuple[str, tuple[int, ...], str], ...] = static()  # name, shape, scale
    log_modes: tuple[str, ...] = static()

    def split(self, vector: Array) -> dict[str, Array]:
        """A flat vector (..., d) by site."""
        parts, start = {}, 0
        for name, shape, _ in self.layout:
            size = int(np.prod(shape))
            parts[name] = vector[..., start : start + size].reshape(vector.shape[:-1] + shape)
            start += size
        return parts


class Problem:
    """`model(data, priors)`, whose likelihood counts `size` numbers."""

    def __init__(
        self, model: Callable[..., None], data: Any, sites: Mapping[str, Site], size: float
    ) -> None:
        self.sites, self.size = dict(sites), max(float(size), 1.0)
        held = self.join({name: site.held for name, site in sites.items()})
        self.free = np.isnan(held)
        self.steps = self.join({name: site.step for name, site in sites.items()})
        self.target: Target = jax.device_put(
            Target(
                data,
                {name: site.distribution() for name, site in sites.items()},
                held,
                self.join({name: site.unit for name, site in sites.items()}),
                model,
                tuple((name, site.shape, site.scale) for name, site in sites.items()),
                tuple(name for name, site in sites.items() if site.log_mode),
            )
        )

    def join(self, parts: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `Target.split`."""
        shaped = [np.broadcast_to(parts[name], site.shape) for name, site in self.sites.items()]
        return np.concatenate([np.ravel(part) for part in shaped]).astype(float)

    def derived(self, values: Values) -> Values:
        """The model's deterministic sites, for parameters with one leading axis."""
        return to_numpy(_derived(self.target, {name: values[name] for name in self.sites}))


@compiled
def _derived(target: Target, values: Values) -> Values:
    def one(value: Values) -> Values:
        model = handlers.substitute(target.model, data=value)
        trace = handlers.trace(model).get_trace(target.data, target.priors)
        return {name: s["value"] for name, s in trace.items() if s["type"] == "deterministic"}

    return jax.lax.map(one, values)
