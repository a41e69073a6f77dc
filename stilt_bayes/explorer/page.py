"""One visitor's page: the dials, the panels, the verdict, and what can be taken away."""

from collections.abc import Mapping
from importlib import resources
from typing import Any
from urllib.parse import urlencode

from bokeh import layouts, models

from stilt_bayes.explorer.panels.panel import Panel
from stilt_bayes.explorer.scene import Frame, Scene
from stilt_bayes.explorer.widgets import (
    BOX,
    COLOURS,
    WIDE,
    Dial,
    complaint,
    download,
    words,
    wrapping_row,
)
from stilt_bayes.support.errors import InputError, counted
from stilt_bayes.support.progress import show_progress

_MOST_VARIABLES = 12  # panels, all of which are drawn again at each move
# The ms before a frame is worked out. Of the moves that queue up meanwhile, only the last counts.
_PAUSE = 20
# In the address, an input has its own name. The other keys begin with a full stop.
_LIMIT, _TIME, _CELL = ".limit", ".time{}", ".cell{}"
_INPUTS, _OUTPUT, _MATCHING = "explored-inputs.csv", "explored-output.csv", "matching-inputs.csv"
_FOLLOW = """
const [query, is_stale] = cb_obj.tags
document.body.classList.toggle("stale", is_stale)
// Browsers refuse to change the address very often, so that waits until the slider rests.
clearTimeout(window.addressing)
window.addressing = setTimeout(() => history.replaceState(null, "", "?" + query), 200)
"""
_BADGE = {"color": "white", "font_weight": "bold", "font_size": "17px", "padding": "4px 12px"}
_BADGE |= {"white_space": "pre", "flex": "none", "width": "auto", "align_self": "center"}
_CODE = {"font_family": "monospace", "font_size": "13px", "user_select": "all"}
_CODE |= {"background": "#f2f4f5", "padding": "6px"}


class Page:
    """`query` is that of the address, and sets what it names."""

    def __init__(self, scene: Scene, query: Mapping[str, str] | None = None) -> None:
        self.scene, self._is_due = scene, False
        self.document: Any = None
        self.dials = {
            i: Dial(f"input {i}", scale, scene.start[i], self._changed)
            for i, scale in scene.scales.items()
        }
        count = min(len(scene.runs.variables), _MOST_VARIABLES)
        self.panels = [Panel(scene, i, self._changed) for i in range(count)]
        self.cursors = [panel.cursor for panel in self.panels]
        self.limit = models.TextInput(name="limit", value=scene.limit or "", **WIDE, **BOX)
        self.complaint, self.lines = complaint("limit"), words("lines")
        self.verdict, self.evidence = words("verdict", font_weight="bold"), words("evidence")
        self.trust = layouts.column(self.verdict, self.evidence, name="trust", **WIDE)
        self.finding = words("finding", **_BADGE)
        self.detail = words("detail", align_self="center", flex="1 1 200px")
        self.command, self.python = words("command", **_CODE), words("python", **_CODE)
        self._asked: object = None
        self._open(query or {})
        self.limit.on_change("value", lambda attr, old, new: self._changed())
        self.trust.js_on_change("tags", models.CustomJS(code=_FOLLOW))
        self.redraw()

    def _named_dials(self) -> dict[str, Dial]:
        named = {self.scene.runs.inputs[i]: dial for i, dial in self.dials.items()}
        return named | {_TIME.format(x.i): x.clock for x in self.cursors if x.clock is not None}

    def _open(self, query: Mapping[str, str]) -> None:
        for key, dial in self._named_dials().items():
            if key in query:
                dial.type(query[key])
        for cursor in self.cursors:
            cell = query.get(_CELL.format(cursor.i), "")
            if cell in map(str, range(cursor.variable.shape[1])):
                cursor.choose(int(cell))
        if self.scene.limit is not None:
            self.limit.value = query.get(_LIMIT, self.scene.limit)

    def query(self) -> str:
        """That which opens the page as it is now."""
        values = {key: dial.text for key, dial in self._named_dials().items()}
        values |= {_CELL.format(x.i): str(x.cell) for x in self.cursors if x.variable.is_field}
        return urlencode(values | ({} if self.scene.limit is None else {_LIMIT: self.limit.value}))

    def _changed(self) -> None:
        if not self._is_due and self.document is not None:
            self._is_due, self.trust.tags = True, [self.query(), True]
            self.document.add_timeout_callback(self.redraw, _PAUSE)

    def redraw(self) -> None:
        """Ask the scene, unless only a time or a place has changed, and show its answer."""
        self._is_due, x = False, self.scene.start.copy()
        for i, dial in self.dials.items():
            x[i] = dial.value
        if self._asked != (asked := (x.tolist(), self.limit.value)):
            with show_progress(False):
                try:
                    self.frame, self.complaint.text = self.scene.at(x, self.limit.value), ""
                except InputError as error:
                    self.frame, self.complaint.text = self.scene.at(x), str(error)
            self._asked = asked
        for panel in self.panels:
            panel.show(self.frame)
        self._tell(self.frame)
        self.trust.tags = [self.query(), False]

    def _latest(self) -> Frame:
        """A click on a button may be what ends the typing of a value, which is then not yet drawn."""
        self.redraw()
        return self.frame

    def _tell(self, frame: Frame) -> None:
        strong, tint = COLOURS[frame.verdict.grade]
        self.verdict.text = f"Trust: {frame.verdict.words}"
        self.evidence.text = frame.verdict.evidence
        box = {"border-left": f"6px solid {strong}", "background": tint, "padding": "6px 10px"}
        self.trust.styles = box | {"box-sizing": "border-box"}
        self.finding.visible = self.detail.visible = frame.finding is not None
        if frame.finding is not None:
            self.finding.text, self.detail.text = frame.finding.headline, frame.finding.detail
            colour = COLOURS[frame.finding.grade][0]
            self.finding.styles = self.finding.styles | {"background": colour}
        self.lines.text = "\n".join(frame.lines)
        self.command.text, self.python.text = frame.command, frame.python

    def _settings(self) -> list[Any]:
        parts = [dial.layout for dial in self.dials.values()]
        if not parts:
            parts.append(
                words(text="There is nothing to choose: calibrate with controls= for sliders.")
            )
        if self.scene.limit is not None:
            parts += [words(text="What must not happen? Type a limit:"), self.limit, self.complaint]
        return [*parts, self.lines]

    def _answers(self) -> list[Any]:
        parts = [wrapping_row(self.finding, self.detail), *(panel.layout for panel in self.panels)]
        if rest := len(self.scene.runs.variables) - len(self.panels):
            parts.append(words(text=f"The CSV of the output has {counted(rest, 'more variable')}."))
        return parts

    def _takeaways(self) -> list[Any]:
        scene = self.scene
        copy = models.Button(label="Copy the command", margin=0)
        code = "navigator.clipboard.writeText(command.text)"
        copy.js_on_click(models.CustomJS(args={"command": self.command}, code=code))
        buttons = [copy]
        if self.dials:
            buttons.append(download("CSV of these inputs", _INPUTS, lambda: self._latest().inputs))
        buttons.append(download("CSV of the output", _OUTPUT, lambda: self._latest().output()))
        if scene.matching is not None:
            which, points = scene.matching
            buttons.append(download(f"CSV of {which}", _MATCHING, lambda: points))
        saving = f', after {scene.name}.save("{scene.name}.nc")' * (scene.file is None)
        return [
            wrapping_row(*buttons),
            words(text=f"In a shell{saving}:"),
            self.command,
            words(text="In Python:"),
            self.python,
        ]

    def show_in(self, document: Any) -> None:
        """Fill a Bokeh document. The template places each root by its name."""
        self.document, document.title = document, "Explorer"
        template = resources.files(__package__).joinpath("page.html")
        document.template = template.read_text(encoding="utf-8")
        document.add_root(self.trust)
        regions = {
            "answers": self._answers,
            "settings": self._settings,
            "takeaways": self._takeaways,
        }
        for name, parts in regions.items():
            document.add_root(layouts.column(*parts(), name=name, spacing=12, **WIDE))
