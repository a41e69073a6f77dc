"""Rare runs: one or a few that tip or collapse, and so are unlike all the others.

They are too few for a fit of their own, and errors that are sized on the usual runs leave no room
for them. So they form one more regime, which is the usual prediction plus their departure from it. A
classifier gives its chance, as it does for any regime.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from scipy.spatial.distance import cdist

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits.fit import Fit
from stilt_bayes.fits.refitting import left_out
from stilt_bayes.gp.classifier import Classifier
from stilt_bayes.gp.conditioning import NewPoints, Query
from stilt_bayes.gp.forecast import Forecast, Patterns, rows_of
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array, numerics, pytree, static
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.predictor import InputMap, Predictor
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support.arrays import ROUNDING, SMALL, TINY
from stilt_bayes.support.pca import principal_components
from stilt_bayes.support.threads import one_blas_thread
from stilt_bayes.views.scales import first_origins

# One run cannot show how others of its kind differ, so these sds are assumed, as shares of its
# departure: of its size, of a change in that along the record, and of coming earlier or later.
_SIZE, _DRIFT, _TIMING = 0.35, 0.15, 0.45
_LAGS = (-0.25, -0.1, -0.03, 0.03, 0.1, 0.25)  # as shares of the record
_PATTERNS = 16  # of those differences: all that one or two runs give
_SURE = 0.25  # of the distance to the nearest usual run: so near a rare one, its outcome is known


@pytree
class _Whereabouts:
    """Where among the inputs the rare runs lie."""

    inputs: InputMap
    features: Features
    classifier: Classifier
    runs: Float[Array, "rare feature"]
    reach: Float[Array, " rare"]  # the squared distance within which each one's outcome holds
    sure: Float[Array, " rare"]  # the share of rare runs among those at its very inputs

    @classmethod
    def learn(cls, runs: Runs, rare: np.ndarray) -> Self:
        """All inputs count, since one that is idle in the usual runs may be what tips the others."""
        space = runs.space
        inputs = InputMap(space.active, first_origins(runs, None))
        features = Features.spanning(np.asarray(inputs(runs.x)), space.text[space.active])
        z = np.asarray(features(inputs(runs.x)))
        with one_blas_thread():
            classifier = Classifier.fit(z, rare, np.ones(z.shape[1]), np.ones(len(z), dtype=bool))
        distances = cdist(z[rare], z, "sqeuclidean")
        nearest = np.where(~rare & (distances > 0), distances, np.inf).min(axis=1)
        sure = (distances == 0) @ (1.0 * rare) / (distances == 0).sum(axis=1)
        return cls(inputs, features, classifier, z[rare], _SURE**2 * nearest, sure)

    def __call__(self, x: Float[Array, "point input"]) -> tuple[Array, Array]:
        """At each point: the regime's chance, and each rare run's weight."""
        z = self.features(self.inputs(x))
        distances = jnp.sum((z[:, None] - self.runs) ** 2, axis=-1) / self.reach
        weights = (distances + ROUNDING) ** -2
        weights /= weights.sum(axis=1, keepdims=True)
        near = jnp.exp(-distances.min(axis=1))
        return (1 - near) * self.classifier(z) + near * (weights @ self.sure), weights


@pytree
class _WithRare:
    """A state is one of the usual regimes', and whether it stands for the rare regime."""

    usual: Forecaster
    inputs: InputMap  # as `usual` takes them
    whereabouts: _Whereabouts
    # 0 where a model was fitted to the rare runs, so that near them it has no usual prediction.
    follows: Float[Array, " column"]
    departures: Float[Array, "rare column"]  # from what is followed
    variances: Float[Array, "rare column"]  # of the departure of another run of the same kind
    patterns: Float[Array, "pattern column"]  # of those variances
    usual_sd: Float[Array, " column"]
    regimes: int = static()  # that are usual

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        assert isinstance(query, NewPoints)
        usual_state, is_rare = state
        usual = self.usual.forecast(usual_state, NewPoints(self.inputs(query.x), query.joint))
        chance, weights = self.whereabouts(query.x)
        departure = weights @ self.departures
        # It does not shrink near a rare run, or a calibration to such a world would cling to that run.
        variance = weights @ self.variances
        variance += jnp.maximum(weights @ self.departures**2 - departure**2, 0.0)
        share = 1.0 if usual.weight is None else usual.weight / self.regimes

        (term,) = usual.terms
        rows, alone = rows_of(term.along), getattr(term.along, "alone", None)
        alone = None if alone is None else alone * ~is_rare
        own_rows = jnp.vstack([rows * self.usual_sd, self.patterns])
        own_rows /= jnp.linalg.norm(own_rows, axis=0) + SMALL
        rows = jnp.where(is_rare, own_rows, jnp.vstack([rows, 0 * self.patterns]))
        gain = jnp.where(is_rare, jnp.sqrt(usual.gain**2 + variance + SMALL), usual.gain)
        kept = usual.gain**2 / (gain**2 + SMALL)
        return replace(
            usual,
            mean=jnp.where(is_rare, self.follows * usual.mean + departure, usual.mean),
            gain=gain,
            scatter=None if usual.scatter is None else usual.scatter * kept,
            terms=(replace(term, along=Patterns(rows, alone)),),
            weight=(self.regimes + 1) * jnp.where(is_rare, chance, (1 - chance) * share),
        )


@dataclass(frozen=True, eq=False)
class RareRuns:
    """The runs that are rare in any variable. Output is on the models' own scales."""

    x: Float[np.ndarray, "rare input"]
    whereabouts: _Whereabouts
    output: Float[np.ndarray, "rare column"]  # NaN for a variable in which a run is not rare
    follows: Float[np.ndarray, " column"]
    differences: Float[np.ndarray, "rare way column"]  # by which others of its kind may differ

    @classmethod
    def of(cls, runs: Runs, fits: Sequence[Fit]) -> Self | None:
        """None, if there are none."""
        ids = np.concatenate([fit.viewed[-1].ids[fit.rare] for fit in fits])
        if not (rare := np.isin(runs.ids, ids)).any():
            return None
        outputs, follows, differences = [], [], []
        for fit in fits:
            seen, rows = fit.viewed[-1], np.flatnonzero(fit.rare)
            output = np.full((rare.sum(), len(seen.columns)), np.nan)
            departures = np.zeros(output.shape)
            if rows.size:
                at = pd.Index(runs.ids[rare]).get_indexer(seen.ids[rows])
                output[at] = seen.y[rows]
                departures[at] = seen.y[rows] - left_out(fit.pooled, rows)[0]
            outputs.append(output)
            follows.append(np.full(len(seen.columns), fit.set_apart is not None or not rows.size))
            differences.append(_differences(departures, seen.variable))
        whereabouts = _Whereabouts.learn(runs, rare)
        return cls(
            runs.x[rare],
            whereabouts,
            np.hstack(outputs),
            1.0 * np.hstack(follows),
            np.dstack(differences),
        )

    def beside(self, usual: Predictor, as_predicted: Callable[[Array], Array]) -> Predictor:
        """A predictor with the rare regime after its own.

        `as_predicted` takes rows over the record's columns to the predictor's.
        """
        at_runs, regimes = Batches.points(usual, self.x).mixture(), usual.regimes
        nearest = 0 if at_runs.weights is None else at_runs.weights[:regimes].sum(axis=1).argmax()
        at_runs = at_runs.of_regime(int(nearest), regimes)
        predicted, output = at_runs.means.mean(axis=0), as_predicted(self.output)
        follows = as_predicted(self.follows[None])[0]
        ways = np.asarray(as_predicted(self.differences.reshape(-1, self.output.shape[1])))
        leading = principal_components(ways / np.sqrt(len(self.x)), _PATTERNS, quick=True)
        forecaster = _WithRare(
            usual=usual.surrogate,
            inputs=usual.inputs,
            whereabouts=self.whereabouts,
            follows=follows,
            departures=np.where(np.isnan(output), predicted, output) - follows * predicted,
            variances=np.sum(ways.reshape(len(self.x), -1, usual.columns) ** 2, axis=1),
            patterns=leading.sizes[:, None] * leading.axes,
            usual_sd=np.sqrt(at_runs.variances.mean(axis=(0, 1))) + TINY,
            regimes=regimes,
        )
        each_draw = np.r_[:regimes, nearest]
        chosen = (regimes * np.arange(usual.draws)[:, None] + each_draw).ravel()
        is_rare = np.tile(np.arange(regimes + 1) == regimes, usual.draws)
        states = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], usual.states), is_rare
        with numerics():
            return replace(
                usual,
                surrogate=jax.device_put(forecaster),
                states=jax.device_put(states),
                inputs=InputMap(np.arange(self.x.shape[1])),
                x=np.resize(self.x, (len(usual.x), self.x.shape[1])),
                regimes=regimes + 1,
                width=usual.width // regimes * (regimes + 1),
            )


def _differences(
    departures: Float[np.ndarray, "rare column"], variable: Variable
) -> Float[np.ndarray, "rare way column"]:
    """The independent ways in which another departure may differ from each, one sd of each."""
    by_time = departures.reshape(len(departures), *variable.shape)
    order = np.zeros(1, dtype=int) if variable.axis is None else variable.axis.order
    rank, last = np.argsort(order), len(order) - 1
    waves = np.cos(np.pi * np.outer([1, 2], (rank + 0.5) / len(order)))
    lagged = (order[np.clip(rank + round(lag * last), 0, last)] for lag in _LAGS)
    ways = [
        _SIZE * by_time,
        *(_DRIFT * wave[:, None] * by_time for wave in waves),
        *(_TIMING * (by_time[:, times] - by_time) for times in lagged),
    ]
    return np.stack(ways, axis=1).reshape(len(departures), len(ways), -1)
