"""Every route to principal components, against a dense singular value decomposition."""

import numpy as np
import pytest

from stilt_bayes.support.pca import principal_components


@pytest.mark.parametrize("shape", [(12, 60), (12, 5), (60, 5), (60, 40)])
def test_the_quick_routes_find_the_leading_components(shape, monkeypatch):
    monkeypatch.setattr("stilt_bayes.support.pca._SMALL", 15)
    random = np.random.default_rng(0)
    table = random.standard_normal(shape) * 0.3 ** np.arange(shape[1])
    vectors, sizes, axes = np.linalg.svd(table, full_matrices=False)
    found = principal_components(table, 3, quick=True)
    np.testing.assert_allclose(found.sizes, sizes[:3])
    wanted = vectors[:, :3] * sizes[:3] @ axes[:3]
    np.testing.assert_allclose(found.scores @ found.axes, wanted, atol=1e-8)
