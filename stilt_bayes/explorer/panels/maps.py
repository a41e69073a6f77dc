"""The panel of a field over a grid, or at places on the globe."""

from typing import Any

import numpy as np
from bokeh import events, models, palettes

from stilt_bayes.explorer.panels.panel import Panel, name_axes, new_figure
from stilt_bayes.explorer.scene import Frame
from stilt_bayes.explorer.widgets import plain, wrapping_row
from stilt_bayes.report import maps
from stilt_bayes.report.style import RED

_HEIGHT = 440  # px, with the colour bar
_PIXELS = 600  # along a side of a map whose cells are of unequal size


class Maps(Panel):
    """The mean and the sd at one time: over a grid, or at scattered places."""

    def _draw(self) -> Any:
        places = self.variable.places
        assert places is not None
        cells, self.cut = places.plane(np.arange(len(places)))
        self.is_to_scale = not places.scattered and maps.is_to_scale(cells)
        self.names = north, east = places.scattered or cells.dims
        self.x, self.y = (
            _numbers(places.values_of(name), cells[name].values) for name in (east, north)
        )
        self.drawn = cells.values[np.isfinite(cells.values)].astype(int)
        self.pixels: np.ndarray | None = None  # for each, the position of its cell, or -1
        if not places.scattered:
            (left, width, columns), (bottom, height, rows) = (
                _pixels(_numbers(cells[name].values, cells[name].values)) for name in (east, north)
            )
            self.box = {"x": left, "y": bottom, "dw": width, "dh": height}
            self.pixels = cells.fillna(-1).values.astype(int)[np.ix_(rows, columns)]
        if self.cell not in self.drawn:
            self.cell = int(self.drawn[0])
        self.mark = models.ColumnDataSource()
        usual = maps.norm_of(np.median(self.runs[:, self.time, self.drawn], axis=0), maps.VALUE)
        is_logarithmic = maps.is_logarithmic(usual)
        self.mean = _Map(self, "Mean", palettes.Viridis256, is_logarithmic)
        self.std = _Map(self, "Standard deviation", palettes.Magma256[::-1], is_logarithmic)
        return wrapping_row(self.mean.figure, self.std.figure)

    def tapped(self, event: Any) -> None:
        x, y = self.x[self.drawn], self.y[self.drawn]
        apart = np.hypot((x - event.x) / (np.ptp(x) or 1), (y - event.y) / (np.ptp(y) or 1))
        self.choose(int(self.drawn[apart.argmin()]))

    def _update(self, frame: Frame) -> None:
        mean, std = (self._part(x)[self.time] for x in (frame.band[0], frame.std))
        # The colours stay as they are while the mean is like the runs, so that its changes show.
        self.mean.show(mean, maps.bulk(self.ends[:, self.time, self.drawn]))
        self.std.show(std, np.zeros(1))
        self.mark.data = {"x": self.x[[self.cell]], "y": self.y[[self.cell]]}


class _Map:
    """One of the two."""

    def __init__(self, panel: Maps, kind: str, palette: Any, is_logarithmic: bool) -> None:
        self.panel, self.is_logarithmic = panel, is_logarithmic
        mapper = models.LogColorMapper if is_logarithmic else models.LinearColorMapper
        self.colours = mapper(palette=palette, nan_color="white")
        self.source = models.ColumnDataSource(name=f"{kind} of {panel.variable.name}")
        tooltips = [("", "@image" if panel.pixels is not None else "@value")]
        self.figure = figure = new_figure(
            tooltips, "mouse", height=_HEIGHT, title=plain(kind + panel.cut)
        )
        figure.update(styles={"flex": "1 1 300px"}, name=f"figure: {self.source.name}")
        name_axes(figure, *panel.names[::-1])
        if panel.pixels is None:
            colour = {"field": "value", "transform": self.colours}
            drawn = figure.scatter("x", "y", source=self.source, size=9, color=colour)
        else:
            drawn = figure.image(
                "image", source=self.source, color_mapper=self.colours, **panel.box
            )
            figure.x_range.range_padding = figure.y_range.range_padding = 0
            figure.match_aspect = panel.is_to_scale
        figure.scatter(
            "x", "y", source=panel.mark, size=11, fill_color=None, line_color=RED, line_width=2
        )
        figure.hover.renderers, figure.grid.visible = [drawn], False
        figure.add_layout(models.ColorBar(color_mapper=self.colours, height=12), "below")
        figure.on_event(events.Tap, panel.tapped)

    def show(self, values: np.ndarray, spanning: np.ndarray) -> None:
        """Values (cell,), on a scale that also spans some others."""
        panel = self.panel
        ends = np.r_[maps.bulk(values[panel.drawn]), spanning]
        ends = ends[ends > 0] if self.is_logarithmic and (ends > 0).any() else ends
        self.colours.update(low=ends.min(), high=ends.max())
        if panel.pixels is None:
            self.source.data = {"x": panel.x, "y": panel.y, "value": values}
        else:
            self.source.data = {"image": [np.r_[values, np.nan][panel.pixels]]}


def _numbers(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A coordinate as it is drawn. Names become their positions among the labels."""
    if values.dtype.kind in "iuf":
        return values.astype(float)
    return np.argmax(values[:, None] == labels, axis=1).astype(float)


def _pixels(centres: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Where a row of cells starts, its length, and for each of its equal pixels the position of a cell."""
    ordered = np.sort(centres)
    gaps = np.diff(ordered) if len(ordered) > 1 else np.ones(1)
    start, end = ordered[0] - gaps[0] / 2, ordered[-1] + gaps[-1] / 2
    count = len(centres) if np.allclose(gaps, gaps[0], rtol=1e-3) else max(_PIXELS, len(centres))
    middles = start + (np.arange(count) + 0.5) * (end - start) / count
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, middles)
    return start, end - start, np.argsort(centres)[nearest]
