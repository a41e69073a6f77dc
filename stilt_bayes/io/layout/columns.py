"""Which of a table's columns hold the ids, the times and the variables' names."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.support.errors import InputError, listing


def numbers_in(column: pd.Series) -> np.ndarray:
    """A column's numbers, with NaN for all else."""
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def is_text(column: pd.Series) -> bool:
    """Whether most of a column's values are not numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    present = column.dropna().astype(object)
    return bool(pd.to_numeric(present, errors="coerce").isna().mean() >= 0.5)


def counts_rows(column: pd.Series) -> bool:
    """Whether a column holds 0 to n - 1 or 1 to n, in any order."""
    values = np.sort(numbers_in(column))
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def id_columns(frame: pd.DataFrame) -> list[int]:
    """The positions of the columns that are named like ids, and whose values may be ids.

    A name such as `cases` may as well head a count. Then it is no first column, or stands beside
    a plainer id.
    """
    named = Role.ID.positions(frame.columns)
    plain = any(not Role.PLURAL.match(frame.columns[i]) for i in named)

    def holds_ids(i: int) -> bool:
        column = frame.iloc[:, i]
        if not Role.PLURAL.match(frame.columns[i]) or is_text(column):
            return True
        return (
            not plain
            and not np.any(numbers_in(column) % 1)
            and (i == 0 or counts_rows(column.drop_duplicates()))
        )

    return list(filter(holds_ids, named))


def id_names(frame: pd.DataFrame) -> list[Hashable]:
    """The names of `id_columns`."""
    return list(frame.columns[id_columns(frame)])


def named_id_column(frame: pd.DataFrame, hints: Hints) -> int | None:
    """The position of the column whose name says that it holds run ids."""
    if isinstance(hints.id_column, str):
        position = spelling.locate(hints.id_column, list(frame.columns))
        if position is not None:
            return position
    chosen = [str(name) for name in (*(hints.inputs or []), hints.variable)]
    names = [str(name) for name in frame.columns]
    named = [i for i in id_columns(frame) if names[i] not in chosen]
    # Of `experiment` and `member`, the one that tells more runs apart is the id. `index` is
    # mostly a row counter, so it serves only where there is no other.
    named = [i for i in named if names[i].lower() != "index"] or named
    return max(named, key=lambda i: frame.iloc[:, i].nunique(), default=None)


def time_column(frame: pd.DataFrame, hints: Hints, first: int) -> int | None:
    """The position of the time column. Short names count among the `first` columns only."""
    names = list(frame.columns)
    if hints.timeless:
        return None
    if hints.time_name is not None:
        return spelling.position("time column", hints.time_name, names)
    candidates = Role.TIME.positions(names)
    candidates = candidates or Role.WEAK_TIME.positions(names[:first])
    return max(candidates, key=lambda i: frame.iloc[:, i].nunique(), default=None)


def names_variables(frame: pd.DataFrame) -> bool:
    """Whether a column `variable` says what each row is of."""
    return "variable" in frame.columns and is_text(frame["variable"])


def check_distinct(headers: Iterable[Hashable]) -> None:
    """Refuse a name that two columns have."""
    if twice := spelling.repeated(name for name in headers if not Role.ROW_NAMES.match(name)):
        raise InputError(f"The table has two columns named {listing(twice)}. Rename one of them.")
