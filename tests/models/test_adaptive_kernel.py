"""The adaptive kernel's fast paths, against its general form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stilt_bayes.gp.kernels import covariance
from stilt_bayes.models.adaptive import kernel as flexible

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("directions", [1, 8])  # with many, distances come from a product
def test_the_flexible_kernel_with_itself_equals_the_general_form(directions):
    random = np.random.default_rng(0)
    shapes = [(), (3,), (2,), (), (), (3,), (directions, 3), (5,), (3,), (3,), (3,)]
    kernel = flexible.Flexible(*(random.uniform(0.3, 1.5, shape) for shape in shapes))
    rows = np.c_[random.uniform(-0.5, 0.5, (6, 5)), np.zeros(6)]
    weights = random.standard_normal((6, 6))
    fast = jax.jit(jax.value_and_grad(lambda k: jnp.sum(k.between(rows, rows) * weights)))(kernel)
    general = jax.jit(
        jax.value_and_grad(lambda k: jnp.sum(k.between(rows, rows.copy()) * weights))
    )(kernel)
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(general)):
        np.testing.assert_allclose(a, b, atol=1e-9)
    u = rows[:, :3]
    waves = [np.cos(j * np.pi * (u + 0.5)) for j in range(2, 7)]
    np.testing.assert_allclose(flexible._terms(u), np.hstack([u, *waves]), atol=1e-12)
    traced = jax.jit(covariance)(kernel, rows)
    assert isinstance(plain := covariance(jax.tree.map(np.asarray, kernel), rows), np.ndarray)
    np.testing.assert_allclose(plain, traced, rtol=1e-12)
