"""From a user's observations and options to the model: what `calibrate` and `likelihood` share."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stilt_bayes.analysis.inputs import is_joint
from stilt_bayes.calibration.checks import signs
from stilt_bayes.calibration.expected import Expected, prior_beside
from stilt_bayes.calibration.model import building
from stilt_bayes.calibration.model.joint_prior import CalibrationPrior
from stilt_bayes.calibration.model.parameters import ERROR_PARAMETERS, ModelOptions
from stilt_bayes.calibration.prior_predictive import PriorPredictive
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName, by_name
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.errors import InputError, listing, warn


@dataclass(frozen=True, eq=False)
class Setup:
    """Observations that are read, checked and thinned; the prior; and the options of the model."""

    checked: PriorPredictive
    prior: CalibrationPrior
    options: ModelOptions
    notes: list[str]
    doubts: list[str]  # which have been warned of
    read: int  # the number of observations, before they were thinned
    gross: bool  # a misfit that explains whatever else is odd, so that further checks would mislead

    @classmethod
    def of(
        cls,
        predictive: Predictive,
        observations: Table,
        reading: dict[str, Any],
        *,
        priors: Table,
        fixed: ByName | None,
        discrepancy: bool,
        scale: bool,
        extrapolate: bool,
        seed: int,
    ) -> Self:
        """With the options of `calibrate`. `reading` has those of `read_observations`."""
        if not all(isinstance(flag, bool | np.bool_) for flag in (discrepancy, scale)):
            raise InputError(
                "discrepancy= and scale= are True or False. To hold a size, pass "
                'fixed={"discrepancy_sd": ...} or fixed={"scale": ...}.'
            )
        doubts: list[str] = []
        seen, notes = read_observations(observations, predictive.runs, doubts=doubts, **reading)
        samples, priors = (priors, None) if is_joint(priors) else (None, priors)
        priors, fixed = dict(by_name("priors", priors) or {}), dict(by_name("fixed", fixed) or {})
        if both := set(priors) & set(fixed):
            raise InputError(f"{listing(both)} is both fixed and given a prior. Choose one.")
        names = [name for name in ERROR_PARAMETERS if name not in predictive.runs.inputs]
        options = ModelOptions(
            discrepancy,
            scale or ("scale" in names and "scale" in priors | fixed),
            priors={name: priors.pop(name) for name in names if name in priors},
            fixed={name: fixed.pop(name) for name in names if name in fixed},
        )
        if samples is None:
            prior = CalibrationPrior(prior_beside(predictive, seen, priors | fixed, extrapolate))
        else:
            prior = CalibrationPrior.of_samples(predictive, seen, samples, fixed, extrapolate)
        checked = PriorPredictive.of(Expected.of(predictive, seen), prior.inputs, seed)
        doubts += checked.check(lambda comparison: signs.misfits(comparison, options.scale))
        for message in doubts:
            warn(message)
        compared = filter(None, (part.as_normal() for part in checked.parts.values()))
        gross = bool(doubts) and any(
            comparison.misfit > 2 * comparison.spread for comparison in compared
        )
        return cls(_thinned(checked, notes), prior, options, notes, doubts, len(seen), gross)


def _thinned(checked: PriorPredictive, notes: list[str]) -> PriorPredictive:
    keep = np.concatenate([building.thinned(part) for part in checked.parts.values()])
    if keep.all():
        return checked
    notes.append(
        f"Of {len(keep):,} observations an even sample of {keep.sum():,} is used. A field's "
        "errors are so correlated that the rest would add next to nothing."
    )
    return checked.take(keep)
