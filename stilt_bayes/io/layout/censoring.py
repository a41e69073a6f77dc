"""Observations that are only bounds: "<1.5", ">200", or the columns lower and upper."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.io.formats.sheet import to_bound
from stilt_bayes.io.layout.observed import Roles
from stilt_bayes.io.layout.screening import is_fill
from stilt_bayes.observations.noise import Noise
from stilt_bayes.support.errors import InputError, counted, listing


class StatedEnds(NamedTuple):
    """The ends between which each row lies, as given. They meet for a value, and are NaN for a gap."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def value(self) -> np.ndarray:
        """A number that stands for each: the value, a bound's one end, or the middle of its two."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        upper = np.where(np.isinf(self.upper), lower, self.upper)
        return np.where(lower == upper, lower, lower / 2 + upper / 2)


def stated(
    frame: pd.DataFrame,
    roles: Roles,
    fills: list[float],
    noise: Noise,
    wanted: np.ndarray,
    notes: list[str],
    doubts: list[str],
) -> StatedEnds:
    """The `wanted` rows' values and bounds. The columns' ends are included, and those of < and > not."""
    lower, upper = np.full((2, len(frame)), np.nan)
    if roles.value not in roles.bounds.values():
        lower, upper = _from_cells(frame[roles.value], noise.counted)
    gap = is_fill(StatedEnds(lower, upper).value, fills) | ~np.isfinite(
        StatedEnds(lower, upper).value
    )
    lower, upper = (np.where(gap, np.nan, end) for end in (lower, upper))
    if roles.lone_end:
        doubts.append(
            f"The column {roles.value!r} is taken for the values. If it holds bounds, give both "
            "lower and upper, with one of them empty; if not, name it with variable=."
        )
    if roles.bounds:
        low, high = (
            _end(frame, roles.bounds.get(side), roles.value, fills, open_end)
            for side, open_end in (("lower", -np.inf), ("upper", np.inf))
        )
        given, one_sided = np.isfinite(low) | np.isfinite(high), np.isinf(low) != np.isinf(high)
        # A detection limit is often written in place of the value too.
        used = given & (gap | (one_sided & (lower == upper) & ((lower == low) | (upper == high))))
        lower, upper = np.where(used, low, lower), np.where(used, high, upper)
        if (idle := wanted & given & ~used & (low < high)).any():
            (doubts if one_sided[idle].any() else notes).append(
                f"Not used: {listing(map(repr, roles.bounds.values()))} in "
                f"{counted(int(idle.sum()), 'row')} with a value. For a bound, leave the value empty."
            )
    if (backward := wanted & (lower > upper)).any():
        raise InputError(
            f"Row {backward.argmax() + 1} has its lower end above its upper. Correct it."
        )
    bounds = _on_support(lower, upper, noise, wanted) if noise.positive else (lower, upper)
    return StatedEnds(*(np.where(wanted, end, np.nan) for end in bounds))


def _from_cells(column: pd.Series, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    bounds = [to_bound(cell) if isinstance(cell, str) else None for cell in column]
    at = [i for i, bound in enumerate(bounds) if bound]
    values = as_numbers(column.mask(np.isin(range(len(column)), at)), "The table")
    lower, upper = values.copy(), values.copy()
    for i, (sign, number) in zip(at, filter(None, bounds)):
        if sign.startswith("<"):
            lower[i], upper[i] = -np.inf, np.ceil(number) - 1 if whole and sign == "<" else number
        else:
            lower[i], upper[i] = np.floor(number) + 1 if whole and sign == ">" else number, np.inf
    return lower, upper


def _end(
    frame: pd.DataFrame, header: Hashable, value: Hashable, fills: list[float], open_end: float
) -> np.ndarray:
    """One column of bounds, in the unit of the values."""
    if header is None:
        return np.full(len(frame), open_end)
    bound_unit, unit = spelling.split_unit(header)[1], spelling.split_unit(value)[1]
    if bound_unit and (not unit or units.conversion(bound_unit, unit) != (1, 0)):
        raise InputError(
            f"The columns {header!r} and {value!r} need the same unit in their headers."
        )
    ends = as_numbers(frame[header], "The table")
    return np.where(np.isnan(ends) | is_fill(ends, fills), open_end, ends)


def _on_support(
    lower: np.ndarray, upper: np.ndarray, noise: Noise, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of a positive quantity: one at zero says nothing, and those of counts are whole."""
    bounded = lower < upper
    if noise.counted:
        lower, upper = np.where(bounded, [np.ceil(lower), np.floor(upper)], [lower, upper])
        if (empty := wanted & (lower > upper)).any():
            raise InputError(f"Row {empty.argmax() + 1} has no whole number in it. Correct it.")
    return np.where(bounded & (lower <= 0), np.where(upper == 0, 0, -np.inf), lower), upper


def check_support(value: np.ndarray, rows: np.ndarray, noise: Noise) -> None:
    """Refuse values, as they were given, that the noise cannot have produced."""
    wrong, remedy = noise.cannot_give(value)
    if not wrong.any():
        return
    raise InputError(
        f'Row {listing(rows[wrong])} holds {value[wrong][0]:.6g}, which noise="{noise.kind}" cannot '
        f"give. {remedy}"
    )
