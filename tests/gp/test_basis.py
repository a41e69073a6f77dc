"""Quadratic forms from the products of columns, against the plain matrix products."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from stilt_bayes.gp.basis import Basis


@pytest.mark.parametrize(
    ("blocks", "pairs"), [([(9, 4)], 10), ([(5, 3), (4, 2), (0, 1)], 9), ([(1, 1)] * 5, 5)]
)
def test_quadratic_forms_equal_the_dense_ones(blocks, pairs, float64):
    random = np.random.default_rng(0)
    matrix = block_diag(*(random.standard_normal(shape) for shape in blocks))
    weights, root = random.random(len(matrix)), random.standard_normal((matrix.shape[1],) * 2)
    basis = Basis.of(matrix)
    assert basis.products.shape[1] == pairs  # columns of different variables cost nothing
    np.testing.assert_allclose(basis.gram(weights), matrix.T @ np.diag(weights) @ matrix)
    np.testing.assert_allclose(basis.variances(root @ root.T), np.sum((matrix @ root) ** 2, axis=1))
