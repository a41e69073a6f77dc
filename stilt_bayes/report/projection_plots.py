"""Figures of projections: at one setting of the controls or at several, differences, and crossings."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stilt_bayes.calibration.posterior.asking import Controls
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.projection import Projection
from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.formulas import SEARCHED
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive import lines
from stilt_bayes.predictive.distribution import Derived
from stilt_bayes.report import maps, style
from stilt_bayes.report.calibration_plots import draw_observed
from stilt_bayes.report.emulator_plots import draw_band, draw_runs
from stilt_bayes.report.style import COLOURS, GREY, Panels, literal
from stilt_bayes.support.errors import InputError

_REAL, _ALONE = "projection", "without the simulator's error"
_ZOOM = 0.3  # of the record: observations that cover less get a panel of their own


def projection(
    calibration: Calibration | Projection,
    controls: Controls | None = None,
    level: float = 0.95,
    ax: Panels | None = None,
) -> Panels:
    """The calibrated projection beside the observations: at one setting with and without the discrepancy.

    It also takes a projection, such as a difference. Several settings are drawn together. By default they
    are the first observed setting, and a few values of any control that has none. Where the observations
    cover a small part of the record, a second panel shows that part. A field gets maps.
    """
    shown, bands = _bands(calibration, controls, level)
    ensemble, is_one = shown.ensemble, len(shown.cases.words) == 1
    is_seen = np.any([outlook.at.observed for outlook in shown.outlooks], axis=0)
    observed = {} if shown.is_difference else shown.observations.take(is_seen).parts
    title = "Difference" if shown.is_difference else "Calibrated projection"
    title += f" for {shown.cases.words[0]}" if is_one and shown.cases.words[0] else ""
    title, names, drawn = f"{title}, with {level * 100:g}% intervals", ensemble.variables, []
    order = sorted(range(len(names)), key=lambda i: i not in observed)[: style.MOST_VARIABLES]
    for i, panel in zip(order, style.rows(ax, len(order)) if len(names) > 1 else [ax]):
        runs, at = ensemble[names[i]], ensemble.columns.slices[i]
        of_variable = {name: band[:, at] for name, band in bands.items()}
        if runs.variable.is_field:
            drawn.append(maps.row(panel, runs.variable, _maps(shown, of_variable, at)))
        elif runs.axis is None:
            drawn.append(_of_number(runs, of_variable, observed.get(i), title, panel))
        else:
            drawn.append(_of_series(shown, i, of_variable, observed.get(i), title, panel))
    return drawn[0] if len(drawn) == 1 else np.concatenate([style.flat(panels) for panels in drawn])


def _bands(
    subject: Calibration | Projection, controls: Controls | None, level: float
) -> tuple[Projection, dict[str, np.ndarray]]:
    """The projection, and by name each (mean, lower, upper) that is drawn."""
    if isinstance(subject, Projection) and controls is not None:
        raise InputError("A projection has its settings already. Leave out controls=.")
    if isinstance(subject, Calibration):
        controls = subject.usual_controls() if controls is None else controls
    shown = subject if isinstance(subject, Projection) else subject.predict(controls)
    if len(words := shown.cases.words) > len(COLOURS):
        raise InputError(f"A figure has room for {len(COLOURS)} settings. Ask for fewer.")
    bands = shown.band(level).reshape(3, len(words), -1)
    if len(words) > 1 or isinstance(subject, Projection):
        return shown, dict(
            zip(
                words if len(words) > 1 else ["difference" if shown.is_difference else _REAL],
                bands.swapaxes(0, 1),
            )
        )
    if subject.is_exact:
        return shown, {_REAL: bands[:, 0]}
    alone = subject.predict(controls, discrepancy=False).band(level).reshape(3, -1)
    return shown, {_REAL: bands[:, 0], _ALONE: alone}


def _maps(
    shown: Projection, bands: Mapping[str, np.ndarray], at: slice
) -> dict[str, tuple[np.ndarray, str]]:
    kind = maps.ERROR if shown.is_difference else maps.VALUE
    if len(shown.cases.words) > 1:
        return {f"Mean for {name}": (band[0], kind) for name, band in bands.items()}
    mean, std = (np.ravel(x)[at] for x in shown.moments)
    title = "Mean difference" if shown.is_difference else "Projected mean"
    title += f" for {shown.cases.words[0]}" if shown.cases.words[0] else ""
    fields = {title: (mean, kind), "Standard deviation": (std, maps.SIZE)}
    return fields | (
        {"Discrepancy": (mean - bands[_ALONE][0], maps.ERROR)} if _ALONE in bands else {}
    )


def _of_number(
    runs: Runs,
    bands: Mapping[str, np.ndarray],
    seen: Observations | None,
    title: str,
    ax: Panels | None,
) -> Axes:
    ax = style.one_panel(ax)
    for (name, (mean, *ends)), colour in zip(bands.items(), COLOURS):
        ax.vlines([literal(name, 24)], *ends, color=colour)
        ax.plot([literal(name, 24)], mean, "o", color=colour)
    if seen is not None:
        draw_observed(ax, np.full(len(seen), "observations"), seen.value, seen)
    ax.set(
        ylabel=literal(runs.variable.title, 45),
        xlabel="source",
        title=literal(title, 60),
        xmargin=0.3,
    )
    return style.finish(ax)


def beside(
    variable: Variable, seen: Observations, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times and values at which observations are drawn beside a series."""
    value, (times, order, _) = seen.value, style.times_of(variable)
    if seen.anchor is not None:
        # Observations that cover a part of the baseline were compared as anomalies from that part.
        shift = periods.interpolation(variable.times, seen.elapsed) @ mean
        value = value + seen.anchor @ shift / max(len(seen.levels()), 1)
    return np.interp(seen.elapsed, variable.times[order], times), value


def _of_series(
    shown: Projection,
    i: int,
    bands: Mapping[str, np.ndarray],
    seen: Observations | None,
    title: str,
    ax: Panels | None,
) -> Panels:
    """The variable at a position."""
    runs, anomalies = shown.ensemble[shown.ensemble.variables[i]], shown.observations.anomalies
    variable, baseline = runs.variable, anomalies[i].baseline if i in anomalies else None
    mean = next(iter(bands.values()))[0]
    when, value = np.empty((2, 0)) if seen is None else beside(variable, seen, mean)
    times, order, _ = style.times_of(variable)
    zoom = ax is None and len(when) > 1 and 0 < np.ptp(when) < _ZOOM * np.ptp(times)
    axes = style.panels(None, 2, size=(5.4, 4.2)) if zoom else style.flat(style.one_panel(ax))
    quantity = variable.name if baseline is None else f"{variable.name} anomaly"
    quantity = f"difference in {variable.name}" if shown.is_difference else quantity
    for panel in axes:
        if shown.is_difference:
            panel.axhline(0, color=GREY, lw=0.8)
        elif len(shown.cases.words) == 1:
            draw_runs(panel, runs, "#cccccc", baseline=baseline)
        for (name, (mean, *ends)), colour in zip(bands.items(), COLOURS):
            if name == _ALONE:  # as lines, since a second band would muddy the first
                drawn = panel.plot(times, np.transpose(ends)[order], "--", color=colour, lw=1)
                drawn[0].set_label(name)
            else:
                draw_band(
                    panel,
                    variable,
                    mean,
                    ends,
                    colour,
                    literal(name, 45),
                    "its interval" * (name == _REAL),
                )
        bars = 0.0 if seen is None else draw_observed(panel, when, value, seen)
        panel.set_ylabel(literal(spelling.with_unit(quantity, variable.unit), 45))
    axes[0].set_title(literal(title, 48 if zoom else 70))
    style.legend(axes[0])
    if zoom:
        low, high, room = value.min(), value.max(), 0.1 * np.ptp(when)
        reach = 0.5 * (high - low) + bars or 1.0
        axes[1].set(xlim=(when.min() - room, when.max() + room), ylim=(low - reach, high + reach))
        axes[1].set_title("The observed part")
    return style.finish(axes if zoom else axes[0])


def crossing(when: Derived, ax: Panels | None = None) -> Panels:
    """The chance that a threshold has been passed by each time, from `derive("first(above=2)")`."""
    if not isinstance(when, Derived) or not lines.is_crossing(when.samples):
        raise InputError(
            'This figure takes a crossing, such as projection.derive("first(above=2)").'
        )
    ax, (start, end) = style.one_panel(ax), (when.samples.attrs[name] for name in SEARCHED)
    names = lines.names_of(when.samples, when.cases.words)
    for name, values, colour in zip(names, lines.each_sample(when.samples), COLOURS):
        times = np.unique(np.r_[start, values[np.isfinite(values)], end])
        chance = np.searchsorted(np.sort(values), times, side="right") / len(values)
        ax.step(times, chance, where="post", color=colour, label=literal(name, 45), clip_on=False)
    rest = f", for the first {len(COLOURS)} of {len(names)}" if len(names) > len(COLOURS) else ""
    ax.set(xlim=(start, end) if end > start else None, ylim=(0, 1))
    ax.set(xlabel="time (year)" if "units" in when.samples.attrs else "time")
    ax.set(ylabel="chance that it has happened", title=literal(f"{when.samples.name}{rest}", 70))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax)
    return style.finish(ax)
