"""Units, converted by UDUNITS as the CF conventions say; and the spellings that modellers add."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from stilt_bayes.support.errors import InputError, listing

_DEGREES = r"(?i)(?:[°º]|\bdeg(?:rees?)?)[ _.]*"
# What UDUNITS cannot read, or would take for something that nobody means: "degrees C" is coulombs.
_SPELLINGS = {
    _DEGREES + r"C(?:elsius)?\b": "degC",
    _DEGREES + r"F(?:ahrenheit)?\b": "degF",
    _DEGREES + r"K(?:elvin)?\b": "K",
    r"\bdelta_degC\b": "K",
    r"\bdelta_degF\b": "degR",
    r"‰|\bper ?mil(?:le)?\b": "(1e-3)",
    r"(?<=g)(?<!deg)(?=[CN]\b)": " ",  # as in gC, for grams of carbon
    r"\s*[·⋅]\s*": " ",
    r"^-$": "1",
    r"^/": "1/",
}
# Words with another meaning in UDUNITS, or none. They count where its own gives no conversion: "m/a"
# is metres for each are, until it is set beside a speed.
_JARGON = {
    "a": "year",
    "y": "year",
    "ka": "kyr",
    "Ma": "Myr",
    "Ga": "Gyr",
    "yrs": "year",
    "mon": "month",
    "hrs": "hour",
    "decade": "(10 year)",
    "decades": "(10 year)",
    "century": "(100 year)",
    "mb": "mbar",
    "Sv": "sverdrup",
    "gal": "gallon",
    "cfs": "(ft3/s)",
    "cms": "(m3/s)",
    "mph": "(mile/hour)",
    "kph": "(km/hour)",
    "dimensionless": "1",
    "fraction": "1",
    **{f"{prefix}M": f"({prefix}mol/L)" for prefix in ("", "m", "u", "μ", "µ", "n")},
}
_LONGEST = 200  # characters: a longer text is no unit
_TIME_UNITS = {"a": "year", "y": "year", "yr": "year", "mon": "month", "d": "day", "hr": "hour"}
_TIME = "|".join([*_TIME_UNITS, *_TIME_UNITS.values(), "week", "h", "min", "s", "sec"])
_RATE = re.compile(
    rf"(?P<head>.*?)(?:\s*(?:/|\bper\b)\s*(?P<after>{_TIME})|\s*\b(?P<before>{_TIME})(?:\^|\*\*)?-1)"
    r"(?P<tail>(?:[ /].*)?)"
)
_PER_AREA = re.compile(r"/\s*([ck]?m)(?:\^|\*\*)?[2²]|\s([ck]?m)(?:\^|\*\*)?-2")


def _spelled(unit: str) -> str:
    """With plain digits for superscripts, and with `_SPELLINGS` replaced."""
    unit = unit.replace("º", "°")  # which is often typed for it
    # UDUNITS has names with the micro sign and the double prime, which normalising would change.
    unit = re.sub("[^µ″]+", lambda text: unicodedata.normalize("NFKC", text[0]), unit)
    unit = unit.replace("−", "-").strip()
    for pattern, plain in _SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    return unit


def _without_jargon(unit: str) -> str:
    return re.sub(r"[^\W\d]+", lambda word: _JARGON.get(word[0], word[0]), unit)


def _by_udunits(source: str, target: str) -> tuple[float, float] | None:
    """None also where UDUNITS would convert by a reciprocal, a logarithm or a change of epoch."""
    import cf_units

    try:
        with cf_units.suppress_errors():
            old, new = cf_units.Unit(source), cf_units.Unit(target)
            zero, one, two = map(float, old.convert(np.arange(3.0), new))
    except ValueError:
        return None
    if (
        old.is_time_reference()
        or old.is_unknown()
        or not math.isclose(two - one, one - zero)
        or one == zero
    ):
        return None
    return float(f"{one - zero:.12g}"), float(f"{zero:.12g}")


@functools.cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """(factor, offset) that turn values in one unit into another; None if none is known.

    A unit that is not stated is taken to be the other one.
    """
    if not source or not target or source.split() == target.split():
        return 1.0, 0.0
    if len(source + target) > _LONGEST:
        return None
    words = _spelled(source).split(), _spelled(target).split()
    while words[0] != words[1]:
        old, new = map(" ".join, words)
        if known := _by_udunits(old, new) or _by_udunits(*map(_without_jargon, (old, new))):
            return known
        # A qualifier that both share, as in "mm SLE" and "m SLE", is no part of the unit.
        shared = (word for word in reversed(words[0][1:]) if word in words[1][1:])
        if (qualifier := next((word for word in shared if _is_qualifier(word)), None)) is None:
            return None
        for side in words:
            side.remove(qualifier)
    return 1.0, 0.0


def _is_qualifier(word: str) -> bool:
    """Whether a word is no unit, nor a sign between units."""
    unit = _without_jargon(word)
    return word[0].isalpha() and word != "per" and _by_udunits(unit, unit) is None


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


def converted(
    values: np.ndarray, source: str, target: str, like: ArrayLike, what: str
) -> np.ndarray:
    """Values in another unit, in which they should be `like` some others.

    A unit does not say whether temperatures are absolute or differences. They are absolute, unless
    that puts them far from the others and differences do not.
    """
    if (factor_and_offset := conversion(source, target)) is None:
        raise InputError(
            f"{what} in {source}, where {target} is needed, and no conversion is known. Convert "
            "it, or correct the unit (Celsius is degC or °C)."
        )
    values, offset = factor_and_offset[0] * values, factor_and_offset[1]
    if not offset or not np.isfinite(values).any():
        return values
    low, high = np.nanmin(np.asarray(like)), np.nanmax(np.asarray(like))
    distance = np.nanmedian(values) - (low + high) / 2
    return values + offset * (abs(distance + offset) <= max(abs(distance), (high - low) / 2))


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
