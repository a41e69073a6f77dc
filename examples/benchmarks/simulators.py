"""Test simulators, as functions of points (run, input) in the unit cube, and draws from models."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit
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


def _solved(rates, start, time):
    """The first variable (run, time) of differential equations, from `start` (variable, run)."""

    def flat(_, state):
        return np.ravel(rates(*state.reshape(start.shape)))

    solution = solve_ivp(flat, time[[0, -1]], start.ravel(), "DOP853", time, rtol=1e-9, atol=1e-11)
    return solution.y[: start.shape[1]]


def prey(u):
    """Lotka and Volterra's prey, over three to six cycles."""
    birth, death, hunting, first = _stretch(u, (0.7, 1.3), (0.7, 1.3), (0.8, 1.2), (1.5, 2.5))
    return _solved(
        lambda prey, foe: (prey * (birth - hunting * foe), foe * (prey - death)),
        np.stack([first, np.ones(len(u))]),
        np.linspace(0, 30, 150),
    )


def relaxation(u):
    """Van der Pol's oscillator, whose cycles are far from a sine."""
    damping, frequency, first = _stretch(u, (0.5, 2), (0.8, 1.3), (1, 2.5))
    return _solved(
        lambda x, v: (v, damping * (1 - x**2) * v - frequency**2 * x),
        np.stack([first, np.zeros(len(u))]),
        np.linspace(0, 40, 200),
    )


def many_cycles(u):
    """Ten to twenty cycles, whose period, height and shape all depend on the inputs."""
    a, b, c, d = u.T[..., None]
    angle = 2 * np.pi * (10 + 7 * a + 3 * a * b) * np.linspace(0, 1, 300) + c
    return (1 + c * d) * np.sin(angle) + 0.5 * b * np.cos(2 * angle + d)


def cycles_on_trend(u):
    """A cycle of its own period on top of a warming that does not move with it."""
    a, b, c, d = u.T[..., None]
    time = np.linspace(0, 1, 200)
    cycle = (0.5 + 0.5 * b) * np.sin(2 * np.pi * (5 + 4 * a + b * c) * time)
    return cycle + (1 + 3 * c) * time ** (1 + d)


def cycles_and_seasons(u):
    """A cycle of its own period beside a seasonal one, whose period is the same in all runs."""
    a, b, c, d = u.T[..., None]
    years = np.arange(240) / 12
    cycle = (0.6 + 0.6 * b) * np.sin(2 * np.pi * years / (3 + 2.5 * a + 0.5 * b * d))
    return cycle + (0.5 + c) * np.cos(2 * np.pi * years + d)


def _drive(u):
    a, b, c, d = u.T[..., None]
    time = np.linspace(0, 1, 60)
    return 10 * (a - 0.5) + 4 * np.sin(3 * b) * (c - 0.3) + (3 + 6 * d) * (time - 0.5)


def cover(u):
    """A cover in per cent, which comes very near to 0 and to 100."""
    return 100 * expit(1.5 * _drive(u))


def switch(u):
    """A temperature that levels off at −2 and at 11, neither of which the user has stated."""
    return 4.5 + 6.5 * np.tanh(0.6 * _drive(u))


def clipped(u):
    """A store that runs empty and full, and then stays exactly so."""
    return np.clip(0.5 + _drive(u) / 6, 0, 1)


def algebraic(u):
    """A response that nears both its ends slowly, so that no logit makes it smooth."""
    return _drive(u) / np.sqrt(1 + _drive(u) ** 2)


def plateau(u):
    """Growth from one level to another, both of which depend on the inputs."""
    return u[:, 1:2] + (4 + 2 * u[:, 2:3]) * expit(_drive(u))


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
