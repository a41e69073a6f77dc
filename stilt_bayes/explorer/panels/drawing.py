"""What curves and maps share."""

from typing import Any, Protocol

from bokeh import models, plotting

from stilt_bayes.explorer.scene import Frame
from stilt_bayes.explorer.widgets import WIDE, plain


class Drawing(Protocol):
    layout: Any

    def show(self, frame: Frame) -> None: ...


def new_figure(tooltips: list[tuple[str, str]], mode: str, **options: Any) -> Any:
    """Dragging does nothing at first, so that a finger can scroll the page."""
    figure = plotting.figure(
        tools="box_zoom,pan,reset,save",
        active_drag=None,
        toolbar_location="above",
        **WIDE | options,
    )
    figure.toolbar.logo, figure.xaxis.major_label_policy = None, models.NoOverlap(min_distance=12)
    figure.add_tools(models.HoverTool(tooltips=tooltips, mode=mode, renderers=[], visible=False))
    return figure


def name_axes(figure: Any, across: object, up: object) -> None:
    figure.xaxis.axis_label, figure.yaxis.axis_label = plain(across), plain(up)
    figure.axis.major_label_text_font_size = "12px"
    figure.axis.axis_label_text_font_style = "normal"
