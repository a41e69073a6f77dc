"""Several waves of runs, from the files that a command names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import stilt_bayes as sb
from stilt_bayes.cli.arguments import Group

Files = tuple[str, str | list[str] | None]  # a design, and its output
_TEXT = (".csv", ".tsv", ".txt", ".dat")


def _header(path: str) -> set[str]:
    """The words of a text file's first line, less units and the name of the ids."""
    from stilt_bayes.ensemble.labels import is_id_name

    with suppress(OSError):
        if Path(path).suffix.lower() in _TEXT and Path(path).is_file():
            with Path(path).open(encoding="utf-8-sig", errors="replace") as file:
                line = re.sub(r"\(.*?\)|\[.*?\]", "", file.readline(100_000))
            return {
                word.casefold() for word in re.findall(r"[^\W\d]\w*", line) if not is_id_name(word)
            }
    return set()


def split(design: str, outputs: Sequence[str] | None) -> list[Files]:
    """Each wave's files. A file with the design's header starts another wave, if output follows it."""
    waves: list[list[str]] = [[design]]
    outputs = outputs or []
    header = _header(design) if len(outputs) > 2 else set()
    for path in outputs:
        if header and _header(path) == header:
            waves.append([])
        waves[-1].append(path)
    if min(map(len, waves)) < 2:
        waves = [[design, *outputs]]
    return [(first, rest[0] if len(rest) == 1 else rest or None) for first, *rest in waves]


def read(waves: Sequence[Files], reading: Group) -> "sb.Ensemble":
    """The waves as one ensemble."""
    found = [sb.read_ensemble(*files, **reading) for files in waves]
    return found[0] if len(found) == 1 else sb.combine(found)
