"""The mixture of kernels."""

import dense
import numpy as np
import pytest
from conftest import fitted, labelled, make
from scipy import stats

import stilt_bayes as sb


def test_the_mixture_kernel_equals_its_formula(points):
    emulator, (x, y, _) = fitted("mixture", scalar=True), make()
    values, both, y = dense.values_of(emulator), np.vstack([x, points]), y[:, -1]
    z = 2 * (both - (x.min(axis=0) + x.max(axis=0)) / 2) / np.ptp(x, axis=0)
    gates = np.exp(emulator.fit.constants["gates"].values @ np.c_[np.ones(23), z].T)
    weights = (gates / gates.sum(axis=1, keepdims=True)).mean(axis=0)
    basis = np.c_[np.ones(23), 2 * (both - x.mean(axis=0)) / np.ptp(x, axis=0)]
    joint = 10 * basis @ basis.T + np.diag(values["zeta"][weights.argmax(axis=0)])
    joint += sum(
        k * np.outer(w, w) * dense.matern(both, both, phi)
        for k, w, phi in zip(values["kappa"], weights, values["phi"])
    )
    gain, found = np.linalg.solve(joint[:20, :20], joint[:20, 20:]).T, emulator.predict(points)
    np.testing.assert_allclose(found.mean, y.mean() + gain @ (y - y.mean()), rtol=1e-7)
    variance = y.var() * np.diag(joint[20:, 20:] - gain @ joint[:20, 20:])
    np.testing.assert_allclose(found.std**2, variance * 10 / 8, rtol=1e-6)
    wanted = stats.multivariate_normal(cov=joint[:20, :20]).logpdf((y - y.mean()) / y.std())
    assert emulator.log_likelihood == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_the_mixture_mostly_finds_one_region_in_a_stationary_process():
    x, single = make()[0], 0
    root = np.linalg.cholesky(
        dense.between(x, x, {"kappa": 1, "phi": [0.3, 3]}) + 1e-8 * np.eye(20)
    )
    for seed in range(5):
        emulator = sb.fit(
            labelled(x, root @ np.random.default_rng(seed).standard_normal(20)), model="mixture"
        )
        single += emulator.parameters.sizes["region"] == 1
    assert single >= 4
    assert list(emulator.waic.index) == [1, 2, 3]
