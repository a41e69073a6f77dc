"""The columns of a table of observations beside its times, values and sds, and rows that are copies."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes.dates import on_24_hours
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.observed import CLOCK
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import left_out

_SIGNS = {"<": "<", ">": ">", "<=": "<=", ">=": ">=", "≤": "<=", "≥": ">=", "=": "", "": ""}
# What says that a value is no plain measurement, in whatever column it stands.
_FLAG = (
    r"(?i)^[<>≤≥]|^(?:u|nd|n\.d\.|bdl|lod|loq|trace|max(?:imum)?|min(?:imum)?|median|total|sum)$|"
    r"\b(?:(?:not|non)[ -]?detect|(?:below|under|above) (?:the )?(?:detection|limit|lo[dq])|censored|"
    r"bad\b|suspect|invalid|rejected|faulty|do not use|maximum|minimum|median|\w+ly (?:max|min|total))"
)
_YES_OR_NO = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


def _words(column: pd.Series) -> pd.Series:
    return column.astype(object).fillna("").astype(str).str.strip()


def with_signs(frame: pd.DataFrame, value: Hashable, notes: list[str]) -> pd.DataFrame:
    """With a column of "<" and ">" joined to the values, as "<1.5"."""
    for header in frame.columns.drop(value):
        if pd.api.types.is_numeric_dtype(frame[header]):
            continue
        if (signs := _words(frame[header]).map(_SIGNS)).notna().all() and signs.any():
            cells = frame[value].astype(object)
            joined = signs + cells.astype(str).str.lstrip("<>=≤≥")
            frame = frame.drop(columns=header)
            frame[value] = cells.mask((signs != "") & cells.notna(), joined)
            notes.append(f"The column {header!r} says which values are bounds.")
            return frame
    return frame


def row_units(column: pd.Series, wanted: np.ndarray, header_unit: str) -> tuple[str, np.ndarray]:
    """From a column of units: the one that the values get, and the factor on each row."""
    names = _words(column)
    unit = header_unit or next(filter(None, names[wanted]), "")
    factors = {
        name: units.factor(
            name,
            unit,
            f"The column {column.name!r} has {name} beside {unit}, and no factor turns one into the "
            "other. Convert the rows to one unit.",
        )
        for name in names[wanted].unique()
    }
    return unit, names.map(factors).fillna(1.0).to_numpy(dtype=float)


def _groups(table: pd.DataFrame) -> np.ndarray:
    """A number that equal rows share."""
    if not table.shape[1]:
        return np.zeros(len(table), dtype=int)
    table = table.set_axis(range(table.shape[1]), axis=1)
    return table.groupby(list(table), dropna=False, sort=False, observed=True).ngroup().to_numpy()


def _doubt(column: pd.Series, when: np.ndarray, where: np.ndarray) -> str:
    """Why a column could change what a row means; or nothing. Rows are numbered by time and place."""
    header, words = column.name, _words(column)
    worded = column.dtype.kind == "b" or is_text(column)
    if worded and (flags := words[words.str.contains(_FLAG)]).size:
        return f"row {flags.index[0] + 1} has {flags.iloc[0]!r:.30} in it"
    numbers = pd.to_numeric(words.str.lower().replace(_YES_OR_NO), errors="coerce").dropna()
    if Role.CENSORED.match(header) and numbers.any():
        return f"it marks row {numbers.index[numbers != 0][0] + 1}"
    if Role.FACTOR.match(header) and (numbers != 1).any():
        return "the values may have to be multiplied by it"
    harmless = Role.REPLICATE, Role.PROVENANCE, Role.WEAK_TIME, Role.COUNTER, Role.DAY_OF_YEAR
    named = Role.CONDITION.match(header) or Role.PLACE.match(header)
    if words.groupby(where).nunique().max() == 1:  # it is constant, or follows from the place
        return ""
    kinds = f"it has {listing(map(repr, words.unique()), 3)}"
    if named or any(role.match(header) for role in harmless):
        return kinds if named else ""
    # A label that several rows share makes kinds of row. A number does so where it tells them apart.
    shared = words.nunique() <= len(words) / 2
    tells_apart = words.groupby([when, where]).nunique().max() > 1 and len(set(when)) > 1
    is_label = (worded or numbers.isin([0, 1]).all()) and words.duplicated().any()
    return kinds if is_label or (shared and tells_apart) else ""


def _may_be_clock(column: pd.Series) -> bool:
    named = any(role.match(column.name) for role in (Role.CLOCK, Role.HOUR, Role.MINUTE))
    return (named and column.notna().any()) or bool(
        _words(column).map(on_24_hours).str.match(CLOCK).any()
    )


def check_others(
    others: pd.DataFrame, times: pd.DataFrame, places: pd.DataFrame, clock_matters: bool
) -> None:
    """Ask about any column that could change what a row means, as a flag or a condition does."""
    when, where = _groups(times), _groups(places)
    for header in others:
        name = spelling.split_unit(header)[0]
        if clock_matters and _may_be_clock(others[header]):
            raise InputError(
                f"Is the column {header!r} each row's time of day? If so, head it `time`, and write it "
                "in every row like 14:30, 2:30 PM or 1430, beside a date like 2020-03-01; or head it "
                f'`hour`. If not, pass ignore=["{name}"].'
            )
        if doubt := _doubt(others[header], when, where):
            raise InputError(
                f"Does the column {header!r} change what a row means? It is not understood, and {doubt}. "
                'Keep only the rows that the output stands for, and write a bound as "<1.5". If all '
                f'rows count alike, pass ignore=["{name}"].'
            )


def ignored(frame: pd.DataFrame, names: str | Sequence[str] | None) -> list[Hashable]:
    """The headers that `ignore=` names. Those that this table lacks may be of another variable's."""
    names = [names] if isinstance(names, str) else names or []
    at = (spelling.locate(name, list(frame)) for name in names)
    return [frame.columns[i] for i in at if i is not None]


def first_copies(subject: pd.DataFrame, values: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """A mask of the rows to keep, where some repeat another's time and place, and its values too.

    Replicates of coarse values, such as counts, may agree by chance. Of those, only a table that is
    repeated as a whole has copies.
    """
    about, rows = _groups(subject), _groups(pd.concat([subject, values], axis=1))
    turn, counts = pd.Series(rows).groupby(rows).cumcount().to_numpy(), np.bincount(rows)
    distinct = values.iloc[turn == 0, 0]
    replicated = len(distinct) > len(set(about))
    coarse = distinct.duplicated().any() or not (distinct % 1).any()
    keep = turn < (counts[rows] // np.gcd.reduce(counts) if replicated and coarse else 1)
    if not keep.all():
        first = f"the first is row {subject.index[~keep][0] + 1}"
        notes.append(
            left_out(
                f"{counted(int((~keep).sum()), 'row')} as exact copies of others ({first}). If they are "
                "measurements of their own, number them in a column `replicate`"
            )
        )
    return keep
