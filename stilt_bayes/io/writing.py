"""Results out, as tables and as CSV."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import pandas as pd
import xarray as xr

from stilt_bayes.support import archive


def _escaped(value: object) -> object:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_csv(table: pd.DataFrame, file: IO[str], header: bool = True) -> None:
    """Write a table with its index, safe to open in a spreadsheet."""
    table = table.reset_index(allow_duplicates=True).rename(columns=_escaped)
    for i, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind) and kind.kind != "M":
            table.isetitem(i, table.iloc[:, i].astype(object).map(_escaped))
    table.to_csv(file, index=False, header=header, lineterminator="\n")


def tabulate(data: xr.Dataset) -> pd.DataFrame:
    """A row for each value that is not masked. Variables on other dimensions follow each other."""
    data = data if data.dims else data.expand_dims("row")
    kinds = dict.fromkeys(array.dims for array in data.values())
    widest = [dims for dims in kinds if not any(set(dims) < set(other) for other in kinds)]
    if len(widest) == 1:
        table = data.to_dataframe(widest[0])
        whole = [name for name, array in data.items() if array.dims == widest[0]]
        return table.dropna(subset=whole, how="all")
    parts = (data[[name for name in data if data[name].dims == dims]] for dims in kinds)
    index = list(dict.fromkeys(dim for dims in kinds for dim in dims))
    return pd.concat(tabulate(part).reset_index() for part in parts).set_index(index)


@contextmanager
def text_file(path: archive.PathLike) -> Iterator[IO[str]]:
    """A text file that replaces `path` once it is whole."""
    with archive.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file
