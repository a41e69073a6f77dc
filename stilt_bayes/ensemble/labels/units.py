"""Units as modellers spell them, converted by Pint."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from stilt_bayes.support.errors import InputError, listing

_CELSIUS = re.compile(r"(?i)°\s*C|℃|deg(?:rees?)?[ _.]*C(?:elsius)?\b|celsius")
_KELVIN = re.compile(r"(?i)°\s*K|deg(?:rees?)?[ _.]*K\b|kelvins?")
_TIME_UNITS = {"a": "year", "y": "year", "yr": "year", "mon": "month", "d": "day", "hr": "hour"}
_TIME = "|".join([*_TIME_UNITS, *_TIME_UNITS.values(), "week", "h", "min", "s", "sec"])
_RATE = re.compile(
    rf"(?P<head>.*?)(?:\s*(?:/|\bper\b)\s*(?P<after>{_TIME})|\s*\b(?P<before>{_TIME})(?:\^|\*\*)?-1)"
    r"(?P<tail>(?:[ /].*)?)"
)
_PER_AREA = re.compile(r"/\s*([ck]?m)(?:\^|\*\*)?[2²]|\s([ck]?m)(?:\^|\*\*)?-2")
_POWER = re.compile(r"(?<=[A-Za-z])(?<!\d[eE])\^?(-?\d+)\b")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(on_redefinition="ignore")


def _spelled(unit: str) -> str:
    """CF's "m s-1" as Pint's "m s**-1"."""
    unit = unicodedata.normalize("NFC", unit).replace("−", "-")
    return _POWER.sub(r"**\1", _KELVIN.sub("K", _CELSIUS.sub("degC", unit))).replace(".", " ")


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """(factor, offset) that turn values in one unit into another; None if none is known.

    A unit that is not stated is taken to be the other one.
    """
    if not source or not target or source.split() == target.split():
        return 1.0, 0.0
    # A qualifier that both share, as in "mm SLE" and "m SLE", is no part of the unit.
    source_words, other = source.split(), target.split()
    while len(source_words) > 1 < len(other) and source_words[-1] == other[-1]:
        source_words, other = source_words[:-1], other[:-1]
    spelled = _spelled(" ".join(source_words)), _spelled(" ".join(other))
    if spelled[0] == spelled[1]:
        return 1.0, 0.0
    # Pint evaluates arithmetic, so only what looks like a unit reaches it.
    if not all(
        re.fullmatch(r"(?:[^\W\d]|[ /%‰()·*]|\*\*-?\d(?![\d *]*\*\*))*|1", u) for u in spelled
    ):
        return None
    try:
        zero, one = (_registry().Quantity(x, spelled[0]).to(spelled[1]).magnitude for x in (0, 1))
    except Exception:  # Pint's parser raises errors of many kinds
        return None
    return float(f"{one - zero:.12g}"), float(zero)


def factor(source: str, target: str, refusal: str) -> float:
    """The factor from one unit to another. One that is unknown, or has an offset, is refused."""
    if (factor_and_offset := conversion(source, target)) is None or factor_and_offset[1]:
        raise InputError(refusal)
    return factor_and_offset[0]


def one_unit(units: Iterable[str], what: str) -> str:
    """The unit that all parts of something share, if they state any."""
    if len(stated := list(dict.fromkeys(filter(None, units)))) > 1:
        raise InputError(
            f"{what} in different units: {listing(sorted(stated))}. Convert them to one."
        )
    return "".join(stated)


def converted(values: np.ndarray, source: str, target: str, near: float, what: str) -> np.ndarray:
    """Values in another unit, in which they should lie `near` some number.

    A unit does not say whether temperatures are absolute or differences. Their size does.
    """
    if (factor_and_offset := conversion(source, target)) is None:
        raise InputError(
            f"{what} in {source}, where {target} is needed, and no conversion is known. Convert "
            "it, or correct the unit (Celsius is degC or °C)."
        )
    values = factor_and_offset[0] * values
    if factor_and_offset[1] and np.isfinite(values).any():
        distance = np.nanmedian(values) - near
        return values + factor_and_offset[1] * (
            abs(distance + factor_and_offset[1]) < abs(distance)
        )
    return values


def per_time(unit: str) -> tuple[str, str] | None:
    """For a rate such as "mm/day" or "m3 s-1": the unit of its total, and its unit of time."""
    if not (match := _RATE.fullmatch(unit.strip())):
        return None
    time = match["after"] or match["before"]
    return f"{match['head']}{match['tail']}".strip(" ."), _TIME_UNITS.get(time, time)


def times_area(unit: str, area: str) -> tuple[float, str]:
    """The factor on a value times an area, and the product's unit: "kg" for "kg m-2" and "km2"."""
    if not unit or not area:
        return 1.0, ""
    if (match := _PER_AREA.search(unit)) and (
        factor_and_offset := conversion(area, f"{match[1] or match[2]}2")
    ):
        return factor_and_offset[0], unit.replace(match[0], "", 1).strip()
    return 1.0, f"{unit} {area}"
