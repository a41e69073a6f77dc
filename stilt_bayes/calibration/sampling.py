"""`calibrate`: set up Kennedy and O'Hagan's model, look for its modes, and sample it."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from stilt_bayes.analysis.inputs import InputLaw
from stilt_bayes.calibration import checks, reduction
from stilt_bayes.calibration.likelihood import (
    ERROR_FACTOR,
    FACTOR_PRIOR,
    WELL,
    CalibrationData,
    calibration_model,
)
from stilt_bayes.calibration.posterior import Calibration
from stilt_bayes.calibration.survey import Expected, Survey, held_law
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.gp.runtime import Numeric, numerics
from stilt_bayes.inference import nuts
from stilt_bayes.inference.estimates import label_stats
from stilt_bayes.inference.peaks import MOST_PEAKS, Hops, evaluator, find_peaks, summit, unconstrain
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.support.errors import InputError, listing, warn
from stilt_bayes.support.progress import show_progress

_OWN = ("scale", "discrepancy_sd", "discrepancy_range", "control_range", "noise_sd")
_ERRORS, _SCREENED, _STARTS = 128, 256, 16


def calibrate(
    emulator: Emulator,
    observations: Table,
    *,
    sd: Table = None,
    covariance: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    priors: ByName | None = None,
    fixed: ByName | None = None,
    discrepancy: bool = True,
    scale: bool = False,
    extrapolate: bool = False,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 300,
    target_accept: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **reading: Any,
) -> Calibration:
    """Learn the inputs from observations: observation = scale × simulator + discrepancy + noise.

    Args:
        emulator: Any emulator. It is held as fitted, with its held-out errors.
        observations: A file or a table with the columns value and, if known, sd; and time, or
            year[, month[, day]], or start and end. A column that is named like an input is a
            control input: known for each observation.
        sd: The noise's sd: a number, one for each observation, or a column's name. Where neither
            this, a column nor `covariance` gives it, it is estimated.
        covariance: The noise's covariance matrix, or a file that holds it.
        baseline: A period (first, last). Both sides are then anomalies from their mean over it.
        average: Whether to average observations that are finer than the output over its periods.
            By default, where the output is a mean over time bounds or years.
        priors: By input, a NumPyro distribution or a (lower, upper) range. By default uniform over
            the runs' range. The model's own parameters take distributions too.
        fixed: Values to hold, by input or by the name of one of the model's own parameters.
        discrepancy: Allow for a smooth error of the simulator itself.
        scale: Estimate a factor between the simulator and the observations, in place of 1.
        extrapolate: Allow inputs outside the runs' range, in place of cutting priors off.
        chains, draws, warmup, target_accept, seed, progress: As for `fit`.
        **reading: `time`, `variable`, `missing`, `date_format`, `header`, `delimiter`, `decimal`,
            `encoding` and `sheet`, as for `read_ensemble`.
    """
    check_emulator(emulator)
    if not all(isinstance(flag, bool | np.bool_) for flag in (discrepancy, scale)):
        raise InputError(
            "discrepancy= and scale= are True or False. To hold a size, pass "
            'fixed={"discrepancy_sd": ...} or fixed={"scale": ...}.'
        )
    sampling = nuts.Sampling(chains, draws, warmup, target_accept, seed)
    doubts: list[str] = []
    reading |= {"sd": sd, "covariance": covariance, "baseline": baseline, "average": average}
    seen, notes = read_observations(observations, emulator.ensemble, doubts=doubts, **reading)
    priors, fixed = dict(priors or {}), dict(fixed or {})
    if both := set(priors) & set(fixed):
        raise InputError(f"{listing(both)} is both fixed and given a prior. Choose one.")
    names = [name for name in _OWN if name not in emulator.ensemble.inputs]
    scale = scale or ("scale" in names and "scale" in priors | fixed)
    wishes = Options(
        model="calibration",
        priors={name: priors.pop(name) for name in names if name in priors},
        parameters={name: fixed.pop(name) for name in names if name in fixed},
    )
    law = held_law(emulator, seen, priors | fixed, extrapolate)
    with numerics(), show_progress(progress):
        expected = Expected(emulator, seen)
        survey = Survey.of(expected, law, seed)
        doubts += checks.before_sampling(seen, survey, emulator.ensemble, scale)
        for message in doubts:
            warn(message)
        problem, maps = _pose(expected, survey, law, wishes, discrepancy, scale)
        data = _infer(problem, law, survey, sampling)
        data["maps"] = ("setting", "summary", "model_time"), maps
        # A gross misfit explains whatever else is odd, so further checks would only mislead.
        gross = doubts and survey.misfit(seen) > 2 * survey.spread
        later = [] if gross else _after_sampling(expected, survey, law, data)
    if seen.baseline is not None:
        notes.append("Projections are anomalies from that baseline too.")
    settings = {"held_out": True, "warnings": doubts + later}
    result = Calibration(emulator, data.merge(seen.to_dataset()), settings, notes + law.notes)
    for message in result.warnings[len(doubts) :]:
        warn(message)
    return result


def _after_sampling(
    expected: Expected, survey: Survey, law: InputLaw, data: xr.Dataset
) -> list[str]:
    posterior = data["posterior"].values.reshape(-1, len(law.lower))
    found = checks.piled(law, posterior, data["best"].values)
    if "own_discrepancy_sd" not in data:
        scale = float(data["own_scale"].median()) if "own_scale" in data else 1.0
        mean, sd = scale * expected.moments(data["best"].values[None])[:, 0]
        found += checks.unexplained(expected.seen, mean, sd)
    narrowed = posterior[:, law.free].std(axis=0) / data["prior"].values[:, law.free].std(axis=0)
    return found + checks.uninformed(
        expected.seen, survey, narrowed.min(), expected.emulator.definition
    )


def _pose(
    expected: Expected,
    survey: Survey,
    law: InputLaw,
    wishes: Options,
    discrepancy: bool,
    scale: bool,
) -> tuple[Problem, np.ndarray]:
    """The problem, which sees the observed columns alone; and its maps of whole series."""
    emulator, seen, predictor = expected.emulator, expected.seen, expected.predictor
    # The yardstick of all priors: how far the simulator's output ranges at the observations, or
    # how far it stays from them if that is more. A misfit then widens the posterior, where a
    # tighter prior would drag it to a corner.
    size = max(survey.spread, survey.misfit(seen)) or float(emulator.ensemble.y.std())

    numeric = np.array([i for i in law.free if i not in law.levels], dtype=int)
    text = np.array([i for i in law.free if i in law.levels], dtype=int)
    if np.prod([float(len(law.levels[i])) for i in text]) > MOST_PEAKS:
        raise InputError(
            f"The inputs with a few values each have more than {MOST_PEAKS} combinations. "
            f"Hold some of {listing(law.space.names[i] for i in text)} with fixed=."
        )
    categories = np.array(list(itertools.product(*(law.levels[i] for i in text))))
    sites = Overrides(wishes, {}).apply(_own_sites(seen, size, discrepancy, scale))
    ends = law.lower[numeric], law.upper[numeric]
    sites = {"theta": box(*ends, numeric.shape, scale="linear", unit=ends[1] - ends[0]), **sites}
    tails = dist.LogNormal(*np.array(FACTOR_PRIOR), validate_args=False)
    sites[ERROR_FACTOR] = box(1e-3, 1e6, prior=tails, log_mode=True)
    if len(categories) > 1:
        flat = dist.Normal(np.float64(0), np.float64(1e4), validate_args=False)
        sites["choice"] = box(-1, len(categories), scale="linear", prior=flat, unit=WELL)

    knots, between = reduction.discrepancy_knots(emulator, seen)
    patterns = expected.errors(survey.x[:_ERRORS]) / np.sqrt(_ERRORS)
    if discrepancy:
        span = np.ptp(seen.elapsed) or 1.0
        scaled = knots / np.r_[0.15 * span, np.full(knots.shape[1] - 1, 0.3)]
        bumps = np.exp(-np.sum((scaled[:: -(-len(knots) // 200), None] - scaled) ** 2, axis=-1))
        patterns = np.vstack([patterns, size * (between @ bumps.T).T / np.sqrt(len(bumps))])
    weights, rest = reduction.reduce(seen, survey, patterns, 1e-4 * size)
    settings, maps = seen.groups()[0], reduction.series_maps(seen, weights)
    points = np.tile(law.lower, (len(settings), 1))
    points[:, seen.controls] = settings
    data = CalibrationData(
        predictor.surrogate,
        predictor.states,
        points,
        numeric,
        text,
        categories.reshape(len(categories), len(text)),
        {str(j): law.priors[i] for j, i in enumerate(numeric) if i in law.priors},
        maps[..., seen.columns],
        weights @ seen.value,
        rest,
        knots,
        (between.T @ weights.T).T,
        emulator.prepare,
    )
    return Problem(calibration_model, data, sites, len(weights)), maps


def _own_sites(seen: Observations, size: float, discrepancy: bool, scale: bool) -> dict[str, Site]:
    sites = {"scale": log_normal(1.0, 0.5)} if scale else {}
    if discrepancy:
        prior = dist.HalfNormal(np.float64(size / 2), validate_args=False)
        sites["discrepancy_sd"] = box(1e-6 * size, 10 * size, prior=prior, log_mode=True)
        if span := np.ptp(seen.elapsed):
            sites["discrepancy_range"] = log_normal(span / 2, 0.7)
        if len(seen.groups()[0]) > 1:
            sites["control_range"] = log_normal(0.5, 0.7)
    if seen.sd is None:
        sites["noise_sd"] = log_normal(size / 10, 2.0)
    return sites


def _starts(problem: Problem, law: InputLaw, survey: Survey) -> list[dict[str, Numeric]]:
    """The likeliest points of the prior's sample that are not each other's neighbours."""
    data, x = problem.target.data, survey.x[:_SCREENED]
    numeric, text, categories = (np.asarray(v) for v in (data.numeric, data.text, data.categories))
    middle = {
        name: np.median(site.distribution().sample(jax.random.key(0), (101,)))
        for name, site in problem.sites.items()
        if name in _OWN
    }
    choices = (x[:, None, text] == categories).all(axis=-1).argmax(axis=1)
    middle[ERROR_FACTOR] = 1.0
    starts = [middle | {"theta": row[numeric], "choice": 1.0 * k} for row, k in zip(x, choices)]
    evaluate = evaluator(problem)
    order = np.argsort([evaluate(unconstrain(problem, start))[0] for start in starts])
    cube = (x - law.lower)[:, numeric] / (law.upper - law.lower)[numeric]
    apart = 0.7 * _STARTS ** (-1 / max(len(numeric), 1))
    # First the best point of each combination of the discrete inputs.
    chosen = list(order[np.sort(np.unique(choices[order], return_index=True)[1])])
    for i in order:
        if len(chosen) < _STARTS and np.linalg.norm(cube[chosen] - cube[i], axis=1).min() > apart:
            chosen.append(i)
    # A small discrepancy lets the inputs explain what they can, so most climbs start there.
    small = {k: v / 20 for k, v in middle.items() if k in ("discrepancy_sd", "noise_sd")}
    return [starts[i] | small for i in chosen] + [starts[i] for i in chosen[: 4 * bool(small)]]


def _infer(problem: Problem, law: InputLaw, survey: Survey, sampling: nuts.Sampling) -> xr.Dataset:
    """Sample, and gather all that a `Calibration` needs."""
    data: CalibrationData = jax.tree.map(
        np.asarray, replace(problem.target.data, surrogate=None, states=None)
    )
    peaks = find_peaks(problem, _starts(problem, law, survey))
    draws = nuts.sample(problem, peaks, sampling, "Calibrating", curved=True)
    lead = draws.z.shape[:2]
    flat = {name: v.reshape(lead[0] * lead[1], *v.shape[2:]) for name, v in draws.values.items()}
    tops, best = [peak.values(problem) for peak in peaks], summit(problem, peaks)

    def inputs(values: Mapping[str, np.ndarray]) -> np.ndarray:
        x = np.tile(data.points[0], (len(values["theta"]), 1))
        x[:, data.numeric] = values["theta"]
        x[:, data.text] = data.categories[np.round(values.get("choice", 0)).astype(int)]
        return x

    points = inputs({name: np.stack([top[name] for top in [best, *tops]]) for name in best})
    shares = np.bincount(Hops.between(peaks).nearest(draws.z).ravel(), minlength=len(peaks))
    own = [name for name in problem.sites if name in _OWN]
    found = label_stats(draws.stats).rename({name: f"stat_{name}" for name in draws.stats})
    posterior = inputs(flat).reshape(*lead, -1)
    return found.assign(
        {f"own_{name}": (("chain", "draw"), draws.values[name]) for name in own}
    ).assign(
        posterior=(("chain", "draw", "input"), posterior),
        prior=(("prior_draw", "input"), law.sample(2048, sampling.seed)),
        best=("input", points[0]),
        modes=(("mode", "input"), points[1:]),
        mode_share=("mode", shares / shares.sum()),
        free=("free_input", law.free),
        switches=("switch", data.text),
        points=(("setting", "input"), data.points),
        error_factor=(("chain", "draw"), draws.values[ERROR_FACTOR]),
        summaries=("summary", data.summaries),
        knots=(("knot", "knot_feature"), data.knots),
        knot_maps=(("summary", "knot"), data.knot_maps),
    )
