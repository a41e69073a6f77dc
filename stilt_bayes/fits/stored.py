"""A fit as a saved file holds it."""

import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import pack_runs, unpack_runs
from stilt_bayes.fits.error_model import ErrorModel
from stilt_bayes.fits.fit import Errors, Fit, Learnt
from stilt_bayes.gp.runtime import to_arrays
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.options import Options, TrendFunction
from stilt_bayes.support import archive, notes
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.errors import check_choice
from stilt_bayes.views.view import View

_VERDICT = ("log_likelihood", "converged", "notes", "warnings")


def pack_fit(fit: Fit) -> tuple[Groups, Metadata]:
    """The fit with its runs, and with any errors that it has learnt."""
    levels = {"ensemble": fit.runs}
    levels |= {f"level_{i}": runs for i, runs in enumerate(fit.lower_levels, 1)}
    checks = {
        name: ("parameter", column.to_numpy(dtype=str if name == "status" else float))
        for name, column in fit.checks.items()
    }
    groups = {name: pack_runs(runs) for name, runs in levels.items()}
    groups |= {"parameters": fit.parameters, "constants": fit.constants}
    groups["checks"] = xr.Dataset(checks, {"parameter": fit.checks.index.to_numpy(dtype=str)})
    if view := fit.view.to_dataset():
        groups["view"] = view
    if fit.stats is not None:
        groups["sample_stats"] = fit.stats
    if fit.learnt.errors is not None:
        groups["held_out"] = xr.Dataset({"errors": (("run", "column"), fit.learnt.errors)})
    for errors, model in fit.learnt.models.items():
        groups[f"{errors}_model"] = archive.as_group(to_arrays(errors, model))
    return groups, {
        "options": fit.options.to_json(),
        **{name: getattr(fit, name) for name in _VERDICT},
        "versions": fit.versions,
        "ensembles": {name: notes.to_json(runs.notes) for name, runs in levels.items()},
    }


def unpack_fit(
    groups: Groups, metadata: Metadata, kind: type[Runs], trend: TrendFunction | None
) -> Fit:
    """The inverse of `pack_fit`, with runs of some class. A file cannot hold a `trend` function."""
    levels = metadata["ensembles"].items()
    runs, *lower = (
        unpack_runs(groups[name], notes.from_json(level_notes), kind)
        for name, level_notes in levels
    )
    options, constants = Options.from_json(metadata["options"]), groups["constants"]
    check_choice("model", options.model, REGISTRY)
    learnt = Learnt(groups["held_out"]["errors"].values if "held_out" in groups else None)
    for errors in Errors:
        if (saved := groups.get(f"{errors}_model")) is not None:
            learnt.models[errors] = ErrorModel.restore(errors, archive.values_of(saved))
    return Fit(
        runs,
        lower,
        options=REGISTRY[options.model].revive(options, constants, runs, trend),
        view=View.from_dataset(groups.get("view", xr.Dataset())),
        parameters=groups["parameters"],
        constants=constants,
        checks=groups["checks"].to_dataframe(),
        stats=groups.get("sample_stats"),
        learnt=learnt,
        versions=metadata.get("versions", {}),
        **{name: metadata[name] for name in _VERDICT},
    )
