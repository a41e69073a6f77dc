"""Rows of cells, from text or a spreadsheet, as a table: title, header, units and numbers."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes.dates import looks_like_date
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.errors import InputError, counted, listing

Row = tuple[int, list[str]]  # the line's number, and its cells

SPELLING = ("header", "delimiter", "decimal", "encoding", "sheet")  # the options of a `Reading`
_GAPS = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "—", "–", ".", "?", "missing"}
_GAPS |= {"#n/a", "#num!", "#value!", "#div/0!", "#ref!", "#name?", "#null!", "<na>", "nat"}
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)|([-+]?\d*\.\d+)([-+]\d{3})")
_ACCOUNTING = re.compile(r"\(([\d.,]*\d(?:[eE][-+]?\d+)?)\)|([\d.,]*\d)-")
_BOUND = re.compile(r"\s*([<>]=?|[≤≥])(.+)")
_COMMA_DECIMAL = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:[. ']\d{3})+),\d+(?:[eEdD][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"})
# Rows that reach past any preamble; cells converted at once.
_LOOK_AHEAD, _CHUNK_CELLS = 60, 200_000
_PROBED, _SAMPLED = 7, 200  # rows that show each column's kind, and cells of a row the decimal mark
_LEADING = 20  # columns, among which times are looked for: a wide table has them first


@dataclass
class Reading:
    """The user's answers about a file's spelling, and the notes that say what was guessed."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    bounds: bool = False  # whether a cell such as "<1.5" is a bound on a number, and no word
    gaps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.header, tuple):
            raise InputError("There is one table here, so header= takes one answer and not a pair.")


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The number that a cell spells, NaN for a gap, or None for text."""
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip()
    if text.lower() in _GAPS or set(text) == {"*"}:  # Fortran prints stars on overflow
        return np.nan
    # Spreadsheets show negative numbers so. But "(1)" is the unit of what has none.
    if text != "(1)" and (match := _ACCOUNTING.fullmatch(text)):
        text = f"-{match[1] or match[2]}"
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    if match := _FORTRAN.fullmatch(text):
        text = f"{match[1] or match[3]}e{match[2] or match[4]}"
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def to_bound(cell: str, decimal: str = ".") -> tuple[str, float] | None:
    """The sign (<, <=, > or >=) and the number of a cell such as "<1.5"; or None for any other."""
    match = _BOUND.fullmatch(unicodedata.normalize("NFKC", cell))
    number = to_number(match[2], decimal) if match else None
    if match is None or number is None or not np.isfinite(number):
        return None
    return {"≤": "<=", "≥": ">="}.get(match[1], match[1]), number


def unescape(cell: str) -> str:
    """A name without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return cell[1:] if re.match(r"'[-=+@]", cell) else cell


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """The decimal mark that the cells use. An error if they could be read either way."""
    cells = [cell.translate(_TYPOGRAPHY).strip(" ()<>=≤≥").removesuffix("-") for cell in cells]
    commas = [cell for cell in cells if _COMMA_DECIMAL.fullmatch(cell)]
    points = [
        c for c in cells if "." in c and to_number(c, ",") is None and to_number(c) is not None
    ]
    if not commas or len(points) > len(commas):
        return "."
    if delimiter == ";" or any(not _GROUPED["."].fullmatch(cell) for cell in commas):
        return ","
    if points:
        return "."
    raise InputError(
        f'{commas[0]!r} may have a decimal comma or a thousands mark. Say which with decimal="," '
        'or decimal=".".'
    )


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


class _Preamble:
    """Works out, from the first rows, where the data starts and what its columns are called."""

    def __init__(
        self, rows: list[Row], decimal: str, gaps: set[str], delimited: bool, bounds: bool
    ) -> None:
        self.bounds = bounds
        self.rows, self.decimal, self.gaps, self.delimited = rows, decimal, gaps, delimited
        self.late = [cells for _, cells in rows[len(rows) // 2 :]]
        lengths = [len(cells) for cells in self.late]
        self.width = max(set(lengths), key=lambda length: (lengths.count(length), length))
        probe = [cells for cells in self.late if len(cells) == self.width][-_PROBED:]
        kinds = [[self.kind(cell) for cell in column] for column in zip(*probe)]
        self.numeric = [column.count("text") <= column.count("number") for column in kinds]
        self.full = [column.count("gap") == 0 for column in kinds]

    def kind(self, cell: str) -> str:
        value = np.nan if cell in self.gaps else to_number(cell, self.decimal)
        if value is None and self.bounds and to_bound(cell, self.decimal):
            return "number"
        return "text" if value is None else "gap" if np.isnan(value) else "number"

    def wordy(self, cells: list[str]) -> list[bool]:
        """For the cells in numeric columns that are not gaps, whether each is text."""
        kinds = [self.kind(cell) for cell, numeric in zip(cells, self.numeric) if numeric]
        return [kind == "text" for kind in kinds if kind != "gap"]

    def is_title(self, at: int) -> bool:
        cells = self.rows[at][1]
        if at + 2 >= len(self.rows) or all(self.kind(cell) != "text" for cell in cells):
            return False
        if len(cells) == self.width and not any(self.wordy(cells)) and len(self.wordy(cells)) > 1:
            return False  # numbers wherever the data has them
        following = self.rows[at + 1][1]
        if len(cells) < self.width - 1 or (
            self.width > 2 and _filled(cells) <= (self.width - 1) // 2 and cells[0]
        ):
            return True
        # A line of words right above a header is a title, unless that header is a row of units.
        # One odd cell in the first row of data must not pass for a header here.
        headed = self.is_header if len(cells) > self.width else self.is_clearly_header
        return headed(following) and not self.is_units(following, cells)

    def is_clearly_header(self, cells: list[str]) -> bool:
        wordy, first = self.wordy(cells), cells[0]
        keyed = Role.ID.match(first) or Role.WEAK_TIME.match(first)
        return len(cells) >= self.width - 1 and bool(keyed or sum(wordy) > max(len(wordy) / 2, 1))

    def is_header(self, cells: list[str]) -> bool:
        if len(cells) < self.width - 1:
            return False
        if self.is_clearly_header(cells):
            return True
        wordy, first = self.wordy(cells), cells[0]
        if len(cells) == self.width - 1 or (not first and self.full[0] and len(cells) > 1):
            return _filled(cells[1:]) == len(cells) - 1
        if self.numeric[0]:
            return self.kind(first) == "text" or all(map(looks_like_date, cells[1:] or [""]))
        below = [row[0] for row in self.late if row is not cells]
        if below and all(looks_like_date(cell) for cell in below):
            return not looks_like_date(first)
        numbered = bool(below) and all(re.search(r"\d", cell) for cell in below)
        return bool(any(wordy) or (numbered and not re.search(r"\d", first))) or not any(
            self.numeric
        )

    def is_units(self, cells: list[str], header: list[str]) -> bool:
        """Whether a row under `header` holds its units."""
        if len(cells) != len(header) or _filled(header) < len(header) - 1:
            return False
        kinds = [self.kind(c) for c, numeric in zip(cells, self.numeric) if numeric and c != "1"]
        if set(cells) <= {"", "-"}:
            return True
        if "number" in kinds or "text" not in kinds:
            return False
        # Names are distinct and many; units repeat, are bracketed, or are short.
        words = [cell for cell in cells if cell]
        if Role.ID.match(cells[0]) and not Role.ID.match(header[0]):
            return False
        keyed = Role.ID.match(header[0]) or Role.WEAK_TIME.match(header[0])
        marked = any(re.search(r"^[\[(-]|[/^%°]|-\d", word) for word in words)
        repeats = len(words) < len(cells) or len(set(words)) < len(words)
        return bool(keyed or marked or repeats or not Role.TIME.match(cells[0]) and self.delimited)

    def numbers_the_columns(self, cells: list[str]) -> bool:
        """Whether a row is distinct whole numbers above rows that are not."""

        def whole(row: list[str]) -> bool:
            return all(re.fullmatch(r"\d+", cell) for cell in row)

        others = [row for _, row in self.rows if row is not cells]
        distinct = len(set(cells)) == len(cells) >= 3
        return distinct and whole(cells) and bool(others) and not any(map(whole, others))


def _is_lower_header(cells: list[str], upper: list[str]) -> bool:
    """Whether a row tells apart the names that the header repeats, and says nothing of the others."""
    twice = set(spelling.repeated(upper)) - {""}
    if not twice or len(cells) != len(upper):
        return False
    pairs = [(name, cell) for name, cell in zip(upper, cells) if name in twice]
    others = [cell for name, cell in list(zip(upper, cells))[1:] if name not in twice]
    idle = all(to_number(cell) == 0 or not cell for cell in others)
    keyed = bool(upper[0] in twice or not cells[0] or Role.TIME.match(cells[0]))
    keyed = keyed or bool(to_number(cells[0]) == 0 and Role.ID.match(upper[0]))
    return idle and keyed and not spelling.repeated(pairs) and all(cell for _, cell in pairs)


def _split_preamble(
    look: _Preamble, comment: list[str] | None, reading: Reading, role: str
) -> tuple[list[str] | None, int, list[str]]:
    """The header with its units, the position of the first data row, and notes."""
    rows, start, notes = look.rows, 0, []
    while look.is_title(start) and (
        reading.header is not False or _filled(rows[start][1]) < look.width
    ):
        start += 1
    if start:
        notes.append(f"skipped {counted(start, 'title line')}")
    cells = rows[start][1]
    header = reading.header
    if header is None:
        header = look.is_header(cells)
        if not header and role == "output" and look.numbers_the_columns(cells):
            header = True
            notes.append("took the first row of whole numbers as a header (header= overrides)")
        if not header and comment is not None and len(comment) == look.width:
            notes.append("took the last comment line as the header (header= overrides)")
            return comment, start, notes
    if not header:
        return None, start, [*notes, "found no header (header= overrides)"]
    start += 1
    if start + 1 < len(rows) and _is_lower_header(rows[start][1], cells):
        cells = spelling.joined_header(cells, rows[start][1])
        notes.append("joined two header rows")
        start += 1
        if _filled(index := rows[start][1]) == 1 and Role.ID.match(index[0]):
            cells[0], start = index[0], start + 1  # pandas names the index in a row of its own
    elif start < len(rows) and look.is_units(rows[start][1], cells):
        units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for unit in rows[start][1]]
        units = [
            "" if unit in ("-", "1") or Role.ID.match(name) else unit
            for name, unit in zip(cells, units)
        ]
        cells = [
            spelling.with_unit(name, unit) if name else name for name, unit in zip(cells, units)
        ]
        notes.append("took the second row as units (units= overrides)")
        start += 1
    if len(cells) == look.width - 1:
        keyed = Role.TIME.match(cells[0]) or Role.ID.match(cells[0])
        cells = cells if keyed else ["", *cells]
    return cells, start, notes


def _blocks(rows: Iterator[Row], width: int, ragged: bool) -> Iterator[np.ndarray]:
    """Rows as arrays of text, a bounded number at a time."""
    size = max(_CHUNK_CELLS // width, 1)
    while chunk := list(itertools.islice(rows, size)):
        for line, cells in chunk:
            if any(cells[width:]) or (len(cells) < width and not ragged):
                raise InputError(
                    f"Line {line} has {len(cells)} values where {width} are expected. The file may "
                    "be cut short, or that line damaged. Correct it (write NA for a gap), or name "
                    "the separator with delimiter=."
                )
            cells[width:] = []
            cells += [""] * (width - len(cells))
        yield np.array([cells for _, cells in chunk], dtype=object)


def _without_margin(rows: Iterator[Row], margin: int) -> Iterator[Row]:
    for line, cells in rows:
        if any(cells[:margin]):
            raise InputError(f"Line {line} has a value to the left of the table. Remove it.")
        yield line, cells[margin:]


def _convert(block: np.ndarray, decimal: str, gaps: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """Cells as numbers, and a mask of those that are text."""
    numbers, text = np.full(block.shape, np.nan), np.zeros(block.shape, dtype=bool)
    if gaps:
        block = np.where(np.isin(block, list(gaps)), "", block)
    quick = np.where(block == "", "nan", block)
    for part in (slice(0, 1), slice(1, None)):
        try:
            if decimal != "." or "_" in "".join(quick[:, part].ravel()):
                raise ValueError
            numbers[:, part] = quick[:, part].astype(float)
        except ValueError:
            codes, cells = pd.factorize(block[:, part].ravel())
            values = [to_number(cell, decimal) for cell in cells]
            shape = numbers[:, part].shape
            text[:, part] = np.array([value is None for value in values])[codes].reshape(shape)
            numbers[:, part] = np.array(values, dtype=float)[codes].reshape(shape)
    return numbers, text


def to_frame(
    rows: Iterator[Row],
    reading: Reading,
    role: str,
    name: str,
    delimiter: str | None = None,
    comment: list[str] | None = None,
) -> pd.DataFrame:
    """Rows that are neither blank nor comments, as a table. With no header, its columns count."""
    head = list(itertools.islice(rows, _LOOK_AHEAD))
    if not head:
        raise InputError("The file holds no data. Check that it was written to its end.")
    # A table may start some columns in from the edge.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in head)
    if margin and reading.header is not False:
        head = [(line, cells[margin:]) for line, cells in head]
        rows = _without_margin(rows, margin)
    sample = (cell for _, cells in head[len(head) // 3 :] for cell in cells[:_SAMPLED])
    decimal = reading.decimal or ("." if delimiter is None else decimal_mark(sample, delimiter))
    gaps = set(reading.gaps)
    look = _Preamble(head, decimal, gaps, delimited=delimiter != " ", bounds=reading.bounds)
    header, start, notes = _split_preamble(look, comment, reading, role)
    if start == len(head):
        raise InputError("The file has a header but no data. Check that it was written to its end.")
    while header and len(header) > look.width and not header[-1]:
        header = header[:-1]
    width = look.width if header is None else len(header)
    names = list(range(width)) if header is None else [unescape(cell) for cell in header]
    keys = {0, *(i for i, column in enumerate(header or []) if Role.ID.match(column))}

    parts, words, row = [], dict[int, list[tuple[int, np.ndarray]]](), 0
    for block in _blocks(itertools.chain(head[start:], rows), width, delimiter is None):
        numbers, text = _convert(block, decimal, gaps)
        # Ids keep their spelling, so that 007 comes back as 007.
        for i in keys:
            text[:, i] |= [bool(re.fullmatch(r"0\d+", cell)) for cell in block[:, i]]
        for i in np.flatnonzero(text.any(axis=0)).tolist():
            cells = np.where(text[:, i], block[:, i], numbers[:, i])
            if reading.bounds and all(to_bound(cell, decimal) for cell in block[text[:, i], i]):
                marks = str.maketrans(",.", ".,") if decimal == "," else {}
                cells[text[:, i]] = [cell.translate(marks) for cell in block[text[:, i], i]]
            elif text[:, i].mean() >= 0.5:
                # Among words, "None" or "-" is one more word.
                cells = np.where(
                    np.isin(block[:, i], ["", "NA", "NaN", "nan", *gaps]), np.nan, block[:, i]
                )
            words.setdefault(i, []).append((row, cells))
        parts.append(numbers)
        row += len(block)
    frame = _assemble(np.concatenate(parts), words, names, keys, header is not None)
    if decimal == "," and reading.decimal is None:
        notes.append("read decimal commas (decimal= overrides)")
    if notes:
        reading.notes.append(f"{name}: {listing(notes)}.")
    frame.attrs["file"] = name
    return frame


def _assemble(
    numbers: np.ndarray,
    words: dict[int, list[tuple[int, np.ndarray]]],
    names: Sequence[Hashable],
    keys: set[int],
    headed: bool,
) -> pd.DataFrame:
    frame = pd.DataFrame(numbers, copy=False)
    for i in keys | {i for i, name in enumerate(names[:_LEADING]) if Role.TIME.match(name)}:
        column = numbers[:, i]
        if i not in words and (np.abs(column) < 2**53).all() and (column % 1 == 0).all():
            frame[i] = column.astype(np.int64)
    for i, pieces in words.items():
        column = numbers[:, i].astype(object)
        for row, cells in pieces:
            column[row : row + len(cells)] = [
                unescape(c) if isinstance(c, str) else c for c in cells
            ]
        frame[i] = pd.Series(column, dtype=object)
    # A separator at the start or the end of every line leaves an empty, unnamed column.
    empty = frame.isna().all().to_numpy()
    edge = np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]
    last = np.arange(len(names)) == len(names) - 1
    unnamed = np.array([name == "" for name in names]) if headed else last
    keep = ~(edge & unnamed)
    frame = frame if keep.all() else frame.loc[:, keep]
    kept = pd.Index([name for name, wanted in zip(names, keep) if wanted], dtype=object)
    return frame.set_axis(kept if headed else pd.RangeIndex(keep.sum()), axis=1)
