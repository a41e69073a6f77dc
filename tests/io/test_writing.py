"""Predictions, written in pieces."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make

import stilt_bayes as sb


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_predictions_stream_to_a_file(emulator, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("stilt_bayes.io.write_predictions._PIECE", 48)
    table = pd.DataFrame(make(11)[0], [f"p{i**3}" for i in range(11)], ["a", "b"])
    sb.write_predictions(emulator, table, path := tmp_path / f"p{suffix}", time=[2003.25, 2010])
    found = (
        xr.load_dataset(path, engine="h5netcdf")
        if suffix == ".nc"
        else pd.read_csv(path, index_col=[0, 1]).to_xarray()
    )
    wanted = emulator.predict(table, time=[2003.25, 2010]).interval()[1]
    assert list(found["time"]) == [2003.25, 2010]
    np.testing.assert_allclose(found["upper"].sel(point=table.index), wanted, rtol=1e-10)
