"""Simulators, each with worlds that obey a richer law than it knows.

Each function returns the fields of a problem, as the reference folder's reality.py has them.
"""

import numpy as np
from scipy import signal


def red(random, size, memory):
    """An autoregression of variance one."""
    shocks = random.normal(size=size) * np.r_[1, np.full(size - 1, np.sqrt(1 - memory**2))]
    return signal.lfilter([1], [1, -memory], shocks)


def problem(ranges, times, seen, series, world, **known):
    return {
        "ranges": ranges,
        "times": times,
        "seen": seen,
        "series": series,
        "world": world,
    } | known


def forest():
    """A stand regrows. Its growth quickens with the years, and storms fell some of it."""
    years = np.arange(1.0, 81)

    def series(rate, capacity, start, quickening=0.0, felled=0 * years):
        mass, record = start, []
        for year, share in zip(years, felled):
            mass = mass * (1 - share + rate * np.log(capacity * (1 + quickening * year) / mass))
            record.append(mass)
        return np.transpose(record)

    def world(random, *truth):
        felled = random.exponential(0.03, 80) * (random.random(80) < 0.15)
        mass = series(*truth, random.uniform(0, 0.003), felled)[0]
        return mass * random.lognormal(0, 0.04, 80)

    ranges = {"rate": (0.02, 0.08), "capacity": (150, 450), "start": (5, 30)}
    return problem(ranges, years, 45, series, world, positive=True)


def snow():
    """A snowpack that is gone each summer. The gauge misses some snow, and old snow melts faster."""
    weather, weeks = np.random.default_rng(1), np.arange(1.0, 209)
    warmth = 2 + 10 * np.cos(2 * np.pi * weeks / 52) + 2.5 * weather.normal(size=208)
    gauged = weather.gamma(1.2, 16, 208)

    def series(melt, threshold, catch, fallen=gauged, ageing=0.0):
        pack, record = 0.0, []
        for week, degrees, fall in zip(weeks, warmth, fallen):
            pack = pack + catch * fall / (1 + np.exp(degrees - threshold))
            factor = melt * (1 - ageing * np.sin(2 * np.pi * week / 52))
            pack = np.maximum(pack - 7 * factor * max(degrees, 0), 0)
            record.append(pack)
        return np.transpose(record)

    def world(random, *truth):
        pack = series(*truth, gauged * random.lognormal(0, 0.25, 208), random.uniform(0, 0.4))[0]
        return pack * random.lognormal(0, 0.05, 208)

    ranges = {"melt": (1, 5), "threshold": (-1, 3), "catch": (0.8, 1.5)}
    return problem(ranges, weeks, 104, series, world, positive=True)


def flux():
    """A meadow's carbon flux has both signs. Droughts are left out, and the noise follows the flux."""
    weeks = np.arange(1.0, 157)
    light = np.maximum(1 - np.cos(2 * np.pi * weeks / 52), 0.1) / 2
    light *= np.random.default_rng(2).uniform(0.7, 1.1, 156)
    warmth = 9 - 10 * np.cos(2 * np.pi * (weeks - 4) / 52)

    def series(uptake, saturation, breathing, q10, water=1.0):
        gained = water * uptake[:, None] * light / (light + saturation[:, None])
        return breathing[:, None] * q10[:, None] ** (warmth / 10 - 1) - gained

    def world(random, *truth):
        net = series(*truth, 1 - 0.25 * light * np.maximum(red(random, 156, 0.85), 0))[0]
        return net + (0.15 + 0.1 * np.abs(net)) * random.laplace(size=156)

    ranges = {"uptake": (8, 20), "saturation": (0.3, 1.2), "breathing": (2, 5), "q10": (1.4, 2.6)}
    return problem(ranges, weeks, 104, series, world)


def settlement():
    """A dam settles, and is surveyed precisely. Its clay also creeps, so the misfit is smooth."""
    months = np.arange(1.0, 101)

    def series(final, delay, instant, creep=0.0):
        settled = final[:, None] * (
            1 - np.exp(-months / delay[:, None]) + creep * np.log1p(months / 6)
        )
        return instant[:, None] + settled

    def world(random, *truth):
        return series(*truth, random.uniform(0.01, 0.08))[0] + 0.3 * random.normal(size=100)

    ranges = {"final": (50, 200), "delay": (10, 50), "instant": (5, 40)}
    return problem(ranges, months, 50, series, world, sd=0.3)


def outbreak():
    """An epidemic is forecast from about its peak. People grow careful, and reporting comes and goes."""
    days = np.arange(1.0, 91)

    def series(reproduction, illness, reported, care=0.0):
        well, ill, record = 1.0, 1e-3, []
        for _ in days:
            caught = reproduction / illness * well * ill / (1 + care * ill)
            well, ill = well - caught, ill + caught - ill / illness
            record.append(1e5 * reported * caught)
        return np.transpose(record)

    def world(random, *truth):
        cases = series(*truth, random.uniform(0, 2))[0]
        return cases * np.exp(0.1 * red(random, 90, 0.7) + 0.08 * random.normal(size=90))

    ranges = {"reproduction": (1.6, 2.6), "illness": (4, 7), "reported": (0.1, 0.5)}
    return problem(ranges, days, 40, series, world, positive=True)


WORLDS = forest, snow, flux, settlement, outbreak
