"""Principal components of a table of runs (Jolliffe 2002)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class PrincipalComponents(NamedTuple):
    """table ≈ (vectors × sizes) @ axes, with the largest first."""

    vectors: Float[np.ndarray, "row component"]  # each of length 1
    sizes: Float[np.ndarray, " component"]  # the singular values
    axes: Float[np.ndarray, "component column"]  # each of length 1

    @property
    def scores(self) -> Float[np.ndarray, "row component"]:
        """Each row's place on the axes."""
        return self.vectors * self.sizes


def principal_components(table: np.ndarray, most: int | None = None) -> PrincipalComponents:
    """The leading ones of a table, which the caller has centred and weighted."""
    vectors, sizes, axes = np.linalg.svd(table, full_matrices=False)
    return PrincipalComponents(vectors[:, :most], sizes[:most], axes[:most])
