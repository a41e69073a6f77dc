"""`fit`: from runs to an emulator, through the model that the options name."""

from collections.abc import Mapping, Sequence

from stilt_bayes.emulator import cautions
from stilt_bayes.emulator.assembly import assemble
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models import REGISTRY, make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName, Options, TrendFunction, Unsaved
from stilt_bayes.models.levels import Levels
from stilt_bayes.support.errors import InputError, check_choice, warn
from stilt_bayes.support.progress import show_progress
from stilt_bayes.views.words import suggestions


def fit(
    ensemble: Runs,
    *,
    model: str = "stilt",
    method: str = "map",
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
    progress: bool | None = None,
    **own: object,
) -> Emulator:
    """Fit an emulator. Every option has a default that works.

    A parameter's value is a number, a sequence, or a dict by input such as `{"depth": 2.0}`.

    Args:
        ensemble: The runs.
        model: "stilt", "adaptive", "conjugate" or "mixture".
        method: "map" for the best parameters, or "nuts" for their posterior.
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
        progress: Whether to show progress. By default it shows in terminals and notebooks.
        **own: Any further options that the model declares, such as the adaptive model's
            regimes=False and align=False.
    """
    given = {k: v for k, v in locals().items() if k not in ("ensemble", "progress", "own")}
    check_choice("model", model, single_level())
    options = make_options(given | own)
    with show_progress(progress):
        return announce(run([ensemble], options))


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
    with show_progress(progress):
        return announce(run(list(ensembles), make_options({"model": Levels.name, **options})))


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
    *lower, top = ensembles
    with numerics(max(map(len, ensembles))):
        emulator = assemble(
            top, lower, options, *REGISTRY[options.model].fit_through(options, ensembles)
        )
    emulator.warnings += cautions.pairing(emulator)
    return emulator


def announce(emulator: Emulator) -> Emulator:
    """Note any view that would help an emulator, and issue its warnings."""
    if not emulator.definition.finds_views:
        emulator.notes += suggestions(emulator.ensemble, emulator.options.wishes)
    for message in emulator.warnings:
        warn(message)
    return emulator
