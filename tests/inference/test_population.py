"""The calibration's sampler, with no emulator, on posteriors whose answers are known."""

import itertools
from dataclasses import replace

import numpy as np
import posteriors
import pytest
from scipy import special, stats

from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference import diagnostics, population
from stilt_bayes.inference.hamiltonian import Trajectories
from stilt_bayes.inference.nuts import Sampling
from stilt_bayes.inference.proposal import Proposal


def sampled(log_likelihood, dimension, seed, **changes):
    density = posteriors.density(log_likelihood, dimension, **changes)
    with numerics():
        return population.sample(density, Sampling(2, 1000, 300, None, seed), "Sampling").z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "seed"),
    [*itertools.product(posteriors.HARD, range(3)), *((make, 0) for make in posteriors.LARGE)],
)
def test_the_whole_posterior_is_found(make, seed):
    truth = posteriors.exact(make)
    drawn = special.ndtr(sampled(make()[0], truth.shape[1], seed)).reshape(-1, truth.shape[1])
    # Of 2,000 exact draws the worst coordinate misses about 0.015, at a distance of about 0.03.
    assert posteriors.missed(drawn, truth) < 0.05
    assert posteriors.distance(drawn, truth) < 0.08


def two_corners(u):
    return -0.5 * np.minimum(*(np.sum((u - c) ** 2, axis=1) for c in (0.1, 0.9))) / 0.002**2


def in_halves():
    """Each population is made to start in one half of the cube, and so finds one of two modes."""
    halves = iter([0.0, 0.5, 0.0])
    return lambda count, seed: next(halves) + np.random.default_rng(seed).random((count, 2)) / 2


def test_populations_that_found_different_modes_share_them():
    z = sampled(two_corners, 2, 0, start=in_halves())
    np.testing.assert_allclose((z[..., 0] > 0).mean(axis=1), 0.5, atol=0.06)
    assert diagnostics.mixed(z)


def test_populations_that_stay_in_different_modes_fail_r_hat(monkeypatch):
    monkeypatch.setattr(population, "find_modes", lambda *_: [])
    assert not diagnostics.mixed(sampled(two_corners, 2, 0, start=in_halves()))


def test_tempering_alone_loses_the_needle(monkeypatch):
    """So it is the search that finds it, in the test above."""
    monkeypatch.setattr(population, "find_modes", lambda *_: [])
    shares = [np.mean(sampled(posteriors.needle()[0], 6, seed)[..., 0] > 0) for seed in range(4)]
    assert min(shares) == 0


@pytest.mark.parametrize("left", [1e-4, 1e-20])
def test_a_lost_mode_takes_all_the_particles_if_it_holds_all_the_mass(left):
    """Tempering sees its slopes too late, so it ends in a mode that holds next to nothing."""
    centres = [[0.3, 0.35, 0.3, 0.6, 0.4, 0.3], [0.75, 0.7, 0.65, 0.3, 0.7, 0.7]]
    log_likelihood = posteriors.normals(centres, [left, 1 - left], [[0.005], [0.002]])[0]
    for seed in range(3):
        u = special.ndtr(sampled(log_likelihood, 6, seed))
        assert np.mean(u[..., 0] > 0.5) > 0.995
        np.testing.assert_allclose(np.median(np.abs(u - centres[1])), 0.002 * 0.674, rtol=0.1)


def test_discrete_coordinates_move_beside_gradients():
    """The first of 14 coordinates is a switch that is on with a chance of 0.8, and shifts the second."""

    def log_likelihood(u):
        is_on = u[:, 0] > 0.5
        return np.log(4) * is_on - 0.5 * ((u[:, 1] - 0.4 - 0.15 * is_on) / 0.08) ** 2

    u = special.ndtr(sampled(log_likelihood, 14, 0, discrete=np.arange(14) == 0)).reshape(-1, 14)
    is_on = u[:, 0] > 0.5
    np.testing.assert_allclose(is_on.mean(), 0.8, atol=0.04)
    np.testing.assert_allclose([u[is_on, 1].mean(), u[~is_on, 1].mean()], [0.55, 0.4], atol=0.02)


def test_trajectories_keep_a_posterior_that_is_pressed_into_a_corner():
    """Two shares with exponential densities, and a normal score with a normal likelihood."""

    def log_likelihood(places):
        return -6 * places[:, 0] + 3 * places[:, 1] - 1.5 * (places[:, 2] - 1) ** 2

    density = replace(posteriors.density(log_likelihood, 3), bounded=np.arange(3) < 2)
    random, laws = np.random.default_rng(0), [stats.truncexpon(k, scale=1 / k) for k in (6, 3)]
    laws.append(stats.norm(0.75, 0.5))
    mirrored = np.array([False, True, False])
    places = np.column_stack([law.rvs(4096, random_state=random) for law in laws])
    z = density.scores(np.where(mirrored, 1 - places, places))
    mass = np.array([[30.0, 15, 4], [15, 20, 0], [4, 0, 4]])  # so that each bounce turns all three
    with numerics():
        for _ in range(5):
            moved, odds = Trajectories(density, 1.0, mass, 1.0).move(
                z, np.full(4096, 0.3), 5, random
            )
            taken = np.log(random.random(4096)) < odds + density(moved) - density(z)
            z[taken] = moved[taken]
    assert taken.mean() > 0.6
    places = np.where(mirrored, 1 - density.places(z), density.places(z))
    assert min(stats.kstest(x, law.cdf).pvalue for x, law in zip(places.T, laws)) > 0.01


def test_particles_start_from_the_prior_and_keep_to_it():
    """No point of a uniform start would lie in this prior."""

    def start(count, seed):
        return 0.3 + 1e-4 * np.random.default_rng(seed).random((count, 2))

    def log_prior(u):
        return np.where(((u > 0.3) & (u < 0.3001)).all(axis=1), 0.0, -np.inf)

    drawn = special.ndtr(
        sampled(lambda u: np.log(u[:, 0] - 0.3), 2, 0, start=start, log_prior=log_prior)
    )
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
