"""stilt's model: its likelihood, its fit and its predictions."""

import dense
import jax
import numpy as np
import pytest
from conftest import HELD, labelled, make
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal, norm

import stilt_bayes as sb
from stilt_bayes.models.stilt import process

AXES = {
    "even": 2000.0 + np.arange(12),
    "uneven and unsorted": 2000 + np.array([5, 0, 1, 2, 2.5, 9, 6, 7, 8, 20, 21, 11.3]),
}


@pytest.mark.parametrize("time", AXES.values(), ids=AXES)
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_and_predictions_equal_the_dense_ones(time, seed, points):
    x, y, _ = make(seed=seed)
    random = np.random.default_rng(seed)
    held = {name: np.multiply(value, random.uniform(0.5, 1.2)) for name, value in HELD.items()}
    emulator = sb.fit(labelled(x, y, time), parameters=held)
    values = dense.values_of(emulator)
    np.testing.assert_allclose(
        values["beta"], np.linalg.lstsq(dense.regressors(x, time), y.ravel())[0], 1e-6
    )
    assert emulator.log_likelihood == pytest.approx(
        dense.log_likelihood(x, y, time, values), rel=1e-9
    )
    found = emulator.predict(points)
    np.testing.assert_array_equal(found.mean["time"], time)
    for i, point in enumerate(points):
        mean, covariance = dense.predict(x, y, time, values, point)
        np.testing.assert_allclose(found.mean[i], mean, rtol=1e-8)
        np.testing.assert_allclose(found.covariance()[i], covariance, rtol=1e-7)
        np.testing.assert_allclose(
            found.interval(0.9)[1][i], norm.ppf(0.95, mean, np.diag(covariance) ** 0.5), 1e-8
        )


def test_many_runs_predict_as_the_dense_computation_does(points):
    x, y, time = make(runs=100, times=3)
    emulator = sb.fit(labelled(x, y, time), parameters=HELD, fix_trend=False)
    mean, covariance = dense.predict(x, y, time, dense.values_of(emulator), points[0])
    found = emulator.predict(points)
    np.testing.assert_allclose(
        [found.mean[0], found.std[0] ** 2], [mean, np.diag(covariance)], 1e-7
    )


@pytest.mark.parametrize("times", [12, 40])
def test_a_free_trend_is_generalised_least_squares_and_integrates_out(times):
    x, y, time = make(times=times)
    runs = labelled(x, y, time)
    emulator = sb.fit(runs, parameters=HELD, fix_trend=False)
    terms, values = dense.regressors(x, time), dense.values_of(emulator)
    weighted = np.linalg.solve(dense.covariance(x, time, HELD), terms).T
    np.testing.assert_allclose(
        values["beta"], np.linalg.solve(weighted @ terms, weighted @ y.ravel()), 1e-6
    )
    assert emulator.log_likelihood == pytest.approx(
        dense.log_likelihood(x, y, time, values), rel=1e-9
    )

    def gap(held):
        """The public model's density less the dense marginal likelihood: a constant."""
        weighted = np.linalg.solve(dense.covariance(x, time, held), terms).T
        beta = np.linalg.solve(weighted @ terms, weighted @ y.ravel())
        marginal = (
            dense.log_likelihood(x, y, time, held | {"beta": beta})
            - np.linalg.slogdet(weighted @ terms)[1] / 2
        )
        return density({name: np.asarray(value) for name, value in held.items()}) - marginal

    model = sb.stilt_model(runs, fix_trend=False)
    with jax.enable_x64(True):
        density = jax.jit(lambda values: log_density(model, (), {}, values)[0])
        assert float(gap(HELD)) == pytest.approx(
            float(gap(HELD | {"rho": 0.3, "kappa": 4.0})), abs=1e-6
        )
    with pytest.raises(sb.InputError, match="enable_x64"):
        model()


def test_the_fit_is_a_maximum_of_the_dense_likelihood(emulator):
    x, y, time = make()
    values = dense.values_of(emulator)
    assert emulator.converged
    assert emulator.log_likelihood == pytest.approx(
        dense.log_likelihood(x, y, time, values), rel=1e-7
    )
    for name in ("kappa", "phi"):
        for factor in (0.98, 1.02):
            assert (
                dense.log_likelihood(x, y, time, values | {name: values[name] * factor})
                < emulator.log_likelihood
            )


@pytest.mark.parametrize(
    ("trend", "best"), [(["time"], -464.4824), ("constant", -464.3998), ("linear", -464.4774)]
)
def test_toy_reaches_the_best_optimum_with_no_start(trend, best):
    emulator = sb.fit(sb.datasets.toy(), trend=trend)
    assert emulator.log_likelihood == pytest.approx(best, abs=1e-4)
    assert emulator.summary().loc["zeta", "status"] == "on its lower bound"
    if trend == ["time"]:
        found = [emulator.parameters[name].item() for name in ("rho", "kappa", "zeta", "phi")]
        np.testing.assert_allclose(found, [0.98242, 1076.06, 0.0024086, 3.9346], rtol=5e-5)


def test_a_second_fit_of_the_same_shape_traces_nothing(emulator, monkeypatch):
    sb.fit(labelled(*make()))
    monkeypatch.setattr(process, "draw", lambda priors: pytest.fail("the model was traced again"))
    assert sb.fit(labelled(*make(seed=5))).converged


def test_the_likelihoods_data_does_not_grow_with_the_series():
    from stilt_bayes.models.common.options import Options
    from stilt_bayes.models.stilt.fitting import Work

    sizes = [
        sum(map(np.size, jax.tree.leaves(Work(labelled(*make(times=n)), Options()).data)))
        for n in (50, 5000)
    ]
    assert sizes[0] == sizes[1]


def test_each_runs_density_is_conditional_on_the_others(runs):
    emulator, (x, y, time) = sb.fit(runs, parameters=HELD), make()
    mean, covariance = dense.predict(x[1:], y[1:], time, dense.values_of(emulator), x[0])
    found = emulator.to_arviz()["log_likelihood"]["output"].values[0, 0, 0]
    assert found == pytest.approx(multivariate_normal(mean, covariance).logpdf(y[0]))


def test_stilts_box_is_widened_only_where_it_does_harm():
    x, y, time = make()
    runs = labelled(x, y * 1e-9, time)
    default, kept = sb.fit(runs), sb.fit(runs, bounds="stilt")
    assert "scaled bounds" in default.notes[0]
    assert not kept.notes
    assert default.log_likelihood > kept.log_likelihood + 100


def test_a_little_noise_in_a_long_series_does_not_hold_the_fit_on_a_lower_peak():
    random, time = np.random.default_rng(0), np.linspace(0, 1, 1000)

    def exact(x):
        return (1 + x[:, :1]) * np.sin(6 * time + 3 * x[:, 1:2]) + x[:, 2:] * time

    x, new = random.random((100, 3)), random.uniform(0.1, 0.9, (50, 3))
    runs = sb.Ensemble(x, exact(x) + random.normal(0, 0.1, (100, 1000)), time)
    emulator = sb.fit(runs)
    for rho in (0.1, 0.5, 0.99):
        held = sb.fit(runs, parameters={"rho": rho})
        assert emulator.fit.log_likelihood >= held.fit.log_likelihood
    errors = emulator.predict(new).mean.values - exact(new)
    assert np.mean(errors**2) < 0.01 * exact(new).var(axis=0).mean()
