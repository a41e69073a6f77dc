"""What an object says of itself: as text in a terminal, and as HTML in a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from stilt_bayes.support import printing

_MOST_ROWS, _OPEN_ROWS = 400, 15  # of a table in a notebook; a longer one than the latter is folded
_WARNING = "border-left:4px solid #c98500;padding-left:.6em"


@dataclass(frozen=True)
class Summary:
    """A heading, then lines and tables, then what needs attention."""

    heading: str
    parts: Sequence[str | pd.DataFrame] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def text(self) -> str:
        lines = [self.heading]
        for part in filter(len, self.parts):
            lines += [f"  {part}"] if isinstance(part, str) else printing.table_lines(part)
        lines += [printing.remark("Note", note) for note in self.notes]
        return "\n".join(lines + [printing.remark("Warning", text) for text in self.warnings])

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.heading)}</strong></p>", *map(_part, self.parts)]
        parts += [f'<p style="{_WARNING}">Warning: {escape(text)}</p>' for text in self.warnings]
        parts += [f'<p style="opacity:.75">Note: {escape(text)}</p>' for text in self.notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _part(part: str | pd.DataFrame) -> str:
    if isinstance(part, str):
        return f'<div style="white-space:pre-wrap;font-family:monospace">{escape(part)}</div>'
    shown = part.head(_MOST_ROWS)
    cells = shown.apply(lambda column: [printing.cell(column.name, value) for value in column])
    table = cells.to_html(border=0) if shown.size else ""
    if len(part) <= _OPEN_ROWS:
        return table
    return f"<details><summary>A table of {len(part)} rows</summary>{table}</details>"


class Summarised:
    """Shows its `_summary` wherever it is printed."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def summary_of(thing: object) -> Summary:
    """What anything says of itself, with its notes and warnings apart."""
    return thing._summary() if isinstance(thing, Summarised) else Summary(str(thing))  # noqa: SLF001
