"""One distribution for predictions, projections, propagations and derived quantities."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, SEEN, X, Y, fitted, quietly

import stilt_bayes as sb

POINT = {"a": [0.3, 0.6], "b": 12.0}
KINDS = ["prediction", "posterior", "between", "projection", "propagation", "derived"]


@functools.cache
def made(kind):
    with quietly():
        return {
            "prediction": lambda: fitted().predict(POINT, held_out=False),
            "posterior": lambda: fitted("stilt", "nuts").predict(POINT, held_out=False),
            "between": lambda: fitted().predict(POINT, time=[2001, 2004.5, 2011], held_out=True),
            "projection": lambda: sb.calibrate(fitted(), SEEN[:6], **BRIEF).predict(),
            "propagation": lambda: sb.propagate(fitted(), samples=256),
            "derived": lambda: fitted().predict(POINT).derive("max()"),
        }[kind]()


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_probabilities_and_samples_agree(kind):
    found = made(kind)
    lower, upper = found.quantile(0.1), found.quantile(0.7)
    np.testing.assert_allclose(found.probability(above=upper), 0.3, atol=1e-3)
    np.testing.assert_allclose(found.probability(above=lower, below=upper), 0.6, atol=1e-3)
    assert found.probability(below=5.0).dims == found.mean.dims
    with quietly():
        np.testing.assert_allclose((found.sample(4000) < upper).mean("sample"), 0.7, atol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_it_pickles_and_saves(kind, tmp_path):
    found = made(kind)
    found.save(tmp_path / "d.nc")
    for other in (pickle.loads(pickle.dumps(found)), sb.load(tmp_path / "d.nc")):
        xr.testing.assert_allclose(other.to_dataset(), found.to_dataset())
        with quietly():
            xr.testing.assert_allclose(other.sample(3), found.sample(3))
        assert str(other) == str(found)


@pytest.mark.parametrize("kind", ["prediction", "projection", "propagation"])
def test_functions_and_formulas_derive_the_same(kind):
    def rise(y):
        return y.sel(time=slice(2009, 2011)).mean("time") - y.sel(time=2001)

    found = made(kind)
    wanted = found.derive("mean(2009:2011) - at(2001)", samples=200)
    for function in (rise, lambda y: np.mean(y.values[9:]) - float(y[1])):
        np.testing.assert_allclose(found.derive(function, samples=200).samples, wanted.samples)
    assert (abs(wanted.mean - rise(found.mean)) < 0.3 * wanted.std).all()


def test_a_derived_sd_follows_from_the_held_out_covariance(emulator):
    found = emulator.predict(POINT, held_out=True)
    weights = np.eye(12)[11] - np.eye(12)[0]
    sd = np.sqrt(weights @ found.covariance().values @ weights)
    lower, upper = found.derive("at(2011) - at(2000)", samples=20_000).interval(0.8)
    reach = (found.quantile(0.9) - found.mean) / found.std
    np.testing.assert_allclose((upper - lower) / 2, sd * float(reach[0, 0]), rtol=0.03)


def test_times_between_the_records_own_are_linear(emulator):
    whole, found = emulator.predict(POINT), emulator.predict(POINT, time=[2004.25, 2000])
    weights = np.array([0.75 * np.eye(12)[4] + 0.25 * np.eye(12)[5], np.eye(12)[0]])
    np.testing.assert_allclose(found.mean, whole.mean.values @ weights.T)
    np.testing.assert_allclose(found.std, whole.std.values @ weights.T)
    mapped = weights @ whole.covariances()[0] @ weights.T
    correlation = found.covariances()[0, 0, 1] / found.std.values[0].prod()
    assert correlation == pytest.approx(mapped[0, 1] / np.sqrt(mapped[0, 0] * mapped[1, 1]))
    np.testing.assert_array_equal(found.mean["time"], [2004.25, 2000])
    with pytest.raises(sb.InputError, match="record"):
        emulator.predict(POINT, time=2050)


def test_an_ensemble_of_a_quantity_is_fitted_on_its_own(runs):
    peak = runs.derive(lambda y: y.max())
    np.testing.assert_array_equal(peak.output, Y.max(axis=1))
    assert sb.fit(peak).predict(POINT).mean.dims == ("point",)
    np.testing.assert_allclose(runs.derive("trend()").output, np.polyfit(range(12), Y.T, 1)[0])
    dated = sb.Ensemble(X, Y, pd.date_range("2000-07-01", periods=12, freq="12MS"))
    np.testing.assert_allclose(
        dated.derive("mean(2002:2004)").output, Y[:, 2:5].mean(axis=1), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda found: found.probability(), "Give a threshold"),
        (lambda found: found.probability(above="high"), "needs a number"),
        (lambda found: found.probability(above=3, below=1), "No value is both"),
        (lambda found: found.derive("median()"), "not a formula"),
        (lambda found: found.derive("mean(2081:2100)"), "record"),
        (
            lambda found: found.derive(
                lambda y: y.sel(time=slice(1, 2)).sum() * np.nan, samples=10
            ),
            "NaN",
        ),
        (lambda found: found.sample(10**9), "Ask for fewer"),
        (lambda found: found.quantile(np.full(10**7, 0.5)), "Ask for fewer"),
    ],
)
def test_bad_questions_are_refused(ask, words):
    with pytest.raises(sb.InputError, match=words):
        ask(made("prediction"))
