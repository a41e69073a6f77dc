"""Check the posterior: convergence, calibration of the sampler, and what NUTS is worth."""

import numpy as np
import numpyro.distributions as dist
from common import ensemble, main, show
from scipy import stats
from simulators import stilt_draw

import stilt_bayes as sb


def convergence():
    """The worst diagnostics with default settings, over five seeds (uvic: one)."""
    for name in ("toy", "korea", "sicopolis", "warming", "uvic"):
        runs = ensemble(name)
        fits = [
            sb.fit(runs, method="nuts", seed=seed) for seed in range(1 if name == "uvic" else 5)
        ]
        tables = [fit.summary() for fit in fits]
        row = {"ensemble": name, "r_hat": max(table["r_hat"].max() for table in tables)}
        row |= {key: min(table[key].min() for table in tables) for key in ("ess_bulk", "ess_tail")}
        row["divergent"] = max(float(fit.fit.stats["diverging"].mean()) for fit in fits)
        show([row | {"most draws": max(fit.parameters.sizes["draw"] for fit in fits)}])


def ranks(cases, seed=0):
    """For ensembles drawn from the prior, the truth's rank among 49 posterior draws."""
    ranges = {"rho": (0.1, 0.9), "kappa": (0.5, 2.0), "zeta": (0.05, 0.5), "phi": (0.2, 1.0)}
    priors = {name: dist.Uniform(*ends) for name, ends in ranges.items()}
    random, by_name = np.random.default_rng(seed), {name: [] for name in ranges}
    for case in range(cases):
        truth = {name: random.uniform(*ends) for name, ends in ranges.items()}
        x = random.random((8, 1))
        runs = sb.Ensemble(x, stilt_draw(x, 5, truth, random))
        options = {"trend": "constant", "parameters": {"beta": 0.0}, "priors": priors, "starts": 1}
        fit = sb.fit(runs, method="nuts", chains=1, draws=196, warmup=100, seed=case, **options)
        for name in ranges:
            by_name[name].append(
                int(np.sum(fit.parameters[name].values.ravel()[::4] < truth[name]))
            )
    return {name: np.array(values) for name, values in by_name.items()}


def calibration():
    """Simulation-based calibration on 500 ensembles: the p-value of uniform ranks."""
    by_name = ranks(500)
    show(
        [{k: stats.chisquare(np.bincount(v // 5, minlength=10)).pvalue for k, v in by_name.items()}]
    )


def few_runs():
    """Coverage of the 95% interval on 60 ensembles of 8 runs × 2 inputs × 4 times from the model."""
    random, inside = np.random.default_rng(1), {"map": [], "nuts": []}
    truth = {"rho": 0.7, "kappa": 1.0, "zeta": 0.02, "phi": 0.6}
    for case in range(60):
        x = random.random((38, 2))
        y = stilt_draw(x, 4, truth, random)
        for method, held in inside.items():
            fit = sb.fit(
                sb.Ensemble(x[:8], y[:8]),
                method=method,
                chains=2,
                draws=150,
                target_accept=0.9,
                seed=case,
            )
            lower, upper = fit.predict(x[8:], extrapolate=True).interval()
            held.append(np.mean((lower.values <= y[8:]) & (y[8:] <= upper.values)))
    show([{method: np.mean(held) for method, held in inside.items()}])


def long_series():
    """The mixture against MAP on sicopolis, at 50 points."""
    runs = ensemble("sicopolis")
    x = (runs.design.values[:50] + runs.design.values[50:]) / 2
    point, mixture = (sb.fit(runs, method=m, fix_trend=False).predict(x) for m in ("map", "nuts"))
    shift = np.abs(mixture.mean - point.mean) / point.std
    row = {"largest shift in sd": shift.max(), "sd ratio": (mixture.std / point.std).mean()}
    show(
        [
            {k: float(v) for k, v in row.items()}
            | {"parameter share": float(mixture.parameter_share.mean())}
        ]
    )


if __name__ == "__main__":
    main([convergence, calibration, few_runs, long_series], __doc__)
