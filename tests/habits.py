"""Small simulators, each with a habit that a view is made for. Inputs lie in the unit square."""

import functools

import numpy as np
from conftest import quietly
from scipy.stats import qmc

import stilt_bayes as sb

TIME = np.arange(60.0)
S = TIME / 59


def square(runs, seed=0, inputs=2):
    return qmc.LatinHypercube(inputs, rng=seed).random(runs)


def smooth(u):
    return np.sin(2 * u[:, :1] + S) + u[:, 1:2] ** 2 * S + 5


def tipping(u):
    tipped = u[:, :1] + 0.3 * u[:, 1:2] > 0.7
    return 10 + u[:, 1:2] * S + np.sin(2 * u[:, :1]) - 8 * tipped * S**2


def melting(u):
    return np.maximum(2 + u[:, 1:2] - (1.5 + 5 * u[:, :1]) * S**1.5, 0)


def growing(u):
    return np.exp(7 * u[:, :1] * S + 2 * u[:, 1:2])


def pulse(u):
    return (1 + u[:, 1:2]) * np.exp(-(((S - 0.25 - 0.5 * u[:, :1]) / 0.1) ** 2)) - 1.5


def cycling(u):
    angle = 2 * np.pi * (3 + 2.5 * u[:, :1]) * S
    return (1 + u[:, 1:2]) * np.sin(angle) + 0.3 * np.cos(2 * angle) + 2 * u[:, :1] * S


def _drive(u):
    return 10 * (u[:, :1] - 0.5) + (3 + 6 * u[:, 1:2]) * (S - 0.5)


def levelling(u):
    return 4.5 + 6.5 * np.tanh(0.6 * _drive(u))


def clipped(u):
    return np.clip(0.5 + _drive(u) / 5 + 0.2 * np.sin(3 * u[:, 1:2]), 0, 1)


def runs_of(habit, runs=40, inputs=2):
    u = square(runs, inputs=inputs)
    return sb.Ensemble(u, habit(u), TIME, inputs=list("abcdefghijklmnopqrst"[:inputs]))


def decades(runs=40):
    """The smooth simulator, whose first input is sampled from 0.001 to 10."""
    u = square(runs)
    return sb.Ensemble({"a": 10 ** (4 * u[:, 0] - 3), "b": u[:, 1]}, smooth(u), TIME)


@functools.cache
def adaptive(habit):
    with quietly():
        return sb.fit(runs_of(habit), model="adaptive")
