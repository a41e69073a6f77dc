"""A row of observations means what its table says: the right time, period and value, or a question."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import X

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations

HOURS = pd.date_range("2020-03-01", "2020-05-31 23:00", freq="h")  # summer time starts in it
STEP = np.arange(len(HOURS))
Y = 10 + (1 + X[:, :1]) * np.sin(2 * np.pi * STEP / 24) + X[:, 1:] * STEP / 1e4
RUNS = sb.Ensemble(X, Y, HOURS, variable="level", units={"output": "m"})
TRUTH = pd.Series(Y[3], HOURS)
AT, FORMAT = HOURS[30:900:37], "%Y-%m-%d %H:%M"
VALUES, DAYS = TRUTH[AT].to_numpy(), AT.strftime("%Y-%m-%d")
EASTERN, NEW_YORK = AT - pd.Timedelta("5h"), AT.tz_localize("UTC").tz_convert("America/New_York")
PLAIN = pd.DataFrame({"time": AT.strftime(FORMAT), "value": VALUES})
SOME = np.arange(len(AT)) % 5 == 0


def read(table, runs=RUNS, **options):
    return read_observations(table, runs, doubts=[], **{"sd": 0.1} | options)[0].parts[0]


def is_the_true_run(seen, count, runs=RUNS, within=1e-6):
    assert len(seen) == count
    np.testing.assert_allclose(seen.value, seen.weights @ runs.y[3], atol=within)


@pytest.mark.parametrize(
    "times",
    [
        {"time (UTC-5)": EASTERN.strftime(FORMAT)},
        {"Date Time, GMT-05:00": EASTERN.strftime("%m/%d/%Y %I:%M %p")},
        {"timestamp_est": EASTERN.strftime(FORMAT)},
        {"time (America/New_York)": NEW_YORK.strftime(FORMAT)},
        {"time": NEW_YORK.strftime(f"{FORMAT} %Z")},
        {"time": [time.isoformat() for time in NEW_YORK]},
        {"datetime": NEW_YORK.strftime(FORMAT), "tz_cd": NEW_YORK.strftime("%Z")},
        {"time": EASTERN.strftime(FORMAT), "utc_offset": -5},
        {"time": EASTERN.strftime(FORMAT), "reference": "EST"},
        {"date": EASTERN.strftime("%Y-%m-%d"), "time (EST)": EASTERN.strftime("%H:%M")},
        {"date": DAYS, "time": AT.strftime("%I:%M %p")},
        {"date": DAYS, "time": AT.strftime("%H%M")},
        {"date": DAYS, "hour": AT.strftime("%I"), "half": AT.strftime("%p")},
        {"year": AT.year, "doy": AT.strftime("%j"), "hour": AT.hour},
    ],
    ids=" ".join,
)
def test_a_time_on_any_clock(times, put):
    table = pd.DataFrame({**times, "value": VALUES})
    is_the_true_run(read(put("seen.csv", table.to_csv(index=False))), len(AT))


def test_the_runs_own_zone_counts(put):
    local = pd.Index((HOURS - pd.Timedelta("5h")).strftime(FORMAT), name="time (UTC-5)")
    design = put("d.csv", pd.DataFrame(X, columns=["a", "b"]).rename_axis("run"))
    from_file = sb.read_ensemble(design, put("o.csv", pd.DataFrame(Y.T, local).add_prefix("run")))
    for runs in (from_file, sb.Ensemble(X, from_file.output)):
        is_the_true_run(read(PLAIN.rename(columns={"time": "time (UTC)"}), runs), len(AT), runs)
        is_the_true_run(read(PLAIN.assign(time=EASTERN), runs), len(AT), runs)
    runs = sb.Ensemble(X, Y, HOURS.tz_localize("UTC").tz_convert("America/New_York"))
    is_the_true_run(read(PLAIN.assign(time=NEW_YORK), runs), len(AT), runs)
    with pytest.raises(sb.InputError, match="Which time zone"):
        read(PLAIN, runs)


def test_a_date_is_its_whole_day_and_a_midnight_is_a_question():
    daily = TRUTH.resample("D").mean()
    is_the_true_run(read({"date": daily.index.strftime("%Y-%m-%d"), "value": daily.values}), 92)
    with pytest.raises(sb.InputError, match="average=True"):
        read(daily)
    is_the_true_run(read(daily, average=True), 92)
    is_the_true_run(read(TRUTH[::24], average=False), 92)


@pytest.mark.parametrize("stamp", ["MS", "ME"])
def test_a_date_for_each_month_is_a_question(stamp):
    runs = sb.Ensemble(X, Y[:, ::24], HOURS[::24])
    monthly = TRUTH[::24].resample(stamp).mean()
    with pytest.raises(sb.InputError, match="whole month.*average=True"):
        read(monthly, runs)
    is_the_true_run(read(monthly, runs, average=True), 3, runs)
    is_the_true_run(read(TRUTH[monthly.index], runs, average=False), 3, runs)
    is_the_true_run(read({"time": monthly.index, "monthly mean": monthly.values}, runs), 3, runs)


@pytest.mark.parametrize("statistic", ["maximum", "minimum", "median"])
def test_a_statistic_of_a_period(statistic):
    daily = TRUTH.resample("D").agg(statistic.removesuffix("imum"))
    ends = np.column_stack([daily.index, daily.index + pd.Timedelta("1D")])
    data = xr.Dataset(
        {"level": ("time", daily, {"cell_methods": f"time: {statistic}"})},
        {"time": ("time", daily.index, {"bounds": "ends"}), "ends": (("time", "end"), ends)},
    )
    is_the_true_run(read(data), 92, within=0.005)
    table = {"date": daily.index.date, f"daily {statistic}": daily.values}
    with pytest.raises(sb.InputError, match=f'statistic="{statistic}"'):
        read(table)
    is_the_true_run(read(table, statistic=statistic), 92, within=0.005)


def test_a_column_of_signs_makes_bounds_and_one_of_units_converts():
    seen = read(PLAIN.assign(remark=np.where(SOME, "<", None)))
    np.testing.assert_array_equal(seen.bounded, SOME)
    mixed = PLAIN.assign(value=VALUES * np.where(SOME, 100, 1), unit=np.where(SOME, "cm", "m"))
    is_the_true_run(read(mixed), len(AT))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("censored", True),
        ("flag", 9 * SOME),
        ("q", 1 * SOME),
        ("note", np.where(SOME, "below detection limit", "")),
        ("datum", np.where(SOME, "NAVD88", "NGVD29")),
        ("aggregation", "daily maximum"),
        ("multiplier", 1000),
    ],
)
def test_a_column_that_could_change_a_row_is_a_question(header, cells):
    with pytest.raises(sb.InputError, match=rf'ignore=\["{header}"\]'):
        read(PLAIN.assign(**{header: cells}))
    is_the_true_run(read(PLAIN.assign(**{header: cells}), ignore=[header]), len(AT))


@pytest.mark.parametrize(
    ("table", "question"),
    [
        ({"time (CST)": PLAIN["time"]}, "Which time zone"),
        ({"time (Eastern)": PLAIN["time"]}, "Which time zone"),
        ({"date": DAYS, "collected": AT.strftime("%H:%M")}, "time of day"),
        ({"time": PLAIN["time"], "sd": np.where(SOME, 0, 0.1)}, "Row 1, 6.* an sd of 0"),
    ],
)
def test_other_questions(table, question):
    with pytest.raises(sb.InputError, match=question):
        read({**table, "value": VALUES}, sd=None)


def test_bookkeeping_is_no_question():
    notes = np.where(SOME, "windy", "")
    extra = {"id": range(len(AT)), "observer": notes, "note": notes, "flag": 0, "air": VALUES**2}
    is_the_true_run(read(PLAIN.assign(**extra), variable="value"), len(AT))


def test_copies_count_once_and_replicates_each():
    is_the_true_run(read(pd.concat([PLAIN, PLAIN, PLAIN[:3]])), len(AT))
    assert len(read(pd.concat([PLAIN.assign(replicate=k) for k in (1, 2)]))) == 2 * len(AT)
    assert len(read({"time": AT[[0, 0, 0, 1, 1, 1]], "value": [3, 3, 4, 5, 6, 6]})) == 6


def test_a_rate_for_a_month_goes_by_that_months_length():
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    runs = sb.Ensemble(X, Y[:, :24], months, units={"output": "mm/day"})
    table = {"year": [2020, 2021], "month": 2, "value (mm/month)": Y[3, [1, 13]] * [29, 28]}
    is_the_true_run(read(table, runs), 2, runs)
