"""A variable on the page: its curve, or its maps."""

from collections.abc import Callable

from stilt_bayes.explorer.panels.curve import Curve
from stilt_bayes.explorer.panels.maps import Maps
from stilt_bayes.explorer.panels.panel import Panel
from stilt_bayes.explorer.scene import Scene


def panel_of(scene: Scene, i: int, changed: Callable[[], None]) -> Panel:
    """That of the variable at a position."""
    places = scene.runs.columns.variables[i].places
    is_map = places is not None and (places.mask.ndim > 1 or places.scattered)
    return (Maps if is_map else Curve)(scene, i, changed)
