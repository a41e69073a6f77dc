"""Delimited text, in Unicode or Windows-1252, and with any common separator."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import IO

import charset_normalizer
import numpy as np
import pandas as pd

from stilt_bayes.io.formats.sheet import Reading, Row, to_frame, to_number
from stilt_bayes.support import limits
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError

COMPRESSORS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# Those that are recognised, the likeliest first. A table has too few words to tell other code pages
# from Windows-1252: among them all, "°C" is taken for Chinese.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# How unlike prose a text may be. The library's own 0.2 refuses numbers such as +1.0E+00.
_MOST_MESS = 1.0
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r'\s*"?(#(?![,;\t|]|N/A|[A-Z/0]{3,5}[!?])|[%!](?=\s|[%!]|$)|//)')
_WORD = re.compile(
    r'"([^"]*)"|((?:[^\s\[(]|\[[^\]]*\]|\([^)]*\)|[\[(])+(?: (?:\[[^\]]*\]|\([^)]*\)))?)'
)
_PIECE, _LONGEST_LINE = 1 << 22, 1 << 26  # bytes that are read at once; a longer line is no table's
# A design or a table of points is small, whatever the limit on output.
MOST_DESIGN_CELLS = 4 * limits.MAX_EXACT_RUNS * limits.MAX_INPUTS
# What is looked at to guess the form: lines for their width, lines for the preamble, and for the
# separator the start of the last of those.
_WIDTH_LINES, _HEAD_LINES, _DATA_LINES, _DATA_LENGTH = 200, 40, 10, 4000
_PREAMBLE, _LONGEST_QUOTE = 100, 100_000  # lines that are no runs; characters of a cell


def open_bytes(path: Path) -> IO[bytes]:
    """A file's bytes, through any gzip, bzip2 or xz compression."""
    with path.open("rb") as file:
        start = file.read(6)
    opener = next(
        (module for magic, module in COMPRESSORS.items() if start.startswith(magic)), None
    )
    return path.open("rb") if opener is None else opener.open(path, "rb")


def check_cells(rows: int, columns: int, role: str) -> None:
    """Refuse a table that no layout could bring within the limits."""
    if role == "design" and rows * columns > MOST_DESIGN_CELLS:
        limits.check_runs(rows - 1)
        limits.check_inputs(columns - 1, rows)
    if role != "points":
        limits.check_values((rows - 1, max(columns - 1, 1)), "The table")
    if role == "output" and min(rows, columns) > limits.MAX_RUNS + _PREAMBLE:
        limits.check_runs(min(rows, columns) - 1)


def _survey(path: Path, role: str) -> bytes:
    """Pass over the file to check its size. Returns its start."""
    start, lines, width, unbroken = b"", 0, 1, 0
    with open_bytes(path) as file:
        while piece := file.read(_PIECE):
            if not start:
                start = piece
                middle = sorted(piece.replace(b"\0", b"").splitlines()[:_WIDTH_LINES], key=len)
                typical = middle[len(middle) // 2] if middle else b""
                counts = [typical.count(mark) for mark in (b"\t", b";", b",")]
                width = next((count + 1 for count in counts if count), len(typical.split()))
            breaks = max(piece.count(b"\n"), piece.count(b"\r"))
            lines, unbroken = lines + breaks, 0 if breaks else unbroken + len(piece)
            if unbroken > _LONGEST_LINE:
                raise InputError(
                    f"A line is longer than the limit of {_LONGEST_LINE >> 20} MB. Write the table "
                    "with a row for each time, or use NetCDF."
                )
            check_cells(lines, width, role)
    return start


def _encoding(path: Path, reading: Reading) -> str:
    """The one that was stated, or else the likeliest in which the whole file is text."""
    if reading.encoding is not None:
        try:
            return codecs.lookup(reading.encoding).name
        except LookupError:
            raise InputError(f'There is no encoding {reading.encoding!r}. Try "utf-8".') from None
    with open_bytes(path) as file:
        matches = charset_normalizer.from_bytes(
            file.read(), cp_isolation=_ENCODINGS, threshold=_MOST_MESS
        )
    if not matches:
        raise InputError(
            "The file is not in a format that can be read, or it is damaged. If it is text, name its "
            "encoding with encoding=. Otherwise save it as CSV, NetCDF, xlsx, npz, MATLAB .mat or RData."
        )
    encoding = min((match.encoding for match in matches), key=_ENCODINGS.index)
    if encoding == "cp1252":
        reading.notes.append(f"{path.name}: not UTF-8, so read as cp1252 (encoding= overrides).")
    return encoding


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    if not any(mark in line for mark in '"(['):
        return line.split()
    return [quoted or unquoted for quoted, unquoted in _WORD.findall(line)]


def _delimiter(lines: list[str]) -> str:
    """The separator that cuts the lines into the most cells that are numbers."""
    data = [line[:_DATA_LENGTH] for line in lines[len(lines) // 2 :][-_DATA_LINES:]]

    def score(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in data]
        cells = [cell for row in rows for cell in row]
        if min(np.median([len(row) for row in rows]), len(cells)) < 2:
            return 0.0
        good = [to_number(c) is not None or to_number(c, ",") is not None for c in cells]
        # Tabs and semicolons are never part of a number, so they are seldom there by chance.
        return float(np.mean(good)) + (delimiter in "\t;") + ROUNDING

    best = max(_DELIMITERS, key=score)
    if score(best) == 0:
        return ";" if any("," in line for line in data) else ","
    one_name = (
        len(lines) > 2 and len(_split(lines[0], best)) == 1 and re.search("[A-Za-z]", lines[0])
    )
    if (
        best == ","
        and one_name
        and all(re.fullmatch(r"-?\d+(,\d+)?", x.strip()) for x in lines[1:])
    ):
        return ";"  # one column of numbers with decimal commas
    return best


def _rows(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for number, line in lines:
        # A quoted cell may hold a line break.
        while (
            line.count('"') % 2
            and delimiter != " "
            and re.search(rf'(^|[{delimiter}])"[^"]*$', line)
        ):
            more = next(lines, None)
            if more is None or len(line) > _LONGEST_QUOTE:
                raise InputError(f"Line {number} opens a quote that never closes. Correct it.")
            line += f" {more[1]}"
        unquoted = delimiter != " " and '"' not in line and " " not in line and "\u00a0" not in line
        cells = line.split(delimiter) if unquoted else _split(line, delimiter)
        if any(cells):
            yield number, cells


def read_text(path: Path, reading: Reading, role: str) -> pd.DataFrame:
    """A text file as a table."""
    start = _survey(path, role)
    if not start.strip():
        raise InputError("The file is empty. Check that it was written.")
    if re.match(
        rb"\s*(<[!?a-zA-Z][^,;\t\n]*>\s*($|\n|<)|[{\[]\s*[\"{\[]|%PDF|version https://git-lfs)",
        start,
    ):
        raise InputError(
            "The file is not a table (it looks like HTML, XML, JSON or PDF). Save the data as CSV or NetCDF."
        )
    encoding = _encoding(path, reading)
    comments: list[str] = []
    declared: list[str] = []

    def content(file: IO[str]) -> Iterator[tuple[int, str]]:
        begun = False
        for number, line in enumerate(file, 1):
            line = line.rstrip("\r\n\x1a").removeprefix("\ufeff")
            if number == 1 and re.fullmatch(r'"?sep=.', line.strip('"')):
                declared.append(line.strip('"')[-1])
            elif match := _COMMENT.match(line):
                comments.extend([] if begun else [line[match.end() :].lstrip("#% ")])
            elif line.strip():
                begun = True
                yield number, line

    try:
        with io.TextIOWrapper(open_bytes(path), encoding) as file:
            lines = content(file)
            head = list(itertools.islice(lines, _HEAD_LINES))
            filled = [line for _, line in head if line.strip(",;\t| ")]
            delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(
                reading.delimiter or "", reading.delimiter
            )
            delimiter = delimiter or (
                declared[0] if declared else _delimiter(filled) if filled else ","
            )
            if len(delimiter) != 1:
                raise InputError(
                    f'delimiter= takes one character, "tab" or "space", not {delimiter!r}.'
                )
            comment = _split(comments[-1], delimiter) if comments and comments[-1] else None
            rows = _rows(itertools.chain(head, lines), delimiter)
            return to_frame(rows, reading, role, path.name, delimiter, comment)
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {encoding} ({error}). It may be cut short; otherwise name its "
            "encoding with encoding=."
        ) from None
