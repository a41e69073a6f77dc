"""Write a sample of each kind of file in the current format. Run it once for each new format:

    cd tests && python -m samples.make_samples

The samples of a released format are never written again.
"""

import json
from pathlib import Path

import numpy as np
import xarray as xr
from conftest import MODELS, fitted, labelled, make, quietly

import stilt_bayes as sb
from stilt_bayes.emulator.distribution import Distribution
from stilt_bayes.ensemble.columns import arrays_of
from stilt_bayes.support.archive import FORMAT_VERSION


def fingerprint(found, points):
    """Some numbers that depend on all that a file holds."""
    kind = type(found).__name__
    if kind == "GridEmulator":
        return found.predict(points)["mean"].values[0, -1].tolist()
    if hasattr(found, "predict"):
        found = found.predict(*[points] * isinstance(found, sb.Emulator))
    if isinstance(found, Distribution):
        return [sum(float(own.sum()) for own in arrays_of(x)) for x in (found.mean, found.std)]
    if kind == "HistoryMatch":
        return [found.fraction, *found.implausibility(points).values]
    return (
        [found.crps, found.coverage]
        if kind == "CrossValidation"
        else found.overall["total"].tolist()
    )


def later_kinds(emulator, points, results):
    """What format 1 does not have."""
    runs, first = emulator.ensemble, results["history_match"]
    field = runs.output[:, :2].copy() * xr.DataArray([1.0, 2, np.nan], {"depth": [0, 5, 9]})
    field[3, 0, 0] = np.nan
    both = xr.Dataset({"heat": runs.output, "profile": field.isel(time=0, drop=True)})
    x, y, time = make(40)
    y = np.where(x[:, 1:] > 19, np.nan, np.exp(y / 2) + 90 * (x[:, :1] > 0.5))
    return {
        "prediction": emulator.predict(points, time=[2000.5], held_out=True),
        "projection": results["calibration"].predict(noise=True),
        "derived": emulator.predict(points).derive("max()", samples=8),
        "waves": sb.history_match(emulator, runs.output[0, :3], sd=0.05, samples=10, within=first),
        "viewed": sb.fit(labelled(x, y, time), model="adaptive", transform="log", log_inputs=["b"]),
        "joint": sb.fit(sb.Ensemble(runs.design, both)),
    }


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
        results |= later_kinds(emulator, points, results)
    for name, result in results.items():
        result.save(folder / f"{name}.nc")
    grid = sb.read_grid(runs.design, runs.output * xr.DataArray([2.0], {"lat": [60]}))
    expected = {f"{name}.nc": fingerprint(result, points) for name, result in results.items()}
    expected["grid"] = fingerprint(sb.fit_many(grid, jobs=1, folder=folder / "grid"), points)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
