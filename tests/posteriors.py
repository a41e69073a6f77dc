"""Posteriors on the unit cube that are hard to sample, and whose exact draws are known.

Each gives a log-likelihood, and a function that draws from the posterior directly.
"""

import numpy as np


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


def modes():
    """Three far apart, with shares of 60, 30 and 10%. The lightest is also the narrowest."""
    centres = np.array([[0.2, 0.2, 0.7, 0.5], [0.8, 0.3, 0.2, 0.4], [0.5, 0.85, 0.5, 0.8]])
    shares, sds = np.array([0.6, 0.3, 0.1]), np.array([0.02, 0.015, 0.01])

    def log_likelihood(u):
        squares = np.sum((u[:, None] - centres) ** 2, axis=-1) / sds**2
        return np.logaddexp.reduce(np.log(shares / sds**4) - squares / 2, axis=1)

    def draw(count, random):
        which = random.choice(3, count, p=shares)
        return centres[which] + sds[which, None] * random.standard_normal((count, 4))

    return log_likelihood, draw


def many():
    """Twenty coordinates, with five narrow combinations of them."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    sds = np.r_[np.geomspace(0.002, 0.02, 5), np.full(15, 0.1)]

    def draw(count, random):
        return 0.5 + (sds * random.standard_normal((count, 20))) @ axes

    return lambda u: -0.5 * np.sum(((u - 0.5) @ axes.T / sds) ** 2, axis=1), draw


HARD = ratio, product, banana, wave, helix, ring, funnel, modes, many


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
