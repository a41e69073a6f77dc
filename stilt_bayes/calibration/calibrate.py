"""`calibrate`: check the observations, sample Kennedy and O'Hagan's model, and check the answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.analysis.controls import Declared, declared
from stilt_bayes.analysis.inputs import warnings_of
from stilt_bayes.calibration import stated_priors
from stilt_bayes.calibration.checks import advice, evidence, signs
from stilt_bayes.calibration.model import building
from stilt_bayes.calibration.model.errors import ERROR_PARAMETERS
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR
from stilt_bayes.calibration.model.target import Target
from stilt_bayes.calibration.posterior.calibration import LEAST_MODE, Calibration
from stilt_bayes.calibration.posterior.learnt_error import LearntError
from stilt_bayes.calibration.posterior.saved import draws_of, scale_of
from stilt_bayes.calibration.posterior.withheld import lasting_options
from stilt_bayes.calibration.setup import Setup
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.gp.components import tail_factors
from stilt_bayes.gp.runtime import numerics, side_by_side
from stilt_bayes.inference import population
from stilt_bayes.inference.basins import basins, summit
from stilt_bayes.inference.estimates import label_stats
from stilt_bayes.inference.nuts import Draws, Sampling
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.errors import InputError, warn, warn_of_result
from stilt_bayes.support.notes import Kind, of_kind
from stilt_bayes.support.progress import task, working
from stilt_bayes.support.version import provenance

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
    controls: Declared = None,
    noise: str | Mapping[str, str] | None = None,
    sd: Table = None,
    covariance: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    total: bool | None = None,
    priors: Table = None,
    fixed: ByName | None = None,
    discrepancy: bool = True,
    nonnegative: bool | Mapping[str, bool] | None = None,
    scale: bool = False,
    extrapolate: bool = False,
    start: Calibration | None = None,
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
            A value such as "<1.5" is a bound, and so are the columns lower and upper.
        controls: The inputs that are chosen and not learnt, such as a scenario. Where the observed period
            feels one, a dict gives its setting then, as in `{"pumping": 2.0, "cut": None}`.
        noise: "normal", the default; "student", for outliers; "lognormal", for errors by a factor;
            "poisson" or "negative_binomial", for counts. Several variables take a dict by name.
        sd: The noise's sd: a number, one for each observation, or a column's name. Where neither
            this, a column nor `covariance` gives it, it is estimated. It is the scale of Student's
            noise, and for log-normal noise the sd of the natural logarithm.
        covariance: The noise's covariance matrix, or a file that holds it.
        baseline: A period (first, last). Both sides are then anomalies from their mean over it.
        average: Whether to average observations that are finer than the output over its periods.
            By default, where the output is a mean over time bounds or years. Where they are coarser,
            whether each date stands for its whole day, month or year.
        total: Whether each value is the total over its period, and not the mean. By default, where
            its file says so.
        priors: By input, a SciPy or NumPyro distribution, a (lower, upper) range, or whole numbers
            as a `range`. By default uniform over the runs' range. The model's own parameters take
            distributions too. Or a joint prior: an earlier calibration, or a table of samples.
        fixed: Values to hold, by input or by the name of one of the model's own parameters, such
            as `noise_dof` and `noise_dispersion`.
        discrepancy: Learn the simulator's own error: its size, its memory and its growth. False says
            that the simulator is exact at the true inputs, as in a test on its own output.
        nonnegative: Whether the output cannot be negative. By default, where no run and no
            observation is. Several variables take a dict by name.
        scale: Estimate a factor between the simulator and the observations, in place of 1.
        extrapolate: Allow inputs outside the runs' range, in place of cutting priors off.
        start: An earlier calibration with nearly the same posterior, from which the sampler starts.
            That is quicker, but it may keep that one's gaps, so leave it out of a final answer.
        chains, draws: The shape of the posterior's sample. By default 500 draws, and more until the
            chains agree. They come from two populations of particles.
        warmup: The most moves that the particles wait, before a draw and between two.
        target_accept: A higher value makes their steps shorter.
        seed, progress: As for `fit`.
        **reading: `statistic`, where each value is the "maximum", "minimum" or "median" over its
            period; `ignore`, for columns that make no difference to a row; and `time`, `variable`,
            `missing`, `date_format`, `header`, `delimiter`, `decimal`, `encoding` and `sheet`, as
            for `read_ensemble`.
    """
    predictive = predictive_of(emulator)
    sampling = Sampling(chains, draws, warmup, target_accept, seed)
    if not isinstance(start, Calibration | None) or (
        start is not None and start.ensemble.inputs != predictive.runs.inputs
    ):
        raise InputError(
            "start= takes the result of calibrate, for the same inputs in the same order."
        )
    reading |= {"noise": noise, "sd": sd, "covariance": covariance}
    reading |= {"baseline": baseline, "average": average, "total": total}
    with numerics(), working("Calibrating", progress):
        while True:
            setup = Setup.of(
                predictive,
                observations,
                reading,
                controls=controls,
                priors=priors,
                fixed=fixed,
                discrepancy=discrepancy,
                nonnegative=nonnegative,
                scale=scale,
                extrapolate=extrapolate,
                seed=seed,
            )
            if (data := _sampled(setup, sampling, start)) is not None:
                break
            emulator = emulator.covering()
            predictive = emulator.predictive
        checked, prior, notes, doubts = setup.checked, setup.prior, setup.notes, setup.doubts
        later = _after_sampling(setup, data)
        later += _each_alone(setup, sampling, data)
    seen = checked.expected.seen
    if "variable" in data.dims:
        data = data.assign_coords(variable=predictive.runs.variables)
    if seen.anomalies:
        notes.append("Projections are anomalies from that baseline too.")
    data = data.merge(seen.to_dataset())
    if seen.controls.size:
        data["feeling"] = ("control", "model_time"), setup.feeling
    doubts = doubts + warnings_of(priors)  # both were told before sampling
    settings: dict[str, Any] = {"held_out": True, "warnings": doubts + later, "doubts": len(doubts)}
    settings["unmatched"] = bool(of_kind(doubts, Kind.UNMATCHED))
    settings["reading"] = lasting_options(reading)
    settings["controls"] = list(declared(setup.stated.controls, predictive.runs.space))
    settings |= provenance(seed, inputs=prior.in_words(seen), observations=setup.read)
    result = Calibration(emulator, data, settings, notes + prior.notes)
    warn_of_result(result.warnings[len(doubts) :])
    return result


def _sampled(setup: Setup, sampling: Sampling, start: Calibration | None) -> xr.Dataset | None:
    """None where the posterior leaves a local emulator's region, and its fit of all runs must serve."""
    is_local = setup.checked.expected.predictive.whole is not None
    if is_local and setup.gross:
        return None
    for message in () if is_local else setup.doubts:  # in time to stop, and mend the observations
        warn(message)
    target, saved = building.build(setup.checked, setup.prior, setup.options)
    drawn = population.sample(target.density, sampling, "Calibrating", _scores(target, start))
    data, prior = _gather(target, drawn, sampling.seed), setup.prior.inputs
    if ERROR_FACTOR not in data:  # then only the runs speak for it, by the tails of their errors
        random, dof = np.random.default_rng(sampling.seed), setup.checked.expected.predictive.dof
        data[ERROR_FACTOR] = ("chain", "draw"), tail_factors(dof, drawn.z.shape[:2], random) ** 2
    if is_local and signs.presses(
        prior.near, data["posterior"].values.reshape(-1, len(prior.lower))
    ):
        return None
    for message in setup.doubts if is_local else ():
        warn(message)
    setup.doubts.extend(target.warnings)
    for message in target.warnings:
        warn(message)
    if (power := float(target.data.power)) < 1:
        data["likelihood_power"] = power
    data["maps"] = ("setting", "summary", "model_time"), saved.pop("maps")
    saved |= {stated_priors.PREFIX + k: x for k, x in setup.stated.to_arrays().items()}
    return data.merge(archive.as_group(saved))


def _scores(target: Target, start: Calibration | None) -> np.ndarray | None:
    """An earlier calibration's widened draws, as the sampler takes them. The first format has none."""
    if start is None or "widened" not in start.data:
        return None
    draws, x = draws_of(start.data), start.data["widened"].values
    chosen = np.arange(len(x)) * len(draws["theta"]) // len(x)
    return target.scores_of(x, {name: values[chosen] for name, values in draws.items()})


def _after_sampling(setup: Setup, data: xr.Dataset) -> list[str]:
    checked, prior = setup.checked, setup.prior.inputs
    posterior, best = data["posterior"].values.reshape(-1, len(prior.lower)), data["best"].values
    scale = scale_of(data)
    warnings, free = signs.piled(prior, posterior, best), prior.free
    discrepancy = "own_discrepancy_sd" in data
    fits = checked.at(posterior[spaced(len(posterior), advice.POINTS)], scale)
    learnt = LearntError(data, checked.expected.seen)
    sizes = {
        i: learnt.sizes(i, part.seen, np.median(part.mean, axis=0))
        for i, part in fits.parts.items()
        if learnt.premises.learnt[i]
    }
    biased = "own_scale" not in data and any(part.biased for part in checked.parts.values())
    missed = [] if biased else advice.warnings(fits, sizes)
    if setup.gross:
        return missed
    warnings += signs.confined(prior, posterior)
    if not missed and not discrepancy:
        missed = checked.at(best[None], scale).check(signs.unexplained)
        missed = missed or signs.strained(data[ERROR_FACTOR].values, checked)
    warnings += missed or fits.check(
        lambda fit: signs.unskilled(fit, sizes.get(fit.discrepancy.index))
    )
    narrowed = posterior[:, free].std(axis=0) / data["prior"].values[:, free].std(axis=0)
    return warnings + checked.check(lambda comparison: signs.uninformed(comparison, narrowed.min()))


def _each_alone(setup: Setup, sampling: Sampling, data: xr.Dataset) -> list[str]:
    """Add what each variable constrains alone to the data and the notes. Returns any conflict."""
    checked, prior = setup.checked, setup.prior
    if len(checked.parts) == 1:  # then that is the posterior itself
        return []
    brief = replace(sampling, chains=1, draws=_DRAWS_ALONE, warmup=0)
    free, variables = prior.inputs.free, checked.expected.seen.runs.variables
    targets = {}
    for part in checked.parts.values():
        name = part.discrepancy.variable.name
        stated = setup.options.alone(name, variables)
        targets[name] = building.build(checked.alone(part), prior, stated, strict=False)[0]

    def sampled(target: Target) -> np.ndarray:
        drawn = population.sample(target.density, brief, "Calibrating")
        advance(1)
        return target.inputs(drawn.z[0])[:, free]

    with task("Calibrating to each variable alone", len(targets)) as advance:
        alone = dict(zip(targets, side_by_side(sampled, targets.values())))
    before, names = data["prior"].values[:, free], [prior.inputs.space.names[i] for i in free]
    table = pd.DataFrame({k: x.std(axis=0) / before.std(axis=0) for k, x in alone.items()}, names)
    dims = "free_input", "alone_variable"
    data["alone"] = xr.DataArray(table.to_numpy(), {"alone_variable": list(alone)}, dims)
    setup.notes.extend(evidence.who_constrains(table))
    return evidence.conflicts(alone, before, names)


def _gather(target: Target, draws: Draws, seed: int) -> xr.Dataset:
    """All that a `Calibration` needs, with its modes."""
    assert draws.widened is not None
    data, prior = jax.device_get(target.data), target.prior.inputs
    lead, z = draws.z.shape[:2], draws.z.reshape(-1, draws.z.shape[-1])
    x = target.inputs(z)
    values = {k: v.reshape(*lead, *v.shape[1:]) for k, v in target.parameters(z).items()}
    kinds = np.unique(x[:, prior.levels], False, True, axis=0)[1].ravel()
    labels = basins(*target.smooth(z), kinds)
    shares = np.bincount(labels) / len(labels)
    order = np.argsort(-shares)[: np.clip(np.sum(shares >= LEAST_MODE), 1, _MOST_MODES)]
    held = np.zeros(z.shape[1], dtype=bool)
    held[: len(prior.drawn)] = [i in prior.levels or prior.marginals[i].whole for i in prior.drawn]
    tops, heights = zip(*(summit(target.height, z[labels == label], held) for label in order))
    modes = target.inputs(np.stack(tops))
    dataset = label_stats(draws.stats).rename({name: f"stat_{name}" for name in draws.stats})
    of_prior = target.prior_sample(_PRIOR_DRAWS, seed)
    for name, before in (
        (k, v) for k, v in target.parameters(of_prior).items() if k in ERROR_PARAMETERS
    ):
        dataset[f"own_{name}"] = ("chain", "draw", "variable")[: values[name].ndim], values[name]
        dataset[f"prior_{name}"] = ("prior_draw", "variable")[: before.ndim], before
    if ERROR_FACTOR in values:
        dataset[ERROR_FACTOR] = ("chain", "draw"), values[ERROR_FACTOR]
    return dataset.assign(
        posterior=(("chain", "draw", "input"), x.reshape(*lead, -1)),
        prior=(("prior_draw", "input"), target.inputs(of_prior)),
        widened=(("widened_draw", "input"), target.inputs(draws.widened)),
        best=("input", modes[np.argmax(heights)]),
        modes=(("mode", "input"), modes),
        mode_share=("mode", shares[order]),
        free=("free_input", prior.free),
        switches=("switch", np.array(prior.levels, dtype=int)),
        points=(("setting", "input"), data.points),
        corrects_simulator=0,
        least_factor=_LEAST_FACTOR,
        summaries=("summary", data.summaries),
        summary_owners=("summary", data.summary_owners),
        knots=(("knot", "knot_feature"), data.knots.matrix()),
        knot_maps=(("summary", "knot"), data.knot_maps),
    )
