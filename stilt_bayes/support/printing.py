"""Parameters as tables, and results as text."""

import itertools
import math
import textwrap
from collections.abc import Iterable
from typing import SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr

WIDTH = 100  # of a line of text
_WIDEST = 120  # of a table, which cannot be wrapped
LISTED = 10  # items of a list that is printed, beyond which they are counted
_RESOLUTION = (
    30  # parts of an interval's width: a finer digit of its ends is the chance of sampling
)
_EXTREME = 0.001  # samples and a fitted tail cannot vouch for a smaller chance


def flatten(parameters: xr.Dataset) -> dict[str, np.ndarray]:
    """Each number on its own, labelled like phi[depth], with any (chain, draw) axes kept."""
    flat = {}
    for name, array in parameters.data_vars.items():
        dims = [dim for dim in array.dims if dim not in ("chain", "draw")]
        values = array.values.reshape(*array.shape[: array.ndim - len(dims)], -1)
        for i, key in enumerate(itertools.product(*(array[dim].values for dim in dims))):
            flat[f"{name}[{', '.join(map(str, key))}]" if dims else str(name)] = values[..., i]
    return flat


def describe(flat: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each parameter: its value, or its posterior's mean, sd and 95% interval."""
    values = np.array(list(flat.values()))
    index = pd.Index(list(flat), name="parameter")
    if values.ndim <= 1:
        return pd.DataFrame({"value": values}, index)
    values = values.reshape(len(flat), -1)
    lower, upper = np.quantile(values, [0.025, 0.975], axis=1)
    spread = (values - values[:, :1]).std(axis=1)
    return pd.DataFrame(
        {"mean": values.mean(axis=1), "sd": spread, "2.5%": lower, "97.5%": upper}, index
    )


def cell(column: object, value: object) -> str:
    """One value of a table, with the digits that its column needs."""
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    name = str(column)
    if name in ("ess_bulk", "ess_tail", "r_hat"):
        return f"{value:.3f}" if name == "r_hat" else f"{value:.0f}"
    if name.startswith("coverage"):
        return f"{value:.1%}"
    # A correlation of 0.999989 must not print as 1.
    digits = 8 if 0.999 < value < 1 else 6 if name in ("value", "mean") else 4
    return f"{value:.{digits}g}"


def more(count: int) -> list[str]:
    """The line that ends a list that was cut short, if it was."""
    return [f"  ... and {count} more"] if count > 0 else []


def table_lines(table: pd.DataFrame, whole: bool = False) -> list[str]:
    """A table as indented lines of text. Unless `whole`, only as much as fits on a screen."""
    shown = table if whole else table.head(LISTED)
    columns = [[str(table.index.name or ""), *(cell("", label) for label in shown.index)]]
    columns += [[str(name), *(cell(name, v) for v in values)] for name, values in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    kept = len(widths) if whole else max(int(np.sum(np.cumsum(np.add(widths, 2)) <= _WIDEST)), 2)
    lines = ["  " + "  ".join(map(str.ljust, row, widths[:kept])).rstrip() for row in zip(*columns)]
    if kept < len(widths):
        lines.append(f"  ... and {len(widths) - kept} more columns")
    return lines + more(len(table) - len(shown))


def to_width(given: Iterable[SupportsFloat], width: float) -> list[str]:
    """Numbers, to the last digit that an interval of some width leaves meaningful."""
    values = list(map(float, given))
    if not 0 < width < math.inf or not all(map(math.isfinite, values)):
        return [f"{value:.6g}" for value in values]
    last = math.floor(math.log10(width / _RESOLUTION))
    if min(values) > 0 or max(values) < 0:  # a skewed interval's small end must not turn into zero
        return [_to_digit(x, min(last, math.floor(math.log10(abs(x))) - 1), abs(x)) for x in values]
    return [_to_digit(x, last, max(width, *map(abs, values))) for x in values]


def with_interval(mean: float, lower: float, upper: float) -> str:
    """A value and its 95% interval, for a sentence."""
    return "{}, with a 95% interval of {} to {}".format(
        *to_width([mean, lower, upper], upper - lower)
    )


def bracketed(mean: float, lower: float, upper: float) -> str:
    """The same in short, for a table."""
    return "{} ({} to {})".format(*to_width([mean, lower, upper], upper - lower))


def _to_digit(value: float, last: int, size: float) -> str:
    first = math.floor(math.log10(size))
    if first > -5 and last < 4:  # beyond these, zeros would be hard to count
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{value:.{first - last}e}"


def two_digits(number: SupportsFloat) -> str:
    """A rough size, with no exponent unless it is very large or small."""
    return f"{float(f'{float(number):.2g}'):g}"


def share(explained: float) -> str:
    """A share of the variance that is explained, which is never rounded up to all of it."""
    if explained <= 0:
        return "none"
    return "over 99.99%" if explained > 0.9999 else f"{explained:.{2 if explained > 0.99 else 1}%}"


def percent(part: float) -> str:
    """A probability or a share, which is never rounded to none or all."""
    if min(part, 1 - part) >= _EXTREME:
        return f"{part:.1%}"
    return f"under {_EXTREME:.1%}" if part < _EXTREME else f"over {1 - _EXTREME:.1%}"


def wrapped(text: str, width: int = WIDTH) -> str:
    """Text as lines, of which the later ones are indented."""
    breaks = {"break_on_hyphens": False, "break_long_words": False}
    indent = "    " if text.startswith(" ") else "  "
    return textwrap.fill(text, width, subsequent_indent=indent, **breaks)  # type: ignore[arg-type]


def remark(label: str, text: str, width: int = WIDTH) -> str:
    """A note, a warning or a verdict as wrapped lines."""
    return wrapped(f"{label}: {text}", width)


def next_step(purpose: str, code: str, width: int = WIDTH) -> str:
    """What to do next. Its code stands whole on a line of its own, so that it can be copied."""
    if not code:
        return remark("Next", f"{purpose}.", width)
    return remark("Next", f"{purpose}:", width) + f"\n  {code}"
