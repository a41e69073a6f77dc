"""Emulators from files."""

import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import unpack_design
from stilt_bayes.fits.stored import unpack_fit
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.store import migrations
from stilt_bayes.support import archive, notes
from stilt_bayes.support.archive import Groups, Metadata


def unpack_emulator(
    groups: Groups, metadata: Metadata, trend: TrendFunction | None = None
) -> Emulator:
    """The inverse of `Predictive.pack`."""
    metadata = migrations.with_kinds(metadata)
    if "variables" in metadata:
        fits = tuple(
            unpack_fit(archive.under(f"variable_{i}", groups), own, Ensemble, trend)
            for i, own in enumerate(metadata["variables"])
        )
        design, remarks = unpack_design(groups["ensemble"]), notes.from_json(metadata["notes"])
        runs: Runs = Ensemble.joined(design, [fit.runs for fit in fits], remarks)
    else:
        fits = (unpack_fit(groups, metadata, Ensemble, trend),)
        runs = fits[0].runs
    learnt = archive.values_of(groups.get("learnt", xr.Dataset()))
    return Emulator(Predictive(runs, fits, learnt=learnt))
