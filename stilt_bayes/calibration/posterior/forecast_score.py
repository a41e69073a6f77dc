"""The `ForecastScore`: how a calibration's forecast fares on observations that it never saw."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.calibration.posterior.naive import NAIVE, crps_of, naive_crps
from stilt_bayes.emulator.results import Result
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import counted
from stilt_bayes.support.notes import by_variable
from stilt_bayes.support.summary import Grade, Step, Summary, Verdict, with_care

LEVELS = 0.5, 0.8, 0.9, 0.95  # of the intervals. The last is the one that is judged
THIRDS = "low", "middle", "high"  # of the observations, by what was forecast
_LEAST_FOR_THIRDS = 15  # observations: with fewer than five in each, a share says nothing
# Intervals are doubted, and then failed, where they hold under the first of these, and a sound forecast
# would do as badly with a chance under the second. Its errors are correlated, so that is no rare thing.
_DOUBTED, _FAILED = (0.9, 0.05), (0.8, 0.01)
_MOSTLY_MISSED = 0.5  # intervals that hold less are doubted, whatever chance can do
_WORSE = 1.25  # times the naive CRPS. A sound forecast of a steady record only ties with that
_EARLIER = "earlier_"  # leads the names of the calibration's own observations, in the data


def scored(earlier: ObservationModel, later: ObservationModel, draws: np.ndarray) -> xr.Dataset:
    """The data of a score, from joint draws (draw, observation) of the later observations."""
    tails = (1 - np.array(LEVELS)) / 2
    lower, upper = (np.quantile(draws, q, axis=0, method="nearest") for q in (tails, 1 - tails))
    median, inside = np.median(draws, axis=0), (lower[-1] <= draws) & (draws <= upper[-1])
    third, naive = np.full(len(later), -1), np.full((len(NAIVE), len(later)), np.nan)
    by_chance = np.full((len(later.runs.variables), 1 + len(THIRDS), len(draws)), np.nan)
    for i, part in later.parts.items():
        rows = np.flatnonzero(later.owners == i)
        if len(rows) >= _LEAST_FOR_THIRDS:
            third[rows[np.argsort(median[rows])]] = np.arange(len(rows)) * len(THIRDS) // len(rows)
        for k, some in enumerate([rows, *(rows[third[rows] == k] for k in range(len(THIRDS)))]):
            by_chance[i, k] = inside[:, some].mean(axis=1) if some.size else np.nan
        if i in earlier.parts:
            naive[:, rows] = naive_crps(earlier.parts[i], part)
    data = xr.Dataset(
        {
            "median": ("observation", median),
            "lower": (("level", "observation"), lower),
            "upper": (("level", "observation"), upper),
            "third": ("observation", third),
            "score": ("observation", crps_of(draws, later.value)),
            "naive": (("rival", "observation"), naive),
            # The forecast's coverage of its own draws.
            "by_chance": (("owner", "part", "draw"), by_chance),
        }
    )
    before = {_EARLIER + name: x for name, x in archive.values_of(earlier.to_dataset()).items()}
    return data.merge(later.to_dataset()).merge(archive.as_group(before))


class ForecastScore(Result):
    """What `Calibration.score` returns. An interval holds a bound if the two overlap."""

    kind = "score"

    @cached_property
    def observations(self) -> ObservationModel:
        """Those that were withheld."""
        return ObservationModel.from_dataset(self.data, self.ensemble)

    @cached_property
    def earlier(self) -> ObservationModel:
        """Those that the calibration saw."""
        return ObservationModel.from_dataset(archive.prefixed(_EARLIER, self.data), self.ensemble)

    @cached_property
    def held(self) -> Float[np.ndarray, "level observation"]:
        """A mask of the observations that each interval holds."""
        low, high = np.hstack([part.ends for part in self.observations.parts.values()])
        lower, upper = self.data["lower"].values, self.data["upper"].values
        # A count's interval ends on a value, which a change of unit may have rounded.
        return ((lower <= high) | np.isclose(lower, high, 1e-9, 0)) & (
            (low <= upper) | np.isclose(low, upper, 1e-9, 0)
        )

    @property
    def coverage(self) -> float:
        """The share of the withheld observations that their 95% intervals hold."""
        return float(self.held[-1].mean())

    @property
    def crps(self) -> float | pd.Series:
        """The mean CRPS in the output's unit, where lower is better. Several variables have one each."""
        scores = self.scores()["crps"]
        return float(scores.iloc[0]) if len(self.ensemble.variables) == 1 else scores

    def parts_of(self, i: int) -> dict[str, np.ndarray]:
        """Masks of all of one variable's observations, and of any thirds of them."""
        rows, third = self.observations.owners == i, self.data["third"].values
        masks = {"all": rows} | {name: rows & (third == k) for k, name in enumerate(THIRDS)}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def by_level(self) -> pd.DataFrame:
        """The share that each interval holds: of all, and of the thirds where least and most is forecast."""
        tables = {
            self.ensemble.variables[i]: pd.DataFrame(
                {name: self.held[:, rows].mean(axis=1) for name, rows in self.parts_of(i).items()},
                [f"{level:.0%}" for level in LEVELS],
            ).T.rename_axis("output")
            for i in self.observations.parts
        }
        if len(self.ensemble.variables) == 1:
            return next(iter(tables.values()))
        return pd.concat(tables, names=["variable"])

    def scores(self) -> pd.DataFrame:
        """By variable: the coverage, the CRPS, and that of the better naive forecast. Bounds have no CRPS."""
        rows = {}
        for i, part in self.observations.parts.items():
            at = np.flatnonzero(self.observations.owners == i)
            exact = at[~part.bounded]
            crps, *naive = pd.DataFrame(
                np.vstack([self.data["score"], self.data["naive"]]).T[exact]
            ).mean()
            rows[self.ensemble.variables[i]] = {
                "observations": len(at),
                "coverage": self.held[-1, at].mean(),
                "crps": crps,
                "naive_crps": np.min(naive),
                "naive": NAIVE[np.argmin(naive)] if np.isfinite(naive).all() else "none",
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis("variable")

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each withheld observation, by its row in their table."""
        seen, data = self.observations, self.data
        table = {"variable": np.array(self.ensemble.variables)[seen.owners], "value": seen.value}
        table |= {"median": data["median"].values}
        table |= {name: data[name].values[-1] for name in ("lower", "upper")}
        table |= {"held": self.held[-1], "crps": data["score"].values}
        return pd.DataFrame(table, pd.Index(seen.row, name="row"))

    def _faults(self, i: int) -> list[tuple[Grade, str]]:
        faults, parts = [], self.parts_of(i)
        for k, (name, rows) in enumerate(parts.items()):
            share = self.held[-1, rows].mean()
            chance = np.mean(self.data["by_chance"].values[i, k] <= share)
            tried = len(THIRDS) if k else 1  # since one of several may fail by chance
            doubted, failed = (
                share < most and chance * tried < rare for most, rare in (_DOUBTED, _FAILED)
            )
            if not (doubted or (share < _MOSTLY_MISSED and not k)):
                continue
            above = np.mean(
                (self.observations.value > self.data["median"].values)[rows & ~self.held[-1]]
            )
            side = "above" if above > 1 / 2 else "below"
            where = f" where the output is {name}" * bool(k)
            text = (
                f"The 95% intervals hold only {share:.0%} of the withheld observations{where}, and most of "
                f"the others lie {side} them. Check those observations, and look for a process that the "
                "simulator lacks. Calibrate to the whole record before you forecast further."
            )
            faults.append((Grade.BAD if failed and not k else Grade.CARE, text))
            if not k:  # then the thirds say nothing new
                break
        scores = self.scores().loc[self.ensemble.variables[i]]
        if scores["crps"] > _WORSE * scores["naive_crps"]:
            text = (
                f"The forecast is worse than {scores['naive']}, which needs no simulator: their CRPS are "
                f"{scores['crps']:.3g} and {scores['naive_crps']:.3g}. Look at sb.plots.residuals of the "
                "calibration, to see what the simulator misses."
            )
            faults.append((Grade.CARE, text))
        return faults

    @cached_property
    def _all_faults(self) -> list[list[tuple[Grade, str]]]:
        seen = self.observations.parts
        return [self._faults(i) if i in seen else [] for i in range(len(self.ensemble.variables))]

    @property
    def warnings(self) -> list[str]:
        """Where the forecast fails, each with a remedy."""
        faults = [[text for _, text in each] for each in self._all_faults]
        return self.settings["doubts"] + by_variable(self.ensemble.variables, faults)

    def verdict(self) -> Verdict:
        """Whether the forecast holds, beyond what chance explains."""
        if any(grade is Grade.BAD for each in self._all_faults for grade, _ in each):
            return Verdict(Grade.BAD, "Do not rely on the forecast: it misses what was withheld.")
        if self.warnings:
            return with_care(self.warnings, subject="the forecast")
        evidence = "One record is a mild test, since its errors are correlated."
        if self.coverage < _DOUBTED[0]:
            evidence = (
                "Chance can explain its misses, since they are few or correlated. " + evidence
            )
        return Verdict(Grade.GOOD, "The forecast holds on what was withheld.", evidence)

    def headline(self) -> str:
        count = counted(len(self.observations), "withheld observation")
        return f"The forecast's 95% intervals hold {self.coverage:.0%} of {count}."

    def comparisons(self) -> list[str]:
        """Each variable's CRPS beside the naive one, in words."""
        names, scores = self.ensemble.variables, self.scores().dropna(subset="crps")
        lines: list[list[str]] = []
        for name, variable in zip(names, self.ensemble.columns.variables):
            if name not in scores.index:
                lines.append([])
                continue
            row = scores.loc[name]
            text = f"Its CRPS is {printing.two_digits(row['crps'])} {variable.unit}".strip()
            if np.isfinite(row["naive_crps"]):
                text += f", where {row['naive']} has {printing.two_digits(row['naive_crps'])}"
            lines.append([f"{text}. Lower is better."])
        return by_variable(names, lines)

    def to_summary(self) -> Summary:
        step = Step("Look at it", "sb.plots.forecast(score)", "{again} -o forecast.png")
        return Summary(
            self.headline(),
            [self.by_level().round(2), *self.comparisons()],
            self.verdict(),
            step,
            notes=self.notes,
            warnings=self.warnings,
        )
