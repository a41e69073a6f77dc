"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021).

These equal ArviZ's, as a test shows. Importing that would take longer than a calibration does.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import fft, special

Chains = Float[np.ndarray, "chain draw"]
_TAILS = (0.05, 0.95)  # the quantiles whose ESS counts as the tails'
_BLOM = 3 / 8  # the offset of ranks, in normal scores
_LEAST_DRAWS = 4  # in a chain, to split it


def convergence(columns: Float[np.ndarray, "chain draw parameter"]) -> pd.DataFrame:
    """A row for each parameter. The R-hat of a lone chain compares its halves."""
    rows = [_row(draws) for draws in np.moveaxis(columns, -1, 0)]
    return pd.DataFrame(rows, columns=["r_hat", "ess_bulk", "ess_tail"], dtype=float)


def _row(draws: Chains) -> tuple[float, float, float]:
    if draws.shape[1] < _LEAST_DRAWS or np.isnan(draws).any():
        return np.nan, np.nan, np.nan
    halves = _split(draws)
    compared = halves if len(draws) > 1 else _split(halves)
    folded = np.abs(compared - np.median(compared))
    r_hat = max(_r_hat(_normal_scores(own)) for own in (compared, folded))
    tails = (_ess(1.0 * (halves <= end)) for end in np.quantile(draws, _TAILS))
    return r_hat, _ess(_normal_scores(halves)), min(tails)


def _split(draws: Chains) -> Chains:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Chains) -> Chains:
    """Tied draws share their mean rank."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which].reshape(draws.shape)
    return special.ndtri((ranks - _BLOM) / (draws.size + 1 - 2 * _BLOM))


def _variances(draws: Chains) -> tuple[float, float]:
    """That within the chains, and the estimate of the posterior's."""
    length, within = draws.shape[1], draws.var(axis=1).mean()
    return within * length / (length - 1), within + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: Chains) -> float:
    if draws.shape[1] < 2:
        return np.nan
    within, whole = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(whole / within))


def _ess(draws: Chains) -> float:
    """By Geyer's (1992) initial monotone sequence: the autocorrelations, summed in pairs."""
    if not np.ptp(draws):
        return draws.size
    length, (within, whole) = draws.shape[1], _variances(draws)
    spectrum = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - fft.irfft(spectrum.mean(axis=0))[:length] / length) / whole
    correlations[0] = 1
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2)
    sums = pairs.sum(axis=1)
    last = int(np.argmax(np.append(sums[:-1] <= 0, True)))
    # The pair that ends the sum still gives its first term, which steadies the estimate.
    rest = pairs[last, 0] if sums[last] >= 0 else max(pairs[last, 0], 0)
    time = 2 * np.minimum.accumulate(sums[:last]).sum() - 1 + rest
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
