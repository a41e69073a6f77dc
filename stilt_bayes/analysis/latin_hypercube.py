"""`latin_hypercube`: where to make the first runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.relations import as_texts
from stilt_bayes.support import limits
from stilt_bayes.support.errors import check_count
from stilt_bayes.support.progress import working

_IMPROVED = 5000  # runs, beyond which a plain Latin hypercube is even enough
_POOL = 8192  # candidates, among which a design that keeps relations is chosen


@working("Spreading the runs")
def latin_hypercube(
    ranges: Mapping[str, Any],
    runs: int,
    *,
    log: Sequence[str] = (),
    where: str | Sequence[str] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A space-filling design, with a row for each run (McKay, Beckman and Conover 1979).

    Args:
        ranges: By input: (lower, upper); whole numbers, as in `range(2, 41)`; a SciPy or NumPyro
            distribution; or a list of categories as text.
        runs: The number of runs. About ten for each input is a good start.
        log: The inputs to spread evenly in their logarithm.
        where: What the inputs keep to, as for `Ensemble`, which takes it over from this table.
        seed: The seed of the design.
    """
    prior = InputPrior.of_ranges(ranges, [log] if isinstance(log, str) else log, as_texts(where))
    limits.check_runs(check_count("runs", runs))
    if prior.relations:
        x = prior.sample(max(_POOL, 2 * runs), seed)
        x = x[_stratified(x[:, prior.free], runs)]
    else:
        count = len(prior.drawn)
        improve = "random-cd" if count > 1 and 2 < runs <= _IMPROVED else None
        x = prior.transform(qmc.LatinHypercube(count, optimization=improve, rng=seed).random(runs))
    table = prior.table(x).rename_axis("run")
    whole = [f"whole({name})" for name in table.select_dtypes(int)]
    if texts := dict.fromkeys([*as_texts(where), *whole]):
        table.attrs["where"] = list(texts)
    return table


def _stratified(x: np.ndarray, runs: int) -> np.ndarray:
    """The positions of some candidates that are close to a Latin hypercube of their own marginals.

    Each fills the most strata that are still empty, and then lies furthest from those before it.
    """
    if runs > _IMPROVED:
        return np.arange(runs)
    order = np.argsort(np.argsort(x, axis=0, kind="stable"), axis=0)
    strata, shares = order * runs // len(x), order / len(x)
    filled, distance, chosen = np.zeros(len(x)), np.full(len(x), 1.0), [0]
    empty = np.ones(x.shape, dtype=bool)
    while len(chosen) < runs:
        empty &= strata != strata[chosen[-1]]
        distance = np.minimum(distance, np.mean((shares - shares[chosen[-1]]) ** 2, axis=1))
        filled[chosen[-1]] = np.inf
        chosen.append(int(np.argmax(empty.sum(axis=1) + distance - filled)))
    return np.array(chosen)
