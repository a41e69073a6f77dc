"""Runs that each have their own times, on one time axis."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.ensemble.axes.dates import SECONDS_A_DAY
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted
from stilt_bayes.support.notes import Kind, Note, left_out

_ROUNDING = 0.05  # of the smallest step within a run
_ROUGH = 0.1  # of the runs' sd: an error of interpolation that calls for a warning
_MOSTLY_SHARED = 0.6  # of all values: where so many lie at shared times, those are the grid
_ASTRAY = 0.25  # a run with more of its times off that grid is interpolated to it
_FLOAT32 = 1e-6  # relative: how far single precision moves a time


def line_up(
    times: Sequence[np.ndarray], series: Sequence[np.ndarray], hints: Hints
) -> tuple[np.ndarray, Float[np.ndarray, "run time"]]:
    """The common times, and each run's values there. What a run does not reach or skips is NaN."""
    labels, slots = _pooled(times)
    elapsed = TimeAxis(labels).elapsed(labels)
    labels, elapsed, slots = _without_rounding(labels, elapsed, slots, hints)
    run_times = [np.sort(elapsed[slot]) for slot in slots if len(slot)]
    starts, ends = (np.sort([run[end] for run in run_times]) for end in (0, -1))
    reaching = np.searchsorted(starts, elapsed, "right") - np.searchsorted(ends, elapsed)
    holding = np.bincount(np.concatenate(slots), minlength=len(elapsed))
    shared = (holding > reaching / 2) & (holding > min(1, len(run_times) - 1) * (reaching > 1))
    if (
        holding[shared].sum() >= _MOSTLY_SHARED * holding.sum()
        and holding.max() > len(run_times) / 2
    ):
        labels, grid = labels[shared], elapsed[shared]
        # A run that merely lacks some times has gaps, which are never filled in.
        astray = [np.mean(~shared[slot]) > _ASTRAY if len(slot) else False for slot in slots]
    else:
        grid = _new_grid(run_times, float(np.median(starts)), float(np.median(ends)))
        labels, astray = _as_labels(grid, labels), [len(slot) > 0 for slot in slots]
    limits.check_values((len(series), len(grid)), "The output")
    values, errors = np.full((len(series), len(grid)), np.nan), []
    for row, slot, y, off in zip(values, slots, series, astray):
        order = np.argsort(slot)
        at, y = elapsed[slot[order]], y[order]
        known = np.isin(grid, at)
        if off and not known[(grid >= at[0]) & (grid <= at[-1])].all():
            row[:] = np.interp(grid, at, y, np.nan, np.nan)
            errors.append(_error(at, y))
        row[known] = y[np.isin(at, grid)]
    if errors:
        _tell(errors, values, hints)
    elif lost := int((~shared).sum()):
        hints.notes.append(left_out(f"{counted(lost, 'time')} that most runs do not have"))
    return labels, values


def _pooled(times: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All times that occur, and for each run the positions of its own among them."""
    # Dates past 2262 come as cftime's, and those of a run that stopped earlier as NumPy's.
    if (
        model := next((t[0] for t in times if len(t) and hasattr(t[0], "calendar")), None)
    ) is not None:
        real = model.calendar in ("standard", "gregorian", "proleptic_gregorian")
        times = [_like(model, t) if real and t.dtype.kind == "M" else t for t in times]
    try:
        labels = np.unique(np.concatenate([t for t in times if len(t)]))
        return labels, [np.searchsorted(labels, t) if len(t) else np.arange(0) for t in times]
    except (TypeError, ValueError):
        raise InputError(
            "The runs do not share one kind of time axis (numbers, dates, or a calendar). "
            "Convert them to one."
        ) from None


def _like(model: dt.datetime, dates: np.ndarray) -> np.ndarray:
    fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    return np.array(
        [model.replace(**{f: getattr(d, f) for f in fields}) for d in pd.DatetimeIndex(dates)]
    )


def _without_rounding(
    labels: np.ndarray, elapsed: np.ndarray, slots: list[np.ndarray], hints: Hints
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Times that differ only by rounding become the commonest of them."""
    steps = [np.diff(np.sort(elapsed[slot])).min() for slot in slots if len(slot) > 1]
    slack = _ROUNDING * min(steps) if steps else _FLOAT32 * np.abs(elapsed).max()
    group = np.r_[0, np.cumsum(np.diff(elapsed) > slack)]
    spans = pd.Series(elapsed).groupby(group)
    if group[-1] == len(elapsed) - 1 or (spans.max() - spans.min()).max() > 2 * slack:
        return labels, elapsed, slots
    chosen = pd.Series(np.bincount(np.concatenate(slots))).groupby(group).idxmax().to_numpy()
    hints.notes.append("Times that differ between runs only by rounding are taken to be the same.")
    return labels[chosen], elapsed[chosen], [group[slot] for slot in slots]


def _new_grid(run_times: list[np.ndarray], start: float, end: float) -> np.ndarray:
    """As many times as a typical run has: evenly spaced, unless the runs' own crowd somewhere."""
    middle = (start + end) / 2
    if sum(run[0] < middle < run[-1] for run in run_times) <= len(run_times) / 2:
        raise InputError(
            "The runs cover different periods. Give them one time axis, such as time since the start."
        )
    pooled, count = np.concatenate(run_times), int(np.median([len(run) for run in run_times]))
    pooled = np.r_[start, pooled[(pooled > start) & (pooled < end)], end]
    quarters = np.diff(np.quantile(pooled, np.linspace(0, 1, 5)))
    if quarters.max() < 3 * quarters.min():
        return np.linspace(start, end, count)
    return np.unique(np.quantile(pooled, np.linspace(0, 1, count)))


def _as_labels(grid: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `TimeAxis.elapsed`."""
    if like.dtype.kind in "iuf":
        return grid
    seconds = np.round(grid * (1 if like.dtype.kind == "m" else SECONDS_A_DAY), 3)
    spans = (1000 * seconds).astype("timedelta64[ms]")
    if like.dtype.kind == "O":
        return np.array([like[0] + span for span in spans.tolist()])
    return spans if like.dtype.kind == "m" else like[0] + spans


def _error(at: np.ndarray, y: np.ndarray) -> float:
    """A quarter of the error in interpolating each value from its neighbours, twice as far apart."""
    share = (at[1:-1] - at[:-2]) / (at[2:] - at[:-2])
    misses = y[1:-1] - (1 - share) * y[:-2] - share * y[2:]
    misses = misses[np.isfinite(misses)]
    return float(np.sqrt(np.mean(misses**2)) / 4) if misses.size else 0.0


def _tell(errors: list[float], values: np.ndarray, hints: Hints) -> None:
    error, spread = max(errors), float(np.sqrt(pd.DataFrame(values).var().mean()))
    text = (
        f"Interpolated {counted(len(errors), 'run')} linearly from their own times to a common grid "
        f"of {values.shape[1]}, with an error of about {error:.2g} in the worst, where the runs' sd is "
        f"{spread:.2g}."
    )
    hints.notes.append(Note(text, Kind.INTERPOLATED))
    if error > _ROUGH * spread:
        hints.doubts.append(
            "That interpolation is rough. Write the runs at the same times, or more often."
        )
