"""A NumPyro model with its data and priors, in the form that MAP and NUTS both take."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, PyTree
from numpyro import handlers

from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, Either, Numeric, pytree, static, to_numpy
from stilt_bayes.inference.sites import Site

Values = dict[str, np.ndarray]
Start = Mapping[str, Numeric]  # values that broadcast to their sites
_HAIR = 1e-12  # inside the bounds, so that rounding never leaves a prior's support


@pytree
class _Sorted:
    """A distribution with its fields by name.

    NumPyro takes them in the order of a set, which changes between processes. No program that was
    compiled in one would suit the next.
    """

    data: dict[str, PyTree]
    settings: tuple[tuple[str, object], ...] = static()
    kind: type[dist.Distribution] = static()

    @classmethod
    def within(cls, tree: PyTree) -> PyTree:
        """A tree, with each distribution that NumPyro flattens in that way replaced."""

        def is_usual(node: object) -> bool:
            return getattr(type(node), "tree_flatten", None) is dist.Distribution.tree_flatten

        def replaced(node: PyTree) -> PyTree:
            if not is_usual(node):
                return node
            kind, (data, settings) = type(node), node.tree_flatten()
            data = cls.within(dict(zip(kind.gather_pytree_data_fields(), data)))
            return cls(data, tuple(sorted(zip(kind.gather_pytree_aux_fields(), settings))), kind)

        return jax.tree.map(replaced, tree, is_leaf=is_usual)

    @classmethod
    def restored(cls, tree: PyTree) -> PyTree:
        """The inverse of `within`."""

        def replaced(node: PyTree) -> PyTree:
            if not isinstance(node, cls):
                return node
            data, settings, kind = cls.restored(node.data), dict(node.settings), node.kind
            return kind.tree_unflatten(
                tuple(settings[name] for name in kind.gather_pytree_aux_fields()),
                tuple(data[name] for name in kind.gather_pytree_data_fields()),
            )

        return jax.tree.map(replaced, tree, is_leaf=lambda node: isinstance(node, cls))


@pytree
class TracedModel:
    """The traceable part of a `Problem`. Equal shapes share one compiled program."""

    data: PyTree
    sorted_priors: dict[str, _Sorted]
    fixed: Float[Array, " coordinate"]  # as in `Site`, for all sites in turn
    units: Array
    model: Callable[..., None] = static()
    layout: tuple[tuple[str, tuple[int, ...], str], ...] = static()  # name, shape, scale
    log_modes: tuple[str, ...] = static()

    @cached_property
    def priors(self) -> dict[str, dist.Distribution]:
        return _Sorted.restored(self.sorted_priors)

    def split(self, vector: Either) -> dict[str, Either]:
        """A flat vector (..., d) by site."""
        parts, start = {}, 0
        for name, shape, _ in self.layout:
            size = math.prod(shape)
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
        # How far each search coordinate can move before the fit worsens, relative to the others.
        self.steps = np.ones(len(held))
        ends = [
            self.join({name: site.coordinate(getattr(site, end)) for name, site in sites.items()})
            for end in ("lower", "upper")
        ]
        lower, upper = np.minimum(*ends) + _HAIR, np.maximum(*ends) - _HAIR
        self.limits = np.where(self.free, lower, 0.0), np.where(self.free, upper, 0.0)
        priors = _Sorted.within({name: site.distribution() for name, site in sites.items()})
        units = self.join({name: site.unit for name, site in sites.items()})
        layout = tuple((name, site.shape, site.scale) for name, site in sites.items())
        logs = tuple(name for name, site in sites.items() if site.log_mode)
        self.target: TracedModel = jax.device_put(
            TracedModel(
                data, priors, fixed=held, units=units, model=model, layout=layout, log_modes=logs
            )
        )

    def on(self, data: PyTree, size: float, steps: np.ndarray) -> Self:
        """The same model and priors for other data, which is far quicker than a new problem."""
        problem = copy.copy(self)
        problem.target = replace(self.target, data=jax.device_put(data))
        problem.size, problem.steps = max(float(size), 1.0), steps
        return problem

    def join(self, parts: Start) -> np.ndarray:
        """The inverse of `TracedModel.split`."""
        vector = np.empty(sum(np.size(site.lower) for site in self.sites.values()))
        start = 0
        for name, site in self.sites.items():
            end = start + np.size(site.lower)
            vector[start:end].reshape(site.shape)[...] = parts[name]
            start = end
        return vector

    def derived(self, values: Values) -> Values:
        """The model's deterministic sites, for parameters with one leading axis."""
        return to_numpy(_derived(self.target, {name: values[name] for name in self.sites}))


@compiled
def _derived(target: TracedModel, values: Values) -> Values:
    def one(value: Values) -> Values:
        model = handlers.substitute(target.model, data=value)
        trace = handlers.trace(model).get_trace(target.data, target.priors)
        return {name: s["value"] for name, s in trace.items() if s["type"] == "deterministic"}

    return jax.lax.map(one, values)
