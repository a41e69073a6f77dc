"""The `Decision`: the choice, its risks, and whether the emulator is good enough to make it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.analysis.suggest_runs import suggest_runs
from stilt_bayes.emulator.results import Result
from stilt_bayes.support import printing
from stilt_bayes.support.errors import in_prose
from stilt_bayes.support.summary import Grade, Step, Summary, Verdict, by_warnings, together

# The emulator's error decides, if the choices that it could lead to span so much of the objective's range;
# or if so many of them would turn the answer from safe to unsafe, or back.
_DECIDING, _TURNED = 0.06, 0.1
_SLIGHT = 0.01  # of that range: less is not worth a figure
_LIKELY = 0.05, 0.95  # the quantiles between which those choices are taken
_RUNS = 10  # that are suggested

_MORE_RUNS = Step(
    "Make the runs that would settle it, and fit again with them",
    "choice.runs",
    f"stilt-bayes design {{result}} --runs {_RUNS}",
)
_DRAW = Step(
    "See what other choices would risk", "sb.plots.decision(choice)", "{again} -o decision.png"
)


class Decision(Result):
    """The best setting of the controls whose risks are within what was allowed. `decide` makes it."""

    kind = "decision"

    def _table(self, of: str) -> pd.DataFrame:
        """Some settings, as a simulator takes them."""
        space, positions = self.ensemble.space, self.data["controls"].values
        each = zip(positions, self.data[f"{of}_setting"].values.T, self.data["whole"].values)
        return pd.DataFrame(
            {
                space.names[i]: [int(x) if is_whole else space.value(i, x) for x in values]
                for i, values, is_whole in each
            }
        )

    def _are_safe(self, of: str) -> np.ndarray:
        return (self.data[f"{of}_risk"].values <= self.data["allowed"].values).all(axis=1)

    @property
    def safe(self) -> bool:
        """Whether any setting keeps every risk within what was allowed."""
        return bool(self._are_safe("chosen")[0])

    @property
    def best(self) -> dict[str, Any] | None:
        """The controls by name. None, if no setting is safe."""
        return self.nearest if self.safe else None

    @property
    def nearest(self) -> dict[str, Any]:
        """`best`; or if no setting is safe, the one that comes nearest to it."""
        return {str(name): x for name, x in self._table("chosen").to_dict("records")[0].items()}

    @property
    def risk(self) -> float | pd.Series:
        """The chance of passing the limit there. For a list of limits, that of each."""
        risks = pd.Series(self.data["chosen_risk"].values[0], self.limits, name="risk")
        return risks if self.settings["listed"] else float(risks.sum())

    @property
    def objective(self) -> float:
        """The value there of what was made least or most."""
        return self.data["chosen_objective"].item()

    @property
    def limits(self) -> list[str]:
        """As they were stated."""
        return self.settings["limits"]

    @property
    def setting_words(self) -> str:
        """`nearest` in words."""
        positions, (setting,) = self.data["controls"].values, self.data["chosen_setting"].values
        return self.ensemble.space.in_words(positions, setting)

    def to_dataframe(self) -> pd.DataFrame:
        """The choice, and then settings all over the ranges: each with its objective and its risks.

        The risks of those others are interpolated, and grow rougher with the distance from the choice.
        """
        tables = []
        for of in ("chosen", "option"):
            scores = {"objective": self.data[f"{of}_objective"].values}
            scores |= {
                f"risk of {k}": x for k, x in zip(self.limits, self.data[f"{of}_risk"].values.T)
            }
            scores |= {"safe": self._are_safe(of)}
            tables.append(pd.concat([self._table(of), pd.DataFrame(scores)], axis=1))
        return pd.concat(tables, ignore_index=True).rename_axis("setting")

    @cached_property
    def rival_range(self) -> tuple[float, float]:
        """The least and the most that the objective may be at the best setting, by the emulator's error."""
        ends = np.quantile(self.data["rival_objective"].values, _LIKELY, method="nearest")
        values = np.r_[ends, self.objective, self.data["flawless_objective"]]
        return float(values.min()), float(values.max())

    @property
    def _span(self) -> float:
        """The objective's range over all settings."""
        return float(np.ptp(self.data["option_objective"].values))

    @property
    def _is_turned(self) -> bool:
        of_errors, of_none = (self._are_safe(of) != self.safe for of in ("rival", "flawless"))
        return bool(of_errors.mean() >= _TURNED or of_none.any())

    @property
    def emulator_decides(self) -> bool:
        """Whether the emulator's error is large enough to change the answer."""
        is_moved = self.safe and np.ptp(self.rival_range) > _DECIDING * self._span > 0
        return bool(is_moved or self._is_turned)

    def candidates(self) -> np.ndarray:
        """Where runs would help: the futures that lie nearest to a limit, around the choice."""
        return self.data["points"].values

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The runs that would do most to settle it. For another number, `suggest_runs(within=)` takes it."""
        count = min(_RUNS, len(np.unique(self.candidates(), axis=0)))
        return suggest_runs(self.emulator, count, within=self)

    def emulator_words(self) -> str:
        """What the emulator's error could do to the answer."""
        if self._is_turned:
            return (
                f"With the emulator's error, {'no' if self.safe else 'a'} setting may well be safe."
            )
        if not self.safe or np.ptp(self.rival_range) <= _SLIGHT * self._span:
            return "The emulator's error is too small to change that."
        low, high = printing.to_width(self.rival_range, np.ptp(self.rival_range))
        text = self.settings["objective"]
        return f"By the emulator's error, {text} at the best setting may be anything from {low} to {high}."

    @property
    def warnings(self) -> list[str]:
        """Why the result needs care, each with a remedy."""
        warnings = list(self.settings["doubts"])
        if not self.safe:
            warnings.append(
                "No setting is safe, so there is no best one. Accept a greater risk or a laxer limit, or "
                "add runs with stronger controls."
            )
        if self.emulator_decides:
            warnings.append(
                f"The emulator's error is what decides. {self.emulator_words()} Make the decision's `runs`, "
                "which lie where that is settled, and fit again."
            )
        return warnings

    def headline(self) -> str:
        """The answer."""
        each = zip(self.limits, self.data["chosen_risk"].values[0], self.data["allowed"].values)
        risks = [
            f"the chance of {limit} is {printing.percent(risk)} (allowed: {100 * allowed:g}%)"
            for limit, risk, allowed in each
        ]
        if not self.safe:
            return (
                f"No setting is safe. The nearest is {self.setting_words}, where {in_prose(risks)}."
            )
        return f"Choose {self.setting_words}." + (f" There {in_prose(risks)}." if risks else "")

    def sentences(self) -> list[str]:
        """What goes with the answer."""
        text, most = (
            self.settings["objective"],
            "least" if self.settings["sign"] > 0 else "greatest",
        )
        among = "safe setting" if self.limits else "setting"
        said = [f"That is the {most} {text} of any {among}."]
        if text not in self.nearest:
            said = [f"There {text} is {self.objective:.4g}, which is the {most} of any {among}."]
        return said * self.safe + [self.emulator_words()] * (not self.emulator_decides)

    @property
    def counted(self) -> str:
        """What is uncertain in its futures."""
        return self.settings["counted"]

    def verdict(self) -> Verdict:
        """That of what it rests on, with its own warnings."""
        given = Verdict.from_json(self.settings["verdict"])
        assert given is not None
        counted = f"It counts {self.counted}."
        if given.grade is Grade.GOOD:
            return by_warnings(self.warnings, counted)
        verdict = together(given, by_warnings(self.warnings, ""))
        return replace(verdict, evidence=f"{verdict.evidence} {counted}".strip())

    def to_summary(self) -> Summary:
        step = _MORE_RUNS if self.emulator_decides else _DRAW
        return Summary(
            self.headline(),
            self.sentences(),
            self.verdict(),
            step,
            notes=self.notes,
            warnings=self.warnings,
        )
