"""Leave out the runs and times that are missing, and flag those that are suspect."""

import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.crashes import FEW_COUNTS, crashes
from stilt_bayes.ensemble.inputs.space import Design, InputSpace
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.io.formats.cf import NETCDF_FILL
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import left_out

# Common fill values.
_FILLS = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -99.99, 9999.0, 99999.0, 1e20, -1e20, -9e33)
_NETCDF_DEFAULT = 9.97e36
_HUGE, _TYPED, _FLOAT32 = 1e15, 1e-3, 1e-7  # see `is_fill`; others match to single precision


def is_fill(values: np.ndarray, fills: list[float]) -> np.ndarray:
    """Where values equal a fill value. Huge ones match to the three digits that people type."""
    filled = np.zeros(values.shape, dtype=bool)
    for fill in fills:
        filled |= np.abs(values - fill) <= abs(fill) * (_TYPED if abs(fill) > _HUGE else _FLOAT32)
    return filled


def looks_filled(values: np.ndarray) -> np.ndarray:
    """Where values equal one of the common fill values."""
    return is_fill(values, list(_FILLS)) | (np.abs(values) > NETCDF_FILL)


def largest_block(present: np.ndarray, incomplete: str) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the runs and times to keep so that no gap is left and the least data is lost."""
    runs, times = (np.asarray(present.any(axis=axis)) for axis in (1, 0))
    inner = present[np.ix_(runs, times)]
    if inner.all():
        return runs, times
    if incomplete == "runs":
        rows, columns = np.asarray(inner.all(axis=1)), np.ones(inner.shape[1], dtype=bool)
    elif incomplete == "times":
        rows, columns = np.ones(len(inner), dtype=bool), np.asarray(inner.all(axis=0))
    else:
        columns, rows = _fullest_first(inner.T)
        other = _fullest_first(inner)
        if other[0].sum() * other[1].sum() > rows.sum() * columns.sum():
            rows, columns = other
    runs[runs], times[times] = rows, columns
    return runs, times


def _fullest_first(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take rows from the fullest down, and stop where the complete block is largest."""
    order = np.argsort(-present.sum(axis=1), kind="stable")
    complete = np.logical_and.accumulate(present[order], axis=0)
    sizes = complete.sum(axis=1) * np.arange(1, len(order) + 1)
    columns = complete[len(sizes) - 1 - np.argmax(sizes[::-1])]
    return np.asarray(present[:, columns].all(axis=1)), columns


def take_runs(design: Design, keep: np.ndarray) -> Design:
    """Some runs of a design, with only the categories that they use."""
    values, categories = design.values[keep], {}
    for name, levels in design.categories.items():
        column = design.names.index(name)
        used, values[:, column] = np.unique(values[:, column], return_inverse=True)
        categories[name] = [levels[int(code)] for code in used]
    ids = None if design.ids is None else design.ids[keep]
    return replace(design, values=values, ids=ids, categories=categories)


def _at_a_limit(output: np.ndarray) -> np.ndarray:
    """The runs that stay throughout at a floor or a ceiling, which other runs reach at times."""
    varies = np.ptp(output, axis=0) > 0
    low = output.min(axis=1, where=varies, initial=np.inf)
    high = output.max(axis=1, where=varies, initial=-np.inf)
    moving = low < high
    ends = [low[moving].min(initial=np.inf), high[moving].max(initial=-np.inf)]
    return ~moving & np.isin(low, ends)


def _undeclared_fills(output: np.ndarray) -> dict[float, np.ndarray]:
    """Common fill values that stand apart from the output, each with a mask of the runs that hold it."""
    low, high = np.fmin.reduce(output, axis=1), np.fmax.reduce(output, axis=1)
    fills: dict[float, np.ndarray] = {}
    for ends in (low, high):
        filled = is_fill(ends, [*_FILLS, _NETCDF_DEFAULT])
        if filled.any() and (others := ~filled & ~np.isnan(ends)).any():
            # An honest -999 lies among the other runs' values; a fill stands apart or fills a run.
            floor, ceiling = low[others].min(), high[others].max()
            reach = (ceiling - floor) / 2
            flat = (low == high) & (output.shape[1] > 1)
            filled &= flat | (ends < floor - reach) | (ends > ceiling + reach)
            fills |= {float(value): filled & (ends == value) for value in np.unique(ends[filled])}
    return fills


def mark_failures(
    output: np.ndarray, variable: Variable, ids: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Make gaps of undeclared fill values. Returns a mask of the runs that crashed, and messages."""
    messages, crashed = [], np.zeros(len(output), dtype=bool)
    for value, runs in _undeclared_fills(output).items():
        output[output == value] = np.nan
        messages.append(
            f"Run {listing(ids[runs])} holds {value:.6g}, which looks like a fill value, so it counts "
            f"as a gap. Declare it with missing={value:.6g}, or keep it with missing=False."
        )
    for sign, runs in crashes(output, variable).items():
        crashed |= runs
        messages.append(
            f"In run {listing(ids[runs], 50)}, {variable.name} {sign}. So it counts as failed. If that "
            "is what the simulator really gives, keep it with missing=False."
        )
    return crashed, messages


def suspicions(design: np.ndarray, output: np.ndarray, ids: np.ndarray) -> list[str]:
    """Messages about runs that repeat another's output."""
    messages = []
    if output.shape[1] > 1 and np.ptp(output, axis=0).any():
        seen: dict[int, int] = {}
        twins = []
        # Counts that hardly move may agree by chance.
        moves = np.abs(np.diff(output, axis=1)).sum(axis=1)
        by_chance = (moves <= FEW_COUNTS) & (not (output % 1).any())
        for run in np.flatnonzero(~_at_a_limit(output) & ~by_chance).tolist():
            other = seen.setdefault(hash(output[run].tobytes()), run)
            if (design[run] != design[other]).any():
                twins.append(f"{ids[run]} repeats {ids[other]}")
        if twins:
            messages.append(
                f"Some runs have another run's output but other inputs: {listing(twins)}. Check "
                "that no file was copied twice, and leave such runs out if one was."
            )
    return messages


def alike_categories(design: Design) -> list[str]:
    """Messages about categories that differ only by a final full stop, or by full-width letters."""
    messages = []
    for name, words in design.categories.items():
        keys = [unicodedata.normalize("NFKC", word).rstrip(".。 ") for word in words]
        if alike := [word for word, key in zip(words, keys) if keys.count(key) > 1]:
            messages.append(
                f"The input {name!r} has the categories {listing(map(repr, alike))}, which look alike but "
                "are kept apart. If they are one, spell them the same."
            )
    return messages


def complete(
    design: Design, values: np.ndarray, axis: TimeAxis | None, incomplete: str, notes: list[str]
) -> tuple[Design, np.ndarray, TimeAxis | None]:
    """Leave out failed runs, and gaps unless `incomplete` is "fill"."""
    assert design.ids is not None
    present = np.isfinite(values)
    ran, known = present.any(axis=1), np.isfinite(design.values).all(axis=1)
    present &= known[:, None]
    keep, times = ran & known, np.ones(values.shape[1], dtype=bool)
    if incomplete != "fill":
        keep, times = largest_block(present, incomplete)
    if not keep.any() or not times.any():
        raise InputError(
            "No run is complete: each lacks an input or some of its output. Check the data, "
            "missing= and incomplete=, or leave out an input that has gaps with inputs=."
        )
    gaps = 'with gaps or an early end (incomplete="times" cuts the times instead, and "fill" keeps both)'
    reasons = {
        "with no output (failed or not finished)": ~ran,
        "with a missing input": ran & ~known,
        gaps: ran & known & ~keep,
    }
    for reason, lost in reasons.items():
        if lost.any():
            ids = listing(design.ids[lost], 50)
            notes.append(left_out(f"{counted(int(lost.sum()), 'run')} {reason}: {ids}"))
    if axis is not None and not times.all():
        lost_times = listing(np.array(axis.text)[~times], 6)
        short = design.ids[keep][~present[keep][:, present.any(axis=0)].all(axis=1)]
        cause = f'run {listing(short)} (incomplete="runs" leaves out runs instead)'
        notes.append(
            left_out(
                f"{counted(int((~times).sum()), 'time')} missing in "
                f"{cause if short.size else 'every run'}: {lost_times}"
            )
        )
        axis = axis.take(times)
    if (lost := known & ~keep).any():
        failed = InputSpace.spanning(design).table(design.values[lost])
        design = replace(design, failed=failed.set_axis(pd.Index(design.ids[lost], name="run")))
    design = take_runs(design, keep)
    for name, spread in zip(design.names, np.ptp(design.values, axis=0)):
        if not spread:
            notes.append(f"The input {name!r} never varies, so emulators leave it out.")
        elif name in design.categories:
            notes.append(f"The input {name!r} is text, so its values are treated as categories.")
            if alike := spelling.repeated(word.casefold() for word in design.categories[name]):
                notes.append(
                    f"Its category {listing(alike)} has several spellings, which are kept apart."
                )
    whole = keep.all() and times.all()
    return design, values if whole else values[np.ix_(keep, times)], axis
