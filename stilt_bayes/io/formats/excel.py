"""Excel workbooks (xlsx). Formulas are not run: their stored values are read."""

import datetime as dt
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.io.formats.sheet import Reading, Row, to_frame
from stilt_bayes.io.formats.text import check_cells
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, listing, require

_BYTES_A_CELL = 16  # the least that a cell's XML takes
_SHEET_WORDS = {"design": ("design", "input", "param"), "output": ("output", "result")}
_PEEKED = 20  # rows, within which a sheet that is in use has a value


def _text(value: object) -> str:
    if isinstance(value, dt.date):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _rows(sheet: Any, role: str) -> Iterator[Row]:
    check_cells(sheet.max_row or 0, sheet.max_column or 0, role)
    sheet.reset_dimensions()
    width = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value) for value in values]
        if any(cells) and not cells[0].startswith("# "):
            width = max(width, len(cells))
            check_cells(number, width, role)
            yield number, cells + [""] * (width - len(cells))


def read_workbook(
    path: Path, reading: Reading, role: str
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """One sheet as a table; or for a whole ensemble, its design and output sheets by role."""
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    with zipfile.ZipFile(path) as archive:
        size = max(member.file_size for member in archive.infolist())
    limits.check_values([size // _BYTES_A_CELL], "The workbook, by its unpacked size,")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        heads = {s.title: s.iter_rows(max_row=_PEEKED, values_only=True) for s in book.worksheets}
        names = [name for name, rows in heads.items() if any(map(any, rows))]
        names = names or book.sheetnames[:1]

        def table(name: str, role: str) -> pd.DataFrame:
            with_decimal = replace(reading, decimal=reading.decimal or ".")
            return to_frame(
                _rows(book[name], role), with_decimal, role, f"{path.name}, sheet {name}"
            )

        if reading.sheet is not None and (len(names) > 1 or role == "both"):
            return table(names[spelling.position("sheet", reading.sheet, names)], role)
        if len(names) == 1:
            return table(names[0], role)
        sheets_by_side = {
            side: [name for name in names if any(word in name.lower() for word in words)]
            for side, words in _SHEET_WORDS.items()
        }
        sides = [
            side
            for side in (sheets_by_side if role == "both" else [role])
            if len(sheets_by_side.get(side, [])) == 1
        ]
        if len(sides) == 1 + (role == "both"):
            tables = {side: table(sheets_by_side[side][0], side) for side in sides}
            return tables if role == "both" else tables[role]
    raise InputError(
        f"The workbook has several sheets: {listing(names)}. Pick one with sheet=, or name them "
        '"design" and "output".'
    )
