"""A table as a page holds it: its cells as text, and the room that they need side by side."""

import math
import unicodedata
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from stilt_bayes.support import printing

_OPEN_ROWS = 30  # beyond which a table opens on a click
# In widths of a digit: the gap after a column, and a letter of a bold heading.
_GAP, _BOLD = 2, 1.2


@dataclass
class PageTable:
    """Where the page has less room than `width`, each row becomes a block. So no number is cut off."""

    data: pd.DataFrame
    caption: str = ""
    folded: bool = False

    def __post_init__(self) -> None:
        self.folded |= len(self.data) > _OPEN_ROWS

    @cached_property
    def head(self) -> list[str]:
        return [str(name) for name in (self.data.index.name or "", *self.data.columns)]

    @cached_property
    def rows(self) -> list[list[str]]:
        names = ["", *self.data.columns]
        return [list(map(printing.cell, names, row)) for row in self.data.itertuples(name=None)]

    @cached_property
    def width(self) -> int:
        """In widths of a digit, if its text is wrapped at every space."""
        columns = zip(self.head, zip(*self.rows))
        return math.ceil(
            sum(
                max(_BOLD * _longest_word(name), *map(_longest_word, cells)) + _GAP
                for name, cells in columns
            )
        )


def _longest_word(text: str) -> int:
    """Capitals and the characters of East Asia count twice."""

    def width(character: str) -> int:
        return 1 + (character.isupper() or unicodedata.east_asian_width(character) in "WF")

    return max((sum(map(width, word)) for word in text.split()), default=0)
