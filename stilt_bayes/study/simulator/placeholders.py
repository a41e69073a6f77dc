"""Placeholders in a command or a template: `{depth}`, or with a format `{depth:.3e}`."""

import re
from collections.abc import Iterable, Mapping

from stilt_bayes.support.errors import InputError


def pattern(names: Iterable[str]) -> re.Pattern[str]:
    """All other braces are the program's own, and so is a shell's `${depth}`."""
    any_name = "|".join(map(re.escape, names))
    return re.compile(rf"(?<!\$)\{{({any_name})(?::([\w<>^=+\-#,.% ]+))?\}}")


def filled(text: str, values: Mapping[str, object]) -> str:
    """A text with its placeholders replaced."""

    def value(match: re.Match[str]) -> str:
        try:
            return format(values[match[1]], match[2] or "")
        except ValueError as error:
            raise InputError(
                f"{match[0]} cannot be filled in: {error}. Correct its format."
            ) from None

    return pattern(values).sub(value, text)


def as_told(value: float, formats: Iterable[str]) -> float:
    """The number that a program reads, once a value has been through some formats."""
    for spec in formats:
        digits = re.findall(r"(?:\.\d+)?[eEfFgGn%]?$", spec)[0].replace("n", "g")
        text = format(value, digits)
        value = type(value)(float(text.rstrip("%")) / (100 if text.endswith("%") else 1))
    return value
