"""What the explorer can show, and what it shows at one setting of its dials."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.explorer.scales import InputScale
from stilt_bayes.io.writing import tabulate
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.distribution import Mixture
from stilt_bayes.support.summary import Grade, Verdict

LEVEL = 0.95  # of the band


@dataclass(frozen=True)
class Finding:
    """What the setting comes to, in a few words that stand out and then in full."""

    headline: str
    detail: str
    grade: Grade | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """The answer at one setting, the words for it, and the code that gives it again."""

    answer: Mixture
    band: Float[np.ndarray, "3 column"]  # the mean and the ends of the interval
    nearest: Float[np.ndarray, "run column"]  # the output of some runs
    observed: Mapping[int, Observations]  # by variable
    verdict: Verdict
    finding: Finding | None
    lines: Sequence[str]
    inputs: pd.DataFrame
    command: str
    python: str

    @property
    def std(self) -> Float[np.ndarray, " column"]:
        return np.ravel(self.answer.moments[1])

    def output(self) -> pd.DataFrame:
        """The answer, with a row for each time and place."""
        return tabulate(self.answer.to_dataset(LEVEL).drop_dims("input", errors="ignore"))


class Scene(ABC):
    """It holds nothing of a visitor's, so that all can share it."""

    runs: Runs
    output: Float[np.ndarray, "run column"]  # that of the runs, as anomalies where the answers are
    file: str | None  # in which it was saved, if that is known
    prior: InputPrior  # whose ranges are those of the dials, with the relations that they keep
    shown: np.ndarray  # the positions of the inputs that it is a function of
    observed: Mapping[int, Observations]  # all that a frame may have
    anomalies: Mapping[int, Observations]  # those of them whose baseline its answers have lost
    name: str  # of the thing, as a variable in Python
    verb: str  # the command that gives a frame's answer
    curve: str  # the name of that answer's mean
    has_nearest = False  # whether its frames have any runs
    beyond = 0.0  # the share of an input's range by which its slider goes past the runs
    limit: str | None = None  # the one that it starts with, if it can tell a risk
    matching: tuple[str, pd.DataFrame] | None = None  # all inputs that fit, and words for them

    @property
    @abstractmethod
    def start(self) -> Float[np.ndarray, " input"]:
        """The inputs at first."""

    @abstractmethod
    def at(self, x: Float[np.ndarray, " input"], limit: str = "") -> Frame:
        """It raises an `InputError` for a limit that cannot be read."""

    @cached_property
    def scales(self) -> dict[int, InputScale]:
        """By position, that of each input which has a dial."""
        movable = np.setdiff1d(self.shown, self.prior.following)
        return {
            int(i): InputScale.of(self.runs, i, self.prior.marginals[i].whole, self.beyond)
            for i in movable
        }

    def kept(self, x: np.ndarray) -> np.ndarray:
        """With the inputs that follow from others worked out."""
        return self.prior.equalities.solve(x[None])[0]

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """To values that the sliders could have given."""
        x = x.copy()
        for i, scale in self.scales.items():
            x[i] = scale.value_at(scale.position_of(x[i]))
        return self.kept(x)

    def following(self, x: np.ndarray) -> list[str]:
        """A line for each input that has no dial, since the others give it."""
        title = self.runs.space.title
        return [f"{title(i)} = {x[i]:.6g}, from the others" for i in self.prior.following]

    def code(
        self, x: np.ndarray, extrapolate: bool, options: Sequence[str] = ()
    ) -> tuple[str, str]:
        """A command and a call of Python that give the answer at some inputs."""
        space = self.runs.space
        values = {space.names[i]: space.value(i, x[i]) for i in self.shown}
        words = ["stilt-bayes", self.verb, self.file or f"{self.name}.nc"]
        words += [word for name, value in values.items() for word in ("--at", f"{name}={value}")]
        words += [*options, *["--extrapolate"] * extrapolate]
        arguments = [repr(values)] * bool(values) + ["extrapolate=True"] * extrapolate
        return shlex.join(words), f"{self.name}.predict({', '.join(arguments)})"

    def table(self, x: np.ndarray) -> pd.DataFrame:
        """Points (point, input), as a file of points has them."""
        return self.runs.space.table(x).iloc[:, self.shown].rename_axis("point")
