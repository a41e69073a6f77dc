"""Observations of the real system, read as forgivingly as ensembles."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.frames import Table, as_numbers, has_header, has_index
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout.screening import is_fill
from stilt_bayes.io.reader import Missing, is_path, read_table, split_missing
from stilt_bayes.support.errors import InputError, check_choice, counted, listing

_VALUE = re.compile(r"values?|obs|observed|observations?|y", re.I)
_SD = re.compile(r"(.*[ _])?(sd|std|stdev|sigma|se|err|error|uncertainty|standard deviation)", re.I)


def _table(source: Table, reading: Reading, ensemble: Runs) -> pd.DataFrame:
    if isinstance(source, xr.DataArray):
        source = source.to_series().rename("value") if source.ndim else float(source)
    if isinstance(source, pd.Series):
        source = source.to_frame("value")
    if isinstance(source, dict):
        source = pd.DataFrame(source, index=None if any(map(np.ndim, source.values())) else [0])
    if not is_path(source) and not hasattr(source, "keys") and np.ndim(source) < 2:
        source = pd.DataFrame({"value": np.atleast_1d(source)})
        if ensemble.axis is not None and len(source) == len(ensemble.axis):
            source["time"] = ensemble.axis.labels
    frame = read_table(source, reading)
    if not has_header(frame):
        names = ["value", "sd"] if ensemble.axis is None else ["time", "value", "sd"]
        if frame.shape[1] > len(names):
            raise InputError(
                f"Without a header, the columns must be {listing(names)}. Add a header."
            )
        reading.notes.append(
            f"The unnamed columns were read as {listing(names[: frame.shape[1]])}."
        )
        return frame.set_axis(names[: frame.shape[1]], axis=1)
    timed = any(labels.is_time_name(name, weak=True) for name in frame.columns)
    if has_index(frame) and not timed and (frame.index.name or ensemble.axis is not None):
        frame = frame.reset_index(names=frame.index.name or "time")
    return frame


def _column(frame: pd.DataFrame, name: Hashable, what: str) -> pd.Series:
    return frame.iloc[:, labels.position(f"column, for {what}, named", name, list(frame.columns))]


def _roles(
    names: list[Hashable], ensemble: Runs, time: Hashable, variable: Hashable, sd: Table
) -> tuple[Hashable, Hashable, Table]:
    """The headers of the time, the value and the sd, where there are any."""
    bare = {name: labels.split_unit(name)[0] for name in names}
    if time is None and ensemble.axis is not None:
        found = [name for name in names if labels.is_time_name(name)]
        found = found or [name for name in names if labels.is_time_name(name, weak=True)]
        if not found:
            raise InputError(
                f"None of the columns ({listing(names)}) is the time. Name it with time=."
            )
        time = found[0]
    taken = [labels.locate(name, names) for name in (time, sd) if isinstance(name, str)]
    rest = [
        name for i, name in enumerate(names) if i not in taken and not labels.is_time_name(name)
    ]
    rest = [name for name in rest if not labels.is_unnamed(name) and not labels.is_id_name(name)]
    errors = [name for name in rest if _SD.fullmatch(bare[name])]
    if variable is None:
        values = [name for name in rest if name not in errors]
        output = [ensemble.columns.name]
        likely = [n for n in values if _VALUE.fullmatch(bare[n]) or labels.locate(n, output) == 0]
        if len(likely or values) != 1:
            raise InputError(
                f"It is not clear which column is the value: {listing(rest)}. Name it with variable=."
            )
        variable = (likely or values)[0]
    if sd is None and errors:
        # The value's own error is a bare "sd", or is named after it, as in "mass uncertainty".
        stems = {
            name: re.split(r"[ _](?:standard )?[a-z]+$", f" {bare[name]}".casefold())[0]
            for name in errors
        }
        own = [
            n for n in errors if stems[n].strip() in ("", labels.split_unit(variable)[0].casefold())
        ]
        if len(own) != 1 and len(rest) > 2:
            raise InputError(
                f"It is not clear which column is the sd: {listing(errors)}. Name it with sd=."
            )
        sd = (own or errors)[0]
    return time, variable, sd


def read_observations(
    source: Table,
    ensemble: Runs,
    *,
    sd: Table = None,
    covariance: Table = None,
    time: Hashable = None,
    variable: Hashable = None,
    missing: Missing = None,
    date_format: str | None = None,
    **spelling: Any,
) -> tuple[Observations, list[str]]:
    """Observations, and notes on what was guessed or left out. `spelling` fills a `Reading`."""
    if sd is not None and covariance is not None:
        raise InputError("Give sd= or covariance=, not both.")
    for name in spelling:
        check_choice("option for reading named", name, SPELLING)
    fills, words = split_missing(missing)
    reading, space = Reading(gaps=words, **spelling), ensemble.space
    with detect.blaming(source):
        frame, notes = _table(source, reading, ensemble), reading.notes
        names = list(frame.columns)
        claimed = [
            labels.locate(name, names) for name in (time, variable, sd) if isinstance(name, str)
        ]
        found = {i: labels.locate(name, names) for i, name in enumerate(space.names)}
        controls = {i: at for i, at in found.items() if at is not None and at not in claimed}
        others = [name for at, name in enumerate(names) if at not in controls.values()]
        time, variable, sd = _roles(
            others, ensemble, time, variable, sd if covariance is None else 0.0
        )
        column = _column(frame, variable, "the value")
        value, unit = as_numbers(column, "The table").copy(), labels.split_unit(column.name)[1]
        if unit and ensemble.columns.unit and unit != ensemble.columns.unit:
            raise InputError(
                f"The observations are in {unit}, but the output is in {ensemble.columns.unit}. Convert "
                "them, or correct the header."
            )
        value[is_fill(value, fills)] = np.nan
        if len(others) > 3:
            notes.append(f"Observations: the column {variable!r} (variable= overrides).")
        settings = np.empty((len(frame), len(controls)))
        for j, (i, at) in enumerate(controls.items()):
            settings[:, j] = space.encode(i, frame.iloc[:, at].to_numpy())
            notes.append(
                f"{space.names[i]} is a column of the observations, so it is a control input."
            )
        keep = np.isfinite(value) & np.isfinite(settings).all(axis=1)
        elapsed = np.zeros(len(frame))
        if ensemble.axis is not None:
            stamps = _column(frame, time, "the time")
            keep &= stamps.notna().to_numpy()
            if keep.any():
                elapsed[keep] = ensemble.axis.place(stamps[keep], date_format)
        if not keep.all():
            notes.append(f"Left out {counted(int((~keep).sum()), 'observation')} with a gap.")
        keep &= _within_record(elapsed, keep, ensemble, notes)
        if not keep.any():
            record = "" if ensemble.axis is None else f" within the record, {ensemble.axis.span}"
            raise InputError(
                f"No observation has a value{record}. Check the values and the unit of time."
            )
        errors, matrix = _noise(frame, sd, covariance, keep)
    positions = np.array(list(controls), dtype=int)
    return Observations(
        value[keep], elapsed[keep], errors, matrix, positions, settings[keep]
    ), notes


def _within_record(
    elapsed: np.ndarray, keep: np.ndarray, ensemble: Runs, notes: list[str]
) -> np.ndarray:
    times = ensemble.columns.elapsed
    slack = 1e-6 * np.ptp(times)
    inside = (elapsed >= times.min() - slack) & (elapsed <= times.max() + slack)
    if lost := int((keep & ~inside).sum()):
        notes.append(f"Left out {counted(lost, 'observation')} outside the ensemble's record.")
    return inside


def _noise(
    frame: pd.DataFrame, sd: Table, covariance: Table, keep: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    count = len(frame)
    if covariance is not None:
        table = read_table(covariance, Reading(header=False)) if is_path(covariance) else covariance
        matrix = as_numbers(table, "covariance=")
        if matrix.shape != (count, count):
            raise InputError(
                f"covariance= must be {count} × {count}, a row for each observation, not {matrix.shape}."
            )
        matrix = matrix[np.ix_(keep, keep)]
        size = np.abs(matrix).max()
        symmetric = np.isfinite(size) and np.allclose(matrix, matrix.T, atol=1e-6 * size)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < -1e-6 * size:
            raise InputError("covariance= must be symmetric and positive semi-definite. Check it.")
        return np.sqrt(np.abs(np.diag(matrix))), matrix
    if sd is None:
        return None, None
    errors = as_numbers(_column(frame, sd, "the sd") if isinstance(sd, str) else sd, "The sd")
    if errors.shape not in ((), (count,)):
        raise InputError(f"sd= needs one number, or one for each of the {count} observations.")
    errors = np.broadcast_to(errors, count)
    if (bad := np.flatnonzero(keep & ~((errors >= 0) & (errors < np.inf)))).size:
        raise InputError(
            f"Observation {bad[0] + 1} has the sd {errors[bad[0]]}. Give it one of zero or more."
        )
    return errors[keep], None
