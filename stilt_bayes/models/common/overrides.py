"""Lay the user's fixed values, priors, bounds and starts over a model's own parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from stilt_bayes.ensemble.inputs.distributions import as_numpyro, support
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.gp.runtime import Numeric
from stilt_bayes.inference.problem import Start
from stilt_bayes.inference.sites import Site, box
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.support.errors import InputError, check_choice, listing

_DOMAINS = {"log": (0.0, np.inf), "log1m": (0.0, 1.0), "linear": (-np.inf, np.inf)}
_HAIR = 1e-12  # relative: stands for an end of zero or one, whose logarithm is infinite
_OPEN = 1e8  # where a prior is open-ended, the search goes so many times beyond the default box


def named(option: object) -> ByName:
    """An option's values by name; none where it is unset or a word."""
    return option if isinstance(option, Mapping) else {}


class Overrides:
    """The user's choices for a model's parameters.

    `names` labels the last axis of each parameter that has labels. `part` is (index, shape) where
    the model is fitted in parts: a value may then have those leading axes.
    """

    def __init__(
        self,
        options: Options,
        names: Mapping[str, Sequence[str]],
        part: tuple[tuple[int, ...], tuple[int, ...]] | None = None,
    ) -> None:
        self.options, self.names, self.part = options, names, part

    def _array(
        self, option: str, name: str, value: object, default: Numeric, site: Site
    ) -> np.ndarray:
        result = np.array(np.broadcast_to(default, site.shape), dtype=float)
        try:
            if isinstance(value, Mapping) and name in self.names:
                for key, item in value.items():
                    result[..., spelling.position(f"{name} for", key, self.names[name])] = item
            else:
                value = np.asarray(value, dtype=float)
                if self.part is not None:
                    value = np.broadcast_to(value, (*self.part[1], *site.shape))[self.part[0]]
                result[...] = value
                if np.isnan(result).any():
                    raise ValueError
        except InputError:
            raise
        except (ValueError, TypeError):
            each = f", or one for each of {listing(self.names[name])}" if name in self.names else ""
            raise InputError(f"{option}= needs one number for {name}{each}, not {value}.") from None
        low, high = _DOMAINS[site.scale]
        zero_is_fine = site.may_be_zero or name in ("zeta", "rho") or option == "bounds"
        wrong = (result < low) | (result >= high) | ((result == low) & (not zero_is_fine))
        if wrong.any() or np.isinf(result).any():
            raise InputError(f"{option}= needs {name} between {low:g} and {high:g}, not {value}.")
        return result

    def _bounded(self, name: str, site: Site, pair: Any) -> Site:
        try:
            low, high = (
                ({key: ends[i] for key, ends in pair.items()} for i in (0, 1))
                if isinstance(pair, Mapping)
                else pair
            )
        except (TypeError, ValueError, IndexError):
            raise InputError(f"bounds= needs (lower, upper) for {name}, not {pair!r}.") from None
        lower = self._array("bounds", name, low, site.lower, site)
        upper = self._array("bounds", name, high, site.upper, site)
        if not (lower < upper).all():
            raise InputError(
                f"The lower bound of {name} must be below the upper. To hold it, use parameters=."
            )
        if site.scale == "log":
            lower = np.where(lower > 0, lower, np.minimum(site.lower, upper * _HAIR))
        return replace(site, lower=lower, upper=upper, prior=None, log_mode=False)

    def _with_prior(self, name: str, site: Site, prior: dist.Distribution) -> Site:
        ends = support(prior, name)
        low, high = _DOMAINS[site.scale]
        if (ends[0] < low).any() or (ends[1] > high).any():
            raise InputError(
                f"The prior of {name} reaches outside {low:g} to {high:g}, where {name} must lie. "
                "Choose another distribution, or truncate this one."
            )
        if prior.shape() not in ((), site.shape, site.shape[-1:]):
            raise InputError(
                f"The prior of {name} has shape {prior.shape()}, but {name} has {site.shape}."
            )
        lower, upper = ends
        if site.scale == "log":
            lower = np.where(lower > 0, lower, np.minimum(site.lower, upper) / _OPEN)
            upper = np.where(upper < np.inf, upper, _OPEN * np.maximum(site.upper, lower))
        elif site.scale == "log1m":
            upper = np.minimum(upper, 1 - _HAIR)
        return box(
            lower,
            upper,
            site.shape,
            scale=site.scale,
            prior=prior,
            unit=site.unit,
            may_be_zero=site.may_be_zero,
        )

    def apply(self, sites: Mapping[str, Site], others: Sequence[str] = ()) -> dict[str, Site]:
        """The sites as the user wants them. `others` are names that the caller deals with."""
        options, result = self.options, dict(sites)
        values, priors, bounds = map(named, (options.parameters, options.priors, options.bounds))
        for name in (*values, *priors, *bounds, *named(options.start)):
            check_choice(f"parameter of the {options.model} model named", name, [*sites, *others])
        for name, site in sites.items():
            if name in bounds and name in priors:
                raise InputError(f"Give {name} bounds or a prior, not both: truncate the prior.")
            if name in bounds:
                site = replace(self._bounded(name, site, bounds[name]), fixed=np.nan)
            if name in priors:
                site = self._with_prior(name, site, as_numpyro(priors[name], name))
            if name in values:
                held = self._array("parameters", name, values[name], site.fixed, site)
                site = replace(site, fixed=held)
                if not np.isnan(held).any():
                    # A value that is held answers to no prior, so it may lie anywhere.
                    site = replace(sites[name], fixed=held, prior=None, log_mode=False)
            result[name] = site
        return result

    def starts(self, sites: Mapping[str, Site], automatic: Sequence[Start]) -> list[Start]:
        """The user's start, completed from the model's best one, and then the model's own."""
        given = {
            name: self._array("start", name, value, automatic[0][name], sites[name])
            for name, value in named(self.options.start).items()
            if name in sites
        }
        first: list[Start] = [{**automatic[0], **given}] if given else []
        return [*first, *automatic][: self.options.starts]
