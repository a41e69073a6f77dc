"""The `ObservationModel`: the only way by which observations meet an emulator."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.observations.discrepancy import Discrepancy, discrepancy_of
from stilt_bayes.observations.observed import Observations, distinct_settings
from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError


@dataclass(frozen=True, eq=False)
class ObservationModel:
    """observations = weights @ (output + discrepancy) + noise, over all of an ensemble's columns.

    Its arrays hold each observed variable's observations in turn.
    """

    runs: Runs
    parts: dict[int, Observations]  # by the position of their variable

    def __post_init__(self) -> None:
        if len({tuple(part.controls) for part in self.parts.values()}) > 1:
            raise InputError(
                "The variables have different control inputs. Give each the same columns."
            )

    def __len__(self) -> int:
        return sum(map(len, self.parts.values()))

    @cached_property
    def value(self) -> np.ndarray:
        """What was observed."""
        return np.concatenate([part.value for part in self.parts.values()])

    @property
    def row(self) -> np.ndarray:
        """Each one's row in the user's table, counted from 1."""
        return np.concatenate([part.row for part in self.parts.values()])

    @property
    def sd(self) -> np.ndarray:
        """That of each one's noise, or NaN where it is not given."""
        each = ((len(part), part.noise.sd) for part in self.parts.values())
        return np.concatenate([np.full(size, np.nan) if sd is None else sd for size, sd in each])

    @property
    def elapsed(self) -> np.ndarray:
        """The middle of each one's period."""
        return np.concatenate([part.elapsed for part in self.parts.values()])

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The linear map, (observation, column)."""
        blocks = [
            self.parts[i].weights if i in self.parts else sparse.csr_array((0, len(variable)))
            for i, variable in enumerate(self.runs.columns.variables)
        ]
        return sparse.csr_array(sparse.block_diag(blocks))

    @cached_property
    def columns(self) -> np.ndarray:
        """The columns on which any observation depends."""
        return np.unique(self.weights.indices) if self.weights.nnz else np.zeros(1, dtype=int)

    @cached_property
    def owners(self) -> np.ndarray:
        """The position of each one's variable."""
        return np.repeat(list(self.parts), [len(part) for part in self.parts.values()])

    @property
    def anomalies(self) -> dict[int, Observations]:
        """The parts that have a baseline."""
        return {i: part for i, part in self.parts.items() if part.baseline is not None}

    def less_baselines(self, series: np.ndarray) -> np.ndarray:
        """Output (series, column), in which each of those variables has lost its mean over the baseline."""
        series = series.copy() if self.anomalies else series
        for i, part in self.anomalies.items():
            at = self.runs.columns.slices[i]
            series[:, at] -= series[:, at] @ np.asarray(part.baseline)[:, None]
        return series

    @cached_property
    def discrepancies(self) -> list[Discrepancy]:
        """That of each variable, observed or not."""
        return [
            discrepancy_of(self.runs, i, self.controls, self.parts.get(i))
            for i in range(len(self.runs.variables))
        ]

    @property
    def controls(self) -> np.ndarray:
        """The positions of the control inputs, which are known for each observation."""
        return next(iter(self.parts.values())).controls

    @property
    def is_stated(self) -> np.ndarray:
        """A mask of those whose settings were really observed. The observations do not feel the others."""
        return next(iter(self.parts.values())).is_stated

    @property
    def has_one_value(self) -> np.ndarray:
        """A mask of the controls that were observed at a single, stated setting."""
        return self.is_stated & (np.ptp(self.settings, axis=0) == 0)

    @cached_property
    def settings(self) -> np.ndarray:
        """Their values, (observation, control)."""
        return np.concatenate([part.settings for part in self.parts.values()])

    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct settings of the controls, and each observation's position among them."""
        return distinct_settings(self.settings)

    def in_turn(self, x: np.ndarray) -> np.ndarray:
        """Points whose control inputs take the observed settings in turn."""
        x, settings = x.copy(), self.groups()[0]
        x[:, self.controls] = settings[np.arange(len(x)) % len(settings)]
        return x

    def with_controls(self, x: np.ndarray) -> pd.DataFrame:
        """Points as a table. Of the control inputs, it has those that were observed at one value."""
        space = self.runs.space
        return space.table(x).drop(
            columns=[space.names[i] for i in self.controls[~self.has_one_value]]
        )

    def including(self, settings: Mapping[int, float], unset: Collection[int]) -> Self:
        """As `Observations.including`."""
        parts = {i: part.including(settings, unset) for i, part in self.parts.items()}
        return replace(self, parts=parts)

    def take(self, keep: np.ndarray) -> Self:
        """Some of the observations, by a mask."""
        masks = {i: keep[self.owners == i] for i in self.parts}
        return replace(
            self, parts={i: self.parts[i].take(mask) for i, mask in masks.items() if mask.any()}
        )

    def to_dataset(self) -> xr.Dataset:
        """As a file holds it, under names such as `observed_0_value`."""
        each = ((i, part.to_arrays()) for i, part in self.parts.items())
        return archive.as_group(
            {f"observed_{i}_{k}": x for i, arrays in each for k, x in arrays.items()}
        )

    @classmethod
    def from_dataset(cls, data: xr.Dataset, runs: Runs) -> Self:
        """The inverse of `to_dataset`."""
        parts = {}
        for i, variable in enumerate(runs.columns.variables):
            if saved := archive.values_of(archive.prefixed(f"observed_{i}_", data)):
                parts[i] = Observations.from_arrays(saved, len(variable))
        return cls(runs, parts)
