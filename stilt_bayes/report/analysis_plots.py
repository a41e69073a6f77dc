"""Figures of sensitivity, propagation and design."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from stilt_bayes.analysis.propagate import Propagation
from stilt_bayes.analysis.sensitivity import Sensitivity
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.report import maps, style
from stilt_bayes.report.emulator_plots import draw_band
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, literal

_MOST_MAPS = 3  # that fit beside the bars


def design(runs: pd.DataFrame, ensemble: Runs | None = None, ax: Panels | None = None) -> Panels:
    """A design's runs for each pair of its first six inputs, over an ensemble's runs if given."""
    names = list(runs.columns)[: style.MOST_PAIRS]
    layers, titles = [(runs, RED, 16)], dict(zip(names, names))
    if ensemble is not None:
        layers.insert(0, (ensemble.space.table(ensemble.x), GREY, 6))
        titles = {name: ensemble.space.title(ensemble.space.index(name)) for name in names}
    grid, cells = style.pairs(ax, max(len(names) - 1, 1))
    for panel, row, column in cells:
        across, up = names[column], names[min(row + 1, len(names) - 1)]
        for table, colour, size in layers:
            x, y = (
                table[n]
                if table[n].dtype.kind in "iuf"
                else table[n].map(lambda w: literal(w)[:12])
                for n in (across, up)
            )
            panel.scatter(x, y, s=size, color=colour)
        panel.set(xlabel=literal(titles[across], 20), ylabel=literal(titles[up], 20))
    if ax is None and ensemble is not None:
        grid[0, 0].figure.suptitle("New runs (orange) among the existing ones")
    return style.finish(grid)


@style.by_variable
def sensitivity(sensitivity: Sensitivity, ax: Panels | None = None) -> Panels:
    """Sobol indices of the whole series with twice their error, and total ones along time or as maps."""
    ensemble = sensitivity.ensemble
    table, measure = sensitivity.ranked().head(2 * style.MOST_PANELS), sensitivity.measure
    heading, along = (
        ("Sobol indices", "total index")
        if measure == "total"
        else ("Shapley effects", "Shapley effect")
    )
    mapped = table.index[:_MOST_MAPS] if ensemble.variable.is_field else []
    count = 1 + (len(mapped) or (ensemble.axis is not None))
    axes = style.panels(ax, count, 2, (5.5, max(4, 0.3 * len(table))))
    rows = np.arange(len(table))
    for name, shift, colour in (("first_order", -0.2, BLUE), (measure, 0.2, COLOURS[5])):
        label, reach = name.replace("_", " "), 2 * table[f"{name}_error"]
        axes[0].barh(rows + shift, table[name], 0.4, xerr=reach, color=colour, label=label)
    axes[0].set_yticks(rows, [literal(name, 24) for name in table.index])
    axes[0].set(xlabel="share of the variance, ± 2 standard errors", ylabel="input", title=heading)
    axes[0].set_ylim(len(table) - 0.4, -0.6)
    style.legend(axes[0])
    if len(mapped):
        shares = {name: sensitivity.data[measure].sel(input=name).values for name in mapped}
        fields = {f"{name}: {along}": (x, maps.SHARE) for name, x in shares.items()}
        maps.row(axes[1:], ensemble.variable, fields)
    elif ensemble.axis is not None:
        times, order, title = style.times_of(ensemble.variable)
        idle = np.where(np.ptp(ensemble.y, axis=0) > 0, 0.0, np.nan)
        for name, colour in zip(table.index, COLOURS):
            total = sensitivity.data[measure].sel(input=name).values + idle
            axes[1].plot(times, total[order], color=colour, label=literal(name, 24))
        axes[1].set(xlabel=title, ylabel=along, title="Along time", ylim=(0, None))
        style.legend(axes[1])
    return style.finish(axes)


@style.by_variable
def main_effects(
    sensitivity: Sensitivity, time: Hashable = None, ax: Panels | None = None
) -> Panels:
    """The mean output at one time against each input, averaged over the other inputs."""
    ensemble, data = sensitivity.ensemble, sensitivity.data
    at, when = style.at_time(ensemble, time)
    members = list(data["member"].values)
    names = [name for name in sensitivity.ranked().index if name in members]
    names = list(dict.fromkeys(names + members))[: style.MOST_PANELS]
    axes = style.panels(ax, len(names))
    for panel, name in zip(axes, names):
        i, curve = ensemble.space.index(name), data.sel(member=name)
        if panel is not axes[0]:
            panel.sharey(axes[0])
        marks = "o" if ensemble.space.text[i] else "-"
        panel.plot(curve["values"], curve["main_effects"].values[:, at], marks, color=BLUE)
        panel.set_ylabel(literal(ensemble.variable.title + when, 26))
        style.input_axis(panel, ensemble, i)
    return style.finish(axes)


def propagation(propagation: Propagation, ax: Panels | None = None) -> Panels:
    """The output's distribution under uncertain inputs."""
    columns = propagation.ensemble.columns
    if len(columns.variables) == 1:
        return _spread(propagation, 0, ax)
    rows = style.rows(ax, min(len(columns.variables), style.MOST_VARIABLES))
    return np.concatenate(
        [style.flat(_spread(propagation, *numbered)) for numbered in enumerate(rows)]
    )


def _spread(propagation: Propagation, i: int, ax: Panels | None) -> Panels:
    variable, at = propagation.columns.variables[i], propagation.columns.slices[i]
    if variable.is_field:
        mean, std = (x[at] for x in propagation.moments)
        fields = {"Mean": (mean, maps.VALUE), "Standard deviation": (std, maps.SIZE)}
        return maps.row(ax, variable, fields)
    ax = style.one_panel(ax)
    ax.set_title("Output under uncertain inputs")
    if variable.axis is None:
        ax.hist(propagation.data["samples"].values[:, at], 40, density=True, color=BLUE)
        ax.set(xlabel=literal(variable.title), ylabel="density")
        return style.finish(ax)
    for level, label in ((0.95, "mean"), (0.5, None)):
        mean, *ends = propagation.band(level)[:, at]
        draw_band(ax, variable, mean, ends, BLUE, label, f"{level:.0%} interval")
    ax.collections[-1].set_alpha(0.5)  # so that the legend tells the bands apart
    style.legend(ax)
    return style.finish(ax)
