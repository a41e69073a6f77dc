"""Observations of a field, and of several variables: where each lies, and what it is of."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.alignment import aligned, as_labelled, counterpart, in_unit_of
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.arrays import bounds_in
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.observed import error_of
from stilt_bayes.support.errors import InputError, listing


def as_map(source: Table, sd: Table, variable: Variable) -> tuple[Table, Table]:
    """A field and a field of sds as one dataset, with what is left of `sd`. Tables pass through."""
    like = variable.label(np.zeros(len(variable)))
    if isinstance(source, np.ndarray) and source.shape == like.shape:
        source = like.copy(data=source)
    if isinstance(source, xr.DataArray):
        if np.ndim(sd):
            if (labelled := as_labelled(sd)) is None:
                errors = source.copy(data=np.asarray(sd))
            else:
                errors = aligned(labelled, source, "sd=")
            return xr.Dataset({"value": source, "sd": errors}), None
        return source.to_dataset(name="value"), sd
    return source, sd


def place_columns(names: list[Hashable], places: Places) -> dict[Hashable, Hashable]:
    """The headers that hold the grid's coordinates, by coordinate."""
    headers = {}
    for coordinate in dict.fromkeys([*places.mask.dims, *places.mask.coords]):
        if (header := counterpart(coordinate, names)) is not None and not Role.AREA.match(
            coordinate
        ):
            headers[coordinate] = header
    return headers


def coordinates(
    frame: pd.DataFrame, headers: Mapping[Hashable, Hashable], places: Places
) -> dict[Hashable, np.ndarray]:
    """Those columns, in the units of the grid."""
    by_coordinate = {}
    for coordinate, header in headers.items():
        if places.mask[coordinate].dtype.kind not in "iuf" or Role.SITE.match(coordinate):
            by_coordinate[coordinate] = frame[header].to_numpy()
            continue
        values, unit = as_numbers(frame[header], "The table"), spelling.split_unit(header)[1]
        by_coordinate[coordinate] = in_unit_of(places.mask[coordinate], values, unit)
    return by_coordinate


def _by_row(table: pd.DataFrame, variables: list[str], doubts: list[str]) -> dict[str, Table]:
    """For each variable the table with its columns alone, where a column says what each row is of."""
    words = table["variable"].astype(str)
    owners = {word: spelling.locate(word, variables) for word in words.unique()}
    if strays := [repr(word) for word, at in owners.items() if at is None]:
        doubts.append(
            f"The observations of {listing(strays)} are left out, since the variables are "
            f"{listing(variables)}. Correct the names, or remove those rows."
        )
    spelled = {word: word if at is None else variables[at] for word, at in owners.items()}
    table = table.assign(variable=words.map(spelled))
    tables = {}
    for name in (name for i, name in enumerate(variables) if i in owners.values()):
        used = table[table["variable"] == name].notna().any()
        tables[name] = table.loc[:, used | (table.columns.astype(str).str.lower() == "value")]
    return tables


def for_each_variable(source: Table, variables: list[str], doubts: list[str]) -> dict[str, Table]:
    """The observations of each variable that has any: from a dict, a dataset, or a long or wide table."""
    if isinstance(source, dict) and "variable" not in source and "time" not in source:
        return {
            variables[spelling.position("output variable", k, variables)]: x
            for k, x in source.items()
        }
    if isinstance(source, dict):
        source = pd.DataFrame(source)
    by_variable: dict[str, Table] = {}
    at = spelling.locate("variable", list(source)) if isinstance(source, pd.DataFrame) else None
    if at is not None and is_text(source.iloc[:, at]):
        by_variable = _by_row(
            source.rename(columns={source.columns[at]: "variable"}), variables, doubts
        )
    elif isinstance(source, pd.DataFrame | xr.Dataset):
        names = list(source)
        given = {v: names[at] for v in variables if (at := spelling.locate(v, names)) is not None}
        ends = [
            n for n in Role.LOWER.among(names) + Role.UPPER.among(names) if n not in given.values()
        ]
        if ends := ends * (len(given) > 1):
            doubts.append(
                f"Not used: {listing(map(repr, ends))}, which could be of any variable. Write a bound "
                'in its variable\'s own column, as "<1.5".'
            )
        for variable, header in given.items():
            others = [h for h in given.values() if h != header] + ends
            lost = others + [name for name in names if any(error_of(name, h) for h in others)]
            if isinstance(source, pd.DataFrame):
                by_variable[variable] = source.drop(columns=lost)
            else:
                dims = set(source[header].dims)
                companions = [n for n in names if n not in lost and set(source[n].dims) == dims]
                by_variable[variable] = source[
                    companions + [n for n in bounds_in(source) if n not in companions]
                ]
    if not by_variable:
        raise InputError(
            f"The observations name none of the variables ({listing(variables)}). Give a table with a "
            "column `variable`, or a column for each, or a dict by name."
        )
    return by_variable
