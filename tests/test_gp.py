"""Each fast path of the numerics against a dense computation."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from stilt_bayes.emulator import components
from stilt_bayes.gp import lapack
from stilt_bayes.gp.kernels import matern52, squared_distance
from stilt_bayes.gp.likelihood import Scatter, solve
from stilt_bayes.gp.runtime import compiled, numerics
from stilt_bayes.models.adaptive import kernel as flexible
from stilt_bayes.models.stilt import ar1


@pytest.fixture(autouse=True)
def float64():
    with numerics():
        yield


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


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.99999])
@pytest.mark.parametrize("kinds", [1, 3, 1500])
def test_summaries_give_the_whitened_scatter(rho, kinds, monkeypatch):
    monkeypatch.setattr(ar1, "_STRETCH", 2 * ar1._CHUNK)
    random = np.random.default_rng(kinds)
    gaps = random.uniform(0.5, 2, kinds)[np.arange(1099) % kinds]
    time, rows = np.r_[0, np.cumsum(gaps)], np.cumsum(random.standard_normal((5, 1100)), axis=1)
    summary = ar1.summarise([rows[:3], rows[3:]], gaps)
    assert isinstance(summary, ar1.Rows if kinds > 3 else ar1.Moments)
    scatter, rest, log_det = compiled(lambda summary, rho: summary.whitened(rho, 3))(summary, rho)
    sigma = rho ** np.abs(time[:, None] - time) / (1 - rho**2)
    wanted = rows @ np.linalg.solve(sigma, rows.T)
    found = scatter.columns @ scatter.columns.T if scatter.matrix is None else scatter.matrix
    np.testing.assert_allclose(found, wanted[:3, :3], rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(rest, wanted[:, 3:], rtol=1e-5, atol=1e-4)
    assert log_det == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-5)


def test_the_recursions_are_roots_of_the_covariance():
    time = np.array([3.0, 0.0, 7.0, 1.0, 2.0])
    order, eye = np.argsort(time), np.eye(5)
    along = ar1.AR1(np.float64(0.7), np.diff(time[order]), order)
    found = jax.jit(lambda a, e: (a.matrix(), a.colour(e), a.project(e), a.whiten(a.colour(e))))(
        along, eye
    )
    sigma = dense.along(time, 0.7)
    for matrix in (found[0], found[1].T @ found[1], found[2] @ found[2].T):
        np.testing.assert_allclose(matrix, sigma)
    np.testing.assert_allclose(found[2], found[1].T)
    np.testing.assert_allclose(found[3], eye, atol=1e-12)


@pytest.mark.parametrize("width", [2, 30])
def test_distance_and_matern_gradients(width):
    a, b = np.random.default_rng(0).random((2, 4, width))

    def plain(a, b):
        r = jnp.sqrt(5 * jnp.sum((a[:, None] - b) ** 2, axis=-1))
        return jnp.sum((1 + r + r**2 / 3) * jnp.exp(-r))

    fast = jax.jit(jax.grad(lambda a, b: matern52(squared_distance(a, b)).sum(), (0, 1)))
    np.testing.assert_allclose(fast(a, b), jax.jit(jax.grad(plain, (0, 1)))(a, b))
    assert np.isfinite(fast(a, a)).all()


def test_the_flexible_kernel_with_itself_equals_the_general_form():
    random = np.random.default_rng(0)
    shapes = [(), (3,), (2,), (), (), (3,), (3,), (5,), (3,), (3,)]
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


@pytest.mark.parametrize("dof", [None, 5.0])
@pytest.mark.parametrize("seed", range(3))
def test_mixture_quantiles_invert_the_distribution_function(dof, seed):
    random = np.random.default_rng(seed)
    means = 10.0**seed * random.standard_normal((6, 40))
    sds = np.exp(random.standard_normal((6, 40)))
    law = stats.norm(means, sds) if dof is None else stats.t(dof, means, sds * np.sqrt(1 - 2 / dof))
    for q in (0.001, 0.3, 0.975):
        found = components.quantile(means, sds**2, dof, q)
        np.testing.assert_allclose(law.cdf(found).mean(axis=0), q, atol=1e-7)


@pytest.mark.parametrize(
    ("dof", "count", "tolerance"), [(None, 1, 1e-7), (4.0, 1, 1e-7), (None, 400, 0.02)]
)
def test_crps_equals_its_integral(dof, count, tolerance):
    means = np.random.default_rng(0).standard_normal((count, 1))
    law = stats.norm(means, 2) if dof is None else stats.t(dof, means, 2 * np.sqrt(1 - 2 / dof))
    below = integrate.quad(lambda x: law.cdf(x).mean() ** 2, -np.inf, 1.5)[0]
    above = integrate.quad(lambda x: law.sf(x).mean() ** 2, 1.5, np.inf)[0]
    found = components.crps(means, np.full_like(means, 4), dof, np.array([1.5]))
    assert found.item() == pytest.approx(below + above, rel=tolerance)
