"""Fitting the multi-level model, one level at a time from the cheapest."""

from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.likelihood import compress, effective_columns
from stilt_bayes.inference.estimates import Estimate, estimate, stack
from stilt_bayes.inference.map import Mode, maximise
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import log_normal, normal
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import FINE_TOLERANCE, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.trends import choose_trend
from stilt_bayes.models.levels.process import LevelData, LevelsSurrogate, levels_model, matching
from stilt_bayes.support.errors import InputError, counted, listing

_DIMS = {"rho": ("level",), "kappa": ("level",), "zeta": ("level",), "phi": ("level", "input")}
_LEAST_VARIANCE = 1e-12  # where one level is an exact multiple of another
_START_NUGGET, _STARTS = 1e-2, (1.0, 0.3, 3.0)  # the latter times the prior's ranges


def _check_alike(level: Runs, top: Runs, number: int) -> None:
    positions = [
        at for name in top.inputs if (at := spelling.locate(name, level.inputs)) is not None
    ]
    alike = len(positions) == len(top.inputs) == len(level.inputs)
    if not alike or list(level.space.text[positions]) != list(top.space.text):
        raise InputError(
            f"Level {number} has the inputs {listing(level.inputs)}, but the top level has "
            f"{listing(top.inputs)}. Give every level the same inputs."
        )
    axes = [None if e.axis is None else np.sort(e.axis.labels) for e in (level, top)]
    if level.y.shape[1] != top.y.shape[1] or not np.array_equal(*axes):  # type: ignore[arg-type]
        raise InputError(
            f"Level {number} has other times than the top level. Interpolate them to one axis."
        )
    if len(level.space.active) > len(top.space.active):
        idle = set(level.space.active_names) - set(top.space.active_names)
        raise InputError(
            f"{listing(idle)} varies at level {number} but not at the top level. Vary it there too, "
            "or leave out the cheap runs in which it differs."
        )


def _problem(surrogate: LevelsSurrogate, index: int, overrides: Overrides) -> tuple[Problem, Mode]:
    level, features = surrogate.levels[index], surrogate.features
    runs, times = level.output.shape
    # One rotation of time for both levels, so that their difference keeps its scatter.
    both = np.vstack([part - part.mean(axis=0) for part in (level.output, level.below)])
    columns, below = np.split(compress(both) / np.sqrt(times), 2)
    slope = np.sum(columns * below) / np.sum(below**2) if below.any() else 0.0
    rest = columns - slope * below
    size, weight = max(np.sum(rest**2) / runs, _LEAST_VARIANCE), effective_columns(rest)
    data = LevelData(
        features,
        z=features(level.x),
        basis=level.basis(level.x),
        columns=columns,
        below=below,
        weight=np.float64(weight),
    )
    reach = features.width * np.sqrt(len(features.width)) / 2
    # rho is in the ratio of the two levels' sizes, which may be in different units.
    ratio = np.sqrt(np.sum(columns**2) / np.sum(below**2)) if below.any() else 1.0
    defaults = {
        "rho": replace(normal(2 * ratio), unit=ratio),
        "kappa": log_normal(size, 2.0),
        "zeta": log_normal(1e-3, 3.0),
        "phi": log_normal(reach, 1.2, reach.shape),
    }
    sites = overrides.apply(defaults)
    if not index:
        sites["rho"] = replace(defaults["rho"], fixed=0.0)
    problem = Problem(levels_model, data, sites, runs * weight)
    starts = [
        {"rho": slope, "kappa": size, "zeta": _START_NUGGET, "phi": reach * f} for f in _STARTS
    ]
    return problem, maximise(
        problem, overrides.starts(sites, starts), overrides.options.search(FINE_TOLERANCE)
    )


def fit(options: Options, top: Runs, *lower: Runs) -> Outcome:
    """Fit the levels."""
    ensembles = [*lower, top]
    constants, notes = xr.Dataset(), []
    for i, level in enumerate(ensembles):
        _check_alike(level, top, i + 1)
        # By default only the cheapest level has a linear trend: the others have runs to spare
        # for no more than their difference from it.
        trend = options.of_model.get("trend", "constant" if i else None)
        columns, _, said = choose_trend(level, trend, spare_runs=3)
        names = [level.space.active_names[column] for column in columns]
        columns = np.array(
            [spelling.position("input", n, top.space.active_names) for n in names], dtype=int
        )
        constants[f"trend_inputs_{i}"] = (f"trend_input_{i}", columns)
        notes += [f"Level {i + 1}: {note}" for note in said]

    modes: list[Mode] = []
    parts: list[Estimate] = []
    for i in range(len(ensembles)):
        surrogate = LevelsSurrogate.build(top, constants, *lower)
        x = surrogate.levels[i].x
        lacking = matching(x, surrogate.levels[max(i - 1, 0)].x, surrogate.features.width) < 0
        if lacking.any():
            values = {name: np.stack([mode.values[name] for mode in modes])[None] for name in _DIMS}
            beneath = replace(surrogate, levels=surrogate.levels[:i], centre=0.0, scale=1.0)
            predictor = Predictor.conditioned(
                beneath, values, surrogate.levels[i - 1].x, top.y.shape[1]
            )
            filled = Batches.points(predictor, x[lacking]).mean_and_std()[0]
            constants[f"below_{i}"] = ((f"lacking_{i}", "column"), filled)
            notes.append(
                f"Level {i + 1} has {counted(int(lacking.sum()), 'run')} that level {i} lacks, so "
                "its emulator stands in there. Nested designs avoid this approximation."
            )
            surrogate = LevelsSurrogate.build(top, constants, *lower)
        overrides = Overrides(options, {"phi": top.space.active_names}, ((i,), (len(ensembles),)))
        problem, mode = _problem(surrogate, i, overrides)
        modes.append(mode)
        parts.append(estimate(problem, mode, options.sampling, f"Sampling level {i + 1}", i))
    coords = {"level": np.arange(1, len(ensembles) + 1)}
    notes.append(f"The levels have {listing(map(len, ensembles))} runs, from cheap to costly.")
    return Outcome(
        estimate=stack(parts), dims=_DIMS, coords=coords, constants=constants, notes=notes
    )
