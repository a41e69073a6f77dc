"""What a dial sets, an input or a time: how its slider's positions and typed text become values."""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.report.style import is_log
from stilt_bayes.support.errors import InputError

_STEPS = 300  # of a slider, at least: about one for each pixel
_FARTHEST = 1000  # ranges away from the runs, beyond which a typed value is surely a slip


class Scale(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def choices(self) -> list[str]:
        """The texts of all its values, if those have no order."""

    @property
    def slider(self) -> tuple[float, float, float]:
        """The first position, the last, and the step."""

    def position_of(self, value: float) -> float: ...

    def value_at(self, position: float) -> float: ...

    def text_of(self, value: float) -> str:
        """With every digit, so that what is shown is what is used."""

    def read(self, text: str) -> float:
        """The inverse of `text_of`, for whatever is typed. It raises an `InputError`."""


@dataclass(frozen=True)
class InputScale:
    """It is logarithmic where the runs were sampled so."""

    space: InputSpace
    i: int
    logged: bool
    whole: bool
    beyond: float  # the share of the range by which the slider goes past the runs

    @classmethod
    def of(cls, runs: Runs, i: int, whole: bool, beyond: float) -> Self:
        space = runs.space
        logged = not space.text[i] and space.lower[i] > 0 and is_log(runs, i)
        return cls(space, i, bool(logged), bool(whole or space.text[i]), beyond)

    @property
    def title(self) -> str:
        return self.space.title(self.i)

    @property
    def choices(self) -> list[str]:
        return self.space.categories.get(self.space.names[self.i], [])

    @property
    def slider(self) -> tuple[float, float, float]:
        low, high = map(self.position_of, self.space.ends(self.i))
        low, high = low - self.beyond * (high - low), high + self.beyond * (high - low)
        if self.whole and not self.logged:
            return math.ceil(low), math.floor(high), 1
        return low, high, (high - low) / _STEPS

    def position_of(self, value: float) -> float:
        return float(self.positions_of(np.asarray(value)))

    def positions_of(self, values: np.ndarray) -> np.ndarray:
        return np.log10(values) if self.logged else values

    def value_at(self, position: float) -> float:
        """In few digits. A position within the runs' range gives a value within it."""
        value, (lower, upper) = 10**position if self.logged else position, self.space.ends(self.i)
        size = value if self.logged else upper - lower
        digits = 0 if self.whole else -math.floor(math.log10(size / _STEPS))
        rounded, unit = round(float(value), digits), 10.0**-digits
        if not self.beyond or lower <= value <= upper:
            rounded += unit * (int(rounded < lower) - int(rounded > upper))
        return round(rounded, digits) + 0.0

    def text_of(self, value: float) -> str:
        return self.choices[int(value)] if self.choices else repr(float(value)).removesuffix(".0")

    def read(self, text: str) -> float:
        if self.choices:
            return float(self.space.encode(self.i, text)[0])
        lower, upper = self.space.ends(self.i)
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            example = self.text_of(self.value_at(self.position_of((lower + upper) / 2)))
            raise InputError(f"{text!r:.40} is no number. Type one such as {example}.") from None
        if not abs(value - lower) < _FARTHEST * (upper - lower) or (self.logged and value <= 0):
            raise InputError(
                f"Nothing can be said of {text:.40}, since the runs are from {self.space.describe(self.i)}."
            )
        if self.whole and value % 1:
            raise InputError(f"Every run has a whole number here, and {text:.40} is none.")
        return value


@dataclass(frozen=True)
class TimeScale:
    """Its values are positions in the axis, and its slider takes those in the order of time."""

    axis: TimeAxis
    title: str

    @property
    def choices(self) -> list[str]:
        return []

    @property
    def slider(self) -> tuple[float, float, float]:
        return 0, len(self.axis) - 1, 1

    def position_of(self, value: float) -> float:
        return int(np.flatnonzero(self.axis.order == value)[0])

    def value_at(self, position: float) -> float:
        return int(self.axis.order[round(position)])

    def text_of(self, value: float) -> str:
        return self.axis.text[int(value)]

    def read(self, text: str) -> float:
        if text in self.axis.text:
            return self.axis.text.index(text)
        try:
            return self.axis.nearest(text)
        except InputError:
            raise InputError(f"{text!r:.40} is no time from {self.axis.span}.") from None
