"""`combine`: several waves of runs as one ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.columns import Columns, Variable
from stilt_bayes.ensemble.labels import alignment, spelling, units
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.layout.design import recognise_design
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.paths import Files
from stilt_bayes.io.reader import read_ensemble
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import Kind, Note, left_out, of_kind
from stilt_bayes.support.progress import working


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


@working("Combining the waves")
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
    for i, wave in enumerate(waves, 1):
        _check_inputs(wave, first, i)
    stated = zip(
        *([wave.space.units[wave.space.index(name)] for name in first.inputs] for wave in waves)
    )
    wanted = [next(filter(None, each), "") for each in stated]
    inputs = [
        _inputs(wave.runs, first, wanted, i, notes)[np.r_[wave.good, wave.failed]]
        for i, wave in enumerate(new, 1)
    ]
    every = pd.concat(table.set_axis(wave_ids) for table, wave_ids in zip(inputs, ids))
    ran = np.concatenate(
        [np.arange(len(wave_ids)) < wave.good.sum() for wave, wave_ids in zip(new, ids)]
    )
    hints = Hints(inputs=first.inputs, id_column=False)
    design = recognise_design(every[ran].reset_index(drop=True), hints)
    design.ids, design.failed = spelling.tidy_ids(every.index[ran]), every[~ran].rename_axis("run")
    design.units, design.infer = wanted, all(wave.table.infer for wave in waves)
    design.where = tuple(dict.fromkeys(text for wave in waves for text in wave.table.where))
    design.ranges, design.near = first.table.ranges, first.table.near
    parts = []
    for name in first.variables:
        of_waves = [_variable(wave, name, first, i) for i, wave in good.items()]
        has = np.concatenate(
            [np.isin(wave.ids, part.ids) for wave, part in zip(good.values(), of_waves)]
        )
        table = replace(design, values=design.values[has], ids=design.ids[has])
        y, columns = _stacked(of_waves, notes)
        parts.append(Ensemble.of(table, y, columns, notes))
    return Ensemble.joined(design, parts, notes) if len(parts) > 1 else parts[0]


def read_waves(waves: Sequence[Files], **options: Any) -> Ensemble:
    """Each wave's files as one ensemble. The options are those of `read_ensemble`."""
    ensembles = [read_ensemble(design, output, **options) for design, output in waves]
    return ensembles[0] if len(ensembles) == 1 else combine(ensembles)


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
    by_wave: list[list[str]] = []
    for i, wave in enumerate(waves, 1):
        ids, taken = wave.ids, {label for earlier in by_wave for label in earlier}
        if not taken.isdisjoint(ids):
            while not taken.isdisjoint(ids):
                ids = [f"{label}_wave{i}" for label in ids]
            notes.append(f"Wave {i} repeats earlier ids, so its own read {listing(ids, 2)}.")
        by_wave.append(ids)
    return by_wave


def _check_inputs(wave: Runs, first: Runs, number: int) -> None:
    located = (spelling.locate(name, wave.inputs) for name in first.inputs)
    matched = [i for i in located if i is not None]
    if not len(wave.inputs) == len(first.inputs) == len(matched):
        raise InputError(
            f"Wave {number} has the inputs {listing(wave.inputs)}, and the first has "
            f"{listing(first.inputs)}. Give both the same, with the value of any that was held."
        )
    if (odd := wave.space.text[matched] != first.space.text).any():
        name = first.inputs[int(odd.argmax())]
        raise InputError(f"{name} is text in one wave and a number in another. Spell it alike.")


def _inputs(
    wave: Runs, first: Runs, wanted: list[str], number: int, notes: list[str]
) -> pd.DataFrame:
    """A wave's inputs, with those of its failed runs last, under the first wave's names and in some units."""
    positions = [wave.space.index(name) for name in first.inputs]
    table = pd.concat([wave.space.table(wave.x), wave.space.table(wave.failed_x)])
    table = table.iloc[:, positions].set_axis(first.inputs, axis=1)
    for name, i, unit, like in zip(first.inputs, positions, wanted, first.x.T):
        if not wave.space.text[i]:
            what = f"Wave {number} gives {name}"
            table[name] = _converted(
                table[name].to_numpy(), wave.space.units[i], unit, like, what, notes
            )
    return table


def _converted(
    values: np.ndarray, unit: str, wanted: str, like: np.ndarray, what: str, notes: list[str]
) -> np.ndarray:
    converted = units.converted(values, unit, wanted, like, what)
    if not np.array_equal(converted, values, equal_nan=True):
        notes.append(f"{what} in {unit}, which is converted to {wanted}.")
    return converted


def _variable(wave: Runs, name: str, first: Runs, number: int) -> Runs:
    if len(wave.variables) == len(first.variables) == 1 and "output" in (name, *wave.variables):
        return wave
    if spelling.locate(name, wave.variables) is None or len(wave.variables) != len(first.variables):
        raise InputError(
            f"Wave {number} has the variable {listing(wave.variables)}, and the first has "
            f"{listing(first.variables)}. Read the same from each, or name it with variable=."
        )
    return wave[name]


def _stacked(waves: list[Runs], notes: list[str]) -> tuple[np.ndarray, Columns]:
    """One variable's values, at the times that all waves have and the cells that any has."""
    first, name = waves[0].variable, waves[0].variable.name
    unit = next(filter(None, (wave.variable.unit for wave in waves)), "")
    times = np.array([_times(first, wave.variable) for wave in waves])
    cells = np.array([_cells(first, wave.variable) for wave in waves])
    shared, anywhere = times.min(axis=0) >= 0, cells.max(axis=0) >= 0
    if not shared.any():
        raise InputError(f"The waves have no time of {name} in common. Give each the same.")
    others = max(wave.variable.shape[0] - int((at >= 0).sum()) for wave, at in zip(waves, times))
    if lost := int((~shared).sum()) + others:
        notes.append(left_out(f"{counted(lost, 'time')} of {name} that a wave lacks"))
    parts, like = [], waves[0].y
    for wave, when, where in zip(waves, times[:, shared], cells[:, anywhere]):
        y = wave.known.reshape(-1, *wave.variable.shape)[:, when][:, :, where]
        if (axis := wave.variable.axis) is not None:
            by_month = periods.rate_factors(axis, None, wave.variable.unit, unit)
            y = y * by_month[when, None]
        y = np.where(where >= 0, y, np.nan).reshape(len(y), -1)
        parts.append(_converted(y, wave.variable.unit, unit, like, f"A wave gives {name}", notes))
    axis = None if first.axis is None else first.axis.take(shared)
    places = first.places and Places(
        first.places.mask.copy(data=anywhere.reshape(first.places.mask.shape))
    )
    return np.vstack(parts), Columns((replace(first, unit=unit, axis=axis, places=places),))


def _times(first: Variable, other: Variable) -> np.ndarray:
    """For each of the first wave's times, its position in another wave or -1."""
    if first.axis is not None and other.axis is not None:
        return alignment.same_times(first.axis, other.axis)
    if first.axis is not other.axis:
        raise InputError(f"Only one of the waves has times for {first.name}. Read both alike.")
    return np.zeros(1, dtype=int)


def _cells(first: Variable, other: Variable) -> np.ndarray:
    """For each cell of the first wave's grid, its position among another wave's places or -1."""
    if first.places is None and other.places is None:
        return np.zeros(1, dtype=int)
    if first.places and other.places and first.places.mask.size == other.places.mask.size:
        numbers = replace(other, axis=None).layout
        positions = alignment.aligned(numbers, first.places.mask, f"A wave's {first.name}").values
        if not np.isnan(positions).any():
            return positions.astype(int).ravel()
    raise InputError(
        f"The waves have {first.name} on different grids, or at different stations. Bring them onto one."
    )
