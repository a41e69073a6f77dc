"""Find the output among the columns of a table that has a row for each run."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes.dates import looks_like_date
from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.ensemble.labels.units import one_unit
from stilt_bayes.io.layout.hints import Hints, Output, choose_variable
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.notes import left_out

_STAMPED = re.compile(r"(.*?)(\d{4}-\d\d-\d\d(?:[ T][\d:]+)?|-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_TIME_PREFIX = re.compile(r"(?i)(t|y|yr|year|time|day|month|step|x|v)[ _.=]?")
_SURELY_TIME = re.compile(r"(?i)(.*[ _.:])?(t|yr|year|time|day|month|step)[ _.=:]?|")
_NO_NEARER = 0.8  # neighbours that differ by this share of what any two columns do are no series


@dataclass
class _Group:
    """Headers that are one prefix and a number or a date."""

    columns: list[int] = field(default_factory=list)
    stamps: list[Hashable] = field(default_factory=list)

    @property
    def counts(self) -> bool:
        """Whether it is numbered from 0 or 1, so that nothing says that the numbers are times."""
        words = [str(stamp).lstrip("0") or "0" for stamp in self.stamps]
        return any(words == [str(i + first) for i in range(len(words))] for first in (0, 1))


def _groups(headers: Sequence[Hashable]) -> dict[str, _Group]:
    """By prefix. Plain times have ''."""
    groups: dict[str, _Group] = {}
    for i, header in enumerate(headers):
        bare = spelling.split_unit(header)[0]
        if looks_like_date(header):
            prefix, stamp = "", header
        elif match := _STAMPED.fullmatch(re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", bare)):
            prefix, stamp = match.groups()
        else:
            continue
        group = groups.setdefault(prefix, _Group())
        group.columns.append(i)
        group.stamps.append(stamp)
    return groups


def _title(prefix: str) -> str:
    return prefix.strip(" _.=") or "output"


def _series(groups: dict[str, _Group], hints: Hints, mixed: bool) -> dict[str, _Group]:
    """The groups that may be series."""
    if named := {
        k: v for k, v in groups.items() if _title(k) == hints.variable and len(v.columns) > 1
    }:
        return named
    candidates = {
        prefix: group
        for prefix, group in groups.items()
        if not prefix
        or (hints.layout == "rows" and not mixed)
        or (len(group.columns) > 1 and (_TIME_PREFIX.fullmatch(prefix) or prefix[-1] in "_. "))
        or len(group.columns) > 3
    }
    if hints.several:  # numbered results are then variables, unless they are surely times
        candidates = {
            k: v for k, v in candidates.items() if not v.counts or _SURELY_TIME.fullmatch(k)
        }
    if not mixed:
        return candidates
    # Beside the inputs, x1, x2, ... are inputs, and plain times settle the matter.
    small = [prefix for prefix, group in candidates.items() if str(group.stamps[0]) in ("0", "1")]
    candidates = {
        k: v for k, v in candidates.items() if not (k in small and k[:1] in tuple("xXpP"))
    }
    return {"": candidates[""]} if "" in candidates else candidates


def _unlike_a_series(values: np.ndarray) -> bool:
    """Whether neighbouring columns are of other sizes, or no more alike than distant ones."""
    values = values[np.isfinite(values).all(axis=1)]
    values = values[:, np.ptp(values, axis=0) > 0] if len(values) > 2 else values[:, :0]
    if values.shape[1] < 2:
        return False
    sds = values.std(axis=0)
    if np.median(np.abs(np.diff(np.log10(sds)))) > 0.5:
        return True
    scaled = (values - values.mean(axis=0)) / sds
    near, anywhere = np.mean(np.diff(scaled) ** 2), 2 * scaled.var(axis=1, ddof=1).mean()
    return values.shape[1] < 4 or bool(near > _NO_NEARER * anywhere > ROUNDING)


def _check_times(prefix: str, names: list[Hashable], values: np.ndarray, hints: Hints) -> None:
    """Numbered columns must not pass in silence for times, where they are separate results."""
    choice = f'Pick one with variable=, or pass variable="{_title(prefix)}" if they are a series in time.'
    if Role.SEPARATE.match(prefix):
        raise InputError(
            f"The columns {listing(names, 6)} are named like separate results. {choice}"
        )
    if _unlike_a_series(values):
        hints.doubts.append(
            f"The columns {listing(names, 6)} are read as times, but may be separate results or "
            f"repeats. {choice}"
        )


def run_rows(body: pd.DataFrame, hints: Hints, mixed: bool) -> tuple[Output, list[int]]:
    """The output, and the positions of all columns that hold results. `mixed` tables hold inputs too."""
    headers = list(body.columns)
    chosen = [spelling.locate(name, headers) for name in hints.inputs or []] if mixed else []
    numbered = _groups(["" if i in chosen else name for i, name in enumerate(headers)])
    groups = _series(numbered, hints, mixed)
    named = hints.variable is not None and spelling.locate(hints.variable, headers) is not None
    if groups and not named:
        titles = {_title(prefix): prefix for prefix in groups}
        title = choose_variable(list(titles), hints) if len(titles) > 1 else next(iter(titles))
        group = groups[prefix := titles[title]]
        if not mixed and len(groups) == 1 and len(group.columns) < len(headers):
            others = [str(name) for i, name in enumerate(headers) if i not in set(group.columns)]
            hints.notes.append(
                left_out(f"output columns that are not these times: {listing(others)}")
            )
        values = as_numbers(body.iloc[:, group.columns], "The output")
        names = [headers[i] for i in group.columns]
        told = hints.variable == title or hints.layout == "rows" or hints.times is not None
        if group.counts and not told and not _SURELY_TIME.fullmatch(prefix):
            _check_times(prefix, names, values, hints)
        name = "output" if _TIME_PREFIX.fullmatch(title) else title
        unit = one_unit(
            (spelling.split_unit(header)[1] for header in names), "The output has values"
        )
        # Other variables at the same times are results too.
        alike = [
            v
            for k, v in numbered.items()
            if v.stamps == group.stamps and (k in groups or len(v.stamps) > 3)
        ]
        alike = [v for v in alike if v is group or v is not numbered.get("x")]
        results = [i for other in alike for i in other.columns]
        return Output(values, times=group.stamps, name=hints.variable or name, unit=unit), results
    if hints.layout == "rows" and not named and not mixed and len(headers) > 1:
        return Output(as_numbers(body, "The output")), list(range(len(headers)))
    free = [
        name for i, name in enumerate(headers) if i not in chosen and not Role.ROW_NAMES.match(name)
    ]
    free = [name for name in free if named or not Role.ID.match(name) or Role.PLURAL.match(name)]
    if mixed and _is_dakota(headers) and not named:
        free = Role.DAKOTA_RESULT.among(free) or free
    header = choose_variable(free, hints)
    name, unit = spelling.split_unit(header)
    at = headers.index(header)
    output = Output(as_numbers(body.iloc[:, at], "The output"), name=name, unit=unit)
    return output, _results_beside(at, headers, numbered, hints) if mixed else [at]


def _is_dakota(headers: Sequence[Hashable]) -> bool:
    return str(headers[0]).lstrip("%") == "eval_id"


def _results_beside(
    at: int, headers: list[Hashable], groups: dict[str, _Group], hints: Hints
) -> list[int]:
    """The positions of one result, and of the others that a table of inputs and results holds."""
    if hints.inputs is not None:
        return [at]
    if _is_dakota(headers):
        if results := Role.DAKOTA_RESULT.positions(headers):
            return [at, *range(min(results), len(headers))]
        if sum(name != "interface" for name in headers[1:at]) > 1:
            raise InputError(
                "A Dakota table does not say where its inputs end and its responses begin: "
                f"{listing(headers[1:], 40)}. Name the inputs with inputs=."
            )
        return list(range(at, len(headers)))
    siblings = next((group.columns for group in groups.values() if at in group.columns), [at])
    others = [name for i, name in enumerate(headers) if i not in siblings]
    keyed = all(Role.KEY.match(name) for name in others)
    return [at] if keyed or str(headers[at])[:1] in "xX" else siblings
