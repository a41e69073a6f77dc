"""Cross-validation: how well an emulator predicts runs that it has not seen."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.emulator.each import Each
from stilt_bayes.emulator.results import Result
from stilt_bayes.fits import refitting
from stilt_bayes.fits.accuracy import POOR
from stilt_bayes.fits.fit import Fit
from stilt_bayes.models.common.evenness import (
    falls_short,
    too_narrow,
    uneven_intervals,
)
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.support import printing
from stilt_bayes.support.archive import PathLike
from stilt_bayes.support.errors import InputError, check_level, counted, listing
from stilt_bayes.support.executors import Pool
from stilt_bayes.support.notes import Kind, by_variable, of_kind
from stilt_bayes.support.progress import working
from stilt_bayes.support.steps import CALIBRATE, MORE_RUNS
from stilt_bayes.support.summary import Grade, Step, Summary, Verdict, summary_of, with_care
from stilt_bayes.support.version import provenance
from stilt_bayes.validation.folds import DEFAULT_FOLDS, Split, group_labels, outside_the_rest
from stilt_bayes.validation.quantities import score_quantities
from stilt_bayes.validation.scores import Scores
from stilt_bayes.validation.withheld import Scoring, gather

_LEVELS = (0.5, 0.8, 0.95)  # the core, the shoulders and the tails
# Intervals are far too narrow if they hold so much less than they claim: of values, and of a quantity,
# which fewer runs and samples judge.
_FAR_SHORT, _QUANTITY_FAR_SHORT = 0.15, 0.25
_MOST_REFITS = 30  # by default, for leave-one-out: with more runs, folds lose little by their size


class CrossValidation(Result, Scores):
    """An emulator's scores on withheld runs, and what they mean. `cross_validate` makes it."""

    kind = "cross_validation"

    @property
    def skipped(self) -> list[Hashable]:
        """The runs that lie outside the range of the rest, under `extrapolate=False`."""
        return list(self.settings["skipped"])

    @cached_property
    def pit(self) -> xr.DataArray:
        """The predicted probability of a value below the actual one, which should look uniform.

        It is NaN at times at which all runs agree.
        """
        return self._label(self.pit_values).rename("pit")

    @cached_property
    def pit_values(self) -> np.ndarray:
        """`pit`, by column."""
        values = self.data["pit"].values
        return np.where(self.known & (np.ptp(self.ensemble.y, axis=0) > 0), values, np.nan)

    @cached_property
    def coverage_by_level(self) -> dict[float, float]:
        """The coverage of the central 50, 80 and 95% intervals, at the times at which runs differ."""
        distance = np.abs(self.pit_values[np.isfinite(self.pit_values)] - 0.5)
        return {level: float(np.mean(distance <= level / 2)) for level in _LEVELS}

    @cached_property
    def _quantities(self) -> tuple[pd.DataFrame, int]:
        if len(self.ensemble.variable.series) < 2 or not self.known.all():
            return pd.DataFrame(), 0
        return score_quantities(self.emulator.fit, self)

    @property
    def quantities(self) -> pd.DataFrame:
        """How well a series' period mean, change, trend and peak are predicted.

        `coverage` is that of intervals from the model's own `covariance()`.
        `coverage_held_out` is with held-out errors, as `sample`, `derive` and all decisions have them.
        """
        return self._quantities[0]

    @property
    def narrow(self) -> bool:
        """Whether the intervals hold too little, beyond chance."""
        return too_narrow(self.coverage, self.level, len(self.inside), self.among)

    def shortfall(self, column: str) -> tuple[str, float] | None:
        """The quantity whose intervals hold the least, with its coverage, if that is too little."""
        table, runs = self._quantities
        if table.empty or not falls_short(
            table[column].fillna(1).min(), self.level, runs, self.among
        ):
            return None
        return str(table[column].idxmin()), float(table[column].min())

    def _quantity_warnings(self) -> Iterator[str]:
        interval = f"the {self.level * 100:g}% interval of a"
        if short := self.shortfall("coverage"):
            yield (
                f"The model's own covariance along time is wrong: from covariance(), {interval} "
                f"{short[0]} covers {short[1]:.0%} of the withheld runs. For any quantity that spans "
                "several times, use derive() or sample(), which have the held-out errors."
            )
        if short := self.shortfall("coverage_held_out"):
            yield (
                f"Even with held-out errors, {interval} {short[0]} covers only {short[1]:.0%} of the "
                "withheld runs, so projections of it are too narrow. Emulate that quantity on its "
                "own: Ensemble.derive makes its runs."
            )

    @cached_property
    def warnings(self) -> list[str]:
        """What the validation found wrong, each with a remedy."""
        warnings, model, level = [], self.emulator.fit.model, self.level
        if self.narrow:
            warnings.append(
                f"The intervals are too narrow: the {level * 100:g}% interval covers "
                f"{self.coverage:.1%} of the withheld values. {model.if_narrow}"
            )
        else:
            warnings += [
                f"The {claim:.0%} interval covers only {share:.0%} of the withheld values, so the "
                f"errors do not have the shape that the model assumes. Predict with held_out=True."
                for claim, share in self.coverage_by_level.items()
                if falls_short(share, claim, len(self.inside), self.among)
            ][:1]
        fit = self.emulator.fit
        if rare := [run for run in fit.viewed[-1].ids[fit.rare] if run in self.by_run.index]:
            warnings.append(
                f"Run {listing(rare, 6)} is unlike all the others, which cannot foretell it, and it "
                "weighs on every score. The chance of such output is known only roughly. Add runs near "
                "it; or leave it out, if the simulator failed there."
            )
        elif self.explained < POOR:
            cause = f"{model.if_poor}."
            if of_kind(self.ensemble.notes, Kind.BY_POSITION):
                cause += (
                    " Or the runs, which were paired by position, are in another order: check that."
                )
            warnings.append(
                f"The emulator explains only {max(self.explained, 0):.0%} of the variance between "
                f"runs: {cause}"
            )
        uneven = uneven_intervals(self.standardised, self.inside, self._quarters, level, model)
        warnings += [uneven] if uneven else []
        if outliers := [run for run in self.outliers if run not in rare]:
            warnings.append(
                f"Run {listing(outliers, 6)} is missed by far more than the others. Check it "
                "for a failure of the simulator, and leave it out if it failed."
            )
        # A model that is tuned on its errors has done what can be done, so only harm is worth a word.
        along = self.nonstationary_inputs
        if along := [name for name in along if not model.tuned_on_errors or self._short_at(name)]:
            warnings.append(
                f"The errors look nonstationary: their size changes along {listing(along)}, more "
                f"than the intervals do. {model.if_nonstationary}"
            )
        return warnings + list(self._quantity_warnings())

    def _short_at(self, name: str) -> bool:
        """Whether the intervals fall short in a third of the runs, taken along an input."""
        order = np.argsort(self.x[:, self.ensemble.space.index(name)])
        thirds = np.array_split(self.by_run["coverage"].to_numpy()[order], 3)
        return any(
            falls_short(third.mean(), self.level, len(third), self.among) for third in thirds
        )

    def headline(self) -> str:
        return f"{self.settings['scheme']}, {counted(len(self.inside), 'run')}"

    def rows(self) -> dict[str, str]:
        unit = self.ensemble.variable.unit
        rows = {f"Coverage of the {self.level * 100:g}% interval": f"{self.coverage:.1%}"}
        rows["Coverage at 50, 80 and 95%"] = listing(
            f"{x:.1%}" for x in self.coverage_by_level.values()
        )
        if self._quarters:
            rows["Coverage by quarter"] = listing(f"{x:.1%}" for x in self.coverage_by_quarter)
        scores = {"RMSE": self.rmse, "CRPS": self.crps, "Interval score": self.interval_score}
        rows |= {name: f"{value:.4g} {unit}".strip() for name, value in scores.items()}
        return rows | {"Variance explained": printing.share(self.explained)}

    def finding(self) -> str:
        """Its accuracy and its coverage, in a sentence."""
        name = f" of {self.ensemble.variable.name}" if self.among > 1 else ""
        return (
            f"On withheld runs{name}, {printing.share(self.explained)} of the variance is explained, and "
            f"{100 * self.level:g}% intervals hold {self.coverage:.1%}."
        )

    def verdict(self) -> Verdict:
        """Whether the emulator has passed."""
        if not self.emulator.converged:
            return Verdict(Grade.BAD, "Do not rely on this emulator yet: its fit did not converge.")
        narrow = "Do not rely on this emulator's intervals{}: they are far too narrow."
        if self.narrow and self.coverage < self.level - _FAR_SHORT:
            return Verdict(Grade.BAD, narrow.format(""))
        quantity, held = self.shortfall("coverage_held_out") or ("", 1.0)
        if held < self.level - _QUANTITY_FAR_SHORT:
            return Verdict(Grade.BAD, narrow.format(f" for a {quantity}"))
        if self.warnings:
            return with_care(self.warnings, subject="this emulator")
        near = self.ensemble.table.near or self.settings.get("near")
        where = "near the posterior" if near else "within the range of the runs"
        return Verdict(Grade.GOOD, f"This emulator passed its checks, {where}.")

    def weakest(self) -> Self:
        """Among several variables, the one that decides the verdict."""
        return self

    def near(self, ids: np.ndarray) -> Self:
        """The scores of those runs alone that lie near a posterior."""
        data = self.data.isel(run=np.isin(self.data["run"], ids))
        return replace(self, data=data, settings={**self.settings, "near": True})

    def _step(self) -> Step:
        if self.verdict().grade is Grade.GOOD:
            return CALIBRATE
        if not self.emulator.converged:
            return Step("Fit again, as the fit's warnings advise")
        if self.emulator.fit.model.finds_views:  # then no other model is likely to do better
            return MORE_RUNS
        return Step(
            "See whether another model does better",
            "sb.compare_models(emulator.ensemble)",
            "stilt-bayes validate {emulator} --compare",
        )

    def to_summary(self) -> Summary:
        scheme = f"Cross-validation of the {self.emulator.model} model: {self.headline()}"
        lines = [f"{name:<30}{text}" for name, text in self.rows().items()]
        return Summary(
            self.finding(),
            [scheme, lines],
            self.verdict(),
            self._step(),
            details=[self.quantities.round(3)],
            notes=self.notes,
            warnings=self.warnings,
        )


class CrossValidations(Each):
    """The validation of each of several variables."""

    kind, member = CrossValidation.kind, CrossValidation

    @property
    def level(self) -> float:
        """The probability that the scored interval claims."""
        return self.members[0].settings["level"]

    @property
    def coverage(self) -> float:
        """The variables' mean coverage. `scores()` has each one's."""
        return float(self.scores()["coverage"].mean())

    @property
    def warnings(self) -> list[str]:
        """What the validation found wrong, each with a remedy."""
        names = self.ensemble.variables
        return by_variable(names, [self[name].warnings for name in names])

    def weakest(self) -> CrossValidation:
        """The variable that decides the verdict."""
        each = map(self.__getitem__, self.ensemble.variables)
        return min(each, key=lambda member: (member.verdict().grade, member.explained))

    def near(self, ids: np.ndarray) -> Self:
        """The scores of those runs alone that lie near a posterior."""
        return self.of(self.emulator, [self[name].near(ids) for name in self.ensemble.variables])

    def to_summary(self) -> Summary:
        weakest = self.weakest()
        scheme = f"That is the weakest variable. Cross-validation: {weakest.headline()}"
        verdict = weakest.verdict()
        if verdict.grade is Grade.CARE:
            verdict = with_care(self.warnings, subject="this emulator")
        elif verdict.grade is Grade.BAD:
            verdict = replace(
                verdict, words=f"For {weakest.ensemble.variable.name}: {verdict.words}"
            )
        return replace(
            summary_of(weakest),
            verdict=verdict,
            parts=[scheme, self.scores().sort_values("explained")],
            notes=self.notes,
            warnings=self.warnings,
        )


def cross_validate(
    emulator: Emulator,
    *,
    holdout: Sequence[int] | np.ndarray | None = None,
    folds: int | None = None,
    groups: Sequence[Hashable] | PathLike | int | None = None,
    refit: bool | None = None,
    extrapolate: bool = True,
    all_levels: bool = False,
    level: float = 0.95,
    seed: int = 0,
    executor: Pool | None = None,
    jobs: int = 1,
    progress: bool | None = None,
) -> CrossValidation:
    """Predict runs from the other runs. By default each run is left out in turn.

    With under five runs for each input, the default is to refit without it. The adaptive and mixture
    models are tuned on their own errors, so their default is five refitted folds.

    Args:
        emulator: Any emulator.
        holdout: The positions of runs to withhold together.
        folds: Split the runs at random into so many folds.
        groups: A label for each run. Runs that share one are withheld together. Or a file of
            the labels, with or without the runs' ids; or the size of consecutive groups.
        refit: Fit again without the withheld runs. Otherwise the fitted parameters, or the whole
            posterior, are kept, and the answer has a closed form.
        extrapolate: False skips a run that lies outside the range of the rest, as R stilt does.
        all_levels: For `fit_levels`, withhold the cheaper runs at the same inputs too.
        level: The probability of the interval that is scored.
        seed: The seed of the split into folds.
        executor: Where refits run: an executor, a Dask client or a scheduler's address.
        jobs: The number of local processes for refits, where there is no `executor`.
        progress: As for `fit`.
    """
    whole = predictive_of(emulator).runs
    split = Split(holdout, folds, group_labels(groups, whole), seed)
    check_level(level)
    split.of(whole)  # which refuses a bad one before any work
    scoring, members = Scoring(level, all_levels, executor, jobs), []
    with working("Validating", progress):
        for part in emulator.parts:
            part_split = split.within(whole, part.ensemble)
            members.append(_validated(part, part_split, scoring, refit, extrapolate))
    shared = {"among": len(members), **provenance(seed)}
    members = [replace(member, settings={**member.settings, **shared}) for member in members]
    return CrossValidations.of(emulator, members)


def _can_refit(fit: Fit, split: Split) -> bool:
    """Whether enough runs would be left, and a file has not lost a prior."""
    left = len(fit.runs) - max(map(len, split.of(fit.runs)[0]))
    return left >= LEAST_RUNS and not refitting.lost_priors(fit.options)


def _validated(
    emulator: Emulator, split: Split, scoring: Scoring, refit: bool | None, extrapolate: bool
) -> CrossValidation:
    """`cross_validate`, for one variable."""
    fit, ensemble, notes = emulator.fit, emulator.ensemble, []
    together = refit is not False or split.folds is not None  # R stilt withholds a run alone
    if refit is None:
        refit = fit.model.tuned_on_errors or (fit.has_few_runs and _can_refit(fit, split))
        costly = fit.model.tuned_on_errors or fit.stats is not None or len(ensemble) > _MOST_REFITS
        if refit and costly and not split.chosen:
            split = replace(split, folds=min(DEFAULT_FOLDS, len(ensemble)))
    if not refit and fit.view.rows is not None:
        raise InputError(
            "This fit keeps only some runs, so it has no closed form. Pass refit=True."
        )
    inputs = len(ensemble.space.active)
    if not refit and fit.model.tuned_on_errors:
        notes.append("This model was tuned on these runs, so without refit the scores flatter it.")
    elif not refit and fit.has_few_runs:
        notes.append(
            f"With {len(ensemble)} runs for {counted(inputs, 'input')}, the full fit's parameters may "
            "have memorised the withheld runs, and so flatter the scores."
        )
    if fit.lower_levels and not scoring.all_levels:
        notes.append(
            "Only top-level runs are withheld, and the cheaper runs at their inputs are kept. Errors "
            "are larger at inputs where no level was run: all_levels=True measures those."
        )
    parts, scheme = split.of(ensemble, together)
    rows = np.concatenate(parts)
    rows = rows if split.holdout is not None else np.sort(rows)
    outside = [] if extrapolate else [i for part in parts for i in outside_the_rest(ensemble, part)]
    skipped, rows = rows[np.isin(rows, outside)], rows[~np.isin(rows, outside)]
    if not rows.size:
        raise InputError(
            "Every withheld run lies outside the range of the rest. Withhold others, or pass "
            "extrapolate=True."
        )
    if skipped.size:
        notes.append(
            f"Skipped {counted(len(skipped), 'run')} outside the range of the rest: "
            f"{listing(ensemble.ids[skipped])}."
        )
    if refit:
        levels = [*fit.lower_levels, ensemble]
        scored = scoring.refitted(levels, fit.options, parts, notes)[:, rows]
    else:
        scored = scoring.closed_form(fit, parts, rows)
    kept = "the posterior" if emulator.method == "nuts" else "the parameters"
    scheme += ", refitted" if refit else f", keeping {kept} of the full fit"
    settings = {
        "level": float(scoring.level),
        "scheme": scheme,
        "skipped": ensemble.ids[skipped].tolist(),
    }
    return CrossValidation(emulator, gather(ensemble, rows, scored), settings, notes)
