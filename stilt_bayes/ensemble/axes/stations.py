"""A field's value at any point, as weights on its cells: on regular and curvilinear grids, and meshes."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from stilt_bayes.ensemble.axes.areas import eastward
from stilt_bayes.ensemble.axes.periods import interpolation
from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.alignment import on_sphere
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.arrays import ROUNDING, TINY, pieces
from stilt_bayes.support.errors import InputError, listing

Coordinates = Mapping[Hashable, np.ndarray]  # points, by coordinate
_DIGITS = 3  # of a weight: rounding in a file's coordinates must not mix neighbouring cells in
# A point counts as a cell's within this share of the cells' spacing: beyond the edge of a grid up to
# a cell's corner, and among scattered stations only at the station itself.
_NEAR_CELL, _NEAR_STATION = 0.75, 0.1
_NEIGHBOURS = 12  # cells, among which a triangle is sought: enough where cells are long and thin
_AROUND = 4  # a point that is further from a cell than so many of its neighbours lies in a hole
_GLOBAL = 1.5  # steps: where the gap at the seam is no wider, longitudes go round the globe
_PIECE = 2000  # points whose triangles are compared at once


def weights_at(places: Places, at: Coordinates) -> sparse.csr_array:
    """(point, cell): linear between cells. A point outside the mask gets an empty row."""
    mask, parts, dims = places.mask, [], list[Hashable]()
    extra = [name for name in at if name not in mask.dims and mask[name].ndim]
    names = [name for name in extra if mask[name].dtype.kind not in "iuf"][:1]
    names = names or places.geographic(extra) or extra * (not set(mask.dims) <= set(at))
    named = any(d in at and mask[d].dtype.kind not in "iuf" for n in names for d in mask[n].dims)
    if names and not named:
        coordinates = xr.broadcast(*(mask[name] for name in names))
        dims, parts = (
            list(coordinates[0].dims),
            [_scattered(mask, coordinates, [at[name] for name in names])],
        )
    rest = [dim for dim in mask.dims if dim not in dims]
    if not set(rest) <= set(at):
        pair = places.geographic(name for name in mask.coords if name not in mask.dims)
        raise InputError(
            f"The observations need columns that say where they are: {listing(mask.dims)}"
            f"{f'; or {listing(pair)}' if pair else ''}."
        )
    weights, *others = parts + [_along(mask[dim], at[dim]) for dim in rest]
    for other in others:
        weights = rowwise(weights, other)
    # Its columns are the grid's cells, with the dimensions in the order in which they were taken.
    order = xr.Variable(
        [*dims, *rest], np.arange(mask.size).reshape([mask.sizes[d] for d in dims + rest])
    )
    inside = sparse.csr_array(weights[:, order.transpose(*mask.dims).values.ravel()[places.cells]])
    share = inside.sum(axis=1)
    return _tidy(inside * np.where(share >= 0.5, 1 / (share + TINY), 0)[:, None])


def _tidy(weights: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(weights)
    matrix.eliminate_zeros()
    return matrix


def _picking(at: np.ndarray, count: int) -> sparse.csr_array:
    """Each row takes one of so many values, or none where it has -1."""
    rows = np.flatnonzero(at >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, at[rows])), (len(at), count))


def _by_name(names: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
    return _picking(
        spelling.find_ids(spelling.tidy_ids(wanted), spelling.tidy_ids(names)), len(names)
    )


def _along(axis: xr.DataArray, wanted: np.ndarray) -> sparse.csr_array:
    """(point, value): linear weights along one dimension. Half a step beyond it, the end holds."""
    ticks = axis.values
    if ticks.dtype.kind not in "iuf" or Role.SITE.match(axis.name) or Role.CELL.match(axis.name):
        return _by_name(ticks, wanted)
    wanted, circular = wanted.astype(float), bool(Role.LONGITUDE.match(axis.name))
    ticks = eastward(ticks.astype(float)) if circular else ticks
    steps = np.diff(np.sort(ticks)) if len(ticks) > 1 else np.zeros(1)
    if circular and 360 - np.ptp(ticks) <= _GLOBAL * steps.max():
        wanted = (wanted - ticks.min()) % 360 + ticks.min()
        wrapped = interpolation(np.r_[ticks, ticks.min() + 360], wanted, _DIGITS)
        return _tidy(wrapped @ _picking(np.r_[np.arange(len(ticks)), ticks.argmin()], len(ticks)))
    low, high = ticks.min() - steps[0] / 2, ticks.max() + steps[-1] / 2
    wanted = (wanted - low) % 360 + low if circular else wanted
    inside = (wanted >= low) & (wanted <= high)
    return _tidy(interpolation(ticks, wanted, _DIGITS) * inside[:, None])


def _scattered(
    mask: xr.DataArray, coordinates: tuple[xr.DataArray, ...], wanted: list[np.ndarray]
) -> sparse.csr_array:
    """(point, cell), for cells that are found by coordinates other than their dimensions."""
    from scipy.spatial import KDTree

    if coordinates[0].dtype.kind not in "iuf":
        return _by_name(coordinates[0].values.ravel(), wanted[0])
    sides = [[x.values.ravel() for x in coordinates], [x.astype(float) for x in wanted]]
    global_ = len(coordinates) == 2 and Role.LATITUDE.match(coordinates[0].name)
    cells, points = (on_sphere(*side) if global_ else np.column_stack(side) for side in sides)
    known = np.flatnonzero(np.isfinite(cells).all(axis=1))
    tree, dims = KDTree(cells[known]), coordinates[0].dims
    distance, nearest = tree.query(points)
    spacing, reach = tree.query(tree.data[nearest], [2, min(_AROUND + 1, len(known))])[0].T
    names = any(x.dims == dims and x.dtype.kind in "OU" for x in mask.coords.values())
    stations = len(dims) == 1 and (names or Role.SITE.match(dims[0]) or len(coordinates) != 2)
    near = distance <= spacing * (_NEAR_STATION if stations else _NEAR_CELL)
    corners, shares = np.tile(nearest[:, None], 3), np.outer(near, [1.0, 0, 0])
    between = np.flatnonzero((distance > 10.0**-_DIGITS * spacing) & (distance <= reach))
    if not stations and len(coordinates) == 2 and len(known) > 2:
        for some in (between[rows] for rows in pieces(len(between), _PIECE)):
            around = tree.query(points[some], min(_NEIGHBOURS, len(known)))[1]
            offsets = tree.data[around] - points[some, None]
            if global_:  # onto the plane that touches the globe at the point
                offsets = offsets @ np.linalg.svd(points[some, None])[2][:, 1:].mT
            chosen, barycentric, holds = _triangles(offsets)
            corners[some[holds]] = np.take_along_axis(around, chosen, axis=1)[holds]
            shares[some[holds]] = barycentric[holds]
    rows = np.repeat(np.arange(len(points)), 3)
    shape = len(points), len(cells)
    return _tidy(sparse.csr_array((shares.ravel(), (rows, known[corners].ravel())), shape))


def _triangles(offsets: Float[np.ndarray, "point neighbour 2"]) -> tuple[np.ndarray, ...]:
    """The Delaunay triangle around each point, its barycentric weights, and whether there is one.

    Of all triangles that hold a point, Delaunay's has the least weighted squared distance (Rajan 1994).
    """
    triples = np.array(list(itertools.combinations(range(offsets.shape[1]), 3)))
    corners = offsets[:, triples]
    a, b = np.roll(corners, -1, axis=2), np.roll(corners, -2, axis=2)
    areas, squares = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], np.sum(corners**2, axis=-1)
    whole = areas.sum(axis=-1, keepdims=True)
    flat = np.abs(whole) <= ROUNDING * squares.max(axis=-1, keepdims=True)
    shares = np.where(flat, -1.0, areas / np.where(flat, 1.0, whole))
    costs = np.where((shares >= -ROUNDING).all(axis=-1), np.sum(shares * squares, axis=-1), np.inf)
    best = np.arange(len(costs)), costs.argmin(axis=1)
    return triples[best[1]], np.maximum(shares[best], 0), np.isfinite(costs[best])


def rowwise(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row of one matrix with the same row of another."""
    rows, columns, shares = sparse.find(a)
    inner = sparse.coo_array(b[rows])
    at = rows[inner.row], columns[inner.row].astype(np.int64) * b.shape[1] + inner.col
    shape = a.shape[0], a.shape[1] * b.shape[1]
    return sparse.csr_array((shares[inner.row] * inner.data, at), shape)
