"""Output on a grid, as an ensemble for each cell."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.frames import Table, as_table
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout import arrays, run_files
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.paths import expand
from stilt_bayes.io.reader import Missing, decode_sides, split_missing
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.progress import working

Cell = tuple[int, ...]


class Grid(Mapping[Cell, Ensemble]):
    """A mapping from each cell's indices to its ensemble. `read_grid` makes it.

    Attributes:
        cells: DataArray with the grid's dimensions and coordinates.
    """

    def __init__(
        self, design: Table, output: xr.DataArray, dims: list[Hashable], options: dict[str, Any]
    ) -> None:
        self._design, self._output, self._options = design, output, options
        first = output.isel({dim: 0 for dim in output.dims if dim not in dims}, drop=True)
        self.cells = xr.DataArray(
            np.zeros(first.shape, dtype=np.int8), first.coords, first.dims, name="cells"
        )

    def __getitem__(self, cell: Cell) -> Ensemble:
        if np.shape(cell) != (self.cells.ndim,):
            raise KeyError(cell)
        output = self._output.isel(dict(zip(self.cells.dims, cell)), drop=True)
        return Ensemble(self._design, output, **self._options)

    def __iter__(self) -> Iterator[Cell]:
        return np.ndindex(*self.cells.shape)

    def __len__(self) -> int:
        return self.cells.size

    def __repr__(self) -> str:
        sizes = listing(f"{dim} ({size})" for dim, size in self.cells.sizes.items())
        return f"Grid of {len(self):,} cells of {self._output.name or 'output'}: {sizes}"


@working("Reading the runs")
def read_grid(
    design: Table,
    output: Table = None,
    *,
    variable: str | None = None,
    select: Mapping[str, Hashable] | None = None,
    design_variable: str | None = None,
    id_pattern: str | None = None,
    missing: Missing = None,
    **options: Any,
) -> Grid:
    """Read output (run, time, further dimensions), for `fit_many` to fit cell by cell.

    The design and the output are files, as for `read_ensemble`, or pandas and xarray objects. With
    no time dimension, each cell's output is scalar. The options are those of `read_ensemble`.
    """
    fills, words = split_missing(missing)
    spelled = {key: options.pop(key, None) for key in SPELLING}
    reading = Reading(gaps=words, **spelled)
    named: dict[str, Table] = {key: options.get(key) for key in ("time", "inputs", "id_column")}
    hints = Hints(variable=variable, select=select, **named)
    with ExitStack() as stack, detect.blaming(design, output):
        if (paths := expand(output)) is not None:
            output = run_files.stack_runs(paths, id_pattern, reading, hints)
            hints = replace(hints, select=None)
        table, data = decode_sides(
            design, output, [reading] * 2, hints, design_variable, None, stack
        )
        if data is None and isinstance(table, xr.Dataset):
            table, data = arrays.split_dataset(table, hints)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            raise InputError(
                "Output on a grid must be NetCDF or xarray data with named dimensions."
            )
        table = as_table(table).copy()
        data = arrays.with_time_coordinate(data, hints) if isinstance(data, xr.Dataset) else data
        array = arrays.select(
            arrays.pick_variable(data, hints) if isinstance(data, xr.Dataset) else data, hints
        )
        run, time = arrays.run_dimension(array, hints), arrays.time_dimension(array, hints)
        run = arrays.find_dimensions(array, len(table), hints)[0] if run is None else run
        if not (dims := [dim for dim in array.dims if dim not in (run, time)]):
            raise InputError("The output has no dimension beyond runs and time. Use read_ensemble.")
        limits.check_values(array.shape, "The output")
        array = array.copy(data=np.array(array.values)).rename({run: "run"})
    return Grid(table, array, dims, options | {"missing": missing is not False and (fills or None)})
