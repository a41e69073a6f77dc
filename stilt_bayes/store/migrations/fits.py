"""The fits in files of formats 1 and 2."""

import re
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.models.adaptive import Adaptive
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.notes import Kind

# Formats 1 and 2 hold a note's sentence alone. These are the starts that those releases wrote.
_STARTS = {Kind.BY_POSITION: "Runs: matched by position", Kind.LEFT_OUT: r"(Wave \d+: )*Left out"}


def _note(saved: Any) -> Any:
    if not isinstance(saved, str):
        return saved
    kinds = (kind for kind, start in _STARTS.items() if re.match(start, saved))
    return {"sentence": saved, "kind": next(kinds, Kind.REMARK)}


def upgraded(groups: Groups, metadata: Metadata) -> tuple[Groups, Metadata]:
    """One variable's groups and metadata, as the present format has them."""
    groups, levels = dict(groups), metadata["ensembles"]
    for name in levels:
        if "filled" in (runs := groups[name]):  # a field, whose output was labelled beside this
            groups[name] = runs.assign(output=runs["filled"].assign_attrs(runs["output"].attrs))
    if metadata["options"]["model"] == Adaptive.name and "scores" not in groups["constants"]:
        groups["constants"] = _adaptive(groups["constants"], groups["ensemble"])
    return groups, {
        **metadata,
        "ensembles": {name: with_kinds(level_notes) for name, level_notes in levels.items()},
    }


def with_kinds(notes: list[Any]) -> list[Any]:
    """An ensemble's notes, as the present format has them."""
    return [_note(note) for note in notes]


def _adaptive(constants: xr.Dataset, runs: xr.Dataset) -> xr.Dataset:
    """In format 1, one of the adaptive model's kernels gave the variance, and errors were normal."""
    saved, y = archive.values_of(constants), runs["output"].values
    scores = (y.reshape(len(y), -1) - saved["centre"]) / saved["scale"] @ saved["basis"].T
    added = {
        "scores": scores * saved["size_trusted"][:, None],
        "trusted": saved["size_trusted"],
        "series_centre": saved["centre"],
        "series_scale": saved["scale"],
        "shares": np.eye(len(saved["cuts"]))[saved["main"][0]],
        "live": np.ones(np.count_nonzero(np.ptp(runs["design"].values, axis=0)), dtype=bool),
        "dof": np.array(np.inf),
    }
    return constants.merge(archive.as_group(added))
