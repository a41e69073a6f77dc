"""Results out: tables as CSV, and predictions streamed to CSV or NetCDF."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.io.reader import read_table
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.predictive.question import Question
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import power_of_two
from stilt_bayes.support.errors import InputError, check_level
from stilt_bayes.support.progress import show_progress, task, working

_PIECE = 500_000  # values of one statistic that are held at once

_MOST_POINTS = 2**14  # in a piece, so that progress shows for narrow output too

_ALL = Question(derive=None, above=None, below=None)  # which asks for the output itself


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


def prediction_pieces(
    emulator: Emulator,
    points: Table,
    level: float,
    time: Table,
    extrapolate: bool,
    interpolate: bool = False,
    held_out: bool = False,
    noise: bool = True,
    question: Question = _ALL,
) -> Iterator[xr.Dataset]:
    """Predictions for a bounded number of points at a time. All points are checked first."""
    ensemble = emulator.ensemble
    check_level(level)
    x, labels = ensemble.space.parse(
        read_table(points) if isinstance(points, str | Path) else points
    )
    emulator.predictive.check(x, extrapolate)
    timed = [own for own in ensemble.columns.variables if own.axis is not None]
    if time is not None and not timed:
        raise InputError("The output is scalar, so it has no time to pick. Leave out time=.")
    chosen, exact = {}, None
    if time is not None and (interpolate or len(ensemble.variables) > 1):
        exact = time
    elif time is not None and ensemble.axis is not None:
        chosen = {"time": [ensemble.axis.nearest(one) for one in np.atleast_1d(time)]}
    asked = emulator.predictive.asked(exact, held_out, noise)
    size = power_of_two(_PIECE // len(ensemble.columns), most=_MOST_POINTS)

    @working("Predicting")
    def piece(start: int) -> xr.Dataset:
        rows = slice(start, start + size)
        found = Prediction(asked, x[rows], labels[rows])
        return question.answer(question.subject(found), level).isel(chosen)

    def pieces() -> Iterator[xr.Dataset]:
        if len(x) <= size:  # which may be printed, so no bar must be left on the screen
            yield piece(0)
            return
        with task("Predicting", len(x)) as advance:
            for start in range(0, len(x), size):
                yield piece(start)
                advance(size)

    return pieces()


def stream_csv(pieces: Iterable[xr.Dataset], file: IO[str]) -> None:
    """Write predictions with a row for each point and time."""
    for i, piece in enumerate(pieces):
        statistics = piece.drop_dims("input", errors="ignore")
        write_csv(tabulate(statistics), file, header=not i)


def _stream_netcdf(pieces: Iterator[xr.Dataset], path: Path) -> None:
    first = next(pieces)
    if first["point"].dtype.kind not in "iuf":
        first["point"] = first["point"].astype(str)
    chunks = {name: {"chunksizes": first[name].shape} for name in first.data_vars}
    path.write_bytes(first.to_netcdf(engine="h5netcdf", unlimited_dims=["point"], encoding=chunks))
    # Through a Python file, a full disk is an ordinary error and not one inside HDF5.
    with path.open("r+b") as raw, h5netcdf.File(raw, "a") as file:
        for piece in pieces:
            start = file.dimensions["point"].size
            file.resize_dimension("point", start + piece.sizes["point"])
            for name in ("point", *piece.data_vars):
                values = piece[name].values
                file[name][start:] = (
                    values if values.dtype.kind in "iuf" else values.astype(str).astype(object)
                )


def write_pieces(pieces: Iterator[xr.Dataset], path: archive.PathLike) -> None:
    """Write predictions as CSV or NetCDF, by the suffix."""
    if Path(path).suffix.lower() == ".csv":
        with text_file(path) as file:
            stream_csv(pieces, file)
    else:
        with archive.replacing(path) as draft:
            _stream_netcdf(pieces, draft)


def write_predictions(
    emulator: Emulator,
    points: Table,
    path: archive.PathLike,
    *,
    level: float = 0.95,
    time: Table = None,
    interpolate: bool = False,
    held_out: bool = False,
    noise: bool = True,
    extrapolate: bool = False,
    progress: bool | None = None,
) -> None:
    """Predict at any number of points in bounded memory, straight into a file.

    Args:
        emulator: Any emulator.
        points: As for `Emulator.predict`, or the path of a table.
        path: A .nc or a .csv file, for the mean, the sd and the ends of the interval.
        level: The probability of the interval.
        time: Keep only these times: the nearest of the record's own, unless `interpolate`.
        held_out, noise, extrapolate: As for `Emulator.predict`.
        progress: As for `fit`.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise InputError(
            f"Predictions are written as .csv or .nc, not as {path}. Change the suffix."
        )
    pieces = prediction_pieces(
        emulator, points, level, time, extrapolate, interpolate, held_out, noise
    )
    with show_progress(progress):
        write_pieces(pieces, path)
