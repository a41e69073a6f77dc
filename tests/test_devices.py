"""A GPU is left to the user. A second CPU device stands for it, in a process of its own."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import warnings
import jax, numpyro.distributions as dist
from jax._src import compiler

theirs, compile, strays = jax.devices()[1], compiler.compile_or_get_cached, []
jax.config.update("jax_default_device", theirs)

def watched(backend, program, devices, *arguments, **options):
    strays.extend(device for device in devices.flat if device == theirs)
    return compile(backend, program, devices, *arguments, **options)

compiler.compile_or_get_cached = watched
warnings.simplefilter("ignore")
import stilt_bayes as sb

runs = sb.datasets.toy()
emulator = sb.fit(runs, model="adaptive")
priors = {runs.inputs[0]: dist.Normal(float(runs.x[:, 0].mean()), float(runs.x[:, 0].std()))}
options = {"sd": runs.y.std() / 10, "priors": priors, "discrepancy": False, "draws": 50}
calibration = sb.calibrate(emulator, runs.output[3], **options)
str(calibration), str(calibration.predict().derive("max()"))
assert not strays
assert not any(theirs in array.devices() for array in jax.live_arrays())
assert jax.jit(emulator.as_function())(runs.x[0])[0].devices() == {theirs}
assert strays
"""


def python(program, **variables):
    command = [sys.executable, "-c", program]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_our_work_stays_on_the_cpu_and_the_users_where_it_was():
    done = python(PROGRAM, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert done.returncode == 0, done.stderr


def test_a_jax_that_is_kept_off_the_cpu_gets_a_remedy():
    done = python("import stilt_bayes as sb; sb.fit(sb.datasets.toy())", JAX_PLATFORMS="cuda")
    assert "Start Python with JAX_PLATFORMS=cuda,cpu" in done.stderr


@pytest.mark.slow
def test_a_command_opens_no_gpu_and_leaves_it_to_the_programs_that_it_starts(tmp_path):
    program = """
import os
from stilt_bayes.cli import main
try:
    main(["--version"])
except SystemExit:
    import jax, stilt_bayes as sb
    sb.fit(sb.datasets.toy())
    print(jax.config.jax_platforms, os.environ["JAX_PLATFORMS"])
"""
    done = python(program, JAX_PLATFORMS="cuda", STILT_BAYES_CACHE=str(tmp_path))
    assert done.stdout.split()[-2:] == ["cpu", "cuda"], done.stderr
