"""Columns that give an error as something other than one sd: a variance, 2σ, a 95% range, a weight."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from scipy import special

from stilt_bayes.ensemble.labels import spelling

_ERROR = r"sd|std|sigma|σ|se|err|errors?|unc|uncertainty|ci|moe|conf(?:idence)?|interval"
_NUMBERS = {"two": "2", "three": "3"}
_FILLER = re.compile(rf"(?i)\b(?:{_ERROR}|half|width|range|obs|measurement)\b")


class ErrorKind(NamedTuple):
    """sd = factor × column ** power."""

    factor: float
    power: float
    words: str
    subject: str  # what the header says that it is the error of; nothing, for the value beside it
    unit: str = ""
    certain: bool = True


def error_kind(header: Hashable) -> ErrorKind | None:
    """What a header says that its column holds, if that is an error but not one sd."""
    name, unit = spelling.split_unit(header)
    if re.fullmatch(r"(?i)\d\d(\.\d)? ?%( ci)?|[2-9] ?-?(sigma|σ|sd|se)", unit):
        name, unit = f"{name} {unit}", ""
    text = " ".join(re.sub(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)|[_%-]", " ", name).split())

    def rest(match: re.Match[str]) -> str:
        return "_".join(_FILLER.sub("", text[: match.start()] + text[match.end() :]).split())

    if match := re.search(r"(?i)\b(variance|var$)", text):
        root = re.sub(r"^\((.*)\)$", r"\1", re.sub(r"(\^|\*\*)?[2²]$", "", unit))
        return ErrorKind(1.0, 0.5, "a variance", rest(match), root)
    if match := re.search(r"(?i)\b([2-9]|two|three) (sigma|σ|sd|std|se)\b", text):
        count = int(_NUMBERS.get(match[1].lower(), match[1]))
        return ErrorKind(1 / count, 1.0, f"{count} sds", rest(match), unit)
    erring = re.search(rf"(?i)\b({_ERROR}|range)\b", text)
    if erring and (match := re.search(r"\b(50|66|68|80|90|95|99)\b", text)):
        sds = float(special.ndtri(0.5 + int(match[1]) / 200))
        whole = bool(re.search(r"(?i)range|width", text)) and "half" not in text.lower()
        words = f"the {'whole' if whole else 'half'} width of a {match[1]}% interval"
        return ErrorKind(1 / sds / (1 + whole), 1.0, words, rest(match), unit, certain=not whole)
    if re.fullmatch(r"(?i)(obs )?weights?", text) and not unit:
        return ErrorKind(1.0, -1.0, "a weight as PEST has it, one over the sd", "", certain=False)
    return None
