"""Quantiles and scores of mixtures, against their definitions."""

import numpy as np
import pytest
from scipy import integrate, stats

from stilt_bayes.gp.components import Components


@pytest.mark.parametrize("dof", [None, 5.0])
@pytest.mark.parametrize("seed", range(3))
def test_mixture_quantiles_invert_the_distribution_function(dof, seed):
    random = np.random.default_rng(seed)
    means = 10.0**seed * random.standard_normal((6, 40))
    sds = np.exp(random.standard_normal((6, 40)))
    law = stats.norm(means, sds) if dof is None else stats.t(dof, means, sds * np.sqrt(1 - 2 / dof))
    for q in (0.001, 0.3, 0.975):
        found = Components(means, sds**2, dof).quantile(q)
        np.testing.assert_allclose(law.cdf(found).mean(axis=0), q, atol=1e-7)


@pytest.mark.parametrize(
    ("dof", "count", "tolerance"), [(None, 1, 1e-7), (4.0, 1, 1e-7), (None, 400, 0.02)]
)
def test_crps_equals_its_integral(dof, count, tolerance):
    means = np.random.default_rng(0).standard_normal((count, 1))
    law = stats.norm(means, 2) if dof is None else stats.t(dof, means, 2 * np.sqrt(1 - 2 / dof))
    below = integrate.quad(lambda x: law.cdf(x).mean() ** 2, -np.inf, 1.5)[0]
    above = integrate.quad(lambda x: law.sf(x).mean() ** 2, 1.5, np.inf)[0]
    found = Components(means, np.full_like(means, 4), dof).crps(np.array([1.5]))
    assert found.item() == pytest.approx(below + above, rel=tolerance)
