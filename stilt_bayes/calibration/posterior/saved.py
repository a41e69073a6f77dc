"""A calibration's model and draws, from the data that it holds."""

from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData
from stilt_bayes.calibration.model.latent import Latent, Loadings
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR
from stilt_bayes.gp.runtime import from_arrays
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import SHAPES, Noise
from stilt_bayes.support import archive


def model_of(
    data: xr.Dataset, seen: ObservationModel, emulator: Predictor, columns: np.ndarray
) -> CalibrationData:
    """With an emulator of some columns, among which are all that were observed."""
    saved, latent = archive.values_of(data), None
    if not all(part.gaussian for part in seen.parts.values()):
        latent = Latent.of(seen, columns, from_arrays(Loadings, "loadings", saved))
    return CalibrationData(
        emulator=emulator,
        points=saved["points"],
        free=saved["free"],
        maps=saved["maps"][..., columns],
        summaries=saved["summaries"],
        summary_owners=saved["summary_owners"],
        column_owners=seen.runs.columns.owners[columns],
        knots=Locations.of(saved["knots"]),
        knot_maps=saved["knot_maps"],
        rest=None,
        latent=latent,
    )


def draws_of(data: xr.Dataset) -> Values:
    """Those of the inputs and of the model's own parameters, with all chains in a row."""
    draws = archive.values_of(archive.prefixed("own_", data))
    draws[ERROR_FACTOR] = data[ERROR_FACTOR].values
    draws["theta"] = data["posterior"].values[..., data["free"].values]
    return {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in draws.items()}


def of_variable(draws: Values, name: str, i: int) -> np.ndarray:
    """A parameter's draws for the variable at a position, as a column."""
    return draws[name][:, None] if draws[name].ndim == 1 else draws[name][:, [i]]


def noise_of(seen: ObservationModel, i: int, draws: Values) -> Noise:
    """A variable's noise, whose unknown parameters have a row for each draw."""
    part = seen.parts[i]
    noise, needed = part.noise, seen.discrepancies[i].parameters(part)
    if "noise_sd" in needed:
        noise = replace(noise, sd=of_variable(draws, "noise_sd", i))
    if noise.kind in SHAPES:
        noise = replace(noise, shape=of_variable(draws, SHAPES[noise.kind], i))
    return noise
