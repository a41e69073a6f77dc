"""The correlation of held-out errors, against its definition."""

import numpy as np
import pytest
from conftest import fitted

from stilt_bayes.fits.patterns import blended, leading_patterns


@pytest.mark.parametrize("true", [-0.9, 0, 0.6])
@pytest.mark.parametrize("coherent", [False, True])
def test_two_series_have_the_dense_correlation(true, coherent):
    one, other = np.random.default_rng(0).standard_normal((2, 200, 12)).cumsum(axis=2)
    errors = one, true * one + np.sqrt(1 - true**2) * other
    variable = fitted().ensemble.variable
    a, b = blends = [blended(error, 4, variable, np.arange(12)) for error in errors]
    patterns = leading_patterns(blends, np.arange(24), 24, 24, coherent)
    found = patterns.T @ patterns
    dense = (1 - a.share) * a.shapes.T @ a.shapes + a.share * a.waves.rows.T @ a.waves.rows
    np.testing.assert_allclose(found[:12, :12], dense, atol=1e-9)
    if coherent:
        assert np.diag(found[:12, 12:]).mean() == pytest.approx(true, abs=0.1)
    else:
        wanted = np.sqrt((1 - a.share) * (1 - b.share)) * a.shapes.T @ b.shapes
        np.testing.assert_allclose(found[:12, 12:], wanted, atol=1e-9)
