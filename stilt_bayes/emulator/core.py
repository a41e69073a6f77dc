"""The `Emulator`: one interface to every model, fitted by either method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.emulator import interpolation, refitting
from stilt_bayes.emulator.contradiction import contradiction
from stilt_bayes.emulator.densities import run_densities
from stilt_bayes.emulator.failures import Failures
from stilt_bayes.emulator.function import Function, as_function
from stilt_bayes.emulator.held_out import HeldOut
from stilt_bayes.emulator.prediction import Prediction
from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.gaps import borrowed
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import pack_runs
from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference import arviz, diagnostics
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import LEAST_RUNS, Model
from stilt_bayes.models.common.options import Options, TrendFunction
from stilt_bayes.models.common.predictor import Batches, Predictor
from stilt_bayes.models.common.surrogate import Surrogate
from stilt_bayes.support import archive, printing
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.errors import InputError, check_choice, warn
from stilt_bayes.support.summary import Summarised, Summary
from stilt_bayes.views.view import View

_VERDICT = ("log_likelihood", "converged", "notes", "warnings")
_POOLED_DRAWS = 8  # of a posterior, whose mean and variance stand for it in decisions
_METHODS = {"map": "its best parameters (MAP)", "nuts": "the full posterior (NUTS)"}


@dataclass(eq=False, repr=False)
class Emulator(Summarised):
    """A fitted emulator. `fit`, `fit_levels` and `load` make it.

    Attributes:
        ensemble: The runs that it was fitted to.
        parameters: Dataset of the model's parameters, led by (chain, draw) after NUTS.
        log_likelihood: The log-likelihood at the posterior mode.
        converged: Whether the optimiser, or after NUTS the sampler, met its checks.
        notes: What the fit decided on the user's behalf.
        warnings: Why the fit may not be trusted, each with a remedy.
    """

    ensemble: Runs
    parameters: xr.Dataset
    options: Options
    constants: xr.Dataset
    checks: pd.DataFrame  # a row for each parameter: its status, and R-hat and ESS after NUTS
    stats: xr.Dataset | None  # the sampler's
    lower_levels: list[Runs]
    log_likelihood: float
    converged: bool
    notes: list[str]
    warnings: list[str]
    held_out_errors: Float[np.ndarray, "run column"] | None = None  # once they have been found
    view: View = View()

    @property
    def model(self) -> str:
        """The model's name."""
        return self.options.model

    @property
    def method(self) -> str:
        """Either "map" or "nuts"."""
        return self.options.method

    @property
    def definition(self) -> Model:
        """The model itself."""
        return REGISTRY[self.model]

    @property
    def parts(self) -> tuple["Emulator", ...]:
        """Each variable's emulator."""
        return (self,)

    def __getitem__(self, name: str) -> "Emulator":
        """One variable's emulator."""
        return self.parts[labels.position("output variable", name, self.ensemble.variables)]

    __iter__ = None  # `[]` takes names, so Python must not count through it

    def predict(
        self,
        points: Table,
        extrapolate: bool = False,
        *,
        time: Table = None,
        held_out: bool = False,
        noise: bool = True,
    ) -> Prediction:
        """Predict the output at new inputs.

        Args:
            points: An array (point, input), or a dict or a DataFrame that names the inputs.
            extrapolate: Allow points outside the range of the runs.
            time: Times within the record, in place of its own. Between them the series is linear.
            held_out: Take the errors that held-out runs show, in place of the model's own.
            noise: Predict one run. False predicts the mean response of a noisy simulator.
        """
        x, names = self.ensemble.space.parse(points)
        self.check_points(x, extrapolate)
        return self.prediction(x, names, time, bool(held_out), bool(noise))

    def check_points(self, x: np.ndarray, extrapolate: bool) -> None:
        """Refuse points outside the runs' range, and warn of those where runs fail."""
        for part in () if extrapolate else self.parts:
            part.ensemble.space.check(x)
        if message := self.failures.warning(x):
            warn(message)

    def failure_probability(self, points: Table) -> xr.DataArray:
        """The chance that the simulator fails at some points, (point,).

        Where failures look random it is their share of all runs. `attrs["skill"]` is the share of
        the log loss that the classifier saves on held-out runs.
        """
        x, names = self.ensemble.space.parse(points)
        attrs = {"skill": float(self.failures.skill)}
        return xr.DataArray(
            self.failures(x), {"point": names}, "point", "failure_probability", attrs
        )

    @cached_property
    def failures(self) -> Failures:
        return Failures.learn(self.ensemble)

    def prediction(
        self, x: np.ndarray, names: np.ndarray, time: Table, held_out: bool, noise: bool
    ) -> Prediction:
        """`predict`, at points that have been checked."""
        axis = None if time is None else interpolation.axis_at(self.ensemble.axis, time)
        return Prediction(self, x, names, axis, held_out, noise)

    def as_function(self) -> Function:
        """A pure JAX function from one point (input,) to the mean and the variance, each as one run's output.

        It works under `jit`, `grad` and `vmap`, and it does not check for extrapolation. A text
        input is given by its position in `ensemble.categories`.
        """
        with jax.ensure_compile_time_eval():  # the caller may be tracing
            predictor = self.predictor
        return as_function(predictor, self.ensemble.space, self.extend, self.ensemble.variable)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, which says whether it is held fixed or sits on a bound."""
        parts = (
            self.sampled(),
            self.parameters.drop_vars(self.sampled().data_vars).drop_dims("time", errors="ignore"),
        )
        table, fixed = (printing.describe(printing.flatten(part)) for part in parts)
        table = (
            pd.concat([table, fixed.set_axis(table.columns[:1], axis=1)]) if len(fixed) else table
        )
        return table.join(self.checks).fillna({"status": "derived"})

    def sampled(self) -> xr.Dataset:
        """The parameters that were sought or sampled, without the figures derived from them."""
        # A file of an earlier format lacks the parameters that a model has gained since.
        return self.parameters[
            [k for k in self.definition.surrogate.parameters if k in self.parameters]
        ]

    @property
    def waic(self) -> pd.Series:
        """The mixture model's WAIC for each number of regions that it tried."""
        tables = self.definition.tables(self.constants)
        if "WAIC" not in tables:
            raise AttributeError('Only model="mixture" has a WAIC table.')
        return tables["WAIC"]

    def to_arviz(self) -> Any:
        """The fit as ArviZ data: an InferenceData or a DataTree, by ArviZ's version.

        Its `log_likelihood` holds the density of each run given all the others. A MAP fit is one
        chain of one draw.
        """
        posterior = self.sampled()
        if self.method == "map":
            posterior = posterior.expand_dims(chain=[0], draw=[0])
        runs = self.view.kept(self.ensemble)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "run": runs.ids}
        densities = self._run_densities.reshape(
            posterior.sizes["chain"], posterior.sizes["draw"], -1
        )
        groups = {
            "posterior": posterior,
            "log_likelihood": xr.Dataset({"output": (tuple(coords), densities)}, coords),
            "observed_data": runs.output.to_dataset(name="output"),
            "constant_data": runs.design.to_dataset(),
        }
        return arviz.assemble(groups | ({} if self.stats is None else {"sample_stats": self.stats}))

    def save(self, path: archive.PathLike) -> None:
        """Write the emulator and its runs to one NetCDF file, which `load` reads."""
        archive.save(path, "emulator", *self.pack())

    def pack_with(
        self, data: xr.Dataset, settings: Metadata, notes: list[str]
    ) -> tuple[Groups, Metadata]:
        """A result of this emulator, and the emulator with it."""
        groups, metadata = self.pack()
        own = {"emulator": metadata, "settings": settings, "notes": notes}
        return {"result": data, **archive.nest("emulator", groups)}, own

    def pack(self) -> tuple[Groups, Metadata]:
        ensembles = [self.ensemble, *self.lower_levels]
        names = ["ensemble", *(f"level_{i + 1}" for i in range(len(self.lower_levels)))]
        checks = {
            name: ("parameter", column.to_numpy(dtype=str if name == "status" else float))
            for name, column in self.checks.items()
        }
        groups = {name: pack_runs(ensemble) for name, ensemble in zip(names, ensembles)}
        groups |= {"parameters": self.parameters, "constants": self.constants}
        groups["checks"] = xr.Dataset(checks, {"parameter": self.checks.index.to_numpy(dtype=str)})
        if view := self.view.to_dataset():
            groups["view"] = view
        if self.stats is not None:
            groups["sample_stats"] = self.stats
        if (
            self.held_out_errors is not None
            and self.definition.held_out_errors(self.constants) is None
        ):
            groups["held_out"] = xr.Dataset({"errors": (("run", "column"), self.held_out_errors)})
        return groups, {
            "options": self.options.to_json(),
            **{name: getattr(self, name) for name in _VERDICT},
            "ensembles": {name: ensemble.notes for name, ensemble in zip(names, ensembles)},
        }

    @classmethod
    def unpack(
        cls, levels: Sequence[Runs], groups: Groups, metadata: Metadata, trend: TrendFunction | None
    ) -> Self:
        """The inverse of `pack`, given the ensembles that it wrote."""
        top, *lower = levels
        options, constants = Options.from_json(metadata["options"]), groups["constants"]
        check_choice("model", options.model, REGISTRY)
        options = REGISTRY[options.model].revive(options, constants, top, trend)
        verdict = {name: metadata[name] for name in _VERDICT}
        checks, stats = groups["checks"].to_dataframe(), groups.get("sample_stats")
        if "held_out" in groups:
            verdict["held_out_errors"] = groups["held_out"]["errors"].values
        verdict["view"] = View.from_dataset(groups.get("view", xr.Dataset()))
        return cls(top, groups["parameters"], options, constants, checks, stats, lower, **verdict)

    def __getstate__(self) -> dict[str, object]:
        # What is derived is rebuilt on the far side of a process boundary.
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def viewed(self) -> list[Runs]:
        """The runs as the model sees them: any cheaper levels, and then the ensemble."""
        return self.view.apply([*self.lower_levels, self.ensemble])

    @cached_property
    def surrogate(self) -> Surrogate:
        *lower, top = self.viewed
        return self.definition.surrogate.build(top, self.constants, *lower)

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """The parameters that prediction needs, with one leading axis of draws."""
        arrays = {str(name): array.values for name, array in self.sampled().items()}
        lead = 0 if self.method == "map" else 2
        return {name: array.reshape(-1, *array.shape[lead:]) for name, array in arrays.items()}

    def thinned(self, most: int | None) -> Predictor:
        """A predictor with at most so many draws."""
        if most is not None and self.method == "map":
            return self.predictor
        x, times = self.prepare(self.view.kept(self.ensemble).x), self.ensemble.y.shape[1]
        return Predictor(self.surrogate, self._values, x, times, most, self.view.link)

    @cached_property
    def predictor(self) -> Predictor:
        return self.thinned(None)

    def extend(self, x: Array) -> Array:
        """The inputs that vary, (q, input), as the surrogate takes them."""
        return self.definition.extend(self.options, self.viewed[-1].space, self.view.inputs(x))

    def prepare(self, x: Array) -> Array:
        """All inputs (q, input) as the surrogate takes them."""
        return self.extend(x[:, self.ensemble.space.active])

    def batches(self, x: np.ndarray, predictor: Predictor | None = None, size: int = 0) -> Batches:
        return Batches.points(predictor or self.predictor, self.prepare(x), size)

    @cached_property
    def _run_densities(self) -> np.ndarray:
        y = self.viewed[-1].y
        return run_densities(self.predictor, self._values, y) - self.view.log_slopes(y)

    @cached_property
    def advice(self) -> list[str]:
        """What the model itself has to say of this fit."""
        return self.definition.advice(self.viewed[-1], lambda: self.predictor)

    @cached_property
    def held_out(self) -> HeldOut:
        """What the emulator gets wrong on runs that its parameters never saw. Found on first use."""
        return self.held_out_without(np.arange(0))

    def held_out_without(self, rows: np.ndarray) -> HeldOut:
        """`held_out`, from all runs but some."""
        runs, (errors, sd) = self.viewed[-1], self._misses
        known = (
            np.isfinite(errors + sd).all(axis=1)
            & refitting.standing(runs)
            & self.view.shown(runs.y)
        )
        known[rows] = False
        if known.sum() < LEAST_RUNS or not np.ptp(runs.y[known], axis=0).any():
            raise InputError(
                "Too few runs can be predicted from the others to show this emulator's errors. Add "
                "runs, or use a simpler trend=."
            )
        return HeldOut.learn(
            runs.y[known],
            borrowed(errors, runs.gaps)[known],
            sd[known] ** 2,
            runs.variable,
            np.flatnonzero(known),
        )

    @cached_property
    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's held-out error, and the sd that the model itself gives it."""
        *lower, runs = self.viewed
        if self.held_out_errors is None:
            self.held_out_errors = self.definition.held_out_errors(self.constants)
        if self.held_out_errors is None:
            fit = self.options, runs, lower, self.pooled, self._values
            self.held_out_errors = refitting.held_out_errors(*fit)
        if (sd := self.definition.held_out_sd(runs, self.constants)) is None:
            sd = refitting.left_out(self.pooled, np.arange(len(runs)), runs.repeats)[1]
        return self.held_out_errors, sd

    @cached_property
    def pooled(self) -> Predictor:
        """A predictor with few enough draws for decisions."""
        return self.thinned(_POOLED_DRAWS)

    @cached_property
    def regressed(self) -> HeldOut:
        """`held_out` for learning about inputs, where features without skill would mislead."""
        return self.held_out.regressed()

    def believed(self) -> Predictor:
        """The predictor with held-out errors in place of its own."""
        return self.held_out.believed(self.pooled)

    @cached_property
    def contradiction(self) -> str | None:
        """A warning, if left-out runs contradict the model's own covariance along time."""
        return contradiction(self.viewed[-1], self.pooled)

    def headline(self) -> str:
        return (
            f"the {self.model} model of {self.ensemble.columns.title}, with {_METHODS[self.method]}"
        )

    def convergence(self) -> str:
        text = "Converged" if self.converged else "Did not converge"
        if self.stats is not None:
            text += f": {diagnostics.headline(self.checks, self.stats)}"
        return f"{text}. Log-likelihood {self.log_likelihood:.4f}."

    def same_as(self, other: "Emulator") -> bool:
        """Whether both are one fit of the same runs."""
        runs, others = self.ensemble, other.ensemble
        alike = np.array_equal(runs.x, others.x) and np.array_equal(runs.y, others.y)
        return alike and self.parameters.equals(other.parameters)

    def _summary(self) -> Summary:
        parts = [self.ensemble.headline(), self.convergence(), self.summary()]
        notes = self.notes + self.advice + self.failures.notes
        return Summary(f"Emulator: {self.headline()}", parts, notes, self.warnings)


def check_emulator(emulator: object) -> None:
    """Refuse anything but an emulator."""
    if not isinstance(emulator, Emulator):
        raise InputError(
            f"This needs a fitted emulator, not a {type(emulator).__name__}. Make one with fit() "
            "or load()."
        )
