"""One variable's observations, read as forgivingly as ensembles, and made like the output."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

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
from stilt_bayes.io.layout import (
    censoring,
    clocks,
    observed,
    observed_fields,
    other_columns,
    screening,
)
from stilt_bayes.io.layout.columns import names_variables
from stilt_bayes.io.layout.observation_table import observation_table, positions_of
from stilt_bayes.io.layout.time_parts import without_counter
from stilt_bayes.io.observed_periods import Timing, is_finer_than_days, periods_of
from stilt_bayes.io.reader import Missing, split_missing
from stilt_bayes.observations import comparing
from stilt_bayes.observations.noise import KINDS, Noise, NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.observations.statistics import as_statistic
from stilt_bayes.support.errors import InputError, check_choice, counted, listing
from stilt_bayes.support.notes import left_out

_LOG_SD = 2.3  # of a logarithm: a factor of ten, which no measurement is likely to state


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
    statistic: str | None = None,
    time: Hashable = None,
    variable: Hashable = None,
    ignore: str | Sequence[str] | None = None,
    missing: Missing = None,
    date_format: str | None = None,
    **text_options: Any,
) -> Observations:
    """With the options of `calibrate`. `text_options` fills a `Reading`."""
    errors = kind_of_noise(noise, sd, covariance, baseline)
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
        frame = table.reset_index(drop=True).drop(columns=other_columns.ignored(table, ignore))
        frame, time, zones = _with_one_time(frame, axis, time, date_format, notes)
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
        frame = other_columns.with_signs(frame, roles.value, notes)
        stated = censoring.stated(frame, roles, fills, errors, wanted, notes, doubts)
        unit, by_row = spelling.split_unit(roles.value)[1], np.ones(len(frame))
        for header in Role.UNIT.among(roles.others)[:1]:
            unit, by_row = other_columns.row_units(frame.pop(header), wanted, unit)
            stated = censoring.StatedEnds(*(by_row * end for end in stated))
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
        places_and_settings = located.join(frame[list(controls.values())])[keep]
        subject = _checked_rows(frame[keep], roles, places_and_settings, axis, notes)
        frame.attrs |= table.attrs | {"labelled": isinstance(source, xr.DataArray)}
        timing = Timing(average, total, statistic, date_format, zones)
        when = periods_of(frame[keep], roles, output, timing, notes, doubts)
        unit, amounts = unit or when.unit, when.amounts
        if axis is not None and when.dated:
            amounts = amounts / periods.rate_factors(axis, when.ends, unit, when.unit)
        value, factor = _converted(raw[keep] / amounts, unit, when.unit, ensemble, notes)
        measured = measures.Measures(raw, unit, notes, doubts, errors.relative)
        match = functools.partial(positions_of, table, keep)
        if covariance is not None:
            errors = measured.covariance(covariance, match, keep)
        elif roles.sd is not None or sd is not None:
            sds = measured.sd(sd, match) if roles.sd is None else measured.column(frame[roles.sd])
            if roles.sd is not None and not (spelling.split_unit(roles.sd)[1] or errors.positive):
                sds = sds * by_row
            errors = replace(errors, sd=sds[keep])
        seen = Observations(
            value=value,
            weights=when.weights,
            elapsed=when.middle,
            controls=np.array(list(controls), dtype=int),
            settings=settings[keep],
            noise=errors.scaled(factor / amounts),
            row=np.flatnonzero(keep) + 1,
            scale=factor / amounts,
        )
        if (stated.lower < stated.upper)[keep].any():
            ends = value + seen.scale * (np.stack(stated)[:, keep] - raw[keep])
            seen = _with_bounds(seen, ends, notes)
        if covariance is None:
            values = {"value": seen.value, "bounded": seen.bounded, "sd": seen.noise.sd}
            values_table = pd.DataFrame(values, subject.index)
            seen = seen.take(other_columns.first_copies(subject, values_table, notes))
        seen = _usable(seen, raw[seen.row - 1], ensemble, notes, doubts)
        exact = seen.row[~seen.bounded | (raw[seen.row - 1] <= 0)]
        censoring.check_support(raw[exact - 1], exact, errors)
        if axis is not None:
            place = np.zeros(len(frame), dtype=int)
            if where:
                place = located.groupby(list(located), dropna=False).ngroup().to_numpy()
            if when.statistic == "mean" and not (average and when.span_steps):
                at_place = place[seen.row - 1]
                seen = comparing.averaged(seen, at_place, axis, average, when.dated, notes)
            seen = _within_record(seen, axis, notes)
        if places is not None:
            at = observed_fields.coordinates(located.iloc[seen.row - 1], where, places)
            seen = _on_grid(seen, places, at, notes)
        if seen.noise.sd is not None and (bad := np.isnan(seen.noise.sd)).any():
            raise InputError(f"Row {seen.row[bad][0]} has no sd. Give it one of zero or more.")
        _check_exact(seen, raw, ensemble, baseline is not None)
        if axis is not None and when.statistic != "mean":
            rows = np.searchsorted(np.flatnonzero(keep), seen.row - 1)
            members = periods.members(axis, *(end[rows] for end in when.ends))
            seen = as_statistic(seen, ensemble, members, when.statistic, notes)
        return seen if baseline is None else comparing.as_anomalies(seen, axis, baseline, notes)


def _with_one_time(
    frame: pd.DataFrame,
    axis: TimeAxis | None,
    time: Hashable,
    date_format: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, Hashable, np.ndarray | None]:
    """The table with the parts of its time joined, what `time=` then names, and each row's zone."""
    if axis is None:
        return frame, time, None
    at = None if time is None else spelling.locate(time, list(frame))
    named = None if at is None else frame.columns[at]
    frame, zones = clocks.without_zones(frame)
    if time is None or Role.DATE.match(time):
        frame = clocks.with_clock(clocks.with_day_of_year(frame), date_format, notes)
    frame = without_counter(frame, notes, []) if time is None else frame
    return frame, None if named is not None and named not in frame else time, zones


def _checked_rows(
    frame: pd.DataFrame,
    roles: observed.Roles,
    places: pd.DataFrame,
    axis: TimeAxis | None,
    notes: list[str],
) -> pd.DataFrame:
    """What each row is an observation of, once no unused column could say otherwise."""
    times, others = frame[list(roles.times.values())], [n for n in roles.others if n in frame]
    clock_matters = axis is not None and is_finer_than_days(axis)
    clock_matters &= times.shape[1] > 1 or any(clocks.has_no_clock(times[n]) for n in times)
    other_columns.check_others(frame[others], times, places, clock_matters)
    if others:
        notes.append(
            f"Observations: the column {roles.value!r} (variable= overrides). Not used: "
            f"{listing(map(repr, others))}."
        )
    return pd.concat([times, places, frame[Role.REPLICATE.among(others)]], axis=1)


def _check_exact(seen: Observations, raw: np.ndarray, runs: Runs, anomalies: bool) -> None:
    """Ask about an sd of zero among others that are not, since the fit would be forced through it.

    It is harmless where all runs agree, and right for the zero from which anomalies are counted.
    """
    if seen.noise.sd is None or seen.noise.covariance is not None or not seen.noise.sd.any():
        return
    exact = (seen.noise.sd == 0) & ~(anomalies & (raw[seen.row - 1] == 0))
    exact[exact] = np.ptp(runs.y @ seen.weights[exact].T, axis=0) > 0
    if exact.any():
        raise InputError(
            f"Row {listing(seen.row[exact])} has an sd of 0, and the others do not. Is it exact? The fit "
            "would be forced through it. Give it the sd of a measurement like it, as for a single "
            "replicate; or a tiny one, if it is exact."
        )


def kind_of_noise(kind: str | None, sd: Table, covariance: Table, baseline: Table) -> Noise:
    """Refuses the options that do not go with it."""
    if sd is not None and covariance is not None:
        raise InputError("Give sd= or covariance=, not both.")
    check_choice("noise", kind := "normal" if kind is None else kind, list(KINDS))
    noise = KINDS[kind]()
    if covariance is not None and not isinstance(noise, NormalNoise):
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


def _converted(
    value: np.ndarray, unit: str, wanted: str, runs: Runs, notes: list[str]
) -> tuple[np.ndarray, float]:
    """The values in the output's unit, and the factor that this took."""
    converted = units.converted(value, unit, wanted, runs.y, "The observations are")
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
    if seen.noise.relative and (large := np.isfinite(sd) & (sd > _LOG_SD)).any():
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
