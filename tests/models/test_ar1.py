"""stilt's covariance along time, against the dense matrix."""

import dense
import jax
import numpy as np
import pytest

from stilt_bayes.gp.programs import compiled
from stilt_bayes.models.stilt import ar1

pytestmark = pytest.mark.usefixtures("float64")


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
