"""Observations as people have them."""

import numpy as np
import pandas as pd
from conftest import X, Y

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations


def test_observations_are_read_forgivingly(runs, tmp_path):
    (path := tmp_path / "o.txt").write_text(
        "Station 4\nYear;Heat (K);Heat error\n1990;1,0;0,1\n2001,5;2,5;0,1\n2001,5;2,75;0,2\n2003;NA;\n"
    )
    seen, notes = read_observations(path, runs)
    np.testing.assert_array_equal(
        [seen.elapsed, seen.value, seen.sd], [[2001.5, 2001.5], [2.5, 2.75], [0.1, 0.2]]
    )
    assert "1 observation with a gap" in str(notes)
    assert "1 observation outside" in str(notes)
    dated = sb.Ensemble(X, Y, pd.date_range("2000-01-01", periods=12))
    assert read_observations({"date": ["2000-01-03 12:00"], "value": [1]}, dated)[0].elapsed == 2.5
