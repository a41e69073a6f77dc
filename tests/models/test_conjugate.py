"""The conjugate model."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import labelled, make
from scipy import stats

import stilt_bayes as sb


def test_conjugate_with_a_prior_is_a_multivariate_t(points):
    x, y, _ = make()
    y, held = y[:, -1], {"kappa": 1.0, "phi": [0.3, 4.0]}
    prior = {
        "mean": [5.0, 1, 0],
        "covariance": np.diag([9.0, 4, 1]) + 0.2,
        "shape": 3.0,
        "scale": 2.0,
    }
    emulator = sb.fit(
        labelled(x, y), model="conjugate", parameters={"phi": held["phi"]}, conjugate_prior=prior
    )
    both = np.vstack([x, points])
    basis = np.c_[np.ones(23), both]
    joint = dense.between(both, both, held) + basis @ prior["covariance"] @ basis.T
    centre = basis @ prior["mean"]
    gain, error = np.linalg.solve(joint[:20, :20], joint[:20, 20:]).T, y - centre[:20]
    squares = 2 * prior["scale"] + error @ np.linalg.solve(joint[:20, :20], error)
    scale = np.sqrt(squares / 26 * np.diag(joint[20:, 20:] - gain @ joint[:20, 20:]))
    law, found = stats.t(26, centre[20:] + gain @ error, scale), emulator.predict(points)
    np.testing.assert_allclose(
        [found.mean, found.std, found.quantile(0.99)], [law.mean(), law.std(), law.ppf(0.99)], 1e-6
    )


def test_conjugate_takes_a_function_as_its_basis(points, tmp_path):
    def basis(x):
        return jnp.stack([x[:, 0] ** 0, x[:, 0], x[:, 1] ** 2], axis=1)

    x, y, _ = make()
    y, held = y[:, -1], {"kappa": 1.0, "phi": [0.3, 4.0]}
    emulator = sb.fit(
        labelled(x, y), model="conjugate", trend=basis, parameters={"phi": held["phi"]}
    )
    terms = np.c_[np.ones(20), x[:, 0], x[:, 1] ** 2]
    left_out = sb.cross_validate(emulator, holdout=[0, 1])
    wanted = dense.krige(
        dense.between(x[2:], x[2:], held),
        dense.between(x[:2], x[2:], held),
        1,
        terms[2:],
        terms[:2],
        y[2:],
    )
    np.testing.assert_allclose(
        [left_out.mean, left_out.std**2 / emulator.parameters["sigma2"]], wanted, 1e-6
    )
    np.testing.assert_allclose(
        emulator.as_function()(points[0])[0], emulator.predict(points).mean[0], 1e-6
    )
    emulator.save(path := tmp_path / "e.nc")
    for wrong in (None, lambda x: x):
        with pytest.raises(sb.InputError, match="trend=function"):
            sb.load(path, trend=wrong)
    assert sb.load(path, trend=basis).predict(points).mean.equals(emulator.predict(points).mean)
