"""Emulators from files."""

import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.stored import unpack_design
from stilt_bayes.fits.fit import Fit
from stilt_bayes.fits.stored import unpack_fit
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.store.migrations.fits import upgraded, with_kinds
from stilt_bayes.support import archive, notes
from stilt_bayes.support.archive import Groups, Metadata


def unpack_emulator(
    groups: Groups, metadata: Metadata, trend: TrendFunction | None = None
) -> Emulator:
    """The inverse of `Predictive.pack`."""

    def fit_in(groups: Groups, metadata: Metadata) -> Fit:
        return unpack_fit(*upgraded(groups, metadata), Ensemble, trend)

    if "variables" in metadata:
        fits = tuple(
            fit_in(archive.under(f"variable_{i}", groups), about)
            for i, about in enumerate(metadata["variables"])
        )
        design = unpack_design(groups["ensemble"])
        remarks = notes.from_json(with_kinds(metadata["notes"]))
        runs: Runs = Ensemble.joined(design, [fit.runs for fit in fits], remarks)
    else:
        fits = (fit_in(groups, metadata),)
        runs = fits[0].runs
    learnt = archive.values_of(groups.get("learnt", xr.Dataset()))
    whole, coherent = None, metadata.get("coherent", False)
    if "whole" in metadata:
        whole = unpack_emulator(archive.under("whole", groups), metadata["whole"], trend).predictive
    return Emulator(Predictive(runs, fits, learnt=learnt, coherent=coherent, whole=whole))
