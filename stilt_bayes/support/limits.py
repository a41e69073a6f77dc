"""The largest ensembles that are accepted, checked before memory is taken."""

import math
from collections.abc import Iterable

from stilt_bayes.support.errors import InputError

MAX_RUNS, MAX_EXACT_RUNS = 50_000, 5_000  # in an ensemble, and for a model that keeps them all
MAX_INPUTS = 200  # far more than a few thousand runs can inform
MAX_VALUES = 100_000_000  # 800 MB, of which a fit holds several copies

# A fit holds about this many run × run matrices at once.
_MATRICES = 12


def _gigabytes(values: float) -> str:
    return f"{8 * values / 1e9:,.1f} GB"


def check_runs(runs: int, most: int = MAX_RUNS, remedy: str = "Use a subset of the runs.") -> None:
    """Refuse more runs than a limit."""
    if runs > most:
        raise InputError(
            f"{runs:,} runs are more than the limit of {most:,}: an exact fit would take about "
            f"{_gigabytes(_MATRICES * runs**2)} of memory. {remedy}"
        )


def check_inputs(inputs: int, runs: int) -> None:
    """Refuse more inputs than the limit."""
    if inputs > MAX_INPUTS:
        raise InputError(
            f"{inputs:,} inputs are more than the limit of {MAX_INPUTS} (the distances between "
            f"runs would span {_gigabytes(inputs * runs**2)}). Keep those that matter with "
            "inputs=, and check that the design has a row for each run."
        )


def check_values(
    shape: Iterable[int], what: str, remedy: str = "Keep fewer times or runs, or select= a part."
) -> None:
    """Refuse an array of more values than the limit."""
    values = math.prod(int(size) for size in shape)
    if values > MAX_VALUES:
        raise InputError(
            f"{what} has {values:,} values, more than the limit of {MAX_VALUES:,}: it would take "
            f"about {_gigabytes(values)} of memory. {remedy}"
        )
