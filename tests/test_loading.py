"""Files of every released format open, and others are refused."""

import json

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT

import stilt_bayes as sb

SAMPLES = {
    f"{path.parent.name}/{name}": wanted
    for path in sorted(ROOT.glob("tests/samples/format*/expected.json"))
    for name, wanted in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", SAMPLES)
def test_files_of_every_format_open_whole(name, points):
    from samples.make_samples import fingerprint

    found, wanted = sb.load(ROOT / "tests" / "samples" / name), SAMPLES[name]
    np.testing.assert_allclose(fingerprint(found, points), wanted, rtol=1e-6)
    assert str(found)


def test_other_files_are_refused(emulator, tmp_path):
    emulator.save(path := tmp_path / "e.nc")
    whole = path.read_bytes()
    with pytest.raises(sb.InputError, match="load"):
        sb.read_ensemble(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["stilt_bayes_format"] = 99
    with pytest.raises(sb.InputError, match="newer.*Upgrade"):
        sb.load(path)
    for content in (
        b"",
        whole[: len(whole) // 2],
        b"a,b\n1,2\n",
        xr.Dataset({"a": 1}).to_netcdf(engine="h5netcdf"),
    ):
        path.write_bytes(content)
        with pytest.raises(sb.InputError, match="not saved by stilt_bayes, or is damaged"):
            sb.load(path)
