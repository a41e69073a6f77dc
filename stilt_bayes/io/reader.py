"""`read_ensemble`: the one path from files to an `Ensemble`."""

import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table, as_table
from stilt_bayes.ensemble.inputs.relations import Where
from stilt_bayes.io.ensemble import Ensemble, checked, matched
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.containers import Items, Unread
from stilt_bayes.io.formats.sheet import Reading, to_number
from stilt_bayes.io.layout import run_files, variables
from stilt_bayes.io.layout.design import join_designs
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.io.layout.paths import TEXT_SUFFIXES, expand, ids_from_names
from stilt_bayes.io.layout.several import Matched, Wanted, each_variable
from stilt_bayes.support import limits
from stilt_bayes.support.archive import PathLike
from stilt_bayes.support.errors import InputError, check_choice
from stilt_bayes.support.progress import working

Missing = float | str | Sequence[float | str] | None


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether something names a file, rather than being data."""
    return isinstance(source, str | os.PathLike)


def _is_items(content: object) -> TypeGuard[Items]:
    return isinstance(content, dict) and all(isinstance(item, Unread) for item in content.values())


def split_missing(missing: Missing) -> tuple[list[float], list[str]]:
    """Declared fill values, as numbers and as words."""
    if missing is None or missing is False:
        return [], []
    given = np.ravel(np.array(missing, dtype=object)).tolist()
    numbers = [to_number(value) if isinstance(value, str) else value for value in given]
    words = [value for value, number in zip(given, numbers) if number is None]
    return [number for number in numbers if number is not None], words


@working("Reading the runs")
def read_ensemble(
    design: Table,
    output: Table = None,
    *,
    time: Table = None,
    inputs: Sequence[str] | None = None,
    variable: Wanted = None,
    design_variable: str | None = None,
    select: Mapping[str, Hashable] | None = None,
    units: Mapping[str, str] | None = None,
    layout: str | None = None,
    id_column: str | bool | None = None,
    id_pattern: str | None = None,
    match: str = "id",
    missing: Missing = None,
    incomplete: str = "auto",
    date_format: str | None = None,
    header: bool | tuple[bool | None, bool | None] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Where = None,
) -> Ensemble:
    """Read an ensemble from text, NetCDF, Zarr, Parquet, xlsx, npy, npz, MATLAB or R files.

    Printing the result shows each guess that was made. The options that are not listed here are
    those of `Ensemble`.

    Args:
        design: The design's file, or a pattern or a list of its parts. Alone, a file that holds the
            output as well.
        output: The output's file; or a pattern, a folder or a list with a file for each run or time.
            A dict gives one of these for each variable, by name.
        design_variable: The name of the design among a file's variables.
        id_pattern: A regular expression that captures a run's id in its file's path.
        missing: Numbers or words that mark a gap. False is as for `Ensemble`.
        header: Whether tables have a header; or a pair, for the design and the output.
        delimiter: The separator in text: one character, "tab" or "space".
        decimal: The decimal mark in text, "." or ",".
        encoding: The encoding of text.
        sheet: The sheet of a workbook.
    """
    check_choice("decimal", decimal, [None, ".", ","])
    fills, words = split_missing(missing)
    hints = Hints(time, inputs, select, layout, id_column, match, date_format, fills=fills)
    hints.screens = missing is not False
    headers = header if isinstance(header, tuple) else (header, header)

    def read(source: Table, variable_hints: Hints) -> Matched:
        spelling = [
            Reading(
                header=h,
                delimiter=delimiter,
                decimal=decimal,
                encoding=encoding,
                sheet=sheet,
                gaps=words,
                notes=variable_hints.notes,
            )
            for h in headers
        ]
        with ExitStack() as stack:
            sides = decode_sides(
                design, source, spelling, variable_hints, design_variable, id_pattern, stack
            )
            lazy = isinstance(sides[0], xr.Dataset | xr.DataArray) or isinstance(
                sides[1], xr.Dataset
            )
            with (detect.guarded if lazy else detect.blaming)(design, source):
                return matched(*sides, variable_hints)

    variables = []
    for key, source in _sources(design, output, variable).items():
        parts = each_variable(functools.partial(read, source), hints, variable)
        for part in parts:
            name_in_file = part.variable.name
            name = (
                name_in_file if key is None else key if len(parts) == 1 else f"{name_in_file}_{key}"
            )
            variables.append(replace(part, variable=replace(part.variable, name=name)))
    with detect.blaming(design, output):
        return checked(variables, hints, units, incomplete, where)


def _sources(design: Table, output: Table, variable: Wanted) -> Mapping[str | None, Table]:
    """The outputs by name, where each has variables of its own for all the runs."""
    if isinstance(output, dict) and all(is_path(x) or expand(x) for x in output.values()):
        return output
    paths = expand(output) if variable == "all" and expand(design) is None else None
    if paths and all(path.suffix in TEXT_SUFFIXES for path in paths):
        runs = len(read_table(design, role="design"))
        if 1 < len(paths) < runs / 2 and len(read_table(paths[0], role="output")) == runs:
            return {str(key): path for key, path in zip(ids_from_names(paths, None), paths)}
    return {None: output}


def decode_sides(
    design: Table,
    output: Table,
    spelling: Sequence[Reading],
    hints: Hints,
    design_variable: str | None,
    id_pattern: str | None,
    stack: ExitStack,
) -> tuple[Table, Table]:
    """The design and the output as objects that `Ensemble` takes. Used hints are cleared."""
    table, series, source = design, output, None
    if (parts := expand(design)) is not None:
        if output is None:
            raise InputError(
                f"{design} names several files. Give the design first, then the run files: "
                "read_ensemble('design.csv', 'runs/*.nc')."
            )
        tables = [read_table(part, spelling[0], role="design") for part in parts]
        with detect.blaming(*parts):
            table = join_designs(tables, hints)
    elif is_path(design):
        role = "both" if output is None else "design"
        table = detect.decode(Path(design).expanduser(), spelling[0], role, stack)
        with detect.guarded(design):
            table, series, source = _split_sides(table, output, hints, design_variable)
    if (paths := expand(output)) is not None:
        with detect.blaming(output):
            series = run_files.read_files(paths, id_pattern, spelling[1], hints)
        if isinstance(series, Output):
            hints.time = hints.times
        hints.select = hints.select if isinstance(series, pd.DataFrame) else None
    elif is_path(output):
        series = detect.decode(Path(output).expanduser(), spelling[1], "output", stack)
    if _is_items(series):
        with detect.guarded(output or design):
            count = len(as_table(table))
            limits.check_runs(count)
            series = variables.pick_output(series, hints, count, source)
    return table, series


def _split_sides(
    content: Table, output: Table, hints: Hints, name: str | None
) -> tuple[Table, Table, Unread | None]:
    """The design in a file, the output if that is there too, and the variable that held the design."""
    if _is_items(content):
        if (
            output is None
            and (both := variables.table_with(content, hints, name, True)) is not None
        ):
            hints.notes.append(
                f"Design and output: the table {both.name} (design_variable= overrides)."
            )
            return both.value, None, None
        table, source = variables.pick_design(content, name)
        return table, content if output is None else output, source
    if isinstance(content, dict):  # a workbook's sheets
        return content["design"], content["output"], None
    if isinstance(content, xr.Dataset) and name is not None:
        check_choice("design variable", name, content.data_vars)
        return content[name], content.drop_vars(name) if output is None else output, None
    return content, output, None


def read_table(
    source: Table,
    reading: Reading | None = None,
    tabulate: Callable[[Table], pd.DataFrame] = as_table,
    role: str = "points",
) -> pd.DataFrame:
    """A file of points or observations as a table. A table is passed through."""
    if not is_path(source):
        return tabulate(source)
    with ExitStack() as stack:
        content = detect.decode(Path(source).expanduser(), reading or Reading(), role, stack)
        with detect.guarded(source):
            if _is_items(content):
                if len(content) > 1 and len({item.length for item in content.values()}) == 1:
                    return pd.DataFrame(
                        {key: np.ravel(item.value) for key, item in content.items()}
                    )
                content = variables.pick_design(content, None)[0]
            if isinstance(content, xr.Dataset):
                for name, array in content.data_vars.items():
                    limits.check_values(array.shape, f"The variable {name}")
                content = content.get("points", content)
            return tabulate(content)
