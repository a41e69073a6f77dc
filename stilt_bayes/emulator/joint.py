"""An emulator of several variables: one fit for each, and errors that span them all."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator import interpolation
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.distribution import Index
from stilt_bayes.emulator.function import Function
from stilt_bayes.emulator.joint_errors import JointErrors
from stilt_bayes.emulator.prediction import Prediction
from stilt_bayes.emulator.response import noiseless
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import pack_design
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.gp.components import Components
from stilt_bayes.gp.link import side_by_side
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.support import archive, printing
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.notes import by_variable
from stilt_bayes.support.summary import Summary
from stilt_bayes.views.view import View


class JointEmulator(Emulator):
    """`fit` makes it. `emulator[name]` is one variable's own."""

    def __init__(self, ensemble: Runs, members: Sequence[Emulator]) -> None:
        self.ensemble, self.members, names = ensemble, tuple(members), ensemble.variables
        self.options, self.lower_levels, self.stats = members[0].options, [], None
        self.constants, self.checks = xr.Dataset(), members[0].checks[:0]
        self.log_likelihood = sum(own.log_likelihood for own in members)
        self.converged = all(own.converged for own in members)
        self.notes = by_variable(names, [own.notes for own in members])
        self.warnings = by_variable(names, [own.warnings for own in members])
        flat = (printing.flatten(own.parameters) for own in members)
        lead = () if self.method == "map" else ("chain", "draw")
        self.parameters = xr.Dataset(
            {
                f"{name}: {key}": ([f"{name}_{dim}" for dim in lead[: np.ndim(value)]], value)
                for name, own in zip(names, flat)
                for key, value in own.items()
            }
        )
        space, origins = ensemble.space, np.zeros(len(ensemble.inputs))
        for own in members:
            logged = own.ensemble.space.active[own.view.logged(own.ensemble.space)]
            origins[logged] = space.lower[logged]
        links = [own.view.link for own in members]
        link = side_by_side(links, [len(own) for own in ensemble.columns.variables])
        self.view = View(origins[space.active], link)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[type["JointEmulator"], tuple[object, ...]]:
        return type(self), (self.ensemble, self.members)

    @property
    def parts(self) -> tuple[Emulator, ...]:
        return self.members

    @property
    def model(self) -> str:
        return listing(dict.fromkeys(own.model for own in self.members))

    @property
    def definition(self) -> Any:
        return self.members[0].definition

    def prediction(
        self, x: np.ndarray, names: np.ndarray, time: Table, held_out: bool, noise: bool
    ) -> Prediction:
        timed = next((own.ensemble.axis for own in self.members if own.ensemble.axis), None)
        axis = None if time is None else interpolation.axis_at(timed, time)
        return JointPrediction(self, x, names, axis, held_out, noise)

    def as_function(self) -> Function:
        """As for one variable, but the mean and the variance are dicts by name."""
        functions = dict(zip(self.ensemble.variables, (own.as_function() for own in self.members)))

        def emulate(theta: Array) -> Any:
            found = {name: function(theta) for name, function in functions.items()}
            return tuple({name: both[i] for name, both in found.items()} for i in range(2))

        return emulate

    def summary(self) -> pd.DataFrame:
        tables = [own.summary() for own in self.members]
        return pd.concat(tables, keys=self.ensemble.variables, names=["variable"])

    def to_arviz(self) -> Any:
        first = self.ensemble.variables[0]
        raise InputError(
            f'Each variable has its own fit. Take one: emulator["{first}"].to_arviz().'
        )

    def pack(self) -> tuple[Groups, Metadata]:
        packed = [own.pack() for own in self.members]
        groups = {"ensemble": pack_design(self.ensemble)}
        for i, (own, _) in enumerate(packed):
            groups |= archive.nest(f"variable_{i}", own)
        return groups, {"variables": [own for _, own in packed], "notes": self.ensemble.notes}

    def prepare(self, x: Array) -> Array:
        return x

    def thinned(self, most: int | None) -> Predictor:
        return self.predictor

    @cached_property
    def predictor(self) -> Predictor:
        return self.held_out.believed(None)

    def believed(self) -> Predictor:
        return self.predictor

    @property
    def pooled(self) -> Any:
        return None  # each variable pools its own draws

    @cached_property
    def held_out(self) -> Any:
        return JointErrors(self.ensemble, self.members, [own.held_out for own in self.members])

    @cached_property
    def regressed(self) -> Any:
        return JointErrors(self.ensemble, self.members, [own.regressed for own in self.members])

    @cached_property
    def advice(self) -> list[str]:
        return by_variable(self.ensemble.variables, [own.advice for own in self.members])

    @property
    def contradiction(self) -> None:
        return None  # joint samples always have held-out errors

    def _summary(self) -> Summary:
        lines = [self.ensemble.headline()]
        for own in self.members:
            columns = own.ensemble.variable
            lines.append(f"{columns.title}, {columns.text}, {own.model}: {own.convergence()}")
        notes = self.notes + self.advice + self.failures.notes
        return Summary(f"Emulator: {self.headline()}", lines, notes, self.warnings)


class JointPrediction(Prediction):
    """Each variable's own prediction, as datasets. Samples have the held-out errors of all together."""

    def __init__(
        self,
        emulator: Emulator,
        x: np.ndarray,
        labels: np.ndarray,
        axis: TimeAxis | None = None,
        held_out: bool = False,
        noise: bool = True,
    ) -> None:
        self.emulator, self.x, self._request = emulator, x, (labels, axis, held_out, noise)
        times = [axis.labels if axis and own.ensemble.axis else None for own in emulator.parts]
        self.members = [
            own.prediction(x, labels, time, held_out, noise)
            for own, time in zip(emulator.parts, times)
        ]
        self.columns = Columns(tuple(own.columns.variables[0] for own in self.members))
        self._points = labels
        self._settle(*map(np.hstack, zip(*(own.moments for own in self.members))))

    def __getitem__(self, name: str) -> Prediction:
        """One variable's prediction."""
        return self.members[self.emulator.parts.index(self.emulator[name])]

    def _components(self) -> Iterator[tuple[Index, Components]]:
        for own, at in zip(self.members, self.columns.slices):
            for rows, mixture in own.mixtures():
                yield (rows, at), mixture

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        _, axis, _, noise = self._request
        predictor = self.emulator.believed()
        batches = self.emulator.batches(self.x, predictor if noise else noiseless(predictor))
        drawn, record = batches.sample(count, random), self.emulator.ensemble.columns
        if axis is None:
            return drawn
        pieces = []
        for own, at in record.items():
            weights = np.eye(1) if own.axis is None else interpolation.weights(own.axis, axis)
            values = weights @ drawn[..., at].reshape(count, len(self.x), *own.shape)
            pieces.append(values.reshape(count, len(self.x), -1))
        return np.concatenate(pieces, axis=-1)

    @cached_property
    def regimes(self) -> Any:
        """The probability of each regime, for the variable that has most."""
        return max((own.regimes for own in self.members), key=lambda found: found.size)

    @cached_property
    def parameter_share(self) -> Any:
        return self.columns.gathered([own.parameter_share for own in self.members])
