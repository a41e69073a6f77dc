"""The adaptive model's own intervals: with the size and the tails of its held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.components import standard_quantile
from stilt_bayes.gp.runtime import from_arrays, to_arrays
from stilt_bayes.models.common import error_size
from stilt_bayes.models.common.error_size import ErrorSize
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import SMALL

_DOFS = (2.5, 3.0, 4.0, 6.0, 10.0, 30.0)  # few, since each is compiled
# The errors' share of the spread, and the runs, at which folds overstate most.
_ACCURATE, _FEW = 0.005, 32
_LEVELS = np.array([0.5, 0.8, 0.95])  # those that validation reports
_LEAST_ERROR = 1e-3  # in sds, where most errors are exactly zero


@dataclass(frozen=True)
class HeldOutErrors:
    """One regime's held-out predictions, their errors, and their variances as the kernels have them."""

    predicted: Float[np.ndarray, "run column"]
    errors: Float[np.ndarray, "run column"]
    spread: Float[np.ndarray, " run"]
    shares: Float[np.ndarray, " block"]  # of each block in `spread`
    optimism: float  # how much smaller the errors are with parameters that saw the run
    shown: Bool[np.ndarray, " run"]  # the runs whose errors count
    centre: Float[np.ndarray, " column"]
    scale: float
    irreducible: Float[np.ndarray, " column"]  # the mean squared error that exact scores leave

    @property
    def pessimism(self) -> Float[np.ndarray, " column"]:
        """How far folds overstate the full fit's errors.

        The truth lies between them and the in-sample ones. It is up to halfway where runs are few and
        errors are a small share of the spread, since these then fall steeply with more runs.
        The irreducible part does not fall, so folds do not overstate it.
        """
        squares = self.errors[self.shown] ** 2
        share = np.median(np.sqrt(squares.mean(axis=1))) / self.scale
        steepness = np.clip(np.log(share + SMALL) / np.log(_ACCURATE), 0, 1) ** 2
        of_kernels = self.optimism ** (steepness / 2 * min(_FEW / self.shown.sum(), 1) ** 0.5)
        total = squares.mean(axis=0)
        lasting = np.minimum(self.irreducible / np.where(total > 0, total, np.inf), 1)
        return (lasting + (1 - lasting) / of_kernels**2) ** -0.5


def learn(
    regimes: Sequence[HeldOutErrors], order: np.ndarray, groups: np.ndarray | None
) -> list[dict[str, object]]:
    """Each regime's constants: the errors' sd, their patterns (run, column), and their tails."""
    by_regime, standardised = [], []
    for regime in regimes:
        size, live, scaled = error_size.learn(
            predicted=(regime.predicted - regime.centre) / regime.scale,
            errors=regime.errors / regime.scale,
            spread=regime.spread,
            trusted=regime.shown,
            drift=regime.centre / regime.scale,
            order=order,
            groups=groups,
        )
        standardised.append(scaled / size.level[live])
        patterns = np.zeros(regime.errors.shape)
        lengths = np.linalg.norm(standardised[-1], axis=1, keepdims=True)
        shapes = standardised[-1] / (lengths + SMALL)
        patterns[np.ix_(regime.shown, live)] = shapes / np.linalg.norm(shapes, axis=0)
        by_regime.append((regime, size, patterns))
    dof, stretches = _tails(standardised)
    return [
        {
            **to_arrays("size", replace(size, level=size.level * stretch / regime.pessimism)),
            "errors": np.where(regime.shown[:, None], regime.errors, np.nan),
            "spread": regime.spread,
            "patterns": patterns,
            "dof": dof,
            "series_centre": regime.centre,
            "series_scale": regime.scale,
            "shares": regime.shares,
        }
        for (regime, size, patterns), stretch in zip(by_regime, stretches)
    ]


def held_out_sd(runs: Runs, constants: xr.Dataset) -> Float[np.ndarray, "run column"]:
    """The sd of each run's held-out prediction, from one regime's constants."""
    saved = archive.values_of(constants)
    size, groups = from_arrays(ErrorSize, "size", saved), saved.get("groups", np.arange(len(runs)))
    series = (runs.y - saved["errors"] - saved["series_centre"]) / saved["series_scale"]
    return saved["series_scale"] * size(series, saved["spread"], groups[:, None] != groups)


def _tails(standardised: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
    """The degrees of freedom, and each regime's sd, under which all of `_LEVELS` hold best."""
    logs = np.log([np.quantile(np.abs(each), _LEVELS) + _LEAST_ERROR for each in standardised])
    runs = np.array([len(each) for each in standardised])

    def sds(dof: float) -> np.ndarray:
        return logs - np.log([standard_quantile(0.5 + level / 2, dof) for level in _LEVELS])

    dof = min(_DOFS, key=lambda dof: runs @ sds(dof).var(axis=1))
    return dof, np.exp(sds(dof).mean(axis=1))
