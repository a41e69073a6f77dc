"""Points in the space of inputs, in every form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stilt_bayes as sb


def test_points_in_any_form(emulator, points):
    wanted = emulator.predict(points).mean.values
    table = pd.DataFrame(
        {"B (m)": points[:, 1], "note": "x", "A": points[:, 0]}, index=["p", "q", "r"]
    )
    forms = [
        table,
        {"b": points[:, 1], "a": points[:, 0]},
        points.tolist(),
        xr.DataArray(points[:, ::-1], {"input": ["b", "a"]}, ("point", "input")),
    ]
    for form in forms:
        np.testing.assert_array_equal(emulator.predict(form).mean, wanted)
    for form in (points[0], {"a": 0.3, "b": 12}, table.iloc[0]):
        np.testing.assert_allclose(emulator.predict(form).mean, wanted[:1], rtol=1e-12)
    assert list(emulator.predict(table).mean["point"].values) == ["p", "q", "r"]


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (
            {"a": 0.5, "b": 25},
            r"b = 25 is outside the range of the runs, 10.25 to 19.75.*extrapolate=True",
        ),
        ({"a": 0.5}, "lack the input b"),
        ([0.5, 12, 3], "3 values"),
        ([[0.5, np.nan]], "no finite value for b"),
        ({"a": 0.5, "b": "deep"}, "'deep'"),
        ({"a": 0.5, "b (km)": 12}, "in km"),
        (np.empty((0, 2)), "no points"),
    ],
)
def test_bad_points_are_refused(emulator, form, words):
    with pytest.raises(sb.InputError, match=words):
        emulator.predict(form)
