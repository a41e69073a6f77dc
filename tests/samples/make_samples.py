"""Write a sample of each kind of file in the current format. Run it once for each new format:

    cd tests && python -m samples.make_samples

The samples of a released format are never written again.
"""

import json
from pathlib import Path

import numpy as np
import xarray as xr
from conftest import MODELS, fitted, quietly

import stilt_bayes as sb
from stilt_bayes.support.archive import FORMAT_VERSION


def fingerprint(found, points):
    """Some numbers that depend on all that a file holds."""
    kind = type(found).__name__
    if kind == "GridEmulator":
        return found.predict(points)["mean"].values[0, -1].tolist()
    if kind in ("Emulator", "Calibration", "Propagation"):
        spread = found if kind == "Propagation" else found.predict(*[points] * (kind == "Emulator"))
        return [spread.mean.values.sum(), spread.std.values.sum()]
    if kind == "HistoryMatch":
        return [found.fraction, *found.implausibility(points).values]
    return (
        [found.crps, found.coverage]
        if kind == "CrossValidation"
        else found.overall["total"].tolist()
    )


def main():
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir()
    emulator, points = fitted(), np.array([[0.3, 12.0], [0.55, 17.5], [0.7, 14.0]])
    runs = emulator.ensemble
    with quietly():
        results = {model: fitted(model) for model in MODELS} | {
            "nuts": fitted("stilt", "nuts"),
            "validation": sb.cross_validate(emulator),
            "calibration": sb.calibrate(
                emulator, runs.output[0], sd=0.1, chains=1, draws=25, warmup=50
            ),
            "history_match": sb.history_match(emulator, runs.output[0], sd=0.1, samples=10),
            "sensitivity": sb.sensitivity(emulator, samples=64),
            "propagation": sb.propagate(emulator, samples=16),
        }
    for name, result in results.items():
        result.save(folder / f"{name}.nc")
    grid = sb.read_grid(runs.design, runs.output * xr.DataArray([2.0], {"lat": [60]}))
    expected = {f"{name}.nc": fingerprint(result, points) for name, result in results.items()}
    expected["grid"] = fingerprint(sb.fit_many(grid, jobs=1, folder=folder / "grid"), points)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
