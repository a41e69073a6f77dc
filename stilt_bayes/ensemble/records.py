"""The two sides of an ensemble, once their layout is known and before they are matched."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.support.errors import InputError


@dataclass
class Hints:
    """The user's answers about layout, and the notes that say what was guessed."""

    time: Any = None
    inputs: Sequence[str] | None = None
    variable: str | None = None
    select: Mapping[str, Any] | None = None
    layout: str | None = None
    id_column: str | bool | None = None
    match: str = "id"
    date_format: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def time_name(self) -> str | None:
        """The name of the time column or dimension, where the user gave one."""
        return self.time if isinstance(self.time, str) else None

    @property
    def times(self) -> Any:
        """The times themselves, where the user gave them."""
        return None if isinstance(self.time, str) else self.time


@dataclass
class Design:
    """Inputs, (run, input). A text input holds positions in its list of categories."""

    values: np.ndarray
    names: list[str]
    units: list[str]
    ids: np.ndarray | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class Output:
    """Output, (run, time) or (run,)."""

    values: np.ndarray
    ids: np.ndarray | None = None
    times: Any = None
    name: str = "output"
    unit: str = ""
    time_unit: str = ""


def as_numbers(data: Any, what: str) -> np.ndarray:
    """Data as float64 with NaN for gaps, or an error that points to the first other value."""
    if isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(data)
        try:
            return data.to_numpy(dtype=float, na_value=np.nan)
        except (ValueError, TypeError):
            for name, column in frame.items():
                bad = pd.to_numeric(column, errors="coerce").isna() & column.notna()
                if bad.any():
                    row = int(np.argmax(bad.to_numpy()))
                    raise InputError(
                        f"{what} holds {column.iloc[row]!r} in data row {row + 1}, column "
                        f"{name!r}, which is not a number. Correct it, or declare it with missing=."
                    ) from None
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(float), np.nan)
    try:
        values = np.asarray(data)
        if values.dtype.kind in "cMm":
            raise TypeError(f"its type is {values.dtype}")
        return values.astype(float, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} must be a rectangular array of real numbers, with NaN for gaps: {error}."
        ) from None
