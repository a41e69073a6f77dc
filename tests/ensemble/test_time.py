"""Time axes of every kind."""

import cftime
import numpy as np
import pandas as pd
import pytest
from conftest import fitted, make

import stilt_bayes as sb

X, Y, TIME = make()
AXES = {
    "seconds": TIME * 3.15e7,
    "tiny": (TIME - 2000) * 1e-6,
    "float32 months": (2000 + np.arange(12) / 12).astype("float32"),
    "months": pd.date_range("2000-01", periods=12, freq="MS").to_numpy(),
    "month ends": pd.date_range("2000-01", periods=12, freq="ME").to_numpy(),
    "far years": np.arange("2500", "2512", dtype="datetime64[Y]").astype("datetime64[s]"),
    "360-day": np.array(
        [cftime.Datetime360Day(1, 2, 25) + pd.Timedelta(days=i) for i in range(12)]
    ),
    "no-leap": np.array(
        [cftime.DatetimeNoLeap(2000, 2, 25) + pd.Timedelta(days=i) for i in range(12)]
    ),
    "spans": np.arange(12).astype("timedelta64[D]").astype("timedelta64[s]"),
}


@pytest.mark.parametrize("time", AXES.values(), ids=AXES)
def test_any_time_axis_gives_the_same_fit_and_comes_back(time, points, tmp_path):
    order, wanted = np.random.default_rng(0).permutation(12), fitted().predict(points)
    sb.fit(sb.Ensemble(X, Y[:, order], time[order])).save(tmp_path / "e.nc")
    found = sb.load(tmp_path / "e.nc").predict(points)
    assert list(found.mean["time"].values) == list(time[order])
    np.testing.assert_allclose(
        found.mean, wanted.mean[:, order], atol=0.01 * wanted.std.min().item()
    )


def test_dates_as_text():
    def axis(words, **options):
        return sb.Ensemble(X, Y[:, :3], words, **options).axis

    assert axis(["2001-02-29", "2001-02-30", "2001-03-01"]).labels[0].calendar == "360_day"
    assert list(axis(["2000-02-27", "2000-02-28", "2000-03-01"]).gaps()) == [1, 1]
    assert axis(["11.01.2000", "12.01.2000", "13.01.2000"]).text[0] == "2000-01-11"
    with pytest.raises(sb.InputError, match="date_format"):
        axis(["01/01/2000", "01/02/2000", "01/03/2000"])
    assert (
        axis(["01/01/2000", "01/02/2000", "01/03/2000"], date_format="%d/%m/%Y").text[2]
        == "2000-03-01"
    )
