"""The unit and the noise of observations."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.units import conversion
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.io.reader import is_path, read_table
from stilt_bayes.support.errors import InputError

_PRINTED = 1e-6  # of its largest value: what printing may do to a covariance


def _in_unit(header: Hashable, fallback: str, variable: Variable, what: str) -> tuple[float, float]:
    unit = labels.split_unit(header)[1] or fallback
    if (found := conversion(unit, variable.unit)) is None:
        raise InputError(
            f"{what} in {unit}, but the output is in {variable.unit}, and no conversion is known. "
            "Convert them, or correct the header (Celsius is degC or °C)."
        )
    return found


def converted(
    value: np.ndarray, header: Hashable, runs: Runs, notes: list[str]
) -> tuple[np.ndarray, float]:
    """The values in the output's unit, and the factor that this took."""
    factor, offset = _in_unit(header, "", runs.variable, "The observations are")
    value, text = factor * value, f"Converted the observations from {labels.split_unit(header)[1]}"
    text += f" to {runs.variable.unit}"
    if offset and np.isfinite(value).any():
        # A unit does not say whether temperatures are absolute or differences. Their size does.
        distance = np.nanmedian(value) - np.median(runs.y)
        absolute = abs(distance + offset) < abs(distance)
        value = value + offset * absolute
        text += ", as absolute temperatures" if absolute else ", as differences of temperature"
    if factor != 1 or offset:
        notes.append(f"{text}.")
    return value, factor


def sd_column(
    column: pd.Series, raw: np.ndarray, unit: str, variable: Variable, notes: list[str]
) -> np.ndarray:
    """A column of sds in the output's unit. With no unit of its own it has the values' `unit`."""
    sd, own = as_numbers(column, "The sd"), labels.split_unit(column.name)[1]
    if own == "%" != (unit or variable.unit):
        notes.append("The sd is in percent of each value.")
        sd, own = sd / 100 * np.abs(raw), unit
    elif not variable.unit and unit:
        variable = replace(variable, unit=unit)
    factor = _in_unit(labels.with_unit("sd", own), unit, variable, "The sds are")[0]
    if own not in ("", unit) and factor != 1:
        notes.append(f"Converted the sd from {own} to {variable.unit}.")
    return factor * sd


def sd_and_covariance(
    count: int, sd: Table, covariance: Table, keep: np.ndarray, factor: float
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The kept rows' sd and covariance, from ones in the values' unit, which `factor` converts."""
    if covariance is not None:
        table = read_table(covariance, Reading(header=False)) if is_path(covariance) else covariance
        matrix = as_numbers(table, "covariance=")
        if matrix.shape != (count, count):
            raise InputError(
                f"covariance= must be {count} × {count}, a row for each observation, not {matrix.shape}."
            )
        matrix = factor**2 * matrix[np.ix_(keep, keep)]
        size = np.abs(matrix).max()
        symmetric = np.isfinite(size) and np.allclose(matrix, matrix.T, atol=_PRINTED * size)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < -_PRINTED * size:
            raise InputError("covariance= must be symmetric and positive semi-definite. Check it.")
        return np.sqrt(np.abs(np.diag(matrix))), matrix
    if sd is None:
        return None, None
    errors = as_numbers(sd, "The sd")
    if errors.shape not in ((), (count,)):
        raise InputError(f"sd= needs one number, or one for each of the {count} observations.")
    errors = np.broadcast_to(errors, count)
    if (bad := np.flatnonzero(keep & (errors < 0))).size:
        raise InputError(
            f"Row {bad[0] + 1} has the sd {errors[bad[0]]}. Give it one of zero or more."
        )
    return factor * errors[keep], None
