"""The time axis: labels as the user gave them, and numbers for the models."""

import datetime as dt
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import repeated, with_unit
from stilt_bayes.support.errors import InputError, listing

_ISO = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?(?:[T ](\d\d?):(\d\d)(?::(\d\d))?)?")
_ISO_LIKE = re.compile(_ISO.pattern + r"(\.\d+)? ?(Z|UTC|[-+]\d\d:?\d\d)?")
_LOCAL = re.compile(r"\d\d?[./-]\d\d?[./-]\d{4}(?: .*)?")
_NAMED_MONTH = re.compile(
    r"(?i)(\d\d?[ ./-]+)?(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]{0,6}[ ./-]+(\d\d?,? )?\d{4}"
)
_DAYS_A_MONTH = 365.2425 / 12
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def looks_like_date(label: object) -> bool:
    """Whether a label is a date, or text that spells one."""
    if isinstance(label, str):
        text = label.strip()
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
            return pd.to_numeric(pd.Series(words)).to_numpy()
        except ValueError:
            pass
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
        clock = ["", " %H:%M", " %H:%M:%S"][min(words[0].count(":"), 2)]
        formats = [mark.join(order) + clock for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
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


def _calendar_fields(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since year 0, and days since the start of the month."""
    if labels.dtype.kind == "M":
        months = labels.astype("datetime64[M]")
        return months.astype(int) + 12 * 1970, (labels - months) / np.timedelta64(1, "D")
    days = [d.day - 1 + (d.hour + d.minute / 60 + d.second / 3600) / 24 for d in labels]
    return np.array([12 * date.year + date.month - 1 for date in labels]), np.array(days)


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The times of the output, in the order given."""

    labels: np.ndarray
    unit: str = ""

    def __post_init__(self) -> None:
        if self.labels.dtype.kind == "f" and not np.isfinite(self.labels).all():
            raise InputError("A time is infinite. Correct it or remove that row.")
        if len(np.unique(self.elapsed(self.labels))) < len(self):
            raise InputError(
                f"The time {listing(repeated(self.text))} is repeated. Keep one value for each "
                "run and time: average the repeats, or remove the overlap of a restart."
            )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def dated(self) -> bool:
        """Whether the labels are dates."""
        return self.labels.dtype.kind in "MO"

    @property
    def title(self) -> str:
        """The text for an axis."""
        return with_unit("time", self.unit)

    @cached_property
    def text(self) -> list[str]:
        """The labels as short text."""
        if self.labels.dtype.kind == "M":
            return list(np.datetime_as_string(self.labels, unit="auto"))
        if self.labels.dtype.kind == "f":
            return [str(label).removesuffix(".0") for label in self.labels]
        return [str(label).removesuffix(" 00:00:00") for label in self.labels]

    def elapsed(self, labels: np.ndarray) -> np.ndarray:
        """Labels of this axis's kind as floats. Dates count days from this axis's first date."""
        if not self.dated:
            span = labels.dtype.kind == "m"
            return labels / np.timedelta64(1, "s") if span else labels.astype(float)
        origin = self.labels.min()
        if self.labels.dtype.kind == "M":
            return (labels - origin) / np.timedelta64(1, "D")
        return np.array([(label - origin).total_seconds() / 86400 for label in labels])

    @cached_property
    def values(self) -> np.ndarray:
        """The times as floats: numbers as they are, dates in days from the first.

        Monthly and yearly dates count as evenly spaced, and so do days that skip 29 February.
        """
        elapsed = self.elapsed(self.labels)
        if not self.dated or len(self) < 3:
            return elapsed
        months, days = _calendar_fields(self.labels)
        if len(np.unique(months)) == len(self) and np.ptp(days) <= 3:
            return (months - months.min()) * _DAYS_A_MONTH
        no_leap = 365 * (months // 12) + _MONTH_STARTS[months % 12] + days
        steps = np.diff(np.sort(no_leap))
        return no_leap - no_leap.min() if np.allclose(steps, steps[0]) else elapsed

    @cached_property
    def order(self) -> np.ndarray:
        """The positions that sort the times."""
        return np.argsort(self.values, kind="stable")

    def gaps(self, step: float | None = None) -> np.ndarray:
        """The gaps between sorted times, in `step`s: by default, in median gaps."""
        gaps = np.diff(self.values[self.order])
        if not gaps.size:
            return gaps
        gaps = gaps / (np.median(gaps) if step is None else step)
        # An even axis that was rounded in print, or stored as float32, is still even.
        even = step is None and np.abs(gaps - 1).max() < 0.005
        return np.ones_like(gaps) if even else np.round(gaps, 10) + 1e-10 * (gaps < 1e-10)

    @cached_property
    def years(self) -> np.ndarray:
        """Dates as years with a fraction."""
        months, days = _calendar_fields(self.labels)
        return (months + np.minimum(days / _DAYS_A_MONTH, 1)) / 12

    def place(self, labels: Table, date_format: str | None = None) -> np.ndarray:
        """Other times, such as those of observations, on the scale of `elapsed`."""
        other = parse_times(labels, date_format)
        dated = other.dtype.kind in "MO"
        if dated != self.dated:
            raise InputError(
                f"The time {other[0]} is a {'date' if dated else 'number'}, but the ensemble's "
                f"times look like {self.text[0]}. Give times of the ensemble's kind."
            )
        if dated and self.labels.dtype.kind == "M" and other.dtype.kind == "O":
            other = np.array([date.isoformat() for date in other], dtype="datetime64[s]")
        elif dated and self.labels.dtype.kind == "O":
            months, days = _calendar_fields(other)
            first = self.labels[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
            starts = [first.replace(year=month // 12, month=month % 12 + 1) for month in months]
            return self.elapsed(np.array(starts)) + days
        return self.elapsed(other)

    def nearest(self, time: Hashable) -> int:
        """The position of the time nearest to `time`; of the last time for None."""
        if time is None:
            return int(self.order[-1])
        elapsed, wanted = self.elapsed(self.labels), self.place([time])[0]
        slack = np.ptp(elapsed) / max(len(self) - 1, 1)
        if not elapsed.min() - slack <= wanted <= elapsed.max() + slack:
            raise InputError(f"The time {time} is outside the record. Choose from {self.span}.")
        return int(np.abs(elapsed - wanted).argmin())

    @property
    def span(self) -> str:
        """'first to last'."""
        return f"{self.text[self.order[0]]} to {self.text[self.order[-1]]}"
