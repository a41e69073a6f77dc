"""Programs are compiled once, and kept where nothing can have changed unseen."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import labelled, make

import stilt_bayes as sb
from stilt_bayes.gp import programs
from stilt_bayes.gp.runtime import pytree, static
from stilt_bayes.inference.problem import _Sorted
from stilt_bayes.support import cache


@pytree
class UsersOwn:
    x: np.ndarray
    function: object = static()


@pytest.fixture
def folder(tmp_path, monkeypatch, float64):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    return tmp_path


def test_a_stored_program_is_not_traced_again(folder):
    traced = []

    def double(x):
        traced.append(x.shape)
        return 2 * x

    for size in (3, 3, 4):
        assert list(programs.compiled(double)(np.ones(size))) == [2] * size
    assert traced == [(3,), (4,)]


def test_a_users_code_is_never_stored(folder):
    found = programs.compiled(lambda own: own.function(own.x))(UsersOwn(np.ones(2), abs))
    assert list(found) == [1, 1]
    assert not list(folder.iterdir())


def test_a_fit_that_calls_lapack_works_beside_a_cache(folder):
    runs = labelled(*make(301, 3))
    assert sb.fit(runs).converged


def test_sorted_distributions_come_back_whole(float64):
    priors = {"a": dist.TruncatedNormal(1.0, 2.0, low=0.0), "b": dist.LogNormal(0.0, 1.0)}
    leaves, structure = jax.tree.flatten(_Sorted.within(priors))
    assert not programs._holds_distribution(structure)
    for name, found in _Sorted.restored(structure.unflatten(leaves)).items():
        assert found.log_prob(0.7) == priors[name].log_prob(0.7)
