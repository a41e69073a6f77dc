"""The unit and the noise of observations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table, as_numbers, has_index
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.io.layout.error_columns import error_kind
from stilt_bayes.io.reader import is_path, read_table
from stilt_bayes.observations.noise import Noise, NormalNoise
from stilt_bayes.support.errors import InputError

_PRINTED = 1e-6  # of its largest value: what printing may do to a covariance
Matcher = Callable[[pd.Index, str], np.ndarray]  # for each row, its position among some labels


def _by_label(array: xr.DataArray) -> pd.Series:
    """With the units of its coordinates in their names."""
    names = [spelling.with_unit(str(dim), array[dim].attrs.get("units", "")) for dim in array.dims]
    return array.to_series().rename_axis(names)


@dataclass(frozen=True)
class Measures:
    """Reads errors in the unit of the values that they belong to."""

    raw: np.ndarray  # those values, as they were given
    unit: str
    notes: list[str]
    doubts: list[str]
    logarithmic: bool  # the errors are those of the values' natural logarithms

    def _factor(self, error_unit: str, what: str) -> float:
        if self.logarithmic and error_unit not in ("", "1", "ln", "log"):
            raise InputError(
                f'{what} in {error_unit}, but noise="lognormal" needs that of the natural logarithm, which '
                "has no unit. Give that, which is about the sd over the value; or give percent."
            )
        if self.logarithmic:
            return 1.0
        if (conversion := units.conversion(error_unit, self.unit)) is None:
            raise InputError(
                f"{what} in {error_unit}, but the values are in {self.unit}, and no conversion is known. "
                "Convert them, or correct the header (Celsius is degC or °C)."
            )
        if conversion[0] != 1:
            self.notes.append(f"Converted the sd from {error_unit} to {self.unit}.")
        return conversion[0]

    def column(self, column: pd.Series) -> np.ndarray:
        """A column of errors as sds."""
        sd, error_unit = as_numbers(column, "The sd"), spelling.split_unit(column.name)[1]
        if kind := error_kind(column.name):
            with np.errstate(divide="ignore"):
                sd, error_unit = (
                    kind.factor * np.sign(sd + (sd == 0)) * np.abs(sd) ** kind.power,
                    kind.unit,
                )
            (self.notes if kind.certain else self.doubts).append(
                f"The column {column.name!r} is taken for {kind.words}, and converted to one sd. If "
                "it is not, give the sd with sd=."
            )
        if error_unit == "%" != self.unit:
            self.notes.append("The sd is in percent of each value.")
            if self.logarithmic:
                return np.sign(sd) * np.sqrt(np.log1p((sd / 100) ** 2))
            return sd / 100 * np.abs(self.raw)
        return sd * self._factor(error_unit, "The sds are")

    def sd(self, given: Table, match: Matcher) -> np.ndarray:
        """From one number, or one for each row: in their order, or by label."""
        unit = str(getattr(given, "attrs", {}).get("units", ""))
        if isinstance(given, xr.DataArray) and given.coords and given.ndim:
            given = _by_label(given)
        errors = as_numbers(given, "The sd")
        if isinstance(given, pd.Series):
            unit = unit or spelling.split_unit(given.name)[1]
            errors = errors[match(given.index, "sd=")] if has_index(given.to_frame()) else errors
        if errors.shape not in ((), self.raw.shape):
            raise InputError(
                f"sd= needs one number, or one for each of the {len(self.raw)} observations."
            )
        return np.broadcast_to(errors, len(self.raw)) * self._factor(unit, "The sds are")

    def covariance(self, given: Table, match: Matcher, keep: np.ndarray) -> Noise:
        """That of the kept rows, from a matrix or its file."""
        table = read_table(given, Reading(header=False)) if is_path(given) else given
        unit, count = str(getattr(table, "attrs", {}).get("units", "")), len(keep)
        if isinstance(table, xr.DataArray) and table.ndim == 2:
            table = table.to_pandas()
        matrix = as_numbers(table, "covariance=")
        if isinstance(table, pd.DataFrame) and has_index(table) and len(table) == table.shape[1]:
            rows = columns = match(table.index, "covariance=")
            if set(table.columns) == set(table.index) and table.index.is_unique:
                columns = table.columns.get_indexer(table.index)[rows]
            matrix = matrix[np.ix_(rows, columns)]
        if matrix.shape != (count, count):
            raise InputError(
                f"covariance= must be {count} × {count}, a row for each observation, not {matrix.shape}."
            )
        root = error_kind(spelling.with_unit("variance", unit))
        matrix = (
            matrix[np.ix_(keep, keep)]
            * self._factor(root.unit if root else "", "The errors are") ** 2
        )
        size = np.abs(matrix).max()
        symmetric = np.isfinite(size) and np.allclose(matrix, matrix.T, atol=_PRINTED * size)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < -_PRINTED * size:
            raise InputError("covariance= must be symmetric and positive semi-definite. Check it.")
        return NormalNoise(np.sqrt(np.abs(np.diag(matrix))), matrix)
