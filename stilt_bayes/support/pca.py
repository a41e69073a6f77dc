"""Principal components of a table of runs (Jolliffe 2002)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from stilt_bayes.support.arrays import TINY

_SMALL = 1000  # rows or columns, up to which an exact factorisation takes no time worth saving
_ITERATIONS = 3  # of the power method: enough where components only have to span the leading ones
_ROUNDING = 1e-14  # of the largest eigenvalue of a table's products, below which all is rounding


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """table ≈ scores @ axes, with the largest first."""

    table: Float[np.ndarray, "row column"]
    vectors: Float[np.ndarray, "row component"]  # each of length 1
    sizes: Float[np.ndarray, " component"]  # the singular values
    exact_axes: np.ndarray | None = None

    @property
    def scores(self) -> Float[np.ndarray, "row component"]:
        """Each row's place on the axes."""
        return self.vectors * self.sizes

    @property
    def axes(self) -> Float[np.ndarray, "component column"]:
        """Each of length 1. Where a quick component is mere rounding, its axis fades to nothing."""
        if self.exact_axes is not None:
            return self.exact_axes
        lengths = np.sqrt(self.sizes**2 + _ROUNDING * self.sizes[0] ** 2 + TINY)
        return (self.vectors / lengths).T @ self.table


def principal_components(
    table: np.ndarray, most: int | None = None, quick: bool = False
) -> PrincipalComponents:
    """The leading ones of a table, which the caller has centred and weighted.

    `quick` works on the products of the rows. That is far faster for a wide table, but loses
    components below 1e-7 of the first. A table that is large both ways is first projected on a
    random subspace (Halko, Martinsson and Tropp 2011).
    """
    if not quick or table.shape[1] <= _SMALL < len(table):
        vectors, sizes, axes = np.linalg.svd(table, full_matrices=False)
        return PrincipalComponents(
            table, vectors=vectors[:, :most], sizes=sizes[:most], exact_axes=axes[:most]
        )
    rows, basis = table, None
    if most is not None and len(table) > 2 * _SMALL:
        basis = np.random.default_rng(0).standard_normal((len(table), 2 * most))
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(table @ (table.T @ basis))[0]
        rows = basis.T @ table
    values, vectors = (x[..., ::-1][..., :most] for x in np.linalg.eigh(rows @ rows.T))
    vectors = vectors if basis is None else basis @ vectors
    return PrincipalComponents(table, vectors, np.sqrt(np.maximum(values, 0)))


def fix_signs(rows: np.ndarray) -> np.ndarray:
    """Components whose signs rounding cannot flip, so that a seed always draws the same."""
    return rows * np.sign(rows @ (1 + np.linspace(0, 1, rows.shape[1])) + TINY)[:, None]
