"""Score the models on withheld runs, beside their peers."""

import runpy
import sys
import time

import numpy as np
import pandas as pd
import peers
import simulators
from common import ensemble, main, reference, show
from scipy.stats import gmean, norm
from simulators import borehole, ishigami, oscillator, roughening, runs_of, spill, stilt_draw, wavy

import stilt_bayes as sb

LEVELS = (0.5, 0.8, 0.95)


def crps(truth, mean, std):
    """The mean CRPS of normal predictions."""
    z = (truth - mean) / np.maximum(std, 1e-100)
    return np.mean((truth - mean) * (2 * norm.cdf(z) - 1) + std * (2 * norm.pdf(z) - np.pi**-0.5))


def folds_of(runs):
    """Run i is in fold i % 5. Above 300 runs, the first fold alone."""
    x, y = runs.design.values, runs.output.values
    y = y[:, np.ptp(y, axis=0) > 0]
    masks = [np.arange(len(x)) % 5 == fold for fold in range(5 if len(x) <= 300 else 1)]
    return [(x[~test], y[~test], x[test], y[test]) for test in masks]


def designs_of(simulator, inputs, runs):
    """Five Latin hypercubes of a test simulator, each with the same 500 test points."""
    points, splits = np.random.default_rng(1).random((500, inputs)), []
    for seed in range(5):
        x = runs_of(simulator, inputs, runs, seed).design.values
        y, truth = simulator(x).reshape(runs, -1), simulator(points).reshape(500, -1)
        varies = np.ptp(y, axis=0) > 0
        splits.append((x, y[:, varies], points, truth[:, varies]))
    return splits


def score(splits, model):
    """CRPS from 100 quantiles, and the coverage of the 50, 80 and 95% intervals."""
    levels, parts = (np.arange(100) + 0.5) / 100, []
    for x, y, test, truth in splits:
        prediction = sb.fit(sb.Ensemble(x, y), model=model).predict(test, extrapolate=True)
        excess = prediction.quantile(levels).values - truth
        losses = 2 * ((excess > 0) - levels[:, None, None]) * excess
        ends = [[end.values for end in prediction.interval(level)] for level in LEVELS]
        # A truth that lies on a limit is in a point mass, for which coverage is not defined.
        hits = [np.where(lo == truth, np.nan, (lo < truth) & (truth <= hi)) for lo, hi in ends]
        parts.append([losses.mean(axis=0), *hits])
    return np.nanmean(np.concatenate(parts, axis=1), axis=(1, 2))


def row(name, splits, peer):
    ours, *coverage = score(splits, "adaptive")
    scores = {"ensemble": name, "adaptive / peer": ours / peer, **dict(zip(LEVELS, coverage))}
    show([scores | {"stilt / peer": score(splits, "stilt")[0] / peer}])
    return ours / peer


def development():
    """CRPS over PP-GaSP's on the seven ensembles that the adaptive model was developed on."""
    ratios, table = [], pd.read_csv(reference("reference", "ppgasp.csv"), index_col=0)
    for name, peer in table["crps"].items():
        runs = ensemble(name)
        variances = runs.output.var("run").values
        ratios.append(row(name, folds_of(runs), peer * np.sqrt(variances[variances > 0].mean())))
    print(f"geometric mean {gmean(ratios):.3f}")


def unseen():
    """The same on other data, against the better of PP-GaSP's constant and linear trends."""
    train, test = ensemble("diamond"), ensemble("diamond", "design_test.csv", "output_test.csv")
    cases = {
        "diamond's test set": [
            (train.design.values, train.output.values, test.design.values, test.output.values)
        ]
    }
    cases |= {name: folds_of(ensemble(name)) for name in ("warming", "pism_hindcast")}
    sizes = {borehole: (8, 80), ishigami: (3, 80), spill: (4, 60), oscillator: (3, 60)}
    cases |= {simulator.__name__: designs_of(simulator, *size) for simulator, size in sizes.items()}
    ratios = []
    for name, splits in cases.items():
        truth, scores = np.concatenate([split[3] for split in splits]), []
        for trend in ("constant", "linear"):
            predicted = np.concatenate(
                [peers.ppgasp(*split[:3], trend)[1:] for split in splits], axis=1
            )
            scores.append(crps(truth, *predicted))
        ratios.append(row(name, splits, np.nanmin(scores)))
    print(f"geometric mean {gmean(ratios):.3f}")


def autoemulate():
    """CRPS over AutoEmulate's on so many folds, with each one's seconds for a fold."""
    for name, folds in {"sicopolis": 1, "diamond": 1, "pism_hindcast": 5}.items():
        splits = folds_of(ensemble(name))[:folds]
        times, *predicted = zip(*(peers.autoemulate(*split[:3]) for split in splits))
        truth, mean, sd = map(np.concatenate, ([split[3] for split in splits], *predicted))
        start = time.perf_counter()
        ours, *_, coverage = score(splits, "adaptive")
        row = {"ensemble": name, "adaptive / peer": ours / crps(truth, mean, sd), "95%": coverage}
        row["peer's 95%"] = np.mean(np.abs(truth - mean) < norm.ppf(0.975) * sd)
        row["seconds"] = (time.perf_counter() - start) / folds
        show([row | {"peer's seconds": np.mean(times)}])


def _by_design(sizes):
    """CRPS over the runs' sd, and the coverage of 95%, for five designs of 80 runs."""
    for simulator, inputs in sizes.items():
        splits = designs_of(simulator, inputs, 80)
        each = np.array([score([split], "adaptive") for split in splits])
        relative = each[:, 0].mean() / np.sqrt(splits[0][3].var(axis=0).mean())
        row = {"simulator": simulator.__name__, "CRPS / sd": relative, "95%": each[:, 3].mean()}
        show([row | {"the least": each[:, 3].min()}])


def cycles():
    """Cycles whose period depends on the inputs."""
    kinds = simulators.many_cycles, simulators.cycles_on_trend, simulators.cycles_and_seasons
    _by_design({simulators.prey: 4, simulators.relaxation: 3} | dict.fromkeys(kinds, 4))


def saturation():
    """Output that levels off at both ends."""
    names = ("cover", "switch", "clipped", "algebraic", "plateau")
    _by_design({getattr(simulators, name): 4 for name in names})


def habits():
    """The same on simulators that need a view, against an emulator that an expert adjusted."""
    # That script imports a neighbour that is named like this one.
    sys.path.insert(0, str(reference()))
    source = runpy.run_path(str(reference("simulators.py")))
    table, ratios = pd.read_csv(reference("reference", "simulators.csv"), index_col=0), []
    for name, peer in table["crps"].items():
        design, times, output = source[name]()
        variances = output.var(axis=0)
        splits = folds_of(sb.Ensemble(design, output, times))
        ratios.append(row(name, splits, peer * np.sqrt(variances[variances > 0].mean())))
    print(f"geometric mean {gmean(ratios):.3f}")


def interval_score(runs, points, truth, **options):
    """The RMSE and the 95% interval score of a fit."""
    prediction = sb.fit(runs, **options).predict(points, extrapolate=True)
    lower, upper = (end.values for end in prediction.interval())
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return np.sqrt(np.mean((prediction.mean.values - truth) ** 2)), np.mean(
        upper - lower + 40 * miss
    )


def mixture():
    """The kernel mixture against stationary fits, and how often it finds one region in a GP."""
    table = pd.read_csv(reference("reference", "wavy_designs.csv"))
    designs = table.groupby("design")[["x1", "x2"]]
    grid = (np.argwhere(np.ones((30, 30))) + 0.5) / 30
    cases = {
        wavy: ([sb.Ensemble(x.to_numpy(), wavy(x.to_numpy())) for _, x in designs], grid),
        roughening: (
            [runs_of(roughening, 5, 100, s) for s in range(5)],
            np.random.default_rng(0).random((1000, 5)),
        ),
    }
    fits = {
        "mixture": {"model": "mixture"},
        "paper's priors": {"model": "mixture", "priors": "paper"},
    }
    fits |= {"one region": {"model": "mixture", "regions": 1}, "stilt": {}}
    for simulator, (ensembles, points) in cases.items():
        scores = {
            k: np.mean(
                [interval_score(e, points, simulator(points), **v) for e in ensembles], axis=0
            )
            for k, v in fits.items()
        }
        show(
            [
                {"function": simulator.__name__, "fit": k, "rmse": v[0], "interval score": v[1]}
                for k, v in scores.items()
            ]
        )
    random, single = np.random.default_rng(0), 0
    for _ in range(20):
        x = random.random((40, 2))
        y = stilt_draw(x, 1, {"rho": 0.0, "kappa": 1.0, "zeta": 1e-6, "phi": 0.3}, random)[:, 0]
        single += sb.fit(sb.Ensemble(x, y), model="mixture").parameters.sizes["region"] == 1
    print(f"one region in {single} of 20 draws from a stationary GP")


def bacco():
    """The conjugate model on goldstein, and the multi-level model on genie."""
    runs = ensemble("goldstein", output="scalar_outputs.csv", variable="average.SAT")
    rest = runs.subset(slice(27, None))
    rmse = interval_score(
        runs.subset(slice(27)), rest.design, rest.output.values, model="conjugate"
    )[0]
    print(f"goldstein: RMSE {rmse:.4f} from 27 runs")
    levels = [
        ensemble("genie", output="scalar_outputs.csv", variable=f"level{i}") for i in (1, 2, 3)
    ]
    fits = {
        "levels": (sb.fit_levels(levels), False),
        "levels, withheld from all": (sb.fit_levels(levels), True),
    }
    fits |= {
        f"top alone, {m}": (sb.fit(levels[-1], model=m), False) for m in ("stilt", "conjugate")
    }
    show(
        {"genie, leave-one-out RMSE": name}
        | {
            label: sb.cross_validate(fit, refit=refit, all_levels=everywhere).rmse
            for label, refit in (("refitted", True), ("closed form", False))
        }
        for name, (fit, everywhere) in fits.items()
    )


def summaries():
    """The RMSE on runs that a fit never saw, over the one that its summary states."""
    rows = []
    for name in ("korea", "sicopolis", "uvic", "diamond", "neddermeyer", "pism_hindcast"):
        runs = ensemble(
            name, output="output_mass_monthly.csv" if "hindcast" in name else "output.csv"
        )
        for model in ("stilt", "adaptive"):
            stated, true = [], []
            for test in (np.arange(len(runs)) % 5 == fold for fold in range(5)):
                emulator = sb.fit(runs.subset(np.flatnonzero(~test)), model=model)
                mean = emulator.predict(runs.space.table(runs.x[test]), extrapolate=True).mean
                stated.append(emulator.fit.accuracy.rmse**2)
                true.append(np.mean((mean.values - runs.y[test]) ** 2))
            ratio, hedged = np.sqrt(np.mean(true) / np.mean(stated)), "at best" in str(emulator)
            rows.append({"ensemble": name, "model": model, "ratio": ratio, "at best": hedged})
    show(rows)


if __name__ == "__main__":
    main(
        [development, unseen, autoemulate, cycles, saturation, habits, mixture, bacco, summaries],
        __doc__,
    )
