"""The ensembles that come with the package. `data/README.md` says how they were made."""

from pathlib import Path
from typing import Any

from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.reader import read_ensemble

__all__ = ["ocean", "toy", "warming"]


def _read(name: str, **options: Any) -> Ensemble:
    package = Path(__file__).parent
    # A wheel carries the data inside the package; a checkout has it alongside.
    folder = (package if (package / "data").is_dir() else package.parent) / "data" / name
    ensemble = read_ensemble(folder / "design.csv", folder / "output.csv", **options)
    ensemble.notes.clear()
    return ensemble


def toy() -> Ensemble:
    """sin(θ)(1 + 2t + t²) for θ = 0, ..., 20 and t = 0, ..., 10, from Olson et al. (2018)."""
    return _read("toy")


def warming() -> Ensemble:
    """Global warming under RCP4.5 in the FaIR climate model: 120 runs × 5 inputs × 250 years."""
    return _read("warming", variable="warming", units={"warming": "K", "time": "year"})


def ocean() -> Ensemble:
    """Warming and ocean heat in FaIR with a two-layer ocean: 60 runs × 4 inputs × 101 years."""
    return _read("ocean", variable="all", units={"time": "year"})
