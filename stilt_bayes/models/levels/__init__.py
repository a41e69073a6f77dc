"""Kennedy and O'Hagan's (2000) autoregressive model of a simulator's levels, cheap to costly.

    level l (x) = rhoₗ × level l − 1 (x) + deltaₗ(x)

Each delta is a Gaussian process whose trend is integrated out. On nested designs the joint
likelihood is a product over the levels (Le Gratiet and Garnier 2014), so each is one block.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.model import Model
from stilt_bayes.models.levels import fitting
from stilt_bayes.models.levels.process import LevelsSurrogate, same_points


class Levels(Model):
    """For a simulator that has cheaper versions."""

    name = "levels"
    surrogate = LevelsSurrogate
    options = ("trend",)
    takes_levels, takes_fields = True, False
    fit = staticmethod(fitting.fit)

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        return (
            "an autoregressive Gaussian process over several levels of the simulator, with Matérn 5/2 "
            "correlations (Kennedy and O'Hagan 2000)"
        )

    def lower_without(self, lower: Sequence[Runs], top: Runs, rows: np.ndarray) -> list[Runs]:
        shared = [same_points(top, level)[rows] for level in lower]
        return [
            level.subset(np.setdiff1d(range(len(level)), at)) for level, at in zip(lower, shared)
        ]
