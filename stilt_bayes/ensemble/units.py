"""Units as modellers spell them, converted by Pint."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from stilt_bayes.support.errors import InputError, listing

_CELSIUS = re.compile(r"(?i)°\s*C|℃|deg(?:rees?)?[ _.]*C(?:elsius)?\b|celsius")
_KELVIN = re.compile(r"(?i)°\s*K|deg(?:rees?)?[ _.]*K\b|kelvins?")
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
    own, other = source.split(), target.split()
    while len(own) > 1 < len(other) and own[-1] == other[-1]:
        own, other = own[:-1], other[:-1]
    spelled = _spelled(" ".join(own)), _spelled(" ".join(other))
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
    if (found := conversion(source, target)) is None or found[1]:
        raise InputError(refusal)
    return found[0]


def one_unit(units: Iterable[str], what: str) -> str:
    """The unit that all parts of something share, if they state any."""
    if len(stated := list(dict.fromkeys(filter(None, units)))) > 1:
        raise InputError(
            f"{what} in different units: {listing(sorted(stated))}. Convert them to one."
        )
    return "".join(stated)
