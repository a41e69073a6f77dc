"""Rank the models on one ensemble."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models import REGISTRY, make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.support.errors import FitError, InputError, check_choice, warn
from stilt_bayes.support.executors import Pool
from stilt_bayes.support.progress import working
from stilt_bayes.validation.folds import DEFAULT_FOLDS, Split
from stilt_bayes.validation.scores import Scores
from stilt_bayes.validation.withheld import Scoring, gather

_ALL = single_level()


def compare_models(
    ensemble: Runs,
    models: Sequence[str] = _ALL,
    *,
    folds: int = DEFAULT_FOLDS,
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
    models = [models] if isinstance(models, str) else models
    for model in models:
        check_choice("model", model, single_level())
    scoring, tables = Scoring(executor=executor, jobs=jobs), []
    with working("Comparing the models", progress):
        for runs in (ensemble[name] for name in ensemble.variables):
            # A model that cannot take this output is worth a warning only if it was asked for.
            suitable = [
                m for m in models if tuple(models) != _ALL or REGISTRY[m].takes(runs.variable)
            ]
            split = Split(folds=min(folds, len(runs)), seed=seed)
            tables.append(_compared(runs, suitable, split, scoring))
    return ensemble.columns.stacked(tables)


def _compared(runs: Runs, models: Sequence[str], split: Split, scoring: Scoring) -> pd.DataFrame:
    """One variable's ranking. No model is fitted to all its runs."""
    scores, failure = {}, InputError("Name at least one model in models=.")
    for model in models:
        options = make_options({"model": model, "seed": split.seed})
        try:
            scored = scoring.refitted([runs], options, split.of(runs)[0], [])
            data = gather(runs, np.arange(len(runs)), scored)
            scores[model] = Scores(runs, data, {"level": scoring.level})
        except (FitError, InputError) as error:
            failure = InputError(str(error))
            warn(f"The {model} model is left out of the comparison. {error}")
    if not scores:
        raise failure
    return ranking(scores)


def ranking(scores: Mapping[str, Scores]) -> pd.DataFrame:
    """The scores of each model as a table, the lowest CRPS first."""
    table = pd.DataFrame({model: validation.scores() for model, validation in scores.items()}).T
    worst = [min(validation.coverage_by_quarter or [np.nan]) for validation in scores.values()]
    table = table[["crps", "rmse", "interval_score", "coverage"]].assign(
        coverage_worst_quarter=worst
    )
    table = table.dropna(axis=1, how="all")
    return table.sort_values("crps").rename_axis("model")
