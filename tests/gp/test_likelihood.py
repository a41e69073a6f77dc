"""A block's likelihood and its gradient, against a dense computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stilt_bayes.gp import lapack
from stilt_bayes.gp.likelihood import Scatter, solve

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("runs", [7, lapack.LEAST_RUNS])
@pytest.mark.parametrize("form", ["matrix", "columns", "none"])
def test_solve_and_its_gradient(runs, form):
    random = np.random.default_rng(0)
    root, columns, extra = (random.standard_normal((runs, width)) for width in (runs, 3, 2))
    mixing = random.standard_normal((2, 2))

    def fast(root, columns, extra):
        scatter = {
            "matrix": Scatter(matrix=columns @ columns.T),
            "columns": Scatter(columns=columns),
        }
        found = solve(root @ root.T + jnp.eye(runs), scatter.get(form, Scatter()), extra)
        return 2 * found.log_det + 3 * found.trace + jnp.sum(mixing * found.gram)

    def plain(root, columns, extra):
        matrix = root @ root.T + jnp.eye(runs)
        inverse = jnp.linalg.inv(matrix)
        trace = jnp.trace(inverse @ columns @ columns.T) * (form != "none")
        return (
            2 * jnp.linalg.slogdet(matrix)[1]
            + 3 * trace
            + jnp.sum(mixing * (extra.T @ inverse @ extra))
        )

    found, wanted = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(root, columns, extra) for f in (fast, plain)
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted)):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("runs", [3, lapack.LEAST_RUNS])
def test_a_singular_matrix_gives_nan(runs):
    found = jax.jit(solve)(-np.eye(runs), Scatter(columns=np.ones((runs, 1))), np.ones((runs, 0)))
    assert np.isnan(found.log_det)
