"""A surrogate for each regime, and a classifier of the inputs that weighs them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Int, PyTree

from stilt_bayes.gp.classifier import Classifier, chances
from stilt_bayes.gp.conditioning import NewPoints, Query
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array, from_arrays, mapped, pytree, static, to_arrays
from stilt_bayes.models.common.narrowing import Narrowing, padded
from stilt_bayes.models.common.surrogate import Parameters, Surrogate
from stilt_bayes.support import archive

_DIMS = {"stretch": "feature", "runs": "kept feature", "sizes": "part", "root": "kept other_kept"}
_DIMS |= {"weights": "kept", "held_out": "run"}


def constants_of(labels: np.ndarray, classifiers: Sequence[Classifier]) -> xr.Dataset:
    """What a file holds of the regimes themselves."""
    arrays = to_arrays("border", jax.tree.map(lambda *leaves: np.stack(leaves), *classifiers))
    dims = {name: _DIMS[name.removeprefix("border_")].split() for name in arrays}
    constants = xr.Dataset(
        {name: (["border", *dims[name]], array) for name, array in arrays.items()}
    )
    return constants.assign(labels=("run", labels))


@pytree
class Regimes:
    """Parameters are led by the regime, and so are its states."""

    in_numpy: ClassVar[bool] = True

    parts: PyTree  # their surrogates, stacked
    features: Features
    borders: Classifier  # stacked: each tells one regime from those after it
    labels: Int[Array, " run"]
    regimes: int = static()

    @classmethod
    def build(cls, parts: Sequence[Surrogate], features: Features, constants: xr.Dataset) -> Self:
        """From surrogates of one shape."""
        saved = archive.values_of(constants)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        return cls(
            parts=stacked,
            features=features,
            borders=from_arrays(Classifier, "border", saved),
            labels=saved["labels"],
            regimes=len(parts),
        )

    def condition(self, values: Parameters) -> PyTree:
        states = mapped(
            lambda part_and_values: part_and_values[0].condition(part_and_values[1]),
            (self.parts, dict(values)),
        )
        return self.parts, states, np.arange(self.regimes)

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        part, part_state, regime = state
        if isinstance(query, NewPoints):
            steps = jax.vmap(Classifier.__call__, (0, None))(self.borders, self.features(query.x))
            chance = chances(steps, jnp)[regime]
        elif query.as_fitted:
            chance = 1.0 * (self.labels[query.rows] == regime)
        else:
            chance = chances(self.borders.held_out[:, query.rows], jnp)[regime]
        return replace(part.forecast(part_state, query), weight=self.regimes * chance)

    @property
    def dof(self) -> float | None:
        return None if self.parts is None else self.parts.dof

    def narrowing(self, columns: np.ndarray, products: Sequence[Array]) -> Narrowing | None:
        return self.parts.narrowing(columns, products)

    def narrowed(self, states: PyTree, narrowing: Narrowing | None) -> tuple[Self, PyTree]:
        parts, part_states, regimes = states
        borders = replace(
            self.borders,
            runs=padded(self.borders.runs, -2),
            weights=padded(self.borders.weights, -1),
            root=padded(self.borders.root, -1, -2),
            held_out=self.borders.held_out[:, :0],
        )
        without_parts = replace(self, parts=None, borders=borders, labels=self.labels[:0])
        return without_parts, (*parts.narrowed(part_states, narrowing), regimes)
