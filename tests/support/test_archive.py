"""A saved file is whole, whatever happens while it is written."""

import subprocess
import sys

import pytest
import xarray as xr

import stilt_bayes as sb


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
