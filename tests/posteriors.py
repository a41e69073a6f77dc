"""Posteriors on the unit cube that are hard to sample, and whose exact draws are known.

Each gives a log-likelihood, and a function that draws from the posterior directly. Those of many
coordinates take JAX's arrays too, for their gradients.
"""

import functools

import jax
import numpy as np

from stilt_bayes.inference.density import Density


@functools.cache
def _smooth(log_likelihood):
    return jax.tree_util.Partial(lambda place: (0.0, log_likelihood(place[None])[0]))


def density(log_likelihood, dimension, **changes):
    """Under a uniform prior."""
    every = np.ones(dimension, dtype=bool)
    parts = {
        "log_prior": lambda u: 0.0,
        "start": lambda count, seed: np.random.default_rng(seed).random((count, dimension)),
        "discrete": ~every,
    }
    smooth = _smooth(log_likelihood)
    return Density(
        log_likelihood=log_likelihood,
        smooth=smooth,
        bounded=every,
        searched=every,
        **parts | changes,
    )


def _sheet(curve, width, dimension):
    """The last coordinate is a function of the others, to within a width."""

    def log_likelihood(u):
        return -0.5 * ((u[:, -1] - curve(*u.T[:-1])) / width) ** 2

    def draw(count, random):
        u = random.random((count, dimension))
        u[:, -1] = curve(*u.T[:-1]) + width * random.standard_normal(count)
        return u

    return log_likelihood, draw


def ratio():
    """Two inputs act through their ratio, beside three that do nothing."""
    return _sheet(lambda a, *_: 0.6 * (a + 0.4) - 0.1, 0.001, 5)


def product():
    """Three inputs act through their product."""
    return _sheet(lambda a, b, *_: 0.1 / ((a + 0.15) * (b + 0.5)), 0.002, 5)


def banana():
    return _sheet(lambda a, *_: 3.5 * (a - 0.5) ** 2 + 0.05, 0.001, 4)


def wave():
    return _sheet(lambda a, *_: 0.5 + 0.4 * np.sin(9 * a), 0.004, 3)


def helix():
    """A thread: three coordinates follow the first."""

    def curve(a):
        return np.column_stack([0.5 + 0.4 * np.cos(4 * a), 0.5 + 0.4 * np.sin(4 * a), a**2])

    def draw(count, random):
        a = random.random(count)
        return np.column_stack([a, curve(a) + 0.003 * random.standard_normal((count, 3))])

    return lambda u: -0.5 * np.sum((u[:, 1:] - curve(u[:, 0])) ** 2, axis=1) / 0.003**2, draw


def ring():
    def draw(count, random):
        angle, u = random.uniform(0, 2 * np.pi, count), random.random((count, 3))
        radius = 0.4 + 0.003 * random.standard_normal((count, 1))
        u[:, :2] = 0.5 + radius * np.column_stack([np.cos(angle), np.sin(angle)])
        return u

    return lambda u: -0.5 * ((np.hypot(*(u[:, :2] - 0.5).T) - 0.4) / 0.003) ** 2, draw


def funnel():
    """Neal's (2003): the first coordinate sets the others' sd, over a factor of 400."""

    def sd(a):
        return 0.1 * np.exp(-6 * a)

    def log_likelihood(u):
        width = sd(u[:, :1])
        return -np.sum(0.5 * ((u[:, 1:] - 0.5) / width) ** 2 + np.log(width), axis=1)

    def draw(count, random):
        a = random.random((count, 1))
        return np.hstack([a, 0.5 + sd(a) * random.standard_normal((count, 4))])

    return log_likelihood, draw


def normals(centres, shares, sds):
    centres, shares, sds = map(np.array, (centres, shares, sds))
    dimension = centres.shape[1]

    def log_likelihood(u):
        xp, squares = u.__array_namespace__(), (u[:, None] - centres) ** 2
        logs = np.log(shares) - np.log(sds * np.ones(dimension)).sum(axis=1)
        terms = logs - (squares / sds**2).sum(axis=-1) / 2
        top = terms.max(axis=1)
        return top + xp.log(xp.exp(terms - top[:, None]).sum(axis=1))

    def draw(count, random):
        which = random.choice(len(shares), count, p=shares)
        return centres[which] + sds[which] * random.standard_normal((count, dimension))

    return log_likelihood, draw


def modes():
    """Three far apart, with shares of 60, 30 and 10%. The lightest is also the narrowest."""
    centres = [[0.2, 0.2, 0.7, 0.5], [0.8, 0.3, 0.2, 0.4], [0.5, 0.85, 0.5, 0.8]]
    return normals(centres, [0.6, 0.3, 0.1], [[0.02], [0.015], [0.01]])


def needle():
    """A tenth of the posterior, at 0.4 of the main mode's width. Tempering gives it one particle in 250."""
    centres = [[0.3, 0.35, 0.3, 0.6, 0.4, 0.3], [0.75, 0.7, 0.65, 0.3, 0.7, 0.7]]
    return normals(centres, [0.9, 0.1], [[0.02], [0.008]])


def haystack():
    """A needle in four of thirty coordinates. The others are hardly informed."""
    centres = np.pad(
        [[0.3, 0.35, 0.3, 0.6], [0.75, 0.7, 0.65, 0.3]], [(0, 0), (0, 26)], constant_values=0.5
    )
    return normals(
        centres,
        [0.85, 0.15],
        np.pad([[0.02] * 4, [0.008] * 4], [(0, 0), (0, 26)], constant_values=0.3),
    )


def _bent(dimension):
    """Every third coordinate is a curved function of two others."""
    count = dimension // 3

    def curve(u):
        a, b = u[:, :count], u[:, count : 2 * count]
        return 0.15 + 1.6 * (a - 0.5) ** 2 + 0.3 * a * b

    def draw(draws, random):
        u = random.random((draws, dimension))
        u[:, 2 * count :] = curve(u) + 0.01 * random.standard_normal((draws, count))
        return u

    return lambda u: -0.5 * (((u[:, 2 * count :] - curve(u)) / 0.01) ** 2).sum(axis=1), draw


def bent15():
    return _bent(15)


def bent30():
    return _bent(30)


def bent60():
    return _bent(60)


def many():
    """Twenty coordinates, with five narrow combinations of them."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    sds = np.r_[np.geomspace(0.002, 0.02, 5), np.full(15, 0.1)]

    def draw(count, random):
        return 0.5 + (sds * random.standard_normal((count, 20))) @ axes

    return lambda u: -0.5 * (((u - 0.5) @ axes.T / sds) ** 2).sum(axis=1), draw


HARD = ratio, product, banana, wave, helix, ring, funnel, modes, needle
LARGE = many, haystack, bent15, bent30, bent60


def exact(make, count=40_000):
    u = make()[1](count, np.random.default_rng(0))
    return u[((u > 0) & (u < 1)).all(axis=1)]


def missed(drawn, truth):
    """The share of the exact posterior outside the 99% intervals, for the worst coordinate."""
    lower, upper = np.quantile(drawn, [0.005, 0.995], axis=0)
    return ((truth < lower) | (truth > upper)).mean(axis=0).max()


def distance(drawn, truth):
    """The largest gap between a marginal's distribution function and the exact one."""
    levels = np.linspace(0.02, 0.98, 49)
    below = (drawn[:, None] < np.quantile(truth, levels, axis=0)).mean(axis=0)
    return np.abs(below - levels[:, None]).max()
