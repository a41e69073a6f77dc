"""`write_predictions`: predictions at any number of points, streamed to CSV or NetCDF."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import h5netcdf
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.io.reader import read_table
from stilt_bayes.io.writing import tabulate, text_file, write_csv
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.predictive.question import Question
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import power_of_two
from stilt_bayes.support.errors import InputError, check_level
from stilt_bayes.support.progress import show_progress, task, working

_PIECE = 500_000  # values of one statistic that are held at once
_MOST_POINTS = 2**14  # in a piece, so that progress shows for narrow output too
_ALL = Question(derive=None, above=None, below=None)  # which asks for the output itself


def prediction_pieces(
    emulator: Emulator,
    points: Table,
    level: float,
    time: Table,
    extrapolate: bool,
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
    predictive = emulator.predictive.covering(x)
    predictive.check(x, extrapolate)
    asked = predictive.asked(time, held_out, noise)
    size = power_of_two(_PIECE // len(ensemble.columns), most=_MOST_POINTS)

    @working("Predicting")
    def piece(start: int) -> xr.Dataset:
        rows = slice(start, start + size)
        prediction = Prediction(asked, x[rows], labels[rows])
        return question.answer(question.subject(prediction), level)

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
        time, held_out, noise, extrapolate: As for `Emulator.predict`.
        progress: As for `fit`.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise InputError(
            f"Predictions are written as .csv or .nc, not as {path}. Change the suffix."
        )
    pieces = prediction_pieces(emulator, points, level, time, extrapolate, held_out, noise)
    with show_progress(progress):
        write_pieces(pieces, path)
