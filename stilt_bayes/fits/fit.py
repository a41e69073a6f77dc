"""The `Fit`: one variable's view, model and parameters."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from stilt_bayes.ensemble.crashes import blown_up
from stilt_bayes.ensemble.gaps import borrowed
from stilt_bayes.ensemble.run_scatter import RunScatter
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits import refitting
from stilt_bayes.fits.accuracy import RUNS_AN_INPUT, Accuracy, covered, score
from stilt_bayes.fits.contradiction import contradiction
from stilt_bayes.fits.error_model import ErrorModel, HeldOut
from stilt_bayes.inference import diagnostics
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import LEAST_RUNS, Model
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.predictor import InputMap, Predictor
from stilt_bayes.models.common.surrogate import Surrogate
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import InputError
from stilt_bayes.views.search import outliers_among
from stilt_bayes.views.view import View

POOLED_DRAWS = 8  # of a posterior: enough for the mean and the variance that decisions take from it


class Errors(StrEnum):
    """Which errors a prediction has. Files hold these values."""

    OWN = "own"  # those that the model assumes
    HELD_OUT = "held_out"  # those that held-out runs show
    REGRESSED = "regressed"  # the same, once the mean is rid of what has no skill: see `Regression`


@dataclass
class Learnt:
    """What is found on first use, and from then on is saved with the fit."""

    errors: Float[np.ndarray, "run column"] | None = None  # from refitted folds
    models: dict[Errors, ErrorModel] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model, fitted to the runs of one variable."""

    runs: Runs
    lower_levels: list[Runs]
    options: Options
    view: View
    parameters: xr.Dataset  # led by (chain, draw) after NUTS
    constants: xr.Dataset  # what the fit settled beside them
    checks: pd.DataFrame  # a row for each parameter: its status, and R-hat and ESS after NUTS
    stats: xr.Dataset | None  # the sampler's
    log_likelihood: float
    converged: bool
    notes: list[str]
    warnings: list[str]
    learnt: Learnt = field(default_factory=Learnt)
    versions: dict[str, str] = field(default_factory=dict)  # that fitted it, where they are known

    def __getstate__(self) -> dict[str, object]:
        # What is derived is rebuilt on the far side of a process boundary.
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @property
    def model(self) -> Model:
        """The model itself."""
        return REGISTRY[self.options.model]

    @property
    def regimes(self) -> np.ndarray | None:
        """If the runs fall into regimes: that of each run which the view keeps."""
        return self.model.regimes(self.constants)

    @cached_property
    def rare(self) -> Bool[np.ndarray, " run"]:
        """Of the runs which the view keeps: those that are unlike all the others, and may be real."""
        runs, apart = self.view.kept(self.runs), self.set_apart
        unlike = outliers_among(self.viewed[-1]) if apart is None else apart
        return unlike & ~blown_up(runs.y, runs.variable) if unlike.any() else unlike

    @property
    def set_apart(self) -> Bool[np.ndarray, " run"] | None:
        """Those that the model was not fitted to. None for a model that is fitted to all."""
        return self.model.set_apart(self.constants)

    @cached_property
    def viewed(self) -> list[Runs]:
        """The runs as the model sees them: any cheaper levels, and then its own."""
        return self.view.apply([*self.lower_levels, self.runs])

    @cached_property
    def surrogate(self) -> Surrogate:
        """The model with its data."""
        *lower, top = self.viewed
        return self.model.surrogate.build(top, self.constants, *lower)

    @property
    def sampled(self) -> xr.Dataset:
        """The parameters that were sought or sampled, without the figures derived from them."""
        # A file of an earlier format lacks the parameters that a model has gained since.
        return self.parameters[[k for k in self.model.surrogate.parameters if k in self.parameters]]

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """`sampled`, with one leading axis of draws."""
        arrays, lead = archive.values_of(self.sampled), 0 if self.stats is None else 2
        return {name: array.reshape(-1, *array.shape[lead:]) for name, array in arrays.items()}

    def predictor(self, draws: int | None = None) -> Predictor:
        """A predictor with the model's own errors, and at most so many draws."""
        draws = None if self.stats is None else draws
        if draws not in self._predictors:
            extend = self.model.extension(self.options, self.viewed[-1].space)
            inputs = InputMap(self.runs.space.active, self.view.origins, extend)
            x, columns = inputs(self.view.kept(self.runs).x), len(self.runs.columns)
            self._predictors[draws] = Predictor.conditioned(
                self.surrogate, self.values, x, columns, inputs, draws, self.view.link
            )
        return self._predictors[draws]

    @cached_property
    def _predictors(self) -> dict[int | None, Predictor]:
        return {}

    @property
    def pooled(self) -> Predictor:
        """A predictor with few enough draws for decisions."""
        return self.predictor(POOLED_DRAWS)

    def error_model(self, errors: Errors) -> ErrorModel:
        """The model of held-out errors of one kind."""
        if errors not in self.learnt.models:
            self.learnt.models[errors] = self.held_out(errors).model
        return self.learnt.models[errors]

    def held_out(self, errors: Errors = Errors.HELD_OUT) -> HeldOut:
        """What the fit gets wrong on runs that its parameters never saw."""
        return self._regressed if errors is Errors.REGRESSED else self._held_out

    @cached_property
    def _held_out(self) -> HeldOut:
        return self.held_out_without(np.arange(0))

    @cached_property
    def _regressed(self) -> HeldOut:
        return self._held_out.regressed()

    def held_out_without(self, rows: np.ndarray) -> HeldOut:
        """`held_out`, from all runs but some."""
        runs, (errors, sd) = self.viewed[-1], self._errors_and_sd
        known = np.isfinite(errors + sd).all(axis=1)
        known &= refitting.standing(runs) & self.view.shown(runs.y)
        known[rows] = False
        if known.sum() < LEAST_RUNS or not np.ptp(runs.y[known], axis=0).any():
            raise InputError(
                "Too few runs can be predicted from the others to show this emulator's errors. Add "
                "runs, or use a simpler trend=."
            )
        errors, rows = borrowed(errors, runs.gaps), np.flatnonzero(known)
        scatter = RunScatter.of(runs.x, runs.y)
        return HeldOut.learn(
            runs.y[rows], errors[rows], sd[rows] ** 2, runs.variable, rows, scatter
        )

    @cached_property
    def _errors_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's held-out error, and the sd that the model itself gives it."""
        runs, errors = self.viewed[-1], self.model.held_out_errors(self.constants)
        errors = self.learnt.errors if errors is None else errors
        if errors is None:
            errors = refitting.held_out_errors(self.options, self.viewed, self.pooled, self.values)
            self.learnt.errors = errors
        if (sd := self.model.held_out_sd(runs, self.constants)) is None:
            sd = refitting.left_out(self.pooled, np.arange(len(runs)), runs.repeats)[1]
        return errors, sd

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """From the held-out errors that the fit found; or else by leave-one-out, in closed form."""
        seen, optimism, inside = self.viewed[-1], "", None
        if (errors := self.model.held_out_errors(self.constants)) is None:
            mean, sd = refitting.left_out(self.pooled, np.arange(len(seen)), seen.repeats)
            errors = seen.y - mean
            inside = covered(errors, sd, self.pooled.dof)
            if self.model.tuned_on_errors or self.has_few_runs:
                optimism = (
                    "Its parameters have seen those runs, so new ones may be missed by far more."
                )
        elif self.regimes is not None:
            optimism = "Each was predicted within its own regime, which for a new run is uncertain."
        return score(self.view.kept(self.runs), self.view.link, seen.y - errors, inside, optimism)

    @property
    def has_unrepeatable_errors(self) -> bool:
        """Whether its held-out errors are yet to be found, by refits that rounding would change."""
        return self.model.samples_in_fit and self.learnt.errors is None

    @property
    def has_few_runs(self) -> bool:
        """Whether the parameters may have memorised the runs."""
        return len(self.runs) < RUNS_AN_INPUT * len(self.runs.space.active)

    @cached_property
    def advice(self) -> list[str]:
        """What the model itself has to say of this fit."""
        return self.model.advice(self.viewed[-1], self.predictor)

    @cached_property
    def contradiction(self) -> str | None:
        """A warning, if left-out runs contradict the model's own covariance along time."""
        return contradiction(self.viewed[-1], self.pooled)

    def convergence(self) -> str:
        """The verdict on the fit, in words."""
        text = "Converged" if self.converged else "Did not converge"
        if self.stats is not None:
            text += f": {diagnostics.headline(self.checks, self.stats)}"
        return f"{text}. Log-likelihood {self.log_likelihood:.4f}."

    def table(self) -> pd.DataFrame:
        """A row for each parameter, which says whether it is held fixed or sits on a bound."""
        others = self.parameters.drop_vars(self.sampled.data_vars).drop_dims(
            "time", errors="ignore"
        )
        table, derived = (printing.describe(printing.flatten(x)) for x in (self.sampled, others))
        if len(derived):
            table = pd.concat([table, derived.set_axis(table.columns[:1], axis=1)])
        return table.join(self.checks).fillna({"status": "derived"})
