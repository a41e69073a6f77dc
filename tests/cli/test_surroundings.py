"""The command in a process of its own, with the cache and XLA's optimisations as users have them."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from conftest import TIME, X, Y


@pytest.fixture
def command(tmp_path):
    table = pd.DataFrame(X, columns=["a", "온도"]).join(pd.DataFrame(Y, columns=TIME))
    table.to_csv(tmp_path / "all.csv", index=False)
    ours = "JAX_", "XLA_", "OPENBLAS_", "STILT_BAYES_", "MPL"
    plain = {name: value for name, value in os.environ.items() if not name.startswith(ours)}

    def run(line, **more):
        words = [sys.executable, "-m", "stilt_bayes", *line.split()]
        done = subprocess.run(words, cwd=tmp_path, env=plain | more, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_a_later_process_finds_its_programs_and_survives_a_truncated_one(command, tmp_path):
    place = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    wanted = command("fit all.csv", **place, PYTHONHASHSEED="1")
    stored = set((tmp_path / "cache").glob("stilt-bayes/*/*-cache"))
    largest = max(stored, key=os.path.getsize)
    largest.write_bytes(largest.read_bytes()[:50])
    assert command("fit all.csv", **place, PYTHONHASHSEED="2") == wanted
    assert set((tmp_path / "cache").glob("stilt-bayes/*/*-cache")) == stored


@pytest.mark.slow
def test_an_unwritable_home_and_an_ascii_console_lose_no_fit(command, tmp_path):
    (home := tmp_path / "file").touch()
    place = {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), "PYTHONIOENCODING": "ascii"}
    assert "R-hat" in command(
        "fit all.csv --method nuts --chains 1 --draws 25 --warmup 25", **place
    )
    assert (tmp_path / "emulator.nc").exists()


FIT = """
import jax, stilt_bayes as sb
jax.numpy.ones(2) + 1  # so that JAX has looked for a cache before we name one
print(sb.fit(sb.datasets.toy()).log_likelihood, jax.config.jax_compilation_cache_max_size)
"""


@pytest.mark.slow
def test_python_uses_the_cache_when_asked_and_leaves_a_users_own_alone(tmp_path):
    def fit(**settings):
        plain = {name: x for name, x in os.environ.items() if "_CACHE" not in name}
        asked = plain | {"STILT_BAYES_CACHE": str(tmp_path / "ours")} | settings
        return subprocess.check_output([sys.executable, "-c", FIT], env=asked, text=True).split()

    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    wanted, no_limit = fit(**theirs)
    assert fit(**theirs) == [wanted, no_limit]
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]
    assert fit() == [wanted, "500000000"]
    assert list(tmp_path.glob("ours/*/*elbo*-cache"))
