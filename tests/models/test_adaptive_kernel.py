"""The adaptive kernel's fast paths, against its general form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stilt_bayes.models.adaptive import kernel as flexible

pytestmark = pytest.mark.usefixtures("float64")


def test_the_flexible_kernel_with_itself_equals_the_general_form():
    random = np.random.default_rng(0)
    shapes = [(), (3,), (2,), (), (), (3,), (3,), (5,), (3,), (3,), (3,)]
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
    waves, slopes = jax.jvp(jax.jit(flexible._waves), (u,), (np.ones_like(u),))
    j, angle = np.arange(2, 7), np.pi * (u[..., None] + 0.5)
    np.testing.assert_allclose(waves, np.cos(j * angle) / (j - 1) ** 1.5, atol=1e-12)
    np.testing.assert_allclose(slopes, -np.pi * j * np.sin(j * angle) / (j - 1) ** 1.5, atol=1e-12)
