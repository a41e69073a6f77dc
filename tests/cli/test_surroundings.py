"""The command in a process of its own, with the cache and XLA's optimisations as users have them."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from conftest import TIME, X, Y

from stilt_bayes.support import cache


@pytest.fixture
def command(tmp_path):
    table = pd.DataFrame(X, columns=["a", "온도"]).join(pd.DataFrame(Y, columns=TIME))
    table.to_csv(tmp_path / "all.csv", index=False)
    ours = "JAX_", "XLA_", "OPENBLAS_", "STILT_BAYES_", "MPL"
    own = {name: value for name, value in os.environ.items() if not name.startswith(ours)}

    def run(line, **more):
        words = [sys.executable, "-m", "stilt_bayes", *line.split()]
        done = subprocess.run(words, cwd=tmp_path, env=own | more, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_a_truncated_cache_heals(command, tmp_path):
    place = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    wanted = command("fit all.csv", **place, PYTHONHASHSEED="1")
    stored = set((tmp_path / "cache").glob("stilt-bayes/*/*-cache"))
    largest = max(stored, key=os.path.getsize)
    largest.write_bytes(largest.read_bytes()[:50])
    assert command("fit all.csv", **place, PYTHONHASHSEED="2") == wanted
    assert set((tmp_path / "cache").glob("stilt-bayes/*/*-cache")) == stored
    assert largest.stat().st_size > 50


def test_an_unwritable_home_and_an_ascii_console_lose_no_fit(command, tmp_path):
    (home := tmp_path / "file").touch()
    place = {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), "PYTHONIOENCODING": "ascii"}
    assert "R-hat" in command(
        "fit all.csv --method nuts --chains 1 --draws 25 --warmup 25", **place
    )
    assert (tmp_path / "emulator.nc").exists()


def test_the_cache_keeps_its_newest_programs_and_other_files(tmp_path):
    (folder := tmp_path / ("a" * 12)).mkdir()
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    cache.trim(tmp_path, 150)
    assert {path.name for path in folder.iterdir()} == {"new-cache", "notes.txt"}


@pytest.mark.slow
def test_python_uses_the_cache_when_asked(tmp_path):
    code = "import stilt_bayes as sb; sb.fit(sb.datasets.toy())"
    asked = os.environ | {"STILT_BAYES_CACHE": str(tmp_path)}
    asked.pop("JAX_COMPILATION_CACHE_DIR", None)
    subprocess.run([sys.executable, "-c", code], env=asked, check=True)
    assert list(tmp_path.glob("*/*elbo*-cache"))
