"""Sets of files, and the ids or times in their names."""

import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats.netcdf import is_zarr
from stilt_bayes.support.errors import InputError, MissingFileError

Files = tuple[str, str | list[str] | None]  # a design, and its output
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_LONGEST_HEADER = 100_000  # characters: a design's is far shorter


def expand(source: object) -> list[Path] | None:
    """The files of a pattern, a folder or a list of paths. None for anything else."""
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return [Path(path).expanduser() for path in source]
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if path.is_dir() and not is_zarr(path):
        files = [child for child in path.iterdir() if not child.name.startswith(".")]
    elif not path.exists() and glob.has_magic(str(path)):
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    else:
        return None
    if not (files := [child for child in files if child.is_file() or is_zarr(child)]):
        raise MissingFileError(f"No file matches {source}. Check the path.")
    return sorted(files, key=spelling.natural_key)


def ids_from_names(paths: Sequence[Path], pattern: str | None) -> np.ndarray:
    """Each file's run id: what the user's pattern captures, or the part of the path that varies."""
    names = [str(path) for path in paths]
    if pattern is not None:
        try:
            matches = [re.search(pattern, name) for name in names]
        except re.error as error:
            raise InputError(f"id_pattern= is not a regular expression: {error}.") from None
        if lacking := [name for name, match in zip(names, matches) if not match]:
            raise InputError(f"id_pattern={pattern!r} does not match {lacking[0]}. Correct it.")
        return spelling.tidy_ids(match[match.re.groups and 1] for match in matches if match)
    tokens = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]
    if len(names) > 1 and len({len(parts) for parts in tokens}) == 1:
        columns = {column for column in zip(*tokens) if len(set(column)) == len(names)}
        if len({tuple(map(spelling.id_key, column)) for column in columns}) == 1:
            return spelling.tidy_ids(min(columns))
    marked = [re.search(r"(?i)(?<![a-z])(?:id|run|member|ens)[_=-]?(\d+)", p.name) for p in paths]
    if all(marked):
        return spelling.tidy_ids(match[1] for match in marked if match)
    if len({path.stem for path in paths}) == len(paths):
        return spelling.tidy_ids(path.stem for path in paths)
    raise InputError(
        f"The run ids cannot be told from file names such as {paths[0].name}. Give a regular "
        r'expression that captures them, such as id_pattern="run(\d+)".'
    )


def times_from_names(paths: Sequence[Path], pattern: str | None) -> np.ndarray:
    """Each file's time: a date in its name, or else what would be its id."""
    dates = [re.search(r"\d{4}-\d\d(-\d\d)?(?!\d)|\d+\.\d+", path.stem) for path in paths]
    texts = [match[0] for match in dates if match]
    return (
        np.array(texts)
        if pattern is None and len(set(texts)) == len(paths)
        else ids_from_names(paths, pattern)
    )


def _header(path: str) -> set[str]:
    """The words of a text file's first line, less units and the name of the ids."""
    with suppress(OSError):
        if Path(path).suffix.lower() in TEXT_SUFFIXES and Path(path).is_file():
            with Path(path).open(encoding="utf-8-sig", errors="replace") as file:
                line = re.sub(r"\(.*?\)|\[.*?\]", "", file.readline(_LONGEST_HEADER))
            return {
                word.casefold()
                for word in re.findall(r"[^\W\d]\w*", line)
                if not Role.ID.match(word)
            }
    return set()


def wave_files(design: str, outputs: Sequence[str] | None) -> list[Files]:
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
