"""An emulator as a JAX function."""

import pickle

import jax
import numpy as np
import pytest
from conftest import MODELS, fitted

CORNERS = [(1, 1), (1, -1), (-1, 1), (-1, -1)]  # of a central difference


@pytest.mark.parametrize("model", ["stilt", pytest.param("adaptive", marks=pytest.mark.slow)])
@pytest.mark.parametrize("x64", [False, True])
def test_the_function_works_under_jit_grad_and_vmap(model, x64, points):
    emulator, step = fitted(model), 1e-4
    moved = emulator.predict(
        np.vstack([points[0] + step * np.eye(2), points[0] - step * np.eye(2)])
    )
    values = (moved.mean + moved.std**2).sum("time").values
    with jax.enable_x64(x64):
        function = emulator.as_function()
        slopes = jax.jit(jax.vmap(jax.grad(lambda theta: sum(function(theta)).sum())))(points)
    np.testing.assert_allclose(slopes[0], (values[:2] - values[2:]) / (2 * step), rtol=1e-4)
    assert not jax.enable_x64.value


@pytest.mark.parametrize("model", MODELS)
def test_every_model_works_when_first_called_inside_jit_and_under_grad_of_grad(model, points):
    emulator = pickle.loads(pickle.dumps(fitted(model)))  # which has never predicted

    def last(x):
        return sum(emulator.as_function()(x))[-1]

    x = jax.numpy.asarray(points[0])
    value, wanted = jax.jit(last)(x), emulator.predict(points[0])
    assert value == pytest.approx(float((wanted.mean + wanted.std**2)[0, -1]), rel=1e-5)
    steps = 1e-2 * np.eye(2)
    corners = [points[0] + i * a + j * b for a in steps for b in steps for i, j in CORNERS]
    found = emulator.predict(np.array(corners))
    heights = (found.mean + found.std**2).values[:, -1].reshape(2, 2, 4)
    bends, second = heights @ np.prod(CORNERS, axis=1) / 4e-4, jax.jacrev(jax.grad(last))
    # Outside jit each pass compiles a program of its own, which one model is enough to show.
    second = second if model == "stilt" else jax.jit(second)
    np.testing.assert_allclose(second(x), bends, rtol=1e-2, atol=1e-3)
