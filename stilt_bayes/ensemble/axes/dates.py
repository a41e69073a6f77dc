"""Times as people spell them: numbers, and dates in any calendar."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.frames import Table
from stilt_bayes.support.errors import InputError

_ISO = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?(?:[T ](\d\d?):(\d\d)(?::(\d\d))?)?")
_ISO_LIKE = re.compile(_ISO.pattern + r"(\.\d+)? ?(Z|UTC|[-+]\d\d:?\d\d)?")
_LOCAL = re.compile(r"\d\d?[./-]\d\d?[./-]\d{4}(?: .*)?")
_TWELVE_HOURS = re.compile(r"(?i)(?<![^\sT])(0?\d|1[0-2])(:[\d:.]+)?\s*([ap])\.?\s?m\b\.?")
_NAMED_MONTH = re.compile(
    r"(?i)(\d\d?[ ./-]+)?(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]{0,6}[ ./-]+(\d\d?,? )?\d{4}"
)
# The latter on average, in the Gregorian calendar.
SECONDS_A_DAY, DAYS_A_MONTH = 86400, 365.2425 / 12


def on_24_hours(text: str) -> str:
    """With "2:30 PM" as "14:30"."""

    def respelled(clock: re.Match[str]) -> str:
        hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "p")
        return f"{hour:02d}{clock[2] or ':00'}"

    return _TWELVE_HOURS.sub(respelled, text)


def looks_like_date(label: object) -> bool:
    """Whether a label is a date, or text that spells one."""
    if isinstance(label, str):
        text = on_24_hours(label.strip())
        return bool(
            _ISO_LIKE.fullmatch(text) or _LOCAL.fullmatch(text) or _NAMED_MONTH.fullmatch(text)
        )
    return isinstance(label, np.datetime64) or hasattr(label, "month")


def parse_times(labels: Table, date_format: str | None = None) -> np.ndarray:
    """Numbers, `datetime64` or cftime dates, from labels of any of these kinds or from text."""
    if isinstance(getattr(labels, "dtype", None), pd.PeriodDtype):
        labels = pd.PeriodIndex(labels).to_timestamp()
    values = np.atleast_1d(np.asarray(labels))
    if values.ndim != 1:
        raise InputError(f"time must be one list of times, but its shape is {values.shape}.")
    if (blank := np.flatnonzero(pd.isna(values))).size:
        raise InputError(f"Time number {blank[0] + 1} is blank. Fill it in or remove that row.")
    if values.dtype.kind in "iufMm" or not values.size or hasattr(values[0], "calendar"):
        return values
    if isinstance(values[0], dt.date):
        return pd.to_datetime(list(values), utc=True).tz_localize(None).to_numpy()
    words = [str(value).strip() for value in values]
    if date_format is None:
        try:
            numbers = pd.to_numeric(pd.Series(words)).to_numpy()
            return numbers if numbers.dtype.kind in "if" else numbers.astype(float)
        except ValueError:
            pass
        words = [on_24_hours(word) for word in words]
    return _parse_dates(words, date_format)


def _parse_dates(words: list[str], date_format: str | None) -> np.ndarray:
    def read(form: str) -> np.ndarray | None:
        dates = pd.to_datetime(words, errors="coerce", utc=True, format=form)
        return None if dates.isna().any() else dates.tz_localize(None).to_numpy()

    if date_format is not None:
        if (dates := read(date_format)) is None:
            raise InputError(f"Not all times (the first is {words[0]!r}) follow {date_format=}.")
        return dates
    if odd := [word for word in words if not looks_like_date(word)]:
        text = [word for word in odd if not re.fullmatch(r"[-+.\deE]+", word)]
        raise InputError(
            f"The time {(text or odd)[0]!r} is neither a number nor a date. Correct or remove "
            "it, name the time column with time=, or describe the dates with date_format=."
        )
    if all(_LOCAL.fullmatch(word) for word in words):
        mark = words[0].lstrip("0123456789")[0]
        hours = ["", " %H:%M", " %H:%M:%S"][min(words[0].count(":"), 2)]
        formats = [mark.join(order) + hours for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
        readings = [dates for form in formats if (dates := read(form)) is not None]
        if len(readings) == 2 and (readings[0] != readings[1]).any():
            raise InputError(
                f"Dates such as {words[-1]!r} may put the day or the month first. Say which with "
                f'date_format="{formats[0]}" or date_format="{formats[1]}".'
            )
        dates = readings[0] if readings else None
    elif all(_ISO_LIKE.fullmatch(word) for word in words):
        dates = read("ISO8601")
        dates = _other_calendar(words) if dates is None else dates
    else:
        dates = read("mixed")
    if dates is None:
        raise InputError(
            f"Not all times (the first is {words[0]!r}) are valid dates. Correct them, or describe "
            "them with date_format=."
        )
    return dates


def _other_calendar(words: list[str]) -> np.ndarray | None:
    """Dates that pandas cannot hold: far in the past or future, or in a model's calendar."""
    import cftime

    make: Any = cftime.datetime
    matches = [match for word in words if (match := _ISO.fullmatch(word))]
    fields = [[int(part or (i == 2)) for i, part in enumerate(m.groups())] for m in matches]
    for calendar in ("proleptic_gregorian", "360_day", "all_leap"):
        try:
            dates = np.array([make(*field, calendar=calendar) for field in fields])
        except ValueError:
            continue
        return dates if len(dates) == len(words) else None
    return None


def calendar_fields(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since year 0, and days since the start of the month."""
    if labels.dtype.kind == "M":
        months = labels.astype("datetime64[M]")
        return months.astype(int) + 12 * 1970, (labels - months) / np.timedelta64(1, "D")
    days = [d.day - 1 + (d.hour + d.minute / 60 + d.second / 3600) / 24 for d in labels]
    return np.array([12 * date.year + date.month - 1 for date in labels]), np.array(days)
