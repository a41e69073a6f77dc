"""The calibration model's own parameters, beside the inputs, and their priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import numpyro.distributions as dist

from stilt_bayes.calibration.model.errors import DISCREPANCY_PARAMETERS, ERROR_PARAMETERS, TERMS
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.term import Circumstances, Held, LogNormalPrior, Prior
from stilt_bayes.ensemble.inputs.distributions import as_numpyro, element_of
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import SHAPES
from stilt_bayes.support.errors import InputError

# A factor on the variance of the emulator's error, which gives that heavy tails. It is learnt only where the
# simulator is exact, since a misfit beyond the noise can then be nothing else. Its log-normal prior is wide,
# so that the mere size of a misfit says little about the inputs.
ERROR_FACTOR, FACTOR_PRIOR = "error_factor", (0.1, 1.5)
_FACTOR_ENDS = 1e-3, 1e6  # far out in that prior


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of `calibrate` that shape the model."""

    discrepancy: bool
    scale: bool
    nonnegative: list[bool | None]  # for each variable. None leaves it to the runs
    priors: ByName  # of its own parameters
    fixed: ByName
    earlier_priors: ByName  # that an earlier calibration had, and that count where they apply

    def alone(self, name: str, names: Sequence[str]) -> Self:
        """For one of several variables, with the priors and the held values that are meant for it."""
        at, fixed = names.index(name), {}
        for key, value in self.fixed.items():
            if not isinstance(value, Mapping):
                fixed[key] = np.ravel(value)[at if np.size(value) > 1 else 0]
            elif (position := spelling.locate(name, list(value))) is not None:
                fixed[key] = list(value.values())[position]

        stated = {**self.earlier_priors, **self.priors}
        priors = {key: as_numpyro(prior, key) for key, prior in stated.items()}
        priors = {key: element_of(prior, (len(names),), (at,)) for key, prior in priors.items()}
        return replace(
            self, priors=priors, fixed=fixed, earlier_priors={}, nonnegative=[self.nonnegative[at]]
        )


def circumstances(
    seen: ObservationModel,
    premises: Premises,
    is_imperfect: bool,
    is_scaled: bool,
    stochastic: Sequence[int],
) -> list[Circumstances]:
    """Those of each observed variable. `stochastic` has the positions of the ones whose runs scatter."""
    return [
        Circumstances(
            part, seen.discrepancies[i], premises, is_imperfect, is_scaled, i in stochastic
        )
        for i, part in seen.parts.items()
    ]


def _site(priors: Mapping[int, Prior], count: int, idle: float) -> Site:
    """Among several variables a parameter has a value for each, which is held where not needed."""
    any_one = next(iter(priors.values()))
    if isinstance(any_one, LogNormalPrior) and any_one.shared:
        return log_normal(any_one.median, any_one.spread)
    shape = (count,) if count > 1 else ()
    is_needed = np.isin(range(count), list(priors)).reshape(shape)
    if isinstance(any_one, Held):
        held = np.where(is_needed, any_one.value, idle)
        return replace(log_normal(any_one.value, 1.0, shape), fixed=held)
    pairs = [priors.get(i, any_one)[:2] for i in range(count)]
    first, second = np.transpose(pairs).reshape(2, *shape)
    fixed = np.where(is_needed, np.nan, idle)
    if isinstance(any_one, LogNormalPrior):
        return replace(log_normal(first, second, shape), fixed=fixed)
    return box(0, 1, shape, prior=dist.Beta(first, second, validate_args=False), fixed=fixed)


def _default_sites(cases: Sequence[Circumstances], count: int) -> dict[str, Site]:
    sites = {}
    for term in TERMS:
        each = {case.index: term.priors(case) for case in cases}
        for name, idle in term.idle.items():
            if priors := {i: needed[name] for i, needed in each.items() if name in needed}:
                may_be_zero = name == term.size or not idle
                sites[name] = replace(_site(priors, count, idle), may_be_zero=may_be_zero)
    return sites


def own_sites(
    cases: Sequence[Circumstances], options: ModelOptions, strict: bool
) -> dict[str, Site]:
    """The parameters that some observed variables need.

    Unless `strict`, held values and priors that there is no use for are ignored.
    """
    names = cases[0].discrepancy.runs.variables
    sites = _default_sites(cases, len(names))
    fixed = {name: value for name, value in options.fixed.items() if strict or name in sites}
    priors = {name: value for name, value in options.priors.items() if strict or name in sites}
    priors |= {name: value for name, value in options.earlier_priors.items() if name in sites}
    owners = {name: f'noise="{kind}"' for kind, name in SHAPES.items()}
    if not options.discrepancy:
        owners |= dict.fromkeys(DISCREPANCY_PARAMETERS, "discrepancy=True")
    for name in sorted({*fixed, *priors} & {*owners} - {*sites}):
        raise InputError(f"{name} belongs to {owners[name]}. Pass that, or leave {name} out.")
    stated = Options(model="calibration", priors=priors, parameters=fixed)
    sites = Overrides(
        stated, dict.fromkeys(ERROR_PARAMETERS if len(names) > 1 else (), names)
    ).apply(sites)
    if options.discrepancy:
        return sites
    tails = dist.LogNormal(*np.array(FACTOR_PRIOR), validate_args=False)
    return sites | {ERROR_FACTOR: box(*_FACTOR_ENDS, prior=tails, log_mode=True)}
