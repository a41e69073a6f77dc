"""No answer comes from a factorisation that failed."""

import numpy as np
import pytest
from conftest import labelled, make

import stilt_bayes as sb
from stilt_bayes.gp import lapack

USES = [lapack.inverse, lapack.whitener]


@pytest.mark.parametrize("use", USES)
def test_a_matrix_that_is_no_covariance_is_refused(use):
    with pytest.raises(sb.FitError, match="not positive definite"):
        use(np.array([[1.0, 2.0], [2.0, 1.0]]))


def test_a_covariance_that_rounding_made_singular_is_still_inverted():
    matrix = np.array([[1.0, 1.0, 0.0], [1.0, 1.0 - 1e-15, 0.0], [0.0, 0.0, 4.0]])
    inverse, log_det = lapack.inverse(matrix)
    np.testing.assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-3)
    assert np.isfinite(log_det)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("runs", [1, 2, 37])
def test_the_routines_equal_numpy(runs, order):
    root = np.random.default_rng(runs).standard_normal((runs, runs))
    matrix = np.array(root @ root.T + np.eye(runs), order=order)
    before, log_det = matrix.copy(), np.linalg.slogdet(matrix)[1]
    expected = np.linalg.inv(matrix), np.linalg.inv(np.linalg.cholesky(matrix))
    for use, dense in zip(USES, expected):
        np.testing.assert_allclose(use(matrix)[0], dense, atol=1e-12)
        assert use(matrix)[1] == pytest.approx(log_det)
    np.testing.assert_array_equal(matrix, before)


def test_a_fit_that_calls_lapack_works_beside_a_cache():
    assert sb.fit(labelled(*make(301, 3))).converged
