"""Test simulators, as functions of points (run, input) in the unit cube, and draws from models."""

import numpy as np
from scipy.stats import qmc

import stilt_bayes as sb


def _stretch(u, *ranges):
    low, high = np.transpose(ranges)
    return (low + u * (high - low)).T


def ishigami(u):
    """Ishigami and Homma (1990), with a = 7 and b = 0.1."""
    x = 2 * np.pi * (u.T - 0.5)
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def borehole(u):
    """The flow of water through a borehole (Morris, Mitchell and Ylvisaker 1993)."""
    ranges = [(0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
    well, reach, upper, head, lower, foot, length, conductivity = _stretch(
        u, *ranges, (1120, 1680), (9855, 12045)
    )
    spread = np.log(reach / well)
    losses = 1 + 2 * length * upper / (spread * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (spread * losses)


def spill(u):
    """A pollutant from two spills in a channel (Bliznyuk et al. 2008), at one place: a front."""
    mass, rate, place, delay = (
        x[:, None] for x in _stretch(u, (7, 13), (0.02, 0.12), (0.01, 3), (28, 32))
    )

    def plume(distance, time):
        time = np.maximum(time, 1e-9)
        return mass / np.sqrt(rate * time) * np.exp(-(distance**2) / (4 * rate * time))

    time = np.linspace(1, 60, 100)
    return plume(1.5, time) + (time > delay) * plume(1.5 - place, time - delay + 0.3)


def oscillator(u):
    """A damped spring under a seasonal force."""
    frequency, damping, force = (x[:, None] for x in _stretch(u, (1, 2), (0.05, 0.4), (0, 1)))
    time = np.linspace(0, 12, 120)
    return (
        np.exp(-damping * time) * np.cos(frequency * time)
        + force * np.sin(np.pi * time) / frequency**2
    )


def wavy(u):
    """Ba and Joseph's (2012) function, which is rough in one corner."""
    return np.sin(1 / ((0.7 * u[:, 0] + 0.3) * (0.7 * u[:, 1] + 0.3)))


def roughening(u):
    """Five inputs. The output is smooth where the last is high, and rough where it is low."""
    rough = np.sin(7 * u[:, 0] + 5 * u[:, 1]) * np.cos(14 * u[:, 4])
    return u[:, :4] @ [1, 0.5, -0.5, 0.3] + rough / (1 + np.exp(15 * (u[:, 4] - 0.4)))


def runs_of(simulator, inputs, runs, seed):
    """An ensemble on a Latin hypercube."""
    u = qmc.LatinHypercube(inputs, rng=seed).random(runs)
    return sb.Ensemble(u, simulator(u))


def stilt_draw(x, times, values, random):
    """Output (run, time) from stilt's model with no trend."""
    distance = np.sum(((x[:, None] - x) / values["phi"]) ** 2, axis=-1)
    between = values["kappa"] * np.exp(-distance) + values["zeta"] * np.eye(len(x))
    lags = np.abs(np.subtract.outer(range(times), range(times)))
    along = values["rho"] ** lags / (1 - values["rho"] ** 2)
    noise = random.standard_normal((len(x), times))
    return np.linalg.cholesky(between) @ noise @ np.linalg.cholesky(along).T
