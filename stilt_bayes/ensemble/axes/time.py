"""The time axis: labels as the user gave them, and numbers for the models."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.axes.calendars import Calendar, is_years
from stilt_bayes.ensemble.axes.dates import (
    DAYS_A_MONTH,
    SECONDS_A_DAY,
    calendar_fields,
    parse_times,
)
from stilt_bayes.ensemble.axes.zones import CONVERTED
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels.spelling import repeated, with_unit
from stilt_bayes.ensemble.labels.units import factor
from stilt_bayes.support.errors import InputError, listing

OFFSETS = "time_offset_bounds"  # the name under which a dataset holds `TimeAxis.offsets`
ZONE = "time_zone"  # and the attribute that holds `TimeAxis.zone`
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# Of a step: an even axis that was rounded in print, or held as float32, is still even.
_EVEN = 0.005
LEAST_YEAR = 1000  # a smaller number is more likely a count of years than a calendar year


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The times of the output, in the order given."""

    labels: np.ndarray
    unit: str = ""
    # Where values are means over periods: how far each period's ends lie from its label.
    offsets: Float[np.ndarray, "time 2"] | None = None
    summed: bool = False  # the values are totals over those periods instead
    # Of dates with a time of day, where a header named it. Otherwise they are in UTC.
    zone: str = ""

    @classmethod
    def of(cls, time: xr.DataArray) -> Self:
        """The axis of a labelled array."""
        return cls(time.values, time.attrs.get("units", ""), zone=time.attrs.get(ZONE, ""))

    @property
    def coordinate(self) -> xr.Variable:
        """The inverse of `of`."""
        attrs = {"units": self.unit, ZONE: self.zone}
        return xr.Variable("time", self.labels, {k: text for k, text in attrs.items() if text})

    @property
    def clock(self) -> str:
        """The zone that the labels are in."""
        return "UTC" if self.zone in ("", CONVERTED) else self.zone

    def take(self, keep: np.ndarray) -> Self:
        """Some of the times."""
        offsets = None if self.offsets is None else self.offsets[keep]
        return replace(self, labels=self.labels[keep], offsets=offsets)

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
        return np.array([(label - origin).total_seconds() / SECONDS_A_DAY for label in labels])

    @cached_property
    def values(self) -> np.ndarray:
        """The times as floats: numbers as they are, dates in days from the first.

        Monthly and yearly dates count as evenly spaced, and so do days that skip 29 February.
        """
        elapsed = self.elapsed(self.labels)
        if not self.dated or len(self) < 3:
            return elapsed
        months, days = calendar_fields(self.labels)
        if len(np.unique(months)) == len(self) and np.ptp(days) <= 3:
            return (months - months.min()) * DAYS_A_MONTH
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
        even = step is None and np.abs(gaps - 1).max() < _EVEN
        return np.ones_like(gaps) if even else np.round(gaps, 10) + 1e-10 * (gaps < 1e-10)

    @cached_property
    def years(self) -> np.ndarray:
        """Dates as years with a fraction."""
        months, days = calendar_fields(self.labels)
        return (months + np.minimum(days / DAYS_A_MONTH, 1)) / 12

    @cached_property
    def step(self) -> float:
        """The median gap, on the scale of `elapsed`; 0 for a single time."""
        gaps = np.diff(np.sort(self.elapsed(self.labels)))
        return float(np.median(gaps)) if gaps.size else 0.0

    @cached_property
    def calendar(self) -> Calendar:
        """Where dates lie on this axis."""
        return Calendar(self.labels.min(), self.unit, self.step)

    def place(self, labels: Table, date_format: str | None = None, unit: str = "") -> np.ndarray:
        """Other times, in any kind, unit or calendar, on the scale of `elapsed`."""
        other = parse_times(labels, date_format)
        if other.dtype.kind in "MO":
            return self.calendar.of_dates(other)
        if other.dtype.kind == "m":
            other, unit = other / np.timedelta64(1, "s"), "s"
        axis_unit = "s" if self.labels.dtype.kind == "m" else self.unit
        if " since " in unit and unit != axis_unit:
            return self.calendar.of_counts(other, unit)
        if self.dated or self.reads_as_years(other, unit):
            return self.calendar.of_years(other)
        refusal = (
            f"The times are in {unit}, but the ensemble's are in {axis_unit}. Convert them, or correct "
            "the header."
        )
        return other * (
            1.0 if unit == axis_unit else factor(unit, axis_unit.partition(" since ")[0], refusal)
        )

    def reads_as_years(self, numbers: np.ndarray, unit: str = "") -> bool:
        """Whether numbers are calendar years, here: on an axis with an epoch, if nothing else fits."""
        if self.dated or not is_years(unit) or not self.calendar.known:
            return self.dated
        if " since " not in self.unit:
            return bool(numbers.min() >= LEAST_YEAR)
        inside = (numbers >= self.labels.min()) & (numbers <= self.labels.max())
        return bool(
            numbers.min() >= LEAST_YEAR and (unit or not inside.any()) and unit != self.unit
        )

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
