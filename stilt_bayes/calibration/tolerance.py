"""How far the real system may lie from the simulator in a history match: noise, and discrepancy."""

import numpy as np

from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError

_DISCREPANCY = 0.1  # of the runs' sd, by default: the usual allowance of a tenth


def tolerance_of(
    seen: ObservationModel, runs: Runs, given: list[Table], notes: list[str]
) -> np.ndarray:
    """The variance at each observation. `given` is each variable's discrepancy, as an sd."""
    found = []
    said: list[str] = []
    for i, own in seen.parts.items():
        name, sd = runs.variables[i], given[i]
        noise = own.noise_variance(_noise_sd(own, said))
        found.append(noise + _discrepancy_sd(runs[name], own, sd, said) ** 2 + rounding(runs[name]))
    notes += dict.fromkeys(said)
    return np.concatenate(found)


def rounding(runs: Runs) -> float:
    """A variance that is too small to matter, and keeps a tolerance from being zero."""
    return (ROUNDING * runs.y.std()) ** 2


def _noise_sd(seen: Observations, notes: list[str]) -> np.ndarray:
    if seen.noise.sd is not None:
        return seen.noise.sd
    if (sd := seen.roughness()) is None:
        raise InputError(
            "The observations' noise cannot be estimated: they are too few, or no series. Give sd=."
        )
    notes.append(
        f"The observations' sd is estimated from their roughness as {sd:.3g} (sd= overrides)."
    )
    return np.full(len(seen), sd)


def _discrepancy_sd(runs: Runs, seen: Observations, given: Table, notes: list[str]) -> np.ndarray:
    if given is None or given is True:
        notes.append(
            "The discrepancy's sd is a tenth of the runs' sd at each time (discrepancy= overrides)."
        )
        return _DISCREPANCY * (runs.y @ seen.weights.T).std(axis=0)
    values = as_numbers(given, "discrepancy=")
    if values.shape not in ((), seen.value.shape) or not ((values >= 0) & (values < np.inf)).all():
        raise InputError(
            f"discrepancy= needs an sd of zero or more, or one for each of the {len(seen)} "
            "observations that are used."
        )
    if seen.scale is not None and (seen.scale != 1).any() and values.any():
        notes.append("discrepancy= is in the observations' own unit, and is converted with them.")
        values = values * seen.scale
    return np.broadcast_to(values, seen.value.shape)
