"""Observations of the real system, for each variable that has any."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout import observed_fields
from stilt_bayes.io.layout.paths import expand, ids_from_names
from stilt_bayes.io.observed_variable import read_variable
from stilt_bayes.io.reader import read_table, split_missing
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import KINDS, NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.notes import by_variable


def _sources(
    source: Table, reading: Reading, names: list[str], doubts: list[str]
) -> dict[str, Table]:
    """Each variable's observations. Files may go by the suffixes that `read_ensemble` gave the names."""

    def of(given: Table, wanted: list[str]) -> dict[str, Table]:
        loaded = read_table(given, reading, lambda x: x.load() if isinstance(x, xr.Dataset) else x)
        headers = [*loaded, *wanted] if isinstance(loaded, pd.DataFrame) else [""]
        if all(re.fullmatch(r"[VX]\d+", str(name)) for name in headers):
            # R numbers unnamed columns behind either letter.
            loaded = loaded.rename(columns=lambda name: wanted[0][0] + name[1:])
        return observed_fields.for_each_variable(loaded, wanted, doubts)

    if (paths := expand(source)) is not None:
        source = dict(zip(map(str, ids_from_names(paths, None)), paths))
    keys = list(source) if isinstance(source, dict) else []
    stems = {
        key: [n.removesuffix(f"_{key}") for n in names if n.endswith(f"_{key}")] for key in keys
    }
    if not stems or not all(stems.values()) or set(keys) & set(names):
        return of(source, names)
    return {f"{n}_{key}": table for key in keys for n, table in of(source[key], stems[key]).items()}


def read_observations(
    source: Table, ensemble: Runs, *, doubts: list[str] | None = None, **options: Any
) -> tuple[ObservationModel, list[str]]:
    """Observations, and notes on what was guessed or left out. The options are `read_variable`'s.

    What calls for a warning is added to `doubts`, or else to the notes.
    """
    names, several = ensemble.variables, len(ensemble.variables) > 1
    if several and options.get("variable") is not None:
        raise InputError(
            f'For one variable alone, take its emulator, as in emulator["{names[0]}"].'
        )
    if several and not isinstance(options.get("covariance"), Mapping | None):
        raise InputError("With several variables, covariance= is a dict by variable.")
    each = {key: ensemble.columns.each(value, f"{key}=") for key, value in options.items()}
    reading, strays, sources = Reading(), list[str](), {names[0]: source}
    if several or (isinstance(source, dict) and hasattr(source.get(names[0]), "keys")):
        spelling = {name: options[name] for name in SPELLING if name in options}
        missing = None if isinstance(options.get("missing"), Mapping) else options.get("missing")
        reading = Reading(bounds=True, gaps=split_missing(missing)[1], **spelling)
        with detect.blaming(source):
            sources = _sources(source, reading, names, strays)
    parts: dict[int, Observations] = {}
    notes, warnings = ([list[str]() for _ in names] for _ in range(2))
    for i, name in ((i, name) for i, name in enumerate(names) if name in sources):
        runs, variable_options = ensemble[name], {key: values[i] for key, values in each.items()}
        if several:  # an option for all of them applies where it can
            idle = ["baseline"] * (runs.variable.is_field or not runs.axis)
            idle += ["time", "total", "average", "statistic"] * (not runs.axis)
            kind = KINDS.get(str(variable_options.get("noise")), NormalNoise)
            idle += ["sd"] * kind.counted + ["baseline"] * kind.positive
            variable_options |= {
                key: None for key in idle if not isinstance(options.get(key), Mapping)
            }
        try:
            parts[i] = read_variable(sources[name], runs, notes[i], warnings[i], **variable_options)
        except InputError as error:
            raise InputError(f"{name}: {error}") if several else error from None
    all_notes = reading.notes + by_variable(names, notes)
    if lacking := [name for name in names if name not in sources]:
        all_notes.append(f"There are no observations of {listing(lacking)}.")
    (all_notes if doubts is None else doubts).extend(strays + by_variable(names, warnings))
    return ObservationModel(ensemble, parts), all_notes
