"""Each variable's options and fit, in this process or in several."""

from collections.abc import Mapping, Sequence

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits.assembly import fit_runs
from stilt_bayes.fits.fit import Fit
from stilt_bayes.models import REGISTRY, make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.common.overrides import named
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.errors import StiltBayesError, check_choice
from stilt_bayes.support.executors import Pool, results_of
from stilt_bayes.support.progress import task
from stilt_bayes.support.threads import cores

BY_VARIABLE = ("model", "transform", "limits")  # options that may be dicts by variable
# A new process takes seconds to start and to compile, which only long fits repay: those in which
# the squares of the variables' numbers of runs add up to more than this.
_LONG = 2_000_000


def options_for(runs: Runs, given: ByName, several: bool) -> Options:
    """One variable's options. Among several, a view may be given as a dict by variable."""
    given = dict(given)
    for name in BY_VARIABLE if several else ():
        if isinstance(given.get(name), Mapping):
            given[name] = given[name].get(runs.variable.name)
    if (model := given.get("model")) is None:
        model = next(name for name in single_level() if REGISTRY[name].takes(runs.variable))
    check_choice("model", model, single_level())
    return make_options(given | {"model": model})


def fit_each(
    ensemble: Runs, given: ByName, executor: Pool | None, jobs: int | None, suggest: bool = False
) -> Emulator:
    """Fit each variable, without issuing warnings. `suggest` notes the views that would help."""
    if not isinstance(ensemble, Runs):
        check_ensemble(ensemble)
    names, several = ensemble.variables, len(ensemble.variables) > 1
    for option in BY_VARIABLE if several else ():
        for name in named(given.get(option)):
            check_choice(f"output variable, for {option}=, named", name, names)
    tasks = []
    for name in names:
        runs, notes = ensemble[name], []
        options = options_for(runs, given, several)
        if given.get("model") is None and options.model != Options.model:
            notes = [f"stilt's model is for series, so this field has the {options.model} model."]
        tasks.append(([runs], options, notes, suggest))
    fits = _fit_all(tasks, executor, jobs) if several else [fit_runs(*tasks[0])]
    return Emulator(Predictive(ensemble, tuple(fits)))


def _fit_variable(levels: list[Runs], options: Options, notes: list[str], suggest: bool) -> Fit:
    """`fit_runs`, with the variable's name in any error."""
    try:
        return fit_runs(levels, options, notes, suggest)
    except StiltBayesError as error:
        raise type(error)(f"{levels[-1].variable.name}: {error}") from None


def _fit_all(tasks: Sequence[tuple], executor: Pool | None, jobs: int | None) -> list[Fit]:
    """`fit_runs` with each variable's arguments."""
    if jobs is None:
        work = sum(len(levels[0]) ** 2 for levels, *_ in tasks)
        jobs = min(cores(), len(tasks)) if work > _LONG else 1
    with task("Fitting the variables", len(tasks)) as advance:
        return results_of(_fit_variable, tasks, executor, jobs, advance)
