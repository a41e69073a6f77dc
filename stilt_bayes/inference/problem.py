"""A NumPyro model with its data and priors, in the form that MAP and NUTS both take."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, PyTree
from numpyro import handlers

from stilt_bayes.gp.runtime import Array, Either, Numeric, compiled, pytree, static, to_numpy
from stilt_bayes.inference.sites import Site

Values = dict[str, np.ndarray]
Start = Mapping[str, Numeric]  # values that broadcast to their sites


@pytree
class Target:
    """The traceable part of a `Problem`. Equal shapes share one compiled program."""

    data: PyTree
    priors: dict[str, dist.Distribution]
    fixed: Float[Array, " coordinate"]  # as in `Site`, for all sites in turn
    units: Array
    model: Callable[..., None] = static()
    layout: tuple[tuple[str, tuple[int, ...], str], ...] = static()  # name, shape, scale
    log_modes: tuple[str, ...] = static()

    def split(self, vector: Either) -> dict[str, Either]:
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
        self, model: Callable[..., None], data: PyTree, sites: Mapping[str, Site], size: float
    ) -> None:
        self.sites, self.size = dict(sites), max(float(size), 1.0)
        held = self.join({name: site.held for name, site in sites.items()})
        self.free = np.isnan(held)
        self.steps = self.join({name: site.step for name, site in sites.items()})
        priors = {name: site.distribution() for name, site in sites.items()}
        units = self.join({name: site.unit for name, site in sites.items()})
        layout = tuple((name, site.shape, site.scale) for name, site in sites.items())
        logs = tuple(name for name, site in sites.items() if site.log_mode)
        self.target: Target = jax.device_put(
            Target(
                data, priors, fixed=held, units=units, model=model, layout=layout, log_modes=logs
            )
        )

    def join(self, parts: Start) -> np.ndarray:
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
