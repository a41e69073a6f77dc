"""`fit`: from runs to an emulator, through the model that the options name."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits.assembly import fit_runs
from stilt_bayes.fitting.variables import fit_each
from stilt_bayes.models import make_options
from stilt_bayes.models.adaptive import Adaptive
from stilt_bayes.models.common.options import ByName, TrendFunction
from stilt_bayes.models.levels import Levels
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.errors import InputError, warn_of_result
from stilt_bayes.support.executors import Pool
from stilt_bayes.support.progress import working

if TYPE_CHECKING:
    from stilt_bayes.calibration.posterior.calibration import Calibration


def fit(
    ensemble: Runs,
    *,
    model: str | None = None,
    method: str = "map",
    within: "Calibration | None" = None,
    log_inputs: Sequence[str] | str | bool | None = None,
    transform: str | bool | None = None,
    limits: Sequence[float | None] | bool | None = None,
    trend: str | Sequence[str] | TrendFunction | None = None,
    fix_trend: bool | None = None,
    parameters: ByName | None = None,
    priors: ByName | str | None = None,
    bounds: ByName | str | None = None,
    start: ByName | None = None,
    starts: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    time_step: float | None = None,
    regions: int | None = None,
    conjugate_prior: ByName | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 200,
    target_accept: float | None = None,
    seed: int = 0,
    executor: Pool | None = None,
    jobs: int | None = None,
    progress: bool | None = None,
    **model_options: object,
) -> Emulator:
    """Fit an emulator. Every option has a default that works.

    A parameter's value is a number, a sequence, or a dict by input such as `{"depth": 2.0}`.

    Args:
        ensemble: The runs.
        model: "stilt", "adaptive", "conjugate" or "mixture". By default a series or a number
            gets the first, and a field the second.
        method: "map" for the best parameters, or "nuts" for their posterior.
        within: An earlier calibration, whose ranges and priors the emulator then keeps. If the runs
            near its posterior are predicted much better without the others, the emulator is local:
            there it is fitted to those alone. The default model is the adaptive one.
        log_inputs: The inputs to take on a log scale. The adaptive model finds these three views by
            itself; False switches one off.
        transform: The scale of the output: "log", "sqrt", "asinh" or "logit".
        limits: The output's (floor, ceiling), of which either may be None.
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
        executor, jobs: Where several variables are fitted, as for `fit_many`. By default in this
            process, or for long fits in a process for each core.
        progress: Whether to show the progress of work that takes more than a few seconds. By
            default it shows, unless the environment has STILT_BAYES_PROGRESS=off.
        **model_options: Any further options that the model declares, such as the adaptive model's
            regimes=False and align=False.
    """
    others = ("ensemble", "within", "executor", "jobs", "progress", "model_options", "others")
    given = {k: v for k, v in locals().items() if k not in others} | model_options
    with working("Fitting the emulator", progress):
        if within is None:
            return announce(fit_each(ensemble, given, executor, jobs, suggest=True))
        from stilt_bayes.fitting.refit import refit  # slow to import, and a first fit has no need

        given["model"] = model or Adaptive.name
        fitted = functools.partial(fit_each, executor=executor, jobs=jobs)
        return announce(refit(ensemble, within, given, fitted))


def fit_levels(
    ensembles: Sequence[Runs], *, progress: bool | None = None, **options: object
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
    with working("Fitting the emulator", progress):
        chosen = make_options({"model": Levels.name, **options})
        top_level = fit_runs(list(ensembles), chosen, suggest=True)
        return announce(Emulator(Predictive(top_level.runs, (top_level,))))


def announce(emulator: Emulator) -> Emulator:
    """Issue an emulator's warnings."""
    warn_of_result(emulator.warnings)
    return emulator
