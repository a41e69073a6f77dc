"""The `Projection`: the whole record, given the observations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stilt_bayes.calibration import conditional, format1
from stilt_bayes.calibration.likelihood import ERROR_FACTOR, CalibrationData
from stilt_bayes.calibration.reduction import control_features
from stilt_bayes.emulator.distribution import Mixture
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.gp.components import Components
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.predictor import spaced

_DRAWS = 400  # of the posterior
_SUPPORTS = 160  # times at which a sample of the discrepancy is drawn


class Projection(Result, Mixture):
    """A mixture over a calibration's draws, whose data it shares. `Calibration.predict` makes it."""

    kind = "projection"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._seen = Observations.from_dataset(self.data, self.ensemble.columns)
        self._problem = self._pose(self.settings["setting"])
        with numerics():
            means, variances = np.asarray(conditional.moments(*self._problem)).swapaxes(0, 1)
        self._mixture = Components(means, variances + self._noise**2, link=self._limits)
        columns = self.ensemble.columns
        if self._seen.baseline is not None:
            columns = replace(columns, name=f"{columns.name} anomaly")
        mean, variance = self._mixture.moments()
        self.mean, self.std = columns.label(mean), columns.label(np.sqrt(variance))

    @property
    def _noise(self) -> float:
        """The typical sd of a new observation, if that is what is projected."""
        if not self.settings["noise"]:
            return 0.0
        sd = self.data["own_noise_sd"].values if self._seen.sd is None else self._seen.sd
        return float(np.sqrt(np.mean(sd**2)))

    @property
    def _limits(self) -> Link | None:
        """The output's floor and ceiling. They do not bind anomalies or noisy observations."""
        link = self.emulator.view.link
        if link is None or self._seen.baseline is not None or self.settings["noise"]:
            return None
        limits = link.limits
        if "own_scale" in self.data:  # which moves any limit but zero
            limits = np.where(limits == 0, 0.0, [-np.inf, np.inf])
        return replace(link, limits=limits, transform=None)

    def _pose(
        self, setting: list[float]
    ) -> tuple[CalibrationData, conditional.Subject, Values, np.ndarray]:
        emulator, seen = self.emulator, self._seen
        saved = {str(name): array.values for name, array in self.data.items()}
        points, maps, text = saved["points"], saved["maps"], saved["switches"]
        matches = np.flatnonzero((points[:, seen.controls] == setting).all(axis=1))
        if not matches.size:
            # A setting that was not observed is one more point, on which no summary depends.
            points, maps = np.vstack([points, points[:1]]), np.vstack([maps, 0 * maps[:1]])
            points[-1, seen.controls], matches = setting, np.array([len(points) - 1])
        numeric = np.setdiff1d(saved["free"], text)
        x = saved["posterior"].reshape(-1, points.shape[1])
        chosen = spaced(len(x), int(np.clip(1e7 // maps.shape[-1], 50, _DRAWS)))
        own = [name for name in saved if name.startswith("own_") or name == ERROR_FACTOR]
        values = {name.removeprefix("own_"): saved[name].ravel()[chosen] for name in own}
        values["theta"] = x[chosen][:, numeric]
        values["luck"] = (np.random.default_rng(0).permutation(len(chosen)) + 0.5) / len(chosen)

        times = self.ensemble.columns.elapsed
        features = control_features(emulator, seen, np.array([setting]))
        places = np.column_stack([times, np.tile(features, (len(times), 1))])
        some = self.ensemble.columns.order[
            np.linspace(0, len(times) - 1, _SUPPORTS).round().astype(int)
        ]
        supports = np.unique(np.vstack([places[some], saved["knots"]]), axis=0)
        real = self.settings["discrepancy"] and "discrepancy_sd" in values
        subject = conditional.Subject(
            matches[0], places, supports, seen.baseline, bool(seen.levels().size), real
        )

        if self.settings.get("held_out"):
            predictor = emulator.regressed.believed(emulator.pooled)
        else:
            predictor = format1.predictor_of(emulator, self.data)
        self._outline = predictor.draws, predictor.outline.rank
        emulated = predictor.surrogate, predictor.states, points, numeric, text, x[:0]
        observed = maps, saved["summaries"], np.zeros(3), saved["knots"], saved["knot_maps"]
        return (
            CalibrationData(*emulated, {}, *observed, emulator.prepare),
            subject,
            values,
            x[chosen][:, text],
        )

    def _components(self) -> Iterator[tuple[slice, Components]]:
        yield slice(None), self._mixture

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        (data, subject, values, categories), (draws, rank) = self._problem, self._outline
        chosen = random.permutation(len(categories))[:count]
        lead = len(chosen), -(-count // len(chosen))
        shapes = (len(data.points), rank), (len(subject.supports),), data.summaries.shape
        noise = (
            random.integers(draws, size=lead),
            *(random.standard_normal(lead + s) for s in shapes),
        )
        values = {name: array[chosen] for name, array in values.items()}
        with numerics():
            drawn = np.asarray(conditional.paths(data, subject, values, categories[chosen], noise))
        drawn = drawn.swapaxes(0, 1).reshape(-1, drawn.shape[-1])[:count]
        return self._mixture.back(drawn + self._noise * random.standard_normal(drawn.shape))
