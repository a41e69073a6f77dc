"""Periods, totals, errors and units keep their meaning, each against the answer by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import SEEN, TIME, X, Y, labelled

import stilt_bayes as sb
from stilt_bayes.ensemble.stored import pack_runs, unpack_runs
from stilt_bayes.io.observations import read_observations

EDGES = pd.to_datetime(["2001-01-01", "2001-01-03", "2001-01-11", "2001-01-21", "2001-02-10"])
DAYS, MEANS = np.array([2, 8, 10, 20]), Y[:, :4]
STAMPS = {
    "start": EDGES[:-1],
    "middle": EDGES[:-1] + pd.to_timedelta(DAYS / 2, "D"),
    "end": EDGES[1:],
}


def bounded(values, stamp, method="mean", unit="mm/day", places=0):
    """As a CF file has values over periods. `places` repeats them at so many depths."""
    dims = ("run", "time")[-np.ndim(values) :]
    rain = xr.DataArray(values, dims=dims, attrs={"units": unit, "cell_methods": f"time: {method}"})
    rain = rain.expand_dims(depth=np.arange(places), axis=-1) if places else rain
    time = xr.DataArray(STAMPS[stamp], dims="time", attrs={"bounds": "time_bnds"})
    ends = ("time", "nv"), np.column_stack([EDGES[:-1], EDGES[1:]])
    return xr.Dataset({"rain": rain, "time_bnds": ends}, {"time": time})


@pytest.mark.parametrize("places", [0, 2])
@pytest.mark.parametrize("stamp", STAMPS)
def test_formulas_weigh_periods_by_their_duration(stamp, places):
    runs = sb.Ensemble(X, bounded(MEANS, stamp, places=places))
    for formula, exact, unit in (
        ("mean()", MEANS @ DAYS / 40, "mm/day"),
        ("sum()", MEANS @ DAYS, "mm"),
        ("sum(2001-01-03:2001-01-20)", MEANS[:, 1:3] @ DAYS[1:3], "mm"),
    ):
        found = runs.derive(formula)
        np.testing.assert_allclose(found.y[:, 0], exact, rtol=1e-3)
        assert found.output.units == unit


@pytest.mark.parametrize("stamp", STAMPS)
def test_totals_that_the_output_holds_are_added_up_and_not_weighted_again(stamp):
    output = bounded(MEANS, stamp, "sum", "mm")
    runs = sb.Ensemble(X, output.assign(snow=bounded(MEANS, stamp)["rain"]))
    stored = unpack_runs(pack_runs(runs["rain"]), [], sb.Ensemble)
    written = sb.Ensemble(runs.to_dataset(), variable="all")
    for version in (runs["rain"], stored, written["rain"], sb.Ensemble(runs["rain"].to_dataset())):
        np.testing.assert_allclose(version.derive("sum()").output, MEANS.sum(axis=1))
    np.testing.assert_allclose(written["snow"].derive("sum()").output, MEANS @ DAYS)


@pytest.mark.parametrize("places", [0, 2])
@pytest.mark.parametrize("theirs", STAMPS)
@pytest.mark.parametrize("ours", STAMPS)
def test_periods_meet_by_their_ends_and_not_their_stamps(ours, theirs, places):
    runs = sb.Ensemble(X[:9], bounded(MEANS[:9], ours, places=places))
    means = bounded(MEANS[0], theirs, places=places)
    totals = bounded(MEANS[0] * DAYS / 10, theirs, "sum", "cm", places)
    for observations in (means, totals):
        seen = read_observations(observations, runs)[0]
        assert len(seen) == runs.y.shape[1]
        np.testing.assert_allclose(seen.weights @ runs.y[0], seen.value)
    both = sb.combine([runs, sb.Ensemble(X[9:], bounded(MEANS[9:], theirs, places=places))])
    np.testing.assert_array_equal(both.y[:, :: places or 1], MEANS)


def test_a_weekly_total_is_compared_with_the_sum_of_its_days():
    days = pd.date_range("2020-01-01", periods=12)
    runs = sb.Ensemble(X, Y, days, variable="cases")
    table = pd.DataFrame({"start": days[:1], "end": days[6:7], "cases": Y[0, :7].sum(), "sd": 14.0})
    seen = read_observations(table, runs, total=True)[0].parts[0]
    misses = (seen.value - runs.y @ seen.weights.T) / seen.noise.sd
    np.testing.assert_allclose(misses[:, 0], (Y[0] - Y)[:, :7].sum(axis=1) / 14, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("variance", 0.04),
        ("heat_var (mK2)", 40_000),
        ("2sigma", 0.4),
        ("error (2σ)", 0.4),
        ("ci95", 0.392),
        ("uncertainty (90%)", 0.329),
        ("95% range", 0.784),
        ("weight", 5),
    ],
)
def test_an_error_of_another_kind_becomes_one_sd(runs, header, value):
    table = SEEN.drop(columns="sd").rename(columns={"value": "heat"}).assign(**{header: value})
    seen, notes = read_observations(table, runs)
    np.testing.assert_allclose(seen.parts[0].noise.sd, 0.2, rtol=1e-3)
    assert repr(header) in " ".join(notes)


@pytest.mark.parametrize(
    "clock", [{"time": ["06:00", "18:30:00"]}, {"hour": [6, 18], "minute": [0, 30]}]
)
def test_a_date_and_a_clock_time_are_one_time(clock):
    runs = sb.Ensemble(X, Y, pd.date_range("2020-03-01", periods=12, freq="6h"))
    table = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"], **clock, "value": 5.0})
    seen = read_observations(table, runs)[0]
    np.testing.assert_allclose(seen.weights @ (6 * np.arange(12)), [6, 42.5])


def test_waves_are_converted_or_refused():
    def wave(rows, time, units, x=1, y=1):
        return sb.Ensemble(X[rows] * x, Y[rows] * y, time, inputs=["a", "b"], units=units)

    first = wave(slice(9), np.arange(12), {"b": "m", "time": "day", "output": "kg"})
    units = {"b": "cm", "time": "hour", "output": "g"}
    both = sb.combine([first, wave(slice(9, None), 24 * np.arange(12), units, [1, 100], 1000)])
    np.testing.assert_allclose(both.x, X)
    np.testing.assert_allclose(both.y, Y)
    with pytest.raises(sb.InputError, match="in m, where kg is needed"):
        sb.combine([first, wave(slice(9, None), np.arange(12), {"output": "m"})])


def test_labels_that_do_not_match_are_refused(emulator, points):
    prediction = emulator.predict(points)
    for threshold, words in (
        (xr.DataArray(np.full(12, 6.0), {"time": TIME + 6}), "no value at 18"),
        (xr.DataArray(6.0, attrs={"units": "m"}), "no conversion is known"),
        ({"haet": 6.0}, "Did you mean 'heat'"),
    ):
        with pytest.raises(sb.InputError, match=words):
            prediction.probability(above=threshold)
    with pytest.raises(sb.InputError, match="no value for row 1"):
        sb.history_match(emulator, SEEN.drop(columns="sd"), sd=pd.Series(0.1, TIME + 0.5))
    for option in ("sd", "discrepancy", "total"):
        with pytest.raises(sb.InputError, match="Did you mean 'heat'"):
            sb.history_match(emulator, SEEN, **{option: {"haet": 1}})


def test_a_score_is_no_input_and_negatives_of_a_spreadsheet_are_numbers():
    design = pd.DataFrame(
        {"a": [f"({a:.3f})" for a in X[:, 0]], "b": X[:, 1], "rmse": Y.std(axis=1)}
    )
    runs = sb.Ensemble(design, Y, TIME)
    assert runs.inputs == ["a", "b"]
    np.testing.assert_allclose(runs.x[:, 0], -X[:, 0], atol=1e-3)
    assert "rmse" in " ".join(runs.notes)


def test_places_without_times_keep_their_name():
    output = xr.DataArray(Y[:, :3], {"clinic": [3, 7, 9]}, ("run", "clinic"))
    assert sb.Ensemble(X, output, time=False).output.dims == ("run", "clinic")


def test_a_run_that_crashes_in_one_variable_has_failed():
    heat = labelled(X, Y, TIME).output
    runs = sb.Ensemble(
        X, xr.Dataset({"heat": heat, "mass": heat.where((heat.run != 4) | (heat.time < 2005))})
    )
    assert list(runs.failed.index) == [4]
