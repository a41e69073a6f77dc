"""`calibrate`: check the observations, sample Kennedy and O'Hagan's model, and check the answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.calibration import checks, evidence, posing
from stilt_bayes.calibration.likelihood import ERROR_FACTOR, CalibrationData
from stilt_bayes.calibration.posing import OWN
from stilt_bayes.calibration.posterior import LEAST_MODE, Calibration
from stilt_bayes.calibration.survey import Expected, Survey, held_law
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference import arviz, population
from stilt_bayes.inference.basins import basins, summit
from stilt_bayes.inference.estimates import label_stats
from stilt_bayes.inference.nuts import Draws, Sampling
from stilt_bayes.inference.peaks import unconstrain
from stilt_bayes.inference.population import Density
from stilt_bayes.inference.problem import Problem
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.support.errors import InputError, listing, warn
from stilt_bayes.support.progress import show_progress

_BATCH = 4_000_000  # numbers that the points of one call may hold
_MOST_MODES = 8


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
            control input: known for each observation. A field takes a map, or a table with its
            coordinates. Several variables take a column `variable`, a Dataset, or a dict by name.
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
        chains, draws: The shape of the posterior's sample. By default 500 draws, and more until the
            chains agree.
        warmup: The most moves that the sampler's walkers take before the first draw.
        target_accept: A higher value makes their steps shorter.
        seed, progress: As for `fit`.
        **reading: `time`, `variable`, `missing`, `date_format`, `header`, `delimiter`, `decimal`,
            `encoding` and `sheet`, as for `read_ensemble`.
    """
    predictive_of(emulator)
    if not all(isinstance(flag, bool | np.bool_) for flag in (discrepancy, scale)):
        raise InputError(
            "discrepancy= and scale= are True or False. To hold a size, pass "
            'fixed={"discrepancy_sd": ...} or fixed={"scale": ...}.'
        )
    sampling = Sampling(chains, draws, warmup, target_accept, seed)
    doubts: list[str] = []
    reading |= {"sd": sd, "covariance": covariance, "baseline": baseline, "average": average}
    seen, notes = read_observations(observations, emulator.ensemble, doubts=doubts, **reading)
    priors, fixed = dict(priors or {}), dict(fixed or {})
    if both := set(priors) & set(fixed):
        raise InputError(f"{listing(both)} is both fixed and given a prior. Choose one.")
    names = [name for name in OWN if name not in emulator.ensemble.inputs]
    scale = scale or ("scale" in names and "scale" in priors | fixed)
    wishes = Options(
        model="calibration",
        priors={name: priors.pop(name) for name in names if name in priors},
        parameters={name: fixed.pop(name) for name in names if name in fixed},
    )
    law = held_law(emulator, seen, priors | fixed, extrapolate)
    with numerics(), show_progress(progress), arviz.loading():
        expected = Expected(emulator, seen)
        survey = Survey.of(expected, law, seed)
        doubts += checks.misfits(emulator, seen, survey, scale)
        for message in doubts:
            warn(message)
        # A gross misfit explains whatever else is odd, so further checks would only mislead.
        each = survey.each(seen, emulator)
        gross = doubts and any(part.misfit(own) > 2 * part.spread for _, own, part in each)
        if not (keep := posing.thinned(seen, survey)).all():
            notes.append(
                f"Of {len(keep):,} observations an even sample of {keep.sum():,} is used. A field's "
                "errors are so correlated that the rest would add next to nothing."
            )
            seen, survey = seen.take(keep), survey.take(keep)
            expected = Expected(emulator, seen)
        problem, maps = posing.pose(expected, survey, law, wishes, discrepancy, scale)
        data = _gather(*_sample(problem, expected, sampling, "Calibrating"), law, sampling.seed)
        data["maps"] = ("setting", "summary", "model_time"), maps
        later = [] if gross else _after_sampling(expected, survey, law, data)
        if len(parts := list(survey.each(seen, emulator))) > 1:
            brief = replace(sampling, chains=1, draws=1000, warmup=0)
            alone = dict(_alone(*part, law, wishes, discrepancy, scale, brief) for part in parts)
            later += _compare(alone, law, data, notes)
    if "variable" in data.dims:
        data = data.assign_coords(variable=emulator.ensemble.variables)
    if seen.baseline is not None:
        notes.append("Projections are anomalies from that baseline too.")
    settings = {"held_out": True, "warnings": doubts + later}
    result = Calibration(emulator, data.merge(seen.to_dataset()), settings, notes + law.notes)
    for message in result.warnings[len(doubts) :]:
        warn(message)
    return result


def _after_sampling(
    expected: Expected, survey: Survey, law: InputPrior, data: xr.Dataset
) -> list[str]:
    emulator, seen = expected.emulator, expected.seen
    posterior, best = data["posterior"].values.reshape(-1, len(law.lower)), data["best"].values
    found = checks.piled(law, posterior, best)
    if "own_discrepancy_sd" not in data:
        scales = data["own_scale"].median(["chain", "draw"]) if "own_scale" in data else 1.0
        scale = np.broadcast_to(scales, len(emulator.parts))[seen.owners]
        fit = Survey(best[None], *(scale * expected.moments(best[None])))
        missed = checks.for_each(
            lambda _, own, part: checks.unexplained(own, part.mean[0], part.sd[0]),
            emulator,
            seen,
            fit,
        )
        found += missed or checks.strained(data["error_factor"].values)
    narrowed = posterior[:, law.free].std(axis=0) / data["prior"].values[:, law.free].std(axis=0)
    return found + checks.for_each(
        lambda own, some, part: checks.uninformed(some, part, narrowed.min(), own.fit.model),
        emulator,
        seen,
        survey,
    )


def _alone(
    emulator: Emulator,
    seen: Observations,
    survey: Survey,
    law: InputPrior,
    wishes: Options,
    discrepancy: bool,
    scale: bool,
    sampling: Sampling,
) -> tuple[str, np.ndarray]:
    """A variable's name, and draws of the free inputs given its observations alone."""
    name, expected = emulator.ensemble.variable.name, Expected(emulator, seen)
    held = {
        key: value[name] if isinstance(value, Mapping) else value
        for key, value in dict(wishes.parameters or {}).items()
        if (name in value if isinstance(value, Mapping) else np.ndim(value) == 0)
    }
    own = Options(parameters=held)
    problem = posing.pose(expected, survey, law, own, discrepancy, scale, strict=False)[0]
    draws = _sample(problem, expected, sampling, f"Calibrating to {name} alone")[1]
    return name, _inputs(problem, draws.values)[0][:, law.free]


def _compare(
    alone: dict[str, np.ndarray], law: InputPrior, data: xr.Dataset, notes: list[str]
) -> list[str]:
    """Add what each variable constrains to the data and the notes. Returns any conflict."""
    prior, names = data["prior"].values[:, law.free], [law.space.names[i] for i in law.free]
    table = pd.DataFrame({k: x.std(axis=0) / prior.std(axis=0) for k, x in alone.items()}, names)
    data["alone"] = xr.DataArray(
        table.to_numpy(), {"alone_variable": list(alone)}, ("free_input", "alone_variable")
    )
    notes += evidence.who_constrains(table)
    return evidence.conflicts(alone, prior, names)


def _sample(
    problem: Problem, expected: Expected, sampling: Sampling, title: str
) -> tuple[Density, Draws]:
    data = problem.target.data
    width = len(data.points) * (expected.predictor.width + data.maps[0].size)
    density = Density(
        problem,
        2 ** int(np.log2(np.clip(_BATCH / width, 16, 128))),
    )
    # Each prior's quantiles at ±1 sd, in the sampler's coordinates.
    ends = [{}, {}]  # type: ignore[var-annotated]
    for name, site in problem.sites.items():
        ends[0][name], ends[1][name] = site.quantiles(0.16, 0.84)
    low, high = (unconstrain(problem, end)[problem.free] for end in ends)
    return density, population.sample(density, (low + high) / 2, (high - low) / 2, sampling, title)


def _inputs(problem: Problem, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """All the inputs, (..., input), from the model's parameters."""
    data: CalibrationData = problem.target.data
    points, numeric, text = (np.asarray(x) for x in (data.points, data.numeric, data.text))
    x = np.tile(points[0], (*values["theta"].shape[:-1], 1))
    x[..., numeric] = values["theta"]
    if text.size:
        x[..., text] = replace(data, levels=np.asarray(data.levels)).categories(values["choice"])
    return x


def _gather(density: Density, draws: Draws, law: InputPrior, seed: int) -> xr.Dataset:
    """All that a `Calibration` needs, with its modes."""
    problem, posterior = density.problem, _inputs(density.problem, draws.values)
    data = jax.tree.map(np.asarray, replace(problem.target.data, surrogate=None, states=None))
    z, x = (array.reshape(-1, array.shape[-1]) for array in (draws.z, posterior))
    kinds = np.unique(x[:, data.text], False, True, axis=0)[1].ravel()
    labels = basins(density, z, kinds)
    shares = np.bincount(labels) / len(labels)
    order = np.argsort(-shares)[: np.clip(np.sum(shares >= LEAST_MODE), 1, _MOST_MODES)]
    choices = problem.join({name: float(name == "choice") for name in problem.sites})[problem.free]
    tops, heights = zip(*(summit(density, z[labels == label], choices > 0) for label in order))
    modes = _inputs(problem, density.whole(np.stack(tops))[2])

    found = label_stats(draws.stats).rename({name: f"stat_{name}" for name in draws.stats})
    for name, values in draws.values.items():
        if name in OWN:
            found[f"own_{name}"] = ("chain", "draw", "variable")[: values.ndim], values
    return found.assign(
        posterior=(("chain", "draw", "input"), posterior),
        prior=(("prior_draw", "input"), law.sample(2048, seed)),
        best=("input", modes[np.argmax(heights)]),
        modes=(("mode", "input"), modes),
        mode_share=("mode", shares[order]),
        free=("free_input", law.free),
        switches=("switch", data.text),
        points=(("setting", "input"), data.points),
        error_factor=(("chain", "draw"), draws.values[ERROR_FACTOR]),
        summaries=("summary", data.summaries),
        summary_owners=("summary", data.summary_owners),
        knots=(("knot", "knot_feature"), data.knots),
        knot_maps=(("summary", "knot"), data.knot_maps),
    )
