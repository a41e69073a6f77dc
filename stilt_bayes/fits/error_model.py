"""The `ErrorModel`: what an emulator really gets wrong, on runs that its parameters never saw.

A model's own covariance is an assumption. Every decision keeps the model's mean, and recalibrates
the rest on held-out errors: their size, their tails, and their patterns over the columns.

    error(x) = size(x) × a Student-t vector, whose correlation is that of the held-out errors
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy import special

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.run_scatter import RunScatter
from stilt_bayes.fits.patterns import MOST_PATTERNS, blended, leading_patterns
from stilt_bayes.fits.regression import Regression
from stilt_bayes.fits.scatter_size import ScatterSize
from stilt_bayes.gp import components
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term, total_moments
from stilt_bayes.gp.likelihood import compress
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import (
    Array,
    Numeric,
    from_arrays,
    module_of,
    numerics,
    pytree,
    static,
    total,
)
from stilt_bayes.models.common import error_size
from stilt_bayes.models.common.error_size import ErrorSize
from stilt_bayes.models.common.predictor import Predictor, latent_forecasts
from stilt_bayes.models.common.surrogate import Forecaster, standardise
from stilt_bayes.support.arrays import SMALL, strided

_DOFS = (3.0, 4.0, 6.0, 10.0)  # few, since each is compiled; tails are never taken to be normal
_MATCHED = 0.92  # the central share of the errors at which the scale is matched
_LEAST_VARIANCE = 1e-6  # relative: a model that claims to be exact says nothing of its errors
_ROUNDING = 1e-12  # of the runs' sd. No emulator is more exact, and a size of zero cannot divide
_MOST_ERRORS = 200_000  # from which the tails are judged. More would only take longer


@pytree
class ErrorModel:
    """The distribution of an emulator's errors, given its own mean and variance."""

    size: ErrorSize  # the sd, in units of `scale`
    centre: Float[Array, " column"]
    scale: Numeric
    usual: Float[Array, " column"]  # the model's own typical variance
    patterns: Float[Array, "pattern column"]  # their products are the correlation
    columns: Int[Array, " kept"]  # those that it is about
    regression: Regression | None  # that is applied to the mean first
    dof: float = static()
    scatter: ScatterSize | None = None  # of a stochastic simulator

    @property
    def is_scatter(self) -> bool:
        """Whether most of the errors are a stochastic simulator's own."""
        return self.scatter is not None and bool(self.scatter.dominates)

    def moments(self, mean: Array, variance: Array, allowed: Numeric = 1.0) -> tuple[Array, Array]:
        """The mean and sd, (point, kept), from the model's own mean and variance."""
        mean = mean if self.regression is None else self.regression(mean)
        relative = variance[:, self.columns] / self.usual[self.columns] + _LEAST_VARIANCE
        growth: Numeric = 1.0
        if self.scatter is not None:
            relative = self.scatter.pooled(relative, self.size.level > 0)
            growth = self.scatter.growth(mean[:, self.columns])
        sd = growth * self.scale * self.size((mean - self.centre) / self.scale, relative, allowed)
        # Where all runs agree there is nothing to emulate.
        mean = module_of(mean).where(
            self.size.level > 0, mean[:, self.columns], self.centre[self.columns]
        )
        return mean, sd

    def recalibrate(self, predictor: Predictor, columns: np.ndarray | None = None) -> Predictor:
        """The predictor with these errors in place of its own.

        One of some `columns` alone is far cheaper, but gives only the moments of new points.
        """
        model = self
        if columns is not None:
            predictor, model = self._at(columns, predictor)
        wrapper = _Recalibrated(predictor.surrogate, model)
        return predictor.through(wrapper, len(model.columns)).by_regime()

    def _at(self, columns: np.ndarray, predictor: Predictor) -> tuple[Predictor, Self]:
        size = self.size.at(columns).padded()
        regression = Regression.padded(self.regression, len(self.centre))
        patterns = compress(self.patterns[:, columns].T).T
        model = replace(self, size=size, patterns=patterns, columns=columns, regression=regression)
        if self.scatter is not None:
            model = replace(model, scatter=self.scatter.at(columns))
        if not predictor.linked:  # then no moment depends on the tails, and no program need
            model = replace(model, dof=_DOFS[0])
        read = np.r_[columns, np.ravel(size.neighbours)]
        narrowing = predictor.narrowing(read, [size.axes, regression.axes])
        predictor = predictor.narrowed(narrowing)
        if narrowing is None:
            return predictor, model
        return predictor, replace(
            model,
            size=size.narrowed(narrowing),
            centre=narrowing.series(self.centre),
            usual=narrowing.each(self.usual),
            columns=narrowing.positions(columns),
            regression=jax.tree.map(narrowing.series, regression),
        )

    def sample(
        self, mixtures: components.Components, regimes: int, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Output (sample, point, column), from a model's own mixtures at some points."""
        parts = (mixtures.of_regime(regime, regimes) for regime in range(regimes))
        pooled = (total_moments(part.means, part.variances) for part in parts)
        means, sds = np.stack([self.moments(*each) for each in pooled], axis=1)
        weights = None if mixtures.weights is None else mixtures.weights[:regimes]
        uniform = random.random((count, means.shape[1]))
        mean, variance = components.Components(means, sds**2, weights=weights).picked(uniform)
        along = Patterns.of(self.patterns, self.scatter is not None)
        shapes = np.asarray(along.colour(random.standard_normal((count, along.rank))))
        shapes *= components.tail_factors(self.dof, (count, 1), random)
        return mixtures.back(mean + np.sqrt(variance) * shapes[:, None])

    @classmethod
    def restore(cls, name: str, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        regression = scatter = None
        if f"{name}_scatter_most" in arrays:
            scatter = from_arrays(ScatterSize, f"{name}_scatter", arrays)
        if f"{name}_regression_axes" in arrays:
            regression = from_arrays(Regression, f"{name}_regression", arrays)
        size, dof = from_arrays(ErrorSize, f"{name}_size", arrays), float(arrays[f"{name}_dof"])
        given = {"regression": regression, "scatter": scatter}
        return from_arrays(cls, name, arrays, size=size, dof=dof, **given)


@pytree
class _Recalibrated:
    """A surrogate over all its draws of one regime, with held-out errors in place of its own."""

    inner: Forecaster
    model: ErrorModel

    def forecast(self, states: PyTree, query: Query) -> Forecast:
        each = latent_forecasts(self.inner, states, query)
        mean, sd = self.model.moments(*total_moments(each.mean, jax.vmap(Forecast.variance)(each)))
        between: Array = jnp.ones(each.terms[0].spread.shape[1:])
        if between.ndim == 2 and len(mean) > 1:
            between = jax.vmap(_between_points)(each).mean(axis=0)
        noise = jax.vmap(_noise_share)(each).mean(axis=0)
        along = Patterns.of(self.model.patterns, self.model.scatter is not None)
        term = Term(between, noise, along)
        weight, link = jax.tree.map(lambda leaf: leaf[0], (each.weight, each.link))
        scatter = None
        if self.model.scatter is not None:
            # A nugget also stands for what is too rough to emulate, so the repeats set a limit.
            scatter = jnp.minimum(noise[:, None], self.model.scatter.most / (sd**2 + SMALL))
        return Forecast(mean, (term,), sd, self.model.dof, weight, link, scatter)


def _noise_share(forecast: Forecast) -> Array:
    """The share of the variance that is noise, which is the model's own too."""
    sizes = [term.along.diagonal().mean() for term in forecast.terms]
    noise = total(term.noise * size for term, size in zip(forecast.terms, sizes))
    return noise / (
        total(term.variances * size for term, size in zip(forecast.terms, sizes)) + SMALL
    )


def _between_points(forecast: Forecast) -> Array:
    """The correlation between points, which held-out runs cannot show, is the model's own."""
    spread = total(term.spread * term.along.diagonal().mean() for term in forecast.terms)
    spread += SMALL * jnp.eye(len(spread))
    sd = jnp.sqrt(jnp.diagonal(spread))
    return spread / jnp.outer(sd, sd)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each run's error and the sd that the error model gives it; and that model.

    Ignored runs are absent. All is on the fit's own scale, and in each run's own regime.
    """

    model: ErrorModel
    actual: Float[np.ndarray, "run column"]
    errors: Float[np.ndarray, "run column"]
    sd: Float[np.ndarray, "run column"]
    variance: Float[np.ndarray, "run column"]  # the model's own
    variable: Variable
    rows: Int[np.ndarray, " run"]  # among the ensemble's
    repeats: RunScatter

    @classmethod
    def learn(
        cls,
        actual: np.ndarray,
        errors: np.ndarray,
        variance: np.ndarray,
        variable: Variable,
        rows: np.ndarray,
        repeats: RunScatter,
    ) -> Self:
        """From the runs at `rows`, their held-out errors and the model's own variance of those."""
        (runs, columns), (_, centre, scale) = actual.shape, standardise(actual)
        least = _ROUNDING * scale * (np.ptp(actual, axis=0) > 0)
        errors = np.where(np.abs(errors) > least, errors, least) * (least > 0)
        variance = np.maximum(variance, (_ROUNDING * scale) ** 2)
        usual = np.exp(np.log(variance).mean(axis=0))
        relative = variance / usual + _LEAST_VARIANCE
        scatter = ScatterSize.of(repeats, actual, errors) if repeats.is_stochastic else None
        is_scatter = scatter is not None and bool(scatter.dominates)
        with numerics():
            size, live, scaled = error_size.learn(
                predicted=(actual - errors - centre) / scale,
                errors=errors / scale,
                spread=relative,
                trusted=np.ones(runs, dtype=bool),
                drift=centre / scale,
                order=variable.order,
            )
            if scatter is not None and is_scatter:
                scatter, power, scaled = scatter.learn(actual, errors, relative, live)
                scaled, level = scaled / scale, np.zeros(columns)
                level[live] = np.sqrt(np.mean(scaled**2, axis=0))
                size = replace(size, coefficients=np.array([power, 0, 0]), level=level)
            standardised = scaled / size.level[live]
            dof, stretch = _tails(standardised)
            stretch = 1.0 if is_scatter else stretch  # whose variance is what a likelihood needs
            blend = blended(standardised, dof, variable, live, is_scatter)
            patterns = leading_patterns([blend], live, columns, MOST_PATTERNS)
            size = replace(size, level=size.level * stretch)
            every = np.arange(columns)
            model = ErrorModel(
                size,
                centre,
                scale=np.float64(scale),
                usual=usual,
                patterns=patterns,
                columns=every,
                regression=None,
                dof=dof,
                scatter=scatter,
            )
            sd = np.asarray(model.moments(actual - errors, variance, ~np.eye(runs, dtype=bool))[1])
        return cls(model, actual, errors, sd, variance, variable, rows, repeats)

    def regressed(self) -> Self:
        """The errors that are left, once the mean is rid of what has no skill."""
        if self.model.is_scatter:  # which a regression would take for features
            return self
        regression, errors = Regression.learn(self.actual, self.errors)
        if regression is None:
            return self
        relearnt = self.learn(
            self.actual, errors, self.variance, self.variable, self.rows, self.repeats
        )
        return replace(relearnt, model=replace(relearnt.model, regression=regression))

    def through(self, link: Link | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`actual`, `errors` and `sd` on the user's scale."""
        if link is None:
            return self.actual, self.errors, self.sd
        predicted = (self.actual - self.errors)[None]
        mixture = components.Components(
            means=predicted,
            variances=self.sd[None] ** 2,
            dof=self.model.dof,
            weights=None,
            link=link,
        )
        actual, (mean, variance) = mixture.back(self.actual), mixture.moments()
        return actual, actual - mean, np.sqrt(variance)


def _tails(standardised: np.ndarray) -> tuple[float, float]:
    """The degrees of freedom that fit errors (run, column) best, and the errors' sd under them."""
    sizes = np.abs(standardised[:, strided(standardised.size, _MOST_ERRORS)])

    def likelihood(dof: float) -> float:
        scale = np.median(sizes) / special.stdtrit(dof, 0.75)
        variances = np.full(1, scale**2 * dof / (dof - 2))
        return float(components.log_density(sizes, variances, dof).sum())

    dof = max(_DOFS, key=likelihood)
    sd = np.quantile(sizes, _MATCHED) / components.standard_quantile(0.5 + _MATCHED / 2, dof)
    # The size was fitted to these very errors, and is itself uncertain by about this share.
    return dof, float(sd * (1 + len(sizes) ** -0.5))
