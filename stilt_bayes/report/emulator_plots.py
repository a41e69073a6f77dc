"""Figures of an ensemble and of an emulator's predictions."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.predictive.interpolation import axis_at, weights_between
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.report import maps, style
from stilt_bayes.report.style import BLUE, COLOURS, GREY, Panels, literal
from stilt_bayes.support.arrays import spaced
from stilt_bayes.support.errors import InputError, check_count, check_level, listing

_MOST_LINES = 300  # more runs merge into one blot
_FAINT = 0.01  # the least probability of a regime that is drawn
_DASHES = ("-", "--", ":", "-.")


def draw_runs(
    ax: Axes,
    runs: Runs,
    colour: str = GREY,
    label: str | None = "runs",
    baseline: np.ndarray | None = None,
) -> None:
    """The runs as faint lines, with both axes named."""
    times, order, title = style.times_of(runs.variable)
    shown = runs.y[spaced(len(runs), _MOST_LINES)]
    shown = (shown if baseline is None else shown - (shown @ baseline)[:, None])[:, order]
    alpha = float(np.clip(4 / np.sqrt(len(shown)), 0.15, 0.7))
    marker = "." if len(times) == 1 else ""
    lines = ax.plot(times, shown.T, color=colour, lw=0.6, alpha=alpha, marker=marker, zorder=1)
    lines[0].set_label(label)
    ax.set(xlabel=title, ylabel=literal(runs.variable.title, 45))
    if times.dtype.kind in "iuf" and not (times % 1).any():  # years, say, which have no halves
        ax.locator_params("x", integer=True)


def draw_band(
    ax: Axes,
    variable: Variable,
    mean: ArrayLike,
    ends: Sequence[ArrayLike] | None,
    colour: str,
    label: str | None,
    band_label: str | None = None,
) -> None:
    """A mean along time, inside its interval if there is one."""
    times, order, title = style.times_of(variable)
    lone = len(times) == 1  # then a line and a band would have no length
    band: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": band_label}
    marker = "o" if lone else ""
    ax.plot(times, np.asarray(mean)[order], color=colour, label=label, lw=1.6, marker=marker)
    if ends is not None and lone:
        ax.vlines(times, ends[0], ends[1], lw=8, **band)
    elif ends is not None:
        ax.fill_between(times, *(np.asarray(end)[order] for end in ends), lw=0, **band)
    ax.set(xlabel=title, ylabel=literal(variable.title, 45))


@style.by_variable
def ensemble(ensemble: Runs, ax: Panels | None = None) -> Panels:
    """The runs along time; for scalar output, against each input; for a field, two maps."""
    if ensemble.variable.is_field:
        fields = {
            f"Median of {len(ensemble)} runs": (np.median(ensemble.y, axis=0), maps.VALUE),
            "Their standard deviation": (ensemble.y.std(axis=0), maps.SIZE),
        }
        return maps.row(ax, ensemble.variable, fields)
    if ensemble.axis is not None:
        ax = style.one_panel(ax)
        draw_runs(ax, ensemble, BLUE, None)
        some = f", of which {_MOST_LINES} are shown" if len(ensemble) > _MOST_LINES else ""
        ax.set_title(f"{len(ensemble)} runs{some}")
        return style.finish(ax)
    shown = leading_inputs(ensemble)[: style.MOST_PANELS]
    axes = style.panels(ax, len(shown))
    for panel, i in zip(axes, shown):
        panel.scatter(ensemble.x[:, i], ensemble.y[:, 0], s=12, color=BLUE)
        panel.set_ylabel(literal(ensemble.variable.title, 30))
        style.input_axis(panel, ensemble, i)
    return style.finish(axes)


def _cases(prediction: Prediction, level: float) -> Iterator[tuple[int, int, str, np.ndarray]]:
    """For each point and each regime that may hold there: words for it, and (mean, lower, upper)."""
    tail, chances = check_level(level), prediction.regimes.values
    for regime, part in enumerate(prediction.by_regime()):
        lines = np.stack([part.moments()[0], part.quantile(tail), part.quantile(1 - tail)], axis=1)
        for i in np.flatnonzero(chances[:, regime] > _FAINT):
            words = f", {prediction.regime_names[regime]} ({chances[i, regime]:.0%})"
            yield int(i), regime, words if chances.shape[1] > 1 else "", lines[i]


@style.by_variable
def prediction(prediction: Prediction, level: float = 0.95, ax: Panels | None = None) -> Panels:
    """Predicted series with their intervals, over the runs, and a band for each possible regime.

    At most eight series are drawn. A field gets maps of the mean and the sd, for two points.
    """
    (variable,) = prediction.columns.variables
    if variable.is_field:
        fields = {}
        for label, mean, std in zip(prediction.points.index[:2], *prediction.moments):
            fields[f"Mean, point {label}"] = mean, maps.VALUE
            fields[f"Standard deviation, point {label}"] = std, maps.SIZE
        return maps.row(ax, variable, fields, across=2)
    ax, runs = style.one_panel(ax), prediction.ensemble
    labels = prediction.mean["point"].values
    ax.set_title(f"Prediction with its {level * 100:g}% interval")
    if runs.axis is None:
        for i, regime, words, (mean, lower, upper) in _cases(prediction, level):
            ax.plot([i, i], [lower[0], upper[0]], color=COLOURS[regime])
            ax.plot(i, mean[0], "o", ms=4, color=COLOURS[regime])
            ax.annotate(words[1:], (i, mean[0]), fontsize="x-small", visible=len(labels) <= 8)
        ax.set(xlabel="point", ylabel=literal(runs.variable.title, 45))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return style.finish(ax)
    draw_runs(ax, runs, "#cccccc")
    cases = _cases(prediction.first(len(COLOURS)), level)
    for i, regime, words, (mean, *ends) in sorted(cases, key=lambda case: case[:2]):
        draw_band(ax, variable, mean, ends, COLOURS[i], literal(f"point {labels[i]}{words}"))
        ax.lines[-1].set(linestyle=_DASHES[regime])
    style.legend(ax)
    return style.finish(ax)


def leading_inputs(runs: Runs, at: int = -1) -> list[int]:
    """The inputs that vary, by the strength of their linear effect; text inputs last."""
    space = runs.space
    x = runs.x[:, space.active]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    slopes = np.linalg.solve(
        x.T @ x + np.eye(x.shape[1]), x.T @ (runs.y[:, at] - runs.y[:, at].mean())
    )
    return [int(i) for i in space.active[np.lexsort((-np.abs(slopes), space.text[space.active]))]]


def _at_time(emulator: Emulator, time: Hashable) -> tuple[Predictive, int, str]:
    """What predicts at a time, as `predict` does; the column that is shown; and the words for it."""
    runs = emulator.ensemble
    if time is None or runs.axis is None:
        return emulator.predictive, *style.at_time(runs, None)
    predictive, places = emulator.predictive.asked(time), runs.variable.places
    cell = style.at_time(runs, time)[0] % runs.variable.shape[1]
    when = style.when(predictive.columns.variables[0], 0)[1]
    return predictive, cell, when if places is None else f"{when} at {places.describe(cell)}"


def _runs_at_time(runs: Runs, time: Hashable) -> np.ndarray:
    """Each run's value at that time and place."""
    column, cells = style.at_time(runs, time)[0], runs.variable.shape[1]
    if time is None or runs.axis is None:
        return runs.y[:, column]
    weights = weights_between(runs.axis, axis_at(runs.axis, time))
    return runs.y[:, column % cells :: cells] @ weights[0]


def surface_data(
    emulator: Emulator,
    x: str | None,
    y: str | None,
    time: Hashable,
    at: Mapping[str, Hashable] | None,
    points: int | tuple[int, int],
) -> tuple[xr.Dataset, list[int], str]:
    """The mean and sd over a grid of one or two inputs; those inputs; and the words for the time.

    Along one input there is the 95% interval too.
    """
    predictive_of(emulator)
    runs, space = emulator.ensemble, emulator.ensemble.space
    if len(runs.variables) > 1:
        raise InputError(
            f"A surface is of one variable. Pick one of {listing(runs.variables)} with variable=."
        )
    predictive, column, when = _at_time(emulator, time)
    held = {space.index(name): value for name, value in (at or {}).items()}
    given = [None if name is None else space.index(name) for name in (x, y)]
    leading = leading_inputs(runs, style.at_time(runs, time)[0])
    spare = iter([i for i in leading if i not in given and i not in held])
    chosen = [i for i in (next(spare, None) if i is None else i for i in given) if i is not None]
    usable = set(chosen) & set(space.active) - set(held)
    if not chosen or len(usable) < len(chosen):
        raise InputError(
            "A surface needs one or two different inputs that vary and are not held with at=."
        )
    counts = [check_count("points", int(count), 2) for count in np.broadcast_to(points, 2)]
    lower, upper, middle = space.lower, space.upper, space.centre
    logged, near = emulator.predictive.logged, runs.table.near
    middle[logged] = np.sqrt(lower[logged] * upper[logged])
    if near is not None:  # a local emulator is shown around its most central run
        lower, upper = runs.x.min(axis=0), runs.x.max(axis=0)
        middle = runs.x[np.linalg.norm(near.coordinates(runs.x), axis=1).argmin()]
    grids = [
        np.unique(runs.x[:, i])
        if space.text[i]
        else style.steps(runs, i, lower[i], upper[i], count * (5, 1)[len(chosen) - 1])
        for i, count in zip(chosen, counts)
    ]
    mesh = np.meshgrid(*grids, indexing="ij")
    table = np.tile(middle, (mesh[0].size, 1))
    table[:, chosen] = np.stack(mesh, axis=-1).reshape(-1, len(chosen))
    for i, value in held.items():
        table[:, i] = space.encode(i, value)[0]
    space.check(space.parse(table)[0])
    size, parts = max(4_000_000 // runs.y.shape[1], 1), []
    for start in range(0, len(table), size):
        for _, mixture in predictive.at(table[start : start + size]).components():
            shown = mixture.at(slice(column, column + 1))
            mean, variance = shown.moments()
            ends = [shown.quantile(q) for q in (0.025, 0.975)] if len(chosen) == 1 else []
            parts.append(np.hstack([mean, np.sqrt(variance), *ends]))
    dims = ("x", "y")[: len(chosen)]
    coords = {
        d: (d, g, {"name": space.names[i], "units": space.units[i]})
        for d, g, i in zip(dims, grids, chosen)
    }
    trusted = np.ones(len(table), dtype=bool) if near is None else near.excess(table) <= 0
    fields = zip(("mean", "std", "lower", "upper"), np.where(trusted, np.vstack(parts).T, np.nan))
    data = xr.Dataset(
        {name: (dims, field.reshape(mesh[0].shape)) for name, field in fields}, coords
    )
    return data, chosen, when


@style.by_variable
def surface(
    emulator: Emulator,
    x: str | None = None,
    y: str | None = None,
    *,
    time: Hashable = None,
    at: Mapping[str, Hashable] | None = None,
    std: bool = True,
    points: int | tuple[int, int] = 32,
    limits: tuple[float, float] | None = None,
    ax: Panels | None = None,
) -> Panels:
    """The mean, and beside it the sd, over two inputs. With one input, a curve.

    Args:
        emulator: Any emulator.
        x, y: The inputs on the axes. By default the two with the strongest linear effect.
        time: The time to predict at. By default the last.
        at: The other inputs' values, by name. By default the middle of their range.
        std: Draw the sd too.
        points: The size of the grid along each axis.
        limits: The ends of the mean's colour scale.
        ax: The axes to draw on.
    """
    data, chosen, when = surface_data(emulator, x, y, time, at, points)
    runs = emulator.ensemble
    if len(chosen) == 1:
        ax, ends = style.one_panel(ax), (data["lower"], data["upper"]) if std else None
        if ends is not None:
            ax.fill_between(data["x"], *ends, color=BLUE, alpha=0.25, lw=0, label="95% interval")
        ax.plot(data["x"], data["mean"], color=BLUE, label="mean")
        if len(runs.space.active) == 1:
            output = _runs_at_time(runs, time)
            ax.scatter(runs.x[:, chosen[0]], output, s=14, color="k", label="runs", zorder=3)
        ax.set(ylabel=literal(runs.variable.title, 45), title=literal(f"Emulator{when}"))
        style.input_axis(ax, runs, chosen[0])
        style.legend(ax)
        return style.finish(ax)
    axes = style.panels(ax, 1 + std, size=(5.2, 4.2))
    for panel, name, title, colours in zip(
        axes, ("mean", "std"), ("Mean", "Standard deviation"), ("viridis", "magma_r")
    ):
        scale, field = limits if name == "mean" else None, (data["x"], data["y"], data[name].T)
        if runs.space.text[chosen].any():  # nothing lies between two categories
            filled = panel.pcolormesh(*field, cmap=colours, clim=scale)
        else:
            levels = 14 if scale is None else np.linspace(scale[0], scale[1], 15)
            filled = panel.contourf(*field, levels, cmap=colours)
        panel.figure.colorbar(filled, ax=panel, label=literal(runs.variable.title, 45))
        panel.scatter(*runs.x[:, chosen].T, s=7, color="w", edgecolors="k", linewidths=0.4)
        panel.set(title=literal(title + when, 44), label="framed")
        for side, i in zip("xy", chosen):
            style.input_axis(panel, runs, i, side)
    return style.finish(axes if std else axes[0])


@style.by_variable
def regions(emulator: Emulator, ax: Panels | None = None) -> Panels:
    """The stationary fit's errors against each input, coloured by the mixture model's regions."""
    predictive_of(emulator)
    if (regions := emulator.fit.model.regions(emulator.fit.constants)) is None:
        raise InputError('Only an emulator with model="mixture" has regions.')
    runs, (errors, region) = emulator.ensemble, regions
    links = [abs(np.corrcoef(runs.x[:, i], np.abs(errors))[0, 1]) for i in runs.space.active]
    shown = np.sort(runs.space.active[np.argsort(links)[::-1][: style.MOST_PANELS]])
    axes = style.panels(ax, len(shown))
    for panel, i in zip(axes, shown):
        for number in np.unique(region):
            in_region, label = region == number, f"region {number + 1}"
            panel.scatter(
                runs.x[in_region, i], errors[in_region], s=16, color=COLOURS[number], label=label
            )
        panel.set_ylabel("standardised error" if runs.y.shape[1] == 1 else "RMS standardised error")
        style.input_axis(panel, runs, i)
    style.legend(axes[0])
    return style.finish(axes)


@style.by_variable
def regimes(emulator: Emulator, ax: Panels | None = None) -> Panels:
    """The runs by regime: their output, and their two inputs that tell the regimes apart best."""
    predictive_of(emulator)
    labels, rare = emulator.fit.regimes, emulator.fit.rare
    if labels is None and not rare.any():
        raise InputError("This emulator found no regimes. Only the adaptive model looks for them.")
    count = 1 if labels is None else labels.max() + 1
    names = [f"regime {number + 1}" for number in range(count)] if count > 1 else ["usual runs"]
    labels, names = np.where(rare, count, 0 if labels is None else labels), [*names, "rare runs"]
    runs, axes = emulator.fit.view.kept(emulator.ensemble), style.panels(ax, 2, size=(5.2, 4.2))
    series, at = runs.axis is not None and not runs.variable.is_field, style.at_time(runs, None)[0]
    across, up = (leading_inputs(runs.changed(runs.x, labels[:, None] + 0 * runs.y)) * 2)[:2]
    for regime in np.unique(labels):
        in_regime, colour, name = labels == regime, COLOURS[regime], names[regime]
        if not series:
            axes[0].scatter(
                runs.x[in_regime, across], runs.y[in_regime, at], s=14, color=colour, label=name
            )
        else:
            draw_runs(axes[0], runs.subset(np.flatnonzero(in_regime)), colour, name)
        axes[1].scatter(runs.x[in_regime, across], runs.x[in_regime, up], s=14, color=colour)
    if not series:
        axes[0].set_ylabel(literal(runs.variable.title, 45))
        style.input_axis(axes[0], runs, across)
    style.legend(axes[0])
    style.input_axis(axes[1], runs, across)
    style.input_axis(axes[1], runs, up, "y")
    return style.finish(axes)
