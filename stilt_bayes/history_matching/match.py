"""The `HistoryMatch`: the inputs that are not ruled out, after one wave or several."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.history_matching.cutoff import largest
from stilt_bayes.history_matching.tolerance import Tolerance
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.arrays import pieces
from stilt_bayes.support.errors import counted
from stilt_bayes.support.summary import UNCONVERGED, Step, Summary, Verdict, by_warnings

_PIECE = 2_000_000  # predicted values that are held at once
Measure = Callable[[np.ndarray], np.ndarray]  # from points (point, input) to implausibilities


@dataclass(eq=False, repr=False)
class HistoryMatch(Result):
    """The inputs that are not ruled out. `history_match` makes it."""

    kind = "history_match"
    earlier: "HistoryMatch | None" = None  # the match within which it was made

    @property
    def fraction(self) -> float:
        """The share of the input space that is not ruled out."""
        return self.settings["fraction"]

    @property
    def cutoff(self) -> float:
        """The implausibility above which a point is ruled out."""
        return self.settings["cutoff"]

    @property
    def waves(self) -> list["HistoryMatch"]:
        """The matches that led to this one, and then this one."""
        return [*(self.earlier.waves if self.earlier else ()), self]

    @property
    def limited_by(self) -> str | None:
        """What keeps the region from being smaller: "emulator" or "observations".

        More runs help in the first case only. It is None where nothing is left.
        """
        return self.settings.get("limited_by")

    @property
    def progress(self) -> pd.DataFrame:
        """For a chain of waves, a row for each."""
        rows = [(len(w.ensemble), w.fraction, w.cutoff, w.limited_by or "") for w in self.waves]
        index = pd.RangeIndex(1, len(rows) + 1, name="wave")
        table = pd.DataFrame(rows, index, ["runs", "fraction", "cutoff", "limited by"])
        return table if self.earlier else table[:0]

    def pack(self) -> tuple[Groups, Metadata]:
        groups, metadata = super().pack()
        if self.earlier is None:
            return groups, metadata
        before, about = self.earlier.pack()
        return groups | archive.nest("earlier", before), {**metadata, "earlier": about}

    @cached_property
    def observations(self) -> ObservationModel:
        return ObservationModel.from_dataset(self.data, self.ensemble)

    @property
    def samples(self) -> pd.DataFrame:
        """Points spread over the region that is not ruled out, without the control inputs."""
        space = self.ensemble.space
        controls = [space.names[i] for i in self.observations.controls]
        return space.table(self.data["samples"].values).drop(columns=controls)

    def candidates(self) -> np.ndarray:
        """`samples` as numbers, with the controls taking the observed settings in turn."""
        return self.observations.in_turn(self.data["samples"].values)

    def joint_inputs(self) -> pd.DataFrame:
        """`samples`, with any one setting of the controls."""
        return self.observations.with_controls(self.data["samples"].values)

    def implausibility(self, points: Table, extrapolate: bool = False) -> xr.DataArray:
        """The implausibility of some points, (point,). Control inputs need not be given.

        After several waves it is the largest, with each scaled to this one's cutoff.
        """
        space = self.waves[0].ensemble.space
        x, labels = space.parse(points, optional=self.observations.controls)
        if not extrapolate:
            space.check(x)
        return xr.DataArray(self.measure(x), {"point": labels}, ("point",), name="implausibility")

    @cached_property
    def measure(self) -> Measure:
        limits = self.data["limits"].values if "limits" in self.data else None
        tolerance, rank = Tolerance(self.data["tolerance"].values, limits), self.settings["rank"]
        expected = Expected.of(self.predictive, self.observations)
        this_wave = measure_of(expected, tolerance, rank, self.settings["inflation"])
        return chained(this_wave, self.cutoff, self.earlier)

    def summary(self) -> pd.DataFrame:
        """For each numeric input that varies, the range of the runs and the range that is left."""
        space, x = self.waves[0].ensemble.space, self.data["samples"].values
        free = [i for i in self.data["free"].values if not space.text[i]]
        x = x[:, free] if len(x) else np.full((1, len(free)), np.nan)
        columns = {"runs from": space.lower[free], "runs to": space.upper[free]}
        columns |= {"left from": x.min(axis=0), "left to": x.max(axis=0)}
        return pd.DataFrame(columns, pd.Index([space.names[i] for i in free], name="input"))

    @property
    def warnings(self) -> list[str]:
        """Why the result may not be what was hoped for, with a remedy."""
        text = (
            "Every point is ruled out: the least implausibility found is "
            f"{self.settings['least']:.3g}. Check the observations' unit, baseline and noise=. "
            "If they are right, the simulator cannot match them within discrepancy=, or needs wider ranges."
        )
        return self.settings.get("warnings", []) + ([] if self.fraction else [text])

    def headline(self) -> str:
        count = counted(len(self.observations), "observation")
        count += f" in {len(self.waves)} waves" if self.earlier else ""
        return (
            f"{self.fraction * 100:.3g}% of the input space is not ruled out by {count} "
            f"(implausibility at most {self.cutoff:.3g})"
        )

    def verdict(self) -> Verdict:
        """Whether the region may be used, as far as its own checks can tell."""
        if not self.emulator.converged:
            return UNCONVERGED
        evidence = "It rests on the noise and the discrepancy being no larger than it was told."
        return by_warnings(self.warnings, evidence)

    def _step(self) -> Step:
        if self.limited_by == "emulator":
            return Step(
                "Run another wave inside the region",
                "sb.suggest_runs(match.emulator, runs=10, within=match)",
                "stilt-bayes design {result} --runs 10",
            )
        if self.warnings:
            return Step("Follow the advice of each warning, and match again")
        return Step(
            "See what output the region allows",
            "sb.propagate(match.emulator, match)",
            "stilt-bayes propagate {emulator} {result}",
        )

    def to_summary(self) -> Summary:
        return Summary(
            f"{self.headline()}.",
            [self.summary(), self.progress],
            self.verdict(),
            self._step(),
            notes=self.notes,
            warnings=self.warnings,
        )


def measure_of(expected: Expected, tolerance: Tolerance, rank: int, inflation: float) -> Measure:
    """The function from points (point, input) to their implausibility."""
    size = max(_PIECE // max(expected.predictor.columns, len(expected.seen)), 1)

    def piece(x: np.ndarray) -> np.ndarray:
        mean, sd = expected.nearest(x, tolerance.distance)
        return largest(tolerance.distance(mean - expected.seen.value, inflation * sd), rank)

    return lambda x: np.concatenate([piece(x[rows]) for rows in pieces(len(x), size)])


def chained(this_wave: Measure, cutoff: float, earlier: HistoryMatch | None) -> Measure:
    """A measure that passes the cutoff wherever an earlier wave's passes its own."""
    if earlier is None:
        return this_wave
    return lambda x: np.maximum(this_wave(x), earlier.measure(x) * cutoff / earlier.cutoff)
