"""Every model, under both methods, behaves as an emulator should."""

import pickle

import numpy as np
import pytest
import xarray as xr
from conftest import MODELS, fitted, make, simulate

import stilt_bayes as sb

EVERY = [
    pytest.param(case, marks=[pytest.mark.slow] * (model != "stilt" and case[1:] != ("map", False)))
    for model in MODELS
    for case in [(model, "map", False), (model, "nuts", False), (model, "map", True)]
]


# After a chain of 25 draws, rounding decides whether the adaptive model gets this warning.
@pytest.mark.filterwarnings("ignore:Left-out runs contradict")
@pytest.mark.parametrize("case", EVERY, ids=lambda case: "-".join(map(str, case)))
def test_the_whole_interface(case, points, tmp_path):
    emulator, scalar = fitted(*case), case[2]
    found, truth = emulator.predict(points), simulate(points, make()[2])
    truth = truth[:, -1] if scalar else truth
    assert found.mean.dims == ("point", "time")[: 2 - scalar]
    assert found.mean.attrs["units"] == "K"
    assert np.abs(found.mean - truth).max() < 0.2
    assert (np.abs(found.mean - truth) < 6 * found.std).all()
    lower, upper = found.interval()
    assert ((lower < found.quantile(0.5)) & (found.quantile(0.5) < upper)).all()

    assert case[:2] == ("adaptive", "nuts") or emulator.fit.contradiction is None
    covariance = found.covariance().values.reshape(3, *[truth.size // 3] * 2)
    np.testing.assert_allclose(
        np.einsum("pii->pi", covariance).ravel(), found.std.values.ravel() ** 2, 1e-9
    )
    paths = found.sample(4000, seed=1, held_out=False).values.reshape(4000, 3, -1)
    np.testing.assert_allclose(np.cov(paths[:, 0].T), covariance[0], atol=0.2 * covariance[0].max())
    inside = (lower.values.reshape(3, -1) < paths) & (paths < upper.values.reshape(3, -1))
    assert inside.mean() == pytest.approx(0.95, abs=0.01)

    mean, variance = emulator.as_function()(points[0])
    np.testing.assert_allclose(mean, found.mean[0], rtol=1e-6)
    np.testing.assert_allclose(variance, found.std[0] ** 2, rtol=1e-5)
    check = sb.cross_validate(emulator, refit=False)
    assert check.explained > 0.95
    assert check.coverage > 0.75
    assert "Coverage" in str(check)

    emulator.save(tmp_path / "e.nc")
    for copy in (sb.load(tmp_path / "e.nc"), pickle.loads(pickle.dumps(emulator))):
        xr.testing.assert_identical(copy.predict(points).std, found.std)
        xr.testing.assert_identical(copy.parameters, emulator.parameters)
        assert str(copy) == str(emulator)
    if case[1] == "nuts":
        data = emulator.to_arviz()
        assert data["log_likelihood"]["output"].dims == ("chain", "draw", "run")
        assert np.isfinite(data["log_likelihood"]["output"]).all()
        assert found.parameter_share.min() > 0


def test_batches_do_not_change_predictions(emulator, monkeypatch):
    x = np.random.default_rng(0).uniform([0.1, 11], [0.9, 19], (11, 2))
    whole = emulator.predict(x)
    monkeypatch.setattr("stilt_bayes.models.common.batches._POINT_BATCH", 80)
    pieces = emulator.predict(x)
    xr.testing.assert_allclose(pieces.to_dataset(), whole.to_dataset(), rtol=1e-9)
    assert pieces.sample(3).shape == (3, 11, 12)
