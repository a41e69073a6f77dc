"""`combine`: several waves of runs as one ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.places import Places
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.units import one_unit
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.layout.design import recognise_design
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.paths import Files
from stilt_bayes.io.reader import read_ensemble
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import Kind, Note, left_out, of_kind


@dataclass(frozen=True)
class _Wave:
    """A wave, with masks of its good and its failed runs that no earlier wave holds."""

    runs: Runs
    good: np.ndarray
    failed: np.ndarray

    @property
    def ids(self) -> list[str]:
        """Those of its new runs, with the failed ones last."""
        return [str(x) for x in (*self.runs.ids[self.good], *self.runs.failed.index[self.failed])]


def combine(ensembles: Sequence[Runs]) -> Ensemble:
    """Waves of runs as one ensemble, with their failed runs.

    They need the same inputs and variables, in any order, and the same grid. Times that one of them
    lacks are left out. Where a wave repeats earlier ids, its own get a suffix such as `_wave2`.
    """
    waves = [] if isinstance(ensembles, Runs) or not np.iterable(ensembles) else list(ensembles)
    if not waves or not all(isinstance(wave, Runs) for wave in waves):
        raise InputError("combine takes a list of ensembles, as in combine([wave1, wave2]).")
    first, notes = waves[0], [f"Combined {len(waves)} waves of {listing(map(len, waves))} runs."]
    notes += [
        Note(f"Wave {i}: {note}", Kind.LEFT_OUT)
        for i, wave in enumerate(waves, 1)
        for note in of_kind(wave.notes, Kind.LEFT_OUT)
    ]
    new = _without_copies(waves, notes)
    good = {i: wave.runs.subset(wave.good) for i, wave in enumerate(new, 1) if wave.good.any()}
    limits.check_runs(sum(map(len, good.values())))
    ids = _distinct_ids(new, notes)
    inputs = [
        _inputs(wave.runs, first, i)[np.r_[wave.good, wave.failed]] for i, wave in enumerate(new, 1)
    ]
    every = pd.concat(table.set_axis(own) for table, own in zip(inputs, ids))
    ran = np.concatenate([np.arange(len(own)) < wave.good.sum() for wave, own in zip(new, ids)])
    hints = Hints(inputs=first.inputs, id_column=False)
    design = recognise_design(every[ran].reset_index(drop=True), hints)
    design.ids, design.failed = labels.tidy_ids(every.index[ran]), every[~ran].rename_axis("run")
    design.units = [
        one_unit(
            [wave.space.units[wave.space.index(name)] for wave in waves], f"The waves give {name}"
        )
        for name in first.inputs
    ]
    parts = []
    for name in first.variables:
        own = [_variable(wave, name, first, i) for i, wave in good.items()]
        has = np.concatenate(
            [np.isin(wave.ids, part.ids) for wave, part in zip(good.values(), own)]
        )
        table = replace(design, values=design.values[has], ids=design.ids[has])
        y, columns = _stacked(own, notes)
        parts.append(Ensemble.of(table, y, columns, notes))
    return Ensemble.joined(design, parts, notes) if len(parts) > 1 else parts[0]


def read_waves(waves: Sequence[Files], **options: Any) -> Ensemble:
    """Each wave's files as one ensemble. The options are those of `read_ensemble`."""
    found = [read_ensemble(design, output, **options) for design, output in waves]
    return found[0] if len(found) == 1 else combine(found)


def _without_copies(waves: list[Runs], notes: list[str]) -> list[_Wave]:
    """Without the runs that an earlier wave holds too, as where each file has all runs so far."""
    seen: set[bytes] = set()
    kept = []
    for wave in waves:
        keys = [x.tobytes() + y.tobytes() for x, y in zip(wave.x, wave.known)]
        new = np.array([key not in seen for key in keys])
        seen.update(keys)
        if not new.all():
            notes.append(
                left_out(f"{counted(int((~new).sum()), 'run')} that an earlier wave has too")
            )
        failed = np.array([x.tobytes() not in seen for x in wave.failed_x], bool)
        seen.update(x.tobytes() for x in wave.failed_x)
        kept.append(_Wave(wave, new, failed))
    return kept


def _distinct_ids(waves: list[_Wave], notes: list[str]) -> list[list[str]]:
    """Each wave's ids, and then those of its failed runs."""
    found: list[list[str]] = []
    for i, wave in enumerate(waves, 1):
        own, taken = wave.ids, {label for earlier in found for label in earlier}
        if not taken.isdisjoint(own):
            while not taken.isdisjoint(own):
                own = [f"{label}_wave{i}" for label in own]
            notes.append(f"Wave {i} repeats earlier ids, so its own read {listing(own, 2)}.")
        found.append(own)
    return found


def _inputs(wave: Runs, first: Runs, number: int) -> pd.DataFrame:
    """A wave's inputs, with those of its failed runs last, under the first wave's names."""
    located = (labels.locate(name, wave.inputs) for name in first.inputs)
    found = [i for i in located if i is not None]
    if not len(wave.inputs) == len(first.inputs) == len(found):
        raise InputError(
            f"Wave {number} has the inputs {listing(wave.inputs)}, and the first has "
            f"{listing(first.inputs)}. Give both the same, with the value of any that was held."
        )
    if (odd := wave.space.text[found] != first.space.text).any():
        name = first.inputs[int(odd.argmax())]
        raise InputError(f"{name} is text in one wave and a number in another. Spell it alike.")
    table = pd.concat([wave.space.table(wave.x), wave.space.table(wave.failed_x)])
    return table.iloc[:, found].set_axis(first.inputs, axis=1)


def _variable(wave: Runs, name: str, first: Runs, number: int) -> Runs:
    if len(wave.variables) == len(first.variables) == 1 and "output" in (name, *wave.variables):
        return wave
    if labels.locate(name, wave.variables) is None or len(wave.variables) != len(first.variables):
        raise InputError(
            f"Wave {number} has the variable {listing(wave.variables)}, and the first has "
            f"{listing(first.variables)}. Read the same from each, or name it with variable=."
        )
    return wave[name]


def _grid(runs: Runs) -> object:
    places = runs.variable.places
    dims = () if places is None else [(d, tuple(places.mask[d].values)) for d in places.mask.dims]
    return runs.axis is None, dims


def _stacked(waves: list[Runs], notes: list[str]) -> tuple[np.ndarray, Columns]:
    """One variable's values, at the times that all waves have and the cells that any has."""
    variable = waves[0].variable
    variable = replace(
        variable,
        unit=one_unit([own.variable.unit for own in waves], f"The waves give {variable.name}"),
    )
    if any(_grid(own) != _grid(waves[0]) for own in waves):
        raise InputError(f"The waves have {variable.name} on different grids. Bring them onto one.")
    outputs = [own.output for own in waves]
    if variable.axis is not None:
        times = [own.indexes["time"] for own in outputs]
        shared = np.all([times[0].isin(own) for own in times], axis=0)
        if not shared.any():
            raise InputError(
                f"The waves have no time of {variable.name} in common. Give each the same."
            )
        if lost := len(set().union(*times)) - int(shared.sum()):
            notes.append(left_out(f"{counted(lost, 'time')} of {variable.name} that a wave lacks"))
        outputs = [own.sel(time=times[0][shared]) for own in outputs]
        variable = replace(variable, axis=variable.axis.take(shared))
    if variable.places is not None:
        masks = [own.variable.places.mask.values for own in waves if own.variable.places]
        variable = replace(
            variable, places=Places(variable.places.mask.copy(data=np.any(masks, 0)))
        )
    return np.vstack([variable.flat(own) for own in outputs]), Columns((variable,))
