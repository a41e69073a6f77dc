"""Inputs are drawn as their prior says."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.ensemble.inputs.prior import InputPrior

RANGES = {"depth": (2, 6), "rate": (0.01, 10), "bed": ["ice", "rock", "sand"]}


def test_each_input_has_its_own_distribution():
    depth, rate, bed = InputPrior.of_ranges(RANGES, log=["rate"]).sample(1024, seed=0).T
    assert stats.kstest(depth, stats.uniform(2, 4).cdf).statistic < 0.002
    assert stats.kstest(rate, stats.loguniform(0.01, 10).cdf).statistic < 0.002
    np.testing.assert_allclose(np.bincount(bed.astype(int)), 1024 / 3, atol=2)


def test_a_distribution_is_cut_off_at_the_range_and_a_value_is_held():
    given = {"depth": dist.Normal(5, 1), "bed": "rock"}
    prior = InputPrior.of_ranges(RANGES).given(given, extrapolate=False)
    depth, _, bed = prior.sample(1024, seed=0).T
    assert stats.kstest(depth, stats.truncnorm(-3, 1, loc=5).cdf).statistic < 0.01
    assert (bed == 1).all()
    assert "depth lies outside the range" in prior.notes[0]
    with pytest.raises(sb.ExtrapolationError, match="Check its unit"):
        prior.given({"depth": dist.Normal(5000, 1)}, extrapolate=False)
