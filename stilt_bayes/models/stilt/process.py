"""stilt's model as a NumPyro function, and the surrogate that predicts from it."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Float, Int

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, NewPoints, Query
from stilt_bayes.gp.forecast import Forecast, Term
from stilt_bayes.gp.kernels import Features, Stationary, covariance
from stilt_bayes.gp.likelihood import LOG_2PI, log_likelihood, solve, whitener
from stilt_bayes.gp.runtime import Array, Numeric, pytree, static
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw
from stilt_bayes.models.common.trends import LinearTerms, to_raw_units
from stilt_bayes.models.stilt import ar1

_MANY_RUNS = 100  # from which whitening the residuals once saves more than it costs


@pytree
class Trend:
    """The mean: Σⱼ bⱼ hⱼ(x) gⱼ(t), with the terms ordered intercept, inputs, time.

    The coefficients b belong to centred, scaled terms. β, in the user's units, is `to_raw @ b`.
    """

    basis: LinearTerms
    term_basis: Int[Array, " term"]  # each term's column of the basis
    term_time: Int[Array, " term"]  # each term's row of `time_basis`
    time_basis: Float[Array, "2 column"]  # ones, and scaled time
    least_squares: Float[Array, " term"]  # b
    to_raw: Float[Array, "term term"]
    from_raw: Float[Array, "term term"]

    def at(self, x: Array) -> Array:
        """h, (q, r)."""
        return self.basis(x)[:, self.term_basis]

    def series(self, h: Array, b: Numeric) -> Array:
        """The mean for h (q, r), (q, n)."""
        return (h * b) @ self.time_basis[self.term_time]


@pytree
class StiltData:
    """What the likelihood needs. Its size is free of the number of times."""

    features: Features
    z: Float[Array, "run feature"]
    summary: (
        ar1.Moments | ar1.Rows
    )  # of the least-squares residuals, then the trend's terms of time
    times: Numeric  # n
    h: Float[Array, "run term"]
    term_time: Array
    least_squares: Array
    to_raw: Array
    from_raw: Array
    beta: str = static(default="fixed")  # "fixed", "profiled", "integrated" or "sampled"


def _kernel(features: Features, values: Parameters) -> Stationary:
    return Stationary(values["kappa"], features.ranges(values["phi"]), values["zeta"])


def stilt_model(data: StiltData, priors: Priors) -> None:
    """output ~ N(trend, Σ_time(rho) ⊗ (kappa exp(−Σ d² / phi²) + zeta I))."""
    values = draw(priors)
    runs, terms = data.h.shape
    matrix = covariance(_kernel(data.features, values), data.z)
    scatter, with_time, log_det_time = data.summary.whitened(values["rho"], runs)
    extra = data.h[:, :0] if data.beta == "fixed" else jnp.hstack([data.h, with_time[:runs]])
    solved = solve(matrix, scatter, extra)
    density = log_likelihood(solved, data.times, runs) - 0.5 * runs * log_det_time

    if data.beta != "fixed":
        # Moving b from least squares by d adds dᵀ pull − ½ dᵀ precision d.
        products = with_time[runs:][data.term_time][:, data.term_time]
        precision = solved.gram[:terms, :terms] * products
        pull = solved.gram[jnp.arange(terms), terms + data.term_time]
        if data.beta == "sampled":
            shift = data.from_raw @ values["beta"] - data.least_squares
            density += shift @ pull - 0.5 * shift @ precision @ shift
        else:
            white, log_det = whitener(precision)
            density += 0.5 * jnp.sum((white @ pull) ** 2)
            best = data.least_squares + white.T @ (white @ pull)
            numpyro.deterministic("beta_mean", data.to_raw @ best)
            numpyro.deterministic("beta_root", data.to_raw @ white.T)
            if data.beta == "integrated":
                density += 0.5 * (terms * LOG_2PI - log_det)
    numpyro.factor("output", density)


class _State(NamedTuple):
    block: Block
    rho: Numeric
    b: Array
    whitened: Array | None  # (p, n) the residuals from this b


@pytree
class StiltSurrogate:
    """Predicts from stilt's model."""

    parameters: ClassVar[tuple[str, ...]] = ("rho", "kappa", "zeta", "phi", "beta")

    features: Features
    x: Float[Array, "run input"]
    trend: Trend
    residuals: Float[Array, "run column"]  # from least squares
    gaps: Array
    order: Array

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """`constants` holds the trend's inputs, whether it has time, and the gaps of time."""
        x, features = design_of(ensemble)
        output, axis = ensemble.y, ensemble.axis
        basis = LinearTerms.of(x, constants["trend_inputs"].values)
        times = np.zeros(1) if axis is None else axis.values
        time_basis = np.stack(
            [np.ones_like(times), (times - times.mean()) / (np.ptp(times) or 1.0)]
        )
        # The terms of the inputs and that of time are orthogonal, so each is fitted alone.
        means = output.mean(axis=1)
        b = np.linalg.lstsq(basis(x), means - means.mean(), rcond=None)[0]
        b[0] += means.mean()
        columns, rows = np.arange(len(b)), np.zeros(len(b), dtype=int)
        centre, width = basis.centre, basis.width
        if constants["trend_time"]:
            b = np.r_[
                b,
                (output.mean(axis=0) - means.mean())
                @ time_basis[1]
                / (time_basis[1] @ time_basis[1]),
            ]
            columns, rows = np.r_[columns, 0], np.r_[rows, 1]
            centre, width = np.r_[centre, times.mean()], np.r_[width, np.ptp(times)]
        from_raw = np.diag(np.r_[1.0, width])
        from_raw[0, 1:] = centre
        trend = Trend(
            basis,
            term_basis=columns,
            term_time=rows,
            time_basis=time_basis,
            least_squares=b,
            to_raw=to_raw_units(centre, width),
            from_raw=from_raw,
        )
        residuals = trend.series(trend.at(x), -b)
        residuals += output
        order = np.zeros(1, dtype=int) if axis is None else axis.order
        return cls(features, x, trend, residuals, constants["gaps"].values, order)

    def data(self) -> StiltData:
        """The first argument of `stilt_model`."""
        trend, rows = self.trend, [self.residuals, self.trend.time_basis]
        if (np.diff(self.order) < 0).any():
            rows = [part[:, self.order] for part in rows]
        return StiltData(
            self.features,
            z=self.features(self.x),
            summary=ar1.summarise(rows, self.gaps),
            times=np.float64(len(self.order)),
            h=trend.at(self.x),
            term_time=trend.term_time,
            least_squares=trend.least_squares,
            to_raw=trend.to_raw,
            from_raw=trend.from_raw,
        )

    def condition(self, values: Parameters) -> _State:
        block = Block.condition(_kernel(self.features, values), self.features(self.x))
        b, trend = self.trend.from_raw @ values["beta"], self.trend
        whitened = None
        # Where runs are many and times are not, this halves the cost of a single point.
        if self.residuals.shape[1] <= len(self.x) >= _MANY_RUNS:
            whitened = block.white @ (
                self.residuals + trend.series(trend.at(self.x), trend.least_squares - b)
            )
        return _State(block, values["rho"], b, whitened)

    def forecast(self, state: _State, query: Query) -> Forecast:
        trend, z = self.trend, self.features(query.x)
        weights, spread, noise = query.krige(state.block, z)
        terms = trend.at(query.x) * state.b
        if state.whitened is not None and isinstance(query, NewPoints):
            mean = (
                state.block.kernel.between(z, state.block.z) @ state.block.white.T @ state.whitened
            )
        else:
            terms += weights @ trend.at(self.x) * (trend.least_squares - state.b)
            mean = weights @ self.residuals
        along = ar1.AR1(state.rho, self.gaps, self.order)
        return Forecast(mean + trend.series(terms, 1.0), (Term(spread, noise, along),))
