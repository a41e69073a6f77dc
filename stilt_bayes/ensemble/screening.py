"""Match the two sides of an ensemble, leave out what is missing, and flag what is suspect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.records import Design, Hints, Output
from stilt_bayes.support.errors import InputError, counted, listing

# Common fill values. NetCDF's default, 9.97e36, is far beyond the last.
_FILLS = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -99.99, 9999.0, 99999.0, 1e20, -1e20, -9e33)


def match_runs(design: Design, output: Output, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """The runs' ids, and for each row of the design its row of the output, or -1."""
    runs, outputs = len(design.values), len(output.values)
    if hints.match == "position" or design.ids is None or output.ids is None:
        if runs != outputs:
            raise InputError(
                f"The design has {runs} runs and the output {outputs}, and they cannot be matched "
                "by id. Give both the same runs, or label the runs in both (id_column= names the "
                "design's column of ids)."
            )
        if output.ids is not None and hints.match == "id":
            _check_hidden_ids(design, output.ids, hints)
        if design.ids is not None or output.ids is not None:
            hints.notes.append("Runs: matched by position.")
        usable = [i for i in (design.ids, output.ids) if i is not None and len(set(i)) == runs]
        return (usable[0] if usable else np.arange(runs)), np.arange(runs)

    labels.check_unique_ids(design.ids, "design")
    labels.check_unique_ids(output.ids, "output")
    rows = labels.find_ids(output.ids, design.ids)
    source = np.full(runs, -1)
    source[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    strays = output.ids[rows < 0]
    if strays.size and (source < 0).any():
        # Strays on both sides are what numbering from 0 against numbering from 1 looks like.
        raise InputError(
            f"The output has runs that the design lacks ({listing(strays, 5)}), and the design "
            f"has runs that the output lacks ({listing(design.ids[source < 0], 5)}). Make the ids "
            'agree, or pass match="position" if the runs are in the same order.'
        )
    hints.notes.append('Runs: matched by id (match="position" overrides).')
    if strays.size:
        hints.notes.append(
            f"Left out {counted(len(strays), 'run')} with no row in the design: {listing(strays)}."
        )
    return design.ids, source


def _check_hidden_ids(design: Design, ids: np.ndarray, hints: Hints) -> None:
    """Catch a first input that holds the output's run ids under a name that does not say so."""
    if design.ids is not None or hints.id_column is False or len(design.names) < 2:
        return
    rows = labels.find_ids(ids, labels.tidy_ids(design.values[:, 0]))
    if sorted(rows) != list(range(len(ids))):
        return
    name = design.names[0]
    if (np.diff(rows) < 0).any():
        raise InputError(
            f"The design's column {name!r} holds the output's run ids, in another order. Pass "
            f'id_column="{name}" if they are ids, or id_column=False if it is an input.'
        )
    hints.notes.append(f'{name!r} is used as an input; pass id_column="{name}" if it holds ids.')


def is_fill(values: np.ndarray, fills: list[float]) -> np.ndarray:
    """Where values equal a fill value. Huge ones match to the three digits that people type."""
    found = np.zeros(values.shape, dtype=bool)
    for fill in fills:
        found |= np.abs(values - fill) <= abs(fill) * (1e-3 if abs(fill) > 1e15 else 1e-7)
    return found


def largest_block(present: np.ndarray, incomplete: str) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the runs and times to keep so that no gap is left and the least data is lost."""
    runs, times = present.any(axis=1), present.any(axis=0)
    inner = present[np.ix_(runs, times)]
    if inner.all():
        return runs, times
    if incomplete == "runs":
        rows, columns = inner.all(axis=1), np.ones(inner.shape[1], dtype=bool)
    elif incomplete == "times":
        rows, columns = np.ones(len(inner), dtype=bool), inner.all(axis=0)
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
    return present[:, columns].all(axis=1), columns


def take_runs(design: Design, keep: np.ndarray) -> Design:
    """Some runs of a design, with only the categories that they use."""
    values, categories = design.values[keep], {}
    for name, levels in design.categories.items():
        column = design.names.index(name)
        used, values[:, column] = np.unique(values[:, column], return_inverse=True)
        categories[name] = [levels[int(code)] for code in used]
    ids = None if design.ids is None else design.ids[keep]
    return replace(design, values=values, ids=ids, categories=categories)


def suspicions(design: np.ndarray, output: np.ndarray, ids: np.ndarray) -> list[str]:
    """Messages about runs that look failed though they hold numbers."""
    found = []
    low, high = output.min(axis=1), output.max(axis=1)
    for ends in (low, high):
        filled = is_fill(ends, list(_FILLS)) | (np.abs(ends) > 9.9e36)
        if filled.any() and not filled.all():
            # An honest -999 lies among the other runs' values; a fill stands apart or fills a run.
            floor, ceiling = low[~filled].min(), high[~filled].max()
            reach = (ceiling - floor) / 2
            flat = (low == high) & (output.shape[1] > 1)
            filled &= flat | (ends < floor - reach) | (ends > ceiling + reach)
            if filled.any():
                value = ends[filled][0]
                found.append(
                    f"Run {listing(ids[filled])} holds {value:.6g}, which looks like a fill value. "
                    f"If it marks a failure, pass missing={value:.6g}."
                )
    if output.shape[1] > 1 and np.ptp(output, axis=0).any():
        seen: dict[int, int] = {}
        twins = []
        for run, series in enumerate(output):
            other = seen.setdefault(hash(series.tobytes()), run)
            if (design[run] != design[other]).any():
                twins.append(f"{ids[run]} repeats {ids[other]}")
        if twins:
            found.append(
                f"Some runs have another run's output but other inputs: {listing(twins)}. Check "
                "that no file was copied twice, and leave such runs out if one was."
            )
    return list(dict.fromkeys(found))
