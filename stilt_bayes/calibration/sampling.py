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
from stilt_bayes.calibration import reduction
from stilt_bayes.calibration.history import held_law
from stilt_bayes.calibration.likelihood import (
    WELL,
    CalibrationData,
    calibration_model,
    constant_roots,
)
from stilt_bayes.calibration.posterior import EMULATOR_DRAWS, Calibration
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
from stilt_bayes.models.common.overrides import Overrides, named
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.support.errors import InputError, listing, warn
from stilt_bayes.support.progress import show_progress

_OWN = ("scale", "discrepancy_sd", "discrepancy_range", "control_range", "noise_sd")
_SURVEY, _SCREENED, _STARTS = 1024, 256, 16


def calibrate(
    emulator: Emulator,
    observations: Table,
    *,
    sd: Table = None,
    covariance: Table = None,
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
        emulator: Any emulator. It is held as fitted.
        observations: A file or a table with the columns time, value and, if known, sd. A column
            that is named like an input is a control input: known for each observation.
        sd: The noise's sd: a number, one for each observation, or a column's name. Where neither
            this, a column nor `covariance` gives it, it is estimated.
        covariance: The noise's covariance matrix, or a file that holds it.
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
    seen, notes = read_observations(
        observations, emulator.ensemble, sd=sd, covariance=covariance, **reading
    )
    priors, fixed = dict(priors or {}), dict(fixed or {})
    if both := set(priors) & set(fixed):
        raise InputError(f"{listing(both)} is both fixed and given a prior. Choose one.")
    names = [name for name in _OWN if name not in emulator.ensemble.inputs]
    wishes = Options(
        model="calibration",
        priors={name: priors.pop(name) for name in names if name in priors},
        parameters={name: fixed.pop(name) for name in names if name in fixed},
    )
    law = held_law(emulator, seen, priors | fixed, extrapolate)
    scale = scale or "scale" in (*named(wishes.priors), *named(wishes.parameters))
    with numerics(), show_progress(progress):
        predictor = emulator.thinned(EMULATOR_DRAWS)
        correction = emulator.correction(predictor)
        predictor = predictor if correction is None else correction.apply(predictor)
        problem, survey = _pose(emulator, predictor, seen, law, wishes, discrepancy, scale, seed)
        data = _infer(problem, law, survey, sampling)
    if correction is not None:
        data = data.merge(correction.to_dataset())
        notes.append(
            "The emulator's leave-one-out errors contradict its AR(1) covariance. So the "
            "calibration adds those errors, and ignores features that the emulator cannot predict."
        )
    result = Calibration(emulator, data.merge(seen.to_dataset()), {}, notes + law.notes)
    for message in result.warnings:
        warn(message)
    return result


def _pose(
    emulator: Emulator,
    predictor: Predictor,
    seen: Observations,
    law: InputLaw,
    wishes: Options,
    discrepancy: bool,
    scale: bool,
    seed: int,
) -> tuple[Problem, reduction.Survey]:
    space = emulator.ensemble.space
    count = int(np.clip(2e7 // max(predictor.times, len(seen.value)), 128, _SURVEY))
    survey = reduction.Survey.of(emulator, predictor, seen, law.sample(count, seed))
    # The yardstick of all priors: how far the simulator's output ranges at the observations, or
    # how far it stays from them if that is more.
    misfit = np.sqrt(np.mean((survey.mean - seen.value) ** 2, axis=1)).min()
    size = max(np.sqrt(survey.mean.var(axis=0).mean()), misfit)
    size = size or float(emulator.ensemble.y.std())

    numeric = np.array([i for i in law.free if i not in law.levels], dtype=int)
    text = np.array([i for i in law.free if i in law.levels], dtype=int)
    if np.prod([float(len(law.levels[i])) for i in text]) > MOST_PEAKS:
        raise InputError(
            f"The inputs with a few values each have more than {MOST_PEAKS} combinations. "
            f"Hold some of {listing(space.names[i] for i in text)} with fixed=."
        )
    categories = np.array(list(itertools.product(*(law.levels[i] for i in text))))
    sites = Overrides(wishes, {}).apply(_own_sites(seen, size, discrepancy, scale))
    ends = law.lower[numeric], law.upper[numeric]
    sites = {"theta": box(*ends, numeric.shape, scale="linear", unit=ends[1] - ends[0]), **sites}

    if len(categories) > 1:
        flat = dist.Normal(np.float64(0), np.float64(1e4), validate_args=False)
        sites["choice"] = box(-1, len(categories), scale="linear", prior=flat, unit=WELL)

    knots, between = reduction.discrepancy_knots(emulator, seen)
    patterns = np.empty((0, len(seen.value)))
    if discrepancy:
        span = np.ptp(seen.elapsed) or 1.0
        scaled = knots / np.r_[0.15 * span, np.full(knots.shape[1] - 1, 0.3)]
        bumps = np.exp(-np.sum((scaled[:: -(-len(knots) // 200), None] - scaled) ** 2, axis=-1))
        patterns = size * (between @ bumps.T).T / np.sqrt(len(bumps))
    weights, rest = reduction.reduce(seen, survey, patterns, 1e-4 * size)
    settings = seen.groups()[0]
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
        reduction.series_maps(emulator, seen, weights),
        weights @ seen.value,
        rest,
        knots,
        (between.T @ weights.T).T,
        emulator.prepare,
    )
    data = replace(data, roots=constant_roots(data, {"theta": ends[0]}))
    return Problem(calibration_model, data, sites, len(weights)), survey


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


def _starts(problem: Problem, law: InputLaw, survey: reduction.Survey) -> list[dict[str, Numeric]]:
    """The likeliest points of the prior's sample that are not each other's neighbours."""
    data, x = problem.target.data, survey.x[:_SCREENED]
    numeric, text, categories = (np.asarray(v) for v in (data.numeric, data.text, data.categories))
    middle = {
        name: np.median(site.distribution().sample(jax.random.key(0), (101,)))
        for name, site in problem.sites.items()
        if name in _OWN
    }
    choices = (x[:, None, text] == categories).all(axis=-1).argmax(axis=1)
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


def _infer(
    problem: Problem, law: InputLaw, survey: reduction.Survey, sampling: nuts.Sampling
) -> xr.Dataset:
    """Sample, and gather all that a `Calibration` needs."""
    data: CalibrationData = jax.tree.map(
        np.asarray, replace(problem.target.data, surrogate=None, states=None, roots=None)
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
        maps=(("setting", "summary", "model_time"), data.maps),
        summaries=("summary", data.summaries),
        knots=(("knot", "knot_feature"), data.knots),
        knot_maps=(("summary", "knot"), data.knot_maps),
    )
