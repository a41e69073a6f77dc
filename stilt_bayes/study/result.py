"""The `Study`: a posterior, with the runs and the rounds that led to it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.forecast_score import ForecastScore
from stilt_bayes.calibration.posterior.words import WORTH_RUNS, of_widths
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support.errors import counted
from stilt_bayes.support.summary import (
    Grade,
    Step,
    Summarised,
    Summary,
    Verdict,
)

QUANTILES = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
PROJECTION_SHARE = "projection_share"  # which only a study with controls has
_OVERVIEW = "runs", "failed", "fitted", "emulator_share", PROJECTION_SHARE, "moved"
_MORE = 0.5  # of the runs so far: how many more are advised, if they were too few
_BLUNT = 0.2  # the emulator's share of the width, from which a warning asks for more runs


def overview_of(row: Collection[str]) -> list[str]:
    """The names of a round's figures that are not about one input."""
    return [name for name in _OVERVIEW if name in row]


def shares_of(row: Mapping[str, Any] | pd.Series) -> tuple[float, float | None]:
    """A round's shares of the emulator: in the posterior's width, and in that of any projections."""
    return row["emulator_share"], row.get(PROJECTION_SHARE)


def greatest_share(row: Mapping[str, Any] | pd.Series) -> float:
    """The greater of those."""
    return max(share or 0.0 for share in shares_of(row))


def round_of(calibration: Calibration, earlier: Calibration | None) -> dict[str, Any]:
    """What `rounds` says of a calibration."""
    table = calibration.to_dataframe()
    row: dict[str, Any] = {"fitted": len(calibration.ensemble), "moved": None}
    row["emulator_share"] = float(calibration.emulator_share.max())
    if calibration.projection_share is not None:
        row[PROJECTION_SHARE] = calibration.projection_share
    if earlier is not None:
        row["moved"] = _moved(table[list(calibration.samples)], earlier.to_dataframe())
    for name in calibration.samples:
        if name not in calibration.ensemble.categories:
            row |= {f"{name} {k}": float(table[name].quantile(q)) for k, q in QUANTILES.items()}
    return row


def table_of(rounds: list[dict[str, Any]]) -> pd.DataFrame:
    """`Study.rounds`, from the rows that a folder holds."""
    table = pd.DataFrame(rounds, pd.RangeIndex(1, len(rounds) + 1, name="round"))
    first = overview_of(table.columns)
    table = table[[*first, *table.columns.drop([*first, "good", "final", "warnings"])]]
    return table.astype({"moved": float}).copy()  # which joins the many columns again


def with_verdict(
    calibration: Calibration, doubts: list[str], row: Mapping[str, Any]
) -> Calibration:
    """The last round's calibration with all that its study warns of, so that this goes where it goes."""
    doubts = list(doubts)
    if failing := calibration.predictive.failures.warning(calibration.candidates()):
        doubts.append(f"Of the posterior's draws: {failing}")
    for share, width in zip(shares_of(row), ("the posterior's", "a projection's")):
        if share is not None and share > _BLUNT:
            doubts.append(
                f"The emulator's error is still {share:.0%} of {width} width, so the answer "
                "is blunter than the observations allow. To go on, raise the study's runs=."
            )
    more = [doubt for doubt in dict.fromkeys(doubts) if doubt not in calibration.warnings]
    warnings = [*calibration.settings["warnings"], *more]
    return replace(calibration, settings={**calibration.settings, "warnings": warnings})


def _moved(now: pd.DataFrame, before: pd.DataFrame) -> float:
    """The greatest Wasserstein distance between two marginals, in sds; of categories, their variation."""
    distances = [0.0]
    for name in now.columns.intersection(before.columns):
        a, b = now[name], before[name]
        if pd.api.types.is_numeric_dtype(a):
            distances.append(stats.wasserstein_distance(a, b) / (a.std() or b.std() or 1.0))
        else:
            shares = (draws.value_counts(normalize=True) for draws in (a, b))
            distances.append(next(shares).sub(next(shares), fill_value=0).abs().sum())
    return float(np.max(distances))


@dataclass(eq=False, repr=False)
class Study(Summarised):
    """What `study` returns.

    Attributes:
        calibration: The posterior after the last round.
        score: That of its forecast on `withheld`, if those were given.
        ensemble: All the runs, with those that failed in its `failed`.
        rounds: For each round: the runs so far, how many of them failed, and how many were fitted;
            the emulator's share of the posterior's width, and with controls of a projection's; how many
            sds the posterior moved; and each input's quantiles.
        stopped: "settled", if the emulator's error no longer matters; "spent", if the runs are; or
            "exhausted", if the inputs are discrete and all that fit have been run.
        failures: Why each failed run failed, by its id.
        seeds: Each run's random seed, by its id.
        folder: Where the runs are kept. None for a function, unless it was given.
    """

    calibration: Calibration
    score: ForecastScore | None
    ensemble: Runs
    rounds: pd.DataFrame
    stopped: str
    failures: dict[int, str]
    seeds: dict[int, int]
    folder: Path | None
    notes: list[str]
    settings: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        """Why the result needs care. Its calibration has the same."""
        return self.calibration.warnings

    @property
    def emulator(self) -> Emulator:
        """The calibration's. If it is local, `fit(study.ensemble)` makes one for the whole ranges."""
        return self.calibration.emulator

    def overview(self) -> pd.DataFrame:
        """`rounds`, without the inputs' quantiles."""
        return self.rounds[overview_of(self.rounds.columns)].round(3)

    def headline(self) -> str:
        head = f"Stopped after {counted(self.rounds['runs'].iloc[-1], 'run')}"
        width = of_widths(*shares_of(self.rounds.iloc[-1]))
        if self.stopped == "settled":
            return f"{head}, since the emulator's error no longer matters: it is {width}."
        why = (
            "the runs are spent" if self.stopped == "spent" else "all inputs that fit have been run"
        )
        return f"{head}, since {why}. The emulator's error is {width}."

    def verdict(self) -> Verdict:
        """The calibration's, with what any score adds. That one's warnings are among the calibration's."""
        verdict = self.calibration.verdict()
        if self.score is None or verdict.grade is Grade.BAD:
            return verdict
        if (of_score := self.score.verdict()).grade is Grade.BAD:
            return of_score
        held = of_score.words if of_score.grade is Grade.GOOD else ""
        return replace(verdict, evidence=f"The sampler converged. {held}".strip())

    def fits(self) -> list[str]:
        """How well the best real run fits, and how well the forecast holds."""
        lines = [] if (best := self.calibration.best_run) is None else [best.words]
        return (
            lines
            if self.score is None
            else [*lines, self.score.headline(), *self.score.comparisons()]
        )

    def _more_runs(self) -> Step:
        spent = self.rounds["runs"].iloc[-1]
        more, purpose = math.ceil(_MORE * spent), "Sharpen it with more runs, and keep those so far"
        if not self.settings["in_folder"]:
            return Step(purpose, f"sb.study(..., ensemble=study.ensemble, runs={more})")
        return Step(
            purpose, f"sb.study(..., runs={spent + more})", f"{{again}} --runs {spent + more}"
        )

    def to_summary(self) -> Summary:
        summary = self.calibration.described(self.headline(), *self.fits())
        step = self.calibration.projecting()
        step = replace(step, python=f"study.{step.python}", command="{again} -o report.html")
        if self.stopped == "spent" and greatest_share(self.rounds.iloc[-1]) > WORTH_RUNS:
            step = self._more_runs()
        elif self.warnings:
            step = Step("Follow the advice of each warning")
        return replace(
            summary,
            verdict=self.verdict(),
            step=step,
            details=[*summary.details, self.overview()],
            notes=self.notes,
            warnings=self.warnings,
        )
