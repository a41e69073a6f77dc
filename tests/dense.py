"""The maths written out plainly, to test the fast paths against."""

import numpy as np
from scipy.stats import multivariate_normal


def between(a, b, values):
    return values["kappa"] * np.exp(
        -np.sum(((a[:, None] - b) / np.asarray(values["phi"])) ** 2, axis=-1)
    )


def matern(a, b, phi):
    r = np.sqrt(5 * np.sum(((a[:, None] - b) / phi) ** 2, axis=-1))
    return (1 + r + r**2 / 3) * np.exp(-r)


def along(time, rho):
    steps = time / np.median(np.diff(np.sort(time)))
    return rho ** np.abs(steps[:, None] - steps) / (1 - rho**2)


def regressors(x, time):
    """The linear trend's terms, with a row for each run and time."""
    return np.column_stack(
        [np.ones(len(x) * len(time)), np.repeat(x, len(time), axis=0), np.tile(time, len(x))]
    )


def covariance(x, time, values):
    return np.kron(
        between(x, x, values) + values["zeta"] * np.eye(len(x)), along(time, values["rho"])
    )


def log_likelihood(x, y, time, values):
    return multivariate_normal(
        regressors(x, time) @ values["beta"], covariance(x, time, values)
    ).logpdf(y.ravel())


def predict(x, y, time, values, point):
    """The mean and covariance of one new series."""
    point, sigma = np.atleast_2d(point), along(time, values["rho"])
    cross = np.kron(between(point, x, values), sigma)
    gain = np.linalg.solve(covariance(x, time, values), cross.T).T
    mean = regressors(point, time) @ values["beta"] + gain @ (
        y.ravel() - regressors(x, time) @ values["beta"]
    )
    return mean, (values["kappa"] + values["zeta"]) * sigma - gain @ cross.T


def krige(matrix, cross, prior_variance, basis, new_basis, y):
    """Universal kriging under a flat prior on the trend: the mean and the variance."""
    size = basis.shape[1]
    system = np.block([[matrix, basis], [basis.T, np.zeros((size, size))]])
    right = np.hstack([cross, new_basis])
    weights = np.linalg.solve(system, right.T).T
    return weights[:, : len(y)] @ y, prior_variance - np.sum(weights * right, axis=1)


def values_of(emulator, **draw):
    return {name: array.values for name, array in emulator.parameters.isel(draw).items()}
