"""The calibration's sampler, with no emulator, on posteriors whose answers are known."""

import numpy as np
import posteriors
import pytest
from scipy import special

from stilt_bayes.inference import diagnostics, population
from stilt_bayes.inference.nuts import Sampling
from stilt_bayes.inference.proposal import Proposal


def sampled(log_likelihood, dimension, seed, start=None, log_prior=lambda u: 0.0):
    density = population.Density(
        log_prior=log_prior,
        log_likelihood=log_likelihood,
        start=start or (lambda count, seed: np.random.default_rng(seed).random((count, dimension))),
        bounded=np.ones(dimension, dtype=bool),
    )
    return population.sample(density, Sampling(2, 1000, 300, None, seed), "Sampling").z


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make", [posterior for posterior in posteriors.HARD if posterior is not posteriors.many]
)
def test_the_whole_posterior_is_found(make, seed):
    truth = posteriors.exact(make)
    drawn = special.ndtr(sampled(make()[0], truth.shape[1], seed)).reshape(-1, truth.shape[1])
    # Of 2,000 exact draws the worst coordinate misses about 0.015, at a distance of about 0.03.
    assert posteriors.missed(drawn, truth) < 0.05
    assert posteriors.distance(drawn, truth) < 0.08


def test_populations_that_found_different_modes_fail_r_hat():
    """Each population is made to start in one half of the cube, and so finds one of two modes."""
    halves = iter([0.0, 0.5])

    def start(count, seed):
        return next(halves) + np.random.default_rng(seed).random((count, 2)) / 2

    def log_likelihood(u):
        return -0.5 * np.minimum(*(np.sum((u - c) ** 2, axis=1) for c in (0.1, 0.9))) / 0.002**2

    assert not diagnostics.mixed(sampled(log_likelihood, 2, 0, start))


def test_particles_start_from_the_prior_and_keep_to_it():
    """No point of a uniform start would lie in this prior."""

    def start(count, seed):
        return 0.3 + 1e-4 * np.random.default_rng(seed).random((count, 2))

    def log_prior(u):
        return np.where(((u > 0.3) & (u < 0.3001)).all(axis=1), 0.0, -np.inf)

    drawn = special.ndtr(sampled(lambda u: np.log(u[:, 0] - 0.3), 2, 0, start, log_prior))
    np.testing.assert_allclose((drawn.mean(axis=(0, 1)) - 0.3) / 1e-4, [2 / 3, 1 / 2], atol=0.03)


def test_a_proposal_without_skew_has_the_density_of_its_own_draws():
    random = np.random.default_rng(0)
    z = np.log(random.gamma([1.0, 3.0], size=(2000, 2))) / [3, -3]
    proposal = Proposal.fitted_to(z, np.array([False, True]), 2, 2000, random, unskew=True)
    assert np.abs(proposal.skew.bend).min() > 0.05
    np.testing.assert_allclose(proposal.skew.back(proposal.skew.forward(z)[0])[0], z, atol=1e-12)
    drawn, inside = proposal.sample(100_000, random)
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 701)] * 2), axis=-1).reshape(-1, 2)
    weights = special.softmax(proposal.log_density(grid))
    np.testing.assert_allclose(drawn[inside].mean(axis=0), weights @ grid, atol=0.01)
    np.testing.assert_allclose(np.mean(drawn[inside] ** 2, axis=0), weights @ grid**2, rtol=0.03)
