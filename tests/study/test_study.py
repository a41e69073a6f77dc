"""A whole study finds the exact posterior, and says why it stopped."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import quietly
from scipy import stats

import stilt_bayes as sb

pytestmark = pytest.mark.slow
TIMES = np.geomspace(0.25, 24, 12)
BRIEF = {"jobs": 1, "chains": 2, "draws": 512}


def dose(absorption, elimination):
    """The two rates can swap, so there are two modes."""
    a, b = np.reshape(absorption, (-1, 1)), np.reshape(elimination, (-1, 1)) + 1e-9
    return 25 * a * b / (a - b) * (np.exp(-b * TIMES) - np.exp(-a * TIMES))


def test_both_modes_are_found_and_it_stops_when_runs_no_longer_help():
    values = np.random.default_rng(0).normal(dose(0.9, 0.3)[0], 0.05)
    seen = pd.DataFrame({"time": TIMES, "value": values, "sd": 0.05})
    ranges = dict.fromkeys(["absorption", "elimination"], (0.1, 1.5))
    with pytest.warns(sb.StiltBayesWarning, match="2 separate modes"):
        done = sb.study(
            lambda x: dose(**x)[0], ranges, seen, runs=200, batch=8, discrepancy=False, **BRIEF
        )
    assert done.stopped == "settled"
    assert "no longer matters" in str(done)
    assert len(done.ensemble) == done.rounds["runs"].iloc[-1] < 70
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 1.5, 700)] * 2), -1).reshape(-1, 2)
    weights = np.exp(stats.norm(dose(*grid.T), 0.05).logpdf(values).sum(axis=1))
    draws = done.calibration.to_dataframe()[list(ranges)].to_numpy()
    assert np.mean(draws[:, 0] > draws[:, 1]) == pytest.approx(0.5, abs=0.08)
    for rate in (np.min, np.max):
        ours, exact = rate(draws, axis=1), rate(grid, axis=1)
        assert stats.wasserstein_distance(ours, exact, v_weights=weights) < 0.15 * ours.std()


def test_a_map_counts_constraints_categories_failures_and_earlier_runs(tmp_path):
    grid = {"lat": [50.0, 60, 70], "lon": [0.0, 10, 20]}
    shape = xr.DataArray(np.arange(9.0).reshape(3, 3) / 8, grid)

    def simulator(x):
        if x["top"] > 0.85:
            raise FloatingPointError("diverged")
        cases = 40 * (x["top"] + 0.1) * np.exp(-x["base"] * np.arange(6)) + 10 * (
            x["bed"] == "sand"
        )
        ice = x["base"] + x["top"] * shape
        return xr.Dataset({"ice": ice, "cases": ("time", cases)}, {"time": np.arange(6)})

    ranges = {"base": stats.beta(2, 3), "top": (0, 1), "bed": ["rock", "sand"]}
    truth, random = simulator({"base": 0.3, "top": 0.6, "bed": "sand"}), np.random.default_rng(0)
    seen = {
        "ice": truth["ice"] + 0.03 * random.standard_normal((3, 3)),
        "cases": truth["cases"].copy(data=random.poisson(truth["cases"])),
    }
    old = sb.latin_hypercube(ranges | {"top": (0, 0.8)}, 6, where="base < top", seed=3)
    outputs = xr.concat([simulator(x) for x in old.to_dict("records")], "run")
    with quietly():
        done = sb.study(
            simulator,
            ranges,
            seen,
            runs=24,
            batch=24,
            where="base < top",
            ensemble=sb.Ensemble(old, outputs.assign_coords(run=old.index)),
            noise={"cases": "poisson"},
            sd={"ice": 0.03},
            priors={"top": stats.norm(0.6, 0.15)},
            discrepancy=False,
            folder=tmp_path,
            **BRIEF,
        )
    x = np.vstack([done.ensemble.x, done.ensemble.failed_x])
    assert (len(x), done.stopped, len(done.rounds)) == (30, "spent", 2)
    assert (x[:, 0] < x[:, 1]).all()
    assert done.failures
    assert all("diverged" in why for why in done.failures.values())
    assert done.rounds["failed"].nunique() == 1  # the second batch keeps away from them
    summary = done.calibration.summary().loc[["base", "top"]]
    assert (abs(summary["mean"] - [0.3, 0.6]) < 3 * summary["sd"]).all()
    assert (summary["narrowed"] < 0.4).all()
    assert done.calibration.probabilities()["bed"]["sand"] > 0.9
    assert sb.load(tmp_path).samples.equals(done.calibration.samples)
    assert len(sb.plots.study(done)) == 3
