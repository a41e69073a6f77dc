"""Shapley effects, for inputs that depend on each other."""

import numpy as np
import pandas as pd
import pytest

import stilt_bayes as sb


@pytest.mark.parametrize("link", [0.0, 0.8])
def test_a_linear_gaussian_case_has_its_exact_effects(link):
    random = np.random.default_rng(0)
    x = random.uniform(-6, 6, (20, 3))
    emulator = sb.fit(sb.Ensemble(x, x @ [1, 0, 1]), model="conjugate")
    covariance = [[1, link, 0], [link, 1, 0], [0, 0, 1]]
    joint = pd.DataFrame(
        random.multivariate_normal([0] * 3, covariance, 4000), columns=["x1", "x2", "x3"]
    )
    found = sb.sensitivity(emulator, joint, extrapolate=True)
    # The idle input stands in for the first, and so gets half of what they share.
    np.testing.assert_allclose(found.shapley, [0.5 - link**2 / 4, link**2 / 4, 0.5], atol=0.04)
    assert float(found.shapley.sum()) == pytest.approx(1, abs=0.01)
    assert "Shapley" in str(found)


def test_independent_inputs_have_none_and_few_samples_are_refused(emulator, points):
    assert not hasattr(sb.sensitivity(emulator, samples=64), "shapley")
    with pytest.raises(sb.InputError, match="at least 100"):
        sb.sensitivity(emulator, points)
