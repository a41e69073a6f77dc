"""Rank the models on one ensemble."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models import REGISTRY, make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support.errors import FitError, InputError, check_choice, warn
from stilt_bayes.support.executors import Pool
from stilt_bayes.support.progress import show_progress
from stilt_bayes.validation.folds import refitted_folds
from stilt_bayes.validation.scores import Scores

_ALL = single_level()


def compare_models(
    ensemble: Runs,
    models: Sequence[str] = _ALL,
    *,
    folds: int = 5,
    seed: int = 0,
    executor: Pool | None = None,
    jobs: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score each model, with its defaults, on the same refitted folds.

    Returns a row for each model, the lowest CRPS first. A model that cannot be fitted is left out
    with a warning. The options are those of `cross_validate`.
    """
    check_ensemble(ensemble)
    scores, failure = {}, InputError("Name at least one model in models=.")
    if len(names := ensemble.variables) > 1:
        shared: ByName = {"folds": folds, "seed": seed, "executor": executor, "jobs": jobs}
        each = (compare_models(ensemble[n], models, progress=progress, **shared) for n in names)
        return pd.concat(each, keys=names, names=["variable"])
    if tuple(models) == _ALL and ensemble.variable.is_field:
        models = [name for name in models if REGISTRY[name].takes_fields]
    models = [models] if isinstance(models, str) else models
    for model in models:
        check_choice("model", model, single_level())
    for model in models:
        options = make_options({"model": model, "seed": seed})
        try:
            with show_progress(progress):
                scores[model] = refitted_folds(
                    ensemble, options, min(folds, len(ensemble)), executor, jobs
                )
        except (FitError, InputError) as error:
            failure = InputError(str(error))
            warn(f"The {model} model is left out of the comparison. {error}")
    if not scores:
        raise failure
    return ranking(scores)


def ranking(scores: Mapping[str, Scores]) -> pd.DataFrame:
    """The scores of each model as a table, the lowest CRPS first."""
    table = pd.DataFrame({model: found.scores() for model, found in scores.items()}).T
    worst = [min(found.coverage_by_quarter or [np.nan]) for found in scores.values()]
    table = table[["crps", "rmse", "interval_score", "coverage"]].assign(
        coverage_worst_quarter=worst
    )
    table = table.dropna(axis=1, how="all")
    return table.sort_values("crps").rename_axis("model")
