"""The `Projection`: the whole record, given the observations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from stilt_bayes.calibration import conditional, discrepancy, format1
from stilt_bayes.calibration.likelihood import ERROR_FACTOR, SCATTER, CalibrationData
from stilt_bayes.calibration.posing import fine_errors
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.gp.components import Components
from stilt_bayes.gp.link import Link, Links, side_by_side
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.predictive.distribution import Mixture
from stilt_bayes.support.arrays import spaced
from stilt_bayes.views.thinning import spread_out

_DRAWS = 400  # of the posterior
_SUPPORTS = 160  # columns of a variable at which a sample of the discrepancy is drawn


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
        self.columns = self.ensemble.columns
        if self._seen.baseline is not None and len(self.columns.variables) == 1:
            own = self.ensemble.variable
            self.columns = Columns((replace(own, name=f"{own.name} anomaly"),))
        mean, variance = self._mixture.moments()
        self._settle(mean, np.sqrt(variance))

    @cached_property
    def _noise(self) -> np.ndarray:
        """The sd of what is independent between columns: a field's scatter, and any new observation's."""
        columns = self.ensemble.columns
        variance = np.zeros(len(columns))

        def squared(name: str, i: int) -> float:
            draws = self.data[f"own_{name}"]
            return float((draws.isel(variable=i, missing_dims="ignore") ** 2).mean())

        for i, seen in self._seen.split(columns).items():
            at = columns.slices[i]
            if seen.position is not None and self.settings["discrepancy"]:
                variance[at] = squared(SCATTER, i) * fine_errors(self.emulator)[at] ** 2
            if self.settings["noise"] and seen.sd is not None:
                variance[at] += (
                    np.mean(seen.sd**2) if seen.position is None else np.median(seen.sd**2)
                )
            elif self.settings["noise"] and seen.position is None:
                variance[at] += squared("noise_sd", i)
        return np.sqrt(variance)

    @property
    def _limits(self) -> Link | Links | None:
        """The output's floor and ceiling. They do not bind anomalies or noisy observations."""
        columns = self.ensemble.columns
        found: list[Link | None] = []
        for part, at in zip(self.emulator.parts, columns.slices):
            link = part.fit.view.link
            anomaly = self._seen.baseline is not None and self._seen.baseline[at].any()
            if link is None or anomaly or self.settings["noise"]:
                found.append(None)
                continue
            limits = link.limits
            if "own_scale" in self.data:  # which moves any limit but zero
                limits = np.where(limits == 0, 0.0, [-np.inf, np.inf])
            found.append(replace(link, limits=limits, transform=None))
        return side_by_side(found, [len(part) for part in columns.variables])

    def _subject(self, point: int, setting: list[float], knots: np.ndarray) -> conditional.Subject:
        runs, columns, seen = self.ensemble, self.ensemble.columns, self._seen
        controls = discrepancy.control_features(runs, seen, np.array([setting]))
        sizes = discrepancy.amplitude(runs)
        elapsed = np.concatenate([own.elapsed for own in columns.variables])
        positions = np.concatenate([own.positions for own in columns.variables])
        places = discrepancy.rows(elapsed, controls, positions, sizes, columns.owners)
        supports = [knots]
        for part, at in columns.items():
            some = part.order[np.linspace(0, len(part) - 1, _SUPPORTS).round().astype(int)]
            if part.is_field:
                times = part.elapsed / (np.ptp(part.elapsed) or 1)
                some = spread_out(np.column_stack([times, part.positions]), _SUPPORTS)
            supports.append(places[at][some])
        joined = np.vstack(supports)
        joined[:, -2] = 1
        moved = {i: own for i, own in seen.split(columns).items() if own.baseline is not None}
        members = 1.0 * (np.array(list(moved))[:, None] == columns.owners)
        baselines = members * (0 if seen.baseline is None else seen.baseline)
        anchored = np.array([1.0 * bool(own.levels().size) for own in moved.values()])[:, None]
        real = self.settings["discrepancy"] and "own_discrepancy_sd" in self.data
        return conditional.Subject(
            np.asarray(point), places, np.unique(joined, axis=0), baselines, members, anchored, real
        )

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
        values = {
            name.removeprefix("own_"): saved[name].reshape(len(x), *saved[name].shape[2:])[chosen]
            for name in own
        }
        values["theta"] = x[chosen][:, numeric]
        values["luck"] = (np.random.default_rng(0).permutation(len(chosen)) + 0.5) / len(chosen)
        knots = saved["knots"]
        if "summary_owners" not in saved:  # format 1 has only times and controls
            knots = discrepancy.rows(knots[:, 0], knots[:, 1:])
        owners = saved.get("summary_owners", np.zeros(maps.shape[1], dtype=int))
        subject = self._subject(matches[0], setting, knots)

        if self.settings.get("held_out"):
            predictor = emulator.predictive.regressed.joint
        else:
            predictor = format1.predictor_of(emulator, self.data)
        self._outline = predictor.draws, predictor.outline.rank
        emulated = predictor.surrogate, predictor.states, points, numeric, text, x[:0]
        observed = maps, saved["summaries"], np.zeros((1, 3)), owners, self.ensemble.columns.owners
        return (
            CalibrationData(*emulated, {}, *observed, knots, saved["knot_maps"], predictor.inputs),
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
