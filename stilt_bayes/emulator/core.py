"""The `Emulator`: one interface to every model, fitted by either method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator import components
from stilt_bayes.emulator.function import Function, as_function
from stilt_bayes.emulator.prediction import Prediction
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.ar1 import AR1
from stilt_bayes.gp.conditioning import Withheld
from stilt_bayes.gp.likelihood import LOG_2PI
from stilt_bayes.gp.runtime import Array, compiled, numerics, to_numpy
from stilt_bayes.inference import arviz, diagnostics
from stilt_bayes.models import surrogate_class
from stilt_bayes.models.base import Surrogate
from stilt_bayes.options import Options, Unsaved
from stilt_bayes.predictor import Batches, Predictor
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.progress import task

_METHODS = {"map": "its best parameters (MAP)", "nuts": "the full posterior (NUTS)"}


@dataclass(eq=False, repr=False)
class Emulator:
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
    log_likelihood: float
    converged: bool
    notes: list[str]
    warnings: list[str]
    options: Options
    constants: xr.Dataset
    checks: pd.DataFrame  # a row for each parameter: its status, and R-hat and ESS after NUTS
    stats: xr.Dataset | None = None
    lower_levels: list[Runs] = field(default_factory=list)

    @property
    def model(self) -> str:
        """The model's name."""
        return self.options.model

    @property
    def method(self) -> str:
        """Either "map" or "nuts"."""
        return self.options.method

    def predict(self, points: Any, extrapolate: bool = False) -> Prediction:
        """Predict the output at new inputs.

        Args:
            points: An array (point, input), or a dict or a DataFrame that names the inputs.
            extrapolate: Allow points outside the range of the runs.
        """
        x, labels = self.ensemble.space.parse(points)
        if not extrapolate:
            self.ensemble.space.check(x)
        return Prediction(self.ensemble, self.batches(x), x, labels)

    def as_function(self) -> Function:
        """A pure JAX function from one point (input,) to the mean and the variance, each (time,).

        It works under `jit`, `grad` and `vmap`, and it does not check for extrapolation. A text
        input is given by its position in `ensemble.categories`.
        """
        ensemble = self.ensemble
        return as_function(self.predictor, ensemble.space, self._extend, ensemble.axis is None)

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
        return self.parameters[list(self.surrogate.parameters)]

    @property
    def waic(self) -> pd.Series:
        """The mixture model's WAIC for each number of regions that it tried."""
        if "waic" not in self.constants:
            raise AttributeError('Only model="mixture" has a WAIC table.')
        return self.constants["waic"].to_series()

    def to_arviz(self) -> Any:
        """The fit as ArviZ data: an InferenceData or a DataTree, by ArviZ's version.

        Its `log_likelihood` holds the density of each run given all the others. A MAP fit is one
        chain of one draw.
        """
        posterior = self.sampled()
        if self.method == "map":
            posterior = posterior.expand_dims(chain=[0], draw=[0])
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "run": self.ensemble.ids}
        densities = self._run_densities.reshape(
            posterior.sizes["chain"], posterior.sizes["draw"], -1
        )
        groups = {
            "posterior": posterior,
            "log_likelihood": xr.Dataset({"output": (tuple(coords), densities)}, coords),
            "observed_data": self.ensemble.output.to_dataset(name="output"),
            "constant_data": self.ensemble.design.to_dataset(),
        }
        return arviz.assemble(groups | ({} if self.stats is None else {"sample_stats": self.stats}))

    def save(self, path: archive.PathLike) -> None:
        """Write the emulator and its runs to one NetCDF file, which `load` reads."""
        archive.save(path, "emulator", *self.pack())

    def pack(self) -> tuple[archive.Groups, dict[str, Any]]:
        ensembles = [self.ensemble, *self.lower_levels]
        names = ["ensemble", *(f"level_{i + 1}" for i in range(len(self.lower_levels)))]
        checks = {
            name: ("parameter", column.to_numpy(dtype=str if name == "status" else float))
            for name, column in self.checks.items()
        }
        groups = {name: ensemble.to_dataset() for name, ensemble in zip(names, ensembles)}
        groups |= {"parameters": self.parameters, "constants": self.constants}
        groups["checks"] = xr.Dataset(checks, {"parameter": self.checks.index.to_numpy(dtype=str)})
        if self.stats is not None:
            groups["sample_stats"] = self.stats
        return groups, {
            "options": self.options.to_json(),
            "log_likelihood": self.log_likelihood,
            "converged": self.converged,
            "notes": self.notes,
            "warnings": self.warnings,
            "ensembles": {name: ensemble.notes for name, ensemble in zip(names, ensembles)},
        }

    @classmethod
    def unpack(
        cls, levels: Sequence[Runs], groups: archive.Groups, metadata: Mapping[str, Any], trend: Any
    ) -> Emulator:
        """The inverse of `pack`, given the ensembles that it wrote."""
        top, *lower = levels
        options = Options.from_json(metadata["options"])
        emulator = cls(
            top,
            groups["parameters"],
            metadata["log_likelihood"],
            metadata["converged"],
            metadata["notes"],
            metadata["warnings"],
            options,
            groups["constants"],
            groups["checks"].to_dataframe(),
            groups.get("sample_stats"),
            lower,
        )
        if isinstance(options.trend, Unsaved):
            if trend is not None:
                emulator.options = replace(options, trend=trend)
                saved, given = emulator.constants["basis"].values, evaluate_basis(trend, top.x)
            if (
                trend is None
                or saved.shape != given.shape
                or not np.allclose(saved, given, 1e-6, 0)
            ):
                raise InputError(
                    f"This emulator's trend is {options.trend.description}, and a file holds no "
                    "code. Give that same function: load(path, trend=function)."
                )
        return emulator

    def __getstate__(self) -> dict[str, Any]:
        # What is derived is rebuilt on the far side of a process boundary.
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def surrogate(self) -> Surrogate:
        return surrogate_class(self.model).build(self.ensemble, self.constants, *self.lower_levels)

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """The parameters that prediction needs, with one leading axis of draws."""
        arrays = {name: self.parameters[name].values for name in self.surrogate.parameters}
        lead = 0 if self.method == "map" else 2
        return {name: array.reshape(-1, *array.shape[lead:]) for name, array in arrays.items()}

    def thinned(self, most: int | None) -> Predictor:
        """A predictor with at most so many draws."""
        if most is not None and self.method == "map":
            return self.predictor
        x, times = self.prepare(self.ensemble.x), self.ensemble.y.shape[1]
        return Predictor(self.surrogate, self._values, x, times, most)

    @cached_property
    def predictor(self) -> Predictor:
        return self.thinned(None)

    def _extend(self, x: Array) -> Array:
        """Inputs that vary (q, m), followed by the terms of the user's own trend, if any."""
        if not callable(self.options.trend):
            return x
        space, xp = self.ensemble.space, jnp if isinstance(x, jax.Array) else np
        full = (
            space.lower * (space.lower == space.upper) + x @ np.eye(len(space.names))[space.active]
        )
        return xp.hstack([x, evaluate_basis(self.options.trend, full)])

    def prepare(self, x: Array) -> Array:
        """All inputs (q, input) as the surrogate takes them."""
        return self._extend(x[:, self.ensemble.space.active])

    def batches(self, x: np.ndarray, predictor: Predictor | None = None) -> Batches:
        return Batches.points(predictor or self.predictor, self.prepare(x))

    @cached_property
    def _run_densities(self) -> np.ndarray:
        """log p(run | the other runs, parameters), (draw, run)."""
        predictor, output = self.predictor, self.ensemble.y
        query = Withheld(predictor.x, np.arange(len(output)))
        total, parts = len(next(iter(self._values.values()))), []
        size = max(1, min(total, 50, 4_000_000 // output.size))
        with numerics(len(output)), task("Densities of runs", total) as advance:
            for start in range(0, total, size):
                rows = np.minimum(np.arange(start, start + size), total - 1)
                values = {name: array[rows] for name, array in self._values.items()}
                result = to_numpy(_left_out(predictor.surrogate, values, query, output))
                if isinstance(result, tuple):
                    result = components.log_density(
                        result[0], result[1], predictor.outline.dof
                    ).sum(axis=-1)
                parts.append(result)
                advance(size)
        return np.concatenate(parts)[:total]

    @cached_property
    def advice(self) -> list[str]:
        """A quick leave-one-out check of stilt's one variance for all times."""
        axis, output = self.ensemble.axis, self.ensemble.y
        if self.model != "stilt" or axis is None:
            return []
        mean, std = Batches.withheld(self.predictor, np.arange(len(output))).mean_and_std()
        errors = (output - mean) / std
        parts = printing.quarters(axis.order, np.ptp(output, axis=0) > 0)
        advice = printing.uneven_intervals(errors, np.abs(errors) < 1.96, parts, 0.95, self.model)
        return [advice] if advice else []

    def headline(self) -> str:
        return (
            f"the {self.model} model of {self.ensemble.columns.title}, with {_METHODS[self.method]}"
        )

    def convergence(self) -> str:
        text = "Converged" if self.converged else "Did not converge"
        if self.stats is not None:
            text += f": {diagnostics.headline(self.checks, self.stats)}"
        return f"{text}. Log-likelihood {self.log_likelihood:.4f}."

    def __repr__(self) -> str:
        lines = [f"Emulator: {self.headline()}", f"  {self.ensemble.headline()}"]
        lines += [f"  {self.convergence()}", *printing.table_lines(self.summary())]
        return "\n".join(lines + printing.remarks(self.notes + self.advice, self.warnings))


def evaluate_basis(function: Callable[[Array], Array], x: Array) -> Array:
    """A user's trend at points (q, input), checked: (q, term)."""
    traced = isinstance(x, jax.Array)
    try:
        with jax.enable_x64(True):
            terms = (jnp if traced else np).asarray(function(x), dtype=float)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "This use needs the derivative of the trend function. Write it with jax.numpy in "
            "place of numpy."
        ) from error
    if terms.ndim != 2 or len(terms) != len(x) or not (traced or np.isfinite(terms).all()):
        raise InputError(
            "The trend function must turn an array (point, input) into finite numbers (point, "
            f"term). For shape {x.shape} it gave shape {terms.shape}, or values that are not finite."
        )
    return terms


@compiled
def _left_out(surrogate: Surrogate, values: Any, query: Withheld, output: Array) -> Any:
    """For each draw, each run's joint density where time is AR(1); else errors and variances."""

    def one(value: Any) -> Any:
        forecast = surrogate.forecast(surrogate.condition(value), query)
        errors, term = output - forecast.mean, forecast.terms[0]
        if not isinstance(term.along, AR1):
            return errors, forecast.variance()
        squares = jnp.sum(term.along.whiten(errors) ** 2, axis=1) / term.spread
        log_det = output.shape[1] * (LOG_2PI + jnp.log(term.spread)) + term.along.log_det()
        return -0.5 * (squares + log_det)

    return jax.lax.map(one, values)


def check_emulator(emulator: Any) -> None:
    """Refuse anything but an emulator."""
    if not isinstance(emulator, Emulator):
        raise InputError(
            f"This needs a fitted emulator, not a {type(emulator).__name__}. Make one with fit() "
            "or load()."
        )
