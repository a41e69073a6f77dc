"""`calibrate`: check the observations, sample Kennedy and O'Hagan's model, and check the answer."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from stilt_bayes.analysis.inputs import is_joint
from stilt_bayes.calibration import building, checks, evidence
from stilt_bayes.calibration.building import OWN, ModelOptions
from stilt_bayes.calibration.expected import Expected, prior_beside
from stilt_bayes.calibration.joint_prior import CalibrationPrior
from stilt_bayes.calibration.likelihood import ERROR_FACTOR
from stilt_bayes.calibration.posterior import LEAST_MODE, Calibration
from stilt_bayes.calibration.prior_predictive import PriorPredictive
from stilt_bayes.calibration.target import Target
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference import arviz, population
from stilt_bayes.inference.basins import basins, summit
from stilt_bayes.inference.estimates import label_stats
from stilt_bayes.inference.nuts import Draws, Sampling
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName, by_name
from stilt_bayes.support.errors import InputError, listing, warn
from stilt_bayes.support.progress import show_progress

_MOST_MODES = 8  # that are reported
_PRIOR_DRAWS = 2048  # that are kept, for figures and to say how far the posterior has narrowed
# On the emulator's error in a projection. That it is small where the output was observed, as before a
# front arrives, does not show that it is small elsewhere.
_LEAST_FACTOR = 1.0
_DRAWS_ALONE = 1000  # given one variable alone: enough for a mean and a covariance


def calibrate(
    emulator: Emulator,
    observations: Table,
    *,
    sd: Table = None,
    covariance: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    total: bool | None = None,
    priors: Table = None,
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
        total: Whether each value is the total over its period, and not the mean. By default, where
            its file says so.
        priors: By input, a SciPy or NumPyro distribution, a (lower, upper) range, or whole numbers
            as a `range`. By default uniform over the runs' range. The model's own parameters take
            distributions too. Or a joint prior: an earlier calibration, or a table of samples.
        fixed: Values to hold, by input or by the name of one of the model's own parameters.
        discrepancy: Allow for a smooth error of the simulator itself.
        scale: Estimate a factor between the simulator and the observations, in place of 1.
        extrapolate: Allow inputs outside the runs' range, in place of cutting priors off.
        chains, draws: The shape of the posterior's sample. By default 500 draws, and more until the
            chains agree. Up to four chains are populations of particles that share nothing.
        warmup: The longest stretch of moves that the particles take to settle.
        target_accept: A higher value makes their steps shorter.
        seed, progress: As for `fit`.
        **reading: `time`, `variable`, `missing`, `date_format`, `header`, `delimiter`, `decimal`,
            `encoding` and `sheet`, as for `read_ensemble`.
    """
    predictive = predictive_of(emulator)
    if not all(isinstance(flag, bool | np.bool_) for flag in (discrepancy, scale)):
        raise InputError(
            "discrepancy= and scale= are True or False. To hold a size, pass "
            'fixed={"discrepancy_sd": ...} or fixed={"scale": ...}.'
        )
    sampling = Sampling(chains, draws, warmup, target_accept, seed)
    doubts: list[str] = []
    reading |= {
        "sd": sd,
        "covariance": covariance,
        "baseline": baseline,
        "average": average,
        "total": total,
    }
    seen, notes = read_observations(observations, predictive.runs, doubts=doubts, **reading)
    samples, priors = (priors, None) if is_joint(priors) else (None, priors)
    priors, fixed = dict(by_name("priors", priors) or {}), dict(by_name("fixed", fixed) or {})
    if both := set(priors) & set(fixed):
        raise InputError(f"{listing(both)} is both fixed and given a prior. Choose one.")
    names = [name for name in OWN if name not in predictive.runs.inputs]
    options = ModelOptions(
        discrepancy,
        scale or ("scale" in names and "scale" in priors | fixed),
        priors={name: priors.pop(name) for name in names if name in priors},
        fixed={name: fixed.pop(name) for name in names if name in fixed},
    )
    if samples is None:
        prior = CalibrationPrior(prior_beside(predictive, seen, priors | fixed, extrapolate))
    else:
        prior = CalibrationPrior.of_samples(predictive, seen, samples, fixed, extrapolate)
    with numerics(), show_progress(progress), arviz.loading():
        checked = PriorPredictive.of(Expected.of(predictive, seen), prior.inputs, seed)
        doubts += checked.check(lambda own: checks.misfits(own, options.scale))
        for message in doubts:
            warn(message)
        # A gross misfit explains whatever else is odd, so further checks would only mislead.
        gross = doubts and any(own.misfit > 2 * own.spread for own in checked.parts.values())
        checked = _thinned(checked, notes)
        target, maps = building.build(checked, prior, options)
        data = _gather(target, population.sample(target.density, sampling, "Calibrating"), seed)
        data["maps"] = ("setting", "summary", "model_time"), maps
        later = [] if gross else _after_sampling(checked, prior.inputs, data)
        later += _each_alone(checked, prior, options, sampling, data, notes)
    if "variable" in data.dims:
        data = data.assign_coords(variable=predictive.runs.variables)
    if any(own.baseline is not None for own in seen.parts.values()):
        notes.append("Projections are anomalies from that baseline too.")
    data = data.merge(checked.expected.seen.to_dataset())
    settings = {"held_out": True, "warnings": doubts + later}
    result = Calibration(emulator, data, settings, notes + prior.notes)
    for message in result.warnings[len(doubts) :]:
        warn(message)
    return result


def _thinned(checked: PriorPredictive, notes: list[str]) -> PriorPredictive:
    keep = np.concatenate([building.thinned(own) for own in checked.parts.values()])
    if keep.all():
        return checked
    notes.append(
        f"Of {len(keep):,} observations an even sample of {keep.sum():,} is used. A field's "
        "errors are so correlated that the rest would add next to nothing."
    )
    return checked.take(keep)


def _after_sampling(checked: PriorPredictive, prior: InputPrior, data: xr.Dataset) -> list[str]:
    expected, free = checked.expected, prior.free
    posterior, best = data["posterior"].values.reshape(-1, len(prior.lower)), data["best"].values
    found = checks.piled(prior, posterior, best)
    discrepancy, missed = "own_discrepancy_sd" in data, []
    if not discrepancy:
        scales = data["own_scale"].median(["chain", "draw"]) if "own_scale" in data else 1.0
        scale = np.broadcast_to(scales, len(expected.predictive.parts))[expected.seen.owners]
        mean, sd = scale * expected.moments(best[None])
        missed = PriorPredictive(expected, best[None], mean, sd).check(checks.unexplained)
    found += missed or checks.strained(data[ERROR_FACTOR].values, discrepancy)
    narrowed = posterior[:, free].std(axis=0) / data["prior"].values[:, free].std(axis=0)
    return found + checked.check(lambda own: checks.uninformed(own, narrowed.min()))


def _each_alone(
    checked: PriorPredictive,
    prior: CalibrationPrior,
    options: ModelOptions,
    sampling: Sampling,
    data: xr.Dataset,
    notes: list[str],
) -> list[str]:
    """Add what each variable constrains alone to the data and the notes. Returns any conflict."""
    if len(checked.parts) == 1:  # then that is the posterior itself
        return []
    alone, brief = {}, replace(sampling, chains=1, draws=_DRAWS_ALONE, warmup=0)
    free, variables = prior.inputs.free, checked.expected.seen.runs.variables
    for own in checked.parts.values():
        name = own.discrepancy.variable.name
        stated = options.alone(name, variables)
        target = building.build(checked.alone(own), prior, stated, strict=False)[0]
        drawn = population.sample(target.density, brief, f"Calibrating to {name} alone")
        alone[name] = target.inputs(special.ndtr(drawn.z[0]))[:, free]
    before, names = data["prior"].values[:, free], [prior.inputs.space.names[i] for i in free]
    table = pd.DataFrame({k: x.std(axis=0) / before.std(axis=0) for k, x in alone.items()}, names)
    dims = "free_input", "alone_variable"
    data["alone"] = xr.DataArray(table.to_numpy(), {"alone_variable": list(alone)}, dims)
    notes += evidence.who_constrains(table)
    return evidence.conflicts(alone, before, names)


def _gather(target: Target, draws: Draws, seed: int) -> xr.Dataset:
    """All that a `Calibration` needs, with its modes."""
    data, prior = jax.device_get(target.data), target.prior.inputs
    lead, z = draws.z.shape[:2], draws.z.reshape(-1, draws.z.shape[-1])
    x = target.inputs(special.ndtr(z))
    values = {
        k: v.reshape(*lead, *v.shape[1:]) for k, v in target.parameters(special.ndtr(z)).items()
    }
    kinds = np.unique(x[:, prior.levels], False, True, axis=0)[1].ravel()
    labels = basins(*target.smooth(z), kinds)
    shares = np.bincount(labels) / len(labels)
    order = np.argsort(-shares)[: np.clip(np.sum(shares >= LEAST_MODE), 1, _MOST_MODES)]
    held = np.zeros(z.shape[1], dtype=bool)
    held[: len(prior.drawn)] = [i in prior.levels or prior.marginals[i].whole for i in prior.drawn]
    tops, heights = zip(*(summit(target.height, z[labels == label], held) for label in order))
    modes = target.inputs(special.ndtr(np.stack(tops)))
    found = label_stats(draws.stats).rename({name: f"stat_{name}" for name in draws.stats})
    for name in (name for name in values if name in OWN):
        found[f"own_{name}"] = ("chain", "draw", "variable")[: values[name].ndim], values[name]
    return found.assign(
        posterior=(("chain", "draw", "input"), x.reshape(*lead, -1)),
        prior=(("prior_draw", "input"), prior.transform(target.prior.cube(_PRIOR_DRAWS, seed))),
        best=("input", modes[np.argmax(heights)]),
        modes=(("mode", "input"), modes),
        mode_share=("mode", shares[order]),
        free=("free_input", prior.free),
        switches=("switch", np.array(prior.levels, dtype=int)),
        points=(("setting", "input"), data.points),
        error_factor=(("chain", "draw"), values[ERROR_FACTOR]),
        least_factor=_LEAST_FACTOR,
        summaries=("summary", data.summaries),
        summary_owners=("summary", data.summary_owners),
        knots=(("knot", "knot_feature"), data.knots.matrix()),
        knot_maps=(("summary", "knot"), data.knot_maps),
    )
