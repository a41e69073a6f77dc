"""The `Model`: all that the rest of the package may ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference.estimates import Estimate
from stilt_bayes.models.common.options import Options, TrendFunction
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Surrogate
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_choice
from stilt_bayes.views.search import search
from stilt_bayes.views.view import View

LEAST_RUNS = 3  # for a mean and a variance, with one left out


def check_ensemble(ensemble: object) -> None:
    """Refuse what no model can be fitted to."""
    if not isinstance(ensemble, Runs):
        raise InputError(
            f"A fit needs an Ensemble, not a {type(ensemble).__name__}. Make one with "
            "Ensemble(design, output) or read_ensemble."
        )
    if len(ensemble) < LEAST_RUNS:
        raise InputError(
            f"An emulator needs at least {LEAST_RUNS} runs, and there are {len(ensemble)}. Add "
            "runs: about ten for each input is a good start."
        )
    if not ensemble.space.active.size:
        raise InputError("No input varies between the runs. Add runs with other inputs.")
    if all((series == ensemble.y[0]).all() for series in ensemble.y[1:]):
        raise InputError(
            "The output is constant: all runs give the same values, so there is nothing to "
            "emulate. Check that the right variable was read."
        )


@dataclass
class Outcome:
    """What a model's fit returns."""

    estimate: Estimate
    dims: Mapping[str, tuple[str, ...]]  # the parameters in order, each with its dimensions
    coords: Mapping[str, object]  # of those dimensions, other than "input"
    constants: xr.Dataset  # what the fit settled beside the parameters. It is saved with them
    notes: list[str]
    derived: xr.Dataset | None = None  # further figures to show, which have no draws
    surrogate: Surrogate | None = None  # where the fit has built it already


class Model(ABC):
    """A model needs a name, a surrogate and `fit`. The rest has defaults."""

    name: ClassVar[str]
    surrogate: ClassVar[type[Surrogate]]
    options: ClassVar[
        tuple[str, ...]
    ] = ()  # its own keywords of `fit`, found in `Options.of_model`
    words: ClassVar[Mapping[str, list[str]]] = {}  # that priors= or bounds= may be, beside a dict
    trend_function: ClassVar[bool] = False  # its trend may be a function
    takes_levels: ClassVar[bool] = False  # it is fitted to several ensembles, from cheap to costly
    tuned_on_errors: ClassVar[bool] = False  # so that closed-form scores would flatter it
    samples_in_fit: ClassVar[bool] = False  # even for MAP, so that a refit varies with rounding
    finds_views: ClassVar[bool] = False  # so that none need be suggested
    takes_fields: ClassVar[bool] = True  # and not only a series or a number
    most_runs: ClassVar[int] = limits.MAX_EXACT_RUNS
    one_variance: ClassVar[bool] = False  # for the whole series

    # What a verdict says of a fit that explains little. The model itself may be why.
    if_poor: ClassVar[str] = (
        'model="adaptive" may do far better, unless the output is mostly noise or the runs too few'
    )
    # The remedies that validation gives for each fault of the intervals.
    if_narrow: ClassVar[str] = 'Try model="adaptive", or add runs.'
    if_uneven: ClassVar[str] = 'Try model="adaptive", whose variance follows the series.'
    if_nonstationary: ClassVar[str] = 'Compare it with model="adaptive" and model="mixture".'

    @abstractmethod
    def fit(self, options: Options, ensemble: Runs, /, *lower: Runs) -> Outcome:
        """Fit the runs, with the help of any cheaper levels."""

    def fit_through(self, options: Options, levels: Sequence[Runs]) -> tuple[View, Outcome]:
        """Choose the view, and fit the runs as it shows them. By default it is what was asked for."""
        transforms = options.transforms.and_no_more()
        view = search(levels, transforms).view if transforms.any else View()
        *lower, top = view.apply(levels)
        return view, self.fit(options, top, *lower)

    def takes(self, variable: Variable) -> bool:
        """Whether it can be fitted to such output."""
        return self.takes_fields or not variable.is_field

    def check(self, options: Options) -> None:
        """Refuse options that cannot be used, before any work is spent."""
        for name in ("bounds", "priors"):
            if isinstance(word := getattr(options, name), str):
                if name not in self.words:
                    raise InputError(f"For the {self.name} model, {name}= must be a dict by name.")
                check_choice(name, word, self.words[name])
        if callable(options.of_model.get("trend")) and not self.trend_function:
            raise InputError(
                'Only model="conjugate" takes a function as its trend. Give names instead.'
            )

    def extension(self, options: Options, space: InputSpace) -> Callable[[Array], Array] | None:
        """A function that adds further columns to the inputs that vary, if the surrogate takes any."""
        return None

    def revive(
        self, options: Options, constants: xr.Dataset, runs: Runs, trend: TrendFunction | None
    ) -> Options:
        """Options from a file, with the function put back that the file could not hold."""
        return options

    def advice(self, runs: Runs, predictor: Callable[[], Predictor]) -> list[str]:
        """Notes for the emulator's summary, which may take a quick check to find."""
        return []

    def held_out_errors(self, constants: xr.Dataset) -> np.ndarray | None:
        """Each run less its prediction by parameters that never saw it, if the fit found these.

        A run that the fit ignores is NaN. Without them, the model is refitted to find them.
        """
        return None

    def held_out_sd(self, runs: Runs, constants: xr.Dataset) -> np.ndarray | None:
        """The sd that it gives those errors, if the fit found that too."""
        return None

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        """What a fit of it is, for a paper. It cites as `report/references.toml` does."""
        return f"the {self.name} model"

    def tables(self, constants: xr.Dataset) -> dict[str, pd.Series]:
        """Tables to show beside the parameters, by heading."""
        return {}

    def regions(self, constants: xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
        """If it divides the inputs into regions: each run's error before that, and its region."""
        return None

    def aligns(self, constants: xr.Dataset) -> bool:
        """Whether a fit has aligned the runs in time."""
        return False

    def regimes(self, constants: xr.Dataset) -> np.ndarray | None:
        """If the runs fall into regimes: each run's, counted from 0."""
        return None

    def set_apart(self, constants: xr.Dataset) -> np.ndarray | None:
        """A mask of the runs that it was not fitted to, if it leaves out those unlike all others."""
        return None

    def lower_without(self, lower: Sequence[Runs], top: Runs, rows: np.ndarray) -> list[Runs]:
        """The cheaper levels, without their runs at the inputs of some runs of the top level."""
        return list(lower)
