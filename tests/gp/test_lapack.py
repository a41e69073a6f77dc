"""No answer comes from a factorisation that failed."""

import numpy as np
import pytest

import stilt_bayes as sb
from stilt_bayes.models.adaptive import blocks
from stilt_bayes.views import screening

USES = [screening._inverse, lambda matrix: blocks._left_out(matrix, np.eye(len(matrix)))]


@pytest.mark.parametrize("use", USES)
def test_a_matrix_that_is_no_covariance_is_refused(use):
    with pytest.raises(sb.FitError, match="not positive definite"):
        use(np.array([[1.0, 2.0], [2.0, 1.0]]))


def test_a_covariance_that_rounding_made_singular_is_still_inverted():
    matrix = np.array([[1.0, 1.0, 0.0], [1.0, 1.0 - 1e-15, 0.0], [0.0, 0.0, 4.0]])
    inverse, log_det = screening._inverse(matrix)
    np.testing.assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-3)
    assert np.isfinite(log_det)
