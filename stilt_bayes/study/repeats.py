"""Runs that are made twice, with another seed: to find out whether a simulator is stochastic, and how."""

import numpy as np

from stilt_bayes.ensemble.run_scatter import RunScatter, first_at_same_inputs
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.study.run import Run
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import counted

# One repeat that agrees shows a simulator to be deterministic. It takes so many if the simulator has a seed,
# or if its output is whole numbers, which may agree by chance.
_IN_DOUBT = 3
# Of a stochastic simulator, this share of the runs are repeats, within these ends. They need only show that
# the emulator's nugget is scatter, since all the runs measure that.
_SHARE, _ENDS = 0.1, (4, 12)


def _made(ensemble: Runs, planned: list[Run]) -> int:
    """The repeats so far. An ensemble of several waves has dropped those that were exact copies."""
    inputs = [tuple(run.inputs.values()) for run in planned if run.succeeded]
    return max(RunScatter.of(ensemble.x, ensemble.y).repeats, len(inputs) - len(set(inputs)))


def wanted(ensemble: Runs, planned: list[Run], is_seeded: bool, budget: int) -> int:
    """How many more repeats there should be."""
    if RunScatter.of(ensemble.x, ensemble.y).is_stochastic:
        total = int(np.clip(round(_SHARE * budget), *_ENDS))
    else:
        total = _IN_DOUBT if is_seeded or not (ensemble.y % 1).any() else 1
    return max(total - _made(ensemble, planned), 0)


def to_repeat(ensemble: Runs, runs: list[Run], draws: np.ndarray, count: int) -> list[Run]:
    """Of some runs, those nearest to a posterior's draws, where the scatter matters."""
    first, by_id = first_at_same_inputs(ensemble.x), {str(run.id): run for run in runs}
    offsets = (ensemble.x - np.median(draws, axis=0)) / (ensemble.x.std(axis=0) + TINY)
    order = np.lexsort([np.linalg.norm(offsets, axis=1), np.bincount(first)[first]])
    return [by_id[name] for name in map(str, ensemble.ids[order]) if name in by_id][:count]


def informative(ensemble: Runs) -> Runs:
    """Without the repeats of a deterministic simulator, which tell an emulator nothing."""
    is_first = first_at_same_inputs(ensemble.x) == np.arange(len(ensemble))
    if is_first.all() or RunScatter.of(ensemble.x, ensemble.y).is_stochastic:
        return ensemble
    return ensemble.subset(is_first)


def notes(ensemble: Runs, planned: list[Run], is_seeded: bool) -> list[str]:
    """What the repeats of a deterministic simulator showed. A calibration speaks of a stochastic one."""
    count = _made(ensemble, planned)
    if is_seeded and not count:
        return [
            "The simulator may be stochastic, but too few runs were left to repeat any. So any scatter "
            "counts as the emulator's error. Raise runs=."
        ]
    if not count or RunScatter.of(ensemble.x, ensemble.y).is_stochastic:
        return []
    return [
        f"{counted(count, 'run')} repeated an earlier run's inputs and gave the same output, so "
        "the simulator is taken to be deterministic."
    ]
