"""Observations of the real system, read as forgivingly as ensembles."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stilt_bayes.ensemble import labels, periods, units
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table, as_numbers, as_table, has_header, has_index
from stilt_bayes.ensemble.places import Places, rowwise
from stilt_bayes.ensemble.roles import Role
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.space import InputSpace
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.io import measures
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout import arrays, observed, observed_fields, screening
from stilt_bayes.io.layout.columns import check_distinct, names_variables
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.paths import expand, ids_from_names
from stilt_bayes.io.reader import Missing, is_path, read_table, split_missing
from stilt_bayes.observations import comparing
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import Noise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.errors import InputError, check_choice, counted, listing
from stilt_bayes.support.notes import by_variable, left_out


def _tabulate(source: Table) -> pd.DataFrame:
    """As `as_table`, but the time keeps its unit, and its bounds become start and end."""
    if not isinstance(source, xr.Dataset):
        return as_table(source)
    time = arrays.time_dimension(source, Hints())
    if time is None or time not in source.coords:
        return as_table(source)
    along = source[[name for name, array in source.items() if array.dims == (time,)]]
    frame, unit = as_table(along).reset_index(drop=True), str(source[time].attrs.get("units", ""))
    method = " ".join(str(array.attrs.get("cell_methods")) for array in along.values())
    ends = None if "point" in method else arrays.time_bounds(source, time)
    times = {"time": source[time].values} if ends is None else dict(zip(("start", "end"), ends.T))
    frame = frame.assign(**{labels.with_unit(name, unit): x for name, x in times.items()})
    frame.attrs["half_open"] = True
    return frame


def _field_table(source: Table) -> pd.DataFrame:
    return observed_fields.map_table(source) if isinstance(source, xr.Dataset) else as_table(source)


def _table(source: Table, reading: Reading, ensemble: Runs) -> pd.DataFrame:
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value")
    if isinstance(source, xr.Dataset) and not source.dims:
        source = source.expand_dims("row")
    if isinstance(source, pd.Series):
        source = source.to_frame(labels.with_unit("value", labels.split_unit(source.name)[1]))
    if isinstance(source, dict):
        source = pd.DataFrame(source, index=None if any(map(np.ndim, source.values())) else [0])
    if not is_path(source) and not hasattr(source, "keys") and np.ndim(source) < 2:
        source = pd.DataFrame({"value": np.atleast_1d(source)})
        if ensemble.axis is not None and len(source) == len(ensemble.axis):
            source["time"] = ensemble.axis.labels
    frame = read_table(source, reading, _field_table if ensemble.variable.is_field else _tabulate)
    frame = (
        frame
        if not ensemble.variable.is_field or frame.index.name
        else frame.reset_index(drop=True)
    )
    if not has_header(frame):
        names = ["value", "sd"] if ensemble.axis is None else ["time", "value", "sd"]
        if frame.shape[1] > len(names):
            raise InputError(
                f"Without a header, the columns must be {listing(names)}. Add a header."
            )
        reading.notes.append(
            f"The unnamed columns were read as {listing(names[: frame.shape[1]])}."
        )
        frame = frame.set_axis(names[: frame.shape[1]], axis=1)
    timed = any(Role.WEAK_TIME.match(name) for name in frame.columns)
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    elif has_index(frame) and not timed and (frame.index.name or ensemble.axis is not None):
        frame = frame.reset_index(names=frame.index.name or "time")
    check_distinct(frame.columns)
    return frame.reset_index(drop=True)


def _own_rows(frame: pd.DataFrame, output: Variable, variable: Hashable) -> np.ndarray:
    """A mask of the rows that are about the output, in a table with a column `variable`."""
    words = frame["variable"].astype(str)
    found = list(words.unique())
    name = found[0] if len(found) == 1 and variable is None else variable or output.name
    if (at := labels.locate(name, found)) is None:
        raise InputError(
            f"The observations are of {listing(found)}, and none is named {name!r}. Pick one with variable=."
        )
    return (words == found[at]).to_numpy()


def _suspect(raw: np.ndarray, value: np.ndarray, runs: Runs, doubts: list[str]) -> np.ndarray:
    """A mask of the common fill values that lie far from every run."""
    apart = np.abs(value - (runs.y.min() + runs.y.max()) / 2) > np.ptp(runs.y)
    if (found := screening.looks_filled(raw) & apart).any():
        doubts.append(
            f"Row {listing(np.flatnonzero(found) + 1)} of the observations holds {raw[found][0]:.6g}, "
            "which looks like a fill value and lies far from every run, so it is left out. Declare "
            f"it with missing={raw[found][0]:.6g}."
        )
    return found


def _weights(
    axis: TimeAxis, start: np.ndarray, end: np.ndarray, labelled: bool, doubts: list[str]
) -> tuple[sparse.csr_array, np.ndarray]:
    """The observations' weights and middles. The output's own stamps stand for its own periods."""
    cells, stamps = periods.bounds(axis), axis.elapsed(axis.labels)
    if cells is not None and (start == end).all() and np.isin(start, stamps).all():
        at = pd.Index(stamps).get_indexer(start)
        if (stamps == cells[1]).all() and not labelled:
            doubts.append(
                "The observations' times are the output's own stamps, which mark the end of each "
                "period, so each is compared with the period that ends then. If they mark a start, "
                "give the columns year and month, or start and end."
            )
        start, end = cells[0][at], cells[1][at]
    weights = periods.weights(axis, start, end)
    middle = (start + end) / 2
    if cells is None:
        middle = np.where(end - start >= periods.ENOUGH * axis.step, weights @ stamps, middle)
    return weights, middle


def _sources(
    source: Table, reading: Reading, names: list[str], doubts: list[str]
) -> dict[str, Table]:
    """Each variable's observations. Files may go by the suffixes that `read_ensemble` gave the names."""

    def of(own: Table, wanted: list[str]) -> dict[str, Table]:
        loaded = read_table(own, reading, lambda x: x.load() if isinstance(x, xr.Dataset) else x)
        headers = [*loaded, *wanted] if isinstance(loaded, pd.DataFrame) else [""]
        if all(re.fullmatch(r"[VX]\d+", str(name)) for name in headers):
            # R numbers unnamed columns behind either letter.
            loaded = loaded.rename(columns=lambda name: wanted[0][0] + name[1:])
        return observed_fields.for_each_variable(loaded, wanted, doubts)

    if (paths := expand(source)) is not None:
        source = dict(zip(map(str, ids_from_names(paths, None)), paths))
    keys = list(source) if isinstance(source, dict) else []
    stems = {
        key: [n.removesuffix(f"_{key}") for n in names if n.endswith(f"_{key}")] for key in keys
    }
    if not stems or not all(stems.values()) or set(keys) & set(names):
        return of(source, names)
    return {f"{n}_{key}": own for key in keys for n, own in of(source[key], stems[key]).items()}


def read_observations(
    source: Table, ensemble: Runs, *, doubts: list[str] | None = None, **options: Any
) -> tuple[ObservationModel, list[str]]:
    """Observations, and notes on what was guessed or left out. The options are those of `_read`.

    What calls for a warning is added to `doubts`, or else to the notes.
    """
    names = ensemble.variables
    if len(names) == 1:
        seen, notes = _read(source, ensemble, doubts=doubts, **options)
        return ObservationModel(ensemble, {0: seen}), notes
    if options.get("variable") is not None:
        raise InputError(
            f'For one variable alone, take its emulator, as in emulator["{names[0]}"].'
        )
    if not isinstance(options.get("covariance"), Mapping | None):
        raise InputError("With several variables, covariance= is a dict by variable.")
    spelling = {name: options[name] for name in SPELLING if name in options}
    reading = Reading(gaps=split_missing(options.get("missing"))[1], **spelling)
    parts: dict[int, Observations] = {}
    remarks: tuple[list[list[str]], list[list[str]]] = [], []
    with detect.blaming(source):
        sources = _sources(source, reading, names, reading.notes if doubts is None else doubts)
    for i, name in ((i, name) for i, name in enumerate(names) if name in sources):
        runs = ensemble[name]
        own = {k: v.get(name) if isinstance(v, Mapping) else v for k, v in options.items()}
        own |= {} if not runs.variable.is_field and runs.axis else {"baseline": None, "time": None}
        remarks[0].append([])
        try:
            parts[i], notes = _read(sources[name], runs, doubts=remarks[0][-1], **own)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        remarks[1].append(notes)
    by_name = (dict(zip(parts, each)) for each in remarks)
    found, notes = (
        by_variable(names, [own.get(i, []) for i in range(len(names))]) for own in by_name
    )
    if lacking := [name for name in names if name not in sources]:
        notes.append(f"There are no observations of {listing(lacking)}.")
    (notes if doubts is None else doubts).extend(found)
    return ObservationModel(ensemble, parts), reading.notes + notes


def _read(
    source: Table,
    ensemble: Runs,
    *,
    sd: Table = None,
    covariance: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    time: Hashable = None,
    variable: Hashable = None,
    missing: Missing = None,
    date_format: str | None = None,
    doubts: list[str] | None = None,
    **spelling: Any,
) -> tuple[Observations, list[str]]:
    """Those of one variable. `spelling` fills a `Reading`."""
    if sd is not None and covariance is not None:
        raise InputError("Give sd= or covariance=, not both.")
    for name in spelling:
        check_choice("option for reading named", name, SPELLING)
    fills, words = split_missing(missing)
    reading, axis, output = Reading(gaps=words, **spelling), ensemble.axis, ensemble.variable
    notes = reading.notes
    doubts = notes if doubts is None else doubts
    if (places := output.places) is not None:
        source, sd = observed_fields.as_map(source, sd, output)
        if baseline is not None:
            raise InputError(
                "baseline= is for series. For a field, fit its anomalies: see derive()."
            )
    with detect.blaming(source):
        frame = _table(source, reading, ensemble)
        where = {} if places is None else observed_fields.place_columns(list(frame), places)
        located, frame = frame[list(where.values())], frame.drop(columns=list(where.values()))
        wanted = np.ones(len(frame), dtype=bool)
        if names_variables(frame):
            wanted = _own_rows(frame, output, variable)
            frame, variable = frame.drop(columns="variable"), None
        controls, settings = _controls(frame, ensemble.space, (time, variable, sd), notes)
        others = [name for name in frame.columns if name not in controls.values()]
        roles = observed.find_roles(
            others, output, time, variable, sd if covariance is None else 0.0
        )
        if roles.others:
            notes.append(
                f"Observations: the column {roles.value!r} (variable= overrides). Not used: "
                f"{listing(map(repr, roles.others))}."
            )
        raw = as_numbers(frame[roles.value], "The table")
        raw = np.where(screening.is_fill(raw, fills) | ~wanted, np.nan, raw)
        value, factor = measures.converted(raw, roles.value, ensemble, notes)
        keep = np.isfinite(value) & np.isfinite(settings).all(axis=1)
        keep &= located.notna().all(axis=1).to_numpy()
        keep &= frame[list(roles.times.values())].notna().all(axis=1).to_numpy()
        if lost := int((wanted & ~keep).sum()):
            notes.append(left_out(f"{counted(lost, 'observation')} with a gap"))
        keep &= ~_suspect(raw, value, ensemble, doubts)
        if not keep.any():
            raise InputError("No observation has a value. Check the column, and missing=.")

        weights = sparse.csr_array(np.ones((keep.sum(), 1)))
        middle = np.zeros(keep.sum())
        dated = False
        if axis is not None:
            start, end, dated = observed.place(frame[keep], roles.times, axis, date_format)
            labelled = isinstance(source, xr.DataArray)
            weights, middle = _weights(axis, start, end, labelled, doubts)
            middle = np.where(weights.sum(axis=1) > 0, middle, (start + end) / 2)
        positions, rows = np.array(list(controls), dtype=int), np.flatnonzero(keep) + 1
        if roles.sd is not None:
            unit = labels.split_unit(roles.value)[1]
            sd = measures.sd_column(frame[roles.sd], raw, unit, output, notes) / factor
        errors, matrix = measures.sd_and_covariance(len(frame), sd, covariance, keep, factor)
        seen = Observations(
            value=value[keep],
            weights=weights,
            elapsed=middle,
            controls=positions,
            settings=settings[keep],
            noise=Noise(errors, matrix),
            row=rows,
        )
        if axis is not None:
            seen = comparing.averaged(seen, axis, average, dated, notes) if places is None else seen
            seen = _within_record(seen, axis, notes)
        if places is not None:
            at = observed_fields.coordinates(located.iloc[seen.row - 1], where, places)
            seen = _on_grid(seen, places, at, notes)
        if (
            seen.noise.sd is not None
            and (bad := ~((seen.noise.sd >= 0) & (seen.noise.sd < np.inf))).any()
        ):
            raise InputError(f"Row {seen.row[bad][0]} has no sd. Give it one of zero or more.")
        if baseline is not None:
            seen = comparing.as_anomalies(seen, axis, baseline, notes)
    return seen, notes


def _controls(
    frame: pd.DataFrame, space: InputSpace, named: Iterable[object], notes: list[str]
) -> tuple[dict[int, Hashable], np.ndarray]:
    """The headers of the control inputs, by the input's position; and their settings."""
    names = list(frame.columns)
    claimed = [labels.locate(name, names) for name in named if isinstance(name, str)]
    found = {i: labels.locate(name, names) for i, name in enumerate(space.names)}
    controls = {i: names[at] for i, at in found.items() if at is not None and at not in claimed}
    settings = np.empty((len(frame), len(controls)))
    for j, (i, header) in enumerate(controls.items()):
        unit = "" if header == space.names[i] else labels.split_unit(header)[1]
        refusal = (
            f"The observations give {space.names[i]} in {unit}, but the runs have it in "
            f"{space.units[i]}. Convert it, or correct the header."
        )
        settings[:, j] = units.factor(unit, space.units[i], refusal) * space.encode(
            i, frame[header].to_numpy()
        )
        notes.append(f"{space.names[i]} is a column of the observations, so it is a control input.")
    return controls, settings


def _on_grid(
    seen: Observations, places: Places, at: Mapping[Hashable, np.ndarray], notes: list[str]
) -> Observations:
    """With weights over the places too. Those outside the mask, or without an sd, are left out."""
    weights = places.weights(at)
    inside = weights.sum(axis=1) > 0
    if not inside.any():
        raise InputError(
            f"No observation lies where the runs have values. Check {listing(at)}, and their unit."
        )
    usable = inside if seen.noise.sd is None else inside & np.isfinite(seen.noise.sd)
    for lost, why in (
        (~inside, "where the runs have no values"),
        (inside & ~usable, "without an sd"),
    ):
        if lost.any():
            notes.append(left_out(f"{counted(int(lost.sum()), 'observation')} {why}"))
    seen = replace(
        seen, weights=rowwise(seen.weights, weights), position=weights @ places.positions
    )
    return seen.take(usable if usable.any() else inside)


def _within_record(seen: Observations, axis: TimeAxis, notes: list[str]) -> Observations:
    inside = seen.weights.sum(axis=1) > 0
    if not inside.any():
        raise InputError(
            f"No observation has a value within the record, {axis.span}. Check the unit of time."
        )
    if not inside.all():
        lost = counted(int((~inside).sum()), "observation")
        notes.append(left_out(f"{lost} outside the ensemble's record"))
    return seen if inside.all() else seen.take(inside)
