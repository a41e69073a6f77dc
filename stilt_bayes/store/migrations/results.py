"""The data of results in files of formats 1 to 3. Each upgrade leaves newer data as it is."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR
from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.components import Components
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import archive

# The arrays that have a value for each column. A number in front tells several variables apart.
_BY_COLUMN = {
    "cross_validation": "actual|mean|std|lower|upper|crps|pit",
    "sensitivity": "(first_order|total|shapley)(_error)?|main_effects",
    "propagation": "samples|means|variances|emulator_variance",
}


def upgraded(kind: str, data: xr.Dataset, predictive: Predictive) -> xr.Dataset:
    """A result's data, as the present format has it."""
    if kind in _BY_COLUMN:
        data = _by_column(data, _BY_COLUMN[kind])
    for name in [name for name in data if re.fullmatch(r"(\d+_)?(main_effects|values)", str(name))]:
        if str(dim := data[name].dims[0]).endswith("input"):  # there were no groups of inputs
            member = str(dim).replace("input", "member")
            data = data.assign_coords({member: data[dim].values})
            data[name] = (member, *data[name].dims[1:]), data[name].values
    if "observed_value" in data:
        data = _by_variable(data, predictive.runs)
    if kind == "propagation" and "emulator_variance" not in data:
        data["emulator_variance"] = data["variances"].mean("sample")
    if "crps" in data and "pit" not in data:
        actual, mean, std = (data[name].values for name in ("actual", "mean", "std"))
        mixture = Components(mean[None], std[None] ** 2, predictive.joint.outline.dof)
        data["pit"] = data["actual"].dims, mixture.pit(actual)
    if "knots" in data and "summary_owners" not in data:
        knots = data["knots"].values  # of times and controls alone, with no position or amplitude
        knots = np.hstack([knots, np.tile([0.0, 0.0, 0.0, 1.0, 0.0], (len(knots), 1))])
        data = data.drop_vars("knots").assign(
            knots=(("knot", "knot_feature"), knots),
            summary_owners=("summary", np.zeros(data["summaries"].size, dtype=int)),
        )
        data[ERROR_FACTOR] = xr.ones_like(data["stat_lp"])
    if ERROR_FACTOR in data and "least_factor" not in data:
        data["least_factor"] = 0.0
    if ERROR_FACTOR in data and "corrects_simulator" not in data:
        premises = Premises.plain(ObservationModel.from_dataset(data, predictive.runs))
        data = data.merge(archive.as_group(premises.to_arrays())).assign(corrects_simulator=1)
    return data


def _by_column(data: xr.Dataset, names: str) -> xr.Dataset:
    """A series was labelled by its times, and a number had no dimension for them."""
    for name in list(data):
        if match := re.fullmatch(rf"(\d+_|)({names})", str(name)):
            array, time, column = data[name].variable, f"{match[1]}time", f"{match[1]}column"
            lead = [dim for dim in array.dims if dim not in (time, column)]
            data[name] = (*lead, column), array.values.reshape(*array.shape[: len(lead)], -1)
    return data.drop_dims([dim for dim in data.dims if re.fullmatch(r"(\d+_)?time", str(dim))])


def _by_variable(data: xr.Dataset, runs: Runs) -> xr.Dataset:
    """All variables' observations were one table, with NaN or zero for what one of them lacked."""
    saved, columns = archive.values_of(archive.prefixed("observed_", data)), runs.columns
    saved.setdefault("row", np.arange(len(saved["value"])) + 1)
    if "weight_row" not in saved:  # format 1 always interpolates
        entries = sparse.find(periods.interpolation(runs.variable.elapsed, saved["elapsed"]))
        saved |= dict(zip(("weight_row", "weight_column", "weight_share"), entries))
    whole = Observations.from_arrays(saved, len(columns))
    owners = saved.get("owner", 0 * saved["row"])
    parts = {}
    for i in map(int, np.unique(owners)):
        part, at = whole.take(owners == i), columns.slices[i]
        baseline = (
            None if part.baseline is None or not part.baseline[at].any() else part.baseline[at]
        )
        sd, covariance = (
            None if x is None or np.isnan(x).any() else x
            for x in (part.noise.sd, part.noise.covariance)
        )
        parts[i] = replace(
            part,
            weights=part.weights[:, at],
            noise=NormalNoise(sd, covariance),
            baseline=baseline,
            anchor=None if baseline is None else part.anchor,
            position=part.position if columns.variables[i].is_field else None,
        )
    others = [name for name in data if not str(name).startswith("observed_")]
    return data[others].merge(ObservationModel(runs, parts).to_dataset())
