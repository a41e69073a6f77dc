"""The `Predictive`: the joint distribution of all the output's columns, at any inputs."""

from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.columns import Columns, Variable
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.relations import breaches
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import pack_design
from stilt_bayes.fits.fit import Errors, Fit
from stilt_bayes.fits.stored import pack_fit
from stilt_bayes.gp.likelihood import compress
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.predictive import interpolation, joint_errors
from stilt_bayes.predictive.failures import Failures
from stilt_bayes.predictive.rare_runs import RareRuns
from stilt_bayes.predictive.response import noiseless
from stilt_bayes.support import archive, notes
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.errors import (
    ExtrapolationError,
    FitError,
    InputError,
    counted,
    warn,
)


class HeldOutRuns(NamedTuple):
    """Runs beside their held-out errors and the sd of those, on the user's scale."""

    actual: Float[np.ndarray, "run column"]
    errors: Float[np.ndarray, "run column"]
    sd: Float[np.ndarray, "run column"]


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """A fit for each variable, and what is asked of them. One variable is the simplest case.

    A model's own covariance spans only its own variable. So whatever is joint over several
    variables has held-out errors, even where each variable alone has its model's.
    """

    runs: Runs
    fits: tuple[Fit, ...]
    errors: Errors = Errors.OWN
    draws: int | None = None  # the most of a posterior that the model's own errors use
    noise: bool = True  # of one run. Without it, the mean response is predicted
    times: np.ndarray | None = None  # in place of the record's own
    # What is found of all the variables' errors on first use, and from then on is saved.
    learnt: dict[str, np.ndarray] = field(default_factory=dict)
    coherent: bool = True  # as in `fits.patterns`. The fits of format 2 were not
    whole: "Predictive | None" = None  # of all the runs, where these are the ones near a posterior

    def __getstate__(self) -> dict[str, object]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @cached_property
    def held_out(self) -> Self:
        """With held-out errors, as every decision has it."""
        return replace(self, errors=Errors.HELD_OUT)

    @cached_property
    def regressed(self) -> Self:
        """`held_out` for learning about inputs, where features without skill would mislead."""
        return self if self.errors is Errors.REGRESSED else replace(self, errors=Errors.REGRESSED)

    def thinned(self, draws: int) -> Self:
        """With at most so many draws of a posterior."""
        return replace(self, draws=draws)

    def asked(self, time: Table = None, held_out: bool = False, noise: bool = True) -> Self:
        """With the options of `Emulator.predict`."""
        with_errors = self.held_out if held_out else self
        if time is None and noise:
            return with_errors
        times = None if time is None else parse_times(time)
        variables = self.runs.columns.variables
        for variable in (
            [variable for variable in variables if variable.axis] or variables
            if time is not None
            else ()
        ):
            interpolation.axis_at(variable.axis, times)  # which refuses what cannot be predicted
        return replace(with_errors, times=times, noise=bool(noise))

    @cached_property
    def parts(self) -> tuple[Self, ...]:
        """Each variable's own."""
        if len(self.fits) == 1:
            return (self,)
        wholes = [None] * len(self.fits) if self.whole is None else self.whole.parts
        return tuple(
            replace(self, runs=fit.runs, fits=(fit,), learnt={}, whole=whole)
            for fit, whole in zip(self.fits, wholes)
        )

    def covering(self, x: np.ndarray | None = None) -> "Predictive":
        """The fits for some points, or for all. A local emulator's hold only near its posterior."""
        return self.whole if self.whole is not None and self.is_far(x) else self

    def is_far(self, x: np.ndarray | None = None) -> bool:
        """Whether these are a local emulator's fits, and some of the points lie outside its region."""
        near = self.runs.table.near
        return near is not None and (x is None or bool((near.excess(x) > 0).any()))

    def check_near(self, x: np.ndarray | None = None) -> None:
        """Refuse such points."""
        if self.is_far(x):
            raise ExtrapolationError(
                "This emulator was fitted near a posterior, and has no runs elsewhere. Keep to the "
                "calibration's inputs, or fit all the runs without within=."
            )

    def __getitem__(self, name: str) -> Self:
        """One variable's own."""
        return self.parts[spelling.position("output variable", name, self.runs.variables)]

    @cached_property
    def columns(self) -> Columns:
        """Those that are predicted."""

        def at_times(variable: Variable) -> Variable:
            if variable.axis is None or self.times is None:
                return variable
            return replace(variable, axis=interpolation.axis_at(variable.axis, self.times))

        return Columns(tuple(map(at_times, self.runs.columns.variables)))

    def at(self, x: Float[np.ndarray, "point input"], size: int = 0) -> Batches:
        """The joint distribution at some points. `size` is as for `Batches`."""
        return Batches.points(self.joint, x, size)

    @cached_property
    def joint(self) -> Predictor:
        """The predictor of all columns."""
        return self.predictor_of(None)

    def predictor_of(self, kept: np.ndarray | None) -> Predictor:
        """The predictor of some of the record's columns. It is cheaper, and serves only for moments."""
        if len(self.fits) > 1 and self.errors is Errors.OWN:
            return self.held_out.predictor_of(kept)
        usual = self._one(0, kept) if len(self.fits) == 1 else self._together(kept)
        return self.with_rare_runs(usual, kept)

    def with_rare_runs(self, usual: Predictor, kept: np.ndarray | None = None) -> Predictor:
        """A predictor of the fits, with a last regime for any rare runs."""

        def as_predicted(rows: Array) -> Array:
            if kept is not None:
                return rows[:, kept]
            each = zip(self.runs.columns.items(), self.columns.variables)
            return np.hstack([interpolation.rows_between(rows[:, at], a, b) for (a, at), b in each])

        return usual if self.rare_runs is None else self.rare_runs.beside(usual, as_predicted)

    @cached_property
    def rare_runs(self) -> RareRuns | None:
        """None if there are none, or if these are the own errors of a model that is fitted to them."""
        if self.errors is Errors.OWN and all(fit.set_apart is None for fit in self.fits):
            return None
        return RareRuns.of(self.runs, self.fits)

    def _together(self, kept: np.ndarray | None) -> Predictor:
        chosen: dict[int, np.ndarray | None] = dict.fromkeys(range(len(self.fits)))
        if kept is None:
            each = zip(self.runs.columns.items(), self.columns.variables)
            patterns = np.hstack(
                [interpolation.patterns_between(self.patterns[:, at], a, b) for (a, at), b in each]
            )
        else:
            owners, slices = self.runs.columns.owners[kept], self.runs.columns.slices
            chosen = {i: kept[owners == i] - slices[i].start for i in np.unique(owners)}
            patterns = np.asarray(compress(self.patterns[:, kept].T).T)
        predictors = [self._one(i, columns) for i, columns in chosen.items()]
        dof = self.dof if kept is None or any(self.links) else None
        return joint_errors.together([self.fits[i] for i in chosen], predictors, patterns, dof)

    def _one(self, i: int, kept: np.ndarray | None) -> Predictor:
        fit = self.fits[i]
        if self.errors is Errors.OWN:
            predictor = fit.predictor(self.draws)
        else:
            predictor = fit.error_model(self.errors).recalibrate(fit.pooled, kept)
        predictor = predictor if self.noise else noiseless(predictor)
        return interpolation.between(
            predictor, self.runs.columns.variables[i], self.columns.variables[i]
        )

    @property
    def dof(self) -> float:
        """The degrees of freedom of held-out errors: the heaviest of the variables' tails."""
        return min(fit.error_model(self.errors).dof for fit in self.fits)

    @property
    def stochastic(self) -> list[int]:
        """The positions of the variables in which runs at the same inputs differ."""
        models = (fit.error_model(self.errors) for fit in self.fits)
        return [i for i, model in enumerate(models) if model.scatter is not None]

    @property
    def mostly_scatter(self) -> list[int]:
        """Those of them in which that makes most of the errors."""
        return [i for i in self.stochastic if self.fits[i].error_model(self.errors).is_scatter]

    @property
    def patterns(self) -> Float[np.ndarray, "pattern column"]:
        """Rows whose products are the correlation of held-out errors."""
        if len(self.fits) == 1:
            return np.asarray(self.fits[0].error_model(self.errors).patterns)
        if (key := f"{self.errors}_patterns") not in self.learnt:
            self.learnt[key] = joint_errors.joint_patterns(
                self.fits, self.errors, self.runs.columns, self.coherent
            )
        return self.learnt[key]

    @property
    def typical_sd(self) -> Float[np.ndarray, "2 column"]:
        """The median and the mean over the runs of the sd of held-out errors."""
        if (key := f"{self.errors}_sd") not in self.learnt:
            sd = self.held_out_runs().sd
            self.learnt[key] = np.stack([np.median(sd, axis=0), sd.mean(axis=0)])
        return self.learnt[key]

    def held_out_runs(self) -> HeldOutRuns:
        """The runs that all variables have."""
        each = [
            [array[rows] for array in fit.held_out(self.errors).through(fit.view.link)]
            for fit, rows in zip(self.fits, joint_errors.shared_rows(self.fits, self.errors))
        ]
        actual, errors, sd = map(np.hstack, zip(*each))
        return HeldOutRuns(actual, errors, sd)

    @property
    def contradiction(self) -> str | None:
        """A warning, if joint samples have a model's own covariance and left-out runs deny it."""
        is_models_own = self.errors is Errors.OWN and len(self.fits) == 1
        return self.fits[0].contradiction if is_models_own else None

    @property
    def converged(self) -> bool:
        """Whether every variable's fit did."""
        return all(fit.converged for fit in self.fits)

    @property
    def links(self) -> list[Link | None]:
        """For each variable, the way from its model's scale to the user's."""
        return [fit.view.link for fit in self.fits]

    @property
    def logged(self) -> np.ndarray:
        """The positions of the inputs that any model takes on a log scale."""
        each = (fit.runs.space.active[fit.view.logged(fit.runs.space)] for fit in self.fits)
        return np.unique(np.concatenate(list(each)))

    @property
    def remedy(self) -> str:
        """What to do where its errors are too large."""
        return self.fits[0].model.if_narrow

    @cached_property
    def failures(self) -> Failures:
        """Where the simulator fails."""
        return Failures.learn(self.runs)

    def check(self, x: np.ndarray, extrapolate: bool) -> None:
        """Refuse points outside the runs' range, and warn of those that no run supports."""
        for fit in () if extrapolate else self.fits:
            self.check_near(x)
            fit.runs.space.check(x)
        for message in filter(None, (self.failures.warning(x), self.breach(x))):
            warn(message)

    def breach(self, x: np.ndarray) -> str | None:
        """A warning, if some points break a relation that every run keeps, or lie far from them all."""
        runs = self.runs
        if self.is_far(x):
            return "This emulator was fitted near a posterior. No run supports it away from there."
        tying = [relation for relation in runs.relations if relation.kind != "whole"]
        unkept = breaches(tying, runs.x, runs.space)
        for text, count in breaches(tying, x, runs.space).items():
            if text not in unkept:
                return (
                    f"Every run keeps {text}, but {counted(count, 'point')} of {len(x):,} "
                    f"{'does' if count == 1 else 'do'} not. No run supports a prediction there."
                )
        return None

    def pack(self, complete: bool = True) -> tuple[Groups, Metadata]:
        """The fits as a file holds them. Those of several variables each get a group.

        If it is `complete`, held-out errors that could not be found alike after loading are found now.
        """
        for fit in (fit for fit in self.fits if complete and fit.has_unrepeatable_errors):
            with suppress(FitError, InputError):  # which an analysis that needs them will raise
                fit.error_model(Errors.HELD_OUT)
        packed = [pack_fit(fit) for fit in self.fits]
        groups, metadata = packed[0]
        if len(packed) > 1:
            groups = {"ensemble": pack_design(self.runs)}
            for i, (fit_groups, _) in enumerate(packed):
                groups |= archive.nest(f"variable_{i}", fit_groups)
            each = [about for _, about in packed]
            remarks = notes.to_json(self.runs.notes)
            metadata = {"variables": each, "notes": remarks, "coherent": self.coherent}
        if self.whole is not None:
            of_whole, about_whole = self.whole.pack(complete)
            groups = groups | archive.nest("whole", of_whole)
            metadata = {**metadata, "whole": about_whole}
        return groups | ({"learnt": archive.as_group(self.learnt)} if self.learnt else {}), metadata

    def pack_with(
        self, data: xr.Dataset, settings: Metadata, notes: list[str]
    ) -> tuple[Groups, Metadata]:
        """A result, and the fits with it."""
        groups, metadata = self.pack()
        about = {"emulator": metadata, "settings": settings, "notes": notes}
        return {"result": data, **archive.nest("emulator", groups)}, about
