"""The `Emulator`: one interface to every model, fitted by either method."""

from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator import words
from stilt_bayes.emulator.function import Function, as_function
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.fits import densities
from stilt_bayes.fits.fit import Fit
from stilt_bayes.gp.runtime import Array
from stilt_bayes.predictive import verdicts
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.notes import by_variable
from stilt_bayes.support.progress import working
from stilt_bayes.support.steps import VALIDATE
from stilt_bayes.support.summary import Part, Summarised, Summary

_METHODS = {"map": "its best parameters (MAP)", "nuts": "the full posterior (NUTS)"}


class Emulator(Summarised):
    """A fitted emulator. `fit`, `fit_levels` and `load` make it.

    With several variables, `emulator[name]` is one variable's own.

    Attributes:
        ensemble: The runs that it was fitted to.
        model: The model's name.
        method: "map" or "nuts".
        log_likelihood: The log-likelihood at the posterior mode.
        converged: Whether the optimiser, or after NUTS the sampler, met its checks.
        notes: What the fit decided on the user's behalf.
        warnings: Why the fit may not be trusted, each with a remedy.
    """

    def __init__(self, predictive: Predictive) -> None:
        self.predictive, self.ensemble, fits = predictive, predictive.runs, predictive.fits
        self.model = listing(dict.fromkeys(fit.options.model for fit in fits))
        self.method = fits[0].options.method
        self.log_likelihood = sum(fit.log_likelihood for fit in fits)
        self.converged = predictive.converged
        self.notes = by_variable(self.ensemble.variables, [fit.notes for fit in fits])
        self.warnings = by_variable(self.ensemble.variables, [fit.warnings for fit in fits])

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.predictive,)

    @property
    def fit(self) -> Fit:
        """The only variable's fit."""
        first, *others = self.predictive.fits
        if others:
            name = self.ensemble.variables[0]
            raise InputError(f'Each variable has its own fit. Take one, as in emulator["{name}"].')
        return first

    @cached_property
    def parts(self) -> tuple[Self, ...]:
        """Each variable's emulator."""
        each = self.predictive.parts
        return tuple(self if part is self.predictive else type(self)(part) for part in each)

    def __getitem__(self, name: str) -> Self:
        """One variable's emulator."""
        return self.parts[spelling.position("output variable", name, self.ensemble.variables)]

    __iter__ = None  # `[]` takes names, so Python must not count through it

    @cached_property
    def parameters(self) -> xr.Dataset:
        """The model's parameters, led by (chain, draw) after NUTS.

        Those of several variables stand one by one, each behind its variable's name.
        """
        if len(self.parts) == 1:
            return self.fit.parameters
        by_name = {}
        for name, fit in zip(self.ensemble.variables, self.predictive.fits):
            for key, value in printing.flatten(fit.parameters).items():
                dims = (f"{name}_chain", f"{name}_draw")[: np.ndim(value)]
                by_name[f"{name}: {key}"] = dims, value
        return xr.Dataset(by_name)

    @working("Predicting")
    def predict(
        self,
        points: Table,
        extrapolate: bool = False,
        *,
        time: Table = None,
        held_out: bool | None = None,
        noise: bool = True,
    ) -> Prediction:
        """Predict the output at new inputs.

        Args:
            points: An array (point, input), or a dict or a DataFrame that names the inputs.
            extrapolate: Allow points outside the range of the runs.
            time: Times within the record, in place of its own. Between them the series is linear.
            held_out: Take the errors that held-out runs show, in place of the model's own. By
                default only samples have them, and False denies them to those too.
            noise: Predict one run. False predicts the mean response of a noisy simulator.
        """
        x, names = self.ensemble.space.parse(points)
        predictive = self.predictive.covering(x)
        predictive.check(x, extrapolate)
        asked = predictive.asked(time, bool(held_out), noise)
        return Prediction(asked, x, names, own_samples=held_out is not None and not held_out)

    def covering(self, x: np.ndarray | None = None) -> Self:
        """Itself; or of a local emulator, that of all the runs, unless some points are all near."""
        (predictive := self.predictive.covering(x)).check_near(x)
        return self if predictive is self.predictive else type(self)(predictive)

    def failure_probability(self, points: Table) -> xr.DataArray:
        """The chance that the simulator fails at some points, (point,).

        Where failures look random it is their share of all runs. `attrs["skill"]` is the share of
        the log loss that the classifier saves on held-out runs.
        """
        (x, names), failures = self.ensemble.space.parse(points), self.predictive.failures
        attrs = {"skill": float(failures.skill)}
        return xr.DataArray(failures(x), {"point": names}, "point", "failure_probability", attrs)

    def as_function(self) -> Function:
        """A pure JAX function from one point (input,) to the mean and the variance.

        Each is shaped as one run's output, and for several variables is a dict by name. It works
        under `jit`, `grad` and `vmap`, and it does not check for extrapolation. A text input is
        given by its position in `ensemble.categories`.
        """
        with jax.ensure_compile_time_eval():  # the caller may be tracing
            each = [as_function(part.joint, part.runs) for part in self.predictive.parts]

        def by_name(theta: Array) -> Any:
            by_statistic = zip(*(function(theta) for function in each))
            return tuple(dict(zip(self.ensemble.variables, arrays)) for arrays in by_statistic)

        return each[0] if len(each) == 1 else by_name

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, which says whether it is held fixed or sits on a bound."""
        return self.ensemble.columns.stacked([fit.table() for fit in self.predictive.fits])

    @property
    def waic(self) -> pd.Series:
        """The mixture model's WAIC for each number of regions that it tried."""
        tables = self.fit.model.tables(self.fit.constants) if len(self.parts) == 1 else {}
        if "WAIC" not in tables:
            raise AttributeError('Only one variable with model="mixture" has a WAIC table.')
        return tables["WAIC"]

    @working("Preparing the data for ArviZ")
    def to_arviz(self) -> Any:
        """The fit as ArviZ data: an InferenceData or a DataTree, by ArviZ's version.

        Its `log_likelihood` holds the density of each run given all the others. A MAP fit is one
        chain of one draw.
        """
        return densities.to_arviz(self.fit)

    def save(self, path: archive.PathLike) -> None:
        """Write the emulator and its runs to one NetCDF file, which `load` reads."""
        if any(fit.has_unrepeatable_errors for fit in self.predictive.fits):
            # Those take a while to find, and meanwhile the fit itself must not be at risk.
            archive.save(path, "emulator", *self.predictive.pack(complete=False))
        archive.save(path, "emulator", *self.predictive.pack())

    def headline(self) -> str:
        title = self.ensemble.columns.title
        return f"the {self.model} model of {title}, with {_METHODS[self.method]}"

    def all_notes(self) -> list[str]:
        """`notes`, with the models' advice and what the failed runs show."""
        advice = by_variable(self.ensemble.variables, [fit.advice for fit in self.predictive.fits])
        return advice + self.notes + self.predictive.failures.notes

    def same_as(self, other: "Emulator") -> bool:
        """Whether both are one fit of the same runs. A local one stands for its fit of all runs too."""
        if (self.predictive.whole is None) != (other.predictive.whole is None):
            each = (one.predictive.whole or one.predictive for one in (self, other))
            return Emulator.same_as(*map(Emulator, each))
        runs, others = self.ensemble, other.ensemble
        alike = np.array_equal(runs.x, others.x) and np.array_equal(runs.y, others.y)
        return alike and self.parameters.equals(other.parameters)

    def to_summary(self) -> Summary:
        whole, headline = self.predictive, self.headline()
        parts: list[Part] = [f"It is {headline}."]
        details: list[Part] = [self.summary()]
        if len(self.parts) == 1:
            parts[:0] = words.typical_error(self.fit)
            parts += [
                f"{self.ensemble.headline()}. {self.fit.convergence()}",
                *words.parameters(self.fit),
            ]
        else:
            parts += [f"{self.ensemble.headline()}.", words.by_variable(whole)]
            details[:0] = [f"{fit.runs.variable.name}: {fit.convergence()}" for fit in whole.fits]
        return Summary(
            words.answer(whole),
            parts,
            verdicts.on_emulator(whole),
            VALIDATE,
            details,
            notes=self.all_notes(),
            warnings=self.warnings,
        )


def predictive_of(emulator: object) -> Predictive:
    """What an analysis sees of an emulator. Anything else is refused."""
    if not isinstance(emulator, Emulator):
        raise InputError(
            f"This needs a fitted emulator, not a {type(emulator).__name__}. Make one with fit() "
            "or load()."
        )
    return emulator.predictive
