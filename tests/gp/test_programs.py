"""Programs are compiled once for each shape, and only the latest are kept."""

import jax
import numpy as np
import numpyro.distributions as dist

from stilt_bayes.gp import programs
from stilt_bayes.inference.problem import _Sorted


def test_only_a_new_or_a_forgotten_shape_is_traced(monkeypatch, float64):
    monkeypatch.setattr(programs, "_KEPT_PROGRAMS", 2)
    traced = []

    @programs.compiled
    def double(x):
        traced.append(len(x))
        return 2 * x

    for size in (3, 3, 4, 3, 5, 3, 4):
        assert list(double(np.ones(size))) == [2] * size
    assert traced == [3, 4, 5, 4]


def test_sorted_distributions_come_back_whole(float64):
    priors = {"a": dist.TruncatedNormal(1.0, 2.0, low=0.0), "b": dist.LogNormal(0.0, 1.0)}
    leaves, structure = jax.tree.flatten(tree := _Sorted.within(priors))
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dist.Distribution))
    assert not any(isinstance(node, dist.Distribution) for node in nodes)
    for name, found in _Sorted.restored(structure.unflatten(leaves)).items():
        assert found.log_prob(0.7) == priors[name].log_prob(0.7)


def test_no_work_goes_on_after_a_call_under_another_number_of_threads(float64):
    @programs.compiled
    def factor(scale, matrix):
        return jax.numpy.linalg.cholesky(scale * matrix)

    large = np.eye(1500)  # which JAX would leave to another thread
    assert factor(2.0, large).is_ready()
    assert factor.bound(2.0, large)(large).is_ready()
