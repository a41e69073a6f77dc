"""Links, and mixtures through them, against samples."""

import numpy as np
import pytest

from stilt_bayes.gp.components import Components
from stilt_bayes.gp.link import TRANSFORMS, make_link

RUNS = np.array([0.05, 0.9])


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_link_is_undone_even_far_beyond_the_runs(transform):
    link, u = make_link(RUNS, transform), np.linspace(-30, 30, 61)
    np.testing.assert_allclose(link.forward(link.curved(u)), u, atol=1e-9)
    assert (np.diff(link.back(u)) >= 0).all()


@pytest.mark.parametrize("transform", [None, *TRANSFORMS])
def test_a_weighted_mixture_through_a_link_agrees_with_its_samples(transform):
    link, random = make_link(RUNS, transform, limits=(0.1, np.inf)), np.random.default_rng(0)
    means, sds = link.forward(np.array([0.12, 0.7])), np.array([0.2, 0.1])
    arrays = means.reshape(2, 1, 1), sds.reshape(2, 1, 1) ** 2
    mixture = Components(*arrays, None, np.array([[0.6], [1.4]]), link)
    which = (random.random(400_000) > 0.3).astype(int)
    drawn = link.back(random.normal(means[which], sds[which]))
    np.testing.assert_allclose(np.ravel(mixture.moments()), [drawn.mean(), drawn.var()], rtol=0.02)
    for q in (0.05, 0.2, 0.9):
        assert mixture.quantile(q).item() == pytest.approx(np.quantile(drawn, q), abs=0.003)
    above_floor = mixture.chance(np.array(0.1), np.array(np.inf)).item()
    assert above_floor == pytest.approx(np.mean(drawn > 0.1), abs=0.003)
    crps = np.abs(drawn - 0.5).mean() - np.abs(drawn - drawn[::-1]).mean() / 2
    assert mixture.crps(np.full((1, 1), 0.5)).item() == pytest.approx(crps, rel=0.02)
