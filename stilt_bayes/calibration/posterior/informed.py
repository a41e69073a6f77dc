"""Which inputs the observations inform: each on its own, only together with others, or not at all.

With tens of inputs most marginals stay as wide as their priors, while a few combinations are known well.
Those are the directions in which the posterior's variance is least beside the prior's (Spantini et al. 2015).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import counted, listing

UNCHANGED = 0.8  # of the prior's sd: a posterior that is still so wide has learnt next to nothing
_MOVED = 0.5  # of the prior's sd: a mean that moves further has learnt something all the same
# Of a combination. Sampling alone makes the narrowest among 50 inputs about 0.75 as wide as its prior.
_INFORMED = 0.5
_FEW = 6  # inputs, whose table says enough unless some are informed only together
_NAMED, _TERMS, _COMBINATIONS = 6, 4, 3  # the most that are spelt out
_SLIGHT = 0.1  # of the greatest weight: a term with less is left out in words


@dataclass(frozen=True)
class Informed:
    """Both samples are (draw, input), of inputs that are numbers."""

    names: list[str]
    prior: Float[np.ndarray, "draw input"]
    posterior: Float[np.ndarray, "draw input"]

    @cached_property
    def _covariances(self) -> list[np.ndarray]:
        """The prior's and the posterior's, with each input counted in its prior's sds."""
        sd = self.prior.std(axis=0)
        return [np.atleast_2d(np.cov((x / sd).T)) for x in (self.prior, self.posterior)]

    @property
    def narrowed(self) -> np.ndarray:
        """Each input's own sd, over its prior's."""
        return np.sqrt(self._covariances[1].diagonal() / self._covariances[0].diagonal())

    @cached_property
    def _directions(self) -> tuple[np.ndarray, Float[np.ndarray, "input direction"]]:
        """The posterior's sd over the prior's, from the least on; and weights that give a prior sd of 1."""
        sizes, axes = np.linalg.eigh(self._covariances[0])
        varies = sizes > ROUNDING  # inputs may keep an equality
        whitening = axes[:, varies] / np.sqrt(sizes[varies])
        ratios, directions = np.linalg.eigh(whitening.T @ self._covariances[1] @ whitening)
        return np.sqrt(np.maximum(ratios, ROUNDING**2)), whitening @ directions

    @property
    def combinations(self) -> pd.DataFrame:
        """As `Calibration.combinations`. The greatest weight of each is 1."""
        ratios, directions = self._directions
        weights = directions.T[ratios < _INFORMED]
        weights = weights / np.take_along_axis(weights, np.abs(weights).argmax(axis=1)[:, None], 1)
        index = pd.RangeIndex(1, len(weights) + 1, name="combination")
        table = pd.DataFrame(weights, index, self.names)
        table.insert(0, "narrowed", ratios[: len(weights)], allow_duplicates=True)
        return table

    def groups(self) -> tuple[list[str], list[str], list[str]]:
        """The inputs that are informed alone, those that are only together, and the rest; the best first."""
        ratios, directions = self._directions
        alone = self.narrowed
        moved = np.abs(self.posterior.mean(axis=0) - self.prior.mean(axis=0)) / self.prior.std(
            axis=0
        )
        # What would be left of each sd, if all other inputs were known.
        given = np.sqrt(np.sum(directions**2, axis=1) / np.sum((directions / ratios) ** 2, axis=1))
        is_alone = (alone < UNCHANGED) | (moved > _MOVED)
        is_together = ~is_alone & (given < UNCHANGED)
        return (
            [self.names[i] for i in np.argsort(alone) if is_alone[i]],
            [self.names[i] for i in np.argsort(given) if is_together[i]],
            [self.names[i] for i in np.flatnonzero(~is_alone & ~is_together)],
        )

    def words(self) -> list[str]:
        """For a summary. Nothing, where its table says it all."""
        if len(self.names) < 2:
            return []
        alone, together, rest = self.groups()
        if len(self.names) <= _FEW and not together:
            return []
        groups = {"Informed alone": alone, "Only together": together, "Left as they were": rest}
        lines = [" ".join(f"{k}: {listing(x, _NAMED)}." for k, x in groups.items() if x)]
        if together and len(table := self.combinations):
            best = (
                f"{_formula(row.iloc[1:])} ({row.iloc[0]:.2g})"
                for _, row in table.head(_COMBINATIONS if len(self.names) > _FEW else 1).iterrows()
            )
            lines.append(
                f"The observations inform {counted(len(table), 'combination')}. With each input in its "
                f"prior's sds, and the sd that is left in brackets: {'; '.join(best)}."
            )
        return lines


def _formula(weights: pd.Series) -> str:
    ordered = weights[weights.abs() >= _SLIGHT].sort_values(key=abs, ascending=False)
    terms = [
        f"{'-' if w < 0 else '+'} {abs(w):.1f} {name}" for name, w in ordered[1:_TERMS].items()
    ]
    return " ".join([str(ordered.index[0]), *terms, *["..."] * (len(ordered) > _TERMS)])
