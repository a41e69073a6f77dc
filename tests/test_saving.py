"""Saved files: whole, versioned, and safe from a failure midway."""

import json
import subprocess
import sys

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, make

import stilt_bayes as sb

SAMPLES = ROOT / "tests" / "samples" / "format1"


@pytest.mark.parametrize("name", json.loads((SAMPLES / "expected.json").read_text()))
def test_files_of_format_1_open_whole(name, points):
    from samples.make_samples import fingerprint

    wanted = json.loads((SAMPLES / "expected.json").read_text())[name]
    found = sb.load(SAMPLES / name)
    np.testing.assert_allclose(fingerprint(found, points), wanted, rtol=1e-6)
    assert str(found)


def test_saving_over_the_file_just_loaded(emulator, tmp_path):
    emulator.save(path := tmp_path / "e.nc")
    loaded = sb.load(path)
    loaded.save(path)
    xr.testing.assert_identical(sb.load(path).ensemble.to_dataset(), emulator.ensemble.to_dataset())
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("handler", ["SIG_DFL", "SIG_IGN"], ids=["killed", "disk full"])
def test_a_failure_while_saving_leaves_the_old_file(emulator, tmp_path, handler):
    emulator.save(path := tmp_path / "e.nc")
    before = path.read_bytes()
    code = f"""
import resource, signal, sys, stilt_bayes as sb
emulator = sb.load("e.nc")
emulator.notes.append("changed")
signal.signal(signal.SIGXFSZ, signal.{handler})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
emulator.save("e.nc")
"""
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert path.read_bytes() == before
    if handler == "SIG_DFL":
        assert done.returncode < 0
    else:
        assert "earlier file is unchanged" in done.stderr
        assert list(tmp_path.iterdir()) == [path]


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


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_predictions_stream_to_a_file(emulator, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("stilt_bayes.io.writing._PIECE", 48)
    table = pd.DataFrame(make(11)[0], [f"p{i**3}" for i in range(11)], ["a", "b"])
    sb.write_predictions(emulator, table, path := tmp_path / f"p{suffix}", time=[2003, 2010])
    found = (
        xr.load_dataset(path, engine="h5netcdf")
        if suffix == ".nc"
        else pd.read_csv(path, index_col=[0, 1]).to_xarray()
    )
    wanted = emulator.predict(table).interval()[1].sel(time=[2003, 2010])
    np.testing.assert_allclose(found["upper"].sel(point=table.index), wanted, rtol=1e-10)


def test_importing_is_light_and_changes_nothing():
    code = """
import sys, stilt_bayes as sb, stilt_bayes.cli
assert not {"jax", "numpy", "matplotlib", "arviz"} & set(sys.modules)
assert all(hasattr(sb, name) for name in sb.__all__ if name not in ("plots", "report"))
import jax
assert not {"matplotlib", "arviz"} & set(sys.modules)
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""
