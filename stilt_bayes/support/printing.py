"""Parameters as tables, and results as text."""

import itertools
import textwrap

import numpy as np
import pandas as pd
import xarray as xr

_WIDTH = 100  # of a line of text
LISTED = 10  # items of a list that is printed, beyond which they are counted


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
    if name.startswith(("ess", "r_hat")):
        return f"{value:.0f}" if name.startswith("ess") else f"{value:.3f}"
    if name.startswith("coverage"):
        return f"{value:.1%}"
    # A correlation of 0.999989 must not print as 1.
    digits = 8 if 0.999 < value < 1 else 6 if name in ("value", "mean") else 4
    return f"{value:.{digits}g}"


def more(count: int) -> list[str]:
    """The line that ends a list that was cut short, if it was."""
    return [f"  ... and {count} more"] if count > 0 else []


def table_lines(table: pd.DataFrame, most: int = 30) -> list[str]:
    """A table as indented lines of text."""
    shown = table.head(most)
    columns = [[str(table.index.name or ""), *(cell("", label) for label in shown.index)]]
    columns += [[str(name), *(cell(name, v) for v in values)] for name, values in shown.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns)]
    return lines + more(len(table) - most)


def remark(label: str, text: str) -> str:
    """A note or a warning as wrapped lines."""
    return textwrap.fill(f"{label}: {text}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
