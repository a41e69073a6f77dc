"""Figures of calibration, history matching, sensitivity, propagation and design."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stilt_bayes.analysis.propagation import Propagation
from stilt_bayes.analysis.sobol import Sensitivity
from stilt_bayes.calibration.history import HistoryMatch
from stilt_bayes.calibration.posterior import Calibration, Controls
from stilt_bayes.ensemble import labels, periods
from stilt_bayes.ensemble.columns import unlabelled
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.report import style
from stilt_bayes.report.emulator_plots import draw_band, draw_runs
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, plain

_MOST_PAIRS, _MOST_PANELS = 6, 24
_OBSERVED: dict[str, Any] = {"fmt": "ko", "ms": 2.5, "lw": 0.5, "label": "observations"}


def _bins(ensemble: Runs, i: int, values: np.ndarray) -> list[float]:
    space = ensemble.space
    if space.text[i]:
        return list(np.arange(space.upper[i] + 2) - 0.5)
    low, high = np.histogram_bin_edges(values, 1)
    return list(style.steps(ensemble, i, low, high, 31))


def calibration(calibration: Calibration, ax: Panels | None = None) -> Panels:
    """Each input's prior against its posterior."""
    ensemble, data = calibration.ensemble, calibration.data
    shown = data["free"].values[:_MOST_PANELS]
    axes = style.panels(ax, len(shown))
    for panel, i in zip(axes, shown):
        prior, posterior = data["prior"].values[:, i], data["posterior"].values[..., i].ravel()
        for label, x, colour, alpha in (
            ("prior", prior, GREY, 0.5),
            ("posterior", posterior, BLUE, 0.7),
        ):
            counts, edges = np.histogram(x, _bins(ensemble, i, x))
            widths = np.diff(np.log(edges) if style.is_log(ensemble, i) and edges[0] > 0 else edges)
            heights = counts / widths / len(x)
            panel.stairs(heights, edges, fill=True, color=colour, alpha=alpha, label=label)
        panel.axvline(data["best"].values[i], color=RED, lw=1.2, label="best fit")
        panel.set(ylabel="density", yticks=[])
        style.input_axis(panel, ensemble, i)
    axes[0].legend(frameon=False, fontsize="small")
    return style.finish(axes)


def projection(
    calibration: Calibration,
    controls: Controls | None = None,
    level: float = 0.95,
    ax: Panels | None = None,
) -> Panels:
    """The calibrated projection, with and without the discrepancy, beside the observations.

    Where they cover a small part of the record, a second panel shows that part. With control
    inputs, the first observed setting is the default.
    """
    ensemble, seen = calibration.ensemble, calibration.observations
    if controls is None:
        controls = {ensemble.inputs[i]: value for i, value in zip(seen.controls, seen.settings[0])}
    own = (seen.settings == calibration.setting(controls)).all(axis=1)
    cases = {"simulator": (calibration.predict(controls, discrepancy=False), RED)}
    if "discrepancy_sd" in calibration.parameters:
        cases["simulator + discrepancy"] = calibration.predict(controls), BLUE
    errors = None if seen.sd is None or own.sum() > 60 else 2 * seen.sd[own]
    value = seen.value[own]
    if seen.anchor is not None and ensemble.axis is not None:
        # Observations that cover a part of the baseline were compared as anomalies from that part.
        shift = (
            periods.interpolation(ensemble.columns.elapsed, seen.elapsed[own])
            @ [*cases.values()][-1][0].mean.values
        )
        value = value + seen.anchor[own] @ shift
    title = f"Calibrated projection, with {level * 100:g}% intervals"
    if ensemble.axis is None:
        ax = style.one_panel(ax)
        for name, (spread, colour) in cases.items():
            ax.vlines([name], *spread.interval(level), color=colour)
            ax.plot([name], spread.mean, "o", color=colour)
        ax.errorbar(["observations"] * own.sum(), value, errors, **_OBSERVED)
        ax.set(ylabel=plain(ensemble.columns.title, 45), xlabel="source", title=title, xmargin=0.3)
        return style.finish(ax)
    times, order, _ = style.times_of(ensemble.columns)
    when = np.interp(seen.elapsed[own], ensemble.columns.elapsed[order], times)
    zoom = ax is None and len(when) > 1 and 0 < np.ptp(when) < 0.3 * np.ptp(times)
    axes = style.panels(None, 2, size=(5.4, 4.2)) if zoom else style.flat(style.one_panel(ax))
    for panel in axes:
        draw_runs(panel, ensemble, "#cccccc", baseline=seen.baseline)
        for name, (spread, colour) in cases.items():
            draw_band(panel, ensemble.columns, spread.mean, spread.interval(level), colour, name)
        panel.errorbar(when, value, errors, **_OBSERVED)
        panel.set_ylabel(plain(labels.with_unit(str(spread.mean.name), ensemble.columns.unit), 45))
    axes[0].set_title(title)
    axes[0].legend(frameon=False)
    if zoom:
        low, high, room = value.min(), value.max(), 0.1 * np.ptp(when)
        reach = 0.5 * (high - low) + (0 if errors is None else errors.max()) or 1.0
        axes[1].set(xlim=(when.min() - room, when.max() + room), ylim=(low - reach, high + reach))
        axes[1].set_title("The observed part")
    return style.finish(axes if zoom else axes[0])


def _pairs(ax: Panels | None, count: int) -> tuple[np.ndarray, list[tuple[Axes, int, int]]]:
    """A triangle of panels, each with its row and column."""
    grid = style.panels(ax, count**2, count, (2.1, 2.0)).reshape(count, count)
    for spare in grid[np.triu_indices(count, 1)]:
        spare.set_visible(False)
    cells = [
        (grid[row, column], int(row), int(column)) for row, column in zip(*np.tril_indices(count))
    ]
    for panel, row, column in cells:
        panel.tick_params(
            labelbottom=row == count - 1, labelleft=column == 0 and row > 0, labelsize="small"
        )
    return grid, cells


def history_match(match: HistoryMatch, ax: Panels | None = None) -> Panels:
    """The region that is not ruled out, for each pair of the six most narrowed inputs."""
    ensemble = match.ensemble
    space = ensemble.space
    x = match.data["samples"].values
    free = match.data["free"].values
    spread = x[:, free].std(axis=0) if len(x) else 0.0
    narrowest = np.argsort(spread / (space.upper - space.lower)[free])
    shown = np.sort(free[narrowest[:_MOST_PAIRS]])
    grid, cells = _pairs(ax, len(shown))
    for panel, row, column in cells:
        i, j = shown[column], shown[row]
        if row == column:
            panel.hist(x[:, i], _bins(ensemble, i, ensemble.x[:, i]), color=BLUE)
            panel.set(yticks=[], ylabel="" if row else "points left")
        else:
            panel.scatter(ensemble.x[:, i], ensemble.x[:, j], s=5, color=GREY, alpha=0.6, lw=0)
            panel.scatter(x[:, i], x[:, j], s=4, color=BLUE, alpha=0.5, lw=0)
        if row == len(shown) - 1:
            style.input_axis(panel, ensemble, i, width=20)
        if column == 0 and row:
            style.input_axis(panel, ensemble, j, "y", 20)
    if ax is None:
        grid[0, 0].figure.suptitle(
            f"Not ruled out (blue): {match.fraction * 100:.3g}% of the space. Runs in grey."
        )
    return style.finish(grid)


def design(runs: pd.DataFrame, ensemble: Runs | None = None, ax: Panels | None = None) -> Panels:
    """A design's runs for each pair of its first six inputs, over an ensemble's runs if given."""
    names = list(runs.columns)[:_MOST_PAIRS]
    layers, titles = [(runs, RED, 16)], dict(zip(names, names))
    if ensemble is not None:
        layers.insert(0, (ensemble.space.table(ensemble.x), GREY, 6))
        titles = {name: ensemble.space.title(ensemble.space.index(name)) for name in names}
    grid, cells = _pairs(ax, max(len(names) - 1, 1))
    for panel, row, column in cells:
        across, up = names[column], names[min(row + 1, len(names) - 1)]
        for table, colour, size in layers:
            x, y = (
                table[n] if table[n].dtype.kind in "iuf" else table[n].map(lambda w: plain(w)[:12])
                for n in (across, up)
            )
            panel.scatter(x, y, s=size, color=colour)
        panel.tick_params(labelleft=column == 0)
        panel.set_xlabel(plain(titles[across], 20) if row == len(grid) - 1 else "")
        panel.set_ylabel("" if column else plain(titles[up], 20))
    if ax is None and ensemble is not None:
        grid[0, 0].figure.suptitle("New runs (orange) among the existing ones")
    return style.finish(grid)


def sensitivity(sensitivity: Sensitivity, ax: Panels | None = None) -> Panels:
    """Sobol indices of the whole series with twice their error, and total indices along time."""
    ensemble = sensitivity.ensemble
    table, measure = sensitivity.ranked().head(_MOST_PANELS), sensitivity.measure
    heading, along = (
        ("Sobol indices", "total index")
        if measure == "total"
        else ("Shapley effects", "Shapley effect")
    )
    axes = style.panels(ax, 1 + (ensemble.axis is not None), size=(5.5, max(4, 0.3 * len(table))))
    rows = np.arange(len(table))
    for name, shift, colour in (("first_order", -0.2, BLUE), (measure, 0.2, COLOURS[5])):
        label, reach = name.replace("_", " "), 2 * table[f"{name}_error"]
        axes[0].barh(rows + shift, table[name], 0.4, xerr=reach, color=colour, label=label)
    axes[0].set_yticks(rows, [plain(name, 24) for name in table.index])
    axes[0].set(xlabel="share of the variance", ylabel="input", title=heading)
    axes[0].set_ylim(len(table) - 0.4, -0.6)
    axes[0].legend(frameon=False, loc="lower right")
    if ensemble.axis is not None:
        times, order, title = style.times_of(ensemble.columns)
        idle = np.where(np.ptp(ensemble.y, axis=0) > 0, 0.0, np.nan)
        for name, colour in zip(table.index, COLOURS):
            total = sensitivity.data[measure].sel(input=name).values + idle
            axes[1].plot(times, total[order], color=colour, label=plain(name, 24))
        axes[1].set(xlabel=title, ylabel=along, title="Along time", ylim=(0, None))
        axes[1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return style.finish(axes)


def main_effects(
    sensitivity: Sensitivity, time: Hashable = None, ax: Panels | None = None
) -> Panels:
    """The mean output at one time against each input, averaged over the other inputs."""
    ensemble, effects = sensitivity.ensemble, sensitivity.main_effects
    at, when = style.at_time(ensemble, time)
    names = sensitivity.ranked().index[:_MOST_PANELS]
    axes = style.panels(ax, len(names))
    for panel, name in zip(axes, names):
        i, curve = ensemble.space.index(name), effects.sel(input=name)
        if panel is not axes[0]:
            panel.sharey(axes[0])
        marks = "o" if ensemble.space.text[i] else "-"
        panel.plot(curve["value"], unlabelled(curve)[:, at], marks, color=BLUE)
        panel.set_ylabel(plain(ensemble.columns.title + when, 26))
        style.input_axis(panel, ensemble, i)
    return style.finish(axes)


def propagation(propagation: Propagation, ax: Panels | None = None) -> Panels:
    """The output's distribution under uncertain inputs."""
    ax, ensemble = style.one_panel(ax), propagation.ensemble
    if ensemble.axis is None:
        ax.hist(propagation.samples, 40, density=True, color=BLUE)
        ax.set(xlabel=plain(ensemble.columns.title), ylabel="density")
        ax.set_title("Output under uncertain inputs")
        return style.finish(ax)
    for level in (0.95, 0.5):
        draw_band(ax, ensemble.columns, propagation.mean, propagation.interval(level), BLUE, None)
    ax.set_title("Output under uncertain inputs: mean, 50% and 95% intervals")
    return style.finish(ax)
