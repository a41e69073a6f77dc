"""What speed.py times. Each function runs in a process of its own and returns its figures."""

import json
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
from common import ensemble, seconds
from scipy.linalg import cholesky

import stilt_bayes as sb


def _synthetic(runs, times, seed=0):
    random = np.random.default_rng(seed)
    x, t = random.random((runs, 5)), np.linspace(0, 1, times)
    y = np.sin(3 * x[:, :1] + 2 * t) * (1 + x[:, 1:2] * t) + x[:, 2:3] * x[:, 3:4]
    y += np.cumsum(random.standard_normal((runs, times)), axis=1) * (0.02 / np.sqrt(times))
    return sb.Ensemble(x, y)


def steps():
    runs = ensemble("sicopolis")
    timings = {"fit": [seconds(lambda: sb.fit(runs), repeats) for repeats in (1, 9)]}
    emulator, x = sb.fit(runs), runs.design.values
    points = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (10_000, 5))
    timings["leave-one-out"] = [
        seconds(lambda: sb.cross_validate(emulator).scores(), n) for n in (1, 9)
    ]
    timings["predict"] = [
        seconds(lambda: emulator.predict(points), n) / len(points) for n in (1, 9)
    ]
    return timings


def posterior():
    runs, start = ensemble("sicopolis"), time.perf_counter()
    emulator = sb.fit(runs, method="nuts")
    assert emulator.converged
    return {"seconds": time.perf_counter() - start, "ess": emulator.summary()["ess_bulk"].min()}


def plain_numpyro():
    """The same model through MatrixNormal, with NumPyro's defaults, started from our mode."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    numpyro.enable_x64()
    runs = ensemble("sicopolis")
    x, y, t = runs.design.values, runs.output.values, runs.output["time"].values
    mode = {name: array.values for name, array in sb.fit(runs).parameters.items()}
    beta, span, width = mode.pop("beta"), np.ptp(y), np.ptp(x, axis=0)
    trend = beta[0] + (x @ beta[1:-1])[:, None] + beta[-1] * t

    def model():
        rho = numpyro.sample("rho", dist.Uniform(0, 1 - 1e-7))
        kappa, zeta = (
            numpyro.sample(name, dist.Uniform(1e-5 * span, 30 * span)) for name in ("kappa", "zeta")
        )
        phi = numpyro.sample("phi", dist.Uniform(width / 1e4, 10 * width))
        between = kappa * jnp.exp(
            -jnp.sum(((x[:, None] - x) / phi) ** 2, axis=-1)
        ) + zeta * jnp.eye(len(x))
        along = rho ** jnp.abs(t[:, None] - t) / (1 - rho**2)
        numpyro.sample(
            "y",
            dist.MatrixNormal(trend, jnp.linalg.cholesky(between), jnp.linalg.cholesky(along)),
            obs=y,
        )

    # A full run takes hours. So one chain takes a few draws at the step size and mass matrix that a
    # long warm-up would find, and the rate leaves out its compiling and warm-up, in its favour.
    draws = sb.fit(runs, method="nuts", fix_trend=True).parameters
    ends = {
        "kappa": (1e-5 * span, 30 * span),
        "phi": (width / 1e4, 10 * width),
        "rho": (0, 1 - 1e-7),
    }
    ends["zeta"] = ends["kappa"]
    logits = [np.log((draws[k].values - a) / (b - draws[k].values)) for k, (a, b) in ends.items()]
    variances = np.concatenate([np.ravel(z.var(axis=(0, 1))) for z in logits])
    kernel = NUTS(
        model,
        init_strategy=init_to_value(values=mode),
        inverse_mass_matrix=variances,
        adapt_mass_matrix=False,
        step_size=0.5,
        adapt_step_size=False,
    )
    sampler = MCMC(kernel, num_warmup=5, num_samples=60, progress_bar=False)
    sampler.warmup(jax.random.key(0))
    elapsed = seconds(
        lambda: jax.block_until_ready(sampler.run(jax.random.key(1)) or sampler.get_samples())
    )
    ess = min(
        np.min(effective_sample_size(np.asarray(v)))
        for v in sampler.get_samples(group_by_chain=True).values()
    )
    return {"seconds": elapsed, "ess": float(ess)}


def adaptive(name):
    runs = ensemble(name)
    runs = runs.subset(np.arange(len(runs)) % 5 > 0)
    fit = sb.fit  # imported before the clock starts, as R's package is
    return {"seconds": seconds(lambda: fit(runs, model="adaptive"))}


def accurate():
    """Adaptive fits of sicopolis, and their calibration to 60 noisy observations."""
    import jax

    runs = ensemble("sicopolis")
    rest, series = runs.subset(slice(1, None)), runs.output[0, 5:305:5]
    first, second = (
        sb.fit(ensemble, model="adaptive") for ensemble in (rest.subset(slice(94)), rest)
    )
    sd = 0.1 * float(runs.output[:, 5:305:5].var("run").mean()) ** 0.5
    seen, results = series + sd * np.random.default_rng(0).standard_normal(60), []
    timings = {"calibration": seconds(lambda: results.append(sb.calibrate(first, seen, sd=sd)))}
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    timings["a second one"] = seconds(lambda: results.append(sb.calibrate(second, seen, sd=sd)))
    timings["compiled"] = sum("backend_compile" in name for name in events)
    assert all(result.converged for result in results)
    timings["repeated fit"] = seconds(lambda: sb.fit(rest, model="adaptive"), 5)
    return timings | {"ESS": results[0].checks["ess_bulk"].min()}


def _bumps(x):
    t, (a, b, c, d, e, f) = np.linspace(0, 1, 100), x.T[..., None]
    bump = np.exp(-(((t - 0.3 - 0.4 * d) / (0.15 + 0.1 * e)) ** 2))
    return np.sin(4 * a + 3 * t * (1 + b)) * (1 + c * t) + bump * (1 + f * a)


def adaptive_runs(count, kernels="on a subset"):
    """The adaptive model on so many runs of 6 inputs and 100 times."""
    from stilt_bayes.models.adaptive import blocks

    if kernels == "exact":
        blocks.EXACT_RUNS = np.inf
    x, fits = np.random.default_rng(1).random((int(count), 6)), []
    elapsed = seconds(lambda: fits.append(sb.fit(sb.Ensemble(x, _bumps(x)), model="adaptive")))
    test, levels = (
        np.random.default_rng(0).uniform(0.01, 0.99, (512, 6)),
        (np.arange(20) + 0.5) / 20,
    )
    excess = fits[0].predict(test, True).quantile([*levels, 0.025, 0.975]).values - _bumps(test)
    crps = np.mean(2 * ((excess[:20] > 0) - levels[:, None, None]) * excess[:20])
    coverage = np.mean((excess[20] < 0) & (excess[21] > 0))
    return {
        "runs": len(x),
        "kernels": kernels,
        "seconds": elapsed,
        "CRPS": crps,
        "coverage": coverage,
    }


def cells(side):
    import xarray as xr

    x, u = np.random.default_rng(0).random((100, 4, 1, 1)), np.linspace(0, 1, int(side))
    y = (
        np.sin(3 * x[:, 0] + 4 * u * (1 + x[:, 1])) * np.cos(2 * x[:, 2] + 3 * u[:, None])
        + x[:, 3] * u
    )
    runs = sb.Ensemble(x[..., 0, 0], xr.DataArray(y, dims=("run", "y", "x")))
    return {"cells": len(u) ** 2, "seconds": seconds(lambda: sb.fit(runs).predict(runs.x[:4]))}


def long_propagation():
    emulator = sb.fit(_synthetic(100, 10_000))
    return {"times": 10_000, "propagate": seconds(lambda: sb.propagate(emulator).interval())}


def redraw():
    from stilt_bayes.explorer.page import Page
    from stilt_bayes.explorer.predictions import Predictions

    runs = ensemble("warming")
    emulator = sb.fit(runs, model="adaptive")
    match = sb.history_match(emulator, runs.output[0, :170], sd=0.1)
    page = Page(Predictions(emulator, match))

    def move():
        page.dials[0].set(page.dials[0].value * 1.0001)
        page.redraw()

    return {"the explorer's redraw": seconds(move, 21)}


def analysis():
    runs = ensemble("warming")
    nuts = seconds(lambda: sb.fit(runs, method="nuts"))
    emulator, series = sb.fit(runs.subset(slice(1, None))), runs.output[0].sel(time=slice(2020))
    seen = series + 0.1 * np.random.default_rng(0).standard_normal(len(series))
    calibration = seconds(lambda: sb.calibrate(emulator, seen, sd=0.1))
    sensitivity = seconds(lambda: sb.sensitivity(emulator))
    return {
        "NUTS fit": nuts,
        "calibration / it": calibration / nuts,
        "sensitivity / it": sensitivity / nuts,
    }


def length(times):
    runs = _synthetic(100, int(times))
    first, again = (seconds(lambda: sb.fit(runs), repeats) for repeats in (1, 5))
    return {"runs": 100, "times": int(times), "first fit": first, "repeated fit": again}


def many_runs():
    from stilt_bayes.gp.runtime import numerics
    from stilt_bayes.inference.map import evaluate
    from stilt_bayes.models.common.options import Options
    from stilt_bayes.models.stilt.fitting import Work

    runs, start = _synthetic(3000, 1000), time.perf_counter()
    emulator = sb.fit(runs)
    elapsed, work = time.perf_counter() - start, Work(runs, Options())
    matrix = np.eye(3000) + 0.5
    values = {name: array.values for name, array in emulator.parameters.items()}
    with numerics(3000):
        problem = work.problem(work.sites(scaled=True), "fixed")
        times = [
            (seconds(lambda: evaluate(problem, values)), seconds(lambda: cholesky(matrix)))
            for _ in range(5)
        ]
    gradient, factorisation = np.median(times, axis=0)
    return {
        "runs": 3000,
        "times": 1000,
        "fit": elapsed,
        "converged": emulator.converged,
        "gradient / Cholesky": gradient / factorisation,
    }


def many_points():
    emulator = sb.fit(_synthetic(100, 25))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (1_000_000, 5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "predictions.nc")
        elapsed = seconds(lambda: sb.write_predictions(emulator, points, path))
        return {
            "points": len(points),
            "times": 25,
            "seconds": elapsed,
            "file MB": path.stat().st_size / 1e6,
        }


def many_fits():
    import resource

    peaks = {}
    for i in range(1, 201):
        sb.fit(_synthetic(60, 100, i)).predict(np.full(5, 0.5))
        if i in (20, 200):
            peaks[f"peak after {i} fits"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "peak memory after 200 fits / after 20": peaks["peak after 200 fits"]
        / peaks["peak after 20 fits"]
    }


def cluster():
    from distributed import Client, LocalCluster

    cells, timings, fits = [_synthetic(40, 50, seed) for seed in range(500)], {}, {}
    serial = sb.fit_many(cells, jobs=1)
    for label, workers in (("one worker", 1), ("two workers", 2), ("one killed", 2)):
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        )
        with local, Client(local) as client:
            sb.fit_many(cells[:8], client)  # the workers import and compile
            if label == "one killed":
                victim = next(iter(client.run(os.getpid).values()))
                threading.Timer(
                    timings["two workers"] / 2, os.kill, (victim, signal.SIGKILL)
                ).start()
            start = time.perf_counter()
            fits[label] = sb.fit_many(cells, client)
            timings[label] = time.perf_counter() - start
    same = all(
        a.parameters.identical(b.parameters)
        for each in fits.values()
        for a, b in zip(serial, each, strict=True)
    )
    return timings | {
        "throughput ratio": timings["one worker"] / timings["two workers"],
        "equal to serial": same,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.StiltBayesWarning)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
