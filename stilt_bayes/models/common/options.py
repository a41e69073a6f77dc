"""The options of a fit, kept with the emulator so that it can be fitted again."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.ensemble.inputs.distributions import as_numpyro, is_distribution, name_of
from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference.map import Search
from stilt_bayes.inference.nuts import Sampling
from stilt_bayes.support.devices import float64_on_cpu
from stilt_bayes.support.errors import InputError, check_choice, check_count, check_positive
from stilt_bayes.views.options import TransformOptions

TrendFunction = Callable[[Array], ArrayLike]  # (point, input) to (point, term)
ByName = Mapping[str, Any]  # a number, a sequence, a dict by input or a prior, for some parameters
_DIGESTED = 4096  # draws, which show even a small change in a tail
FINE_TOLERANCE = 1e-10  # of a search with few parameters, which costs little to finish


@dataclass(frozen=True)
class Options:
    """The keywords of `fit`, which documents them. `of_model` holds those that only some models take."""

    model: str = "stilt"
    method: str = "map"
    parameters: ByName | None = None
    priors: ByName | str | None = None
    bounds: ByName | str | None = None
    start: ByName | None = None
    starts: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    target_accept: float | None = None
    seed: int = 0
    log_inputs: Sequence[str] | str | bool | None = None
    transform: str | bool | None = None
    limits: Sequence[float | None] | bool | None = None
    of_model: ByName = field(default_factory=dict)

    @classmethod
    def of(cls, given: ByName) -> Self:
        """Sort keywords into the common ones, which are checked, and a model's own."""
        common = {name: value for name, value in given.items() if name in COMMON}
        of_model = {k: v for k, v in sorted(given.items()) if k not in COMMON and v is not None}
        for name in ("parameters", "start", "priors", "bounds"):
            if not (isinstance(common.get(name), str) and name in ("priors", "bounds")):
                common[name] = by_name(name, common.get(name))
        if isinstance(common["priors"], Mapping):
            common["priors"] = {k: as_numpyro(prior, k) for k, prior in common["priors"].items()}
        options = cls(**common, of_model=of_model)
        check_choice("method", options.method, ["map", "nuts"])
        for name in ("starts", "max_iterations"):
            if common.get(name) is not None:
                check_count(name, common[name])
        check_positive("tolerance", options.tolerance)
        _ = options.sampling, options.transforms  # these check their own settings
        return options

    def search(
        self, tolerance: float = 1e-12, max_iterations: int = 1000, patience: int = 1
    ) -> Search:
        """The optimiser's settings, given a model's defaults."""
        return Search(self.tolerance or tolerance, self.max_iterations or max_iterations, patience)

    @property
    def transforms(self) -> TransformOptions:
        """The views that are forced or switched off."""
        return TransformOptions.of(self.log_inputs, self.transform, self.limits)

    @property
    def sampling(self) -> Sampling | None:
        """The sampler's settings; None for MAP."""
        settings = Sampling(self.chains, self.draws, self.warmup, self.target_accept, self.seed)
        return settings if self.method == "nuts" else None

    def in_words(self) -> list[str]:
        """The keywords that differ from their defaults, apart from the model, the method and the seed."""
        given = {
            name: getattr(self, name) for name in COMMON if name not in ("model", "method", "seed")
        }
        given = {k: v for k, v in given.items() if to_json_data(v) != getattr(Options, k)}
        return [
            f"{name}={_spelled(value)}" for name, value in (given | dict(self.of_model)).items()
        ]

    def to_json(self) -> dict[str, object]:
        """Plain data. What cannot be written as such becomes an `Unsaved`."""
        given = [name for name in COMMON if name not in _VIEWS or getattr(self, name) is not None]
        return to_json_data({name: getattr(self, name) for name in given} | dict(self.of_model))

    @classmethod
    def from_json(cls, data: ByName) -> Self:
        """The inverse of `to_json`."""
        return cls.of(from_json_data(data))


COMMON = tuple(entry.name for entry in fields(Options) if entry.name != "of_model")
_VIEWS = ("log_inputs", "transform", "limits")


def _spelled(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_spelled(item)}" for key, item in value.items()) + "}"
    if is_distribution(value):
        return name_of(value)
    saved = to_json_data(value)
    return saved["__unsaved__"] if isinstance(saved, dict) else str(saved)


def by_name(option: str, given: object) -> ByName | None:
    """An option that is a dict, with any labelled array in it as a dict by label."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(f'{option}= must be a dict by name, such as {{"rho": ...}}.')
    return {str(name): _by_label(value) for name, value in given.items()}


def _by_label(value: object) -> object:
    if isinstance(value, xr.DataArray):
        labelled = value.dims in (("input",), ("term",)) and value.dims[0] in value.coords
        value = value.to_series() if labelled else value.values
    if isinstance(value, pd.Series) and pd.api.types.is_string_dtype(value.index):
        return value.to_dict()
    return value


@dataclass(frozen=True)
class Unsaved:
    """Stands for a function, or an intricate prior, that a file cannot hold."""

    description: str
    digest: str | None = None  # of a prior's draws, which tells it from another of its class


def distribution_class(name: str) -> type[dist.Distribution] | None:
    """A class of NumPyro's own distributions, and nothing else that a file might name."""
    for module in (dist, dist.truncated):
        member = getattr(module, name, None)
        if isinstance(member, type) and issubclass(member, dist.Distribution):
            return member
    return None


def to_json_data(value: object) -> Any:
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
                return {"__distribution__": name, "arguments": to_json_data(arguments)}
        except (TypeError, AttributeError):
            pass
        with float64_on_cpu():
            draws = np.asarray(value.sample(jax.random.key(0), (_DIGESTED,)), dtype=np.float32)
        return to_json_data(
            Unsaved(f"the prior {name}", hashlib.sha256(draws.tobytes()).hexdigest())
        )
    if isinstance(value, Unsaved):
        return {"__unsaved__": value.description} | (
            {"digest": value.digest} if value.digest else {}
        )
    if isinstance(value, Mapping):
        return {str(key): to_json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_data(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    if callable(value):
        return {"__unsaved__": f"the function {getattr(value, '__name__', 'trend')}"}
    return value


def from_json_data(value: object) -> Any:
    """The inverse of `to_json_data`."""
    if not isinstance(value, dict):
        return value
    if "__unsaved__" in value:
        return Unsaved(value["__unsaved__"], value.get("digest"))
    if "__distribution__" in value:
        family = distribution_class(value["__distribution__"])
        if family is None:
            return Unsaved(f"the prior {value['__distribution__']}")
        arguments = from_json_data(value["arguments"]).items()
        return family(**{k: np.asarray(v) if isinstance(v, list) else v for k, v in arguments})
    return {key: from_json_data(item) for key, item in value.items()}
