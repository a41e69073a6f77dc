"""From the sampler's places to the inputs and the model's own parameters: the prior's transform.

A place has the inputs that are drawn, and then the parameters that are not held.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from stilt_bayes.calibration.model.latent import Latent
from stilt_bayes.calibration.model.shear import Shear
from stilt_bayes.ensemble.inputs.marginal import CdfTable, Marginal
from stilt_bayes.ensemble.inputs.prior import Equalities, InputPrior
from stilt_bayes.gp.runtime import Array, module_of, pytree, static, with_columns
from stilt_bayes.inference.proposal import FARTHEST
from stilt_bayes.inference.sites import Site
from stilt_bayes.support.arrays import TINY

# The normal scores at which a parameter's prior is tabulated. For a log-normal one any two would do.
_SCORES = np.linspace(-FARTHEST, FARTHEST, 1025)

jax.tree_util.register_dataclass(CdfTable)
jax.tree_util.register_dataclass(
    Marginal, ["lower", "upper", "levels", "table", "chances"], ["log", "whole", "note", "name"]
)


def _interpolated(tables: Float[Array, "parameter score"], scores: Array) -> Array:
    """Each parameter's table at scores (point, parameter), by the cubic through the four nearest knots."""
    xp, last = module_of(scores), len(_SCORES) - 1
    knots = xp.clip((scores / FARTHEST + 1) * last / 2, 1, last - 1)
    below = xp.minimum(knots.astype(int), last - 2)
    a, b, c, d = (tables[np.arange(len(tables)), below + k] for k in range(-1, 3))
    t = knots - below
    bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
    # Beside a kink in a user's prior, a cubic would overshoot.
    return b + t * (c - b) - t * (1 - t) * xp.clip(bend / 6, b - c, c - b)


@pytree
class InputTransform:
    """`InputPrior.transform`, as JAX can trace it."""

    marginals: tuple[Marginal, ...]  # of the inputs that are drawn
    drawn: Int[Array, " drawn"]
    held: Float[Array, " input"]
    equalities: Equalities

    @classmethod
    def of(cls, prior: InputPrior) -> Self:
        marginals = tuple(
            replace(x, lower=np.float64(x.lower), upper=np.float64(x.upper), note="", name="")
            for x in (prior.marginals[i] for i in prior.drawn)
        )
        return cls(marginals, prior.drawn, prior.lower, prior.equalities)

    def __call__(self, place: Float[Array, " drawn"], rounded: Array | bool) -> Array:
        """All the inputs. Unless they are `rounded`, whole numbers vary smoothly."""
        values = []
        for marginal, coordinate in zip(self.marginals, place):
            share: Any = (
                coordinate if marginal.table is None else jax.scipy.special.ndtr(coordinate)
            )
            value = marginal.quantile(share, rounded=False)
            values.append(jnp.where(rounded, marginal.quantile(share), value))
        x: Any = with_columns(self.held, self.drawn, jnp.array(values))
        return self.equalities.solve(x[None])[0]


@pytree
class ParameterTransform:
    """That of the model's own parameters, in NumPy or JAX. Its methods take (point, parameter)."""

    tables: Float[Array, "parameter score"]  # the priors' quantiles, or their logarithms
    is_logged: Bool[Array, " parameter"]
    held: dict[str, Array]  # NaN where a parameter is free
    shears: tuple[Shear, ...]
    free: tuple[tuple[str, tuple[bool, ...]], ...] = static()  # by name, in the places' order

    @classmethod
    def of(cls, sites: Mapping[str, Site], latent: Latent | None) -> Self:
        free = {name: np.isnan(site.held).ravel() for name, site in sites.items()}
        tables = [np.empty((0, len(_SCORES)))]
        for name, site in sites.items():
            if free[name].any():
                shares = np.multiply.outer(special.ndtr(_SCORES), np.ones(site.shape))
                tables.append(site.quantile(shares).reshape(len(_SCORES), -1).T[free[name]])
        quantiles = np.vstack(tables)
        is_logged = quantiles.min(axis=1) >= 0
        return cls(
            np.where(is_logged[:, None], np.log(np.maximum(quantiles, TINY)), quantiles),
            is_logged,
            {name: np.array(site.held) for name, site in sites.items()},
            tuple(Shear.all_of(sites, latent)),
            tuple((name, tuple(mask.tolist())) for name, mask in free.items()),
        )

    def sample(
        self, count: int, seed: int, known: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Places from the prior; but of any `known` values, which are led by the points."""
        places = np.random.default_rng(seed).standard_normal((count, len(self.tables)))
        numbers = ((name, i) for name, free in self.free for i in np.flatnonzero(free))
        for column, (name, i) in enumerate(numbers):
            if known and name in known and known[name].shape[1:] == self.held[name].shape:
                table = (
                    np.exp(self.tables[column]) if self.is_logged[column] else self.tables[column]
                )
                places[:, column] = np.interp(known[name].reshape(count, -1)[:, i], table, _SCORES)
        for shear in self.shears:
            places = np.asarray(shear.forward(places))
        return places

    def _scores(self, places: Array) -> Array:
        for shear in self.shears:
            places = shear.back(places)
        return places

    def log_prior(self, places: Array) -> Array:
        """Over that of standard normal places."""
        return (places**2 - self._scores(places) ** 2).sum(axis=1) / 2

    def __call__(self, places: Array) -> dict[str, Array]:
        """The parameters by name, each led by the points."""
        xp, between = module_of(places), _interpolated(self.tables, self._scores(places))
        numbers = iter(xp.where(self.is_logged, xp.exp(self.is_logged * between), between).T)
        values = {}
        for name, free in self.free:
            each = zip(free, self.held[name].ravel())
            columns = [next(numbers) if is_free else xp.full(len(places), x) for is_free, x in each]
            values[name] = xp.stack(columns, axis=1).reshape(len(places), *self.held[name].shape)
        return values
