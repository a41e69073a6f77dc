"""Check each kind of noise: simulation-based calibration, history matches, advice, and cost."""

import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import ensemble, main, show
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.calibration.checks import advice
from stilt_bayes.calibration.setup import Setup
from stilt_bayes.gp.runtime import numerics

RANGES = {"height": (5, 30), "peak": (3, 9)}
# Each kind's observations, given the true values and its parameter; and that parameter's prior.
KINDS = {
    "student": (lambda true, dof: stats.t(dof, true, 1.0), "noise_dof", (np.log(4), 0.5)),
    "lognormal": (lambda true, sd: stats.lognorm(sd, scale=true), "noise_sd", (np.log(0.25), 0.4)),
    "poisson": (lambda true, _: stats.poisson(true), None, (0, 1)),
    "negative_binomial": (
        lambda true, extra: stats.nbinom(1 / extra, 1 / (1 + extra * true)),
        "noise_dispersion",
        (np.log(0.1), 0.7),
    ),
    "normal": (lambda true, sd: stats.norm(true, sd), "noise_sd", (0, 0.4)),
}
# The mean and the sd of the logarithm of each parameter of the simulator's error.
ERRORS = {"discrepancy_sd": (-0.5, 0.7), "memory_sd": (0, 0.7), "memory_range": (0.7, 0.7)}
SLOW_RANGE = 4.0


def wave(x, times):
    """An outbreak's curve over some background."""
    height, peak = np.transpose(x)[..., None]
    return 2 + height * np.exp(-0.5 * ((times - peak) / 2) ** 2)


def emulator_of(runs, times):
    design = sb.latin_hypercube(RANGES, runs)
    return sb.fit(sb.Ensemble(design, wave(design.values, times), time=times), model="adaptive")


def observed(kind, true, times, random, parameter=None, limit=None):
    """Observations, with those under a limit as bounds; and the options that describe them."""
    distribution, _, (middle, _) = KINDS[kind]
    value = distribution(true, parameter or np.exp(middle)).rvs(random_state=random)
    value = value if limit is None else [x if x >= limit else f"<{limit}" for x in value]
    options = {"noise": kind} | ({"sd": 1.0} if kind == "student" else {})
    return pd.DataFrame({"time": times, "value": value}), options


def _drawn(kind, signed, emulator, x, errors, random):
    """True values from the error model's own equations, with a constant size on its scale."""
    predictive, times = emulator.predictive.regressed, emulator.ensemble.output["time"].values
    (mean,), (sd,) = predictive.at(x[None]).mean_and_std()
    true = mean + sd * (random.standard_normal(len(predictive.patterns)) @ predictive.patterns)
    apart = np.abs(times[:, None] - times)
    r = np.sqrt(5) * apart / SLOW_RANGE
    covariance = errors["discrepancy_sd"] ** 2 * (1 + r + r**2 / 3) * np.exp(-r)
    covariance += errors["memory_sd"] ** 2 * np.exp(-apart / errors["memory_range"])
    error = random.multivariate_normal(0 * times, covariance, method="eigh")
    if signed:
        return true + error
    true, relative = np.maximum(true, 1e-6), error / mean.mean()
    return (
        true * np.exp(relative) if kind == "lognormal" else np.maximum(true + mean * relative, 1e-6)
    )


def _ranks(kind, limit, cases):
    """The truth's rank among 49 posterior draws, for data that is drawn from the model itself."""
    times, random, ranks = np.linspace(0, 12, 16), np.random.default_rng(0), []
    emulator = emulator_of(12, times)  # so few runs that its error is like the noise
    lower, upper = emulator.ensemble.x.min(axis=0), emulator.ensemble.x.max(axis=0)
    (_, name, prior), signed = KINDS[kind], kind in ("student", "normal")
    priors = ERRORS | ({name: prior} if name else {})
    fixed = {"discrepancy_range": SLOW_RANGE} | (
        {"error_power": 0, "error_floor": 1} if signed else {}
    )
    fixed |= {"variability_sd": 0} if kind == "student" else {}
    for seed in range(cases):
        x, truth = (
            random.uniform(lower, upper),
            {k: random.lognormal(*p) for k, p in priors.items()},
        )
        true = _drawn(kind, signed, emulator, x, truth, random)
        seen, options = observed(kind, true, times, random, truth.get(name), limit)
        options |= {"nonnegative": False} if signed else {}
        options |= {"priors": {k: dist.LogNormal(*p) for k, p in priors.items()}, "fixed": fixed}
        draws = sb.calibrate(
            emulator, seen, **options, chains=1, draws=49, seed=seed
        ).to_dataframe()
        truth |= dict(zip(RANGES, x))
        ranks.append({key: int((draws[key] < value).sum()) for key, value in truth.items()})
    return pd.DataFrame(ranks)


def _uniform(kind, limit, cases):
    ranks = _ranks(kind, limit, cases)
    row = {
        "noise": kind,
        "bounds": bool(limit),
        "inside 92%": ranks.isin(range(2, 48)).mean(axis=None),
    }
    tests = {k: stats.chisquare(np.bincount(v // 10, minlength=5)).pvalue for k, v in ranks.items()}
    show([row | tests])


def calibration():
    """Simulation-based calibration (Talts et al. 2018) on 40 data sets: p-values of uniform ranks."""
    for kind in KINDS:
        _uniform(kind, None, 40)


def bounds():
    """The same where values under 4 are only bounds."""
    for kind in ("normal", "lognormal"):
        _uniform(kind, 4, 40)


def matches():
    """History matches of 100 truths: how many are ruled out, and the share of the space that is kept."""
    times, rows = np.linspace(0, 12, 30), []
    emulator, random = emulator_of(30, times), np.random.default_rng(0)
    lower, upper = emulator.ensemble.x.min(axis=0), emulator.ensemble.x.max(axis=0)
    for kind, limit in [*((kind, None) for kind in list(KINDS)[:4]), ("lognormal", 4)]:
        lost, kept = [], []
        for seed, x in enumerate(random.uniform(lower, upper, (100, 2))):
            seen, options = observed(kind, wave(x, times), times, random, limit=limit)
            options |= {"sd": 0.25} if kind == "lognormal" else {}
            match = sb.history_match(
                emulator, seen, discrepancy=0, samples=100, seed=seed, **options
            )
            lost.append(match.implausibility([x]).item() > match.cutoff)
            kept.append(match.fraction)
        rows.append(
            {"noise": kind, "bounds": bool(limit), "lost": sum(lost), "kept": np.mean(kept)}
        )
    show(rows)


def _advised(emulator, seen, options):
    """The kind that a calibration's advice names, at the best fits."""
    given = {
        "priors": None,
        "fixed": None,
        "discrepancy": True,
        "nonnegative": None,
        "scale": False,
        "extrapolate": False,
    }
    with numerics():
        setup = Setup.of(emulator.predictive, seen, options, **given, seed=0)
    fits = setup.checked.best_fits(0, setup.prior.inputs, advice.POINTS)
    return advice.fitting_kind(fits.parts[0], fits.expected.errors(fits.x)) or "none"


def advised():
    """Which kind the advice names, in 100 data sets of each kind that are taken for normal or their own."""
    for count in (20, 120):
        times, random, rows = np.linspace(0, 12, count), np.random.default_rng(0), []
        emulator = emulator_of(30, times)
        for kind, stated in [*((k, k) for k in KINDS), *((k, "normal") for k in list(KINDS)[:4])]:
            named = []
            for x in random.uniform([8, 4], [27, 8], (100, 2)):
                seen, options = observed(kind, wave(x, times), times, random)
                named.append(_advised(emulator, seen, options | {"noise": stated}))
            rows.append(
                {"n": count, "drawn": kind, "stated": stated, **pd.Series(named).value_counts()}
            )
        show(rows)


def real():
    """The advice on withheld real runs with normal noise, where none is due: calibration's, a match's."""
    rows, random = [], np.random.default_rng(0)
    for name in ("sicopolis", "uvic", "neddermeyer", "pism_sea_level", "copper", "warming"):
        runs = ensemble(name)
        output = runs.output[:, :: -(-runs.output.shape[1] // 100)]
        x, y = runs.design.values, output.values
        order = random.permutation(len(x))
        used, rest = np.split(order, [min(80, len(x) * 2 // 3)])
        emulator = sb.fit(sb.Ensemble(x[used], y[used], output["time"].values), model="adaptive")
        for share in (0.003, 0.03, 0.3):
            named, sd = [], share * y.std(axis=0).mean()
            for i in rest[:12]:
                seen = {"time": output["time"].values, "value": random.normal(y[i], sd), "sd": sd}
                match = sb.history_match(emulator, seen, discrepancy=0, samples=1)
                named.append(
                    [_advised(emulator, seen, {}) != "none", "contradict" in str(match.warnings)]
                )
            warned = np.sum(named, axis=0)
            rows.append(
                {
                    "ensemble": name,
                    "noise": share,
                    "of": len(named),
                    "calibration": warned[0],
                    "match": warned[1],
                }
            )
    show(rows)


def cost():
    """The time of a calibration over that with normal noise, each with its compiling."""
    random = np.random.default_rng(0)
    for count in (16, 120, 600):
        times = np.linspace(0, 12, count)
        emulator, seconds = emulator_of(40, times), {}
        sb.history_match(emulator, wave([18, 6], times), sd=1)  # what all kinds share is done first
        cases = {kind: (kind, None) for kind in ("normal", *KINDS)} | {"bounds": ("lognormal", 3)}
        for label, (kind, limit) in cases.items():
            seen, options = observed(kind, wave([18, 6], times), times, random, limit=limit)
            start = time.perf_counter()
            sb.calibrate(emulator, seen, **options)
            seconds[label] = time.perf_counter() - start
        normal = seconds.pop("normal")
        show([{"n": count, "normal, s": normal} | {k: v / normal for k, v in seconds.items()}])


if __name__ == "__main__":
    main([calibration, bounds, matches, advised, real, cost], __doc__)
