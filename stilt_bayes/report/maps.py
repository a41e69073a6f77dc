"""Fields as figures: a map, a profile, or scattered places, with Matplotlib alone."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.report import style
from stilt_bayes.report.style import BLUE, Panels, literal
from stilt_bayes.support.arrays import TINY

VALUE, SIZE, ERROR, SHARE = "viridis", "magma_r", "RdBu_r", "cividis"  # colours, by what is shown
_DECADES = 100  # the ratio of high to low values, from which colours are on a log scale
# And that of high values to the upper quartile. Under it, some cells are merely near zero.
_TAIL = 3


def bulk(values: np.ndarray) -> np.ndarray:
    """The ends of a colour scale that a few extreme cells do not wash out."""
    return np.nanquantile(values, [0.01, 0.99])


def norm_of(values: np.ndarray, kind: str) -> colors.Normalize:
    """A colour scale over the `bulk` of some values."""
    values = values[np.isfinite(values)]
    if kind == SHARE or not values.size:
        return colors.Normalize(min(np.floor(2 * values.min(initial=1)) / 2, 0.5), 1)
    low, high = bulk(values)
    if kind == ERROR:
        usual, reach = np.quantile(np.abs(values), [0.5, 0.99]) + TINY
        if 0 < 20 * usual < reach < 1e8 * usual:
            return colors.SymLogNorm(10 ** np.ceil(np.log10(usual)), vmin=-reach, vmax=reach)
        return colors.Normalize(-reach, reach)
    if low > 0 and high > _DECADES * low and high > _TAIL * np.quantile(values, 0.75):
        return colors.LogNorm(low, high, clip=True)
    return colors.Normalize(low, high)


def is_logarithmic(norm: colors.Normalize) -> bool:
    """Whether `norm_of` chose a log scale."""
    return isinstance(norm, colors.LogNorm)


def is_to_scale(plane: xr.DataArray) -> bool:
    """Whether both of its axes are known to have one unit."""
    units = {plane[dim].attrs.get("units") for dim in plane.dims}
    return len(units) == 1 and None not in units


def _title(places: Places, name: Hashable) -> str:
    return literal(spelling.with_unit(str(name), places.mask[name].attrs.get("units", "")))


def draw(
    ax: Axes,
    variable: Variable,
    values: np.ndarray,
    title: str,
    kind: str = VALUE,
    norm: colors.Normalize | None = None,
) -> None:
    """One value for each of a field's cells."""
    places, name = variable.places, "share" if kind == SHARE else literal(variable.title, 40)
    assert places is not None
    plane, level = places.plane(values)
    ax.set_title(literal(f"{title}, {level}" if level else title, 38), fontsize="medium")
    drawn: ScalarMappable
    style_of: dict = {"cmap": kind, "norm": norm or norm_of(values, kind)}
    if pair := places.scattered:
        north, east = pair
        drawn = ax.scatter(places.values_of(east), places.values_of(north), 14, values, **style_of)
    elif plane.ndim == 1:
        ax.plot(plane[plane.dims[0]], plane, ".-" if len(plane) < 40 else "-", color=BLUE)
        ax.set(xlabel=_title(places, plane.dims[0]), ylabel=name)
        return
    else:
        north, east = plane.dims
        grid = plane[east].values, plane[north].values, plane.values
        drawn = ax.pcolormesh(*grid, shading="nearest", rasterized=True, **style_of)
        ax.set_aspect("equal" if is_to_scale(plane) else "auto")
    ax.figure.colorbar(drawn, ax=ax, label=name, shrink=0.8)
    ax.locator_params(nbins=4)
    ax.set(xlabel=_title(places, east), ylabel=_title(places, north), label="framed")


def row(
    ax: Panels | None,
    variable: Variable,
    fields: Mapping[str, tuple[np.ndarray, str]],
    time: Hashable = None,
    across: int = 3,
) -> Panels:
    """A panel for each of some fields (column,), by title, with its kind. They show one time.

    Values share a colour scale.
    """
    at, when = (
        (0, "") if variable.axis is None else style.when(variable, variable.axis.nearest(time))
    )
    shown = {title: (x.reshape(variable.shape)[at], kind) for title, (x, kind) in fields.items()}
    shared = norm_of(np.hstack([[], *(x for x, kind in shown.values() if kind == VALUE)]), VALUE)
    axes = style.panels(ax, len(fields), across, (4.2, 4.2))
    for panel, (title, (values, kind)) in zip(axes, shown.items()):
        draw(panel, variable, values, title + when, kind, shared if kind == VALUE else None)
    return style.finish(axes)
