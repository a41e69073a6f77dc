"""The scale on which the simulator's errors are added to its output (Box and Cox 1964).

On the root of an output that cannot be negative, large errors lean upwards as real ones do, and no long
tail of a logarithm inflates the peaks (McInerney et al. 2017).
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import Array, module_of, pytree, static
from stilt_bayes.support.arrays import ROUNDING, SMALL

# Each scale is named by the power of the output with which an error of constant size on it grows.
PLAIN, ROOT, LOG = 0.0, 0.5, 1.0
_LOWEST = 0.25  # of a value: the least to which its error is followed, since zero may be near


@pytree
class ErrorScale:
    """For each variable: the output itself, or the root or the logarithm of offset + output."""

    offset: Float[Array, " variable"]  # which is positive
    top: Float[Array, " variable"]  # of the output, beyond which a logarithm goes on straight
    powers: tuple[float, ...] = static()

    @property
    def is_plain(self) -> bool:
        """Whether no variable is transformed."""
        return not any(self.powers)

    def _by_scale(
        self, plain: Array, owners: Array, others: Mapping[float, Callable[[Array], Array]]
    ) -> Array:
        """`others` take each row's offset."""
        xp, result = module_of(plain, owners, self.offset), plain
        for power in sorted(set(self.powers) - {PLAIN}):
            applies = xp.asarray(self.powers)[owners] == power
            result = xp.where(applies, others[power](xp.asarray(self.offset)[owners]), result)
        return result

    def forward(self, y: Array, owners: Array) -> Any:
        """Output (..., row) on this scale. `owners` has each row's variable."""
        xp = module_of(y, owners, self.offset)
        y_up = xp.maximum(y, 0)
        return self._by_scale(
            y, owners, {ROOT: lambda c: xp.sqrt(c + y_up), LOG: lambda c: xp.log(c + y_up)}
        )

    def slope(self, y: Array, owners: Array, sd: Array | float = 0.0) -> Any:
        """What turns an error of the output into one on this scale: the mean slope within an sd."""
        xp = module_of(y, owners, self.offset)
        y = xp.maximum(y, 0)
        low, high = xp.maximum(y - sd, _LOWEST * y), y + sd

        def of_logarithm(offset: Array) -> Array:
            ratio = xp.maximum((high - low) / (offset + low), ROUNDING)
            return xp.log1p(ratio) / ratio / (offset + low)

        def of_root(offset: Array) -> Array:
            return 1 / (xp.sqrt(offset + low) + xp.sqrt(offset + high))

        return self._by_scale(xp.ones_like(y), owners, {ROOT: of_root, LOG: of_logarithm})

    def link(self, i: int, limits: np.ndarray) -> Link:
        """The way back to a variable's output, within some limits."""
        offset, one = np.float64(self.offset[i]), np.float64(1)
        transform, reach = {
            PLAIN: (None, [-np.inf, np.inf]),
            ROOT: ("sqrt", [0.0, 1 / SMALL]),
            LOG: ("log", np.log([offset, offset + self.top[i]])),
        }[self.powers[i]]
        return Link(limits, -offset, one, np.array(reach), transform)
