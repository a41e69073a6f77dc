"""The one module that knows ArviZ's versions: 0.23 with InferenceData, and 1.x with DataTree."""

import atexit
import functools
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import platformdirs
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@functools.cache
def library() -> ModuleType:
    """ArviZ itself, without its notice about the next version."""
    with warnings.catch_warnings(), _writable_cache():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


@contextmanager
def _writable_cache() -> Iterator[None]:
    """ArviZ 0.23 cannot be imported unless it can write to the user's cache, so one may be lent."""
    folder = platformdirs.user_cache_path("arviz", "arviz")
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        yield
        return
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    spare = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, spare, ignore_errors=True)  # Matplotlib may go on using it
    os.environ.update(dict.fromkeys(before, spare))
    try:
        yield
    finally:
        for name in before:
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if value is not None})


def _is_legacy() -> bool:
    return library().__version__.startswith("0.")


def assemble(groups: Mapping[str, xr.Dataset]) -> Any:
    """Datasets as the installed ArviZ's container."""
    # A DataTree takes a slash in a name for a path, so a look-alike stands in.
    groups = {
        key: data.rename({name: str(name).replace("/", "∕") for name in data if "/" in str(name)})
        for key, data in groups.items()
    }
    return library().InferenceData(**groups) if _is_legacy() else xr.DataTree.from_dict(groups)


def figure(kind: str, posterior: xr.Dataset, stats: xr.Dataset) -> "Figure":
    """ArviZ's "trace", "rank", "pair" or "energy" plot, as a Matplotlib figure."""
    az, data = library(), assemble({"posterior": posterior, "sample_stats": stats})
    count = len(posterior.data_vars)
    rows = math.ceil(count / 3)
    sizes = {"trace": (10, 1.6 * count + 0.5), "rank": (11, 2.5 * rows + 0.3), "energy": (7, 3.6)}
    size = sizes.get(kind, (1.9 * count + 1,) * 2)
    legacy: dict[str, dict[str, object]] = {
        "rank": {"grid": (rows, min(count, 3))},
        "pair": {"divergences": True, "textsize": 9},
        "energy": {"textsize": 10},
    }
    modern: dict[str, dict[str, object]] = {
        "rank": {"col_wrap": 3},
        "pair": {"visuals": {"divergence": True}},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        draw = getattr(az, f"plot_{kind}")
        if _is_legacy():
            axes = draw(data, figsize=size, show=False, **legacy.get(kind, {}))
            drawn = next(ax for ax in np.ravel(axes) if ax is not None).figure
        else:
            draw = az.plot_trace_dist if kind == "trace" else draw
            options = {"backend": "matplotlib", "figure_kwargs": {"figsize": size}}
            drawn = draw(data, **options, **modern.get(kind, {})).viz["figure"].item()
        # ArviZ leaves the spacing to its own style sheet, without which labels overlap.
        for ax in drawn.axes:
            ax.locator_params(axis="x", nbins=4)
            ax.tick_params(labelsize=9)
            for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
                text.set_fontsize(10)
        drawn.tight_layout()
    return drawn
