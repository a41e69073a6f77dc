"""The explorer's page in Bokeh: a control for each input, and a panel for each variable."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import layouts, models, palettes, plotting

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.explorer.scene import LEVEL, Frame, Scene
from stilt_bayes.observations.observed import Observations
from stilt_bayes.report import maps
from stilt_bayes.report.style import BLUE, GREY, times_of, when

Update = Callable[[Frame], None]
_MOST_VARIABLES = 12  # panels, all of which are drawn again at each move
_TOOLS = "pan,box_zoom,reset,save"


def _text(name: object) -> str:
    """A user's name, with the marks broken up by which Bokeh would take it for TeX."""
    return re.sub(r"([$\\])", "\\1\u200b", str(name))


def _words(name: str, **styles: Any) -> Any:
    styles |= {"white-space": "pre-wrap", "font-size": "14px"}
    return models.Div(name=name, render_as_text=True, disable_math=True, width=320, styles=styles)


def _figure(title: str, **options: Any) -> Any:
    figure = plotting.figure(title=_text(title), tools=_TOOLS, height=380, **options)
    figure.toolbar.logo = None
    return figure


class Page:
    """One visitor's controls and panels."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.runs = scene, scene.emulator.ensemble
        self.positions = scene.to_slider(scene.start)
        self.lines, self.warnings = _words("lines"), _words("warnings", color="#b93a00")
        self.controls = [
            self._control(int(i))
            for i in np.setdiff1d(self.runs.space.active, scene.prior.following)
        ]
        self.updates: list[Update] = []
        match, columns = scene.match, self.runs.columns
        seen = {} if match is None else match.observations.parts
        shown = list(enumerate(columns.items()))[:_MOST_VARIABLES]
        self.panels = [self._panel(variable, at, seen.get(i)) for i, (variable, at) in shown]
        self.redraw()

    def show_in(self, document: Any) -> None:
        """Fill a Bokeh document."""
        left = layouts.column(*self.controls, self.warnings, self.lines)
        right = layouts.column(*self.panels, sizing_mode="stretch_width")
        document.title = "Explorer"
        document.add_root(layouts.row(left, right, sizing_mode="stretch_width", spacing=20))

    def redraw(self, *_: object) -> None:
        """Ask the emulator, and show its answer."""
        frame = self.scene.at(self.scene.from_slider(self.positions))
        for update in self.updates:
            update(frame)
        self.lines.text, self.warnings.text = "\n".join(frame.lines), "\n".join(frame.warnings)

    def _control(self, i: int) -> Any:
        space, start = self.runs.space, self.positions[i]
        common: dict[str, Any] = {
            "title": _text(space.title(i)),
            "name": f"input {i}",
            "width": 320,
        }
        control: Any
        if words := space.categories.get(space.names[i]):
            options = [(str(code), word) for code, word in enumerate(words)]
            control = models.Select(options=options, value=str(int(start)), **common)
        else:
            low, high = self.scene.ends[:, i]
            value = "10 ** tick" if self.scene.logged[i] else "tick"
            shown = models.CustomJSTickFormatter(code=f"return `${{+({value}).toPrecision(5)}}`")
            step = (high - low) / 240
            if self.scene.prior.marginals[i].whole:
                shown.code = f"return `${{Math.round({value})}}`"
                if not self.scene.logged[i]:
                    low, high, step = np.ceil(low), np.floor(high), 1
            control = models.Slider(
                start=low, end=high, value=start, step=step, format=shown, **common
            )

        def moved(attr: str, old: object, new: float | str) -> None:
            self.positions[i] = float(new)
            self.redraw()

        control.on_change("value", moved)
        return control

    def _panel(self, variable: Variable, at: slice, seen: Observations | None) -> Any:
        if variable.places is None:
            return self._curve(variable, at, seen)
        time = [0 if variable.axis is None else variable.axis.nearest(None)]
        if variable.axis is not None and len(variable.axis) > 1:
            order = variable.axis.order
            slider = models.Slider(start=0, end=len(order) - 1, value=len(order) - 1, width=320)
            slider.update(title=_text(f"time step of {variable.name}"))

            def moved(attr: str, old: int, new: int) -> None:
                time[0] = order[int(new)]
                self.redraw()

            slider.on_change("value", moved)
            self.controls.append(slider)

        def cells(values: np.ndarray) -> np.ndarray:
            return values[..., at].reshape(*values.shape[:-1], *variable.shape)[..., time[0], :]

        def words() -> str:
            return "" if variable.axis is None else when(variable, time[0])[1]

        if variable.places.mask.ndim == 1:
            return self._profile(variable, cells, words)
        kinds: dict[str, Callable[[Frame], np.ndarray]] = {
            "Mean": lambda frame: cells(frame.band[0]),
            "Standard deviation": lambda frame: cells(frame.std),
        }
        return layouts.row([self._map(variable, *kind, words) for kind in kinds.items()])

    def _band(
        self,
        figure: Any,
        name: str,
        x: np.ndarray,
        pick: Callable[[Any], Any],
        baseline: np.ndarray,
    ) -> None:
        """The mean, its interval and the nearest runs. `pick` takes values at x from columns.

        `baseline` weighs those values for the mean that is taken off.
        """
        band = models.ColumnDataSource(name=f"band of {name}")
        near = models.ColumnDataSource()

        def update(frame: Frame) -> None:
            lines, runs = pick(frame.band), pick(self.runs.y[frame.nearest])
            band.data = {
                "x": x,
                **dict(zip(("mean", "lower", "upper"), lines - lines[0] @ baseline)),
            }
            near.data = {"x": [x] * len(runs), "y": list(runs - (runs @ baseline)[:, None])}

        update(self.scene.at(self.scene.start))
        self.updates.append(update)
        interval = f"{LEVEL:.0%} interval"
        figure.multi_line("x", "y", source=near, color=GREY, legend_label="nearest runs")
        figure.varea(
            "x", "lower", "upper", source=band, color=BLUE, alpha=0.3, legend_label=interval
        )
        figure.line("x", "mean", source=band, color=BLUE, line_width=2, legend_label="mean")
        figure.legend.location = "top_left"

    def _curve(self, variable: Variable, at: slice, seen: Observations | None) -> Any:
        """A series, or a number as a level line."""
        x, order, title = np.array([-1.0, 1.0]), np.zeros(2, dtype=int), ""
        if variable.axis is not None:
            x, order, _ = times_of(variable)
            title = "time (year)" if variable.axis.dated else variable.axis.title
        baseline = (
            np.zeros(len(variable)) if seen is None or seen.baseline is None else seen.baseline
        )

        def pick(values: np.ndarray) -> np.ndarray:
            return values[:, at][:, order]

        every = self.runs.y[:, at] - (self.runs.y[:, at] @ baseline)[:, None]
        low, high = every.min(), every.max()
        ends = low - 0.1 * (high - low), high + 0.1 * (high - low)
        name = variable.title + (", as an anomaly" if baseline.any() else "")
        figure = _figure(name, y_range=ends, x_axis_label=_text(title), sizing_mode="stretch_width")
        figure.xaxis.visible = variable.axis is not None
        self._band(figure, variable.name, x, pick, baseline[order])
        if seen is not None:
            where = np.interp(seen.elapsed, variable.elapsed[order], x) * (
                variable.axis is not None
            )
            shapes = np.select(np.isinf(seen.ends), ["inverted_triangle", "triangle"], "circle")
            marks = {"marker": list(shapes), "size": 4 + 4 * seen.bounded, "color": "black"}
            figure.scatter(where, seen.value, legend_label="observations", **marks)
        return figure

    def _profile(
        self, variable: Variable, cells: Callable[[Any], Any], words: Callable[[], str]
    ) -> Any:
        assert variable.places is not None
        dim = variable.places.mask.dims[0]
        x = variable.places.values_of(dim)
        x = x if x.dtype.kind in "iuf" else np.arange(len(x))
        figure = _figure(
            variable.title + words(), x_axis_label=_text(dim), sizing_mode="stretch_width"
        )
        self._band(figure, variable.name, x, cells, np.zeros(len(x)))
        self.updates.append(lambda _: figure.title.update(text=_text(variable.title + words())))
        return figure

    def _map(
        self, variable: Variable, kind: str, pick: Callable[[Frame], Any], words: Callable[[], str]
    ) -> Any:
        places = variable.places
        assert places is not None
        first = pick(self.scene.at(self.scene.start))
        norm, (plane, cut) = maps.norm_of(first, maps.VALUE), places.plane(first)
        scale = models.LogColorMapper if maps.is_logarithmic(norm) else models.LinearColorMapper
        palette = palettes.Viridis256 if kind == "Mean" else palettes.Magma256[::-1]
        colours = scale(palette=palette, low=norm.vmin, high=norm.vmax, nan_color="white")
        north, east = plane.dims
        ys, xs = (
            plane[d].values if plane[d].dtype.kind in "iuf" else np.arange(n)
            for d, n in plane.sizes.items()
        )
        figure = _figure("", width=420, x_axis_label=_text(east), y_axis_label=_text(north))
        source = models.ColumnDataSource(
            {"image": [plane.values]}, name=f"{kind} of {variable.name}"
        )
        box = {"x": xs.min(), "y": ys.min(), "dw": np.ptp(xs) or 1, "dh": np.ptp(ys) or 1}
        figure.image("image", source=source, color_mapper=colours, **box)
        figure.add_layout(models.ColorBar(color_mapper=colours), "right")

        def update(frame: Frame) -> None:
            source.data = {
                "image": [places.plane(pick(frame))[0].values[np.ix_(ys.argsort(), xs.argsort())]]
            }
            figure.title.text = _text(f"{kind} of {variable.title}{words()}{cut}")

        self.updates.append(update)
        return figure
