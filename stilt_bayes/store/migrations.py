"""What files of earlier formats hold, brought up to date."""

import re
from typing import Any

from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.notes import Kind

# Formats 1 and 2 hold a note's sentence alone. These are the starts that those releases wrote.
_STARTS = {Kind.BY_POSITION: "Runs: matched by position", Kind.LEFT_OUT: r"(Wave \d+: )*Left out"}


def _note(saved: Any) -> Any:
    if not isinstance(saved, str):
        return saved
    kinds = (kind for kind, start in _STARTS.items() if re.match(start, saved))
    return {"sentence": saved, "kind": next(kinds, Kind.REMARK)}


def with_kinds(metadata: Metadata) -> Metadata:
    """An emulator's metadata, in which its ensembles' notes have kinds."""
    if "variables" in metadata:
        each = [with_kinds(own) for own in metadata["variables"]]
        return {"variables": each, "notes": [_note(note) for note in metadata["notes"]]}
    levels = metadata["ensembles"].items()
    return {**metadata, "ensembles": {name: list(map(_note, own)) for name, own in levels}}
