"""The `Projection`: the whole record, given the observations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from stilt_bayes.calibration.model.errors.factors import RUN_SCATTER, SCATTER
from stilt_bayes.calibration.model.errors.memory import Chains
from stilt_bayes.calibration.model.errors.slow import Slow
from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData
from stilt_bayes.calibration.model.latent import Sampled
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR
from stilt_bayes.calibration.posterior import conditional, saved
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.axes import periods
from stilt_bayes.gp.components import Components, Empirical
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import Noise, NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.distribution import Mixture
from stilt_bayes.support.arrays import pieces, spaced, stratified
from stilt_bayes.support.summary import Verdict

# So many draws of the posterior are mixed, unless they would hold more values than this.
_DRAWS, _LEAST_DRAWS, _VALUES = 400, 50, 10_000_000
_MOST_REPEATS = 10  # with which all draws give the usual sample of a derived quantity
_SAMPLES = (1000, 40_000)  # the least and the most that stand for a column's distribution


class Projection(Result, Mixture):
    """A mixture over a calibration's draws, whose data it shares. `Calibration.predict` makes it."""

    kind = "projection"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._seen = ObservationModel.from_dataset(self.data, self.ensemble)
        self._model, point = self._model_at(self.settings["setting"])
        self._subject, self._values = self._subject_at(point), self._draws()
        moments = self._at_draws(np.arange(len(self._values["theta"])), None)
        self._means, variances, self._sizes = moments.swapaxes(0, 1)
        self._variances = variances + self._noise**2
        self.columns = (
            self.ensemble.columns.as_anomalies() if self._moved else self.ensemble.columns
        )
        self._parts = list(self._by_variable())
        mean, variance = np.hstack([mixture.moments() for _, mixture in self._parts])
        self._settle(mean, np.sqrt(variance))

    @cached_property
    def _informed(self) -> bool:
        """Whether the observations correct the output. The simulator alone is as the runs say it is."""
        return bool(self.settings["discrepancy"] or self.data["corrects_simulator"])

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
        if not self._informed:
            model = replace(model, premises=model.premises.on_plain_scale())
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
    def _repeats(self) -> int:
        """The samples that each draw gives at once."""
        return int(np.clip(_VALUES // (_DRAWS * len(self.ensemble.columns)), 1, _MOST_REPEATS))

    def _at_draws(self, chosen: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
        """For some draws, their moments; or with a generator, samples. Any number shares one program."""
        model, subject, parts = self._model, self._subject, []
        lead, wants_paths = (_LEAST_DRAWS, self._repeats), random is not None
        for piece in pieces(len(chosen), _LEAST_DRAWS):
            values = {k: x[np.resize(chosen[piece], _LEAST_DRAWS)] for k, x in self._values.items()}
            randomness = conditional.Randomness.of(
                model, subject, lead, random or np.random.default_rng(0)
            )
            with numerics():
                both = conditional.moments_or_paths(
                    model, subject, values, randomness, np.bool_(wants_paths)
                )
            parts.append(np.asarray(both[wants_paths]))
        return np.concatenate(parts)[: len(chosen)]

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
        places, count = Locations.of(np.vstack(along)), len(columns)
        real = self.settings["discrepancy"] and f"own_{Slow.size}" in self.data
        anchored = [1.0 * part.levels().any() for part in self._moved.values()]
        return conditional.Subject(
            points=np.array([point]),
            sampled=Sampled(np.arange(count)[:, None], np.ones((count, 1))),
            places=places,
            periods=np.stack([np.ones(count), np.zeros(count)]),
            supports=Locations.of(np.unique(joined.matrix(), axis=0)),
            chains=conditional.chains_with(self._model, places) if real else None,
            series=Chains.of(places) if real and self._model.premises.timed else None,
            baselines=baselines,
            members=1.0 * (np.array(list(self._moved))[:, None] == columns.owners),
            anchored=np.array(anchored)[:, None],
            real=real,
            informed=self._informed,
        )

    @cached_property
    def _noise(self) -> Float[np.ndarray, "draw column"]:
        """On the error's scale, the sd of any scatter and any normal noise. Both are independent."""
        columns, premises = self.ensemble.columns, self._model.premises
        variance = np.zeros(self._means.shape)

        def squared(name: str, i: int) -> float:
            draws = self.data[f"own_{name}"]
            return float((draws.isel(variable=i, missing_dims="ignore") ** 2).mean())

        for i, seen in self._seen.parts.items():
            discrepancy, at, constant = self._seen.discrepancies[i], columns.slices[i], np.zeros(1)
            if self.settings["discrepancy"] and discrepancy.has_places:
                fine_sd = discrepancy.fine_sd(self.predictive.regressed.typical_sd[0])
                constant = squared(SCATTER, i) * fine_sd**2
            if self.settings["noise"] and isinstance(seen.noise, NormalNoise):
                if premises.noise_follows[i]:
                    sd = saved.of_variable(self._values, "noise_sd", i)
                    variance[:, at] = (sd * self._sizes[:, at]) ** 2
                elif seen.noise.sd is not None:
                    constant = constant + discrepancy.typical(seen.noise.sd**2)
                elif discrepancy.learns_noise(seen):
                    constant = constant + squared("noise_sd", i)
            level = self._links[i].back(self._means[:, at])
            variance[:, at] += constant * premises.scale.slope(level, columns.owners[at]) ** 2
        return np.sqrt(variance)

    @cached_property
    def _other_noise(self) -> list[int]:
        """The variables of which new observations are projected, with noise that is not normal."""
        parts = self._seen.parts.items() if self.settings["noise"] else ()
        return [i for i, part in parts if not isinstance(part.noise, NormalNoise)]

    def _typical_noise(self, i: int, which: np.ndarray) -> Noise:
        """A variable's, for the draws at some positions. A count is of the output's own unit."""
        noise = saved.noise_of(self._seen, i, {k: x[which] for k, x in self._values.items()})
        if (sd := self._seen.parts[i].noise.sd) is not None:
            noise = replace(noise, sd=np.sqrt(self._seen.discrepancies[i].typical(sd**2)))
        return replace(noise, step=None, covariance=None)

    def _observed(
        self, i: int, true: np.ndarray, which: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """New observations of one variable's columns, for the draws at some positions."""
        size = self._sizes[which, self.ensemble.columns.slices[i]]
        noise = self._typical_noise(i, which)
        return saved.observed(self._model.premises, i, noise, true, size, random)

    def _by_variable(self) -> Iterator[tuple[slice, Components | Empirical]]:
        """Where noise is not normal there is no closed form, so a large sample stands for it."""
        random = np.random.default_rng(0)
        for i, at in enumerate(self.ensemble.columns.slices):
            means, variances, link = self._means[:, at], self._variances[:, at], self._links[i]
            if i not in self._other_noise:
                is_idle = link.transform is None and np.isinf(link.limits).all()
                yield at, Components(means, variances, link=None if is_idle else link)
                continue
            count = int(np.clip(_VALUES // means.shape[1], *_SAMPLES))
            which = np.arange(count) % len(means)
            errors = np.sqrt(variances)[which] * random.standard_normal((count, means.shape[1]))
            noisy = self._observed(i, np.asarray(link.back(means[which] + errors)), which, random)
            # The sample's mean may never settle under heavy tails, which leave the true one as it is.
            centre = means if self._seen.parts[i].noise.heavy_tailed else noisy
            centre = np.maximum(centre.mean(axis=0), noisy.min(axis=0))
            yield at, Empirical(np.sort(noisy, axis=0), centre)

    def _limits(self, i: int) -> np.ndarray:
        """A variable's floor and ceiling. Anomalies have none, and noisy observations at most a floor."""
        premises, link, none = self._model.premises, self.predictive.links[i], [-np.inf, np.inf]
        if i in self._moved:
            return np.array(none)
        if self.settings["noise"]:
            is_floored = (
                premises.noise_is_floored[i] if i in self._seen.parts else premises.floor[i] == 0
            )
            return np.array([0.0, np.inf] if is_floored else none)
        limits = np.array(none if link is None else link.limits)
        if premises.floor[i] < 0:
            limits[0] = -np.inf
        limits[0] = np.fmax(limits[0], premises.floor[i])
        # A scale moves any limit but zero.
        return np.where(limits == 0, 0.0, none) if "own_scale" in self.data else limits

    @cached_property
    def _links(self) -> list[Link]:
        """For each variable, the way from the error's scale to the user's."""
        scale = self._model.premises.scale
        return [scale.link(i, self._limits(i)) for i in range(len(scale.powers))]

    def _components(self) -> Iterator[tuple[slice, Components | Empirical]]:
        return iter(self._parts)

    def _paths(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Joint samples (sample, column) before any noise that is not normal, and the draw of each."""
        chosen = random.permutation(len(self._values["theta"]))[:count]
        rounds = math.ceil(count / (len(chosen) * self._repeats))
        paths = (self._at_draws(chosen, random).swapaxes(0, 1) for _ in range(rounds))
        drawn, which = (
            np.vstack([x.reshape(-1, x.shape[-1]) for x in paths])[:count],
            np.resize(chosen, count),
        )
        drawn = drawn + self._noise[which] * random.standard_normal(drawn.shape)
        each = zip(self._links, self.ensemble.columns.slices)
        return np.hstack([link.back(drawn[:, at]) for link, at in each]), which

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        drawn, which = self._paths(count, random)
        for i in self._other_noise:
            at = self.ensemble.columns.slices[i]
            drawn[:, at] = self._observed(i, drawn[:, at], which, random)
        return drawn

    def measured(
        self, seen: ObservationModel, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draws (draw, observation) of what some other observations of the real system may be.

        Their noise is their own, if they and the calibration's both state it. Otherwise it is the
        calibration's.
        """
        (drawn, which), parts = self._paths(count, random), []
        for i, part in seen.parts.items():
            at, noise = self.ensemble.columns.slices[i], part.noise
            if i in self._seen.parts:
                typical = self._typical_noise(i, which)
                is_stated = noise.sd is not None and self._seen.parts[i].noise.sd is not None
                noise = replace(
                    noise if is_stated else typical, shape=typical.shape, step=noise.step
                )
            if noise.lacks_sd:  # a field's scatter stands in for it
                noise = replace(noise, sd=np.zeros(len(part)))
            true, size = drawn[:, at] @ part.weights.T, self._sizes[which, at] @ part.weights.T
            true -= self._of_anchors(i, drawn[:, at])
            parts.append(saved.observed(self._model.premises, i, noise, true, size, random))
        return np.hstack(parts)

    def _of_anchors(self, i: int, series: np.ndarray) -> np.ndarray | float:
        """The mean of some anomalies (draw, column) where the calibration's observations lost their own."""
        if (seen := self._moved.get(i)) is None or seen.anchor is None:
            return 0.0
        anchor = seen.anchor * (seen.settings == self.settings["setting"]).all(axis=1)
        times = self.ensemble.columns.variables[i].elapsed
        return (series @ (anchor @ periods.interpolation(times, seen.elapsed)))[:, None]
