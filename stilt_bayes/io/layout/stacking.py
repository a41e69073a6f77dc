"""Join parts of an output that each hold many runs."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout import arrays
from stilt_bayes.io.layout.columns import named_id_column, time_column
from stilt_bayes.io.layout.hints import Hints

Stamps = Callable[[], np.ndarray]  # a time for each part, where the parts state none


def tables(parts: list[pd.DataFrame], stamps: Stamps, hints: Hints) -> pd.DataFrame:
    """One table. Parts that repeat the runs and have no time column get one."""
    ids = [part.iloc[:, named_id_column(parts[0], hints) or 0] for part in parts[:2]]
    if len(parts) > 1 and ids[1].isin(ids[0]).any() and time_column(parts[0], hints, 2) is None:
        parts = [part.assign(time=time) for part, time in zip(parts, stamps())]
    return pd.concat(parts, ignore_index=True)


def labelled(parts: list[xr.DataArray], stamps: Stamps, hints: Hints) -> xr.DataArray:
    """One array: along the runs where the parts have different ones, and otherwise along time."""
    first = parts[0]
    if len(parts) == 1:
        return first
    run, along = arrays.run_dimension(first, hints), arrays.time_dimension(first, hints)
    along = along or next((name for name in first.coords if Role.TIME.match(name)), None)
    if run in first.coords and not np.isin(parts[1][run], first[run]).any():
        along = run
    elif along is not None and along not in first.coords and first.sizes[along] == 1:
        parts, along = [part.squeeze(along) for part in parts], None
    dim = pd.Index(stamps(), name="time") if along is None else along
    return xr.concat(parts, dim, join="outer", coords="different", compat="equals")
