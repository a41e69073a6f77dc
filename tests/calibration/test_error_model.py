"""The simulator's learnt error, against the equations of docs/methods/calibration.md in dense matrices."""

import dense
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, SEEN, TIME, TRUTH, X, Y, calibrated, labelled, quietly, simulate
from scipy import signal, stats

import stilt_bayes as sb
from stilt_bayes.calibration.model.lanes import lanes_of
from stilt_bayes.calibration.model.shear import Shear, _Coordinate
from stilt_bayes.observations.discrepancy import Locations

AT = np.array([0, 1, 2, 4, 5, 7])  # the columns that are observed. Four more follow the last
EARLY, SD = SEEN.iloc[AT][["time", "value"]], 0.03
COVARIANCE = SD**2 * 0.6 ** np.abs(AT[:, None] - AT)
CASES = {
    "plain": {"sd": SD, "nonnegative": False},
    "root": {"sd": SD},
    "root, with learnt noise": {},
    "logarithm": {"sd": SD, "noise": "lognormal"},
    "covariance": {"covariance": COVARIANCE, "nonnegative": False},
}


class DenseModel:
    """The real system at all times and its observations, jointly normal on the error's scale."""

    def __init__(self, emulator, options, calibration):
        premises = calibration.learnt_error.premises
        # It is 1, except that errors by a factor follow the nearest runs.
        self.amplitude = calibration.observations.discrepancies[0].along(()).amplitude
        self.predictive, self.options = emulator.predictive.regressed, options
        self.offset, self.yardstick = premises.scale.offset[0], premises.yardstick[0]
        self.power = 1 if "noise" in options else 0.5 * options.get("nonnegative", True)
        self.value, self.usual = EARLY["value"].to_numpy(), premises.usual[0]
        assert self.usual == pytest.approx(self.value.mean(), rel=0.05)

    def scaled(self, y):
        return {0: y, 0.5: np.sqrt(self.offset + y), 1: np.log(self.offset + y)}[self.power]

    def slope(self, y, sd=1e-5):
        return (self.scaled(y + sd) - self.scaled(y - sd)) / (2 * sd)

    def moments(self, values):
        """The mean, the covariance of all that lasts, the variability's variance, and the noise."""
        (mean,), (sd,) = self.predictive.at(np.array([[values["a"], values["b"]]])).mean_and_std()
        sd = sd * np.sqrt(values.get("error_factor", 1))
        sd, usual, apart = sd * self.slope(mean, sd), self.usual, abs(TIME[:, None] - TIME)
        total = np.outer(sd, sd) * (self.predictive.patterns.T @ self.predictive.patterns)
        slow = dense.matern(TIME[:, None], TIME[:, None], values["discrepancy_range"])
        size = self.amplitude * self.slope(self.amplitude * usual)
        total += values["discrepancy_sd"] ** 2 * np.outer(size, size) * slow
        if "error_power" in values:
            floor = self.offset + values["error_floor"]
            say = 1 / (1 + (values["memory_sd"] / (0.3 * usual)) ** 2)
            size *= ((floor + mean) / (floor + usual)) ** (
                say * (values["error_power"] - self.power)
            )
        memory = np.exp(-apart / values["memory_range"])
        total += values["memory_sd"] ** 2 * np.outer(size, size) * memory
        share = values["error_growth"] * values["memory_sd"]
        share /= np.hypot(values["memory_sd"], self.yardstick)
        change = self.scaled(mean) - self.scaled(mean[:8]).mean()
        seen = np.clip(change, change[:8].min(), change[:8].max())
        change += seen / np.sqrt(np.sum(change[:7] * change[1:8] < 0)) - seen
        shape = share * change * (1 - np.exp(-np.maximum(TIME - 2007, 0) / (7 / 4)))
        total += np.outer(shape, shape)
        if "covariance" in self.options:
            noise = COVARIANCE
        elif "sd" in self.options:
            relative = self.value if "noise" in self.options else 1
            noise = np.diag((SD * relative * self.slope(self.value)) ** 2)
        else:
            noise = np.diag((values["noise_sd"] * size[AT]) ** 2)
        return self.scaled(mean), total, (values.get("variability_sd", 0) * size) ** 2, noise

    def log_likelihood(self, values):
        mean, lasting, variability, noise = self.moments(values)
        known = lasting[np.ix_(AT, AT)] + np.diag(variability[AT]) + noise
        return stats.multivariate_normal(mean[AT], known).logpdf(self.scaled(self.value))

    def projection(self, values):
        mean, lasting, variability, noise = self.moments(values)
        known = lasting[np.ix_(AT, AT)] + np.diag(variability[AT]) + noise
        gain = np.linalg.solve(known, lasting[AT]).T
        moved = mean + gain @ (self.scaled(self.value) - mean[AT])
        return moved, lasting - gain @ lasting[AT] + np.diag(variability)


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name != "root")) for name in CASES]
)
def test_the_likelihood_and_the_projection_equal_the_dense_ones(emulator, case, float64):
    with quietly():
        loglik = sb.likelihood(emulator, EARLY, **CASES[case])
        calibration = sb.calibrate(emulator, EARLY, **CASES[case], **BRIEF)
    model = DenseModel(emulator, CASES[case], calibration)
    table = calibration.to_dataframe()
    fast = jax.jit(jax.vmap(loglik))({name: table[name].to_numpy() for name in loglik.priors})
    plain = [model.log_likelihood(values) for values in table.to_dict("records")]
    assert np.ptp(plain) > 3
    assert np.ptp(fast - np.array(plain)) < 1e-3

    table["error_factor"] = np.maximum(calibration.error_factor.values.ravel(), 1) ** 2
    means, covariances = map(np.array, zip(*map(model.projection, table.to_dict("records"))))
    projection, sds = calibration.predict(), np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    for share in (0.05, 0.5, 0.9):
        under = stats.norm.cdf(model.scaled(projection.quantile(share).values), means, sds)
        np.testing.assert_allclose(under.mean(axis=0), share, atol=1e-3)
    drawn = model.scaled(projection.sample(40_000).values)
    joint = covariances.mean(axis=0) + np.cov(means.T, ddof=0)
    units = np.sqrt(np.outer(np.diag(joint), np.diag(joint)))
    np.testing.assert_allclose(np.cov(drawn.T) / units, joint / units, atol=0.1)


def test_the_simulator_alone_is_the_emulator_at_the_draws(emulator):
    """Neither its mean nor the size of its error leans towards the observations."""
    zigzag = SEEN.assign(value=SEEN["value"] + 0.5 * (-1) ** np.arange(12))
    with quietly():
        calibration = sb.calibrate(emulator, zigzag, **BRIEF)
    at_draws = emulator.predictive.regressed.at(calibration.drawn_inputs).mean_and_std()[0]
    np.testing.assert_allclose(calibration.predict(discrepancy=False).mean, at_draws.mean(axis=0))
    np.testing.assert_array_equal(calibration.error_factor, calibrated().error_factor)
    assert calibration.parameters["variability_sd"].median() == pytest.approx(0.5, rel=0.4)
    assert "variability beyond the stated sd" in " ".join(str(calibration).split())
    assert "check the sd" not in str(calibration).lower()
    assert "No error of the simulator stands out" in " ".join(str(calibrated()).split())

    misses = np.sqrt(np.mean((Y - zigzag["value"].to_numpy()) ** 2, axis=1))
    assert calibration.best_run.run == emulator.ensemble.ids[misses.argmin()]
    assert calibration.best_run.scores["rmse"].item() == pytest.approx(misses.min())


@pytest.mark.slow
def test_each_part_can_be_held(emulator):
    absent = dict.fromkeys(["discrepancy_sd", "memory_sd", "variability_sd", "error_growth"], 0)
    points = {"a": np.linspace(0.35, 0.45, 5), "b": np.full(5, 16.0)}
    others = {"discrepancy_range": 4, "memory_range": 2, "error_power": 0, "error_floor": 1}
    with quietly(), jax.enable_x64(True):
        held = sb.likelihood(emulator, SEEN, fixed=absent | others, nonnegative=False)
        exact = sb.likelihood(emulator, SEEN, discrepancy=False)
        difference = jax.vmap(held)(points) - jax.vmap(exact)(points | {"error_factor": np.ones(5)})
    assert np.ptp(np.asarray(difference)) < 1e-5
    with pytest.raises(sb.InputError, match="memory_sd belongs to discrepancy=True"):
        sb.calibrate(emulator, SEEN, discrepancy=False, fixed={"memory_sd": 1})


def washout(x, time):
    return 10 * x[:, :1] ** 0.3 * np.exp(-(time - 2000) * x[:, 1:] / 25)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [None, 0.01])
def test_what_cannot_be_negative_is_never_forecast_so(sd):
    emulator = sb.fit(labelled(X, washout(X, TIME), TIME))
    value = washout(TRUTH, TIME)[0] * np.random.default_rng(0).lognormal(0, 0.3, 12)
    seen = {"time": TIME[:6], "value": value[:6]}
    with quietly():
        floored, free = (
            sb.calibrate(emulator, seen, sd=sd, nonnegative=stated, **BRIEF)
            for stated in (None, False)
        )
    for projection in (floored.predict(), floored.predict(noise=True)):
        assert projection.sample(2000).min() >= 0
        assert projection.interval(0.999)[0].min() >= 0
        assert (value < projection.interval(0.99)[1]).all()
    assert free.predict().sample(2000).min() < 0


@pytest.mark.slow
def test_the_memory_and_the_size_are_learnt_for_each_variable():
    time, random = np.linspace(2000, 2011, 150), np.random.default_rng(0)
    runs = {"heat": simulate(X, time) - 6, "flow": np.exp(1.5 * np.sin(3 * time)) * (1 + X[:, :1])}
    output = xr.Dataset({name: (("run", "time"), y) for name, y in runs.items()}, {"time": time})
    emulator = sb.fit(sb.Ensemble(X, output, inputs=["a", "b"]), jobs=1)
    red = signal.lfilter([0.2 * np.sqrt(1 - 0.7**2)], [1, -0.7], random.normal(size=150))
    flow = 1.4 * np.exp(1.5 * np.sin(3 * time)) * random.lognormal(0, 0.1, 150)
    seen = {
        "heat": pd.DataFrame(
            {"time": time, "value": simulate(TRUTH, time)[0] - 6 + red, "sd": 0.01}
        ),
        "flow": pd.DataFrame({"time": time, "value": flow}),
    }
    with quietly():
        calibration = sb.calibrate(emulator, seen, **BRIEF)
    heat, flow = (calibration.parameters.sel(variable=name).median() for name in runs)
    assert heat["memory_sd"] == pytest.approx(0.2, rel=0.3)
    assert np.exp(-(time[1] - time[0]) / heat["memory_range"]) == pytest.approx(0.7, abs=0.15)
    assert heat["error_power"] < 0.2 < 0.8 < flow["error_power"]
    table = calibration.summary()[:2]
    assert (abs(table["mean"] - TRUTH[0]) < 3 * table["sd"]).all()


@pytest.mark.parametrize(
    ("count", "memory", "lanes"), [(800, 0.0, 1), (800, 0.25, 2), (400, 0.995, 8), (99, 0.99, 1)]
)
def test_only_a_long_record_of_alike_errors_gets_lanes(count, memory, lanes):
    residuals = signal.lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=count))
    none = np.zeros((count, 0))
    at = Locations(
        variable=np.zeros(count, dtype=int),
        amplitude=np.ones(count),
        time=np.arange(float(count)),
        controls=none,
        position=none,
    )
    assert lanes_of(residuals, np.random.default_rng(2).normal(size=(64, count)), at) == lanes


@pytest.mark.slow
def test_a_history_match_keeps_the_truth_of_a_simulator_that_is_wrong(emulator):
    wrong = SEEN.assign(value=SEEN["value"] + 0.4 * np.sin(2 * TIME))
    with quietly():
        learnt, stated = (sb.history_match(emulator, wrong, discrepancy=d) for d in (None, 0.05))
    assert learnt.implausibility(TRUTH) < learnt.cutoff
    assert stated.implausibility(TRUTH) > stated.cutoff
    assert learnt.fraction < 0.9
    assert "a calibration learns" in " ".join(learnt.notes)
    assert "a calibration learns" not in " ".join(sb.history_match(emulator, SEEN).notes)


def test_the_samplers_shear_keeps_volumes_and_can_be_undone():
    shear = Shear(
        _Coordinate(2, -1.0, 2.0), _Coordinate(0, 0.5, 1.5), _Coordinate(1, 2.0, 2.0), 1.0, 2.0
    )
    scores, step = np.random.default_rng(0).normal(size=(50, 3)), 1e-6
    np.testing.assert_allclose(shear.back(shear.forward(scores)), scores, atol=1e-10)
    slopes = [(shear.forward(scores + step * e) - shear.forward(scores)) / step for e in np.eye(3)]
    volumes = np.linalg.det(np.stack(slopes, axis=1))
    np.testing.assert_allclose(volumes, volumes[0], rtol=1e-4)
