"""From an ensemble to an emulator. Each model's procedure has a file of its own."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models import MODELS, SINGLE_LEVEL
from stilt_bayes.options import Options, Unsaved
from stilt_bayes.support.errors import InputError, check_choice, check_count, listing, warn
from stilt_bayes.support.progress import show_progress

# The options that only some models take.
_TAKEN_BY = {
    "trend": ("stilt", "conjugate", "mixture", "levels"),
    "fix_trend": ("stilt",),
    "time_step": ("stilt",),
    "regions": ("mixture",),
    "conjugate_prior": ("conjugate",),
}
LEAST_RUNS = 3


def fit(
    ensemble: Runs,
    *,
    model: str = "stilt",
    method: str = "map",
    trend: str | Sequence[str] | Callable[[Any], Any] | None = None,
    fix_trend: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | str | None = None,
    bounds: Mapping[str, Any] | str | None = None,
    start: Mapping[str, Any] | None = None,
    starts: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    time_step: float | None = None,
    regions: int | None = None,
    conjugate_prior: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 200,
    target_accept: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Emulator:
    """Fit an emulator. Every option has a default that works.

    A parameter's value is a number, a sequence, or a dict by input such as `{"depth": 2.0}`.

    Args:
        ensemble: The runs.
        model: "stilt", "adaptive", "conjugate" or "mixture".
        method: "map" for the best parameters, or "nuts" for their posterior.
        trend: "linear" (the default: all inputs and time), "constant", or names of inputs and
            "time". The conjugate model also takes a function (point, input) -> (point, term).
        fix_trend: Hold stilt's β at least squares. By default it is held for "map" only.
        parameters: Values to hold fixed, by name.
        priors: NumPyro distributions in place of the default priors, by name. The mixture model
            also takes "paper".
        bounds: (lower, upper) by name. stilt's model also takes "stilt" or "scaled".
        start: Values to start the search from, by name, beside the automatic starts.
        starts: How many starts to climb from. With `start`, 1 climbs from it alone.
        tolerance: Stop once a step gains less log-likelihood than this for each output value.
        max_iterations: The most steps of one climb.
        time_step: The time over which stilt's ρ is the correlation. By default the median step.
        regions: The mixture model's number of regions. By default WAIC chooses it.
        conjugate_prior: The conjugate model's normal-inverse-gamma prior, with the keys "mean",
            "covariance", "shape" and "scale".
        chains: The number of NUTS chains.
        draws: Draws for each chain. By default 500, and more until the chains agree.
        warmup: Iterations for each chain to tune itself.
        target_accept: NUTS's acceptance rate. By default it is raised after divergences.
        seed: The seed of all random choices.
        progress: Whether to show progress. By default it shows in terminals and notebooks.
    """
    given = locals()
    check_choice("model", model, SINGLE_LEVEL)
    options = make_options({field.name: given[field.name] for field in fields(Options)})
    with show_progress(progress):
        return announce(run([ensemble], options))


def fit_levels(
    ensembles: Sequence[Runs], *, progress: bool | None = None, **options: Any
) -> Emulator:
    """Emulate the costliest of several versions of a simulator, with the help of the cheaper.

    Args:
        ensembles: Two or more ensembles with the same inputs and times, from cheap to costly.
        progress: As for `fit`.
        **options: The options of `fit`, other than `model` and those of a single model.
    """
    if isinstance(ensembles, Runs) or len(ensembles) < 2:
        raise InputError("fit_levels needs a list of two or more ensembles, from cheap to costly.")
    if "model" in options:
        raise InputError("fit_levels has a model of its own. Leave out model=.")
    with show_progress(progress):
        return announce(run(list(ensembles), make_options({"model": "levels", **options})))


def _plain(value: Any) -> Any:
    """A labelled array of parameters as a dict by label."""
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in ("input", "term"):
        value = value.to_series() if value.dims[0] in value.coords else value
    if isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value.index):
        return value.to_dict()
    return value.values if isinstance(value, xr.DataArray) else value


def make_options(given: dict[str, Any]) -> Options:
    """Check the keywords of `fit`."""
    for name in given:
        check_choice("option", name, [field.name for field in fields(Options)])
    for name in ("parameters", "start", "priors", "bounds", "conjugate_prior"):
        value = given.get(name)
        if isinstance(value, Mapping):
            given[name] = {str(key): _plain(item) for key, item in value.items()}
        elif value is not None and not (isinstance(value, str) and name in ("priors", "bounds")):
            raise InputError(f'{name}= must be a dict by name, such as {{"rho": ...}}.')
    options = Options(**given)
    check_choice("model", options.model, MODELS)
    check_choice("method", options.method, ["map", "nuts"])
    for name, models in _TAKEN_BY.items():
        if getattr(options, name) is not None and options.model not in models:
            raise InputError(
                f"{name}= is not an option of the {options.model} model, only of: "
                f"{listing(models)}. Leave it out."
            )
    for name, model in (("bounds", "stilt"), ("priors", "mixture")):
        if isinstance(getattr(options, name), str) and options.model != model:
            raise InputError(f"For the {options.model} model, {name}= must be a dict by name.")
    if callable(options.trend) and options.model != "conjugate":
        raise InputError(
            'Only model="conjugate" takes a function as its trend. Give names instead.'
        )
    for name in ("starts", "max_iterations", "regions"):
        if getattr(options, name) is not None:
            check_count(name, getattr(options, name))
    for name in ("tolerance", "time_step"):
        if getattr(options, name) is not None and not 0 < getattr(options, name) < np.inf:
            raise InputError(f"{name} must be a positive number, not {getattr(options, name)!r}.")
    _ = options.sampling  # checks the sampler's settings
    return options


def check_ensemble(ensemble: Any) -> None:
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


def run(ensembles: list[Runs], options: Options) -> Emulator:
    """Fit one ensemble, or several levels, without issuing warnings."""
    for ensemble in ensembles:
        check_ensemble(ensemble)
    priors = options.priors.values() if isinstance(options.priors, Mapping) else []
    for prior in priors:
        if isinstance(prior, Unsaved):
            raise InputError(
                f"A file cannot hold {prior.description}, so this emulator cannot be refitted. "
                "Fit it again from Python, or pass refit=False."
            )
    procedure = importlib.import_module(f"{__name__}.{options.model}")
    with numerics(max(map(len, ensembles))):
        return procedure.fit(options, *ensembles)


def announce(emulator: Emulator) -> Emulator:
    """Issue an emulator's warnings."""
    for message in emulator.warnings:
        warn(message)
    return emulator
