"""The user's answers about layout, and output whose layout is known but is not yet matched."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.spelling import Label
from stilt_bayes.support.errors import InputError, check_choice, listing


@dataclass
class Hints:
    """The user's answers about layout, and the notes that say what was guessed."""

    time: Table = None
    inputs: Sequence[str] | None = None
    select: Mapping[str, Hashable] | None = None
    layout: str | None = None
    id_column: str | bool | None = None
    match: str = "id"
    date_format: str | None = None
    variable: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # guesses that call for a warning
    fills: list[float] = field(default_factory=list)  # values that mark a gap
    screens: bool = True  # for undeclared fill values, and for runs that have crashed
    several: bool = False  # this variable is one of several that are wanted
    offered: list[Any] = field(default_factory=list)  # the variables among which none was chosen
    timeless: bool = False  # the output has places, and no times

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, [None, "rows", "columns", "long", "times"])
        check_choice("match", self.match, ["id", "position"])
        if self.time is False:
            self.time, self.timeless = None, True
        self.inputs = [self.inputs] if isinstance(self.inputs, str) else self.inputs

    @property
    def time_name(self) -> str | None:
        """The name of the time column or dimension, where the user gave one."""
        return self.time if isinstance(self.time, str) else None

    @property
    def times(self) -> Table:
        """The times themselves, where the user gave them."""
        return None if isinstance(self.time, str) else self.time


def choose_variable(names: Sequence[Label], hints: Hints) -> Label:
    """The one output variable: the only one, or the one that the user named."""
    if hints.variable is not None:
        return names[spelling.position("output variable", hints.variable, names)]
    if not names:
        raise InputError("No output variable was found. Name it with variable=.")
    if len(names) > 1:
        hints.offered[:] = names
        raise InputError(
            f"There are several output variables: {listing(names, 40)}. Pick one with variable=, "
            'or take them together with variable="all".'
        )
    return names[0]


@dataclass
class Output:
    """Output, (run, column) or (run,)."""

    values: np.ndarray
    ids: np.ndarray | None = None
    times: Table = None
    name: str = "output"
    unit: str = ""
    time_unit: str = ""
    offsets: np.ndarray | None = None  # as in `TimeAxis`
    summed: bool = False
    from_file: bool = False
    places: Places | None = None
    dim: str = "time"
