"""Notes tell the user what was guessed or left out. Code that acts on one reads its kind."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Self

from stilt_bayes.support.errors import listing


class Kind(StrEnum):
    """What a note is about. Files hold these values."""

    REMARK = "remark"  # on which no code acts. Any plain sentence is one
    BY_POSITION = "by_position"  # no ids paired the design with the output
    LEFT_OUT = "left_out"  # some of the user's data is not used
    UNMATCHED = "unmatched"  # a warning that the observations are nothing like the runs
    INTERPOLATED = "interpolated"  # runs were brought to common times


class Note(str):
    """A sentence with its kind. To users it is a string like any other."""

    kind: Kind

    def __new__(cls, sentence: str, kind: str = Kind.REMARK) -> Self:
        note = super().__new__(cls, sentence)
        note.kind = Kind(kind)
        return note


def kind_of(note: str) -> Kind:
    """The kind of a note, or of a plain sentence."""
    return note.kind if isinstance(note, Note) else Kind.REMARK


def of_kind(notes: Iterable[str], kind: Kind) -> list[str]:
    """The notes of one kind."""
    return [note for note in notes if kind_of(note) == kind]


def left_out(what: str) -> Note:
    """The note that some data is not used."""
    return Note(f"Left out {what}.", Kind.LEFT_OUT)


def by_variable(names: Sequence[str], notes: Sequence[Sequence[str]]) -> list[str]:
    """Each variable's notes or warnings, once each. Among several, the names lead each one."""
    if len(names) == 1:
        return list(notes[0])
    texts = dict.fromkeys(text for note in notes for text in note)
    owners = {
        text: [name for name, variable_notes in zip(names, notes) if text in variable_notes]
        for text in texts
    }
    return [Note(f"{listing(owners[text], 6)}: {text}", kind_of(text)) for text in texts]


def to_json(notes: Iterable[str]) -> list[dict[str, str]]:
    """Notes as a file holds them."""
    return [{"sentence": note, "kind": kind_of(note)} for note in notes]


def from_json(saved: Iterable[dict[str, str]]) -> list[str]:
    """The inverse of `to_json`."""
    return [Note(**note) for note in saved]
