"""What an object says of itself: what was found, whether to trust it, and what to do next.

It is text in a terminal and HTML in a notebook. The commands and the report say the same.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from html import escape
from typing import Any, Self, TypeAlias

import pandas as pd

from stilt_bayes.support import printing
from stilt_bayes.support.errors import counted
from stilt_bayes.support.notes import Kind, kind_of
from stilt_bayes.support.progress import working

_MOST_ROWS, _OPEN_ROWS = 400, 15  # of a table in a notebook; a longer one than the latter is folded
_SCREEN_LINES, _SCREEN_NOTES = 16, 6  # of a list, and remarks, that still fit on a screen
_NAMED_FAULTS = 3  # that still leave a verdict a few lines long
_END_OF_FAULT = re.compile(r"\. (?=\S)|, (?=so )")
_ADVICE = re.compile(r"Use it with care[.:] ")  # which would soften a graver verdict
_WARNING = "border-left:4px solid #c98500;padding-left:.6em"

Part: TypeAlias = str | list[str] | pd.DataFrame  # a sentence, aligned lines, or a table


class Grade(IntEnum):
    """How far a result may be trusted. Files hold these values."""

    BAD = 0
    CARE = 1
    GOOD = 2


@dataclass(frozen=True)
class Verdict:
    """Whether to trust a result: in one sentence, and then the evidence."""

    grade: Grade
    words: str
    evidence: str = ""

    def __str__(self) -> str:
        return f"{self.words} {self.evidence}".strip()

    def to_json(self) -> list[int | str]:
        """As a file holds it."""
        return [int(self.grade), self.words, self.evidence]

    @classmethod
    def from_json(cls, saved: Sequence[Any] | None) -> Self | None:
        """From the list that a file holds, if it holds one."""
        return cls(Grade(saved[0]), *saved[1:]) if saved else None


def _split(warning: str) -> tuple[str, str]:
    """A warning's fault, which it opens with; and the rest, which has its effect and its remedy."""
    fault, *rest = _END_OF_FAULT.split(warning, maxsplit=1)
    return f"{fault.rstrip('.')}.", "".join(text[0].upper() + text[1:] for text in rest)


def with_care(warnings: Sequence[str], evidence: str = "", subject: str = "it") -> Verdict:
    """A verdict that names the faults of some warnings, since it is often shown without them."""
    faults = list(dict.fromkeys(_split(warning)[0] for warning in warnings))
    unnamed = len(faults) - _NAMED_FAULTS
    more = [f"It has {counted(unnamed, 'more fault')}."] if unnamed > 0 else []
    words = " ".join([f"Use {subject} with care.", *faults[:_NAMED_FAULTS], *more])
    return Verdict(Grade.CARE, words, evidence)


def spelt_out(warnings: Sequence[str]) -> Verdict:
    """The same with their remedies, for a result whose summary does not list them."""
    return with_care(warnings, _split(warnings[0])[1] if len(warnings) == 1 else " ".join(warnings))


def by_warnings(warnings: Sequence[str], evidence: str, sound: str = "No check failed.") -> Verdict:
    """The verdict on a result that has no graver fault than its warnings."""
    return with_care(warnings, evidence) if warnings else Verdict(Grade.GOOD, sound, evidence)


def worst(*verdicts: Verdict | None) -> Verdict | None:
    """The gravest of those that are known."""
    return min(filter(None, verdicts), key=lambda verdict: verdict.grade, default=None)


def together(*verdicts: Verdict) -> Verdict:
    """The gravest, whose evidence also names the faults of the others."""
    gravest = min(verdicts, key=lambda verdict: verdict.grade)
    others = (x.words for x in verdicts if x.grade < Grade.GOOD and x.words != gravest.words)
    faults = (f"Also: {_ADVICE.sub('', words)}" for words in dict.fromkeys(others))
    return replace(gravest, evidence=" ".join([gravest.evidence, *faults]).strip())


UNCONVERGED = Verdict(Grade.BAD, "Do not rely on it yet: the emulator's fit did not converge.")


@dataclass(frozen=True)
class Step:
    """What to do next, and how: in Python, and on the command line.

    In `command`, {emulator} and {result} stand for their files. {again} is the present command, and
    {arguments} what it was given to read.
    """

    purpose: str
    python: str = ""
    command: str = ""


@dataclass(frozen=True)
class Summary:
    """The answer, with its lines and tables; then the verdict, what needs attention, and the next step."""

    answer: str
    parts: Sequence[Part] = ()
    verdict: Verdict | None = None
    step: Step | None = None
    details: Sequence[Part] = ()  # that --verbose shows, and that a notebook folds
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    guesses: Sequence[str] = ()  # notes on how files were read, which are never cut short

    def led_by(self, lines: Sequence[str], notes: Sequence[str] = ()) -> Self:
        """With the answer to a more pointed question in front."""
        first, *rest = lines
        # Without a formula, the question may be about what this summary already leads with.
        parts = self.parts if self.answer == first else [self.answer, *self.parts]
        parts = [part for part in parts if not isinstance(part, str) or part not in rest]
        return replace(self, answer=first, parts=[*rest, *parts], notes=[*notes, *self.notes])

    def told(self, rest: str | None) -> list[str]:
        """The notes. With `rest`, which says where all are, only as many remarks as fit a screen."""
        notes = list(dict.fromkeys(self.notes))
        remarks = [note for note in notes if kind_of(note) is Kind.REMARK]
        cut = remarks[_SCREEN_NOTES:] if rest and len(remarks) > _SCREEN_NOTES + 1 else []
        more = [f"There are {len(cut)} more notes: see {rest}."] if cut else []
        return [*(note for note in notes if note not in cut), *more, *self.guesses]

    def opening(self, verbose: bool = False, width: int = printing.WIDTH) -> list[str]:
        """The lines of the answer and the verdict."""
        lines = [printing.wrapped(self.answer, width)]
        most = None if verbose else _SCREEN_LINES
        for part in filter(len, [*self.parts, *(self.details if verbose else ())]):
            if isinstance(part, str):
                lines.append(printing.wrapped(f"  {part}", width))
            elif isinstance(part, list):
                shown = part[:most]
                lines += [f"  {line}" for line in shown] + printing.more(len(part) - len(shown))
            else:
                lines += printing.table_lines(part, verbose)
        return lines + self.trust(width)

    def trust(self, width: int = printing.WIDTH) -> list[str]:
        """The lines of the verdict."""
        if self.verdict is None:
            return []
        lines, evidence = (
            [printing.remark("Trust", self.verdict.words, width)],
            self.verdict.evidence,
        )
        return lines + ([printing.wrapped(f"  {evidence}", width)] if evidence else [])

    def text(self) -> str:
        lines = self.opening() + [printing.remark("Warning", text) for text in self.warnings]
        lines += [printing.remark("Note", note) for note in self.told("`notes`")]
        if self.step:
            lines.append(printing.next_step(self.step.purpose, self.step.python))
        return "\n".join(lines)

    def html(self) -> str:
        parts = [f"<p><strong>{escape(self.answer)}</strong></p>", *map(_part, self.parts)]
        if self.verdict:
            parts.append(f"<p><strong>Trust:</strong> {escape(str(self.verdict))}</p>")
        parts += [f'<p style="{_WARNING}">Warning: {escape(text)}</p>' for text in self.warnings]
        parts += [f'<p style="opacity:.75">Note: {escape(text)}</p>' for text in self.told(None)]
        if self.step:
            code = self.step.python and f" <code>{escape(self.step.python)}</code>"
            parts.append(f"<p><strong>Next:</strong> {escape(self.step.purpose)}.{code}</p>")
        if details := "".join(map(_part, self.details)):
            parts.append(f"<details><summary>Details</summary>{details}</details>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _part(part: Part) -> str:
    if isinstance(part, str):
        return f"<div>{escape(part)}</div>"
    if isinstance(part, list):
        return "<pre>" + "\n".join(map(escape, part)) + "</pre>"
    shown = part.head(_MOST_ROWS)
    cells = shown.apply(lambda column: [printing.cell(column.name, value) for value in column])
    table = cells.to_html(border=0) if shown.size else ""
    if len(part) <= _OPEN_ROWS:
        return table
    return f"<details><summary>A table of {len(part)} rows</summary>{table}</details>"


class Summarised:
    """Shows its `to_summary` wherever it is printed."""

    def to_summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary_of(self).text()

    def _repr_html_(self) -> str:
        return summary_of(self).html()


@working("Checking the result")
def summary_of(thing: Summarised) -> Summary:
    """What something says of itself. Its verdict may take a few seconds to find."""
    return thing.to_summary()
