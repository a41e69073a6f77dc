"""Names, units and run ids as people spell them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from stilt_bayes.support.errors import InputError, listing, unknown

Label = TypeVar("Label", bound=Hashable)

_UNIT = re.compile(r"(.*\S)\s+\((.*)\)|(.*\S)\s*\[([^\[\]]*[^\[\]\d][^\[\]]*)\]")
_NUMBERED = re.compile(r"(\D*?)(\d+)(?:\.0*)?")


def split_unit(header: Hashable) -> tuple[str, str]:
    """'mass (Gt)' and 'mass [Gt]' give ('mass', 'Gt')."""
    text = str(header).strip()
    if match := _UNIT.fullmatch(text):
        return match[1] or match[3], (match[2] or match[4] or "").strip()
    return text, ""


def split_units(headers: Iterable[Hashable]) -> tuple[list[str], list[str]]:
    """Names and units of headers. Brackets that tell two headers apart stay in the names."""
    headers = [str(header).strip() for header in headers]
    pairs = [split_unit(header) for header in headers]
    counts = Counter(name for name, _ in pairs)
    pairs = [pair if counts[pair[0]] == 1 else (full, "") for pair, full in zip(pairs, headers)]
    return [name for name, _ in pairs], [unit for _, unit in pairs]


def tidy_word(word: Hashable) -> str:
    """A category with single spaces, and with one encoding of its accents."""
    return unicodedata.normalize("NFC", " ".join(str(word).split()))


def with_unit(name: str, unit: str) -> str:
    """'mass (Gt)', or 'mass' where there is no unit."""
    return f"{name} ({unit})" if unit else name


def locate(name: Hashable, names: Sequence[Hashable]) -> int | None:
    """The position of a name: as spelled, or else whatever its letter case and unit."""
    for form in (str, lambda word: split_unit(word)[0], lambda w: split_unit(w)[0].casefold()):
        matches = [i for i, other in enumerate(names) if form(other) == form(name)]
        if len(matches) == 1:
            return matches[0]
    return None


def position(kind: str, name: Hashable, names: Sequence[Hashable]) -> int:
    """As `locate`, but a name that is not there is an error."""
    at = locate(name, names)
    if at is None:
        raise unknown(kind, name, names)
    return at


def repeated(labels: Iterable[Label]) -> list[Label]:
    """The labels that occur more than once."""
    return [label for label, count in Counter(labels).items() if count > 1]


def joined_header(upper: Sequence[Hashable], lower: Sequence[Hashable]) -> list[str]:
    """Two rows of a header as one. The lower tells apart the names that the upper repeats."""
    counts = Counter(upper)
    return [f"{a}_{b}" if counts[a] > 1 and str(a) else str(a) for a, b in zip(upper, lower)]


def natural_key(label: object) -> list[str | int]:
    """A key that sorts run_2 before run_10."""
    parts = re.split(r"(\d{1,18})", str(label))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def tidy_ids(labels: Iterable[Hashable]) -> np.ndarray:
    """Run ids as integers where all are plain whole numbers, and as text otherwise."""
    whole = (int(x) if isinstance(x, float) and x.is_integer() and x < 1e15 else x for x in labels)
    words = [str(label).strip() for label in whole]
    if all(re.fullmatch(r"(0|[1-9]\d{0,17})(\.0*)?", word) for word in words):
        return np.array([int(word.split(".")[0]) for word in words], dtype=np.int64)
    return np.array(words, dtype=str)


def id_key(label: Hashable) -> str:
    """One spelling for 7, 007, 7.0, run7 and ID7."""
    text = str(label).strip()
    if re.fullmatch(r"\d\.?\d*[eE]\+\d\d", text) and float(text).is_integer():
        text = str(int(float(text)))
    match = _NUMBERED.fullmatch(text)
    return str(int(match[2])) if match else text.casefold()


def find_ids(wanted: Iterable[Hashable], known: Iterable[Hashable]) -> np.ndarray:
    """For each wanted id its position among the known ones, or -1."""
    wanted, known = [str(label) for label in wanted], [str(label) for label in known]
    if not set(wanted) <= set(known):
        keys = [id_key(label) for label in wanted], [id_key(label) for label in known]
        # a1 and b1 are two runs, so the short keys serve only where they stay distinct.
        if all(len(set(short)) == len(set(full)) for short, full in zip(keys, (wanted, known))):
            wanted, known = keys
    where = {label: i for i, label in enumerate(known)}
    return np.array([where.get(label, -1) for label in wanted], dtype=int)


def check_unique_ids(ids: Iterable[Hashable], side: str) -> None:
    """Refuse an id that names two runs."""
    if twice := repeated(str(label) for label in ids):
        raise InputError(
            f"The {side} has the run id {listing(twice)} more than once. Give each run an id of "
            'its own, or pass match="position" to ignore the ids.'
        )
