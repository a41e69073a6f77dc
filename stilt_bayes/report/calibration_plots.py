"""Figures of calibration and history matching."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.observations.observed import Observations
from stilt_bayes.report import style
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, literal
from stilt_bayes.support.arrays import ROUNDING, SMALL
from stilt_bayes.support.errors import check_level

_OBSERVED: dict[str, Any] = {"fmt": "ko", "ms": 2.5, "lw": 0.5}
_REPLICATES = 500  # draws of the posterior predictive: enough for the ends of a 95% interval
_THIN = 0.05  # of the observations' range: a shorter interval would hide behind its dot
_MOST_ROWS, _MOST_COMBINATIONS = 60, 6  # that still fit a page
_MOST_BARS = 60  # observations whose error bars can still be told apart


def _bins(ensemble: Runs, i: int, values: np.ndarray) -> list[float]:
    space = ensemble.space
    if space.text[i]:
        return list(np.arange(space.upper[i] + 2) - 0.5)
    low, high = np.histogram_bin_edges(values, 1)
    return list(style.steps(ensemble, i, low, high, 31))


def calibration(calibration: Calibration, ax: Panels | None = None) -> Panels:
    """Each input's prior against its posterior. Of very many, those that are narrowed most."""
    ensemble, data = calibration.ensemble, calibration.data
    shown = calibration.narrowest(style.MOST_PANELS)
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
    style.legend(axes[0])
    return style.finish(axes)


def informed(calibration: Calibration, ax: Panels | None = None) -> Panels:
    """How far each input is narrowed, beside its weights in the combinations that are known best."""
    known, table = calibration.informed, calibration.combinations.head(_MOST_COMBINATIONS)
    order = [known.names.index(name) for group in known.groups() for name in group][:_MOST_ROWS]
    rows, size = np.arange(len(order)), (4.6, 1.6 + 0.17 * len(order))
    axes = style.panels(ax, 1 + bool(len(table)), 2, size)
    axes[0].barh(rows, known.narrowed[order], color=BLUE)
    axes[0].axvline(1, color=GREY, lw=1)
    axes[0].set(xlabel="posterior sd / prior sd", ylabel="input", title="Each input on its own")
    if len(table):
        weights = table.to_numpy()[:, 1:].T[order]
        image = axes[1].imshow(weights, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
        axes[1].figure.colorbar(image, ax=axes[1], label="weight")
        axes[1].set_xticks(
            range(len(table)), [f"{x:.2f}" for x in table.iloc[:, 0]], fontsize="small"
        )
        axes[1].set(xlabel="posterior sd / prior sd", ylabel="input")
        axes[1].set_title("The best known combinations")
    for panel in axes:
        panel.set_yticks(rows, [literal(known.names[i], 30) for i in order], fontsize="small")
        panel.set_ylim(len(order) - 0.5, -0.5)
    return style.finish(axes)


def draw_observed(
    ax: Axes, where: np.ndarray, value: np.ndarray, seen: Observations, bars: bool = True
) -> float:
    """Dots for values, and for bounds triangles that point to the truth. Returns the longest bar."""
    exact, noise, errors, label = (
        ~seen.bounded,
        seen.noise,
        np.zeros((2, len(seen))),
        "observations",
    )
    if bars and noise.sd is not None and len(seen) <= _MOST_BARS:
        stated = seen.normal_noise if noise.heavy_tailed else noise
        errors = np.abs([stated.confidence_limit(value, z) - value for z in (-2.0, 2.0)])
        label += " ± 2 scales" if noise.heavy_tailed else " ± 2 sd"
    if exact.any():
        shown = errors[:, exact] if errors.any() else None
        ax.errorbar(where[exact], value[exact], shown, label=label, **_OBSERVED)
    under, over = np.isinf(seen.ends)
    for at, marker, name in ((under, "v", "upper bounds"), (over, "^", "lower bounds")):
        if at.any():
            ax.plot(where[at], value[at], marker, color="k", mfc="none", ms=5, label=name)
    if (at := ~exact & ~under & ~over).any():
        lower, upper = (seen.ends + value - seen.value)[:, at]
        ax.vlines(where[at], lower, upper, "k", lw=2, label="intervals")
    return float(errors.max())


def predictive_check(
    calibration: Calibration, level: float = 0.95, ax: Panels | None = None
) -> Panels:
    """The observations beside the intervals in which the calibrated model would put new ones.

    It is a posterior predictive check: far too many outside their intervals speak against the model.
    Intervals that would be too short to see are drawn around zero, with the differences from their middle.
    """
    seen, tail = calibration.observations, check_level(level)
    quantiles = np.quantile(calibration.replicates(_REPLICATES), [tail, 0.5, 1 - tail], axis=0)
    shown = list(seen.parts.items())[: style.MOST_VARIABLES]
    axes = style.panels(ax, len(shown), 1, (8, 3.6))
    for panel, (i, observed) in zip(axes, shown):
        variable = seen.runs.columns.variables[i]
        lower, middle, upper = quantiles[:, seen.owners == i]
        if np.ptp(observed.elapsed) and not variable.is_field and len(observed.groups()[0]) == 1:
            times, order, title = style.times_of(variable)
            where = np.interp(observed.elapsed, variable.elapsed[order], times)
        else:
            where, title = np.argsort(np.argsort(middle)) + 1, "observations, by predicted value"
        room = ROUNDING * np.abs(observed.value)
        outside = (observed.value < lower - room) | (observed.value > upper + room)
        quantity = variable.name if observed.baseline is None else f"{variable.name} anomaly"
        value = observed.value
        if not observed.noise.positive and np.median(upper - lower) < _THIN * np.ptp(value):
            lower, upper, value = lower - middle, upper - middle, value - middle
            quantity = f"{quantity} − predicted"
        label = f"{level * 100:g}% predictive intervals"
        panel.vlines(
            where,
            lower,
            upper,
            BLUE,
            lw=np.clip(200 / len(observed), 0.6, 5),
            alpha=0.4,
            label=label,
        )
        draw_observed(panel, where, value, observed, bars=False)
        panel.plot(where[outside], value[outside], "o", color=RED, ms=4, zorder=3, label="outside")
        expected = 2 * tail * len(observed)
        panel.set(
            xlabel=title,
            ylabel=literal(spelling.with_unit(quantity, variable.unit), 45),
            yscale="log" if observed.noise.relative and lower.min() > SMALL**0.5 else "linear",
            title=f"{outside.sum()} of {len(observed)} outside, where about {expected:.1f} are expected",
        )
    style.legend(axes[0])
    return style.finish(axes if len(axes) > 1 else axes[0])


def _corner(
    ensemble: Runs,
    free: np.ndarray,
    layers: Sequence[tuple[np.ndarray, str, str]],
    title: str,
    ax: Panels | None,
) -> Panels:
    """Points with their colours and names, for each pair of the inputs that the last narrows most."""
    space, last = ensemble.space, layers[-1][0]
    spread = last[:, free].std(axis=0) if len(last) else 0.0
    shown = np.sort(
        free[np.argsort(spread / (space.upper - space.lower)[free])[: style.MOST_PAIRS]]
    )
    grid, cells = style.pairs(ax, len(shown))
    for panel, row, column in cells:
        i, j = shown[column], shown[row]
        for x, colour, name in layers:
            if row == column and len(x):
                bins = _bins(ensemble, i, np.r_[ensemble.x[:, i], last[:, i]])
                panel.hist(
                    x[:, i],
                    bins,
                    weights=np.full(len(x), 1 / len(x)),
                    color=colour,
                    alpha=0.7,
                    label=name,
                )
            elif row != column:
                panel.scatter(x[:, i], x[:, j], s=4, color=colour, alpha=0.6, lw=0)
        style.input_axis(panel, ensemble, i, width=20)
        if row == column:
            panel.set(yticks=[], ylabel="share of points")
        else:
            style.input_axis(panel, ensemble, j, "y", 20)
    style.legend(grid[0, 0])
    if ax is None:
        grid[0, 0].figure.suptitle(title)
    return style.finish(grid)


def pairs(calibration: Calibration, ax: Panels | None = None) -> Panels:
    """The posterior over the prior, for each pair of the six most narrowed inputs."""
    data = calibration.data
    posterior = data["posterior"].values.reshape(-1, data.sizes["input"])
    layers = [(data["prior"].values[:1000], "#c8c8c8", "prior"), (posterior, BLUE, "posterior")]
    return _corner(calibration.ensemble, data["free"].values, layers, "The inputs that fit", ax)


def history_match(match: HistoryMatch, ax: Panels | None = None) -> Panels:
    """The region that is not ruled out, wave by wave, for each pair of the six most narrowed inputs."""
    waves = match.waves
    layers = [(waves[0].ensemble.x, GREY, "runs" if len(waves) == 1 else "first runs")]
    for i, wave in enumerate(waves):
        colour = BLUE if wave is match else COLOURS[(4, 2, 3, 5, 1)[i % 5]]
        name = "not ruled out" if len(waves) == 1 else f"wave {i + 1}: {wave.fraction * 100:.3g}%"
        layers.append((wave.data["samples"].values, colour, name))
    title = f"Not ruled out: {match.fraction * 100:.3g}% of the space"
    return _corner(waves[0].ensemble, match.data["free"].values, layers, title, ax)
