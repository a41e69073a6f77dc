"""Calibration."""

import dense
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import HELD, SEEN, TIME, TRUTH, X, Y, fitted, labelled, quietly, simulate
from scipy.stats import norm

import stilt_bayes as sb
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference import nuts

BRIEF = {"chains": 1, "draws": 100, "warmup": 100, "target_accept": 0.85}


@pytest.mark.slow
@pytest.mark.parametrize("count", [9, 150], ids=["all observations", "summaries"])
def test_a_linear_gaussian_case_matches_its_exact_posterior(count):
    def slopes(time):
        return np.c_[np.ones(len(time)), (time - 2005) / 50]

    emulator = sb.fit(labelled(X, X @ slopes(TIME).T, TIME), model="conjugate")
    random = np.random.default_rng(0)
    time = np.sort(random.uniform(2000, 2011, count))
    noise = 0.1**2 * 0.5 ** np.abs(time[:, None] - time) + 0.1**2 * np.eye(count)
    value = slopes(time) @ TRUTH[0] + random.multivariate_normal(np.zeros(count), noise)
    priors = {"a": dist.Normal(0.5, 0.08), "b": dist.Normal(15.0, 0.8)}
    found = sb.calibrate(
        emulator,
        {"time": time, "value": value},
        covariance=noise,
        priors=priors,
        discrepancy=False,
        draws=1000,
    )
    weighted, precision = np.linalg.solve(noise, slopes(time)).T, np.diag([0.08**-2, 0.8**-2])
    covariance = np.linalg.inv(weighted @ slopes(time) + precision)
    mean, sd = covariance @ (weighted @ value + precision @ [0.5, 15]), np.sqrt(np.diag(covariance))
    assert found.converged
    assert found.samples["a"].dims == ("chain", "draw")
    np.testing.assert_allclose((found.summary()["mean"] - mean) / sd, 0, atol=0.08)
    np.testing.assert_allclose(found.summary()["sd"], sd, rtol=0.06)
    np.testing.assert_allclose((list(found.best.values()) - mean) / sd, 0, atol=0.01)
    np.testing.assert_allclose(
        found.predict().std,
        np.einsum("ti,ij,tj->t", slopes(TIME), covariance, slopes(TIME)) ** 0.5,
        rtol=0.12,
    )


def test_the_likelihood_and_the_projection_equal_the_dense_ones(runs, monkeypatch):
    """With a control input, a scale, a discrepancy and the emulator's covariance between points."""
    emulator = sb.fit(runs, parameters=HELD)
    monkeypatch.setattr("stilt_bayes.Emulator.correction", lambda *_: None)
    idle, sample = [], nuts.sample

    def spy(problem, *arguments, **options):
        """Note the idle coordinates of the held parameters, which count in `lp` too."""
        draws = sample(problem, *arguments, **options)
        idle.append(-0.5 * np.sum(draws.z[..., ~problem.free] ** 2, axis=-1).ravel())
        return draws

    monkeypatch.setattr(nuts, "sample", spy)
    values = dense.values_of(emulator)
    at = np.array([0, 3, 3, 8, 2, 11])
    control = np.array([12.0] * 4 + [17.0] * 2)
    seen = pd.DataFrame({"time": TIME[at], "value": Y[0, at], "B": control})
    own = {"scale": 1.1, "discrepancy_sd": 0.3, "discrepancy_range": 4.0, "control_range": 0.7}
    with quietly():
        found = sb.calibrate(emulator, seen, sd=0.2, fixed=own, **BRIEF)
    assert list(found.samples) == ["a"]
    wanted_at, settings = np.r_[at, np.arange(12)], np.r_[control, [15.0] * 12]
    places = np.c_[TIME[wanted_at] / 4, settings / np.ptp(X[:, 1]) / 0.7]
    densities, means, variances = [], [], []
    for a in found.samples["a"].values.ravel():
        x = np.c_[np.full(18, a), settings]
        gain = np.linalg.solve(
            dense.between(X, X, values) + values["zeta"] * np.eye(20), dense.between(X, x, values)
        ).T
        spread = (
            dense.between(x, x, values)
            + values["zeta"] * (settings[:, None] == settings)
            - gain @ dense.between(X, x, values)
        )
        trend = (dense.regressors(x, TIME) @ values["beta"]).reshape(18, 12)
        series = trend + gain @ (Y - (dense.regressors(X, TIME) @ values["beta"]).reshape(20, 12))
        mean = 1.1 * series[np.arange(18), wanted_at]
        along = dense.along(TIME, 0.8)[np.ix_(wanted_at, wanted_at)]
        joint = 1.21 * spread * along + 0.09 * dense.matern(places, places, 1)
        known, error = joint[:6, :6] + 0.04 * np.eye(6), seen["value"].to_numpy() - mean[:6]
        link = np.linalg.solve(known, joint[:6, 6:]).T
        densities.append(
            -0.5 * (np.linalg.slogdet(known)[1] + error @ np.linalg.solve(known, error))
        )
        means.append(mean[6:] + link @ error)
        variances.append(np.diag(joint[6:, 6:] - link @ joint[:6, 6:]))

    jacobian = norm.logpdf(
        norm.ppf((found.samples["a"].values.ravel() - X[:, 0].min()) / np.ptp(X[:, 0]))
    )
    assert (
        np.ptp(
            found.to_arviz()["sample_stats"]["lp"].values.ravel() - idle[0] - jacobian - densities
        )
        < 1e-6
    )
    projection = found.predict({"b": 15})
    np.testing.assert_allclose(projection.mean, np.mean(means, axis=0), rtol=1e-7)
    np.testing.assert_allclose(
        projection.std**2, np.mean(variances, axis=0) + np.var(means, axis=0), rtol=1e-6
    )
    with pytest.raises(sb.InputError, match="controls="):
        found.predict()


@pytest.mark.slow
def test_the_discrepancy_keeps_the_truth_covered_under_a_bias(emulator):
    biased, distances = SEEN.assign(value=SEEN["value"] + 0.5 * np.sin((TIME - 2000) / 3)), []
    for discrepancy in (True, False):
        with quietly():
            table = sb.calibrate(emulator, biased, discrepancy=discrepancy, **BRIEF).summary()[:2]
        distances.append(np.abs((table["mean"] - TRUTH[0]) / table["sd"]).max())
    assert distances[0] < 2.5
    assert distances[1] > 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [("stilt", "nuts"), ("adaptive", "map"), ("levels", "map")], ids=str
)
def test_other_emulators_calibrate_with_estimated_noise(case):
    # Only repeats tell the noise from the emulator's own error, which here is about as large.
    noise = 0.03 * np.random.default_rng(0).standard_normal((3, 12))
    seen = {"time": np.tile(TIME, 3), "value": (simulate(TRUTH, TIME) + noise).ravel()}
    with quietly():
        found = sb.calibrate(fitted(*case), seen, **BRIEF)
    table = found.summary()
    assert (np.abs(table["mean"][:2] - TRUTH[0]) < 4 * table["sd"][:2]).all()
    assert table.loc["b", "narrowed"] < 0.7
    assert table.loc["noise_sd", "mean"] == pytest.approx(noise.std(), rel=0.25)
    lower, upper = found.predict(noise=True).interval(0.99)
    values = seen["value"].reshape(3, 12)
    assert ((lower.values < values) & (values < upper.values)).all()


def test_only_errors_that_contradict_the_ar1_covariance_are_corrected():
    random, time, found = np.random.default_rng(0), np.arange(12.0), []
    noise = np.linalg.cholesky(dense.covariance(X, time, HELD)) @ random.standard_normal(240)
    for drift in (0, 30):
        y = noise.reshape(20, 12) + drift * np.outer(random.standard_normal(20), time)
        emulator = sb.fit(labelled(X, y, TIME), parameters=HELD)
        with numerics():
            found.append(emulator.correction(emulator.predictor))
    assert found[0] is None
    assert abs(np.corrcoef(found[1].patterns[0], time)[0, 1]) > 0.99
    # The drift is pure noise, so little of it is left in a corrected prediction.
    assert np.ptp(found[1].shrink(found[1].centre + time[None]) - found[1].centre) < 3


def test_separate_modes_are_found_weighed_and_reported():
    x = np.linspace(-1, 2, 20)
    emulator = sb.fit(sb.Ensemble(x, np.where(x < 0, 4, 1) * x**2 + 0.001 * np.sin(99 * x)))
    with pytest.warns(sb.StiltBayesWarning, match="2 separate modes"):
        found = sb.calibrate(emulator, 1.5, sd=0.05, discrepancy=False)
    grid = np.linspace(-1, 2, 3001)
    predicted = emulator.predict(grid)
    sd = np.sqrt(predicted.std.values**2 + 0.05**2)
    density = np.exp(-0.5 * ((predicted.mean.values - 1.5) / sd) ** 2) / sd
    assert found.converged
    np.testing.assert_allclose(found.modes["x1"], [1.5**0.5, -(0.375**0.5)], atol=0.02)
    assert found.modes["share"][1] == pytest.approx(
        density[grid > 0].sum() / density.sum(), abs=0.03
    )


@pytest.mark.slow
def test_a_text_input_is_learnt():
    kind = np.array(["ice", "rock"])[np.arange(20) % 2]
    runs = sb.Ensemble(
        {"a": X[:, 0], "b": X[:, 1], "bed": kind}, Y + 3 * (kind == "rock")[:, None], TIME
    )
    with quietly():
        found = sb.calibrate(
            sb.fit(runs),
            SEEN.assign(value=SEEN["value"] + 3),
            discrepancy=False,
            fixed={"b": 16},
            **BRIEF,
        )
    assert found.best["bed"] == "rock"
    assert found.probabilities()["bed"]["rock"] > 0.9
    assert list(found.to_dataframe()) == ["a", "bed"]


@pytest.mark.parametrize(
    ("seen", "options", "words"),
    [
        (SEEN.assign(time=TIME - 500), {}, "within the record"),
        (SEEN.drop(columns="time"), {}, "time="),
        (SEEN.rename(columns={"value": "value (C)"}), {}, "in C"),
        (SEEN.rename(columns={"value": "u", "sd": "v"}), {}, "variable="),
        (SEEN, {"sd": -1}, "zero or more"),
        (SEEN, {"covariance": -np.eye(12)}, "semi-definite"),
        (SEEN, {"fixed": {"a": 0.5, "b": 12}}, "at least one"),
        (SEEN, {"fixed": {"a": 7}}, "outside the range"),
        (SEEN, {"priors": {"c": dist.Normal()}}, "no input 'c'"),
        (SEEN, {"priors": {"b": dist.Normal()}}, "outside the range"),
        (SEEN, {"delimeter": ","}, "Did you mean"),
    ],
)
def test_bad_calibrations_are_refused(emulator, seen, options, words):
    with pytest.raises(sb.InputError, match=words):
        sb.calibrate(emulator, seen, **options)
