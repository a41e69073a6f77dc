"""The search for the view in which the runs are smoothest, a step at a time, by held-out score."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.link import make_link
from stilt_bayes.support.arrays import strided
from stilt_bayes.support.threads import one_blas_thread
from stilt_bayes.views import cycles, filling, outputs, regimes, registration, scales
from stilt_bayes.views.options import TransformOptions
from stilt_bayes.views.outliers import without_outliers
from stilt_bayes.views.screening import ScreeningGP, leading
from stilt_bayes.views.trial import Trial

_LEAST_RUNS = 10  # with fewer, held-out scores are too noisy to choose by
_LEAST_TIMES = 16  # for a shape to be aligned
_RIGID = 0.98  # the share of the variance in three components, above which nothing moves in time
# The model follows a moving feature better than the screening GP does, so a registration must gain more.
_ALIGNED = 0.6
_RUNS, _COLUMNS = 400, 500  # that show whether anything does
# Going on past a limit costs little, so it need gain less than other views. A transform that gains
# even less is still followed up, since a later step may need it.
_CONTINUED, _PROMISING = 0.9, 0.95


def moves_in_time(y: np.ndarray, rigid: float = _RIGID) -> bool:
    """Whether the runs have too many shapes to be mere sums of a few."""
    return (
        y.shape[1] >= _LEAST_TIMES
        and leading(y[:_RUNS, strided(y.shape[1], _COLUMNS)], 3)[1].sum() < rigid
    )


def _aligned(trial: Trial, start: ScreeningGP, origins: np.ndarray) -> Iterator[Trial]:
    """Many cycles look like noise until they are aligned, so they go back to the search's start."""
    order, fresh = trial.runs.variable.order, replace(start, trusted=trial.gp.trusted)
    for as_cycles, table in cycles.tables(trial.series, trial.runs.variable.elapsed):
        yield trial.refitted(
            table=table, registration=as_cycles, gaps=None, gp=fresh, origins=origins
        )
    for kind in registration.MOVES:
        moves = registration.register(trial.series[:, order], kind)
        covering, length = registration.Registration.covering(trial.series, moves, order)
        table, gaps = covering.table(trial.series, moves, length)
        held = trial.refitted(table=table, registration=covering, gaps=None)
        yield held
        if held.score < 2 * trial.score:
            shapes = filling.recurring(table[:, :-2], gaps[:, :-2])
            yield held.refitted(table=np.hstack([shapes, table[:, -2:]]))
            for _ in range(2):
                held = held.refitted(table=filling.across(table, gaps, held.gp), gaps=gaps)
            yield held


def _rejudged(trial: Trial) -> Trial:
    """With outliers judged afresh, since a view may have made sense of them."""
    if trial.gps:
        return replace(trial, gps=tuple(without_outliers(one, trial.table) for one in trial.gps))
    if not trial.gp.trusted.all():
        trial = trial.refitted(gp=replace(trial.gp, trusted=np.ones(len(trial.table), dtype=bool)))
    return replace(trial, gp=without_outliers(trial.gp, trial.table))


def _continued(trial: Trial) -> Trial:
    return trial.improved(outputs.continued(trial), _CONTINUED)


def outliers_among(runs: Runs) -> np.ndarray:
    """A mask of the runs that the others cannot begin to explain, with no change of view."""
    if len(runs) < _LEAST_RUNS:
        return np.zeros(len(runs), dtype=bool)
    z, y = scales.features(runs, scales.first_origins(runs, None))[0], runs.y
    y = y[:, strided(y.shape[1], _COLUMNS)]
    with one_blas_thread():
        return ~without_outliers(ScreeningGP.start(z, runs.repeats).fitted(y), y).trusted


def search(levels: Sequence[Runs], transforms: TransformOptions) -> Trial:
    """The best view of the last level. What the user has chosen stays as it is."""
    transforms.check(levels)
    runs, every = levels[-1], np.vstack([level.y for level in levels])
    transforms = transforms if len(runs) >= _LEAST_RUNS else transforms.and_no_more()
    origins = scales.first_origins(runs, transforms.log_inputs)
    gp = ScreeningGP.start(scales.features(runs, origins)[0], runs.repeats)
    first = _rejudged(
        Trial(runs, origins, link=make_link(every), series=runs.y, table=runs.y, gp=gp).refitted()
    )
    limits = transforms.limits or outputs.limits_of(first)
    untransformed = replace(first, link=make_link(every, limits=limits))

    # The output as it is goes on beside its best transform, which a later step may make needless.
    tried = [
        outputs.linked(untransformed, link)
        for link in outputs.links(every, limits, transforms.transform)
    ]
    best = min(tried, key=lambda trial: trial.score, default=untransformed)
    if transforms.transform not in (None, "none"):
        paths = [best]
    else:
        paths = [untransformed, best] if best.beats(untransformed, _PROMISING) else [untransformed]
    if len(levels) == 1:
        paths = [_continued(trial) for trial in paths]
    if transforms.log_inputs is None:
        paths = [scales.rescaled(trial) for trial in paths]
    if transforms.regimes:
        divided = [regimes.divided(trial) for trial in paths]
    if transforms.align and not runs.variable.is_field and moves_in_time(runs.y):
        aligned = [trial.improved(_aligned(trial, gp, origins), _ALIGNED) for trial in paths]
        if transforms.log_inputs is None:  # the scales were chosen for runs that were not aligned
            aligned = [
                candidate if candidate.registration is None else scales.rescaled(candidate)
                for candidate in aligned
            ]
        if transforms.regimes:
            divided = [
                known if new is old else known.improved([regimes.divided(new)], 1.0)
                for known, new, old in zip(divided, aligned, paths)
            ]
        paths = aligned
    paths = divided if transforms.regimes else paths
    chosen = paths[0].improved(paths[1:])
    if chosen.table is not first.table or chosen.gps:
        chosen = _rejudged(chosen)
    return scales.pruned(chosen) if transforms.idle else chosen
