"""Distances and correlations, against plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stilt_bayes.gp.kernels import matern52, squared_distance

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("width", [2, 30])
def test_distance_and_matern_gradients(width):
    a, b = np.random.default_rng(0).random((2, 4, width))

    def plain(a, b):
        r = jnp.sqrt(5 * jnp.sum((a[:, None] - b) ** 2, axis=-1))
        return jnp.sum((1 + r + r**2 / 3) * jnp.exp(-r))

    fast = jax.jit(jax.grad(lambda a, b: matern52(squared_distance(a, b)).sum(), (0, 1)))
    np.testing.assert_allclose(fast(a, b), jax.jit(jax.grad(plain, (0, 1)))(a, b))
    assert np.isfinite(fast(a, a)).all()
