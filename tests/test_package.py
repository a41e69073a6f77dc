"""What the package promises as a whole."""

import subprocess
import sys

import stilt_bayes as sb


def test_errors_keep_their_bases():
    assert issubclass(sb.ExtrapolationError, sb.InputError)
    assert {sb.StiltBayesError, ValueError} <= set(sb.InputError.__mro__)
    assert {sb.StiltBayesError, RuntimeError} <= set(sb.FitError.__mro__)
    assert issubclass(sb.StiltBayesWarning, UserWarning)


def test_importing_is_light_and_changes_nothing():
    code = """
import sys, stilt_bayes as sb, stilt_bayes.cli
assert not {"jax", "numpy", "matplotlib", "arviz"} & set(sys.modules)
assert sb.fit and "scipy.stats" not in sys.modules
assert all(hasattr(sb, name) for name in sb.__all__ if name not in ("plots", "report"))
import jax
assert not {"matplotlib", "arviz"} & set(sys.modules)
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""
