"""Find the design, the output and the times among a file's named arrays."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats.containers import Items, Unread
from stilt_bayes.io.layout.hints import Hints, choose_variable
from stilt_bayes.support.errors import InputError, listing


def _short(name: str) -> str:
    return name.rsplit("$", 1)[-1]


def _conventional(items: Items, role: str) -> list[str]:
    return [name for name in items if Role[f"{role.upper()}_ARRAY"].match(_short(name))]


def _named(items: Items, name: str) -> Unread:
    names = list(items)
    at = spelling.locate(name, [_short(key) for key in names])
    return items[names[spelling.position("variable", name, names) if at is None else at]]


def _pick(
    items: Items, role: str, name: str | None, option: str, taken: Unread | None = None
) -> Unread:
    if name is not None and (len(items) > 1 or role == "design"):
        return _named(items, name)
    others = [key for key, item in items.items() if item is not taken]
    matrices = [key for key in others if items[key].length is None and items[key].shape]
    for candidates in (
        others,
        [key for key in _conventional(items, role) if key in others],
        matrices,
    ):
        if len(candidates) == 1:
            return items[candidates[0]]
    shapes = listing((f"{key} {items[key].shape}" for key in matrices or others), 40)
    raise InputError(
        f"It is not clear which variable is the {role}: {shapes}. Name it with {option}=."
    )


def _beside(items: Items, item: Unread, part: str) -> list[str] | None:
    """The text in another part of the same R list."""
    key = f"{item.name.rsplit('$', 1)[0]}${part}"
    return [str(word) for word in np.ravel(items[key].value)] if key in items else None


def _unit(text: str) -> str:
    return "" if text.lower() == "unitless" else text.strip("[] ")


def pick_design(items: Items, name: str | None) -> tuple[Table, Unread]:
    """The design, as a table or an array, and the variable that it came from."""
    item = _pick(items, "design", name, "design_variable")
    value = item.value
    if _short(item.name) == "par" and (names := _beside(items, item, "parnames")):
        # stilt's mpars has a row for each input.
        units = _beside(items, item, "parunits") or [""] * len(names)
        values = np.atleast_2d(np.asarray(value)).T
        if values.shape[1] != len(names):
            raise InputError(f"{item.name} needs a row for each of its {len(names)} parnames.")
        headers = [spelling.with_unit(n, _unit(u)) for n, u in zip(names, units)]
        return pd.DataFrame(values, columns=headers), item
    if isinstance(value, pd.DataFrame):
        return value, item
    value = value.reshape(-1, 1) if item.length else value
    for key in _conventional(items, "names"):
        if value.ndim == 2 and np.size(items[key].value) == value.shape[1]:
            return pd.DataFrame(value, columns=np.ravel(items[key].value).astype(str)), item
    return value, item


def table_with(items: Items, hints: Hints, design: str | None, alone: bool) -> Unread | None:
    """The data frame that `variable=` names a column of; or else the only table, if it stands `alone`."""
    frames = [item for item in items.values() if item.headers]
    frames = (
        frames if design is None else [item for item in frames if item is _named(items, design)]
    )
    known = (
        hints.variable is None
        or spelling.locate(hints.variable, [_short(key) for key in items]) is not None
    )
    if not known:
        word = str(hints.variable).casefold()
        holding = [
            item
            for item in frames
            if any(name.casefold().startswith(word) for name in item.headers)
        ]
        if len(holding) > 1 and alone:
            names = listing(item.name for item in holding)
            raise InputError(
                f"Several tables hold {hints.variable!r}: {names}. Pick one with design_variable=."
            )
        return holding[0] if len(holding) == 1 else None
    others = [item for item in items.values() if item not in frames and math.prod(item.shape) > 1]
    if (
        alone
        and len(frames) == 1
        and not any(
            max(item.shape) >= frames[0].shape[0] and frames[0].shape[0] in item.shape
            for item in others
        )
    ):
        hints.variable = None
        return frames[0]
    return None


def pick_run(items: Items, hints: Hints) -> tuple[pd.DataFrame, Hints]:
    """One run's arrays as a table, and the hints that are left for it.

    `variable=` names an array, or a column of the only one.
    """
    timing = _named(items, hints.time_name) if hints.time_name and len(items) > 1 else None
    timing = timing or next(
        (items[key] for key in _conventional(items, "time") if len(items) > 1), None
    )
    names = [key for key, item in items.items() if item is not timing]
    names = [key for key in names if math.prod(items[key].shape) > 1] or names
    name, _, column = str(hints.variable).partition(":")
    if hints.variable is not None and spelling.locate(name, list(items)) is not None:
        item, hints = _named(items, name), replace(hints, variable=column or None)
    else:
        item = items[names[0] if len(names) == 1 else choose_variable(names, hints)]
    frame = item.value
    if not isinstance(frame, pd.DataFrame):
        values = np.atleast_1d(np.squeeze(frame))
        if values.ndim > 2:
            raise InputError(
                f"{item.name} has the shape {item.shape}. Save one series for each run."
            )
        times = timing.length if timing and timing.length in values.shape else max(values.shape)
        frame = pd.DataFrame(values if len(values) == times else values.T)
        if frame.shape[1] > 2 - bool(timing) and hints.variable is None:
            raise InputError(
                f"{item.name} has {frame.shape[1]} columns. Pick one, counted from 0, as in "
                f'variable="{item.name}:{frame.shape[1] - 1}".'
            )
    if timing is not None and timing.length == len(frame):
        frame = frame.assign(time=np.ravel(timing.value))
        hints = replace(
            hints, time="time", variable=None if frame.shape[1] == 2 else hints.variable
        )
    return frame, hints


def pick_output(
    items: Items, hints: Hints, runs: int, design: Unread | None
) -> pd.DataFrame | xr.DataArray:
    """The output, as labelled as the file allows. Takes `variable` and `time` out of `hints`."""
    if (table := table_with(items, hints, None, False)) is not None:
        return table.value
    item = _pick(items, "output", hints.variable, "variable", design)
    if len(items) > 1:
        hints.notes.append(f"Output: the variable {item.name} (variable= overrides).")
    value = item.value
    if _short(item.name) == "out" and (title := _beside(items, item, "outname")):
        # stilt's moutput has a column for each run.
        units = [_unit("".join(_beside(items, item, key) or [])) for key in ("outunits", "tunits")]
        time = ("time", np.ravel(items[item.name[:-3] + "t"].value), {"units": units[1]})
        hints.variable = hints.time = None
        return xr.DataArray(
            np.asarray(value), {"time": time}, ("time", "run"), title[0], {"units": units[0]}
        )
    if isinstance(value, pd.DataFrame):
        hints.variable = None if len(items) > 1 else hints.variable
        return value
    name = hints.variable or (_short(item.name) if len(items) > 1 else "output")
    values = as_numbers(value, item.name)
    if item.length == runs:
        return xr.DataArray(values.ravel(), dims="run", name=name)
    timing = _time_array(items, hints, values.shape, [item, design])
    times = hints.times if timing is None else np.ravel(timing.value)
    hints.time = None
    if times is None:
        return xr.DataArray(values, name=name)
    return _on_grid(values, np.asarray(times), runs, items, hints).rename(name)


def _time_array(
    items: Items, hints: Hints, shape: tuple[int, ...], taken: list[Unread | None]
) -> Unread | None:
    if hints.time is not None:
        return None if hints.time_name is None else _named(items, hints.time_name)
    candidates = [items[key] for key in _conventional(items, "time") if items[key] not in taken]
    candidates = [
        item
        for item in candidates
        if item.length and any(size % item.length == 0 for size in shape)
    ]
    if len(candidates) != 1:
        return None
    hints.notes.append(f"Time: the variable {candidates[0].name} (time= overrides).")
    return candidates[0]


def _on_grid(
    values: np.ndarray, times: np.ndarray, runs: int, items: Items, hints: Hints
) -> xr.DataArray:
    """Name the axes of an array. An axis that is a multiple of the times is a flattened grid."""
    shape = values.shape
    if values.ndim == 2 and shape[0] == shape[1] and hints.layout is None:
        hints.time = times
        return xr.DataArray(values)  # `Ensemble` asks which way round it is
    along = [axis for axis, size in enumerate(shape) if size == runs]
    if hints.layout in ("rows", "columns"):
        along = [0 if hints.layout == "rows" else values.ndim - 1]
    if not along:
        raise InputError(
            f"The design has {runs} runs, but the output's shape is {shape}. Check "
            "variable= and design_variable=."
        )
    values = np.moveaxis(values, along[0], 0)
    if values.ndim == 2 and values.shape[1] != len(times) and values.shape[1] % len(times) == 0:
        values = _unfold(values, len(times), hints)
    if len(times) not in values.shape[1:]:
        raise InputError(
            f"There are {len(times)} times, but the output's shape is {shape}. Check time=."
        )
    values = np.moveaxis(values, 1 + values.shape[1:].index(len(times)), 1)
    coords: dict[str, np.ndarray] = {"time": times}
    for size in values.shape[2:]:
        fitting = [key for key, item in items.items() if item.length == size and key not in coords]
        fitting = [key for key in fitting if key in (hints.select or {})] or fitting
        if len(fitting) == 1:
            coords[fitting[0]] = np.ravel(items[fitting[0]].value)
        else:
            coords[f"dim_{len(coords) + 1}"] = np.arange(size)
    array = xr.DataArray(values, coords, ("run", *coords))
    for dim in array.dims[2:]:
        if dim not in (hints.select or {}) and not np.nanmax(
            np.ptp(array.values, array.get_axis_num(dim))
        ):
            hints.notes.append(
                f"The output is the same at all {array.sizes[dim]} values of {dim}, so the first is used."
            )
            array = array.isel({dim: 0}, drop=True)
    return array


def _unfold(values: np.ndarray, times: int, hints: Hints) -> np.ndarray:
    """(run, time × other) as (run, time, other), in whichever order makes it smoother."""
    readings = {
        "time runs fastest": values.reshape(len(values), -1, times).swapaxes(1, 2),
        "time runs slowest": values.reshape(len(values), times, -1),
    }
    rough = {
        order: sum(np.nanmean(np.diff(grid, axis=axis) ** 2) for axis in (1, 2))
        for order, grid in readings.items()
    }
    order = min(rough, key=rough.__getitem__)
    if not rough[order] < 0.5 * max(rough.values()):
        raise InputError(
            f"Each run has {values.shape[1]} values, a multiple of the {times} times, and their "
            "order is not clear. Save the output as an array (run, time, other)."
        )
    hints.notes.append(
        f"Each run's {values.shape[1]} values were read as {times} times at "
        f"{values.shape[1] // times} places, where {order}."
    )
    return readings[order]
