"""The parts of the page that hold words, take a value or give a file."""

import io
import itertools
import re
from collections.abc import Callable
from typing import Any

import pandas as pd
from bokeh import layouts, models

from stilt_bayes.explorer.scales import Scale
from stilt_bayes.io.writing import write_csv
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.summary import Grade

WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}
# By grade: a strong colour, and a tint of it. The strong ones are dark enough for white text.
COLOURS = {
    Grade.GOOD: ("#00724f", "#ebf7f2"),
    Grade.CARE: ("#9a6500", "#fdf6e5"),
    Grade.BAD: ("#b93a00", "#fdeee7"),
    None: ("#005f96", "#eaf3f9"),
}
# A phone zooms in on a box whose type is smaller than this.
BOX = {"stylesheets": [".bk-input { font-size: 16px; }"]}
_SAVE = """
const [, name, text] = cb_obj.tags, link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([text], {type: "text/csv"}))
link.download = name
link.click()
"""


def plain(name: object) -> str:
    """A user's name, with the marks broken up by which Bokeh would take it for TeX."""
    return re.sub(r"([$\\])", "\\1\u200b", str(name))


def words(name: str | None = None, text: str = "", **styles: str) -> Any:
    """Text that is never taken for HTML or TeX. `styles` are CSS, with _ for -."""
    css = {"white-space": "pre-wrap", "overflow-wrap": "anywhere", "font-size": "15px"}
    css |= {key.replace("_", "-"): value for key, value in styles.items()}
    return models.Div(
        name=name, text=text, render_as_text=True, disable_math=True, styles=css, **WIDE
    )


def complaint(name: str) -> Any:
    """The place for why something that was typed is not used."""
    place = words(f"{name} complaint", color=COLOURS[Grade.BAD][0])
    place.visible = False
    place.on_change("text", lambda attr, old, new: place.update(visible=bool(new)))
    return place


def wrapping_row(*parts: Any) -> Any:
    """A row, which breaks where the screen is too narrow."""
    return layouts.row(*parts, styles={"flex-wrap": "wrap", "gap": "8px"}, **WIDE)


def download(label: str, file: str, table: Callable[[], pd.DataFrame]) -> Any:
    """A button that saves a table. It travels like all else on the page, so the server has no other door."""
    button, clicks = models.Button(label=label, name=file, margin=0), itertools.count()

    def send() -> None:
        write_csv(table(), text := io.StringIO())
        button.tags = [next(clicks), file, text.getvalue()]

    button.on_click(send)
    button.js_on_change("tags", models.CustomJS(code=_SAVE))
    return button


class Dial:
    """A slider with a box, in which its value is shown and can be typed. Categories get a menu instead."""

    def __init__(self, name: str, scale: Scale, value: float, changed: Callable[[], None]) -> None:
        self.scale, self.value, self._changed, self._is_setting = scale, value, changed, False
        self.slider: Any = None
        self.box: Any
        options: dict[str, Any] = {"name": name, "value": self.text, "margin": 0, **BOX}
        if scale.choices:
            self.box = models.Select(options=list(scale.choices), max_width=200, **options)
        else:
            self.box = models.TextInput(width=130, **options)
            start, end, step = scale.slider
            self.slider = models.Slider(start=start, end=end, step=step, show_value=False, **WIDE)
            self.slider.update(name=f"{name} slider", value=scale.position_of(value), margin=(0, 8))
            self.slider.on_change("value", lambda attr, old, new: self._slid(new))
        self.box.on_change("value", lambda attr, old, new: self.type(new))
        self.complaint = complaint(name)
        title = words(text=scale.title, align_self="center")
        parts = layouts.row(title, self.box, **WIDE), self.slider, self.complaint
        self.layout = layouts.column(*filter(None, parts), spacing=4, **WIDE)

    @property
    def text(self) -> str:
        return self.scale.text_of(self.value)

    def _slid(self, position: float) -> None:
        if not self._is_setting:
            self.set(self.scale.value_at(position), slide=False)

    def type(self, text: str) -> None:
        """Take a value as text. If it cannot be read, say why, and go back to the one in use."""
        if not self._is_setting:
            try:
                self.set(self.scale.read(text.strip()))
            except InputError as error:
                self.set(self.value)
                self.complaint.text = f"{error} It stays at {self.text}."

    def set(self, value: float, slide: bool = True) -> None:
        self.value, self.complaint.text, self._is_setting = value, "", True
        self.box.value = self.text
        if slide and self.slider is not None:
            self.slider.value = self.scale.position_of(value)
        self._is_setting = False
        self._changed()
