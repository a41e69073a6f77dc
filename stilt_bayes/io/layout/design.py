"""Recognise a design: its ids, its inputs, their units and their categories."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.frames import Table, as_table, has_header, has_index
from stilt_bayes.ensemble.inputs.relations import as_texts
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats.sheet import to_number
from stilt_bayes.io.layout import bookkeeping
from stilt_bayes.io.layout.columns import counts_rows, is_text, named_id_column, numbers_in
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.notes import left_out


def one_header(frame: pd.DataFrame) -> pd.DataFrame:
    """A table whose columns have two levels, with one."""
    if frame.columns.nlevels != 2:
        return frame
    upper, lower = (list(frame.columns.get_level_values(level)) for level in (0, 1))
    return frame.set_axis(spelling.joined_header(upper, lower), axis=1)


def _id_column(frame: pd.DataFrame, hints: Hints, from_file: bool) -> int | None:
    if hints.id_column is False:
        return None
    if isinstance(hints.id_column, str) and frame.index.name != hints.id_column:
        return spelling.position("id column in the design", hints.id_column, list(frame.columns))
    if frame.shape[1] < 2:
        return None
    named = named_id_column(frame, hints)
    if named is not None and frame.iloc[:, named].is_unique | (not has_index(frame)):
        return named
    first = frame.iloc[:, 0]
    if has_index(frame) or str(frame.columns[0]) in (hints.inputs or []):
        return None
    if Role.ROW_NAMES.match(frame.columns[0]) or (
        is_text(_with_negatives(first)) and first.is_unique
    ):
        return 0
    return 0 if from_file and not has_header(frame) and counts_rows(first) else None


def recognise_design(design: Table, hints: Hints) -> Design:
    """Turn any form of design into a `Design`."""
    frame = one_header(as_table(design))
    if frame.empty:
        raise InputError("The design is empty. It needs a row a run and a column an input.")
    headed, where = has_header(frame), as_texts(frame.attrs.get("where"))
    ids = spelling.tidy_ids(frame.index) if has_index(frame) else None
    at = _id_column(frame, hints, "file" in frame.attrs)
    keep = list(range(frame.shape[1]))
    if at is not None:
        name = frame.columns[at]
        unnamed = Role.ROW_NAMES.match(name) or not headed
        column = "the first column" if unnamed else f"column {name!r}"
        hints.notes.append(f"Run ids: {column} of the design (id_column= overrides).")
        if (blank := np.flatnonzero(frame.iloc[:, at].isna())).size:
            raise InputError(
                f"Row {blank[0] + 1} of the design has no id in {column}. Give it one."
            )
        ids = spelling.tidy_ids(frame.iloc[:, at])
        keep = [i for i in keep if i != at and not Role.ROW_NAMES.match(frame.columns[i])]
    frame = frame.iloc[:, keep]
    if not headed:
        given = list(hints.inputs or [f"x{i + 1}" for i in range(frame.shape[1])])
        if len(given) != frame.shape[1]:
            raise InputError(
                f"inputs= gives {len(given)} names for the design's {frame.shape[1]} unnamed "
                "columns. Give one name for each."
            )
        frame = frame.set_axis(given, axis=1)
    elif hints.inputs is not None:
        columns = list(frame.columns)
        frame = frame.iloc[:, [spelling.position("input", name, columns) for name in hints.inputs]]
    frame = frame.apply(_with_negatives) if frame.columns.is_unique else frame
    empty = frame.isna().all().to_numpy()
    if hints.inputs is None and empty.any() and not empty.all():
        hints.notes.append(left_out(f"the design's empty column {listing(frame.columns[empty])}"))
        frame = frame.loc[:, ~empty]
    if headed and hints.inputs is None:
        frame = bookkeeping.without_records(frame, hints)
    if not frame.shape[1]:
        raise InputError("The design has ids but no input. Pass id_column=False if it has no ids.")
    limits.check_inputs(frame.shape[1], len(frame))

    names, units = spelling.split_units(frame.columns)
    if twice := spelling.repeated(names):
        raise InputError(f"The design has two inputs named {listing(twice)}. Rename one of them.")
    values, categories = np.empty(frame.shape), {}
    for i, name in enumerate(names):
        values[:, i], levels = _encode(frame.iloc[:, i], name)
        if levels:
            categories[name] = levels
    return Design(values, names, units, ids, categories, where=where)


def _with_negatives(column: pd.Series) -> pd.Series:
    """A column of text as numbers, if it is so but for negatives such as (0.2) or 0.2-."""
    if not is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    numbers = [to_number(str(cell)) for cell in column]
    if None in numbers or not any(number and number < 0 for number in numbers):
        return column
    return pd.Series(numbers, column.index)


def _encode(column: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    """A column as numbers, and its categories if it is text."""
    if column.dtype.kind in "cMm":
        raise InputError(f"The input {name!r} is of type {column.dtype}. Convert it to numbers.")
    if isinstance(column.dtype, pd.CategoricalDtype) or is_text(column):
        words = [None if pd.isna(word) else spelling.tidy_word(word) for word in column]
        levels = sorted({word for word in words if word})
        codes = {word: float(i) for i, word in enumerate(levels)}
        return np.array([codes.get(word or "", np.nan) for word in words]), levels
    numbers = numbers_in(column)
    if (bad := np.flatnonzero(np.isnan(numbers) & column.notna().to_numpy())).size:
        raise InputError(
            f"The input {name!r} is numeric, but row {bad[0] + 1} of the design holds "
            f"{column.iloc[bad[0]]!r}. Correct it, or declare it with missing=."
        )
    return numbers, []


def join_designs(parts: Sequence[pd.DataFrame], hints: Hints) -> pd.DataFrame:
    """One design from several: more runs where they have the same columns, or else more inputs."""
    if not all(map(has_header, parts)):
        raise InputError(
            "A design in several files needs a header in each. Add them, or join the files."
        )
    if len({frozenset(part.columns) for part in parts}) == 1:
        hints.notes.append(f"The design is the rows of {len(parts)} files, one after another.")
        return pd.concat(parts, ignore_index=not has_index(parts[0]))
    keyed, known = [], None
    for part in parts:
        if (at := _id_column(part, hints, True)) is not None:
            part = part.set_index(part.columns[at])
        if has_index(part):
            ids = spelling.tidy_ids(part.index)
            spelling.check_unique_ids(ids, "design")
            known = ids if known is None else known
            rows = spelling.find_ids(known, ids)
            if len(ids) != len(known) or (rows < 0).any():
                raise InputError(
                    "The design's files are of different runs. Give each the same ids."
                )
            part = part.iloc[rows]
        keyed.append(part.reset_index(drop=True))
    if len(set(map(len, parts))) > 1:
        raise InputError(
            "The design's files differ in their columns and in their number of rows. Join them."
        )
    hints.notes.append(f"The design is the columns of {len(parts)} files, side by side.")
    joined = pd.concat(keyed, axis=1)
    name = hints.id_column if isinstance(hints.id_column, str) else "run"
    return joined if known is None else joined.set_axis(pd.Index(known, name=name))
