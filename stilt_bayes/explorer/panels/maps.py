"""A field as maps: over a grid, or at places on the globe."""

from functools import cached_property
from typing import Any

import numpy as np
from bokeh import events, layouts, models, palettes

from stilt_bayes.explorer.panels.cursor import Cursor
from stilt_bayes.explorer.panels.drawing import name_axes, new_figure
from stilt_bayes.explorer.scene import Frame
from stilt_bayes.explorer.widgets import BOX, WIDE, plain, wrapping_row
from stilt_bayes.report import maps
from stilt_bayes.report.style import GREY, RED
from stilt_bayes.support.arrays import TINY, nearest_among

_HEIGHT = 440  # px, with the colour bar
_PIXELS = 600  # along a side of a map whose cells are of unequal size
_MOST_DOTS = 400  # observed cells of a grid that get a dot each. More would hide each other


class Maps:
    """The mean and the sd at the cursor's time, and the misfit of any observations."""

    def __init__(self, cursor: Cursor) -> None:
        assert cursor.variable.places is not None
        self.cursor, self.places = cursor, cursor.variable.places
        places, self.every = self.places, np.arange(len(self.places))
        plane = places.plane(self.every)[0]
        self.is_to_scale = not places.scattered and maps.is_to_scale(plane)
        self.names = north, east = places.scattered or plane.dims
        self.x, self.y = (
            _numbers(places.values_of(name), plane[name].values) for name in (east, north)
        )
        self.pixels = None  # for a grid, the row and the column of the plane that each pixel shows
        if not places.scattered:
            (left, width, columns), (bottom, height, rows) = (
                _pixels(_numbers(plane[name].values, plane[name].values)) for name in (east, north)
            )
            self.box = {"x": left, "y": bottom, "dw": width, "dh": height}
            self.pixels = np.ix_(rows, columns)
        self.mark = models.ColumnDataSource()
        usual = maps.norm_of(np.median(cursor.runs[:, cursor.time], axis=0), maps.VALUE)
        is_logarithmic = maps.is_logarithmic(usual)
        dotted = self.every if places.scattered else self.every[:0]
        self.mean = _Map(self, "Mean", palettes.Viridis256, is_logarithmic, dotted)
        self.std = _Map(self, "Standard deviation", palettes.Magma256[::-1], is_logarithmic, dotted)
        self.misfit = self._of_misfit() if len(cursor.observed_cells) else None
        self.layout = wrapping_row(*(x.figure for x in (self.mean, self.std, self.misfit) if x))
        self.menu = self._of_levels() if places.level_dims else None
        if self.menu is not None:
            self.layout = layouts.column(self.menu, self.layout, spacing=4, **WIDE)

    def _of_misfit(self) -> "_Map":
        cells, palette = self.cursor.observed_cells, palettes.interp_palette(palettes.RdBu11, 255)
        is_dense = (
            self.pixels is not None and np.bincount(self.places.levels[cells]).max() > _MOST_DOTS
        )
        misfit = _Map(self, "Misfit", palette, False, cells[:0] if is_dense else cells, among=cells)
        misfit.bar.title = "observed − mean" + ", over all times" * (self.cursor.clock is not None)
        return misfit

    @cached_property
    def _usual_misfit(self) -> float:
        """Two sds of the runs where they were observed. A misfit well within it gets pale colours."""
        seen = self.cursor.scene.observed[self.cursor.i]
        at_observations = seen.weights @ self.cursor.scene.output[:, self.cursor.at].T
        return float(2 * np.median(at_observations.std(axis=1))) + TINY

    def _of_levels(self) -> Any:
        """A menu of the planes that have cells."""
        levels, first = np.unique(self.places.levels, return_index=True)
        options = [(str(level), self.places.level_of(cell)) for level, cell in zip(levels, first)]
        menu = models.Select(name=f"level {self.cursor.i}", options=options, margin=0, **BOX)
        menu.on_change("value", lambda attr, old, new: self._go_to(int(new)))
        return menu

    def _go_to(self, level: int) -> None:
        if level != self.places.levels[cell := self.cursor.cell]:
            self.choose(self.x[cell], self.y[cell], self.every[self.places.levels == level])

    def choose(self, x: float, y: float, cells: np.ndarray) -> None:
        """Move the cursor to the nearest of some cells, if there are any."""
        if len(cells):
            across, up = (np.ptp(coordinate) or 1 for coordinate in (self.x, self.y))
            apart = np.hypot((self.x[cells] - x) / across, (self.y[cells] - y) / up)
            self.cursor.choose(int(cells[apart.argmin()]))

    def in_plane(self, cells: np.ndarray) -> np.ndarray:
        """Those of some cells that lie in the cursor's plane."""
        return cells[self.places.levels[cells] == self.places.levels[self.cursor.cell]]

    def show(self, frame: Frame) -> None:
        cursor, cells = self.cursor, self.in_plane(self.every)
        mean, std = (cursor.part(x)[cursor.time] for x in (frame.band[0], frame.std))
        # The colours stay as they are while the mean is like the runs, so that its changes show.
        usual = maps.bulk(cursor.ends[:, cursor.time, cells])
        self.mean.show(mean, np.r_[maps.bulk(mean[cells]), usual])
        self.std.show(std, np.r_[0, maps.bulk(std[cells])])
        if self.misfit is not None:
            misfit = self._misfits(frame)
            known = np.abs(misfit[np.isfinite(misfit)])
            reach = max(maps.bulk(known)[1] if len(known) else 0.0, self._usual_misfit)
            self.misfit.show(misfit, np.array([-reach, reach]))
        self.mark.data = {"x": self.x[[cursor.cell]], "y": self.y[[cursor.cell]]}
        if self.menu is not None:
            self.menu.value = str(self.places.levels[cursor.cell])

    def _misfits(self, frame: Frame) -> np.ndarray:
        """For each cell, the mean of its observations less their predictions. A bound that holds adds 0."""
        if (seen := frame.observed.get(self.cursor.i)) is None:
            return np.full(len(self.every), np.nan)
        predicted, cells = seen.weights @ frame.band[0, self.cursor.at], self.cursor.cells_of(seen)
        misfits = np.clip(predicted, *seen.ends) - predicted
        total, count = (np.bincount(cells, x, len(self.every)) for x in (misfits, None))
        return total / np.where(count, count, np.nan)


class _Map:
    """One figure. The cells `dotted` get a dot, and a click chooses from those `among`, or from all."""

    def __init__(
        self,
        shared: Maps,
        title: str,
        palette: Any,
        is_logarithmic: bool,
        dotted: np.ndarray,
        among: np.ndarray | None = None,
    ) -> None:
        self.shared, self.is_logarithmic, self.dotted = shared, is_logarithmic, dotted
        self.among = shared.every if among is None else among
        mapper = models.LogColorMapper if is_logarithmic else models.LinearColorMapper
        self.colours = mapper(palette=palette, nan_color="white")
        name = f"{title} of {shared.cursor.variable.name}"
        self.image, self.dots = (
            models.ColumnDataSource(name=f"{x}: {name}") for x in ("image", "dots")
        )
        tooltips = [("", "@value" if len(dotted) else "@image")]
        self.figure = figure = new_figure(tooltips, "mouse", height=_HEIGHT, title=title, name=name)
        figure.styles = {"flex": "1 1 300px"}
        name_axes(figure, *shared.names[::-1])
        if shared.pixels is not None:
            drawn = figure.image(
                "image", source=self.image, color_mapper=self.colours, **shared.box
            )
            figure.x_range.range_padding = figure.y_range.range_padding = 0
            figure.match_aspect = shared.is_to_scale
        if len(dotted):
            colour = {"field": "value", "transform": self.colours}
            drawn = figure.scatter("x", "y", source=self.dots, size=9, color=colour)
            drawn.glyph.line_color = colour if among is None else GREY
        figure.scatter(
            "x", "y", source=shared.mark, size=11, fill_color=None, line_color=RED, line_width=2
        )
        figure.hover.renderers, figure.grid.visible = [drawn], False
        self.bar = models.ColorBar(color_mapper=self.colours, height=12)
        self.bar.update(title=plain(shared.cursor.variable.title), title_text_font_style="normal")
        figure.add_layout(self.bar, "below")
        figure.on_event(events.Tap, self._tapped)

    def _tapped(self, event: Any) -> None:
        self.shared.choose(event.x, event.y, self.shared.in_plane(self.among))

    def show(self, values: np.ndarray, ends: np.ndarray) -> None:
        """Values (cell,), on a scale of colours that spans some others."""
        shared = self.shared
        ends = ends[ends > 0] if self.is_logarithmic and (ends > 0).any() else ends
        self.colours.update(low=ends.min(), high=ends.max())
        cells = shared.in_plane(self.dotted[np.isfinite(values[self.dotted])])
        self.dots.data = {"x": shared.x[cells], "y": shared.y[cells], "value": values[cells]}
        if shared.pixels is not None:
            plane = shared.places.plane(values, shared.cursor.cell)[0]
            self.image.data = {"image": [plane.values[shared.pixels]]}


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
    return start, end - start, nearest_among(centres, middles)
