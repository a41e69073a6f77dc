"""The adaptive model: a mean for each time, and a Gaussian process for each feature of the series.

The runs' principal components are cut into blocks. Each block blends two kernels, a plain one and
a rich one, and takes the predicted leading components as further inputs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.adaptive import fitting, intervals
from stilt_bayes.models.adaptive.process import AdaptiveSurrogate, registration_of
from stilt_bayes.models.common.model import Model, Outcome
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.overrides import named
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted, in_prose
from stilt_bayes.support.progress import working
from stilt_bayes.support.threads import one_blas_thread
from stilt_bayes.views.cycles import Cycles
from stilt_bayes.views.options import TransformOptions
from stilt_bayes.views.search import search
from stilt_bayes.views.thinning import thinned
from stilt_bayes.views.view import View

KEPT_RUNS = 4000  # of more, an even sample is kept, since memory grows as their square


class Adaptive(Model):
    """The most accurate model. It finds its own views of the runs."""

    name = "adaptive"
    surrogate = AdaptiveSurrogate
    options = ("align", "regimes", "switch_off")
    tuned_on_errors = finds_views = True
    most_runs = limits.MAX_RUNS
    if_poor = "the output may be mostly noise, or the runs too few for so many inputs"
    if_narrow = "Add runs."
    if_uneven = "More runs would help."
    if_nonstationary = "More runs there would help."

    def check(self, options: Options) -> None:
        super().check(options)
        for name, value in options.of_model.items():
            if not isinstance(value, bool | np.bool_):
                raise InputError(
                    f"{name}= is True, to use that where it helps, or False; not {value!r}."
                )

    def fit(self, options: Options, ensemble: Runs, /, *lower: Runs) -> Outcome:
        return fitting.fit(options, ensemble, search([ensemble], TransformOptions().and_no_more()))

    def fit_through(self, options: Options, levels: Sequence[Runs]) -> tuple[View, Outcome]:
        align, regimes, idle = (options.of_model.get(name, True) for name in self.options)
        transforms = replace(options.transforms, align=align, regimes=regimes, idle=idle)
        given = options.parameters, options.priors, options.bounds, options.start
        if any("phi" in named(option) for option in given):  # a range is in its input's own unit
            transforms = replace(transforms, log_inputs=transforms.log_inputs or (), idle=False)
        # Its searches stop early, so even the rounding of threads in BLAS would change the result.
        with one_blas_thread():
            with working("Choosing scales and transforms"):
                rows = thinned(levels[-1], KEPT_RUNS) if len(levels[-1]) > KEPT_RUNS else None
                trial = search(View(rows=rows).apply(levels), transforms)
            view = replace(trial.view, rows=rows)
            return view, fitting.fit(options, view.apply(levels)[-1], trial)

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        parts = [
            "the adaptive model of stilt_bayes, which is unpublished: Gaussian processes for the runs' "
            "principal components (as in Higdon et al. 2008), with intervals sized on held-out runs"
        ]
        if "regime" in constants.dims:
            count = constants.sizes["regime"]
            parts.append(f"it has {count} regimes, which a Gaussian-process classifier weighs")
        if isinstance(aligned := registration_of(constants), Cycles):
            parts.append("the phase and the shape of cycles were emulated apart (Bloomfield 2000)")
        elif aligned is not None:
            parts.append("the runs were aligned in time (Ramsay and Li 1998)")
        if not (live := np.atleast_2d(constants["live"]).any(axis=0)).all():
            idle = np.array(runs.space.active_names)[~live]
            parts.append(f"it leaves out {in_prose(idle)}, which showed no effect")
        if count := int(self.set_apart(constants).sum()):
            parts.append(
                f"{counted(count, 'run')} unlike all others, left out of these processes, gave a rare "
                "regime whose chance is from a Gaussian-process classifier"
            )
        return "; ".join(parts)

    def held_out_errors(self, constants: xr.Dataset) -> np.ndarray | None:
        if "errors" not in constants:
            return None
        errors, labels = constants["errors"].values, self.regimes(constants)
        return errors if labels is None else errors[labels, np.arange(len(labels))]

    def held_out_sd(self, runs: Runs, constants: xr.Dataset) -> np.ndarray | None:
        if "spread" not in constants:
            return None
        if (labels := self.regimes(constants)) is None:
            return intervals.held_out_sd(runs, constants)
        each = (constants.isel(regime=k) for k in range(constants.sizes["regime"]))
        sds = np.stack([intervals.held_out_sd(runs, regime) for regime in each])
        return sds[labels, np.arange(len(labels))]

    def aligns(self, constants: xr.Dataset) -> bool:
        return registration_of(constants) is not None

    def regimes(self, constants: xr.Dataset) -> np.ndarray | None:
        return constants["labels"].values if "labels" in constants else None

    def set_apart(self, constants: xr.Dataset) -> np.ndarray:
        return ~np.atleast_2d(constants["trusted"]).any(axis=0)
