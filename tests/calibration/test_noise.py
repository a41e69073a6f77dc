"""The likelihood under each kind of noise, against quadrature and dense computations."""

import warnings

import dense
import habits
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, SEEN, TIME, TRUTH, X, fitted, quietly, simulate
from scipy import special, stats

import stilt_bayes as sb
from stilt_bayes.calibration.model.errors.noise import LIKELIHOODS
from stilt_bayes.calibration.model.tilted import LikeObservations
from stilt_bayes.inference import arviz
from stilt_bayes.io.observations import read_observations
from stilt_bayes.observations.noise import KINDS as CLASSES

SD, SHAPE = 0.3, {"student": 3.0, "negative_binomial": 0.2}
COUNTED = "poisson", "negative_binomial"
KINDS = ["normal", "student", "lognormal", *COUNTED]


def scipys(kind, true, sd=SD):
    positive, size = np.maximum(true, 1e-30), 1 / SHAPE["negative_binomial"]
    return {
        "normal": lambda: stats.norm(true, sd),
        "student": lambda: stats.t(SHAPE["student"], true, sd),
        "lognormal": lambda: stats.lognorm(sd, scale=positive),
        "poisson": lambda: stats.poisson(positive),
        "negative_binomial": lambda: stats.nbinom(size, size / (size + positive)),
    }[kind]()


def chance(kind, true, lower, upper):
    """The density of a value, or the probability of a bound whose ends are included."""
    law = scipys(kind, true)
    if lower == upper:
        return law.pmf(lower) if kind in COUNTED else law.pdf(lower)
    return law.cdf(upper) - law.cdf(lower - (kind in COUNTED))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "ends",
    [[(1, 1), (7, 7), (40, 40)], [(-np.inf, 4), (9, np.inf)], [(3, 12), (-np.inf, 4), (9, np.inf)]],
    ids=["values", "bounds", "intervals"],
)
def test_one_observation_equals_plain_quadrature(kind, ends, float64):
    """With a true value that is known far better than the noise, as well, and far worse."""
    ends = ends + [(0, 0)] * (kind in COUNTED and ends[0] == (1, 1))
    cases = [(*end, sd, z) for end in ends for sd in (1e-3, 0.3, 2, 100) for z in (-1.5, 0.5)]
    lower, upper, sd, z = np.array(cases, dtype=float).T
    known = np.isfinite(lower), np.isfinite(upper)
    finite = np.where(known[0], lower, upper), np.where(known[1], upper, lower)
    mean, bounded = finite[0] + 0.3 + z * sd, bool(lower[0] < upper[0])
    rows = LikeObservations(*finite, *known, kind, bounded, bounded and bool(known[0][0]))
    found = jax.jit(LIKELIHOODS[kind].tilted)(
        rows, mean, sd, SD + 0 * sd, SHAPE.get(kind, 1.0) + 0 * sd
    )
    for i, (log_mass, first, _) in enumerate(np.transpose(found)):
        edges = np.r_[mean[i] + sd[i] * np.linspace(-8, 8, 2001), np.linspace(-20, 60, 4001)]
        true, widths = (
            np.convolve(np.unique(edges), way, "valid") for way in ([0.5, 0.5], [1, -1])
        )
        masses = (
            chance(kind, true, lower[i], upper[i]) * stats.norm.pdf(true, mean[i], sd[i]) * widths
        )
        # A bound on a count has a saddlepoint approximation in it.
        assert log_mass == pytest.approx(
            np.log(masses.sum()), abs=0.02 if bounded and kind in COUNTED else 0.003
        )
        assert mean[i] + sd[i] * first == pytest.approx(
            masses @ true / masses.sum(), abs=0.01 * sd[i]
        )


def observations(kind):
    """Values with an outlier where that is expected, two bounds, and calibrate's options."""
    value = scipys(kind, simulate(TRUTH, TIME)[0]).rvs(random_state=1).astype(float)
    value[3] += 5 * (kind == "student")
    lower, upper = value.copy(), value.copy()
    lower[1], upper[1], lower[9], upper[9] = -np.inf, 6, 6, np.inf
    table = pd.DataFrame({"time": TIME, "lower": lower, "upper": upper})
    signed = kind in ("normal", "student")
    fixed = {"discrepancy_sd": 0.5 if signed else 1.2, "discrepancy_range": 4.0}
    fixed |= {"memory_sd": fixed["discrepancy_sd"] / 2, "memory_range": 2.0}
    fixed |= {"variability_sd": 0, "error_power": 0, "error_floor": 1} if signed else {}
    fixed |= {"noise_dof": 3} if kind == "student" else {}
    fixed |= {"noise_dispersion": 0.2} if kind == "negative_binomial" else {}
    options = {"noise": kind, "fixed": fixed} | ({} if kind in COUNTED else {"sd": SD})
    return table, options | ({"nonnegative": False} if signed else {})


def weighted_paths(kind, table, emulator, x, factor, size, count, seed=0):
    """True series from the dense covariances of all errors; and their likelihoods.

    `size` is the slow error's sd, and the memory's is half of that. Those of counts are relative.
    """
    predictive, random = emulator.predictive.regressed, np.random.default_rng(seed)
    (mean,), (sd,) = predictive.at(np.array([x])).mean_and_std()
    errors = factor * np.outer(sd, sd) * (predictive.patterns.T @ predictive.patterns)
    slow, remembered = np.full((2, len(TIME)), [[size], [size / 2]])
    if kind in COUNTED:
        seen = read_observations(table, emulator.ensemble, noise=kind, average=False)[0]
        amplitude, at = seen.discrepancies[0].amplitude, seen.discrepancies[0].at(seen.parts[0])
        usual = np.mean(seen.value / at.amplitude)
        slow, remembered = slow * amplitude, remembered * (amplitude + mean) / (1 + usual)
    discrepancy = np.outer(slow, slow) * dense.matern(TIME[:, None], TIME[:, None], 4)
    discrepancy += np.outer(remembered, remembered) * np.exp(-abs(TIME[:, None] - TIME) / 2)
    paths = random.multivariate_normal(mean, errors + discrepancy, count, method="eigh")
    rows = zip(paths.T[(table["time"] - TIME[0]).astype(int)], table["lower"], table["upper"])
    each = (chance(kind, *row) for row in rows)
    return paths, np.prod(list(each), axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_shared_errors_are_integrated_out(kind, emulator, float64):
    """Beside a learnt error, log-normal noise is normal on its own scale. So its simulator is exact here."""
    table, options = observations(kind)
    is_exact, size = kind == "lognormal", options["fixed"]["discrepancy_sd"]
    with quietly():
        stated = options | ({"discrepancy": False, "fixed": {}} if is_exact else {})
        loglik = sb.likelihood(emulator, table, **stated)
    for x, factor in (([0.4, 16], 1.0), ([0.3, 17], 100.0), ([0.5, 15], 10.0)):
        count = 1_200_000 if kind == "normal" else 300_000  # its weights are the least even
        errors = (factor, 0) if is_exact else (1, size)
        weights = weighted_paths(kind, table, emulator, x, *errors, count)[1]
        error = weights.std() / weights.mean() / np.sqrt(len(weights))
        found = loglik({"a": x[0], "b": x[1]} | ({"error_factor": factor} if is_exact else {}))
        assert error < 0.05
        assert found == pytest.approx(np.log(weights.mean()), abs=0.03 + 3 * error)


@pytest.mark.slow
def test_a_record_of_more_values_than_summaries_is_integrated_too(emulator, float64):
    kind, repeats = "negative_binomial", 8
    values = scipys(kind, simulate(TRUTH, TIME)).rvs((repeats, len(TIME)), random_state=2)
    tables = [pd.DataFrame({"time": TIME, "lower": row, "upper": row}) for row in values]
    table, options = pd.concat(tables, ignore_index=True), observations(kind)[1]
    with quietly():
        loglik = sb.likelihood(emulator, table, average=False, **options)
    for x in ([0.4, 16], [0.6, 13]):
        weights = weighted_paths(kind, table, emulator, x, 1, 1.2, 40_000)[1]
        error = weights.std() / weights.mean() / np.sqrt(len(weights))
        found = loglik({"a": x[0], "b": x[1]})
        assert error < 0.05
        assert found == pytest.approx(np.log(weights.mean()), abs=0.03 + 3 * error)


@pytest.mark.slow
def test_students_noise_with_light_tails_is_normal_noise_about_a_tipping_point(float64):
    emulator, times = habits.adaptive(habits.tipping), habits.TIME[::5]
    seen = {"time": times, "value": habits.tipping(np.array([[0.6, 0.5]]))[0, ::5], "sd": 0.5}
    points = {"a": np.linspace(0.45, 0.65, 9), "b": np.full(9, 0.5), "error_factor": np.ones(9)}
    with quietly():
        normal, student = (
            np.asarray(
                jax.vmap(sb.likelihood(emulator, seen, discrepancy=False, **options))(points)
            )
            for options in ({}, {"noise": "student", "fixed": {"noise_dof": 1e6}})
        )
    assert "regime" in emulator.parameters.dims
    assert np.ptp(normal) > 3  # mostly the chance of the regime that was observed
    assert np.ptp(normal - student) < 0.1


@pytest.mark.slow
def test_a_projection_of_counts_equals_the_dense_one_and_is_whole(emulator, tmp_path):
    table, options = observations("poisson")
    with quietly():
        sb.calibrate(emulator, table, **options, **BRIEF).save(tmp_path / "c.nc")
    found = sb.load(tmp_path / "c.nc")
    means, squares = [], []
    draws = zip(found.data["posterior"].values[0], found.data["error_factor"].values[0])
    for seed, (x, factor) in enumerate(draws):
        paths, weights = weighted_paths(
            "poisson", table, emulator, x, max(factor, 1), 1.2, 4000, seed
        )
        means.append(weights @ paths / weights.sum())
        squares.append(weights @ paths**2 / weights.sum())
    mean = np.mean(means, axis=0)
    variance = np.mean(squares, axis=0) - mean**2
    real, new = found.predict(), found.predict(noise=True)
    np.testing.assert_allclose(real.mean, mean, atol=0.03)
    np.testing.assert_allclose(real.std**2, variance, rtol=0.04)
    np.testing.assert_allclose(real.sample(4000).std("sample") ** 2, variance, rtol=0.1)
    np.testing.assert_allclose(new.std**2, variance + mean, rtol=0.05)
    for counts in (new.sample(200), *new.interval()):
        assert ((counts % 1 == 0) & (counts >= 0)).all()
    np.testing.assert_allclose(
        new.probability(below=5), (new.sample(4000) < 5).mean("sample"), atol=0.03
    )
    data, exact = found.to_arviz(), (table["lower"] == table["upper"]).to_numpy()
    replicates = data["posterior_predictive"]["value"].values[0]
    assert replicates.dtype.kind == data["observed_data"]["value"].dtype.kind == "i"
    np.testing.assert_allclose(replicates[:, exact].mean(), mean[exact].mean(), atol=0.4)
    assert (
        replicates[:, 1].min() == replicates[:, 9].max() == 6
    )  # reported as those bounds would be


@pytest.mark.slow
def test_students_noise_with_light_tails_is_normal_noise_on_every_path():
    """A long record of anomalies at two settings of a control, beside a variable that stays normal."""
    heat = fitted().ensemble.output
    output = xr.Dataset({"heat": heat, "total": heat.sum("time")})
    emulator = sb.fit(sb.Ensemble(X, output, inputs=["a", "b"]), jobs=1)
    random, parts = np.random.default_rng(0), []
    for b in (13.0, 17.0):
        time = np.sort(random.uniform(2000, 2011, 30))
        value = random.normal(simulate(np.array([[0.4, b]]), time)[0], 0.1)
        parts.append(pd.DataFrame({"time": time, "value": value, "b": b, "sd": 0.1}))
    total = {"value": [simulate(np.array([[0.4, 13.0]]), TIME).sum()], "sd": 0.5, "b": 13.0}
    seen = {"heat": pd.concat(parts, ignore_index=True), "total": pd.DataFrame(total)}
    fixed = {"discrepancy_sd": 0.1, "discrepancy_range": 4.0, "control_range": 1.0}
    fixed |= {"memory_sd": 0.05, "memory_range": 2.0, "variability_sd": 0.02}
    student = {"noise": {"heat": "student"}, "fixed": fixed | {"noise_dof": 1e5}}
    logs, projections = [], []
    for options in ({"fixed": fixed}, student):
        options |= {"baseline": (2000, 2003)}
        with quietly(), jax.enable_x64(True):
            loglik = sb.likelihood(emulator, seen, **options)
            points = {"a": np.linspace(0.3, 0.5, 8)}
            logs.append(np.asarray(jax.vmap(loglik)(points)))
            found = sb.calibrate(emulator, seen, **options, chains=2, draws=1000, warmup=30)
        projections.append(found.predict({"b": 15}))
    assert np.ptp(logs[0]) > 3
    assert np.ptp(logs[0] - logs[1]) < 0.1
    for name in output:
        normal, other = (projection.std[name] for projection in projections)
        np.testing.assert_allclose(other, normal, rtol=0.1)
        assert (abs(projections[0].mean[name] - projections[1].mean[name]) < 0.2 * normal).all()
    assert found.predict({"b": 15}, noise=True).std["heat"].min() > 0.1
    assert set(found.to_arviz()["posterior_predictive"].data_vars) == {"value", "heat", "total"}


@pytest.mark.parametrize("kind", KINDS)
def test_samples_and_confidence_limits_are_those_of_the_kind(kind):
    noise = CLASSES[kind](np.full(3, SD), shape=SHAPE.get(kind))
    true, value = np.array([0.5, 4, 300]), np.array([1.0, 4, 300])
    drawn = noise.sample(np.tile(true, (20_000, 1)), np.random.default_rng(0))
    np.testing.assert_allclose(
        (drawn <= 1.05 * value).mean(axis=0), scipys(kind, true).cdf(1.05 * value), atol=0.012
    )
    under, over = (scipys(kind, noise.confidence_limit(value, z)) for z in (-3.0, 3.0))
    np.testing.assert_allclose(over.cdf(value), special.ndtr(-3))
    np.testing.assert_allclose(under.sf(value - (kind in COUNTED)), special.ndtr(-3))


def test_arviz_gets_the_posterior_predictive(emulator):
    """With no memory, which they draw afresh, replicates are the projection plus each one's own noise."""
    options = {"sd": np.linspace(0.1, 0.3, 12), "fixed": {"memory_sd": 0, "memory_range": 1}}
    with quietly():
        found = sb.calibrate(emulator, SEEN, **options, chains=2, draws=500, warmup=30)
    data, real = found.to_arviz(), found.predict()
    drawn = data["posterior_predictive"]["value"]
    assert drawn.sizes == {"chain": 2, "draw": 500, "observation": 12}
    np.testing.assert_array_equal(data["observed_data"]["value"], SEEN["value"])
    np.testing.assert_allclose(drawn.mean(["chain", "draw"]), real.mean, atol=0.04)
    np.testing.assert_allclose(
        drawn.std(["chain", "draw"]), np.hypot(real.std, np.linspace(0.1, 0.3, 12)), rtol=0.1
    )
    assert set(data["prior"].data_vars) == set(data["posterior"].data_vars)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        az = arviz.library()
        (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data)
    assert plt.gca().lines
