"""The calibration model's own parameters, beside the inputs, and their priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from stilt_bayes.ensemble.inputs.distributions import as_numpyro, element_of
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import SHAPES
from stilt_bayes.support.arrays import SMALL
from stilt_bayes.support.errors import InputError

# A factor on the variance of the emulator's error, which gives that heavy tails. Its log-normal prior
# is wide, so that the mere size of a misfit says little about the inputs.
ERROR_FACTOR, FACTOR_PRIOR = "error_factor", (0.1, 1.5)
# Further noise of a field, in units of its own: whatever of its misfit is finer than the discrepancy.
SCATTER = "scatter"
# A factor on the sd of a stochastic simulator's scatter. The runs have measured that, so it is near 1.
RUN_SCATTER, RUN_SCATTER_SPREAD = "run_scatter", 0.15
DISCREPANCY_PARAMETERS = "discrepancy_sd", "discrepancy_range", "space_range", "control_range"
# Those that a user may hold, or give a prior.
ERROR_PARAMETERS = (
    "scale",
    *DISCREPANCY_PARAMETERS,
    "noise_sd",
    *SHAPES.values(),
    SCATTER,
    RUN_SCATTER,
)
# The sds of their logarithms under the priors, which docs/methods/calibration.md gives. Ranges are
# known to a factor of two, a scale somewhat better, and the noise hardly at all.
_SPREADS = {
    "scale": 0.5,
    "noise_sd": 2.0,
    "noise_dispersion": 1.5,
    SCATTER: 1.0,
    RUN_SCATTER: RUN_SCATTER_SPREAD,
}
_RANGE_SPREAD = 0.7
# Their medians: a quarter of a field's extent, half of a control's range, a tenth of the yardstick.
_SPACE_RANGE, _CONTROL_RANGE, _NOISE = 0.25, 0.5, 0.1
_LOG_NOISE = 0.2  # of log-normal noise: a fifth of each value
# Tails from nearly Cauchy's to nearly normal; and counts that scatter by a third beyond Poisson's.
_SHAPES = {"noise_dof": 5.0, "noise_dispersion": 0.1}
# The ends of the discrepancy's sd, in yardsticks, and of the error factor: far out in their priors.
_DISCREPANCY_ENDS, _FACTOR_ENDS = (1e-6, 10), (1e-3, 1e6)
_ABSENT = 1e-9  # the scatter of a variable that has none


def of_variables(values: Parameters, name: str, owners: Array) -> Array:
    """A parameter at each of some variables' positions; 1 where the model lacks it."""
    parameter = jnp.asarray(values.get(name, 1.0))
    return parameter[owners] if parameter.ndim else jnp.full(len(owners), parameter)


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of `calibrate` that shape the model."""

    discrepancy: bool
    scale: bool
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
        return replace(self, priors=priors, fixed=fixed, earlier_priors={})


def _default_sites(
    seen: ObservationModel,
    yardsticks: Mapping[int, float],
    options: ModelOptions,
    stochastic: Sequence[int],
) -> dict[str, Site]:
    """Among several variables a parameter has a value for each, which is held where not needed."""
    count, sites = len(seen.discrepancies), {}
    shape = (count,) if count > 1 else ()

    def each(values: Mapping[int, float]) -> np.ndarray:
        return np.array([values.get(i, np.nan) for i in range(count)]).reshape(shape)

    def add(name: str, medians: Mapping[int, float], idle: float = 1.0) -> None:
        if medians:
            spread = _SPREADS.get(name, _RANGE_SPREAD)
            site = log_normal(np.nan_to_num(each(medians), nan=1.0), spread, shape)
            sites[name] = replace(site, fixed=np.where(np.isnan(each(medians)), idle, np.nan))

    def needing(name: str) -> list[int]:
        return [
            i for i, part in seen.parts.items() if name in seen.discrepancies[i].parameters(part)
        ]

    add("scale", dict.fromkeys(yardsticks if options.scale else (), 1.0))
    if options.discrepancy:
        given = each(yardsticks)
        size, held = np.nan_to_num(given, nan=1.0), np.where(np.isnan(given), SMALL, np.nan)
        lower, upper = np.multiply.outer(_DISCREPANCY_ENDS, size)
        prior = dist.HalfNormal(size / 2, validate_args=False)
        sites["discrepancy_sd"] = box(lower, upper, shape, prior=prior, log_mode=True, fixed=held)
        spans = {i: float(np.ptp(part.elapsed)) / 2 for i, part in seen.parts.items()}
        add("discrepancy_range", {i: span for i, span in spans.items() if span})
        add("space_range", dict.fromkeys(needing("space_range"), _SPACE_RANGE))
        if any(len(part.groups()[0]) > 1 for part in seen.parts.values()):
            sites["control_range"] = log_normal(_CONTROL_RANGE, _RANGE_SPREAD)
    logged = {i: _LOG_NOISE for i, part in seen.parts.items() if part.noise.kind == "lognormal"}
    add("noise_sd", {i: logged.get(i, _NOISE * yardsticks[i]) for i in needing("noise_sd")})
    for name, median in _SHAPES.items():
        add(name, dict.fromkeys(needing(name), median))
    add(SCATTER, dict.fromkeys(needing(SCATTER), 1.0), idle=_ABSENT)
    add(RUN_SCATTER, {i: 1.0 for i in stochastic if i in seen.parts})
    return sites


def own_sites(
    seen: ObservationModel,
    yardsticks: Mapping[int, float],
    options: ModelOptions,
    stochastic: Sequence[int],
    strict: bool,
) -> dict[str, Site]:
    """The parameters that some observations need, with a yardstick for each variable's priors.

    `stochastic` has the positions of the variables whose runs scatter. Unless `strict`, held values
    and priors that there is no use for are ignored.
    """
    sites, names = _default_sites(seen, yardsticks, options, stochastic), seen.runs.variables
    fixed = {name: value for name, value in options.fixed.items() if strict or name in sites}
    priors = {name: value for name, value in options.priors.items() if strict or name in sites}
    priors |= {name: value for name, value in options.earlier_priors.items() if name in sites}
    for kind, name in SHAPES.items():
        if name in {*fixed, *priors} - {*sites}:
            raise InputError(f'{name} belongs to noise="{kind}". Pass that, or leave {name} out.')
    stated = Options(model="calibration", priors=priors, parameters=fixed)
    sites = Overrides(
        stated, dict.fromkeys(ERROR_PARAMETERS if len(names) > 1 else (), names)
    ).apply(sites)
    tails = dist.LogNormal(*np.array(FACTOR_PRIOR), validate_args=False)
    return sites | {ERROR_FACTOR: box(*_FACTOR_ENDS, prior=tails, log_mode=True)}
