"""The scene of a calibration: its projection at any setting of the controls, and the risk of a limit."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from stilt_bayes.analysis.controls import ControlSpace
from stilt_bayes.calibration.posterior import asking
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.projection import Projection
from stilt_bayes.decisions.goals import USUAL_RISK, Limit, Series, quantity_of
from stilt_bayes.ensemble.columns import arrays_of
from stilt_bayes.explorer.scene import LEVEL, Finding, Frame, Scene
from stilt_bayes.support import printing

# Futures that a risk is counted in: as many as `derive` takes, unless they would hold more values than this.
_FUTURES, _LEAST_FUTURES, _VALUES = 4000, 400, 8_000_000
_PASSING = 0.2  # about the share of the futures that pass the limit which the page starts with


class Forecasts(Scene):
    name, verb, curve = "calibration", "project", "projection"

    def __init__(
        self, calibration: Calibration, limit: str | None = None, file: str | None = None
    ) -> None:
        self.calibration, self.runs, self.file = calibration, calibration.ensemble, file
        seen = calibration.observations
        self.shown, self.observed, self.anomalies = seen.controls, seen.parts, seen.anomalies
        self.output = seen.less_baselines(self.runs.y)
        self.controls = ControlSpace.of(calibration.predictive, self.shown)
        self.prior = self.controls.prior
        draws = calibration.joint_inputs().rename_axis("point")
        self.matching = f"{len(draws):,} draws of the posterior", draws
        self.limit = self._example() if limit is None else limit

    @cached_property
    def start(self) -> Float[np.ndarray, " input"]:
        """The first observed setting. A control that has none starts in its middle."""
        seen, x = self.calibration.observations, self.prior.lower.copy()
        if not seen.is_stated.all():
            x = self.rounded(self.controls.at(x[None], self.controls.centre())[0])
        x[self.shown[seen.is_stated]] = seen.settings[0, seen.is_stated]
        return x

    def _projection(self, x: np.ndarray) -> Projection:
        return self.calibration.project(x[None, self.shown])[0]

    def _futures(self, projection: Projection) -> Series:
        count = int(np.clip(_VALUES // len(self.runs.columns), _LEAST_FUTURES, _FUTURES))
        each = zip(self.runs.columns.variables, arrays_of(projection.sample(count)))
        return np.hstack([variable.flat(samples) for variable, samples in each])

    def _example(self) -> str:
        """A limit on the first variable that may well be passed, to show what can be typed."""
        columns = self.runs.columns
        first = columns.variables[0]
        formula = f"{first.name}: " * (len(columns.variables) > 1) + "max()"
        formula = first.name if len(first) == 1 else formula
        values = quantity_of(formula, self._futures(self._projection(self.start)), columns).values
        values = np.nanmax(values.reshape(len(values), -1), axis=1)
        threshold = printing.to_width([np.quantile(values, 1 - _PASSING)], np.ptp(values) * 2)[0]
        return f"{formula} > {threshold}"

    def at(self, x: Float[np.ndarray, " input"], limit: str = "") -> Frame:
        event = Limit.of(limit, USUAL_RISK, self.runs) if limit.strip() else None
        x = self.kept(x)
        projection, finding = self._projection(x), None
        if event is not None:
            passed = event.margins(self._futures(projection), self.runs.columns) > 0
            detail = f"That is the chance of {event.text}, in {len(passed):,} sampled futures."
            finding = Finding(f"Risk: {printing.percent(passed.mean())}", detail)
        verdict, seen = projection.verdict(), self.calibration.observations
        assert verdict is not None
        is_outside = self.runs.space.outside(asking.points_at(x[None, self.shown], seen)).any()
        command, python = self.code(x, bool(is_outside), _asking_for(event))
        return Frame(
            answer=projection,
            band=projection.band(LEVEL),
            nearest=self.runs.y[:0],
            observed=seen.take(projection.outlooks[0].at.observed).parts,
            verdict=verdict,
            finding=finding,
            lines=self.following(x),
            inputs=self.table(x[None]),
            command=command,
            python=python,
        )


def _asking_for(event: Limit | None) -> list[str]:
    """The options by which `project` gives its chance. It has none for "in any cell"."""
    if event is None or event.is_of_cells:
        return []
    side = "--above" if event.sign > 0 else "--below"
    return ["--derive", event.formula.strip(), side, repr(event.threshold)]
