"""Where dates and calendar years lie on a time axis, whatever its own calendar, unit and epoch."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cftime
import numpy as np

from stilt_bayes.ensemble.axes.dates import DAYS_A_MONTH, SECONDS_A_DAY, calendar_fields
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError

_YEARS = re.compile(r"(?i)|(calendar |decimal )?(years?|yrs?|a|y)( ?(ad|ce))?|ad|ce")
_EPOCH = re.compile(r"(\w+) since (-?\d+)(?:-(\d\d?))?(?:-(\d\d?))?(.*)")
_MONTHS = {"year": 12, "yr": 12, "common_year": 12, "month": 1}
_FINER_THAN_MONTHS = 14  # steps in a year: more than twelve months of any length make
_MOST_YEARS = 1e6  # beyond which a count of months would overflow the calendars


def is_years(unit: str) -> bool:
    """Whether a unit is that of calendar years, or is not stated."""
    return bool(_YEARS.fullmatch(unit.strip()))


def _epoch(unit: str) -> tuple[int | None, float, str]:
    """For "STEP since DATE": the months in a step, if it is so counted; the epoch in months since
    year 0; and the unit as cftime takes it."""
    if not (match := _EPOCH.fullmatch(unit.strip())):
        raise InputError(
            f'The unit of time {unit!r} is not like "days since 1950-01-01". Correct it.'
        )
    year, month, day = int(match[2]), int(match[3] or 1), int(match[4] or 1)
    whole = f"{match[1]} since {year:04d}-{month:02d}-{day:02d}{match[5]}"
    return (
        _MONTHS.get(match[1].lower().removesuffix("s")),
        12 * year + month - 1 + (day - 1) / DAYS_A_MONTH,
        whole,
    )


def days_since_1970(months: np.ndarray) -> np.ndarray:
    """Days from 1970 to the start of some months since year 0, in the Gregorian calendar."""
    return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(float)


@dataclass(frozen=True, eq=False)
class Calendar:
    """The calendar of an axis whose first label, unit and median step these are."""

    first: Any
    unit: str
    step: float

    @property
    def name(self) -> str:
        """The CF name."""
        return getattr(self.first, "calendar", "") or "proleptic_gregorian"

    @property
    def _dated(self) -> bool:
        return isinstance(self.first, np.datetime64) or hasattr(self.first, "calendar")

    @property
    def known(self) -> bool:
        """Whether dates have a place on the axis."""
        spans = isinstance(self.first, np.timedelta64)
        return self._dated or (not spans and (" since " in self.unit or is_years(self.unit)))

    @cached_property
    def year(self) -> float:
        """The length of a year on the axis."""
        return float(np.ptp(self._whole(np.array([2001 * 12, 2005 * 12])))) / 4

    @property
    def _daily(self) -> bool:
        """On a finer axis than monthly a decimal year counts days. On others, each month is 1/12."""
        return 0 < self.step < self.year / _FINER_THAN_MONTHS

    def _whole(self, months: np.ndarray) -> np.ndarray:
        if not self.known:
            raise InputError(
                f"These times are dates, but the ensemble's are counted in {self.unit or 'seconds'} "
                'from no stated date. Give the same kind, or name its epoch with units={"time": '
                '"days since 2000-01-01"} when the ensemble is read.'
            )
        if isinstance(self.first, np.datetime64):
            first = (self.first - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
            return days_since_1970(months) - first
        if not self._dated and " since " not in self.unit:
            return months / 12
        size, origin, unit = (None, 0.0, "") if self._dated else _epoch(self.unit)
        if size is not None:
            return (months - origin) / size
        distinct, back = np.unique(months, return_inverse=True)
        zero: Metadata = {
            "has_year_zero": getattr(self.first, "has_year_zero", True),
            "calendar": self.name,
        }
        with _refusing():
            dates = [cftime.datetime(m // 12, m % 12 + 1, 1, **zero) for m in distinct.tolist()]
            if self._dated:
                return np.array(
                    [(date - self.first).total_seconds() / SECONDS_A_DAY for date in dates]
                )[back]
            return 1.0 * np.asarray(cftime.date2num(dates, unit, **zero))[back]

    def of_months(self, months: np.ndarray) -> np.ndarray:
        """The starts of some months since year 0."""
        if not self._daily or self._dated or self.year > 12:
            return self._whole(months)
        year = months // 12 * 12
        start, day, end = map(days_since_1970, (year, months, year + 12))
        share = (day - start) / (end - start)
        return self._whole(year) + share * self.year

    def of_days(self, months: np.ndarray, days: np.ndarray, short: bool = False) -> np.ndarray:
        """Days into some months. `short` ones have 30 days each."""
        start, end = self.of_months(months), self.of_months(months + 1)
        length = (
            end - start if self._dated else days_since_1970(months + 1) - days_since_1970(months)
        )
        share = days / 30 if short else np.minimum(days, length - 1 + days % 1) / length
        return start + share * (end - start)

    def of_dates(self, dates: np.ndarray) -> np.ndarray:
        """Dates of any calendar, by their month and day."""
        short = getattr(dates[0], "calendar", "") == "360_day"
        return self.of_days(*calendar_fields(dates), short)

    def of_years(self, years: np.ndarray) -> np.ndarray:
        """Years with a fraction."""
        if not self._dated and " since " not in self.unit:
            return years.astype(float)
        size = 12 if self._daily else 1
        count = np.clip(years, -_MOST_YEARS, _MOST_YEARS) * 12.0 / size
        whole = np.floor(count + ROUNDING).astype(int)
        start, end = self.of_months(whole * size), self.of_months((whole + 1) * size)
        return start + (count - whole) * (end - start)

    def of_counts(self, counts: np.ndarray, unit: str) -> np.ndarray:
        """Times in a unit such as "days since 1980-01-01"."""
        size, origin, unit = _epoch(unit)
        if size is not None:
            return self.of_years((origin + size * counts) / 12)
        with _refusing():
            return self.of_dates(np.asarray(cftime.num2date(counts, unit, self.name)))


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ValueError, OverflowError) as error:
        raise InputError(f"The times are no valid dates ({error}). Check their unit.") from None
