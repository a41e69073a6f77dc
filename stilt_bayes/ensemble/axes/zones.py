"""Time zones, as headers and columns name them."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Collection

import numpy as np
import pandas as pd

from stilt_bayes.support.errors import InputError

# Hours ahead of UTC. AST, BST, CST and IST each have several meanings, and are not here.
_ABBREVIATIONS = {
    **dict.fromkeys(("UTC", "UT", "GMT", "Z", "WET"), 0),
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"MEZ": 1, "MESZ": 2, "SAST": 2, "MSK": 3, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_SETTLED_BY = {"CST": ("CDT", -6), "BST": ("GMT", 1)}  # the other half of the year says which
_OFFSET = r"(?i:UTC|GMT)? ?([-+−]) ?(\d\d?(?:\.\d+)?):?(\d\d)?"
_REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
# These name a zone, but do not say whether it has summer time, or which offset it has.
_VAGUE = "local|eastern|central|mountain|pacific|atlantic|western|standard|daylight|summer|solar"
_WORDS = rf"(?i:{'|'.join(_ABBREVIATIONS)}|(?:{_VAGUE})(?: \w+)*|(?<=\()[\w ]+ time)|[A-Z]{{1,3}}T"
KNOWN_ZONE = rf"(?:UTC|GMT){_OFFSET}|{_REGION}|{'|'.join(x for x in _ABBREVIATIONS if x[2:])}"
ZONE = rf"{_OFFSET}|{_REGION}|{_WORDS}"
CONVERTED = "converted to UTC"  # in place of a zone: the times each came with their own offset


def has_offset(label: object) -> bool:
    """Whether a time states that its clock is not UTC's, as "2020-03-01T14:00-05:00" does."""
    if isinstance(label, dt.datetime):
        return bool(label.utcoffset())
    return isinstance(label, str) and bool(
        re.search(r":\d\d\S*? ?[-+](?!00:?00)\d\d:?\d\d$", label)
    )


def zone_in(header: object) -> str:
    """The zone with which a header ends, as in "time (UTC-4)" or "Date Time, GMT-04:00"; or nothing."""
    match = re.search(rf"(?:^|[ ,;_(\[])\s*({ZONE})\s*[)\]]?$", str(header).strip())
    return match[1] if match else ""


def _known(name: str, beside: Collection[str]) -> dt.tzinfo:
    if offset := re.fullmatch(_OFFSET, name):
        hours = (float(offset[2]) + int(offset[3] or 0) / 60) * (1 if offset[1] == "+" else -1)
    elif name in _SETTLED_BY and _SETTLED_BY[name][0] in beside:
        hours = _SETTLED_BY[name][1]
    else:
        hours = _ABBREVIATIONS.get(name.upper(), np.nan)
    try:
        if re.fullmatch(_REGION, name):
            return zoneinfo.ZoneInfo(name)
        return dt.timezone(dt.timedelta(hours=hours))
    except (ValueError, zoneinfo.ZoneInfoNotFoundError):
        raise InputError(
            f"Which time zone is {name!r}? Write it as UTC-6 or as America/Chicago. If the runs and "
            "the observations go by the same clock, leave the zone out of both."
        ) from None


def shifted(times: np.ndarray, zones: np.ndarray, target: str) -> np.ndarray:
    """Times, each on the clock of its zone, on that of another."""
    result, names = times.astype("datetime64[us]"), set(zones)
    for name in map(str, names - {target}):
        stamps = pd.DatetimeIndex(times[zones == name])
        # Of a time that the end of summer time repeats, the first is in summer.
        summer = ~stamps.duplicated()
        local = stamps.tz_localize(_known(name, names), summer, "shift_forward")
        result[zones == name] = local.tz_convert(_known(target, names)).tz_localize(None)
    return result
