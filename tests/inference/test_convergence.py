"""R-hat and ESS, against ArviZ's."""

import numpy as np
import pytest
import xarray as xr

from stilt_bayes.inference import arviz
from stilt_bayes.inference.convergence import convergence


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(4, 500), (2, 25), (3, 101), (1, 200), (2, 9)])
def test_they_equal_arviz(shape):
    """On draws that are independent, sticky, antithetic, drifting, tied, and in chains apart."""
    noise = np.random.default_rng(shape).standard_normal((*shape, 6))
    draws = noise.copy()
    for i in range(1, shape[1]):
        draws[:, i] += [0, 0.9, -0.6, 1, 0.5, 0] * draws[:, i - 1]
    draws[..., 4] = np.round(draws[..., 4])
    draws[0, :, 5] += 1
    az, found = arviz.library(), convergence(draws)

    def data(values):
        return xr.Dataset({"x": (("chain", "draw", "parameter"), values)})

    chains = draws if shape[0] > 1 else draws.reshape(2, -1, 6)
    tails = az.ess(data(draws), method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(found["r_hat"], az.rhat(data(chains))["x"], rtol=1e-9)
    np.testing.assert_allclose(found["ess_bulk"], az.ess(data(draws))["x"], rtol=1e-9)
    np.testing.assert_allclose(found["ess_tail"], tails["x"], rtol=1e-9)
