"""The `Projection`: the whole record, given the observations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR, RUN_SCATTER, SCATTER
from stilt_bayes.calibration.posterior import conditional, saved
from stilt_bayes.emulator.results import Result
from stilt_bayes.gp.components import Components, Empirical
from stilt_bayes.gp.link import Link, Links, joined_links, make_link
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.distribution import Mixture
from stilt_bayes.support.arrays import spaced, stratified
from stilt_bayes.support.summary import Verdict

# So many draws of the posterior are mixed, unless they would hold more values than this.
_DRAWS, _LEAST_DRAWS, _VALUES = 400, 50, 10_000_000
_SAMPLES = (1000, 40_000)  # the least and the most that stand for a column's distribution


class Projection(Result, Mixture):
    """A mixture over a calibration's draws, whose data it shares. `Calibration.predict` makes it."""

    kind = "projection"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._seen = ObservationModel.from_dataset(self.data, self.ensemble)
        self._model, point = self._model_at(self.settings["setting"])
        self._subject = self._subject_at(point)
        self._values = self._draws()
        with numerics():
            moments = conditional.moments(self._model, self._subject, self._values)
        means, variances = np.asarray(moments).swapaxes(0, 1)
        self._mixture = Components(means, variances + self._noise**2, link=self._limits)
        self.columns = (
            self.ensemble.columns.as_anomalies() if self._moved else self.ensemble.columns
        )
        self._parts = (
            list(self._by_variable()) if self._other_noise else [(slice(None), self._mixture)]
        )
        mean, variance = np.hstack([mixture.moments() for _, mixture in self._parts])
        self._settle(mean, np.sqrt(variance))

    def verdict(self) -> Verdict | None:
        """Its calibration's. A file of an earlier format has none."""
        return Verdict.from_json(self.settings.get("verdict"))

    def predictor(self) -> Predictor:
        """The emulator, with the errors that the calibration gave it."""
        return self.predictive.regressed.joint

    def _model_at(self, setting: Sequence[float]) -> tuple[CalibrationData, int]:
        """The calibration's model over all columns, and which of its points has this setting."""
        every, controls = np.arange(len(self.ensemble.columns)), self._seen.controls
        model = saved.model_of(self.data, self._seen, self.predictor(), every)
        points, maps = np.asarray(model.points), np.asarray(model.maps)
        if not (observed := (points[:, controls] == setting).all(axis=1)).any():
            # A setting that was not observed is one more point, on which no summary depends.
            points, maps = np.vstack([points, points[:1]]), np.vstack([maps, 0 * maps[:1]])
            points[-1, controls], observed = setting, np.r_[observed, True]
        return replace(model, points=points, maps=maps), int(observed.argmax())

    def _draws(self) -> Values:
        """Some draws of the inputs and of the model's own parameters."""
        draws = saved.draws_of(self.data)
        most = np.clip(_VALUES // len(self.ensemble.columns), _LEAST_DRAWS, _DRAWS)
        chosen = spaced(len(draws["theta"]), int(most))
        values = {name: x[chosen] for name, x in draws.items()}
        values[ERROR_FACTOR] = np.maximum(values[ERROR_FACTOR], self.data["least_factor"].item())
        if RUN_SCATTER in values:
            values[RUN_SCATTER] = np.maximum(values[RUN_SCATTER], self.data["least_factor"].item())
        return values | {"uniform": stratified(len(chosen), np.random.default_rng(0))}

    @cached_property
    def _moved(self) -> dict[int, Observations]:
        """The observations that are anomalies, by the position of their variable."""
        return {i: part for i, part in self._seen.parts.items() if part.baseline is not None}

    def _subject_at(self, point: int) -> conditional.Subject:
        columns, each = self.ensemble.columns, self._seen.discrepancies
        along = [discrepancy.along(self.settings["setting"]).matrix() for discrepancy in each]
        supports = [
            self._model.knots.matrix(),
            *(x[discrepancy.supports()] for x, discrepancy in zip(along, each)),
        ]
        joined = Locations.of(np.vstack(supports))
        joined.amplitude[:] = 1
        baselines = np.zeros((len(self._moved), len(columns)))
        for row, (i, part) in zip(baselines, self._moved.items()):
            row[columns.slices[i]] = part.baseline
        return conditional.Subject(
            point=np.asarray(point),
            places=Locations.of(np.vstack(along)),
            supports=Locations.of(np.unique(joined.matrix(), axis=0)),
            baselines=baselines,
            members=1.0 * (np.array(list(self._moved))[:, None] == columns.owners),
            anchored=np.array([1.0 * part.levels().any() for part in self._moved.values()])[
                :, None
            ],
            real=self.settings["discrepancy"] and "own_discrepancy_sd" in self.data,
        )

    @cached_property
    def _noise(self) -> np.ndarray:
        """The sd of what is independent between columns: any scatter, and any normal noise."""
        variance = np.zeros(len(self.ensemble.columns))

        def squared(name: str, i: int) -> float:
            draws = self.data[f"own_{name}"]
            return float((draws.isel(variable=i, missing_dims="ignore") ** 2).mean())

        for i, seen in self._seen.parts.items():
            discrepancy, at = self._seen.discrepancies[i], self.ensemble.columns.slices[i]
            if self.settings["discrepancy"] and SCATTER in discrepancy.parameters(seen):
                variance[at] = (
                    squared(SCATTER, i)
                    * discrepancy.fine_sd(self.predictive.regressed.typical_sd[0]) ** 2
                )
            if not self.settings["noise"] or seen.noise.kind != "normal":
                continue
            if seen.noise.sd is not None:
                variance[at] += discrepancy.typical(seen.noise.sd**2)
            elif "noise_sd" in discrepancy.parameters(seen):
                variance[at] += squared("noise_sd", i)
        return np.sqrt(variance)

    @cached_property
    def _other_noise(self) -> list[int]:
        """The variables of which new observations are projected, with noise that is not normal."""
        parts = self._seen.parts.items() if self.settings["noise"] else ()
        return [i for i, part in parts if part.noise.kind != "normal"]

    def _observed(
        self, i: int, true: np.ndarray, which: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """New observations of one variable's columns, for the draws at some positions.

        A count is a whole number of the output's own unit.
        """
        noise = saved.noise_of(self._seen, i, {k: x[which] for k, x in self._values.items()})
        if (sd := self._seen.parts[i].noise.sd) is not None:
            noise = replace(noise, sd=np.sqrt(self._seen.discrepancies[i].typical(sd**2)))
        return replace(noise, step=None).sample(true, random)

    def _by_variable(self) -> Iterator[tuple[slice, Components | Empirical]]:
        """With such noise there is no closed form, so a large sample stands for the distribution."""
        random = np.random.default_rng(0)
        for i, at in enumerate(self.ensemble.columns.slices):
            mixture = self._mixture.at(at)
            if i not in self._other_noise:
                yield at, mixture
                continue
            count = int(np.clip(_VALUES // mixture.means.shape[1], *_SAMPLES))
            which = np.arange(count) % len(mixture.means)
            errors = np.sqrt(mixture.variances)[which] * random.standard_normal(
                (count, mixture.means.shape[1])
            )
            noisy = self._observed(i, mixture.means[which] + errors, which, random)
            # The sample's mean may never settle under heavy tails, which leave the true one as it is.
            symmetric = not self._seen.parts[i].noise.positive
            yield (
                at,
                Empirical(
                    np.sort(noisy, axis=0), (mixture.means if symmetric else noisy).mean(axis=0)
                ),
            )

    @property
    def _limits(self) -> Link | Links | None:
        """The output's floor and ceiling. They do not bind anomalies or noisy observations."""

        def clipping(i: int, link: Link | None) -> Link | None:
            if i in self._moved or self.settings["noise"]:
                return None
            if i in self._seen.parts and self._seen.parts[i].noise.positive:
                floor, ceiling = (0.0, np.inf) if link is None else map(float, link.limits)
                link = make_link(np.empty(0), limits=(max(floor, 0.0), ceiling))
            if link is None:
                return None
            limits = link.limits
            if "own_scale" in self.data:  # which moves any limit but zero
                limits = np.where(limits == 0, 0.0, [-np.inf, np.inf])
            return replace(link, limits=limits, transform=None)

        links = [clipping(i, link) for i, link in enumerate(self.predictive.links)]
        return joined_links(links, [len(variable) for variable in self.ensemble.columns.variables])

    def _components(self) -> Iterator[tuple[slice, Components | Empirical]]:
        return iter(self._parts)

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        model, chosen = self._model, random.permutation(len(self._values["theta"]))[:count]
        lead = len(chosen), math.ceil(count / len(chosen))
        errors = len(model.points), model.emulator.outline.rank
        shapes = errors, self._subject.supports.time.shape, model.summaries.shape
        which = random.integers(model.emulator.draws, size=lead)
        noise = which, *(random.standard_normal(lead + shape) for shape in shapes)
        values = {name: array[chosen] for name, array in self._values.items()}
        with numerics():
            paths = conditional.paths(model, self._subject, values, noise)
        drawn = np.asarray(paths).swapaxes(0, 1).reshape(-1, paths.shape[-1])[:count]
        drawn = self._mixture.back(drawn + self._noise * random.standard_normal(drawn.shape))
        for i in self._other_noise:
            at = self.ensemble.columns.slices[i]
            drawn[:, at] = self._observed(i, drawn[:, at], np.resize(chosen, count), random)
        return drawn
