"""An emulator as a JAX function."""

import jax
import numpy as np
import pytest
from conftest import fitted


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
