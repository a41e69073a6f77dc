"""Fixtures. Most tests share a few shapes of ensemble, so that little has to be compiled."""

import functools
import gc
import os
import shutil
import warnings
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import stilt_bayes as sb

pytest.register_assert_rewrite("guides")
matplotlib.use("Agg")
os.environ["STILT_BAYES_CACHE"] = "off"
# The tests are tiny, so tracing and compiling are a third of their time. Each worker has one core.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
# The package asks for XLA's quicker code generator itself, but the tests' own JAX code cannot.
OLDER = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", f"--xla_cpu_parallel_codegen_split_count=1{OLDER}")
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which start after this
gc.set_threshold(100_000)  # tracing makes millions of objects, and keeps them


def pytest_configure(config):
    """All processes share what they compile, and so do later runs. `--cache-clear` forgets it."""
    if hasattr(config, "cache"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a fit or a compiled program go to one worker, which makes it only once."""

    def group(item):
        return next((name for name in SHARED if name in item.name), item.path.stem)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    # The longest groups go first, and then those with slow tests, so that the workers end together.
    slow = {group(item) for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (group(item) not in LONGEST, group(item) not in slow))


def pytest_sessionfinish():
    gc.freeze()  # or else pytest searches all that JAX has cached for garbage, several times


@pytest.fixture(scope="session", autouse=True)
def keep_every_program():
    from stilt_bayes.gp import programs

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_KEPT_PROGRAMS", 1000)
        yield


ROOT = Path(__file__).resolve().parent.parent
SAVED = ROOT / "tests" / "samples" / "format3"
SHORT = {"method": "nuts", "chains": 2, "draws": 25, "warmup": 50, "target_accept": 0.8}
BRIEF = {"chains": 1, "draws": 100, "warmup": 100, "target_accept": 0.85}
HELD = {"rho": 0.8, "kappa": 1.3, "zeta": 0.02, "phi": [0.6, 7.0]}
MODELS = ["stilt", "adaptive", "conjugate", "mixture", "levels"]
LONGEST = ["test_manual", "first_study", "test_study", "test_running", "test_population"]
SHARED = [
    "first_study",
    "choices",
    "tipping",
    "melting",
    "growing",
    "pulse",
    "cycling",
    "joint",
    *MODELS[1:],
    "nuts",
]


def simulate(x, time):
    """A smooth simulator of a in [0, 1] and b in [10, 20]."""
    a, b = x[:, :1], (x[:, 1:] - 10) / 10
    s = (time - 2000) / 11
    return np.sin(3 * a + s) * (1 + s) + 2 * b**2 * s + 0.5 * a * b + 5


def make(runs=20, times=12, seed=0, noise=0.01):
    """A design, its output and its times."""
    random = np.random.default_rng(seed)
    cube = (np.argsort(random.random((runs, 2)), axis=0) + 0.5) / runs
    x, time = cube * [1, 10] + [0, 10], 2000.0 + np.arange(times)
    return x, simulate(x, time) + noise * random.standard_normal((runs, times)), time


def labelled(x, y, time=None):
    units = {"b": "m", "output": "K"} | ({} if time is None else {"time": "year"})
    return sb.Ensemble(x, y, time, inputs=["a", "b"], variable="heat", units=units)


@contextmanager
def quietly():
    """For chains that are short on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.StiltBayesWarning)
        yield


@functools.cache
def fitted(model="stilt", method="map", scalar=False):
    """An emulator of the standard ensemble, fitted once."""
    x, y, time = make()
    cheap = 0.8 * y + 0.3 * x[:, :1]
    runs, low = (labelled(x, v[:, -1]) if scalar else labelled(x, v, time) for v in (y, cheap))
    options = SHORT if method == "nuts" else {}
    with quietly():
        if model == "levels":
            return sb.fit_levels([low, runs.subset(slice(12))], **options)
        return sb.fit(
            runs, model=model, **options, **({"regions": 2} if model == "mixture" else {})
        )


@pytest.fixture
def runs():
    return labelled(*make())


@pytest.fixture
def emulator():
    return fitted()


@pytest.fixture
def points():
    return np.array([[0.3, 12.0], [0.55, 17.5], [0.7, 14.0]])


@pytest.fixture
def shared():
    folder = os.environ.get("STILT_BAYES_REFERENCE_DIR")
    if not folder:
        pytest.skip("STILT_BAYES_REFERENCE_DIR is unset")
    return Path(folder).resolve()


@pytest.fixture
def real(shared):
    def read(name, output="output.csv", **options):
        folder = shared / "ensembles" / name
        return sb.read_ensemble(folder / "design.csv", folder / output, **options)

    return read


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1100,700"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    for flag in (*flags.split(), f"user-data-dir={tmp_path}"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def resize(browser, width):
    """A phone's browser lays a page out for a desktop, unless the page says that it need not."""
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def page_width(browser):
    return browser.execute_script("return document.documentElement.scrollWidth")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def float64():
    from stilt_bayes.gp.runtime import numerics

    with numerics():
        yield


X, Y, TIME = make()
TRUTH = np.array([[0.4, 16.0]])
NOISE = 0.03 * np.random.default_rng(0).standard_normal(12)
SEEN = pd.DataFrame({"time": TIME, "value": simulate(TRUTH, TIME)[0] + NOISE, "sd": 0.03})


@functools.cache
def calibrated():
    """The standard emulator's calibration to `SEEN`, made once."""
    with quietly():
        return sb.calibrate(fitted(), SEEN, **BRIEF)


@functools.cache
def saved(name):
    """A finished result of the standard ensemble, for tests that only show one."""
    return sb.load(SAVED / f"{name}.nc")


@pytest.fixture
def put(tmp_path):
    def write(name, content):
        content = content.to_csv() if isinstance(content, pd.DataFrame) else content
        (path := tmp_path / name).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return write
