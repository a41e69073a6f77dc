"""Observations as people have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import SEEN, TIME, X, Y

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations


def test_observations_are_read_forgivingly(runs, tmp_path):
    (path := tmp_path / "o.txt").write_text(
        "Station 4\nYear;Heat (K);Heat error\n1990;1,0;0,1\n2001,5;2,5;0,1\n2001,5;2,75;0,2\n2003;NA;\n"
    )
    seen, notes = read_observations(path, runs)
    np.testing.assert_array_equal(
        [seen.elapsed, seen.value, seen.parts[0].noise.sd],
        [[2001.5, 2001.5], [2.5, 2.75], [0.1, 0.2]],
    )
    assert "1 observation with a gap" in str(notes)
    assert "1 observation outside" in str(notes)
    dated = sb.Ensemble(X, Y, pd.date_range("2000-01-01", periods=12))
    assert read_observations({"date": ["2000-01-03 12:00"], "value": [1]}, dated)[0].elapsed == 2.5


MONTHS = pd.date_range("2000-01-01", periods=12, freq="MS")


def read(seen, runs, **options):
    return read_observations(seen, runs, **options)


def columns_of(seen):
    return seen.weights.toarray().argmax(axis=1).tolist()


@pytest.mark.parametrize(
    "times",
    [
        {"year": [2000, 2000], "month": [3, 11]},
        {"Year": [2000, 2000], "Month": ["Mar", "November"]},
        {"year": [2000, 2000], "month": [3, 11], "day": [2, 2]},
        {"time": ["2000-03", "2000-11"]},
        {"time": [2000.165, 2000.835]},
        {"time (days since 1999-12-31)": [61, 306]},
        {"time (hours since 2000-03-01)": [0, 245 * 24]},
        {"start": ["2000-03-01", "2000-11-01"], "end": ["2000-03-31", "2000-11-30"]},
    ],
    ids=lambda times: ",".join(times),
)
@pytest.mark.parametrize("axis", [MONTHS, 2000 + np.arange(12) / 12], ids=["dates", "years"])
def test_each_way_to_give_a_time_finds_the_right_month(times, axis):
    runs = sb.Ensemble(X, Y, axis)
    assert columns_of(read({**times, "value": [5, 6]}, runs)[0]) == [2, 10]


def test_30_february_is_a_day_of_a_360_day_calendar():
    days = xr.date_range("2000-02-25", periods=12, calendar="360_day", use_cftime=True)
    runs = sb.Ensemble(X, Y, days)
    assert columns_of(read({"time": ["2000-02-30", "2000-03-01"], "value": [5, 6]}, runs)[0]) == [
        5,
        6,
    ]


def test_a_mean_over_a_period_is_compared_with_that_mean(runs):
    seen = read({"start": [2002], "end": [2005], "value": [5]}, runs)[0]
    np.testing.assert_allclose(seen.weights.toarray()[0], np.isin(range(12), range(2, 6)) / 4)
    yearly = read({"year": [2000], "value": [5]}, sb.Ensemble(X, Y, MONTHS))[0]
    np.testing.assert_allclose(yearly.weights.toarray()[0], 1 / 12, rtol=0.07)


def test_monthly_observations_of_yearly_output_are_averaged(runs):
    year, month = np.divmod(np.arange(30), 12)
    value = 5 + year + np.sin(2 * np.pi * month / 12)
    table = {"year": 2003 + year, "month": month + 1, "value": value, "sd": 0.1}
    seen, notes = read(table, runs)
    np.testing.assert_allclose([seen.value, seen.parts[0].noise.sd], [[5, 6], [0.1 / 12**0.5] * 2])
    assert columns_of(seen) == [3, 4]
    assert "6 observations in a year that they do not cover" in str(notes)
    assert len(read(table, runs, average=False)[0].value) == 30


def test_time_bounds_place_means_that_are_stamped_at_their_end(tmp_path):
    ends = pd.date_range("2000-01-01", periods=13, freq="YS").values
    data = xr.Dataset(
        {"heat": (("run", "time"), Y), "bounds": (("time", "two"), np.c_[ends[:-1], ends[1:]])},
        {"time": ("time", ends[1:], {"bounds": "bounds"})},
    )
    data["time"].encoding["units"] = "days since 2000-01-01"
    data.to_netcdf(path := tmp_path / "runs.nc", engine="h5netcdf")
    sb.fit(sb.read_ensemble(pd.DataFrame(X, columns=["a", "b"]), path)).save(tmp_path / "e.nc")
    seen = read({"year": [2003], "value": [5]}, sb.load(tmp_path / "e.nc").ensemble)[0]
    np.testing.assert_allclose(seen.weights.toarray()[0], np.arange(12) == 3)


def test_both_sides_become_anomalies_from_a_baseline(runs):
    table = pd.DataFrame({"time": TIME, "value": Y[4] + 100})
    seen = read(table, runs, baseline=(2001, 2004))[0]
    np.testing.assert_allclose(seen.value, Y[4] - Y[4, 1:5].mean())
    np.testing.assert_allclose(seen.weights @ Y[4], seen.value)
    later = read(table[6:].assign(value=Y[4, 6:] - Y[4, 1:5].mean()), runs, baseline=(2001, 2004))[
        0
    ]
    np.testing.assert_allclose(later.weights @ Y[4], later.value)
    with pytest.raises(sb.InputError, match="baseline="):
        read(table, runs, baseline=(1961, 1990))


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"value (mK)": [5000], "stderr": [100]}, "from mK to K"),
        ({"value": [5], "sd (mK)": [100]}, "sd from mK"),
        ({"value (°C)": [5 - 273.15], "unc": [0.1]}, "absolute"),
        ({"value (degC)": [5], "sigma": [0.1]}, "differences"),
        ({"value": [5], "sd (%)": [2]}, "percent"),
        ({"value": [5], "sd": [0.1], "station": ["north"]}, "Not used: 'station'"),
    ],
)
def test_units_are_converted_and_columns_accounted_for(runs, columns, said):
    seen, notes = read({"time": [2003], **columns}, runs)
    np.testing.assert_allclose([seen.value[0], seen.parts[0].noise.sd[0]], [5, 0.1])
    assert said in str(notes)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"time": [2003], "value (m)": [5]}, "no conversion"),
        ({"time": [2003], "value": [5], "sd (kg)": [1]}, "no conversion"),
        ({"year": [2003], "month": [13], "value": [5]}, "Row 1 has the month 13"),
        ({"start": [2005], "end": [2003], "value": [5]}, "ends before"),
        ({"time": [2003, 2004]}, "No column holds the observed values"),
    ],
)
def test_what_cannot_be_compared_is_refused(runs, columns, words):
    with pytest.raises(sb.InputError, match=words):
        read(columns, runs)


def test_a_fill_value_is_named_and_left_out(runs):
    table = SEEN.assign(value=np.where(TIME == 2004, -999, SEEN["value"]))
    seen, notes = read(table, runs)
    assert len(seen.value) == 11
    assert "Row 5" in str(notes)
    assert "Row 5" not in str(read(table, runs, missing=-999)[1])
