"""The held-out errors of several variables: each one's own sizes, and patterns that span them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.held_out import HeldOut
from stilt_bayes.emulator.patterns import MOST_PATTERNS, blended, leading_patterns
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Points, Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term, total_moments
from stilt_bayes.gp.likelihood import compress
from stilt_bayes.gp.link import side_by_side
from stilt_bayes.gp.runtime import Array, pytree, static
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.models.common.predictor import Predictor, latent_forecasts
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support.errors import InputError


@pytree
class _Together:
    """Believed surrogates side by side. The regimes are those of the variable at `lead`.

    A state holds that regime's number and, for each variable, the weights of its own regimes in it.
    """

    parts: tuple[Forecaster, ...]
    states: tuple[PyTree, ...]
    patterns: Float[Array, "pattern column"]
    prepare: tuple[Callable[[Array], Array], ...] = static()
    lead: int = static()
    dof: float = static()

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        assert isinstance(query, Points)
        regime, shares = state
        found = [
            latent_forecasts(part, states, Points(prepare(query.x), query.joint))
            for part, states, prepare in zip(self.parts, self.states, self.prepare)
        ]
        means, variances = zip(
            *(
                total_moments(each.mean, jax.vmap(Forecast.variance)(each), own[:, None])
                for each, own in zip(found, shares)
            )
        )
        terms = [each.terms[0] for each in found]
        between = jnp.concatenate([term.spread for term in terms]).mean(axis=0)
        noise = jnp.concatenate([term.noise for term in terms]).mean(axis=0)
        links = [jax.tree.map(lambda leaf: leaf[0], each.link) for each in found]
        weights = found[self.lead].weight
        return Forecast(
            jnp.hstack(means),
            (Term(between, noise, Patterns(self.patterns)),),
            jnp.sqrt(jnp.hstack(variances)),
            self.dof,
            None if weights is None else weights[regime],
            side_by_side(links, [mean.shape[1] for mean in means]),
        )


@dataclass(frozen=True, eq=False)
class JointErrors:
    """As `HeldOut`, over the runs that all the variables have."""

    runs: Runs
    emulators: Sequence[Emulator]
    parts: Sequence[HeldOut]

    @property
    def dof(self) -> float:
        """The heaviest of the variables' tails."""
        return min(part.dof for part in self.parts)

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """For each variable, the positions of those runs among its own errors."""
        ids = [own.viewed[-1].ids[part.rows] for own, part in zip(self.emulators, self.parts)]
        shared = ids[0][np.all([np.isin(ids[0], others) for others in ids], axis=0)]
        if len(shared) < LEAST_RUNS:
            raise InputError(
                "Too few runs have all the variables to show how their errors go together. Add such "
                "runs, or take one variable with emulator[name]."
            )
        return [pd.Index(own).get_indexer(shared) for own in ids]

    @cached_property
    def patterns(self) -> Float[np.ndarray, "pattern column"]:
        """Rows whose products are the errors' correlation."""
        blends, live = [], []
        for part, rows, at in zip(self.parts, self._rows, self.runs.columns.slices):
            own = part.variable.order[np.asarray(part.law.size.level)[part.variable.order] > 0]
            standardised = part.errors[np.ix_(rows, own)] / part.sd[np.ix_(rows, own)]
            blends.append(blended(standardised, part.dof, part.variable, own))
            live.append(at.start + own)
        rows = leading_patterns(blends)[: 2 * MOST_PATTERNS]
        found = np.zeros((len(rows), len(self.runs.columns)))
        found[:, np.concatenate(live)] = rows / np.linalg.norm(rows, axis=0)
        return found

    def through(self, _: object) -> tuple[np.ndarray, ...]:
        """The runs, their errors and the sd of those, each on the user's scale."""
        each = (
            [array[rows] for array in part.through(own.view.link)]
            for own, part, rows in zip(self.emulators, self.parts, self._rows)
        )
        return tuple(map(np.hstack, zip(*each)))

    def believed(self, _: object, columns: np.ndarray | None = None) -> Predictor:
        """The predictor with these errors, for all columns or for some."""
        chosen: list[tuple[Emulator, Predictor]] = []
        for own, part, at in zip(self.emulators, self.parts, self.runs.columns.slices):
            some = None if columns is None else columns[(columns >= at.start) & (columns < at.stop)]
            if some is None or some.size:
                chosen.append(
                    (own, part.believed(own.pooled, some if some is None else some - at.start))
                )
        emulators, predictors = zip(*chosen)
        lead = int(np.argmax([predictor.regimes for predictor in predictors]))
        patterns = self.patterns if columns is None else compress(self.patterns[:, columns].T).T
        together = _Together(
            tuple(predictor.surrogate for predictor in predictors),
            tuple(predictor.states for predictor in predictors),
            patterns,
            tuple(own.prepare for own in emulators),
            lead,
            self.dof,
        )
        shares = tuple(_shares(emulators[lead], own) for own in emulators)
        states = np.arange(predictors[lead].regimes), shares
        width = len(states[0]) * sum(predictor.width for predictor in predictors)
        return Predictor.of(together, states, self.runs.x, patterns.shape[1], width)


def _shares(lead: Emulator, own: Emulator) -> Float[np.ndarray, "lead_regime regime"]:
    """How one variable's regimes go with another's among the runs. Each row has a mean of 1."""

    def labels(emulator: Emulator) -> pd.Series:
        found = emulator.definition.regimes(emulator.constants)
        return pd.Series(0 if found is None else found, emulator.viewed[-1].ids)

    first, second = labels(lead), labels(own)
    counts = np.full((first.max() + 1, second.max() + 1), 1e-9)
    np.add.at(counts, tuple(side.to_numpy() for side in first.align(second, join="inner")), 1)
    return counts / counts.mean(axis=1, keepdims=True)
