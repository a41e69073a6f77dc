"""One variable's observations, read as forgivingly as ensembles, and made like the output."""

import functools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.axes.stations import rowwise, weights_at
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io import measures
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout import censoring, observed, observed_fields, screening
from stilt_bayes.io.layout.columns import names_variables
from stilt_bayes.io.layout.observation_table import observation_table, positions_of
from stilt_bayes.io.reader import Missing, split_missing
from stilt_bayes.observations import comparing
from stilt_bayes.observations.noise import KINDS, Noise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.errors import InputError, check_choice, counted, listing
from stilt_bayes.support.notes import left_out

_LOG_SD = 2.3  # of a logarithm: a factor of ten, which no measurement is likely to state
_ONE_STEP = 0.15  # of the output's step: observations so near to one step apart are of single steps


class _Periods(NamedTuple):
    """What some rows say of time."""

    weights: sparse.csr_array  # (row, time), of the mean over each one's period
    middle: np.ndarray
    dated: bool
    amounts: np.ndarray  # that turn each mean into what was stated: 1, or more for a total
    unit: str  # of what was stated


def read_variable(
    source: Table,
    ensemble: Runs,
    notes: list[str],
    doubts: list[str],
    *,
    noise: str | None = None,
    sd: Table = None,
    covariance: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    total: bool | None = None,
    time: Hashable = None,
    variable: Hashable = None,
    missing: Missing = None,
    date_format: str | None = None,
    **text_options: Any,
) -> Observations:
    """With the options of `calibrate`. `text_options` fills a `Reading`."""
    errors = _kind_of_noise(noise, sd, covariance, baseline)
    for name in text_options:
        check_choice("option for reading named", name, SPELLING)
    fills, words = split_missing(missing)
    axis, output, places = ensemble.axis, ensemble.variable, ensemble.variable.places
    if places is not None:
        source, sd = observed_fields.as_map(source, sd, output)
        if baseline is not None:
            raise InputError(
                "baseline= is for series. For a field, fit its anomalies: see derive()."
            )
    with detect.blaming(source):
        table = observation_table(
            source, Reading(bounds=True, gaps=words, notes=notes, **text_options), ensemble
        )
        frame = table.reset_index(drop=True)
        if axis is not None and (time is None or Role.DATE.match(time)):
            frame, before = observed.with_clock(frame, date_format, notes), frame
            time = time if frame is before else None
        where = {} if places is None else observed_fields.place_columns(list(frame), places)
        located, frame = frame[list(where.values())], frame.drop(columns=list(where.values()))
        wanted = np.ones(len(frame), dtype=bool)
        if names_variables(frame):
            wanted = _own_rows(frame, output, variable)
            frame, variable = frame.drop(columns="variable"), None
        controls, settings = _controls(frame, ensemble.space, (time, variable, sd), notes)
        others = [name for name in frame.columns if name not in controls.values()]
        sought = covariance is None and not errors.counted
        roles = observed.find_roles(others, output, time, variable, sd if sought else 0.0)
        if roles.others:
            notes.append(
                f"Observations: the column {roles.value!r} (variable= overrides). Not used: "
                f"{listing(map(repr, roles.others))}."
            )
        stated = censoring.stated(frame, roles, fills, errors, wanted, notes, doubts)
        raw = stated.value
        keep = np.isfinite(raw) & np.isfinite(settings).all(axis=1)
        keep &= (
            pd.concat([located, frame[list(roles.times.values())]], axis=1)
            .notna()
            .all(axis=1)
            .to_numpy()
        )
        if lost := int((wanted & ~keep).sum()):
            notes.append(left_out(f"{counted(lost, 'observation')} with a gap"))
        if not keep.any():
            raise InputError("No observation has a value. Check the column, and missing=.")
        frame.attrs = table.attrs | {"labelled": isinstance(source, xr.DataArray)}
        when = _periods(frame[keep], roles, output, total, date_format, notes, doubts)
        unit = spelling.split_unit(roles.value)[1] or when.unit
        value, factor = _converted(raw[keep] / when.amounts, unit, when.unit, ensemble, notes)
        measured = measures.Measures(raw, unit, notes, doubts, errors.kind == "lognormal")
        match = functools.partial(positions_of, table, keep)
        if covariance is not None:
            errors = measured.covariance(covariance, match, keep)
        elif roles.sd is not None or sd is not None:
            sds = measured.sd(sd, match) if roles.sd is None else measured.column(frame[roles.sd])
            errors = replace(errors, sd=sds[keep])
        seen = Observations(
            value=value,
            weights=when.weights,
            elapsed=when.middle,
            controls=np.array(list(controls), dtype=int),
            settings=settings[keep],
            noise=errors.scaled(factor / when.amounts),
            row=np.flatnonzero(keep) + 1,
            scale=factor / when.amounts,
        )
        if (stated.lower < stated.upper)[keep].any():
            ends = value + seen.scale * (np.stack(stated)[:, keep] - raw[keep])
            seen = _with_bounds(seen, ends, notes)
        seen = _usable(seen, raw[keep], ensemble, notes, doubts)
        exact = seen.row[~seen.bounded | (raw[seen.row - 1] <= 0)]
        censoring.check_support(raw[exact - 1], exact, errors)
        if axis is not None:
            place = np.zeros(len(frame), dtype=int)
            if where:
                place = located.groupby(list(located), dropna=False).ngroup().to_numpy()
            seen = comparing.averaged(seen, place[seen.row - 1], axis, average, when.dated, notes)
            seen = _within_record(seen, axis, notes)
        if places is not None:
            at = observed_fields.coordinates(located.iloc[seen.row - 1], where, places)
            seen = _on_grid(seen, places, at, notes)
        if seen.noise.sd is not None and (bad := np.isnan(seen.noise.sd)).any():
            raise InputError(f"Row {seen.row[bad][0]} has no sd. Give it one of zero or more.")
        return seen if baseline is None else comparing.as_anomalies(seen, axis, baseline, notes)


def _kind_of_noise(kind: str | None, sd: Table, covariance: Table, baseline: Table) -> Noise:
    """Refuses the options that do not go with it."""
    if sd is not None and covariance is not None:
        raise InputError("Give sd= or covariance=, not both.")
    check_choice("noise", kind := "normal" if kind is None else kind, KINDS)
    noise = Noise(kind=kind)
    if covariance is not None and kind != "normal":
        raise InputError(
            f'noise="{kind}" has independent errors. Leave out covariance=, or noise=.'
        )
    if sd is not None and noise.counted:
        raise InputError(f'With noise="{kind}" the sd follows from the counts. Leave out sd=.')
    if baseline is not None and noise.positive:
        raise InputError(
            f'Anomalies can be negative, which noise="{kind}" cannot give. Leave out baseline=. For '
            "an unknown factor, pass scale=True."
        )
    return noise


def _with_bounds(seen: Observations, ends: np.ndarray, notes: list[str]) -> Observations:
    seen = replace(seen, lower=ends[0], upper=ends[1])
    if seen.noise.covariance is not None:
        raise InputError(
            f"Row {seen.row[seen.bounded][0]} is a bound, which needs independent errors. Give sd= "
            "in place of covariance=."
        )
    notes.append(f"Bounds, and not values: {counted(int(seen.bounded.sum()), 'observation')}.")
    if (sd := seen.noise.sd) is None or np.isnan(sd).all():
        return replace(seen, noise=replace(seen.noise, sd=None))
    if (lacking := seen.bounded & np.isnan(sd)).any():
        notes.append("A bound without an sd takes that of the nearest values.")
        known = np.flatnonzero(np.isfinite(sd))[np.argsort(seen.value[np.isfinite(sd)])]
        sd = np.where(lacking, np.interp(seen.value, seen.value[known], sd[known]), sd)
    return replace(seen, noise=replace(seen.noise, sd=sd))


def _periods(
    frame: pd.DataFrame,
    roles: observed.Roles,
    output: Variable,
    total: bool | None,
    date_format: str | None,
    notes: list[str],
    doubts: list[str],
) -> _Periods:
    """The output's own stamps stand for its own periods."""
    ones = np.ones(len(frame))
    if (axis := output.axis) is None:
        if total:
            raise InputError("The output has no times to add up. Leave out total=.")
        return _Periods(sparse.csr_array(ones[:, None]), 0 * ones, False, ones, output.unit)
    start, end, dated = observed.place(frame, roles.times, axis, date_format)
    cells, stamps = periods.bounds(axis), axis.elapsed(axis.labels)
    if cells is not None and (start == end).all() and np.isin(start, stamps).all():
        at = pd.Index(stamps).get_indexer(start)
        if (stamps == cells[1]).all() and not frame.attrs["labelled"]:
            doubts.append(
                "The observations' times are the output's own stamps, which mark the end of each "
                "period, so each is compared with the period that ends then. If they mark a start, "
                "give the columns year and month, or start and end."
            )
        start, end = cells[0][at], cells[1][at]
    weights, middle = periods.weights(axis, start, end), (start + end) / 2
    if cells is None:
        long = (end - start >= periods.ENOUGH * axis.step) & (weights.sum(axis=1) > 0)
        middle = np.where(long, weights @ stamps, middle)
    named_total = Role.TOTAL.match(roles.value) and not Role.TOTAL.match(output.name)
    several_steps = (np.diff(weights.indptr) > 2).any()
    if total is None and frame.attrs.get("total"):
        total = True
    elif total is None and named_total and several_steps:
        doubts.append(
            f"The column {roles.value!r} is compared with the output's mean over each period. If "
            "it holds totals, pass total=True; if not, total=False."
        )
    if not total:
        return _Periods(weights, middle, dated, ones, output.unit)
    if (moments := start == end).any():
        gaps = np.diff(np.unique(start))
        if not gaps.size or abs(np.median(gaps) - axis.step) > _ONE_STEP * axis.step:
            raise InputError(
                "A total needs its period, and a time alone does not say whether that starts or "
                "ends then. Give the columns start and end, or year and month."
            )
        start, end = start - moments * axis.step / 4, end + moments * axis.step / 4
    totals = periods.totals(axis, output.unit, start, end)
    notes.append(f"Each observation is a total: {totals.how} (total=False takes it for a mean).")
    sums = totals.weights.sum(axis=1)
    sums = np.where(sums > 0, sums, 1.0)
    weights = sparse.csr_array(totals.weights / sums[:, None])
    # A moment was given half a step, so that it takes in no neighbour, and stands for a whole one.
    return _Periods(weights, middle, dated, sums * (1 + moments), totals.unit)


def _converted(
    value: np.ndarray, unit: str, wanted: str, runs: Runs, notes: list[str]
) -> tuple[np.ndarray, float]:
    """The values in the output's unit, and the factor that this took."""
    converted = units.converted(
        value, unit, wanted, float(np.median(runs.y)), "The observations are"
    )
    factor, offset = units.conversion(unit, wanted) or (1.0, 0.0)
    if factor != 1 or offset:
        absolute = not np.array_equal(converted, factor * value)
        how = ", as absolute temperatures" if absolute else ", as differences of temperature"
        notes.append(
            f"Converted the observations from {unit} to {wanted}{how if offset else ''}. Results, "
            f"and any discrepancy_sd or noise_sd that you state, are in {runs.variable.unit}."
        )
    return converted, factor


def _usable(
    seen: Observations, raw: np.ndarray, runs: Runs, notes: list[str], doubts: list[str]
) -> Observations:
    """Without those that count for nothing, and the common fill values that lie far from every run."""
    sd = np.zeros(len(seen)) if seen.noise.sd is None else seen.noise.sd
    if (sd < 0).any():
        raise InputError(
            f"Row {seen.row[sd < 0][0]} has a negative sd. Give it one of zero or more."
        )
    if seen.noise.kind == "lognormal" and (large := np.isfinite(sd) & (sd > _LOG_SD)).any():
        doubts.append(
            f'With noise="lognormal" the sd is of the natural logarithm, so {sd[large][0]:.3g} in row '
            f"{seen.row[large][0]} is a huge factor. If it is in the value's unit, divide it by the value."
        )
    if (idle := np.isinf(sd)).any():
        notes.append(left_out(f"{counted(int(idle.sum()), 'observation')} with an infinite sd"))
    apart = np.abs(seen.value - (runs.y.min() + runs.y.max()) / 2) > np.ptp(runs.y)
    if (filled := screening.looks_filled(raw) & apart).any():
        doubts.append(
            f"Row {listing(seen.row[filled])} of the observations holds {raw[filled][0]:.6g}, "
            "which looks like a fill value and lies far from every run, so it is left out. Declare "
            f"it with missing={raw[filled][0]:.6g}."
        )
    if (idle | filled).all():
        raise InputError("No observation has a value. Check the column, its sd, and missing=.")
    return seen.take(~idle & ~filled)


def _own_rows(frame: pd.DataFrame, output: Variable, variable: Hashable) -> np.ndarray:
    """A mask of the rows that are about the output, in a table with a column `variable`."""
    words = frame["variable"].astype(str)
    variables = list(words.unique())
    name = variables[0] if len(variables) == 1 and variable is None else variable or output.name
    if (at := spelling.locate(name, variables)) is None:
        raise InputError(
            f"The observations are of {listing(variables)}, and none is named {name!r}. "
            "Pick one with variable=."
        )
    return (words == variables[at]).to_numpy()


def _controls(
    frame: pd.DataFrame, space: InputSpace, named: Iterable[object], notes: list[str]
) -> tuple[dict[int, Hashable], np.ndarray]:
    """The headers of the control inputs, by the input's position; and their settings."""
    names = list(frame.columns)
    claimed = [spelling.locate(name, names) for name in named if isinstance(name, str)]
    positions = {i: spelling.locate(name, names) for i, name in enumerate(space.names)}
    controls = {i: names[at] for i, at in positions.items() if at is not None and at not in claimed}
    settings = np.empty((len(frame), len(controls)))
    for j, (i, header) in enumerate(controls.items()):
        unit = "" if header == space.names[i] else spelling.split_unit(header)[1]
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
    weights = weights_at(places, at)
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
