"""The `Prediction`: what an emulator expects at some points, and how sure it is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Labelled, named
from stilt_bayes.ensemble.quantities import Quantity
from stilt_bayes.fits.fit import Errors
from stilt_bayes.gp.components import Components
from stilt_bayes.models.common.predictor import covariance
from stilt_bayes.predictive import verdicts
from stilt_bayes.predictive.distribution import Derived, Index, Mixture
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import archive, limits, printing
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError, counted, warn
from stilt_bayes.support.steps import VALIDATE
from stilt_bayes.support.summary import Step, Summary, Verdict


class Prediction(Mixture):
    """The predictive distribution at some points. `Emulator.predict` makes it.

    It is a mixture over any regimes, and after NUTS over the draws. `mean` and `std` are led by
    `point`. With several variables, `prediction[name]` is one variable's own.
    """

    kind = "prediction"

    def __init__(
        self,
        predictive: Predictive,
        x: Float[np.ndarray, "point input"],
        labels: np.ndarray,
        own_samples: bool = False,
    ) -> None:
        """With `own_samples`, `sample` keeps the model's own errors."""
        self.own_samples = own_samples
        self.predictive, self.x, self.labels = predictive, x, labels
        self.ensemble, self.columns, self._points = predictive.runs, predictive.columns, labels
        self._batches = [part.at(x) for part in predictive.parts]
        mean, std = map(np.hstack, zip(*(batches.mean_and_std() for batches in self._batches)))
        self.moments = mean, std

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.predictive, self.x, self.labels, self.own_samples)

    def __getitem__(self, name: str) -> Self:
        """One variable's prediction."""
        return type(self)(self.predictive[name], self.x, self.labels, self.own_samples)

    __iter__ = None  # `[]` takes names, so Python must not count through it

    def _components(self) -> Iterator[tuple[Index, Components]]:
        for batches, at in zip(self._batches, self.columns.slices):
            predictor = batches.predictor
            if predictor.draws * predictor.regimes > 1 or predictor.outline.link is not None:
                yield from (((rows, at), mixture) for rows, mixture in batches.components())
            else:  # one component, whose moments are at hand
                mean, std = (x[None, :, at] for x in self.moments)
                yield (slice(None), at), Components(mean, std**2, predictor.outline.dof)

    @cached_property
    def regimes(self) -> xr.DataArray:
        """The probability of each regime, (point, regime). Most emulators have only one.

        Any rare runs are the last. Of several variables, they are those of the one that has most.
        """
        batches = max(self._batches, key=lambda batches: batches.predictor.regimes)
        count = batches.predictor.regimes
        chances = np.ones((len(self.x), count))
        for rows, mixture in batches.components() if count > 1 else ():
            assert mixture.weights is not None
            chances[rows] = mixture.weights[:count].T / count
        coords = {"point": self.labels, "regime": np.arange(1, count + 1)}
        return xr.DataArray(chances, coords, tuple(coords), name="probability")

    @property
    def regime_names(self) -> list[str]:
        """Each regime in words."""
        names = [f"regime {number}" for number in self.regimes["regime"].values]
        if self.predictive.rare_runs is None:
            return names
        return [*(names[:-1] if names[2:] else ["usual regime"]), "rare regime"]

    def first(self, count: int) -> Self:
        """The prediction at the first few points."""
        return type(self)(self.predictive, self.x[:count], self.labels[:count], self.own_samples)

    def by_regime(self) -> list[Components]:
        """The mixture, given each regime in turn."""
        mixture, count = self.predictive.at(self.x).mixture(), self.predictive.joint.regimes
        return [mixture.of_regime(regime, count) for regime in range(count)]

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self.predictive.at(self.x).sample(count, random)

    @property
    def points(self) -> pd.DataFrame:
        """The inputs, a row for each point."""
        return self.ensemble.space.table(self.x).set_axis(pd.Index(self.labels, name="point"))

    def sample(self, count: int = 100, seed: int = 0, *, held_out: bool | None = None) -> Labelled:
        """Series that the simulator might give, (sample, point, time).

        Each is correlated along time. The emulator's errors at different points are independent.
        They are its held-out errors, as in `derive`, unless this or `predict` has `held_out=False`.
        """
        if not self.own_samples if held_out is None else held_out:
            return Mixture.sample(self._with(Errors.HELD_OUT), count, seed)
        source = self._with(Errors.OWN)
        drawn = Mixture.sample(source, count, seed)
        if source.predictive.contradiction:
            warn(source.predictive.contradiction)
        return drawn

    def derive(self, quantity: Quantity, *, samples: int = 4000, seed: int = 0) -> Derived:
        """As `Distribution.derive`. The samples always have the emulator's held-out errors."""
        return Mixture.derive(self._with(Errors.HELD_OUT), quantity, samples=samples, seed=seed)

    def _with(self, errors: Errors) -> Self:
        if errors is self.predictive.errors:
            return self
        is_own = errors is Errors.OWN
        predictive = replace(self.predictive, errors=errors) if is_own else self.predictive.held_out
        return type(self)(predictive, self.x, self.labels)

    def covariance(self) -> xr.DataArray:
        """The covariance along time at each point, (point, time, time2).

        Scalar output gives the variance, (point,).
        """
        if not self.columns.is_series:
            raise InputError(
                "covariance() is for one series. For fields and several variables, use sample()."
            )
        result = self.covariances()
        if "time" not in self.mean.dims:
            return self._like_mean(result).drop_attrs(deep=False)
        if self.predictive.contradiction:
            warn(self.predictive.contradiction)
        coords = {**self.mean.coords, "time2": self.mean["time"].values}
        return xr.DataArray(result, coords, ("point", "time", "time2"), name="covariance")

    def covariances(self) -> Float[np.ndarray, "point column column"]:
        """`covariance` as unlabelled values, unchecked."""
        points, columns = self._shape
        remedy = "Ask for fewer points at a time, or use sample()."
        limits.check_values((points, columns, columns), "The covariance", remedy)
        result = np.empty((points, columns, columns))
        for rows, piece in self.predictive.at(self.x).results(covariance, width=columns**2):
            result[rows] = piece
        return result

    @cached_property
    def parameter_share(self) -> Labelled:
        """The share of the variance that is owed to the emulator's parameters. Zero after MAP."""
        share = np.maximum(self.moments[1] ** 2, TINY)
        for batches, at in zip(self._batches, self.columns.slices):
            for rows, mixture in batches.components():
                means = mixture.each()[0]
                means = means if mixture.weights is None else means * mixture.weights[..., None]
                by_draw = means.reshape(-1, batches.predictor.regimes, *means.shape[1:]).mean(
                    axis=1
                )
                share[rows, at] = (by_draw - by_draw[0]).var(axis=0) / share[rows, at]
        labelled = self.columns.label(share, ("point",), {"point": self.labels}, units=False)
        return named(labelled, "parameter_share")

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation, an interval, the points, and the chance of any regimes."""
        design = self.ensemble.design.isel(run=0, drop=True)
        points = xr.DataArray(self.x, design.coords, ("point", "input"))
        data = super().to_dataset(level).assign(points=points)
        chances = {f"regime_{i + 1}": ("point", row) for i, row in enumerate(self.regimes.values.T)}
        return data.assign(chances) if len(chances) > 1 else data

    def save(self, path: archive.PathLike) -> None:
        """Write the prediction, with its emulator, to one NetCDF file that `load` reads."""
        asked = self.predictive
        data = xr.Dataset({"points": (("point", "input"), self.x)}, {"point": self.labels})
        if asked.times is not None:
            data = data.assign_coords(time=asked.times)
        held_out = asked.errors is not Errors.OWN or (False if self.own_samples else None)
        settings = {"held_out": held_out, "noise": asked.noise}
        archive.save(path, self.kind, *asked.pack_with(data, settings, []))

    @classmethod
    def restore(cls, predictive: Predictive, data: xr.Dataset, settings: Metadata) -> Self:
        """The inverse of `save`."""
        time = TimeAxis.of(data["time"]).labels if "time" in data.coords else None
        asked, own_samples = predictive.asked(time, **settings), settings["held_out"] is False
        return cls(asked, data["points"].values, data["point"].values, own_samples)

    def verdict(self) -> Verdict:
        return verdicts.on_prediction(self.predictive, self.x)

    def _verdict_on_quantities(self) -> Verdict:
        return verdicts.on_prediction(self.predictive.held_out, self.x)

    def _step(self) -> Step:
        return VALIDATE

    def to_summary(self) -> Summary:
        if not self.columns.is_series:
            return super().to_summary()
        axis, end, when = self.columns.variables[0].axis, 0, ""
        if axis is not None:
            end = axis.nearest(None)
            when = f" At the last time, {axis.text[end]}:"
        rows = zip(self.labels[: printing.LISTED], *(a[:, end] for a in self.moments))
        lines = [
            "{}: {} ± {} (sd)".format(name, *printing.to_width(moments, moments[1]))
            for name, *moments in rows
        ]
        if self.regimes.sizes["regime"] > 1:
            chances, names = self.regimes.values, self.regime_names
            likeliest = zip(lines, chances.argmax(axis=1), chances.max(axis=1))
            lines = [f"{line}; {names[k]} with {p:.0%}" for line, k, p in likeliest]
        head = f"Prediction of {self.columns.title} at {counted(len(self.x), 'point')}.{when}"
        lines += [line.strip() for line in printing.more(len(self.x) - printing.LISTED)]
        return Summary(head, lines, self.verdict(), self._step())
