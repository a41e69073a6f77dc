"""Parameters as tables, and results as text."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.support.errors import listing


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


def cell(column: Any, value: Any) -> str:
    """One value of a table, with the digits that its column needs."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    name = str(column)
    if name.startswith(("ess", "r_hat")):
        return f"{value:.0f}" if name.startswith("ess") else f"{value:.3f}"
    if name.startswith("coverage"):
        return f"{value:.1%}"
    # A correlation of 0.999989 must not print as 1.
    digits = 8 if 0.999 < value < 1 else 6 if name in ("value", "mean") else 4
    return f"{value:.{digits}g}"


def table_lines(table: pd.DataFrame, most: int = 30) -> list[str]:
    """A table as indented lines of text."""
    shown = table.head(most)
    columns = [[str(table.index.name or ""), *map(str, shown.index)]]
    columns += [[str(name), *(cell(name, v) for v in values)] for name, values in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns)]
    return lines + [f"  ... and {len(table) - most} more"] * (len(table) > most)


def remarks(notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> list[str]:
    """Notes and warnings as wrapped lines."""
    texts = [f"Note: {note}" for note in notes] + [f"Warning: {text}" for text in warnings]
    return [
        textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False) for text in texts
    ]


def quarters(order: np.ndarray, informative: np.ndarray) -> list[np.ndarray]:
    """The positions of the informative times in each quarter of the record; none if too few."""
    kept = order[informative[order]]
    return np.array_split(kept, 4) if len(kept) >= 4 else []


def uneven_intervals(
    standardised: np.ndarray, inside: np.ndarray, parts: list[np.ndarray], level: float, model: str
) -> str | None:
    """Say so, if intervals for (run, time) are far too narrow or wide in a part of the record."""
    if not parts:
        return None
    coverage = np.array([inside[:, part].mean() for part in parts])
    size = np.array([np.abs(standardised[:, part]).mean() for part in parts])
    # A run's errors are correlated in time, so only runs count as independent cases.
    slack = max(0.07, 2 * np.sqrt(level * (1 - level) / len(inside)))
    lopsided = model == "stilt" and size.max() > 2.5 * size.min() > 0
    short = coverage.min() < level - slack and np.ptp(coverage) > slack
    if not (lopsided or short):
        return None
    fault = "do not hold evenly along time" if short else "do not follow the errors along time"
    text = (
        f"The intervals {fault}: the {level * 100:g}% interval covers "
        f"{listing(f'{share:.0%}' for share in coverage)} in the four quarters of the record."
    )
    if lopsided:
        ratio = size.max() / size.min()
        text += f" Relative to the errors, it is {ratio:.0f} times wider in one than in another."
    if model == "adaptive":
        return f"{text} More runs would help."
    return f'{text} Try model="adaptive", whose variance follows the series.'
