"""A neighbourhood holds its posterior, and little else."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.inputs.prior import InputPrior


def ridge(count, random):
    t = random.uniform(0.1, 0.9, count)
    return np.column_stack([t, t**2 + 0.005 * random.standard_normal(count), random.random(count)])


def modes(count, random):
    centres = np.where(random.random((count, 1)) < 0.02, [0.2, 0.8, 0.5], [0.7, 0.3, 0.5])
    return centres + 0.01 * random.standard_normal((count, 3))


def around(draws):
    return Neighbourhood.around(draws, np.arange(3), [Marginal(0, 1)] * 3, {"heat": 2.0})


@pytest.mark.parametrize("posterior", [ridge, modes])
def test_it_holds_new_draws_and_a_small_part_of_the_box(posterior):
    random = np.random.default_rng(0)
    near = around(posterior(2000, random))
    assert np.mean(near.excess(posterior(5000, random)) > 0) < 0.001
    assert np.mean(near.excess(random.random((5000, 3))) <= 0) < 0.4


def test_the_distance_is_the_dense_one_in_numpy_and_jax(float64):
    random = np.random.default_rng(1)
    near, x = around(ridge(500, random)), random.random((50, 3))
    near = Neighbourhood.from_arrays(near.to_arrays())
    dense = cdist((x - near.origin) @ near.whitening, near.centres).min(axis=1)
    assert np.allclose(near.distance(x), dense)
    assert np.allclose(near.distance(jnp.asarray(x)), dense)
    assert near.spreads == {"heat": 2.0}


def test_a_confined_prior_is_the_first_one_within_it():
    whole = InputPrior.of_ranges({"a": (0, 1), "b": stats.beta(2, 5), "c": (0, 1)})
    near = around(ridge(1000, np.random.default_rng(0)))
    x, confined = whole.sample(2**15, 0), whole.keeping([near])
    kept, drawn = x[near.excess(x) <= 0], confined.sample(2000, 1)
    assert (near.excess(drawn) <= 0).all()
    assert max(stats.ks_2samp(a, b).statistic for a, b in zip(kept.T, drawn.T)) < 0.05
    assert not confined.unconfined.relations
