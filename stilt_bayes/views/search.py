"""The search for the view in which the runs are smoothest, a step at a time, by held-out score."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.link import make_link
from stilt_bayes.views import clock, filling, outputs, regimes, scales
from stilt_bayes.views.pilot import Pilot, leading
from stilt_bayes.views.trial import Trial
from stilt_bayes.views.wild import tamed
from stilt_bayes.views.wishes import Wishes

_LEAST_RUNS = 10  # with fewer, held-out scores are too noisy to choose by
_LEAST_TIMES = 16  # for a shape to be aligned
_RIGID = 0.98  # the share of the variance in three components, above which nothing moves in time
# The model follows a moving feature better than the pilot does, so a clock must gain more.
_ALIGNED = 0.6


def moves_in_time(y: np.ndarray, rigid: float = _RIGID) -> bool:
    """Whether the runs have too many shapes to be mere sums of a few."""
    return (
        y.shape[1] >= _LEAST_TIMES
        and leading(y[:400, :: -(-y.shape[1] // 500)], 3)[1].sum() < rigid
    )


def _aligned(trial: Trial) -> Iterator[Trial]:
    order = trial.runs.variable.order
    for kind in clock.MOVES:
        moves = clock.register(trial.series[:, order], kind)
        found, length = clock.Clock.covering(trial.series, moves, order)
        table, gaps = found.table(trial.series, moves, length)
        held = trial.refitted(table=table, clock=found, gaps=None)
        yield held
        if held.score < 2 * trial.score:
            shapes = filling.recurring(table[:, :-2], gaps[:, :-2])
            yield held.refitted(table=np.hstack([shapes, table[:, -2:]]))
            for _ in range(2):
                held = held.refitted(table=filling.across(table, gaps, held.pilot), gaps=gaps)
            yield held


def _untamed(trial: Trial) -> Trial:
    """With wild runs judged afresh, since a view may have made sense of them."""
    if trial.pilots:
        return replace(trial, pilots=tuple(tamed(one, trial.table) for one in trial.pilots))
    if not trial.pilot.trusted.all():
        trial = trial.refitted(
            pilot=replace(trial.pilot, trusted=np.ones(len(trial.table), dtype=bool))
        )
    return replace(trial, pilot=tamed(trial.pilot, trial.table))


def _continued(trial: Trial) -> Trial:
    return trial.improved(outputs.continued(trial), 0.9)


def search(levels: Sequence[Runs], wishes: Wishes) -> Trial:
    """The best view of the last level. What the user has chosen stays as it is."""
    wishes.check(levels)
    runs, every = levels[-1], np.vstack([level.y for level in levels])
    wishes = wishes if len(runs) >= _LEAST_RUNS else wishes.and_no_more()
    origins = scales.first_origins(runs, wishes.log_inputs)
    pilot = Pilot.start(scales.features(runs, origins)[0], runs.repeats)
    first = _untamed(Trial(runs, origins, make_link(every), runs.y, runs.y, pilot).refitted())
    limits = wishes.limits or outputs.limits_of(first)
    plain = replace(first, link=make_link(every, limits=limits))

    # The output as it is goes on beside its best transform, which a later step may make needless.
    tried = [outputs.linked(plain, link) for link in outputs.links(every, limits, wishes.transform)]
    best = min(tried, key=lambda trial: trial.score, default=plain)
    if wishes.transform not in (None, "none"):
        paths = [best]
    else:
        paths = [plain, best] if best.beats(plain, 0.95) else [plain]
    if len(levels) == 1:
        paths = [_continued(trial) for trial in paths]
    if wishes.log_inputs is None:
        paths = [scales.rescaled(trial) for trial in paths]
    if wishes.regimes:
        divided = [regimes.divided(trial) for trial in paths]
    if wishes.align and not runs.variable.is_field and moves_in_time(runs.y):
        aligned = [trial.improved(_aligned(trial), _ALIGNED) for trial in paths]
        if wishes.regimes:
            divided = [
                known if new is old else known.improved([regimes.divided(new)], 1.0)
                for known, new, old in zip(divided, aligned, paths)
            ]
        paths = aligned
    paths = divided if wishes.regimes else paths
    found = paths[0].improved(paths[1:])
    if found.table is not first.table or found.pilots:
        found = _untamed(found)
    return scales.pruned(found) if wishes.idle else found
