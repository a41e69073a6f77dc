"""Observations that are bounds or counts, or are known to within a factor."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TIME, X, Y

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations

INF = np.inf


def read(source, runs, **options):
    doubts = []
    seen, notes = read_observations(source, runs, doubts=doubts, **options)
    return seen.parts[0], " ".join(notes), " ".join(doubts)


def table(*values, **columns):
    return pd.DataFrame({"time": TIME[: len(values)], "value": values, **columns})


@pytest.mark.parametrize(
    "text",
    [
        "time,value,sd\n2000,<1.5,0.5\n2001,2.5,0.5\n2002,>200,0.5\n",
        "time;value;sd\n2000;< 1,5;\n2001;2,5;0,5\n2002;≥200;\n",
        "2000 <=1.5 0.5\n2001 2.5 0.5\n2002 >2.0D+02 0.5\n",
        "time,lower,upper,sd\n2000,,1.5,0.5\n2001,2.5,2.5,0.5\n2002,200,NA,0.5\n",
        "time,value,Lower,Upper,sd\n2000,,,1.5,0.5\n2001,2.5,,,0.5\n2002,200,200,,0.5\n",
        "time,value (mK),sd (mK)\n2000,<1500,500\n2001,2500,500\n2002,>200000,500\n",
    ],
    ids=["signs", "commas", "bare", "columns", "both", "unit"],
)
def test_every_spelling_gives_the_same_bounds(runs, put, text):
    seen, notes, doubts = read(put("o.csv", text), runs)
    np.testing.assert_allclose(seen.ends, [[-INF, 2.5, 200], [1.5, 2.5, INF]])
    np.testing.assert_allclose(seen.noise.sd, 0.5)
    assert "Bounds, and not values: 2 observations" in notes
    assert not doubts


def test_the_ends_of_an_error_bar_are_no_bounds(runs):
    seen, notes, doubts = read(table(5.0, 6.0, lower=[4, 5], upper=[6, 7], sd=0.5), runs)
    assert seen.gaussian
    assert ("Not used: 'lower', 'upper'" in notes, doubts) == (True, "")
    assert "leave the value empty" in read(table(0.5, 6.0, upper=[1, None], sd=0.5), runs)[2]


def test_a_lone_column_named_upper_is_the_value_with_a_warning(runs):
    seen, _, doubts = read({"time": TIME[:2], "upper": [5.0, 6.0]}, runs)
    assert seen.gaussian
    assert "If it holds bounds" in doubts


def test_bounds_on_counts_are_whole(runs):
    given = table("<5", "<=5", ">5", ">=4.5", "<1", ">=0", 3)
    seen = read(given, runs, noise="poisson")[0]
    np.testing.assert_array_equal(seen.ends, [[-INF, -INF, 6, 5, 0, 3], [4, 5, INF, INF, 0, 3]])


def test_anomalies_move_their_bounds(runs):
    seen = read(table(4.0, 6.0, "<9"), runs, sd=1, baseline=(2000, 2001))[0]
    np.testing.assert_allclose(seen.ends, [[-1, 1, -INF], [-1, 1, 4]])


def test_counts_stay_whole_through_totals_and_averages():
    runs = sb.Ensemble(X, Y, TIME, units={"time": "year", "output": "1/year"})
    months = pd.DataFrame(
        {"year": np.repeat([2003, 2004], 12), "month": np.tile(np.arange(1, 13), 2)}
    )
    seen = read(months.assign(value=np.arange(24) % 3), runs, noise="poisson", total=True)[0]
    np.testing.assert_allclose(seen.value / seen.noise.step, [12, 12])
    np.testing.assert_allclose(seen.noise.step, 1, rtol=0.01)


def test_an_sd_of_the_logarithm_has_no_unit(runs):
    given = table(5000.0, 6000.0).rename(columns={"value": "value (mK)"})
    np.testing.assert_allclose(read(given, runs, noise="lognormal", sd=0.3)[0].noise.sd, 0.3)
    percent = read(given.assign(**{"sd (%)": 30}), runs, noise="lognormal")[0]
    np.testing.assert_allclose(np.sqrt(np.expm1(percent.noise.sd**2)), 0.3)
    assert "divide it by the value" in read(given, runs, noise="lognormal", sd=500)[2]


def test_each_variable_has_its_own_kind(runs):
    both = sb.Ensemble(X, xr.Dataset({"heat": runs.output, "cases": runs.output}))
    given = pd.DataFrame({"time": TIME[:2], "heat": [5.5, "<6"], "cases": [4, 0]})
    parts = read_observations(given, both, noise={"cases": "poisson"}, sd=0.5)[0].parts
    assert [part.noise.kind for part in parts.values()] == ["normal", "poisson"]
    assert parts[0].bounded.tolist() == [False, True]
    with pytest.raises(sb.InputError, match="Did you mean 'cases'"):
        read_observations(given, both, noise={"case": "poisson"})


MONTHLY = pd.DataFrame(
    {"time": 2002 + np.arange(48) / 12, "value": 6 + np.sin(np.arange(48) * np.pi / 6)}
)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (table(3, -1, 4), {"noise": "poisson"}, "Row 2 holds -1.*whole numbers"),
        (table(3, 2, 4.5), {"noise": "negative_binomial"}, "Row 3 holds 4.5"),
        (table(3, "<0"), {"noise": "poisson"}, "Row 2 holds -1"),
        (table(3, 0, 4), {"noise": "lognormal"}, 'Row 2 holds 0.*"<0.01"'),
        (table(3, "<0"), {"noise": "lognormal"}, "Row 2 holds 0"),
        (table(3, "<few"), {}, "'<few' in data row 2"),
        (table(3, None, lower=[None, 5], upper=[None, 4]), {}, "Row 2 has its lower end above"),
        (table(3, 4), {"noise": "poison"}, "Did you mean 'poisson'"),
        (table(3, 4), {"noise": "poisson", "sd": 1}, "Leave out sd="),
        (table(3, 4), {"noise": "student", "covariance": np.eye(2)}, "independent"),
        (table(3, "<4"), {"covariance": np.eye(2)}, "Row 2 is a bound"),
        (table(3, 4), {"noise": "lognormal", "baseline": (2000, 2001)}, "scale=True"),
        (table(3, 4, **{"sd (K)": 1}), {"noise": "lognormal"}, "natural logarithm"),
        (MONTHLY, {"noise": "student"}, "average=False"),
    ],
)
def test_what_the_noise_cannot_give_is_refused(runs, given, options, words):
    with pytest.raises(sb.InputError, match=words):
        read(given, runs, **options)
