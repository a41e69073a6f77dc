"""Recognise output in a table: wide either way, long, or beside its design."""

import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import looks_like_date, parse_times
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.frames import as_numbers, has_header, has_index
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.ensemble.labels.units import one_unit
from stilt_bayes.io.layout import aligning
from stilt_bayes.io.layout.columns import (
    check_distinct,
    counts_rows,
    id_names,
    is_text,
    named_id_column,
    names_variables,
    time_column,
)
from stilt_bayes.io.layout.design import one_header
from stilt_bayes.io.layout.hints import Hints, Output, choose_variable
from stilt_bayes.io.layout.long_fields import as_field
from stilt_bayes.io.layout.run_rows import run_rows
from stilt_bayes.io.layout.time_parts import with_one_time
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, unknown

_LAYOUT_QUESTION = (
    'Say which with layout="rows" (a row for each run) or layout="columns" (a column for each run).'
)
_SOME_IDS = 0.3  # the share of labels that must be the design's ids, to say which way the runs lie


def note_layout(hints: Hints, layout: str) -> None:
    """Record which layout was recognised."""
    words = {"rows": "a row for each run", "columns": "a column for each run"}
    told = words.get(layout, "long, a row for each run and time")
    hints.notes.append(f"Output layout: {told} (layout= overrides).")


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    frame = one_header(frame)
    if not has_index(frame):
        return frame
    if isinstance(frame.index, pd.MultiIndex):
        return frame.reset_index()
    key = pd.Series(frame.index, name=frame.index.name or "")
    joined = pd.concat([key, frame.reset_index(drop=True)], axis=1)
    joined.attrs = {**frame.attrs, "bare_columns": not has_header(frame)}
    return joined


def _long_columns(frame: pd.DataFrame, hints: Hints) -> tuple[int, int] | None:
    """The positions of the id and time columns, if the table is long."""
    if hints.layout in ("rows", "columns"):
        return None
    run = named_id_column(frame, hints)
    if run is not None and (hints.layout == "long" or not frame.iloc[:, run].is_unique):
        time = time_column(frame, hints, frame.shape[1])
        if time is not None:
            return run, time
    three = frame.shape[1] == 3 and not has_header(frame)
    if three and (hints.layout == "long" or not frame.iloc[:, 0].is_unique):
        pairs = frame.iloc[:, :2]
        crossed = len(frame) > 0.5 * np.prod(pairs.nunique()) and not pairs.duplicated().any()
        if hints.layout == "long" or (crossed and len(frame) > 3):
            hints.notes.append("The three unnamed columns were read as run, time and value.")
            return 0, 1
    if hints.layout == "long":
        raise InputError("Name the long table's columns with id_column= and time=.")
    return None


def _select_rows(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    wanted = dict(hints.select or {})
    if names_variables(frame):
        wanted["variable"] = choose_variable(list(frame["variable"].unique()), hints)
        frame = frame.rename(columns={"value": wanted["variable"]})
    for name, value in wanted.items():
        column = frame.iloc[:, spelling.position("column to select by", name, list(frame.columns))]
        numeric = pd.to_numeric(column, errors="coerce") == pd.to_numeric(value, errors="coerce")
        keep = numeric | (column.astype(str) == str(value))
        if not keep.any():
            raise unknown(f"{name} of", value, column.unique())
        frame = frame[keep].drop(columns=column.name).dropna(axis=1, how="all")
    return frame.reset_index(drop=True) if wanted else frame


def _long_parts(
    frame: pd.DataFrame, run: int, time: int, hints: Hints
) -> tuple[Output, pd.DataFrame]:
    """A long table's output, and its columns that are constant within each run."""
    codes, ids = pd.factorize(frame.iloc[:, run])
    slots, stamps = pd.factorize(frame.iloc[:, time])
    if (blank := np.flatnonzero((codes < 0) | (slots < 0))).size:
        raise InputError(f"Data row {blank[0] + 1} has no run id or no time. Fill it in.")
    limits.check_runs(len(ids))
    rest = frame.iloc[:, [i for i in range(frame.shape[1]) if i not in (run, time)]]
    rest = rest.loc[:, [not Role.ROW_NAMES.match(name) for name in rest.columns]]
    check_distinct(rest.columns)
    steady = (rest.groupby(codes).nunique() <= 1).all().to_numpy()
    if (again := np.flatnonzero(pd.Series(codes * len(stamps) + slots).duplicated())).size:
        raise InputError(
            f"Run {ids[codes[again[0]]]} has the time {stamps[slots[again[0]]]} repeated, in data "
            f"row {again[0] + 1}. Remove the repeats, or keep one series with select=."
        )
    units = next(iter(Role.UNIT.among(rest.columns)), None)
    names = list(rest.columns)
    if hints.variable is None and len(names) > 1:
        keys = [Role.TIME.match(name) or name in id_names(frame) for name in names]
        names = [name for name, *out in zip(names, steady, keys) if not any(out)]
    name = choose_variable(names, hints)
    numbers, when = as_numbers(rest[name], "The output"), parse_times(stamps, hints.date_format)
    TimeAxis(when)  # refuses one time in two spellings
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    times, values = aligning.line_up(
        [when[slots[r]] for r in rows], [numbers[r] for r in rows], hints
    )
    note_layout(hints, "long")
    title, unit = spelling.split_unit(name) if has_header(frame) else ("output", "")
    time_unit = spelling.split_unit(frame.columns[time])[1]
    if units is not None and is_text(rest[units]):
        unit = one_unit([unit, *rest[units].dropna().astype(str).unique()], "The output has values")
    output = Output(
        values, ids=spelling.tidy_ids(ids), times=times, name=title, unit=unit, time_unit=time_unit
    )
    inputs = rest.loc[:, steady].drop(columns=[name, units], errors="ignore").groupby(codes).first()
    return output, inputs.set_axis(pd.Index(ids, name="run"))


def _ids_in(headers: Sequence[Hashable]) -> np.ndarray | None:
    """Run ids from headers. V1, V2, ... are what R writes where there are none."""
    names = [spelling.split_unit(header)[0] for header in headers]
    return None if names == [f"V{i + 1}" for i in range(len(names))] else spelling.tidy_ids(names)


def _share_of_ids(candidates: Collection[Hashable], design: Design) -> float:
    if design.ids is None or not len(candidates):
        return 0.0
    is_id = spelling.find_ids(spelling.tidy_ids(candidates), design.ids) >= 0
    return is_id.sum() / max(len(is_id), len(design.ids))


def orient(shape: tuple[int, ...], runs: int, hints: Hints, default: str | None) -> str:
    """The layout of unlabelled output, from its shape."""
    if hints.layout is not None:
        return hints.layout
    if shape[0] == shape[1] == runs and default is None:
        raise InputError(
            f"The output is square ({runs} × {runs}) and its labels do not say whether the runs "
            f"are its rows or its columns. {_LAYOUT_QUESTION}"
        )
    if runs not in shape:
        raise InputError(
            f"The design has {runs} runs, but the output is {shape[0]} × {shape[1]} and has no run "
            "ids that match. Give both the same runs, or label the runs in both; header= and "
            "id_column= say whether a file has labels."
        )
    return "rows" if shape[0] == runs else "columns"


def _unlabelled(frame: pd.DataFrame, design: Design, hints: Hints) -> tuple[str, int | None]:
    """The layout of a table with no header, and the position of its id or time column."""
    runs, (rows, columns), first = len(design.values), frame.shape, frame.iloc[:, 0]
    if "file" not in frame.attrs:
        return orient(frame.shape, runs, hints, "rows"), None
    dated = looks_like_date(first.iloc[0])
    if is_text(first):
        return hints.layout or ("columns" if dated else "rows"), 0
    steps = np.diff(as_numbers(first, "The output"))
    timed = columns == runs + 1 and bool((steps > 0).all() or (steps < 0).all())
    numbered = columns > 1 and (counts_rows(first) or _share_of_ids(first, design) > 0.5)
    numbered = numbered and hints.id_column is not False
    if timed and rows == runs and hints.layout is None:
        raise InputError(f"The output's first column may hold times or a run. {_LAYOUT_QUESTION}")
    if hints.layout != "rows" and columns == runs + 1 and (timed or hints.layout):
        return "columns", 0
    if numbered and hints.layout != "columns" and (columns != runs or hints.layout):
        return "rows", 0
    if numbered and hints.layout is None and rows != runs:
        raise InputError(
            f"The output's first column counts up, and only {columns - 1} columns follow for "
            f'{runs} runs. Add a header with the run ids, or pass layout="columns" if it is a run.'
        )
    return orient(frame.shape, runs, hints, None), None


def _labelled(frame: pd.DataFrame, design: Design, hints: Hints) -> tuple[str, int | None]:
    """The layout of a table with a header, and the position of its id or time column."""
    headers, first, runs = list(frame.columns), frame.iloc[:, 0], len(design.values)
    time, run = time_column(frame, hints, 2), named_id_column(frame, hints)
    if time is not None and hints.layout != "rows" and (run is None or hints.layout or time < run):
        return "columns", time
    if run is not None and hints.layout != "columns":
        return "rows", run
    bare = [spelling.split_unit(header)[0] for header in headers]
    stamps = all(looks_like_date(name) or re.fullmatch(r"[-+.\deE]+", name) for name in bare[1:])
    odd_one = len(headers) > 1 and not re.search(r"\d", bare[0])
    odd_one = odd_one and all(re.search(r"\d", name) for name in bare[1:])
    if design.ids is not None and _share_of_ids(bare[1:], design) > _share_of_ids(bare, design):
        odd_one = odd_one or _share_of_ids(bare[:1], design) == 0
    keyed = bool(Role.ROW_NAMES.match(headers[0]) or is_text(first) or odd_one)
    key = 0 if keyed else None
    if hints.layout is not None:
        return hints.layout, key
    named = hints.several and len(frame) == runs != len(headers) - keyed
    if len(headers) - keyed == 1 or named or hints.variable in bare:
        return "rows", key
    if keyed and looks_like_date(first.iloc[0]):
        return "columns", key
    if looks_like_date(headers[-1]) or (keyed and is_text(first)):
        return "rows", key
    shape = len(frame), len(headers) - keyed
    nameless = frame.attrs.get("bare_columns")
    down = _share_of_ids(first, design) if keyed else 0.0
    across = 0.0 if nameless else _share_of_ids(bare[keyed:], design)
    if down != across and max(down, across) > _SOME_IDS:
        # Labels 1..n may be times as well as ids, so a partial match yields to an exact shape.
        layout = "rows" if down > across else "columns"
        if shape[layout == "rows"] != runs or max(down, across) == 1:
            return layout, key
    if not stamps and all(Role.ID.match(name.rstrip("0123456789_ ")) for name in bare[keyed:]):
        return "columns", key
    return orient(shape, runs, hints, None), key


def recognise_table(frame: pd.DataFrame, design: Design, hints: Hints) -> Output | xr.DataArray:
    """Turn a table of output into an `Output`; or, where its rows have places, into a field."""
    frame = _with_index_as_columns(frame)
    if hints.layout == "times":
        raise InputError('layout="times" is for several files, one for each time. Leave it out.')
    if frame.empty:
        raise InputError("The output table is empty. It needs a value for each run and time.")
    frame = _select_rows(frame, hints)
    if has_header(frame) and hints.layout != "rows":
        frame = with_one_time(frame, hints, named_id_column(frame, hints))
    if hints.layout in (None, "long") and (run := named_id_column(frame, hints)) is not None:
        unique = not spelling.repeated(frame.columns)
        field = as_field(frame, run, time_column(frame, hints, 0), hints) if unique else None
        if field is not None:
            return field
    if long := _long_columns(frame, hints):
        return _long_parts(frame, *long, hints)[0]
    headed = has_header(frame)
    layout, key = (_labelled if headed else _unlabelled)(frame, design, hints)
    note_layout(hints, layout)
    keep = [i for i in range(frame.shape[1]) if i != key]
    if key is not None and headed:
        keep = [i for i in keep if i or not Role.ROW_NAMES.match(frame.columns[0])]
    body = frame.iloc[:, keep]
    headed = headed and not frame.attrs.get("bare_columns")
    keys = None if key is None else frame.iloc[:, key]
    if layout == "rows":
        if headed:
            output = run_rows(body, hints, mixed=False)[0]
        else:
            values = as_numbers(body, "The output")
            output = Output(values[:, 0] if values.shape[1] == 1 else values)
        output.ids = None if keys is None else spelling.tidy_ids(keys)
        return output
    output = Output(as_numbers(body, "The output").T, times=keys)
    if keys is not None:
        output.time_unit = spelling.split_unit(keys.name)[1]
    if headed:
        output.ids = _ids_in(list(body.columns))
        output.unit = one_unit(
            (spelling.split_unit(header)[1] for header in body.columns), "The output has values"
        )
    output.name = hints.variable or output.name
    return output


def split_table(frame: pd.DataFrame, hints: Hints) -> tuple[pd.DataFrame, Output]:
    """Separate a table that holds both the design and the output."""
    frame = _select_rows(_with_index_as_columns(frame), hints)
    if hints.layout != "rows" and (run := named_id_column(frame, hints)) is not None:
        frame = with_one_time(frame, hints, run)
    if long := _long_columns(frame, hints):
        output, design = _long_parts(frame, *long, hints)
    elif not has_header(frame) or (hints.layout != "rows" and time_column(frame, hints, 0) == 0):
        design = frame.iloc[:, :0]
    else:
        output, columns = run_rows(frame, hints, mixed=True)
        design = frame.iloc[:, np.delete(np.arange(frame.shape[1]), columns)]
        hints.notes.append(
            f"One table: {len(columns)} of its columns are output, the others the design "
            "(inputs= and variable= override)."
        )
    if all(Role.KEY.match(name) for name in design.columns):
        raise InputError("The table holds no named inputs. Give the design as well as the output.")
    return design, output
