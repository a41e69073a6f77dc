"""Every model, under both methods, behaves as an emulator should."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import MODELS, fitted, make, simulate

import stilt_bayes as sb

EVERY = [
    pytest.param(case, marks=[pytest.mark.slow] * (model != "stilt" and case[1:] != ("map", False)))
    for model in MODELS
    for case in [(model, "map", False), (model, "nuts", False), (model, "map", True)]
]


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

    covariance = found.covariance().values.reshape(3, *[truth.size // 3] * 2)
    np.testing.assert_allclose(
        np.einsum("pii->pi", covariance).ravel(), found.std.values.ravel() ** 2, 1e-9
    )
    paths = found.sample(4000, seed=1).values.reshape(4000, 3, -1)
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


@pytest.mark.parametrize("model", ["stilt", pytest.param("adaptive", marks=pytest.mark.slow)])
@pytest.mark.parametrize("x64", [False, True])
def test_the_function_works_under_jit_grad_and_vmap(model, x64, points):
    emulator, step = fitted(model), 1e-4
    moved = emulator.predict(
        np.vstack([points[0] + step * np.eye(2), points[0] - step * np.eye(2)])
    )
    values = (moved.mean + moved.std**2).sum("time").values
    with jax.enable_x64(x64):
        function = emulator.as_function()
        slopes = jax.jit(jax.vmap(jax.grad(lambda theta: sum(function(theta)).sum())))(points)
    np.testing.assert_allclose(slopes[0], (values[:2] - values[2:]) / (2 * step), rtol=1e-4)
    assert not jax.enable_x64.value


def test_points_in_any_form(emulator, points):
    wanted = emulator.predict(points).mean.values
    table = pd.DataFrame(
        {"B (m)": points[:, 1], "note": "x", "A": points[:, 0]}, index=["p", "q", "r"]
    )
    forms = [
        table,
        {"b": points[:, 1], "a": points[:, 0]},
        points.tolist(),
        xr.DataArray(points[:, ::-1], {"input": ["b", "a"]}, ("point", "input")),
    ]
    for form in forms:
        np.testing.assert_array_equal(emulator.predict(form).mean, wanted)
    for form in (points[0], {"a": 0.3, "b": 12}, table.iloc[0]):
        np.testing.assert_allclose(emulator.predict(form).mean, wanted[:1], rtol=1e-12)
    assert list(emulator.predict(table).mean["point"].values) == ["p", "q", "r"]


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (
            {"a": 0.5, "b": 25},
            r"b = 25 is outside the range of the runs, 10.25 to 19.75.*extrapolate=True",
        ),
        ({"a": 0.5}, "lack the input b"),
        ([0.5, 12, 3], "3 values"),
        ([[0.5, np.nan]], "no finite value for b"),
        ({"a": 0.5, "b": "deep"}, "'deep'"),
        ({"a": 0.5, "b (km)": 12}, "in km"),
        (np.empty((0, 2)), "no points"),
    ],
)
def test_bad_points_are_refused(emulator, form, words):
    with pytest.raises(sb.InputError, match=words):
        emulator.predict(form)


def test_batches_do_not_change_predictions(emulator, monkeypatch):
    x = np.random.default_rng(0).uniform([0.1, 11], [0.9, 19], (11, 2))
    whole = emulator.predict(x)
    monkeypatch.setattr("stilt_bayes.models.common.predictor._POINT_BATCH", 80)
    pieces = emulator.predict(x)
    xr.testing.assert_allclose(pieces.to_dataset(), whole.to_dataset(), rtol=1e-9)
    assert pieces.sample(3).shape == (3, 11, 12)
