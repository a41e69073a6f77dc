"""What `fit_many` returns: emulators by position, by key, or on a grid."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.support import limits
from stilt_bayes.support.errors import (
    FitError,
    check_level,
    counted,
    listing,
)
from stilt_bayes.support.progress import working
from stilt_bayes.support.summary import Grade, Step, Summarised, Summary, Verdict


class FitList(list[Emulator | None]):
    """Emulators in the order of their ensembles, with None where a fit failed.

    Attributes:
        failures: Why each failed fit failed, by position.
    """

    failures: dict[Hashable, str]


class FitDict(dict[Any, Emulator]):
    """The emulators that could be fitted, by key.

    Attributes:
        failures: Why each of the others failed, by key.
    """

    failures: dict[Hashable, str]


class GridEmulator(Summarised, FitDict):
    """An emulator for each cell of a grid, by the cell's indices."""

    cells: xr.DataArray

    @working("Predicting")
    def predict(self, points: Table, extrapolate: bool = False, level: float = 0.95) -> xr.Dataset:
        """`mean`, `std`, `lower` and `upper` on the grid, (point, time, ...). Failed cells are NaN."""
        check_level(level)
        if not self:
            raise FitError(
                "No cell could be fitted, so there is nothing to predict. See `failures`."
            )
        longest = max(self.values(), key=lambda emulator: emulator.ensemble.y.shape[1])
        template = longest.predict(points, extrapolate).mean
        limits.check_values(
            (*template.shape, self.cells.size), "The prediction", "Ask for fewer points at a time."
        )
        names = ("mean", "std", "lower", "upper")
        values = np.full((len(names), *template.shape, *self.cells.shape), np.nan)
        for cell, emulator in self.items():
            prediction = emulator.predict(points, extrapolate)
            for whole, part in zip(
                values, (prediction.mean, prediction.std, *prediction.interval(level))
            ):
                whole[(..., *cell)] = (
                    part if part.shape == template.shape else part.reindex_like(template)
                )
        dims = (*template.dims, *self.cells.dims)
        variables = {name: (dims, array, template.attrs) for name, array in zip(names, values)}
        return xr.Dataset(variables, {**template.coords, **self.cells.coords}, {"level": level})

    def to_summary(self) -> Summary:
        answer = (
            f"Emulators of {len(self):,} of {self.cells.size:,} cells ({listing(self.cells.dims)})"
        )
        failures = [f"cell {cell}: {why}" for cell, why in self.failures.items()]
        unconverged = sum(not emulator.converged for emulator in self.values())
        verdict = Verdict(Grade.GOOD, "Each fit converged, but none has been validated.")
        if unconverged or not self:
            words = f"Use them with care: {counted(unconverged, 'fit')} did not converge."
            verdict = Verdict(
                Grade.CARE, words if self else "There is nothing to rely on: every fit failed."
            )
        step = Step(
            "Predict over the grid",
            "cells.predict(points)",
            "stilt-bayes predict {emulator} POINTS -o maps.nc",
        )
        return Summary(answer, [failures], verdict, step if self else None)
