"""Studies of stochastic simulators, against processes whose likelihood is exact.

Each world is one run, of which the first part is observed. The forecast is of that run's mean over the rest.
"""

import numpy as np
import pandas as pd
from common import main, show
from scipy import stats

import stilt_bayes as sb

FIRST, WORLDS = 100, 10  # the method was developed on worlds 0 to 5
RUNS_AN_INPUT, DRAWS = 60, 200_000


class Arrivals:
    """Cumulative Poisson arrivals at a steady rate."""

    ranges, times, observed, sd = {"rate": (2, 20)}, np.arange(1, 21), 10, 0.1

    def rates(self, x):
        return x[:, :1] + 0 * self.times

    def paths(self, x, random, past=()):
        """Runs that go on from any past values."""
        return np.sum(past[-1:]) + np.cumsum(random.poisson(self.rates(x)[:, len(past) :]), axis=1)

    def log_likelihood(self, x, seen):
        return stats.poisson(self.rates(x)[:, : len(seen)]).logpmf(np.diff(seen, prepend=0)).sum(1)


class Rising(Arrivals):
    """The same at a rate that changes in time."""

    ranges, times, observed = {"first": (2, 20), "last": (2, 40)}, np.arange(1, 41), 30

    def rates(self, x):
        return x[:, :1] + (x[:, 1:] - x[:, :1]) * self.times / 40


class Daily(Rising):
    """The arrivals of each day of a year, which are independent, with a season."""

    ranges, times, observed = {"level": (5, 20), "season": (0, 0.8)}, np.arange(1, 366), 250

    def rates(self, x):
        return x[:, :1] * (1 + x[:, 1:] * np.sin(2 * np.pi * self.times / 365))

    def paths(self, x, random, past=()):
        return random.poisson(self.rates(x)[:, len(past) :])

    def log_likelihood(self, x, seen):
        rates = self.rates(x)[:, : len(seen)]
        return np.log(rates) @ seen - rates.sum(1)


class Births(Arrivals):
    """A pure birth process from ten founders, whose scatter grows with its size."""

    ranges, times, observed = {"rate": (0.05, 0.3)}, np.arange(1, 16), 10

    def paths(self, x, random, past=()):
        sizes = [np.full(len(x), np.r_[10, past][-1].astype(int))]
        for _ in self.times[len(past) :]:
            sizes.append(sizes[-1] + random.negative_binomial(sizes[-1], np.exp(-x[:, 0])))
        return np.transpose(sizes[1:])

    def log_likelihood(self, x, seen):
        before = np.r_[10, seen[:-1]]
        return stats.nbinom(before, np.exp(-x[:, :1])).logpmf(seen - before).sum(1)


class Outbreak(Arrivals):
    """Reed and Frost's epidemic from three cases, which may start late or die out."""

    ranges, times, observed, people = {"spread": (1.0, 2.2)}, np.arange(1, 21), 12, 1000

    def paths(self, x, random, past=()):
        cases = [np.full(len(x), int(count)) for count in (3, *past)]
        for _ in self.times[len(past) :]:
            risk = 1 - np.exp(-x[:, 0] * cases[-1] / self.people)
            cases.append(random.binomial(self.people - sum(cases), risk))
        return np.transpose(cases[1 + len(past) :])

    def log_likelihood(self, x, seen):
        before = np.r_[3, seen[:-1]]
        risk = 1 - np.exp(-x[:, :1] * before / self.people)
        return stats.binom(self.people - np.cumsum(before), risk).logpmf(seen).sum(1)


class Weather(Arrivals):
    """A lagging response to a ramp, with internal variability of constant size."""

    ranges, times, observed = {"gain": (1, 6), "memory": (0.5, 0.9)}, np.arange(1, 41), 25
    sd, kick = 0.001, 0.15

    def step(self, x, level, time):
        return x[:, 1:] * level + (1 - x[:, 1:]) * x[:, :1] * time / 40

    def paths(self, x, random, past=()):
        levels = [np.full((len(x), 1), np.r_[0.0, past][-1])]
        for time in self.times[len(past) :]:
            levels.append(random.normal(self.step(x, levels[-1], time), self.kick))
        return np.hstack(levels[1:])

    def log_likelihood(self, x, seen):
        expected = self.step(x, np.r_[0, seen[:-1]], self.times[: len(seen)])
        return stats.norm(expected, self.kick).logpdf(seen).sum(1)


def compared(ours, exact):
    """The Wasserstein distance in exact sds, and the ratio of the sds."""
    sd = exact.std() or np.nan  # of an epidemic that has died out
    return stats.wasserstein_distance(ours, exact) / sd, ours.std() / sd


def world(problem, number):
    random, ends = np.random.default_rng(number), np.transpose(list(problem.ranges.values()))
    truth = ends[0] + (ends[1] - ends[0]) * random.uniform(0.2, 0.8, (1, len(problem.ranges)))
    path = problem.paths(truth, random)[0]
    past, x = path[: problem.observed], random.uniform(*ends, (DRAWS, len(problem.ranges)))
    weights = np.exp((logs := problem.log_likelihood(x, past)) - logs.max())
    exact = random.choice(x, 4000, p=weights / weights.sum())
    future = problem.paths(exact, random, past).mean(axis=1)

    def simulator(inputs, seed):
        values = problem.paths(np.array([list(inputs.values())]), np.random.default_rng(seed))[0]
        return pd.Series(values, pd.Index(problem.times, name="time"))

    seen = {"time": problem.times[: len(past)], "value": past, "sd": problem.sd}
    runs = RUNS_AN_INPUT * len(problem.ranges)
    done = sb.study(
        simulator, problem.ranges, seen, runs=runs, seed=number, jobs=1, discrepancy=False
    )
    draws = done.calibration.to_dataframe()[list(problem.ranges)].to_numpy()
    forecast = np.ravel(done.calibration.predict().sample(4000)[..., len(past) :].mean("time"))
    inputs = np.array([compared(ours, theirs) for ours, theirs in zip(draws.T, exact.T)])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {
        "problem": type(problem).__name__,
        "runs": done.rounds["runs"].iloc[-1],
        "settled": done.stopped == "settled",
        "share": done.rounds["emulator_share"].iloc[-1],
        "distance": inputs[:, 0].mean(),
        "width": inputs[:, 1].mean(),
        "missed": np.mean((exact < lower) | (exact > upper), axis=0).max(),
        **dict(zip(("forecast distance", "forecast width"), compared(forecast, future))),
        "warned": bool(done.warnings),
    }


def scored(problem):
    rows = pd.DataFrame([world(problem, number) for number in range(FIRST, FIRST + WORLDS)])
    show(rows.to_dict("records"))
    show(rows.groupby("problem").mean().reset_index().to_dict("records"))


def arrivals():
    """Cumulative Poisson arrivals."""
    scored(Arrivals())


def rising():
    """Arrivals at a rate that changes."""
    scored(Rising())


def daily():
    """Independent daily counts."""
    scored(Daily())


def births():
    """A pure birth process."""
    scored(Births())


def outbreak():
    """An epidemic, whose scatter is far from normal."""
    scored(Outbreak())


def weather():
    """A response with internal variability."""
    scored(Weather())


if __name__ == "__main__":
    main([arrivals, rising, daily, births, outbreak, weather], __doc__)
