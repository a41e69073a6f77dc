"""From an emulator and observations to the problem that a calibration samples."""

from dataclasses import dataclass, replace

import numpy as np
import numpyro.distributions as dist
from scipy import linalg, sparse

from stilt_bayes.calibration import discrepancy, reduction
from stilt_bayes.calibration.likelihood import (
    ERROR_FACTOR,
    FACTOR_PRIOR,
    SCATTER,
    CalibrationData,
    calibration_model,
)
from stilt_bayes.calibration.survey import Expected, Survey
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.overrides import Overrides

OWN = (
    "scale",
    "discrepancy_sd",
    "discrepancy_range",
    "space_range",
    "control_range",
    "noise_sd",
    SCATTER,
)
MOST_CELLS = 400  # observations of a field that are used
_ERRORS = 128
_FIELD_SUMMARIES = 16  # held-out runs show too little of a field's errors to vouch for more
_ALL_SUMMARIES = 80  # of several variables together


def fine_errors(emulator: Emulator) -> np.ndarray:
    """For each column of a field, the sd of errors that are too fine for patterns or for knots."""
    sd = np.median(emulator.predictive.regressed.held_out_runs()[2], axis=0)
    y = emulator.ensemble.y
    return np.hypot(0.5 * sd, 0.05 * np.mean(np.abs(y - np.median(y, axis=0)), axis=0))


def thinned(seen: Observations, survey: Survey) -> np.ndarray:
    """A mask of the observations to use: of a large field, an even sample of those that say most."""
    keep = np.ones(len(seen.value), dtype=bool)
    if seen.position is None or seen.covariance is not None:
        return keep
    noise = np.median(survey.sd, axis=0) ** 2 + (
        0 if seen.sd is None else np.nan_to_num(seen.sd) ** 2
    )
    signal = np.mean(np.abs(survey.mean - np.median(survey.mean, axis=0)), axis=0) ** 2
    worth = signal / (signal + 10 * noise + 1e-300) + 0.02
    for owner in np.unique(seen.owners):
        own = seen.owners == owner
        if own.sum() > MOST_CELLS and seen.position[own].any():
            marks = np.floor(np.cumsum(worth[own]) / worth[own].sum() * MOST_CELLS)
            keep[own] = np.diff(marks, prepend=0) > 0
    return keep


@dataclass
class _Part:
    """One variable's share of the problem."""

    size: float  # the yardstick of its priors
    weights: np.ndarray
    rest: np.ndarray
    knots: np.ndarray
    between: sparse.csr_array


def _part(
    emulator: Emulator,
    owner: int,
    seen: Observations,
    survey: Survey,
    errors: np.ndarray,
    smooth: bool,
    most: int,
) -> _Part:
    runs, at = emulator.ensemble, emulator.ensemble.columns.slices[owner]
    sizes = np.ones(len(seen.value))
    if seen.position is not None:
        sizes, fine = (
            seen.weights @ x[at] for x in (discrepancy.amplitude(runs), fine_errors(emulator))
        )
        covariance = None if seen.covariance is None else seen.covariance + np.diag(fine**2)
        seen = replace(
            seen, sd=np.hypot(fine, 0 if seen.sd is None else seen.sd), covariance=covariance
        )
    # The yardstick is how far the simulator's output ranges at the observations, or how far it stays
    # from them if that is more. A misfit then widens the posterior, where a tighter prior would drag
    # it to a corner.
    relative = replace(survey, mean=survey.mean / sizes)
    size = max(relative.spread, relative.misfit(replace(seen, value=seen.value / sizes)))
    size = size or float(runs.y[:, at].std())
    knots, between = discrepancy.knots(runs, seen, sizes, owner)
    if smooth:
        span = np.ptp(seen.elapsed) or 1.0
        scaled = knots[:, :-2] / np.r_[0.15 * span, np.full(knots.shape[1] - 3, 0.3)]
        bumps = np.exp(-np.sum((scaled[:: -(-len(knots) // 200), None] - scaled) ** 2, axis=-1))
        errors = np.vstack([errors, size * (between @ bumps.T).T / np.sqrt(len(bumps))])
    most = most if seen.position is None else min(most, _FIELD_SUMMARIES)
    floor = 1e-4 * size * sizes.min()
    return _Part(size, *reduction.reduce(seen, survey, errors, floor, most), knots, between)


def _own_sites(
    seen: dict[int, Observations], parts: dict[int, _Part], count: int, smooth: bool, scale: bool
) -> dict[str, Site]:
    """With several variables each parameter has a value for each, which is held where it is not needed."""
    shape, sites = (count,) if count > 1 else (), {}

    def each(values: dict[int, float]) -> np.ndarray:
        return np.array([values.get(i, np.nan) for i in range(count)]).reshape(shape)

    def add(name: str, medians: dict[int, float], spread: float, idle: float = 1.0) -> None:
        if medians:
            site = log_normal(np.nan_to_num(each(medians), nan=1.0), spread, shape)
            sites[name] = replace(site, fixed=np.where(np.isnan(each(medians)), idle, np.nan))

    fields = [i for i, own in seen.items() if own.position is not None]
    add("scale", dict.fromkeys(seen if scale else (), 1.0), 0.5)
    if smooth:
        given = each({i: part.size for i, part in parts.items()})
        size, held = np.nan_to_num(given, nan=1.0), np.where(np.isnan(given), 1e-100, np.nan)
        prior = dist.HalfNormal(size / 2, validate_args=False)
        sites["discrepancy_sd"] = box(
            1e-6 * size, 10 * size, shape, prior=prior, log_mode=True, fixed=held
        )
        spans = {i: float(np.ptp(own.elapsed)) / 2 for i, own in seen.items()}
        add("discrepancy_range", {i: span for i, span in spans.items() if span}, 0.7)
        add("space_range", dict.fromkeys(fields, 0.25), 0.7)
        if any(len(own.groups()[0]) > 1 for own in seen.values()):
            sites["control_range"] = log_normal(0.5, 0.7)
    unknown = [i for i, own in seen.items() if own.sd is None and i not in fields]
    add("noise_sd", {i: parts[i].size / 10 for i in unknown}, 2.0)
    add(SCATTER, dict.fromkeys(fields, 1.0), 1.0, idle=1e-9)
    return sites


def pose(
    expected: Expected,
    survey: Survey,
    law: InputPrior,
    wishes: Options,
    smooth: bool,
    scale: bool,
    strict: bool = True,
) -> tuple[Problem, np.ndarray]:
    """The problem, which sees the observed columns alone; and its maps of all the columns.

    `smooth` allows a discrepancy. Unless `strict`, held values that it has no use for are ignored.
    """
    emulator, seen, predictor = expected.emulator, expected.seen, expected.predictor
    columns, errors = (
        emulator.ensemble.columns,
        expected.errors(survey.x[:_ERRORS]) / np.sqrt(_ERRORS),
    )
    split, parts = seen.split(columns), {}
    most = int(np.clip(_ALL_SUMMARIES // len(split), 8, reduction.SUMMARIES))
    for i, own in split.items():
        rows = seen.owners == i
        parts[i] = _part(emulator, i, own, survey.take(rows), errors[:, rows], smooth, most)
    count, names = len(columns.variables), dict.fromkeys(OWN, emulator.ensemble.variables)
    sites = _own_sites(split, parts, count, smooth, scale)
    if not strict:
        held = dict(wishes.parameters or {})
        wishes = replace(wishes, parameters={k: v for k, v in held.items() if k in sites})
    sites = Overrides(wishes, names if count > 1 else {}).apply(sites)

    numeric = np.array([i for i in law.free if i not in law.levels], dtype=int)
    text = np.array([i for i in law.free if i in law.levels], dtype=int)
    ends = law.lower[numeric], law.upper[numeric]
    sites = {"theta": box(*ends, numeric.shape, scale="linear", unit=ends[1] - ends[0]), **sites}
    tails = dist.LogNormal(*np.array(FACTOR_PRIOR), validate_args=False)
    sites[ERROR_FACTOR] = box(1e-3, 1e6, prior=tails, log_mode=True)
    counts = np.array([len(law.levels[i]) for i in text], dtype=int)
    if text.size:
        sites["choice"] = box(0, counts, counts.shape, scale="linear")
    levels = np.zeros((len(text), counts.max(initial=0) + 1))
    for row, i in zip(levels, text):
        row[:] = np.pad(law.levels[i], (0, len(row) - len(law.levels[i])), "edge")

    weights = linalg.block_diag(*(part.weights for part in parts.values()))
    between = sparse.block_diag([part.between for part in parts.values()], "csr")
    settings, maps = seen.groups()[0], reduction.series_maps(seen, weights)
    points = np.tile(law.lower, (len(settings), 1))
    points[:, seen.controls] = settings
    data = CalibrationData(
        predictor.surrogate,
        predictor.states,
        points,
        numeric,
        text,
        levels,
        {
            str(j): own
            for j, i in enumerate(numeric)
            if (own := law.marginals[i].distribution) is not None
        },
        maps[..., seen.columns],
        weights @ seen.value,
        np.array([parts[i].rest if i in parts else np.zeros(3) for i in range(count)]),
        np.repeat(list(parts), [len(part.weights) for part in parts.values()]),
        columns.owners[seen.columns],
        np.vstack([part.knots for part in parts.values()]),
        (between.T @ weights.T).T,
        predictor.inputs,
    )
    return Problem(calibration_model, data, sites, len(weights)), maps
