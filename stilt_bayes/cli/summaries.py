"""What the commands say of results that are plain tables, and so have no summary of their own."""

from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from stilt_bayes.emulator.collections import GridEmulator
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.runs import verdict_on_size
from stilt_bayes.predictive import verdicts
from stilt_bayes.predictive.failures import LIKELY
from stilt_bayes.support import printing
from stilt_bayes.support.errors import counted, listing
from stilt_bayes.support.steps import CALIBRATE, MORE_RUNS, VALIDATE
from stilt_bayes.support.summary import Grade, Step, Summary, Verdict

_CLOSE = 1.1  # a ratio of two models' CRPS that another split of the runs could reverse
_SHORT = 0.9  # a coverage of 95% intervals below which a user would mind


def of_predictions(emulator: Emulator, points: Table, held_out: bool) -> Summary:
    """Beside the predictions themselves."""
    x = emulator.ensemble.space.parse(points)[0]
    answer = f"Predicted {emulator.ensemble.columns.title} at {counted(len(x), 'point')}."
    asked = emulator.predictive.covering(x).asked(held_out=bool(held_out))
    return Summary(answer, verdict=verdicts.on_prediction(asked, x), step=VALIDATE)


def of_grid_predictions(grid: GridEmulator, points: Table) -> Summary:
    """Beside a grid's predictions. The worst cell decides the verdict."""
    of_cells = {}
    for indices, cell in grid.items():
        x = cell.ensemble.space.parse(points)[0]
        of_cells[indices] = verdicts.on_prediction(cell.predictive, x)
    answer = f"Predicted {len(grid):,} of {grid.cells.size:,} cells at {counted(len(x), 'point')}."
    gravest = min(of_cell.grade for of_cell in of_cells.values())
    worst = [indices for indices, of_cell in of_cells.items() if of_cell.grade == gravest]
    verdict = of_cells[worst[0]]
    if len(worst) < len(grid):
        share = f"For {len(worst):,} of {len(grid):,} cells, such as {worst[0]}"
        verdict = replace(verdict, words=f"{share}: {verdict.words}")
    step = Step("Check some cells on withheld runs", "", "stilt-bayes validate {emulator}/fit_N.nc")
    return Summary(answer, verdict=verdict, step=step)


def of_failure_probability(emulator: Emulator, points: Table, chance: xr.DataArray) -> Summary:
    """Beside the chances themselves."""
    x, failures = emulator.ensemble.space.parse(points)[0], emulator.predictive.failures
    if failures.classifier is None:
        answer = f"{failures.rate:.1%} of all runs failed, and every point is given that chance."
        verdict = Verdict(Grade.CARE, "Use it with care: the runs show no pattern of failure.")
    else:
        likely = int((chance > LIKELY).sum())
        answer = f"The simulator would probably fail at {likely:,} of {counted(len(x), 'point')}."
        evidence = f"Failure depends on {listing(failures.inputs, 4)} (skill {failures.skill:.0%})."
        verdict = Verdict(Grade.GOOD, "Held-out runs bear the pattern out.", evidence)
    return Summary(
        answer, verdict=verdicts.if_outside(emulator.predictive, x) or verdict, step=MORE_RUNS
    )


def of_explorer(url: str, verdict: Verdict, is_calibrated: bool) -> Summary:
    """Where the page is, and whether to trust what it shows."""
    answer = f"The explorer is at {url} (Ctrl-C stops it)"
    return Summary(
        answer, verdict=verdict, step=Step("Open that in a browser") if is_calibrated else VALIDATE
    )


def of_surface(data: xr.Dataset, emulator: Emulator) -> Summary:
    """The range of a response surface."""
    mean, sd = data["mean"], float(data["std"].max())
    low, high = printing.to_width([mean.min(), mean.max()], float(mean.max() - mean.min()))
    inputs = " and ".join(data[dim].attrs["name"] for dim in mean.dims)
    answer = f"Over {inputs}, the mean goes from {low} to {high}. Its sd is at most {sd:.2g}."
    return Summary(answer, verdict=verdicts.on_emulator(emulator.predictive), step=VALIDATE)


def of_comparison(table: pd.DataFrame, emulator: Emulator) -> Summary:
    """The best model, of the first variable where there are several."""
    variables = emulator.ensemble.variables
    first = table.loc[variables[0]] if len(variables) > 1 else table
    best, crps, coverage = first.index[0], first["crps"], first["coverage"].iloc[0]
    answer = f"The {best} model predicts withheld runs of {variables[0]} best"
    answer += (
        f": its CRPS is {crps.iloc[0] / crps.iloc[1]:.2g} of the next one's."
        if len(first) > 1
        else "."
    )
    evidence = f"All had the same refitted folds. Its 95% intervals hold {coverage:.1%}."
    if coverage < _SHORT:
        verdict = Verdict(Grade.CARE, "Even its intervals may be too narrow.", evidence)
    elif len(first) > 1 and crps.iloc[1] < _CLOSE * crps.iloc[0]:
        verdict = Verdict(
            Grade.CARE, "Its lead is small, and other folds may reverse it.", evidence
        )
    else:
        verdict = Verdict(Grade.GOOD, "No check failed.", evidence)
    step = CALIBRATE if emulator.model == best else Step(f"Fit again, with --model {best}")
    return Summary(answer, [table], verdict, step)


def of_design(table: pd.DataFrame, emulator: Emulator | None, region: Any) -> Summary:
    """Beside a first design or the next runs. `region` is what they were chosen within, if anything."""
    runs = counted(len(table), "run")
    if emulator is None:
        answer = f"The design spreads {runs} over {listing(table.columns, 6)}."
        step = Step(
            "Make the runs, and check how their output is read",
            "",
            "stilt-bayes inspect DESIGN OUTPUT",
        )
        return Summary(answer, verdict=verdict_on_size(len(table), table.shape[1]), step=step)
    where, parts = "over the inputs' ranges", []
    if getattr(region, "kind", "") == "calibration":
        where = "where the posterior lies"
        parts = [
            f"That error is {printing.percent(region.emulator_share.max())} of the posterior's width."
        ]
    elif getattr(region, "kind", "") == "decision":
        where = "where the choice is made"
    elif region is not None:
        where = "in the region that is not ruled out"
    verdict = Verdict(Grade.GOOD, "They follow the emulator's own idea of where it is unsure.")
    step = Step(
        "Make the runs, and fit all waves together",
        "",
        "stilt-bayes fit DESIGN1 OUTPUT1 DESIGN2 OUTPUT2",
    )
    return Summary(
        f"These {runs} would most lower the emulator's error, {where}.", parts, verdict, step
    )
