"""Figures of a cross-validation."""

from collections.abc import Hashable, Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stilt_bayes.ensemble.labels.spelling import find_ids
from stilt_bayes.report import maps, style
from stilt_bayes.report.emulator_plots import draw_band
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, literal
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.validation.cross_validate import CrossValidation

_BINS = 10  # of the PIT: few enough that a few dozen runs fill them


def _in_whole_percent(ax: Axes) -> None:
    """Label the shares on the vertical axis. A tick at 2.5% would be labelled 2%, so none is."""
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


@style.by_variable
def withheld(
    validation: CrossValidation,
    runs: Iterable[Hashable] | None = None,
    band: bool = True,
    ax: Panels | None = None,
) -> Panels:
    """Withheld runs beside their predictions.

    `runs` are ids. By default four are shown, from the best predicted to the worst. A field
    gets maps of one run: by default the median one.
    """
    ensemble, ids = validation.ensemble, validation.mean["run"].values
    ranked = np.argsort(validation.by_run["rmse"].to_numpy())
    rows = ranked[np.unique(np.linspace(0, len(ranked) - 1, 4).round().astype(int))]
    if runs is not None and (rows := find_ids(runs, ids)).min() < 0:
        raise InputError(f"Not all of those runs were withheld. Choose from: {listing(ids)}.")
    actual, mean, lower, upper = validation.arrays("actual", "mean", "lower", "upper")
    if ensemble.variable.is_field:
        row = ranked[len(ranked) // 2] if runs is None else rows[0]
        fields = {
            f"Withheld run {ids[row]}": (actual[row], maps.VALUE),
            "Its prediction": (mean[row], maps.VALUE),
            "Predicted − actual": (mean[row] - actual[row], maps.ERROR),
        }
        return maps.row(ax, ensemble.variable, fields)
    ax = style.one_panel(ax)
    bands = f", with {validation.level * 100:g}% intervals" if band else ""
    ax.set_title(f"Withheld runs and their predictions{bands}")
    if ensemble.axis is None:
        rows = np.argsort(actual[:, 0]) if runs is None else rows
        reach = np.abs([mean - lower, upper - mean])[:, rows, 0] if band else None
        ax.errorbar(
            range(len(rows)), mean[rows, 0], reach, fmt="o", ms=3, color=BLUE, label="predicted"
        )
        ax.plot(actual[rows, 0], "x", color="k", ms=5, label="actual")
        ax.set_xlabel("withheld run, by size" if runs is None else "withheld run")
        ax.set_ylabel(literal(ensemble.variable.title, 45))
    else:
        times, order, _ = style.times_of(ensemble.variable)
        for i, row in enumerate(rows):
            ends = (lower[row], upper[row]) if band else None
            label = literal(f"run {str(ids[row]).removeprefix('run')}") if i < 10 else None
            draw_band(ax, ensemble.variable, mean[row], ends, COLOURS[i % 6], label)
        ax.plot(times, actual[rows][:, order].T, "--", color="k", lw=0.9)[0].set_label("actual")
    style.legend(ax)
    return style.finish(ax)


@style.by_variable
def predicted_vs_actual(
    validation: CrossValidation, time: Hashable = None, ax: Panels | None = None
) -> Panels:
    """Predicted against actual output at one time, and each error relative to the runs' range."""
    ensemble = validation.ensemble
    at, when = style.at_time(ensemble, time)
    actual, mean, lower, upper = (
        x[:, at] for x in validation.arrays("actual", "mean", "lower", "upper")
    )
    inside, span = validation.inside[:, at], np.ptp(ensemble.y[:, at]) or 1.0
    left, right = axes = style.panels(ax, 2, size=(5, 4.2))
    left.axline((actual[0], actual[0]), slope=1, color=GREY, lw=1)
    right.axhline(0, color=GREY, lw=1)
    for chosen, colour, label in ((inside, BLUE, "inside"), (~inside, RED, "outside")):
        if chosen.any():
            bars = actual[chosen], mean[chosen], np.abs([mean - lower, upper - mean])[:, chosen]
            label += f" the {validation.level * 100:g}% interval"
            left.errorbar(*bars, fmt="o", ms=3, lw=0.7, color=colour, label=label)
            right.scatter(actual[chosen], 100 * (mean - actual)[chosen] / span, s=12, color=colour)
    name, guess = (
        literal(f"{word} {ensemble.variable.title}", 45) for word in ("actual", "predicted")
    )
    left.set(xlabel=name, ylabel=guess, title=literal(f"Predictions{when}", 44))
    right.set(
        xlabel=name, ylabel="predicted − actual (% of the runs' range)", title="Relative errors"
    )
    style.legend(left)
    return style.finish(axes)


@style.by_variable
def errors_by_input(
    validation: CrossValidation, time: Hashable = None, ax: Panels | None = None
) -> Panels:
    """Standardised errors at one time against each input. A funnel shows nonstationarity."""
    ensemble, space = validation.ensemble, validation.ensemble.space
    at, when = style.at_time(ensemble, time)
    errors = validation.standardised[:, at]
    shown = sorted(
        space.active, key=lambda i: space.names[i] not in validation.nonstationary_inputs
    )
    axes = style.panels(ax, min(len(shown), style.MOST_PANELS))
    for panel, i in zip(axes, shown):
        panel.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0, label="± 2 sd")
        panel.scatter(
            validation.x[:, i], errors, s=12, c=np.where(validation.inside[:, at], BLUE, RED)
        )
        panel.set_ylabel(literal(f"standardised error{when}", 24))
        style.input_axis(panel, ensemble, i)
    style.legend(axes[0])
    return style.finish(axes)


@style.by_variable
def coverage(validation: CrossValidation, ax: Panels | None = None) -> Panels:
    """The share of withheld runs inside their interval, along time or as a map."""
    ensemble, level, shares = validation.ensemble, validation.level, validation.covered
    if ensemble.variable.is_field:
        fields = {f"Coverage of the {level * 100:g}% interval": (shares, maps.SHARE)}
        return maps.row(ax, ensemble.variable, fields)
    ax = style.one_panel(ax, (7, 3.2))
    if ensemble.axis is None:
        ax.bar([literal(ensemble.variable.title)], shares, width=0.3, color=BLUE, label="covered")
        ax.set(xlim=(-1, 1), xlabel="output")
    else:
        times, order, title = style.times_of(ensemble.variable)
        ax.plot(times, shares[order], color=BLUE, label="covered")
        ax.set_xlabel(title)
    ax.axhline(level, color="k", ls="--", lw=1, label=f"claimed, {level * 100:g}%")
    ax.set(ylim=(min(shares.min(), level - 0.15) - 0.03, 1.01), ylabel="share of withheld runs")
    _in_whole_percent(ax)
    ax.set_title("Coverage of the intervals")
    style.legend(ax)
    return style.finish(ax)


@style.by_variable
def pit(validation: CrossValidation, ax: Panels | None = None) -> Panels:
    """Where the actual values fall in their predictions. A U means too narrow, a hump too wide."""
    ax, values = style.one_panel(ax, (7, 3.2)), validation.pit_values
    values = values[np.isfinite(values)]
    weights = np.full(values.size, 1 / values.size)
    ax.hist(values, _BINS, range=(0, 1), weights=weights, color=BLUE, rwidth=0.94, label="withheld")
    ax.axhline(1 / _BINS, color="k", ls="--", lw=1, label="claimed")
    ax.set(xlabel="predicted probability of a lower value (PIT)", ylabel="share of values")
    ax.set(title="Shape of the errors", xlim=(0, 1))
    _in_whole_percent(ax)
    style.legend(ax)
    return style.finish(ax)


@style.by_variable
def validation(validation: CrossValidation, ax: Panels | None = None) -> Panels:
    """`withheld`, `coverage` and `predicted_vs_actual` in one figure."""
    field = validation.ensemble.variable.is_field
    axes = style.panels(ax, 6, 3, (4.6, 4.2)) if field else style.panels(ax, 4, 2, (6.4, 4))
    withheld(validation, ax=axes[:-3])
    coverage(validation, ax=axes[-3])
    predicted_vs_actual(validation, ax=axes[-2:])
    return axes
