"""Figures that check a calibration's errors: its residuals, and its forecast of withheld observations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import special

from stilt_bayes.calibration.model.errors.memory import Chains
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.forecast_score import LEVELS, ForecastScore
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.observations.observed import Observations
from stilt_bayes.report import style
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, literal
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError, check_level

_REPLICATES = 500  # draws of the posterior predictive: enough for the ends of a 95% interval
_MOST_LAGS = 30  # of an autocorrelation, up to a quarter of the record
# Between fewer observations, a band would suggest values that were not forecast.
_LEAST_FOR_BAND = 12
_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "lw": 0}
_DOTS: dict[str, Any] = {"marker": "o", "ls": "", "ms": 2.5, "color": "k"}
_BARS: dict[str, Any] = _BAND | {"lw": 6}
_EARLIER: dict[str, Any] = _DOTS | {"color": GREY}
_OUTSIDE: dict[str, Any] = _DOTS | {"color": RED, "ms": 4}


def _times(variable: Variable, seen: Observations) -> tuple[np.ndarray, str] | None:
    """Where the observations lie on an axis of time, if they are one series; and its text."""
    if variable.axis is None or variable.is_field or len(seen.groups()[0]) > 1:
        return None
    times, order, title = style.times_of(variable)
    return np.interp(seen.elapsed, variable.elapsed[order], times), title


def _interval(
    ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, label: str = ""
) -> None:
    order = np.argsort(x, kind="stable")
    if len(x) < _LEAST_FOR_BAND:
        ax.vlines(x, lower, upper, label=label, **_BARS)
    else:
        ax.fill_between(x[order], lower[order], upper[order], label=label, **_BAND)


def _autocorrelation(series: np.ndarray, chains: Chains) -> np.ndarray:
    """That of series (..., observation) at each lag from one on, within their chains."""
    chain, series = np.cumsum(~chains.follows), series[..., chains.order]
    series = series - series.mean(axis=-1, keepdims=True)
    lags = range(1, min(int(np.bincount(chain).max()) // 4, _MOST_LAGS) + 1)
    sums = [
        np.sum(series[..., k:] * series[..., :-k] * (chain[k:] == chain[:-k]), -1) for k in lags
    ]
    return np.moveaxis(
        np.reshape(sums, (-1, *series.shape[:-1])) / (np.sum(series**2, -1) + TINY), 0, -1
    )


def _residuals_of(
    calibration: Calibration, i: int, replicates: np.ndarray, tail: float, axes: np.ndarray
) -> None:
    model = calibration.observations
    seen, variable, rows = model.parts[i], model.runs.columns.variables[i], model.owners == i
    fitted, drawn = calibration.fitted[rows], replicates[:, rows]
    # The observations come first, so that they pass through whatever their replicates do.
    both = np.vstack([seen.value, drawn])
    standardised = (both - np.median(drawn, axis=0)) / (drawn.std(axis=0) + TINY)

    def panel(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
        ends = np.quantile(values[1:], [tail, 1 - tail], axis=0)
        _interval(ax, x, ends[0], ends[1], f"{100 - 200 * tail:g}% under the error model")
        ax.plot(x, values[0], label="observed", **_DOTS)

    when, title = _times(variable, seen) or (seen.row, "row of the observations")
    residual = literal(spelling.with_unit("observed − simulator", variable.unit), 30)
    for ax, x, label in (
        (axes[0], when, title),
        (axes[1], fitted, literal(f"simulated {variable.title}", 34)),
    ):
        panel(ax, x, both - fitted)
        ax.axhline(0, color=GREY, lw=0.8)
        ax.set(xlabel=label, ylabel=residual)
    axes[0].xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    correlations = _autocorrelation(standardised, Chains.of(model.discrepancies[i].at(seen)))
    panel(axes[2], np.arange(correlations.shape[1]) + 1, correlations)
    axes[2].axhline(0, color=GREY, lw=0.8)
    axes[2].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[2].set(xlabel="lag, in observations", ylabel="autocorrelation")
    if not correlations.size:
        axes[2].set(xticks=[], yticks=[], ylim=(-0.2, 1))
        axes[2].annotate("too few times", (0.5, 0.5), xycoords="axes fraction", ha="center")
    panel(axes[3], special.ndtri((np.arange(len(seen)) + 0.5) / len(seen)), np.sort(standardised))
    axes[3].set(xlabel="normal quantile", ylabel="standardised residual")
    style.legend(axes[0])


def residuals(calibration: Calibration, level: float = 0.95, ax: Panels | None = None) -> Panels:
    """The residuals against time and against the output; their autocorrelation; and their quantiles.

    Each band is where the calibrated error model puts them. Many dots outside it speak against that model.
    """
    tail, replicates = check_level(level), calibration.replicates(_REPLICATES)
    shown = list(calibration.observations.parts)[: style.MOST_VARIABLES]
    axes = style.panels(ax, 4 * len(shown), 2, (5, 2.9))
    for i, four in zip(shown, axes.reshape(-1, 4)):
        _residuals_of(calibration, i, replicates, tail, four)
    return style.finish(axes)


def _forecast_of(score: ForecastScore, i: int, ax: Axes) -> None:
    seen, rows = score.observations.parts[i], score.observations.owners == i
    variable, earlier = score.ensemble.columns.variables[i], score.earlier.parts.get(i)
    median, lower, upper = (
        score.data[name].values[..., rows] for name in ("median", "lower", "upper")
    )
    when = _times(variable, seen)
    x, title = when or (np.argsort(np.argsort(median)) + 1, "withheld observations, by forecast")
    if earlier is not None and when and (before := _times(variable, earlier)):
        ax.plot(before[0], earlier.value, label="calibrated to", **_EARLIER)
    _interval(ax, x, lower[-1], upper[-1], f"{LEVELS[0]:.0%} and {LEVELS[-1]:.0%} intervals")
    _interval(ax, x, lower[0], upper[0])
    held = score.held[-1, rows]
    ax.plot(x[held], seen.value[held], label="withheld", **_DOTS)
    ax.plot(x[~held], seen.value[~held], label="outside", **_OUTSIDE)
    is_anomaly = earlier is not None and earlier.baseline is not None
    quantity = spelling.with_unit(
        f"{variable.name} anomaly" if is_anomaly else variable.name, variable.unit
    )
    ax.set(
        xlabel=title, ylabel=literal(quantity, 45), title=f"{held.sum()} of {len(held)} are held"
    )


def _coverage_of(score: ForecastScore, i: int, ax: Axes) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, lw=0.8)
    for (name, rows), colour in zip(score.parts_of(i).items(), ("k", *COLOURS[:3])):
        label = name if name == "all" else f"{name} output"
        width = 2 if name == "all" else 1
        ax.plot(
            LEVELS,
            score.held[:, rows].mean(axis=1),
            "o-",
            color=colour,
            ms=3,
            lw=width,
            label=label,
        )
    ax.set(xlabel="interval", ylabel="share held", xlim=(0.45, 1), ylim=(-0.02, 1.02))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
    style.legend(ax)


def forecast(score: ForecastScore, ax: Panels | None = None) -> Panels:
    """A forecast beside the withheld observations; and how many its intervals hold, by the output's level."""
    if not isinstance(score, ForecastScore):
        raise InputError("plots.forecast takes a score, as calibration.score(withheld) gives it.")
    shown = list(score.observations.parts)[: style.MOST_VARIABLES]
    axes = style.panels(ax, 2 * len(shown), 2, (5.4, 3.8))
    if ax is None:
        axes[0].get_gridspec().set_width_ratios([2.2, 1])
        for panel in axes:  # which only now get those widths, that their legends must fit
            panel.set_subplotspec(panel.get_subplotspec())
    for i, (left, right) in zip(shown, axes.reshape(-1, 2)):
        _forecast_of(score, i, left)
        _coverage_of(score, i, right)
    style.legend(axes[0])
    return style.finish(axes)
