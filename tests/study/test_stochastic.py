"""Each run of a stochastic simulator has its own noise, and the observed world is one such run."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quietly
from scipy import stats
from studies import OPTIONS, SEEN, line, stopping_at_the_first_fit  # noqa: F401

import stilt_bayes as sb

TIMES = np.arange(1, 21)
BRIEF = {"discrepancy": False, "chains": 2, "draws": 512}


class Herd:
    def __init__(self):
        self.parts = {"weather": stats.norm()}
        self.parts["weather"].random_state = np.random.default_rng(3)

    def __call__(self, inputs):
        return line(inputs) + self.parts["weather"].rvs()


def holding(generator, draw):
    return lambda inputs: line(inputs) + draw(generator)


NOISY = {
    "seed": lambda: lambda inputs, seed: line(inputs) + np.random.default_rng(seed).normal(),
    "generator": lambda: holding(np.random.default_rng(3), lambda x: x.normal()),
    "spawned": lambda: holding(np.random.default_rng(3), lambda x: x.spawn(1)[0].normal()),
    "legacy": lambda: holding(np.random.RandomState(3), lambda x: x.normal()),
    "standard": lambda: holding(random.Random(3), lambda x: x.random()),
    "shared": lambda: lambda inputs: line(inputs) + np.random.normal() + random.random(),  # noqa: NPY002
    "object": Herd,
    "program": lambda: sb.Program(["sh", "-c", "echo 0.{seed} {a} 0 0 0"]),
}


@pytest.mark.parametrize("kind", NOISY)
def test_each_run_has_fresh_noise_and_the_same_in_a_second_study(first_design, kind):
    before = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    runs = first_design(simulator := NOISY[kind](), folder=None)
    assert len(set(np.round(runs.y[:, 0] - (kind != "program") * runs.x[:, 0] ** 2, 9))) == len(
        runs
    )
    assert np.array_equal(first_design(simulator, folder=None).y, runs.y)
    assert not np.array_equal(first_design(simulator, folder=None, seed=1).y[:, 0], runs.y[:, 0])
    assert np.array_equal(np.random.get_state()[1], before[0])  # noqa: NPY002
    assert random.getstate() == before[1]


@pytest.mark.slow
def test_workers_draw_what_one_process_draws(first_design):
    simulator = NOISY["generator"]()
    simulator.__module__ = "__main__"  # as in a script or a notebook
    here = first_design(simulator, folder=None)
    assert np.array_equal(first_design(simulator, folder=None, jobs=2).y, here.y)
    with ThreadPoolExecutor(3) as threads:
        runs = first_design(simulator, folder=None, executor=threads)
    assert len(set(np.round(runs.y[:, 0] - runs.x[:, 0] ** 2, 9))) == len(runs)


def test_a_key_that_cannot_be_renewed_is_refused(first_design):
    key = jax.random.key(0)
    with pytest.raises(sb.InputError, match="random state key.*named seed"):
        first_design(lambda inputs: line(inputs) + jax.random.normal(key))


def arrivals(rate, generator):
    return np.cumsum(generator.poisson(np.reshape(rate, (-1, 1)) + 0 * TIMES), axis=1)


@pytest.mark.slow
def test_a_study_of_poisson_arrivals_settles_near_the_exact_answer(tmp_path):
    def simulator(inputs):  # nothing but its repeats shows that it is stochastic
        return pd.Series(arrivals(inputs["rate"], np.random)[0], TIMES)

    past = arrivals(10, np.random.default_rng(0))[0, :10]
    seen = {"time": TIMES[:10], "value": past, "sd": 0.1}
    done = sb.study(simulator, {"rate": (2, 20)}, seen, runs=80, jobs=1, folder=tmp_path, **BRIEF)
    assert done.stopped == "settled"
    assert any("is stochastic" in note for note in done.notes)
    planned = json.loads((tmp_path / "study.json").read_text())["planned"]
    assert done.seeds == {run["run"]: run["seed"] for run in planned}
    rate, later = (
        stats.gamma(past[-1] + 1, scale=0.1),
        stats.nbinom(past[-1] + 1, 0.5, loc=past[-1]),
    )
    projection = sb.load(tmp_path).predict()
    for ours, exact in (
        (done.calibration.samples["rate"], rate),
        (projection.sample(2000)[..., -1], later),
    ):
        assert abs(ours.mean() - exact.mean()) < 0.75 * exact.std()
        assert 0.8 < ours.std() / exact.std() < 1.5
    assert abs(projection.sample(200)[..., 9] - past[-1]).max() < 1  # it goes on from what was seen


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [0, 3])
def test_a_deterministic_simulator_is_repeated_once(earlier):
    x, calls = np.linspace(0.1, 0.9, earlier), []
    given = (
        sb.Ensemble({"a": x}, np.array([line({"a": a}) for a in x]), range(5)) if earlier else None
    )
    with quietly():
        done = sb.study(
            lambda x: line(x, calls), {"a": (0, 1)}, SEEN, ensemble=given, jobs=1, **OPTIONS
        )
    assert (len(calls), len({inputs["a"] for inputs in calls}), done.folder) == (15, 14, None)
    assert any("deterministic" in note for note in done.notes)
    assert not done.calibration.has_run_scatter


@pytest.mark.slow
def test_scatter_in_a_map_and_a_number_beside_a_variable_without_any():
    generator = np.random.default_rng(0)
    a = np.resize(generator.uniform(0, 1, 50), 60)
    shape = xr.DataArray(np.ones((12, 12)), {"lat": np.arange(12.0), "lon": np.arange(12.0)})
    inputs = xr.DataArray(np.r_[a, 0.5], dims="run")
    output = xr.Dataset(
        {
            "rain": inputs * shape + 0.6 * generator.standard_normal((61, 12, 12)),
            "total": inputs + 0.05 * generator.standard_normal(61),
            "steady": inputs**2,
        }
    )
    with quietly():
        emulator = sb.fit(sb.Ensemble({"a": a}, output.isel(run=slice(60))), model="adaptive")
        world = output.isel(run=60)[["rain", "total"]]
        calibration = sb.calibrate(emulator, world, sd=0.001, **BRIEF)
    assert emulator.predictive.regressed.stochastic == [0, 1]
    exact, sd = (world["rain"].mean() + world["total"]) / 2, 0.05 / np.sqrt(2)
    assert abs(calibration.samples["a"].mean() - exact) < 1.5 * sd
    assert 0.8 < calibration.samples["a"].std() / sd < 1.8
    assert calibration.emulator_share.max() < 0.2


@pytest.mark.slow
def test_an_epidemic_gets_a_warning_and_a_posterior_that_holds():
    generator = np.random.default_rng(0)
    spread = np.r_[np.resize(generator.uniform(1, 2.2, 50), 58), generator.uniform(1, 2.2, 20)]
    cases = [np.full(len(spread), 3)]
    for _ in range(12):  # Reed and Frost's model
        cases.append(generator.binomial(1000 - sum(cases), 1 - np.exp(-spread * cases[-1] / 1000)))
    worlds, held = np.transpose(cases[1:]), 0
    with quietly():
        runs = sb.Ensemble({"spread": spread[:58]}, worlds[:58], range(12))
        emulator = sb.fit(runs, model="adaptive")
        for truth, world in zip(spread[58:], worlds[58:]):
            seen = {"time": range(12), "value": world, "sd": 0.1}
            calibration = sb.calibrate(emulator, seen, **BRIEF)
            lower, upper = np.quantile(calibration.samples["spread"], [0.025, 0.975])
            held += lower < truth < upper
    assert held >= 16  # 95% intervals hold fewer of 20 worlds with a chance of 0.3%
    assert any("far from normal" in warning for warning in calibration.warnings)
