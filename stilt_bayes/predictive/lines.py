"""A distribution in words: a line for each point, or for each setting of the controls."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.formulas import SEARCHED
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support import printing

LEADING = "point", "setting"  # dimensions along which there are separate distributions
_LEAST_EVENTS = 40  # samples, of which one lies beyond each end of a 95% interval


def is_crossing(quantity: xr.DataArray) -> bool:
    """Whether it is the time at which a threshold is first passed."""
    return SEARCHED[0] in quantity.attrs


def names_of(data: xr.DataArray, settings: Sequence[str]) -> list[str]:
    """Of each of its separate distributions. A single one may have none."""
    if "point" in data.dims:
        return [f"point {name}" for name in data["point"].values]
    return list(settings) or [""]


def each_sample(samples: xr.DataArray) -> list[np.ndarray]:
    """That of each separate distribution, with any cells pooled."""
    lead = {dim: size for dim, size in samples.sizes.items() if dim in LEADING}
    rows = samples.transpose(*lead, ...).values.reshape(math.prod(lead.values()), -1)
    return [row[~np.isnan(row)] for row in rows]


def _lines(
    data: xr.DataArray, where: str, settings: Sequence[str], words: Callable[[int], str]
) -> list[str]:
    title = spelling.with_unit(str(data.name or "quantity"), data.attrs.get("units", ""))
    names, lead = names_of(data, settings), ", " if "point" in data.dims else ", for "
    shown = enumerate(names[: printing.LISTED])
    lines = [f"{title}{where}{name and lead}{name}: {words(i)}" for i, name in shown]
    return lines + printing.more(len(names) - printing.LISTED)


def at_the_end(data: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Some statistics at the last time and in the average cell, and the words for that."""
    dims, where = [dim for dim in data["mean"].dims if dim not in LEADING], ""
    for dim in dims:
        if dim == "time" or (len(dims) == 1 and not Role.PLACE.match(dim)):
            data = data.dropna(dim, how="all") if data["mean"].notnull().any() else data
            index = data.indexes.get(dim)
            data = data.isel({dim: -1 if index is None else index.argmax()})
            dated = data[dim].dtype.kind == "M"
            label = TimeAxis(data[dim].values[None]).text[0] if dim == "time" or dated else ""
            where += f" at {label or f'{dim} {data[dim].values}'}"
    if cells := [dim for dim in dims if dim in data.dims]:
        data, where = data.mean(cells), f"{where}, in the average cell"
    return data, where


def of_intervals(
    mean: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray, settings: Sequence[str]
) -> list[str]:
    """The mean and its 95% interval."""
    data, where = at_the_end(xr.Dataset({"mean": mean, "lower": lower, "upper": upper}))

    def words(i: int) -> str:
        return printing.with_interval(
            *(np.ravel(data[name])[i] for name in ("mean", "lower", "upper"))
        )

    return _lines(mean, where, settings, words)


def of_events(samples: xr.DataArray, settings: Sequence[str]) -> list[str]:
    """For a time that may be infinite: the chance that it ever comes, and when, if it does."""
    each = each_sample(samples)
    where = ", over all cells" if set(samples.dims) - {"sample", *LEADING} else ""
    event, then = "it is finite", "Where it is"
    if is_crossing(samples):
        event, then = f"it happens by {samples.attrs[SEARCHED[1]]:.6g}", "If it does"

    def words(i: int) -> str:
        times = each[i][np.isfinite(each[i])]
        text = f"the chance that {event} is {printing.percent(len(times) / len(each[i]))}"
        if len(times) < _LEAST_EVENTS:
            return text
        quantiles = np.quantile(times, [0.5, 0.025, 0.975], method="inverted_cdf")
        median, start, end = printing.to_width(quantiles, np.ptp(quantiles))
        if not (times % 1).any():
            median, start, end = (f"{time:.0f}" for time in quantiles)
        return f"{text}. {then}, the median is {median}, with a 95% interval of {start} to {end}"

    return _lines(samples, where, settings, words)
