"""`fit`: from runs to an emulator, through the model that the options name."""

from collections.abc import Mapping, Sequence

from stilt_bayes.emulator import cautions
from stilt_bayes.emulator.assembly import assemble
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.joint import JointEmulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models import REGISTRY, make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName, Options, TrendFunction, Unsaved
from stilt_bayes.models.common.overrides import named
from stilt_bayes.models.levels import Levels
from stilt_bayes.support.defaults import DefaultName
from stilt_bayes.support.errors import InputError, StiltBayesError, check_choice, warn
from stilt_bayes.support.executors import Pool, run_all
from stilt_bayes.support.limits import check_runs
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.threads import cores
from stilt_bayes.views.words import suggestions

BY_VARIABLE = ("model", "transform", "limits")  # options that may be dicts by variable
_LONG = 2_000_000  # the squares of the variables' numbers of runs, summed


UNASKED = DefaultName(Options.model)  # which a field overrules


def fit(
    ensemble: Runs,
    *,
    model: str = UNASKED,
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
    executor: Pool | None = None,
    jobs: int | None = None,
    progress: bool | None = None,
    **own: object,
) -> Emulator:
    """Fit an emulator. Every option has a default that works.

    A parameter's value is a number, a sequence, or a dict by input such as `{"depth": 2.0}`.

    Args:
        ensemble: The runs.
        model: "stilt", "adaptive", "conjugate" or "mixture". By default a series or a number
            gets the first, and a field the second.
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
        executor, jobs: Where several variables are fitted, as for `fit_many`. By default in this
            process, or for long fits in a process for each core.
        progress: Whether to show progress. By default it shows in terminals and notebooks.
        **own: Any further options that the model declares, such as the adaptive model's
            regimes=False and align=False.
    """
    others = ("ensemble", "executor", "jobs", "progress", "own", "others")
    given = {k: v for k, v in locals().items() if k not in others}
    with show_progress(progress):
        return announce(fit_each(ensemble, given | own, executor, jobs, suggest=True))


def options_for(runs: Runs, given: ByName, several: bool) -> Options:
    """One variable's options. Among several, a view may be given as a dict by variable."""
    given = dict(given)
    for name in BY_VARIABLE if several else ():
        if isinstance(given.get(name), Mapping):
            given[name] = given[name].get(runs.variable.name, UNASKED if name == "model" else None)
    model = given.get("model", UNASKED)
    check_choice("model", model, single_level())
    if model is UNASKED and runs.variable.is_field:
        model = next(name for name in single_level() if REGISTRY[name].takes_fields)
    return make_options(given | {"model": Options.model if model is UNASKED else model})


def fit_each(
    ensemble: Runs, given: ByName, executor: Pool | None, jobs: int | None, suggest: bool = False
) -> Emulator:
    """Fit each variable, without issuing warnings. `suggest` notes the views that would help."""
    if not isinstance(ensemble, Runs):
        check_ensemble(ensemble)
    names = ensemble.variables
    for option in BY_VARIABLE if len(names) > 1 else ():
        for name in named(given.get(option)):
            check_choice(f"output variable, for {option}=, named", name, names)
    parts = [ensemble[name] for name in names]
    tasks = [(i, ([own], options_for(own, given, len(parts) > 1))) for i, own in enumerate(parts)]
    fits = {0: run(*tasks[0][1])} if len(parts) == 1 else _run_all(tasks, names, executor, jobs)
    for own in fits.values():
        if given.get("model", UNASKED) is UNASKED and own.model != UNASKED:
            own.notes.insert(
                0, f"stilt's model is for series, so this field has the {own.model} model."
            )
        if suggest and not own.definition.finds_views:
            own.notes += suggestions(own.ensemble, own.options.wishes)
    return (
        fits[0]
        if len(parts) == 1
        else JointEmulator(ensemble, [fits[i] for i in range(len(parts))])
    )


def _run_all(
    tasks: list[tuple[int, tuple[list[Runs], Options]]],
    names: list[str],
    executor: Pool | None,
    jobs: int | None,
) -> dict[int, Emulator]:
    if jobs is None:
        # A new process takes seconds to start and to compile, which only long fits repay.
        work = sum(len(levels[0]) ** 2 for _, (levels, _) in tasks)
        jobs = min(cores(), len(tasks)) if work > _LONG else 1
    fits = {}
    with task("Fitting the variables", len(tasks)) as advance:
        for i, outcome in run_all(run, tasks, executor, jobs):
            if isinstance(outcome, StiltBayesError):
                raise type(outcome)(f"{names[i]}: {outcome}") from None
            if isinstance(outcome, BaseException):
                raise outcome
            fits[i] = outcome
            advance(1)
    return fits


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
        found = run(list(ensembles), make_options({"model": Levels.name, **options}))
        found.notes += suggestions(found.ensemble, found.options.wishes)
        return announce(found)


def run(ensembles: list[Runs], options: Options) -> Emulator:
    """Fit one ensemble, or several levels, without issuing warnings."""
    for ensemble in ensembles:
        if isinstance(ensemble, Runs):
            remedy = 'Use model="adaptive", or a subset of the runs.'
            check_runs(len(ensemble), REGISTRY[options.model].most_runs, remedy)
        check_ensemble(ensemble)
        if ensemble.variable.is_field and not REGISTRY[options.model].takes_fields:
            raise InputError(
                f"The {options.model} model is for series, and {ensemble.variable.name} is a field. "
                "Leave out model=, or fit each cell with read_grid and fit_many."
            )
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
    """Issue an emulator's warnings."""
    for message in emulator.warnings:
        warn(message)
    return emulator
