"""The panel of one variable: a readout, and the drawings that suit its shape."""

from collections.abc import Callable

from bokeh import layouts

from stilt_bayes.explorer.panels.cursor import Cursor
from stilt_bayes.explorer.panels.curves import AcrossPlaces, AlongTime
from stilt_bayes.explorer.panels.drawing import Drawing
from stilt_bayes.explorer.panels.maps import Maps
from stilt_bayes.explorer.scene import Frame, Scene
from stilt_bayes.explorer.widgets import WIDE, words
from stilt_bayes.support import printing


class Panel:
    """A field is drawn at the cursor's time, and any record at the cursor's cell."""

    def __init__(self, scene: Scene, i: int, changed: Callable[[], None]) -> None:
        self.cursor = cursor = Cursor(scene, i, changed)
        self.title = cursor.variable.title + ", as an anomaly" * (i in scene.anomalies)
        self.readout = words(f"readout {i}", font_weight="bold")
        self.drawings: list[Drawing] = []
        if (places := cursor.variable.places) is not None:
            is_map = places.mask.ndim > 1 or places.scattered
            self.drawings.append(Maps(cursor) if is_map else AcrossPlaces(cursor))
        if places is None or cursor.clock is not None:
            self.drawings.append(AlongTime(cursor))
        parts = [self.readout, *(drawing.layout for drawing in self.drawings)]
        parts += [] if cursor.clock is None else [cursor.clock.layout]
        self.layout = layouts.column(*parts, spacing=4, **WIDE)

    def show(self, frame: Frame) -> None:
        cursor = self.cursor
        band = cursor.part(frame.band)[:, cursor.time, cursor.cell]
        axis, places = cursor.variable.axis, cursor.variable.places
        where = "" if axis is None else f" at {axis.text[cursor.time]}"
        where += "" if places is None else f", {places.describe(cursor.cell)}"
        self.readout.text = f"{self.title}{where}: {printing.with_interval(*band)}"
        for drawing in self.drawings:
            drawing.show(frame)
