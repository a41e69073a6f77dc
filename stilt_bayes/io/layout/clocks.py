"""Dates, times of day and time zones in a table of observations, as one time on the output's clock."""

import datetime as dt
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes import zones
from stilt_bayes.ensemble.axes.dates import (
    SECONDS_A_DAY,
    calendar_fields,
    looks_like_date,
    on_24_hours,
    parse_times,
)
from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.observed import CLOCK, whole_numbers
from stilt_bayes.support.errors import InputError, listing

_HALVES = r"(?i)\s*[ap]\.?m\.?\s*"
_SUFFIX = rf"^(.*\d:\d\d[\d:.]*(?: ?[AaPp][Mm])?) ?({zones.ZONE})$"  # as in "14:00 EST"


def holds_dates(column: pd.Series) -> bool:
    """Whether a column's values are dates, and no numbers or times of day."""
    return column.notna().any() and looks_like_date(column.dropna().iloc[0])


def _is_timing(header: Hashable) -> bool:
    roles = Role.WEAK_TIME, Role.CLOCK, Role.HOUR, Role.START, Role.END, Role.DATE_AND_TIME
    return any(role.match(header) for role in roles)


def without_zones(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray | None]:
    """A table whose times are as the clock showed them; and each row's zone, if any is stated."""
    stated = pd.Series("", frame.index, dtype=object)
    for header in list(frame):
        column, zone = frame[header], zones.zone_in(header)
        name = re.sub(r"[ ,;_(\[]+$", "", str(header).rpartition(zone)[0]) if zone else header
        if (named := _zone_names(header, column)) is not None:
            frame, stated = frame.drop(columns=header), named
        elif not (_is_timing(name) or _is_timing(header)):
            continue
        elif isinstance(column.dtype, pd.DatetimeTZDtype):
            frame, stated[:] = frame.assign(**{str(header): column.dt.tz_convert(None)}), "UTC"
        elif (parts := column.astype(str).str.extract(_SUFFIX))[1].notna().any():
            frame = frame.assign(**{str(header): parts[0].fillna(column)})
            stated = parts[1].fillna("")
        elif zone and name and name not in frame:
            name = "time" if Role.DATE_AND_TIME.match(name) and "time" not in frame else name
            frame, stated = frame.rename(columns={header: name}), stated.replace("", zone)
    return frame, stated.to_numpy() if stated.any() else None


def _zone_names(header: Hashable, column: pd.Series) -> pd.Series | None:
    """None, if neither a column's header nor its cells say that it holds time zones."""
    if spelling.split_unit(header)[0].lower() == "zone":  # which may also be a place
        return column if column.astype(str).str.fullmatch(zones.ZONE).all() else None
    if not Role.ZONE.match(header):
        known = is_text(column) and column.astype(str).str.fullmatch(zones.KNOWN_ZONE).all()
        return column if known else None
    if pd.api.types.is_numeric_dtype(column):
        return column.map(lambda hours: f"UTC{hours:+g}" if pd.notna(hours) else "")
    return column.fillna("").astype(str).str.strip()


def _seconds(frame: pd.DataFrame, clock: Hashable) -> tuple[pd.Series, list[Hashable]] | None:
    """Each row's time of day, and the columns that gave it. None, if this column is no clock."""
    column, known = frame[clock], frame[clock].notna()
    if column.dtype.kind == "m":
        return column.dt.total_seconds(), [clock]
    halves = [h for h in frame if frame[h][known].astype(str).str.fullmatch(_HALVES).all()][:1]
    text = column.astype(str).str.replace(r"\.0$", "", regex=True)
    text = (text + " " + frame[halves[0]].astype(str) if halves else text)[known]
    parts = text.map(on_24_hours).str.replace(r"(?<=\d)h(?=\d)", ":", regex=True).str.extract(CLOCK)
    if parts[0].notna().all():
        return parts.astype(float).fillna(0) @ [3600, 60, 1], [clock, *halves]
    numbers = pd.to_numeric(column, errors="coerce")
    if halves or numbers[known].isna().any():
        return None
    hours, minutes = divmod(numbers, 100)
    if numbers.max() >= 100 and (minutes[known].isin(range(60)) & (hours[known] <= 24)).all():
        return 3600 * hours + 60 * minutes, [clock]
    if not Role.HOUR.match(clock) and spelling.split_unit(clock)[1] not in ("h", "hr", "hours"):
        return None
    used = [clock, *Role.MINUTE.among(frame)[:1]]
    seconds = as_numbers(frame[used], "The table") @ [3600, 60][: len(used)]
    return pd.Series(seconds, frame.index), used


def with_day_of_year(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with the year and the day of the year, with the month and the day instead."""
    years, days = Role.YEAR.among(frame), Role.DAY_OF_YEAR.among(frame) or Role.DAY.among(frame)
    if not years or not days or Role.MONTH.among(frame) or Role.DATE.among(frame):
        return frame
    known = frame[[years[0], days[0]]].dropna()
    year = whole_numbers(known[years[0]], "year")
    day = whole_numbers(known[days[0]], "day of the year", 366)
    dates = (year - 1970).astype("datetime64[Y]") + (day - 1).astype("timedelta64[D]")
    months, days_gone = calendar_fields(dates)
    parts = pd.DataFrame({"month": months % 12 + 1, "day": days_gone + 1}, known.index)
    return frame.drop(columns=days[0]).join(parts)


def spelt_dates(parts: pd.DataFrame) -> list[str]:
    """From columns of the year, the month and perhaps the day, which is otherwise the first."""
    kinds = ("year", None), ("month", 12), ("day", 31)
    fields = (whole_numbers(parts[name], *kind) for name, kind in zip(parts, kinds))
    return ["{:04d}-{:02d}-{:02d}".format(*date, 1) for date in zip(*fields)]


def with_clock(frame: pd.DataFrame, date_format: str | None, notes: list[str]) -> pd.DataFrame:
    """A table whose date and time of day are in separate columns, with one column `time`."""
    dates = Role.DATE.among(frame)[:1]
    if not dates and all(
        parts := [role.among(frame) for role in (Role.YEAR, Role.MONTH, Role.DAY)]
    ):
        dates = [names[0] for names in parts]
    dates = dates or [name for name in Role.TIME.among(frame) if holds_dates(frame[name])][:1]
    clocks = [n for n in frame if (Role.CLOCK.match(n) or Role.HOUR.match(n)) and n not in dates]
    if not dates or not clocks or frame[clocks[0]].isna().all():
        return frame
    if holds_dates(frame[clocks[0]]):  # so the date alone adds nothing
        return frame.drop(columns=dates)
    if (clock := _seconds(frame, clocks[0])) is None:
        return frame
    (seconds, used), known = clock, frame[[*dates, clocks[0]]].notna().all(axis=1)
    seconds = seconds.reindex(frame.index)[known]
    if not seconds.between(0, SECONDS_A_DAY).all():
        raise InputError(f"The column {clocks[0]!r} is no time of day beside the date. Correct it.")
    days = frame.loc[known, dates[0]]
    if len(dates) > 1:
        days, date_format = spelt_dates(frame.loc[known, dates]), None
    stamps = parse_times(days, date_format)
    if stamps.dtype.kind not in "MO":
        return frame
    if not is_midnight(stamps):  # the dates have their time of day already
        return frame.drop(columns=used)
    spans = (1000 * seconds.to_numpy()).round().astype("timedelta64[ms]")
    times = pd.Series(
        stamps + (spans.astype(object) if stamps.dtype.kind == "O" else spans), frame.index[known]
    )
    notes.append(f"Joined the columns {listing(map(repr, dates + used))} into one time.")
    joined = frame.drop(columns=dates + used).assign(time=times)
    joined.attrs["clocked"] = True
    return joined


def is_midnight(stamps: np.ndarray) -> bool:
    """Whether all of some dates are at the start of their day."""
    return not (calendar_fields(stamps)[1] % 1).any()


def has_no_clock(column: pd.Series) -> bool:
    """Whether dates are stated as whole days: by their spelling, their type or their header."""
    first = column.iloc[0]
    if isinstance(first, str):
        return not column.str.contains(":").any()
    return type(first) is dt.date or bool(Role.DATE.match(column.name))
