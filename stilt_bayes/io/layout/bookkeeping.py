"""Columns of a design that are no inputs: counters, records of the job, scores, and the output itself."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.columns import id_names, numbers_in
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.support.errors import listing
from stilt_bayes.support.notes import left_out

_LEAST_RUNS = 6  # with fewer, a likeness may be chance
_OPTION = "(inputs= overrides)"
_REMEDY = "Name the inputs with inputs=."
_PRINTED = 2e-3  # of a column's range: the rounding of three digits


def without_records(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """A design with a header, less the columns that cannot be inputs. Doubtful ones stay, with a warning."""
    scores = Role.SCORE.among(frame.columns)
    if 0 < len(scores) < frame.shape[1]:
        lost = listing(map(repr, scores))
        hints.notes.append(left_out(f"the design's column {lost}, as a goodness of fit {_OPTION}"))
        frame = frame.drop(columns=scores)
    keep, runs, ids = [], len(frame), id_names(frame)
    for name, column in frame.items():
        recorded = Role.RECORD.match(name)
        numbers = numbers_in(column)
        text = np.isnan(numbers).all() or column.dtype.kind in "Mm"
        distinct, many = column.nunique(), runs >= _LEAST_RUNS
        counts = many and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
        named_id = name in ids and distinct == runs and not np.any(numbers % 1)
        useless = (recorded and (text or distinct == 1)) or (text and many and distinct == runs)
        keep.append(not (useless or named_id))
        if (
            keep[-1]
            and (recorded or counts)
            and frame.shape[1] > 1
            and hints.id_column is not False
        ):
            why = "counts the rows" if counts else "is named like a record of the job"
            hints.doubts.append(
                f"The design's column {name!r} {why}, but is used as an input. {_REMEDY}"
            )
    if all(keep) or not any(keep):
        return frame
    lost = listing(map(repr, frame.columns[~np.array(keep)]))
    hints.notes.append(left_out(f"the design's column {lost}, as bookkeeping {_OPTION}"))
    return frame.loc[:, keep]


def without_output(design: Design, y: np.ndarray, variable: Variable, hints: Hints) -> Design:
    """The design less a column that is the output by name and value. One that merely equals it stays."""
    unnamed = design.names == [f"x{i + 1}" for i in range(len(design.names))]
    if hints.inputs is not None or unnamed or len(design.names) < 2 or len(y) < _LEAST_RUNS:
        return design
    summaries = [y]
    if y.shape[1] > 1:
        # An input may well be the starting value, and so also an extreme.
        start = y[:, variable.order[0]]
        extremes = [x for x in (y.max(axis=1), y.min(axis=1)) if (x != start).any()]
        summaries = [
            y[:, variable.order[1:]],
            np.column_stack([y.mean(axis=1), y.sum(axis=1), *extremes]),
        ]
    for i, (name, x) in enumerate(zip(design.names, design.values.T)):
        if name in design.categories or not any(_holds(part, x) for part in summaries):
            continue
        if spelling.locate(name, [variable.name]) is None:
            hints.doubts.append(
                f"The design's column {name!r} equals the output, or a part of it. If it is a result and "
                f"no input, the emulator will look far better than it is. {_REMEDY}"
            )
            continue
        hints.notes.append(left_out(f"the design's column {name!r}, which is the output {_OPTION}"))
        names, units = (items[:i] + items[i + 1 :] for items in (design.names, design.units))
        return replace(design, values=np.delete(design.values, i, axis=1), names=names, units=units)
    return design


def _holds(table: np.ndarray, x: np.ndarray) -> bool:
    """Whether a column of the table equals x, but for rounding in print."""
    slack = _PRINTED * np.ptp(x)
    near = np.flatnonzero(np.abs(table[0] - x[0]) < slack)
    return bool((np.abs(table[:, near] - x[:, None]) < slack).all(axis=0).any())
