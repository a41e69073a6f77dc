"""stilt's model: its likelihood, its fit, its predictions and its validation."""

import dense
import jax
import numpy as np
import numpyro.distributions as dist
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


@pytest.mark.parametrize(
    "scheme", [{}, {"holdout": [7, 2, 11]}, {"folds": 4}, {"groups": list("abcd") * 5}]
)
def test_closed_form_validation_equals_predicting_without_the_runs(runs, scheme):
    emulator = sb.fit(runs, parameters=HELD)
    (x, y, time), values = make(), dense.values_of(emulator)
    found = sb.cross_validate(emulator, **scheme)
    order = np.random.default_rng(0).permutation(20)
    together = {"holdout": [2, 7, 11], "groups": [2, 6, 10, 14, 18]}.get(
        next(iter(scheme), None), [2]
    )
    if "folds" in scheme:
        together = next(order[i::4] for i in range(4) if 2 in order[i::4])
    mean, covariance = dense.predict(
        np.delete(x, together, 0), np.delete(y, together, 0), time, values, x[2]
    )
    np.testing.assert_allclose(found.mean.sel(run=2), mean, rtol=1e-8)
    np.testing.assert_allclose(found.std.sel(run=2) ** 2, np.diag(covariance), rtol=1e-7)


def test_scores_follow_their_definitions(emulator):
    found = sb.cross_validate(emulator, level=0.5)
    error, std = (found.actual - found.mean).values, found.std.values
    z, half = error / std, norm.ppf(0.75)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    assert found.coverage == pytest.approx(np.mean(np.abs(z) <= half))
    np.testing.assert_allclose(found.coverage_by_time, np.mean(np.abs(z) <= half, axis=0))
    assert found.crps == pytest.approx(
        np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    )
    assert found.interval_score == pytest.approx(
        np.mean(std * (2 * half + 4 * np.maximum(np.abs(z) - half, 0)))
    )
    np.testing.assert_allclose(found.standardized_errors, z)


def test_a_refit_never_sees_the_withheld_runs(emulator, runs):
    found = sb.cross_validate(emulator, holdout=[3, 4, 5, 6], refit=True)
    alone = sb.fit(runs.subset(np.r_[:3, 7:20])).predict(runs.design[3:7], extrapolate=True)
    np.testing.assert_allclose(found.mean, alone.mean, rtol=1e-10)


def test_scores_from_few_runs_ask_for_a_refit(emulator, runs):
    few = sb.fit(runs.subset(slice(9)))
    assert "refit=True" in sb.cross_validate(few).notes[0]
    assert not sb.cross_validate(emulator).notes


def test_runs_outside_the_rest_can_be_skipped(emulator, runs):
    x = runs.design.values
    found = sb.cross_validate(emulator, extrapolate=False)
    assert set(found.skipped) == {*x.argmin(axis=0), *x.argmax(axis=0)}
    assert found.mean.sizes["run"] == 20 - len(found.skipped)


def test_each_runs_density_is_conditional_on_the_others(runs):
    emulator, (x, y, time) = sb.fit(runs, parameters=HELD), make()
    mean, covariance = dense.predict(x[1:], y[1:], time, dense.values_of(emulator), x[0])
    found = emulator.to_arviz()["log_likelihood"]["output"].values[0, 0, 0]
    assert found == pytest.approx(multivariate_normal(mean, covariance).logpdf(y[0]))


def test_holding_bounding_starting_and_priors(runs, emulator):
    part = sb.fit(runs, parameters={"phi": {"A": 0.9}, "rho": 0.0})
    assert part.parameters["phi"].values[0] == 0.9
    assert part.parameters["rho"] == 0
    assert list(part.summary()["status"][["phi[a]", "phi[b]"]]) == ["fixed", ""]
    bounded = sb.fit(runs, bounds={"rho": (0.1, 0.2)})
    assert bounded.summary().loc["rho", "status"] == "on its upper bound"
    restarted = sb.fit(runs, start=dense.values_of(emulator), starts=1)
    assert restarted.log_likelihood == pytest.approx(emulator.log_likelihood, abs=1e-4)
    again = sb.fit(runs, parameters=emulator.parameters)
    assert again.log_likelihood == pytest.approx(emulator.log_likelihood, rel=1e-9)
    assert sb.fit(runs, priors={"rho": dist.Beta(3e4, 7e4)}).parameters["rho"] == pytest.approx(
        0.3, abs=0.01
    )
    level = sb.fit(runs, parameters={"beta": {"time": 0.0}})
    assert level.parameters["beta"].sel(term="time") == 0
    assert level.converged


def test_a_fit_that_stops_early_says_so(runs):
    with pytest.warns(sb.StiltBayesWarning, match="max_iterations"):
        assert not sb.fit(runs, max_iterations=1).converged


def test_stilts_box_is_widened_only_where_it_does_harm():
    x, y, time = make()
    runs = labelled(x, y * 1e-9, time)
    default, kept = sb.fit(runs), sb.fit(runs, bounds="stilt")
    assert "scaled bounds" in default.notes[0]
    assert not kept.notes
    assert default.log_likelihood > kept.log_likelihood + 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"method": "mcmc"}, "map, nuts"),
        ({"trend": ["c"]}, "trend term"),
        ({"parameters": {"rho": 1.0}}, "between 0 and 1"),
        ({"parameters": {"kappa": -1}}, "kappa"),
        ({"parameters": {"phi": [1, 2, 3]}}, "one for each of a, b"),
        ({"parameters": {"sigma": 1}}, "rho, kappa"),
        ({"bounds": {"rho": (0.5, 0.2)}}, "below the upper"),
        ({"bounds": "wide"}, "stilt, scaled"),
        ({"priors": {"kappa": dist.Normal(0, 1)}}, "truncate"),
        ({"priors": {"kappa": 3}}, "NumPyro distribution"),
        ({"regions": 2}, "only of: mixture"),
        ({"chains": 0}, "at least 1"),
        ({"tolerance": -1}, "positive"),
    ],
)
def test_bad_options_are_refused(runs, options, words):
    with pytest.raises(sb.InputError, match=words):
        sb.fit(runs, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"holdout": [20]},
        {"holdout": [1, 1]},
        {"folds": 1},
        {"folds": 21},
        {"groups": [1]},
        {"level": 95},
        {"folds": 2, "holdout": [1]},
    ],
)
def test_bad_validation_options_are_refused(emulator, options):
    with pytest.raises(sb.InputError, match=next(iter(options))):
        sb.cross_validate(emulator, **options)
