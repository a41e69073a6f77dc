"""The simulator's own error: a Matérn process for each variable, over time, the controls and space.

It is evaluated at rows of (time, controls..., three positions, amplitude, variable).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist

from stilt_bayes.ensemble import periods
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.kernels import matern52, squared_distance
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.views.thinning import spread_out

Rows = Float[np.ndarray, "row 6+control"]

# At so many knots the discrepancy is defined. It is interpolated between them.
_KNOTS, _FIELD_KNOTS = 40, 64
_NEAREST = 4


def rows(
    time: np.ndarray,
    controls: np.ndarray,
    position: ArrayLike = 0,
    size: ArrayLike = 1,
    owner: ArrayLike = 0,
) -> Rows:
    """Rows from their parts, which broadcast."""
    found = np.empty((len(time), controls.shape[-1] + 6))
    found[:, 0], found[:, 1:-5], found[:, -5:-2] = time, controls, position
    found[:, -2], found[:, -1] = size, owner
    return found


def own(values: Parameters, name: str, owners: Array) -> Array:
    """A parameter at each of some variables' positions; 1 where the model lacks it."""
    found = jnp.asarray(values.get(name, 1.0))
    return found[owners] if found.ndim else jnp.full(len(owners), found)


def covariance(values: Parameters, a: Array, b: Array) -> Array:
    """The covariance between two sets of rows."""

    def scaled(x: Array) -> tuple[Array, Array]:
        owners = x[:, -1].astype(int)
        time, space = (
            own(values, f"{name}_range", owners)[:, None] for name in ("discrepancy", "space")
        )
        controls = x[:, 1:-5] / values.get("control_range", 1.0)
        place = jnp.hstack([x[:, :1] / time, controls, x[:, -5:-2] / space])
        return place, x[:, -2] * own(values, "discrepancy_sd", owners)

    (first, size), (second, other) = scaled(a), scaled(b)
    same = a[:, -1:] == b[:, -1]
    return same * size[:, None] * other * matern52(squared_distance(first, second))


def amplitude(runs: Runs) -> Float[np.ndarray, " column"]:
    """The discrepancy's relative size. In a field it follows the runs' own spread."""
    found = np.ones(len(runs.columns))
    for part, at in runs.columns.items():
        if part.is_field:
            y = runs.y[:, at]
            spread = np.mean(np.abs(y - np.median(y, axis=0)), axis=0)
            found[at] = spread / np.median(spread[spread > 0]) + 0.3
    return found


def control_features(runs: Runs, seen: Observations, settings: np.ndarray) -> np.ndarray:
    """Settings of the controls as features whose range is 1, with a column for each category."""
    space, columns = runs.space, [np.empty((len(settings), 0))]
    for i, values in zip(seen.controls, settings.T):
        if space.text[i]:
            columns.append((values[:, None] == np.arange(space.upper[i] + 1)) * 0.5**0.5)
        else:
            width = space.upper[i] - space.lower[i] or 1.0
            columns.append((values[:, None] - space.lower[i]) / width)
    return np.hstack(columns)


def knots(
    runs: Runs, seen: Observations, sizes: np.ndarray, owner: int
) -> tuple[Rows, sparse.csr_array]:
    """One variable's knots, and the weights (observation, knot) that interpolate between them.

    `sizes` is the amplitude at each observation.
    """
    if seen.position is not None:
        controls = control_features(runs, seen, seen.settings)
        points = np.column_stack(
            [seen.elapsed / (np.ptp(seen.elapsed) or 1), controls, seen.position]
        )
        chosen = spread_out(points, _FIELD_KNOTS)
        distance = cdist(points, points[chosen])
        reach = np.sort(distance, axis=1)[:, min(_NEAREST, len(chosen)) - 1]
        weights = (distance <= reach[:, None]) / (distance**2 + 1e-12)
        weights *= (sizes / weights.sum(axis=1))[:, None]
        found = rows(seen.elapsed[chosen], controls[chosen], seen.position[chosen], 1, owner)
        return found, sparse.csr_array(weights)
    times, (settings, group) = np.unique(seen.elapsed), seen.groups()
    if len(times) > _KNOTS:
        times = np.linspace(times[0], times[-1], _KNOTS)
    at, where, weights = sparse.find(periods.interpolation(times, seen.elapsed))
    used, columns = np.unique(group[at] * len(times) + where, return_inverse=True)
    matrix = sparse.csr_array((weights, (at, columns)), (len(group), len(used)))
    controls = control_features(runs, seen, settings)[used // len(times)]
    return rows(times[used % len(times)], controls, owner=owner), matrix
