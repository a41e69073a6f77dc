"""What runs really give, as a linear function of what the emulator predicts for them.

A mean can vary with the inputs in ways that the simulator does not. Matched to observations, such
features would pass for information about the inputs. Regressing the runs on their held-out
predictions keeps only what has skill.
"""

from typing import Self

import numpy as np
from jaxtyping import Float

from stilt_bayes.gp.runtime import Array, module_of, pytree
from stilt_bayes.models.common.narrowing import padded
from stilt_bayes.support.arrays import ROUNDING, TINY
from stilt_bayes.support.pca import principal_components

_MOST_AXES = 64  # that are regressed on: every prediction pays for each
_PENALTIES = 10.0 ** np.arange(-12, 1.1, 0.5)  # relative to the leading component's sum of squares


@pytree
class Regression:
    """A ridge regression on the principal components of the predictions."""

    axes: Float[Array, "axis column"]
    loadings: Float[Array, "axis column"]
    origin: Float[Array, " column"]
    centre: Float[Array, " column"]

    def __call__(self, predicted: Array) -> Array:
        """Series (point, column), from the emulator's means."""
        regressed = self.centre + (predicted - self.origin) @ self.axes.T @ self.loadings
        return module_of(regressed).where(self.axes.any(), regressed, predicted)

    @classmethod
    def padded(cls, regression: Self | None, columns: int) -> Self:
        """With as many axes as any can have. Without one, it leaves the means as they are."""
        if regression is None:
            regression = cls(*np.zeros((2, 1, columns)), *np.zeros((2, columns)))
        axes, loadings = (
            padded(x, 0, size=min(_MOST_AXES, columns))
            for x in (regression.axes, regression.loadings)
        )
        return cls(axes, loadings, regression.origin, regression.centre)

    @classmethod
    def learn(cls, actual: np.ndarray, errors: np.ndarray) -> tuple[Self | None, np.ndarray]:
        """The regression and its leave-one-out errors; or None and `errors`, if those are smaller."""
        predicted, live = actual - errors, np.ptp(actual, axis=0) > 0
        squares = np.mean(errors**2, axis=1)
        weights = 1 / (1 + squares / (4 * np.median(squares) + TINY))  # no run may dominate
        origin, centre = (np.average(x, 0, weights) for x in (predicted, actual))
        root = np.sqrt(weights)[:, None]
        leading = principal_components(root * (predicted - origin), _MOST_AXES)
        left, sizes, axes = leading.vectors, leading.sizes, leading.axes
        along = left.T @ (root * (actual - centre))

        def gains(penalty: float) -> np.ndarray:
            return sizes / (sizes**2 + penalty * sizes[0] ** 2 + TINY)

        def left_out(penalty: float) -> np.ndarray:
            shrunk = left * sizes * gains(penalty)
            leverage = np.sum(shrunk * left, axis=1) + weights / weights.sum()
            return (actual - centre - shrunk @ along / root) / np.maximum(1 - leverage, ROUNDING)[
                :, None
            ]

        def loss(misses: np.ndarray) -> float:
            # On a log scale, so that times at which the runs differ little count as much as others.
            return float(np.log(np.abs(misses[:, live]).mean(axis=0) + TINY).mean())

        best = min(_PENALTIES, key=lambda penalty: loss(left_out(penalty)))
        if loss(left_out(best)) >= loss(errors):
            return None, errors
        return cls(axes, gains(best)[:, None] * along, origin, centre), left_out(best)
