"""The options of a fit, kept with the emulator so that it can be fitted again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import numpyro.distributions as dist

from stilt_bayes.inference.map import Search
from stilt_bayes.inference.nuts import Sampling


@dataclass(frozen=True)
class Options:
    """The keywords of `fit`, which documents them."""

    model: str = "stilt"
    method: str = "map"
    trend: Any = None
    fix_trend: bool | None = None
    parameters: Any = None
    priors: Any = None
    bounds: Any = None
    start: Any = None
    starts: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    time_step: float | None = None
    regions: int | None = None
    conjugate_prior: Any = None
    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    target_accept: float | None = None
    seed: int = 0

    def search(
        self, tolerance: float = 1e-12, max_iterations: int = 1000, patience: int = 1
    ) -> Search:
        """The optimiser's settings, given a model's defaults."""
        return Search(self.tolerance or tolerance, self.max_iterations or max_iterations, patience)

    @property
    def sampling(self) -> Sampling:
        """The sampler's settings."""
        return Sampling(self.chains, self.draws, self.warmup, self.target_accept, self.seed)

    def to_json(self) -> dict[str, Any]:
        """Plain data. What cannot be written as such becomes an `Unsaved`."""
        return {field.name: to_plain(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Options:
        """The inverse of `to_json`."""
        return cls(**{name: from_plain(value) for name, value in data.items()})


@dataclass(frozen=True)
class Unsaved:
    """Stands for a function, or an intricate prior, that a file cannot hold."""

    description: str


def distribution_class(name: str) -> Any:
    """A class of NumPyro's own distributions, and nothing else that a file might name."""
    for module in (dist, dist.truncated):
        found = getattr(module, name, None)
        if isinstance(found, type) and issubclass(found, dist.Distribution):
            return found
    return None


def to_plain(value: Any) -> Any:
    """A value as JSON data."""
    if isinstance(value, dist.Distribution):
        name = type(value).__name__
        keys = list(value.arg_constraints)
        keys = ["loc", "scale_tril"] if name == "MultivariateNormal" else keys
        keys += ["base_dist"] * name.endswith("TruncatedDistribution")
        try:
            arguments = {key: getattr(value, key) for key in keys}
            if (
                distribution_class(name) is type(value)
                and type(value)(**arguments).shape() == value.shape()
            ):
                return {"__distribution__": name, "arguments": to_plain(arguments)}
        except (TypeError, AttributeError):
            pass
        return {"__unsaved__": f"the prior {name}"}
    if isinstance(value, Unsaved):
        return {"__unsaved__": value.description}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if callable(value):
        return {"__unsaved__": f"the function {getattr(value, '__name__', 'trend')}"}
    return value


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`."""
    if not isinstance(value, dict):
        return value
    if "__unsaved__" in value:
        return Unsaved(value["__unsaved__"])
    if "__distribution__" in value:
        family = distribution_class(value["__distribution__"])
        if family is None:
            return Unsaved(f"the prior {value['__distribution__']}")
        arguments = from_plain(value["arguments"]).items()
        return family(**{k: np.asarray(v) if isinstance(v, list) else v for k, v in arguments})
    return {key: from_plain(item) for key, item in value.items()}
