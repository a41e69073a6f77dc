"""The `Distribution`: the one form of predictions, projections, propagations and what is derived."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.ensemble import labels, quantities
from stilt_bayes.ensemble.columns import unlabelled
from stilt_bayes.ensemble.quantities import Quantity
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.gp import components
from stilt_bayes.support import archive, limits, printing
from stilt_bayes.support.errors import InputError, check_count, check_level, warn

_DERIVED_BATCH = 8_000_000  # values of sampled series that are held at once

Threshold = float | xr.DataArray | None


class Distribution(ABC):
    """What the output, or a quantity of it, may be. Scalar output has no `time` dimension.

    Attributes:
        mean, std: DataArrays.
    """

    mean: xr.DataArray
    std: xr.DataArray

    @abstractmethod
    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(level, ...), with as many values for each as `mean` has."""

    @abstractmethod
    def _chance(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """The probability of lying between two arrays in the shape of `mean`."""

    @abstractmethod
    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(sample, ...), with as many values for each as `mean` has."""

    def _like_mean(self, values: np.ndarray, **lead: np.ndarray) -> xr.DataArray:
        like = self.mean
        values = values.reshape((*map(len, lead.values()), *like.shape))
        found = xr.DataArray(values, like.coords, (*lead, *like.dims), like.name, like.attrs)
        return found.assign_coords(lead)

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Quantiles like `mean` for one probability, and led by `quantile` for several."""
        levels = components.check_quantiles(q)
        limits.check_values(
            (len(levels), self.mean.size), "The quantiles", "Ask for fewer at a time."
        )
        found = self._quantiles(levels)
        return self._like_mean(found, quantile=levels) if np.ndim(q) else self._like_mean(found)

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the central interval that holds `level`."""
        tail = check_level(level)
        lower, upper = self._quantiles(np.array([tail, 1 - tail]))
        return self._like_mean(lower), self._like_mean(upper)

    def probability(self, *, above: Threshold = None, below: Threshold = None) -> xr.DataArray:
        """The chance of a value above one threshold, below one, or between the two; like `mean`."""
        if above is None and below is None:
            raise InputError("Give a threshold, as in above=2.0 or below=0.")
        low, high = (
            self._threshold("above", above, -np.inf),
            self._threshold("below", below, np.inf),
        )
        if (low > high).any():
            raise InputError("No value is both above= and below= these. Ask for each on its own.")
        chance = self._like_mean(np.clip(self._chance(low, high), 0, 1))
        return chance.drop_attrs(deep=False).rename("probability")

    def _threshold(self, option: str, given: Threshold, default: float) -> np.ndarray:
        try:
            if isinstance(given, xr.DataArray):
                given = given.broadcast_like(self.mean).transpose(*self.mean.dims)
            values = np.broadcast_to(
                np.asarray(default if given is None else given, float), self.mean.shape
            )
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if np.isnan(values).any():
            raise InputError(f"{option}= needs a number, or one for each value, not {given!r:.60}.")
        return values

    def sample(self, count: int = 100, seed: int = 0) -> xr.DataArray:
        """Joint samples, led by `sample`. Each series is correlated along time."""
        count = check_count("count", count)
        limits.check_values((count, self.mean.size), "The sample", "Ask for fewer at a time.")
        drawn = self._draw(count, np.random.default_rng(seed))
        return self._like_mean(drawn, sample=np.arange(count))

    def derive(self, quantity: Quantity, *, samples: int = 4000, seed: int = 0) -> "Derived":
        """The distribution of a quantity of the series, from joint samples.

        Args:
            quantity: A function of one labelled series, such as `lambda y: y.max("time")`; or a
                formula, such as "mean(2081:2100) - mean(1995:2014)".
            samples: How many series to draw.
            seed: The seed of the draws.
        """
        count, random = check_count("samples", samples, 2), np.random.default_rng(seed)
        lead = ["sample", *(["point"] if "point" in self.mean.dims else [])]
        size, parts = min(max(_DERIVED_BATCH // self.mean.size, 1), count), []
        for start in range(0, count, size):
            series = self._like_mean(self._draw(size, random), sample=start + np.arange(size))
            parts.append(quantities.derive(quantity, series, lead))
            limits.check_values((count, parts[0][0].size), "The sample", "Lower samples=.")
        return Derived(xr.concat(parts, "sample")[:count])

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation and an interval, in one dataset."""
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return xr.Dataset(parts, attrs={"level": level})

    def last(self) -> list[str]:
        """The distribution in words, at the last value of any dimension: a line for each point."""
        data, where = self.to_dataset(), ""
        for dim in self.mean.dims:
            if dim != "point":
                index = data.indexes.get(dim)
                data = data.isel({dim: -1 if index is None else index.argmax()})
                label = TimeAxis(data[dim].values[None]).text[0] if dim == "time" else ""
                where += f" at {label or f'{dim} {data[dim].values}'}"
        title = labels.with_unit(
            str(self.mean.name or "quantity"), self.mean.attrs.get("units", "")
        )
        points = (
            [f", point {name}" for name in data["point"].values] if "point" in data.dims else [""]
        )
        columns = (np.ravel(data[name])[:10] for name in ("mean", "lower", "upper"))
        lines = [
            f"{title}{where}{point}: {mean:.6g}, with a 95% interval of {lower:.6g} to {upper:.6g}"
            for point, mean, lower, upper in zip(points, *columns)
        ]
        return lines + printing.more(len(points) - 10)

    def __repr__(self) -> str:
        return "\n".join(self.last())


class Mixture(Distribution):
    """A mixture of transformed normals or Student-t's."""

    @abstractmethod
    def _components(self) -> Iterator[tuple[slice, components.Components]]:
        """Slices of the first axis of `mean`, each with its mixture."""

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        found = np.empty((len(levels), *unlabelled(self.mean).shape))
        for rows, mixture in self._components():
            for whole, level in zip(found, levels):
                whole[rows] = mixture.quantile(level)
        return found

    def _chance(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        found = np.empty(unlabelled(self.mean).shape)
        above, below = above.reshape(found.shape), below.reshape(found.shape)
        for rows, mixture in self._components():
            found[rows] = mixture.chance(above[rows], below[rows])
        return found


class Derived(Distribution):
    """The distribution of a derived quantity, known by its samples. `derive` makes it.

    Attributes:
        samples: DataArray, led by `sample`.
    """

    kind = "derived"

    def __init__(self, samples: xr.DataArray) -> None:
        self.samples = samples
        self.mean = samples.mean("sample", skipna=False, keep_attrs=True)
        self.std = samples.std("sample", skipna=False, keep_attrs=True)
        if (share := float(samples.isnull().mean())) > 0:
            warn(
                f"The quantity is NaN in {share:.1%} of the samples, so there its mean and quantiles "
                "are too. Let the function give a number in every case."
            )

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.quantile(self.samples.values, levels, axis=0)

    def _chance(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.mean((self.samples.values > above) & (self.samples.values < below), axis=0)

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.samples.values[np.resize(random.permutation(len(self.samples)), count)]

    def save(self, path: archive.PathLike) -> None:
        """Write the samples to a NetCDF file, which `load` reads."""
        data = self.samples.to_dataset(name="samples")
        archive.save(path, self.kind, {"result": data}, {"name": self.samples.name})
