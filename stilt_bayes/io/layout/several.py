"""Several variables: each is read on its own, and then they are set side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from stilt_bayes.ensemble.columns import Columns, Variable
from stilt_bayes.ensemble.gaps import LEAST_RUNS
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.io.layout import screening
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import left_out

Wanted = str | Sequence[str] | None
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Matched:
    """One variable, with a row for each row of the design. What a run lacks is NaN."""

    design: Design
    values: np.ndarray
    variable: Variable
    one_table: bool = False  # the inputs are whatever else the output's own table holds


def each_variable(read: Callable[[Hints], T], hints: Hints, wanted: Wanted) -> list[T]:
    """The variables that are wanted: one, a list, or "all"."""
    if wanted is None or (isinstance(wanted, str) and wanted != "all") or not np.iterable(wanted):
        return [read(replace(hints, variable=wanted))]
    if isinstance(wanted, str):
        probe = replace(hints, several=True, notes=[], doubts=[], offered=[])
        try:
            read(probe)
        except InputError:
            if not probe.offered:
                raise
        if not probe.offered:
            return [read(replace(hints))]
        wanted = [spelling.split_unit(name)[0] for name in probe.offered]
    if not len(wanted) or spelling.repeated(wanted):
        raise InputError("variable= needs at least one name, and each only once.")
    return [read(replace(hints, variable=name, several=len(wanted) > 1)) for name in wanted]


def _shared_design(matched: list[Matched]) -> Design:
    """The design, less any variable that one table holds beside its inputs."""
    first, variables = matched[0].design, [part.variable.name for part in matched]
    if twice := spelling.repeated(variables):
        raise InputError(f"Several variables are named {listing(twice)}. Rename them.")
    if any(not np.array_equal(part.design.ids, first.ids) for part in matched):  # type: ignore[arg-type]
        raise InputError("The variables label their runs differently. Give the design run ids.")
    shared = [n for n in first.names if all(n in part.design.names for part in matched)]
    keep = [
        first.names.index(name) for name in shared if name not in variables or len(matched) == 1
    ]
    if not keep:
        raise InputError("Every column would be a variable. Name the inputs with inputs=.")
    names, units = ([items[i] for i in keep] for items in (first.names, first.units))
    categories = {name: words for name, words in first.categories.items() if name in names}
    return replace(
        first, values=first.values[:, keep], names=names, units=units, categories=categories
    )


def _usable(matched: Matched, known: np.ndarray, incomplete: str, notes: list[str]) -> Matched:
    """A variable without the times that too few runs have. Runs that are left out become NaN."""
    present, variable = np.isfinite(matched.values) & known[:, None], matched.variable
    if not present.any():
        raise InputError(f"No run has a value of {variable.name}. Check the data and missing=.")
    values, times = (
        matched.values,
        present.sum(axis=0) >= min(LEAST_RUNS, present.any(axis=1).sum()),
    )
    if incomplete == "runs":
        values = np.where(present[:, times].all(axis=1)[:, None], values, np.nan)
    elif incomplete == "times" and not variable.is_field:
        times = present[present.any(axis=1)].all(axis=0)
    if times.all() or not times.any() or variable.axis is None or variable.is_field:
        return replace(matched, values=values)
    if lost := int((present.any(axis=0) & ~times).sum()):
        notes.append(left_out(f"{counted(lost, 'time')} of {variable.name} that too few runs have"))
    variable = replace(variable, axis=variable.axis.take(times))
    return replace(matched, values=values[:, times], variable=variable)


def _crashed(matched: Matched) -> np.ndarray:
    """A mask of the runs that end early, and that would be left out of a single series for it."""
    present = np.isfinite(matched.values).reshape(-1, *matched.variable.shape).any(axis=2)
    if matched.variable.axis is None or not present.any():
        return np.zeros(len(present), dtype=bool)
    # A run has reached a time if it has a value then or later.
    reached = np.logical_or.accumulate(present[:, matched.variable.axis.order[::-1]], axis=1)
    return present.any(axis=1) & ~screening.largest_block(reached, "auto")[0]


def joined_variables(
    matched: list[Matched], incomplete: str, notes: list[str]
) -> tuple[Design, np.ndarray, Columns]:
    """The variables as one table, in which a run with gaps keeps the values that it has."""
    design = _shared_design(matched)
    known = np.isfinite(design.values).all(axis=1)
    crashed = np.any([_crashed(part) for part in matched], axis=0) & (incomplete == "auto")
    if (known & ~crashed).sum() >= LEAST_RUNS:
        matched = [
            replace(part, values=np.where(crashed[:, None], np.nan, part.values))
            for part in matched
        ]
        if crashed.any():
            ids = listing(np.asarray(design.ids)[crashed], 50)
            notes.append(
                f'Run {ids} ends early, and so counts as failed (incomplete="fill" keeps it).'
            )
    parts = [_usable(part, known, incomplete, notes) for part in matched]
    limits.check_values((len(known), sum(part.values.shape[1] for part in parts)), "The output")
    columns = Columns(tuple(part.variable for part in parts))
    values = parts[0].values if len(parts) == 1 else np.hstack([part.values for part in parts])
    design, values, _ = screening.complete(design, values, None, "fill", notes)
    for variable, at in columns.items():
        gaps = np.isnan(values[:, at])
        if (absent := gaps.all(axis=1)).any():
            notes.append(f"Run {listing(np.asarray(design.ids)[absent])} has no {variable.name}.")
        if count := int(gaps[~absent].any(axis=1).sum()):
            notes.append(
                f"{variable.name} has gaps in {counted(count, 'run')} ({gaps[~absent].mean():.1%} of its "
                "values). Each informs the values that it has."
            )
    return design, values, columns
