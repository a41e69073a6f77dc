"""Runs that crashed though they hold numbers count as failed. Runs that are merely wild do not."""

import habits
import numpy as np
import pytest
import xarray as xr
from conftest import TIME, X, Y

import stilt_bayes as sb

LATE = np.arange(12) >= 7
CRASHES = {
    "zeros": lambda y: np.where(LATE, 0, y),
    "only zeros": lambda y: 0 * y,
    "last value": lambda y: np.where(LATE, y[6], y),
    "blow-up": lambda y: y * np.where(LATE, 1e6 ** (np.arange(12.0) - 6), 1),
    "leap": lambda y: np.where(LATE, -1e6, y),
    "fill value": lambda y: 0 * y - 9999,
}
SHAPES = {
    "series": lambda y: xr.DataArray(y, {"time": TIME}, ("run", "time")),
    "reversed": lambda y: SHAPES["series"](y)[:, ::-1],
    "field": lambda y: SHAPES["series"](y) * xr.DataArray([1.0, 1, 1], {"x": [0, 1, 2]}),
    "several": lambda y: xr.Dataset({"sound": SHAPES["series"](Y), "heat": SHAPES["series"](y)}),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("crash", CRASHES)
def test_a_crashed_run_is_named_and_left_out(crash, shape):
    y = Y + 10
    y[4] = CRASHES[crash](y[4])
    with pytest.warns(sb.StiltBayesWarning, match=r"[Rr]un 4\b.*missing=False"):
        runs = sb.Ensemble(X, SHAPES[shape](y))
    if (crash, shape) != ("fill value", "several"):  # where a run may lack a variable
        np.testing.assert_array_equal(runs.failed, X[[4]])
    assert np.nanmax(np.abs(runs.known)) < 20
    assert len(sb.Ensemble(X, SHAPES[shape](y), missing=False)) == 20


def outbreak(u):
    """It dies out in all runs but the last few."""
    return np.round(1e6 / (1 + 1e5 * np.exp(-200 * (u[:, :1] - 0.85) * habits.S)))


def collapse(u):
    """One or two runs melt away, ever faster."""
    return np.maximum(5 + u[:, 1:] * habits.S - 12 * (u[:, :1] > 0.96) * habits.S**3, 0)


def emptying(u):
    """A few runs fall to a small background that differs among them, and rest there."""
    return np.maximum(900 * (1.9 - 2 * u[:, :1] * habits.S), 2 + u[:, 1:])


def settling(u):
    """As a file holds it, so that the quickest runs end in equal values."""
    return np.round(3 + u[:, 1:] - np.exp(-12 * u[:, :1] * habits.S), 4)


@pytest.mark.parametrize(
    "habit",
    [
        habits.tipping,
        habits.melting,
        habits.growing,
        habits.clipped,
        outbreak,
        collapse,
        emptying,
        settling,
    ],
)
@pytest.mark.filterwarnings("ignore:Some runs have another run")
def test_a_run_that_tips_melts_or_settles_is_kept(habit):
    for seed in range(10):
        u = habits.square(40, seed)
        assert len(sb.Ensemble(u, habit(u), habits.TIME)) == 40


def test_counts_that_die_out_by_chance_are_kept():
    u = habits.square(40, 0)
    daily = np.random.default_rng(0).poisson(20 + 10 * u[:, :1], (40, 12))
    daily[:3] = 0
    daily[0, :4], daily[1:3, 0] = [1, 2, 3, 4], 1
    for counts in (daily, daily.cumsum(axis=1)):
        assert len(sb.Ensemble(u, counts, range(12))) == 40
