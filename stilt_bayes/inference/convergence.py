"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021)."""

import numpy as np
import pandas as pd
from jaxtyping import Float

_TAILS = (0.05, 0.95)  # the quantiles whose ESS counts as the tails'


def convergence(columns: Float[np.ndarray, "chain draw parameter"]) -> pd.DataFrame:
    """A row for each parameter. The R-hat of a lone chain compares its halves."""
    from arviz_stats.base import array_stats  # slow to import, and MAP has no need of it

    draws, half = np.moveaxis(columns, -1, 0), columns.shape[1] // 2
    compared = draws if len(columns) > 1 else np.hstack([draws[..., :half], draws[..., -half:]])
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that is stuck has no variance
        return pd.DataFrame(
            {
                "r_hat": array_stats.rhat(compared),
                "ess_bulk": array_stats.ess(draws),
                "ess_tail": array_stats.ess(draws, method="tail", prob=_TAILS),
            },
            dtype=float,
        )
