"""An emulator as a pure JAX function."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import NewPoints
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.predictor import Predictor, moments
from stilt_bayes.support.errors import InputError, listing

Function = Callable[[Array], tuple[Array, Array]]


def _narrowed(function: Callable[[Array], Array], theta: Array) -> Array:
    kind = jnp.result_type(float)
    with jax.enable_x64(True):
        return function(jnp.asarray(theta).astype(jnp.float64)).astype(kind)


def _guarded(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A float64 function for a float32 caller, who would transpose its steps outside their scope.

    So its whole Jacobian is taken inside, and that is guarded in turn, for any order of derivative.
    """
    jacobian = functools.cache(lambda: _guarded(jax.jit(jax.jacfwd(function))))
    guarded = jax.custom_jvp(functools.partial(_narrowed, function))
    guarded.defjvps(lambda tangent, _, theta: jacobian()(theta) @ tangent)
    return guarded


def as_function(predictor: Predictor, runs: Runs) -> Function:
    """θ -> (mean, variance), computed in float64 and returned in the caller's precision."""
    space, active = runs.space, runs.space.active
    inputs = replace(predictor.inputs, active=np.arange(len(active)))

    def evaluate(theta: Array) -> Array:
        query = NewPoints(inputs(theta[None]))
        both = jnp.stack(moments(predictor.surrogate, predictor.states, query))[:, 0]
        return runs.variable.unfold(both)

    value = jax.jit(evaluate)
    guarded = _guarded(value)

    def emulate(theta: Array) -> tuple[Array, Array]:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(theta))
        theta = (jnp if traced else np).atleast_1d((jnp if traced else np).asarray(theta))
        if theta.shape not in ((len(space.names),), (len(active),)):
            raise InputError(
                f"The function takes one point, with a value for each of {listing(space.names)}, "
                f"not an array of shape {theta.shape}. For many points, use jax.vmap."
            )
        theta = theta if len(theta) == len(active) else theta[active]
        both = guarded(theta) if traced and not jax.enable_x64.value else _narrowed(value, theta)
        return both[0], both[1]

    return emulate
