"""Which inputs matter: shares of the variance of the emulator's mean, and main effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.analysis import shapley, sobol
from stilt_bayes.analysis.decomposition import grouped
from stilt_bayes.analysis.inputs import covering, stated_prior
from stilt_bayes.emulator import words
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.each import Each
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.models.common.options import ByName
from stilt_bayes.predictive import verdicts
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import archive, limits
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.arrays import power_of_two
from stilt_bayes.support.errors import InputError, check_count
from stilt_bayes.support.progress import working
from stilt_bayes.support.steps import CALIBRATE, MORE_RUNS, VALIDATE
from stilt_bayes.support.summary import Grade, Step, Summary, Verdict, with_care
from stilt_bayes.support.version import provenance

# By default a sample holds no more values than this, unless that leaves fewer than the least.
_SAMPLES, _LEAST_SAMPLES, _VALUES = 8192, 1024, 20_000_000
_DRAWS = 8  # of a posterior, whose mean is analysed
_WIDE_PIECE = 32  # points of wide output that are predicted at once, all by one compiled program
# An emulator or Shapley effects that explain less of the variance leave something large out.
_EXPLAINED = 0.9
_ROUGH = 0.05  # a Monte Carlo error by which the inputs' order could well be wrong
_PAIRS = 3  # of inputs, that a summary shows
_FEWEST = 64  # that may be asked for: eight for each replicate


class Sensitivity(Result):
    """Sobol indices or Shapley effects, and main effects. `sensitivity` makes it.

    Indices are (input, time), or (input,) for scalar output. They are zero at a time at which the
    output does not vary.
    """

    kind = "sensitivity"

    def _shares(self, name: str) -> xr.DataArray:
        return self.ensemble.columns.shown(self.data[name], units=False)

    @property
    def first_order(self) -> xr.DataArray:
        """The share of the variance that an input explains alone."""
        return self._shares("first_order")

    @property
    def total(self) -> xr.DataArray:
        """The share of the variance in which an input has any part."""
        return self._shares("total")

    @property
    def first_order_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `first_order`."""
        return self._shares("first_order_error")

    @property
    def total_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `total`."""
        return self._shares("total_error")

    @property
    def second_order(self) -> xr.DataArray:
        """The share that a pair explains only together, (input, other, ...). The diagonal is 0."""
        return self._of_pairs("second_order")

    @property
    def second_order_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `second_order`."""
        return self._of_pairs("second_order_error")

    def _of_pairs(self, name: str) -> xr.DataArray:
        if name not in self.data:
            raise AttributeError("Pairs have indices only from sensitivity(second_order=True).")
        return self._shares(name)

    @property
    def pairs(self) -> pd.DataFrame:
        """Each pair's index for the whole series, as in `overall`, with the largest first."""
        if "second_order" not in self.data:
            return pd.DataFrame()
        table = archive.prefixed("overall_", self.data).to_dataframe(["input", "other"])
        above = np.triu(np.ones((self.data.sizes["input"],) * 2, dtype=bool), 1).ravel()
        return table[above].sort_values("second_order", ascending=False)

    @property
    def shapley(self) -> xr.DataArray:
        """For inputs that depend on each other: each one's fair share of the variance."""
        if "shapley" not in self.data:
            raise AttributeError("Only inputs that depend on each other have Shapley effects.")
        return self._shares("shapley")

    @property
    def measure(self) -> str:
        """The index by which to rank the inputs: "total", or "shapley" for dependent ones."""
        return "shapley" if "shapley" in self.data else "total"

    def ranked(self) -> pd.DataFrame:
        """`overall`, with the input that matters most first."""
        return self.overall.sort_values(self.measure, ascending=False)

    @property
    def overall(self) -> pd.DataFrame:
        """The indices of the whole series, in which each time counts by its variance.

        In a field each cell counts about alike.
        """
        return self.data["overall"].to_pandas().rename_axis(columns=None)

    @property
    def main_effects(self) -> xr.DataArray:
        """The mean output with one input held, (input, level, time). `value` holds the levels."""
        effects = self.ensemble.columns.shown(self.data["main_effects"].rename(member="input"))
        return effects.assign_coords(value=(effects.dims[:2], self.data["values"].values))

    def to_dataset(self) -> xr.Dataset:
        """The indices and their errors, in one dataset."""
        return xr.Dataset({name: self._shares(name) for name in (*self.overall, *self.pairs)})

    def to_summary(self) -> Summary:
        ranked, name = self.ranked(), self.ensemble.variable.name
        role = "accounts for" if self.measure == "shapley" else "has a part in"
        share = min(max(ranked[self.measure].iloc[0], 0), 1)
        answer = f"{ranked.index[0]} matters most: it {role} {share:.0%} of the variance of {name}."
        shown = [column for column in ranked if not column.endswith("_error")]
        parts = [ranked[shown].round(3), self.pairs.head(_PAIRS).round(3)]
        details = [ranked.round(4), self.pairs.round(4)]
        return Summary(answer, parts, *_judged(self), details, notes=self.notes)


class Sensitivities(Each):
    """The sensitivity of each of several variables."""

    kind, member = Sensitivity.kind, Sensitivity

    def by_variable(self) -> pd.DataFrame:
        """`measure`, with a row for each variable and a column for each input."""
        return self.overall[self.measure].unstack(sort=False).rename_axis(columns=None)

    def to_summary(self) -> Summary:
        table = self.by_variable()
        leaders = table.idxmax(axis=1).value_counts()
        answer = (
            f"{leaders.index[0]} matters most for {leaders.iloc[0]} of the {len(table)} variables."
        )
        parts = [
            f"Each input's share of each variable's variance ({self.measure}):",
            table.round(3),
        ]
        return Summary(answer, parts, *_judged(self), [self.overall.round(4)], notes=self.notes)


def _judged(result: Sensitivity | Sensitivities) -> tuple[Verdict, Step]:
    """The indices are those of the emulator's mean, so they are as good as that is."""
    accuracy = words.weakest(result.predictive).accuracy
    if not result.emulator.converged or accuracy is None:
        return verdicts.on_emulator(result.predictive), VALIDATE
    evidence = (
        f"They are the emulator's, which explains {accuracy.share} of the variance between runs."
    )
    if (errors := result.overall.filter(like="_error")).size:
        evidence += f" Their Monte Carlo error is at most {errors.max().max():.1g}."
        if errors.max().max() > _ROUGH:
            step = Step("Use more samples, for a smaller Monte Carlo error")
            return Verdict(
                Grade.CARE, "The shares are rough: they rest on too few samples.", evidence
            ), step
    if accuracy.explained < _EXPLAINED:
        fault = "The emulator leaves too much of the variance unexplained."
        return with_care([fault], evidence, "the shares"), MORE_RUNS
    if accuracy.optimism:
        return with_care(
            ["The emulator may be worse than it seems."],
            f"{evidence} {accuracy.optimism}",
            "the shares",
        ), VALIDATE
    step = replace(CALIBRATE, purpose="Narrow the inputs that matter, by observations")
    return Verdict(Grade.GOOD, "The shares hold for the inputs' ranges as given.", evidence), step


def sensitivity(
    emulator: Emulator,
    distributions: Table = None,
    *,
    fixed: ByName | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    second_order: bool = False,
    samples: int | None = None,
    extrapolate: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Sensitivity:
    """Find how much of the output's variance each input causes.

    Args:
        emulator: Any emulator.
        distributions: As for `propagate`. Inputs that are given one by one are independent, and
            get Sobol indices. Joint samples, such as a calibration, get Shapley effects, and so do
            inputs that keep a relation.
        fixed: As for `propagate`.
        groups: Inputs that count as one, by the group's name. Others stay on their own.
        second_order: Find what each pair explains only together, at twice the cost.
        samples: The number of base points. Each costs a prediction for each input, and two more.
            By default fewer for output of over 2,400 values.
        extrapolate: As for `propagate`.
        seed: The seed of the Sobol sequences.
        progress: As for `fit`.
    """
    emulator = covering(emulator, distributions, fixed)
    predictive = emulator.predictive
    if samples is not None:
        shape = check_count("samples", samples, _FEWEST), 2 * len(predictive.runs.inputs)
        limits.check_values(shape, "The sample", "Lower samples=.")
    members = []
    with working("Finding which inputs matter", progress):
        for part in emulator.parts:
            prior = stated_prior(part.predictive, distributions, fixed, extrapolate)
            thinned = part.predictive.thinned(_DRAWS)
            data, settings, notes = _analysed(thinned, prior, groups, second_order, samples, seed)
            settings = {**settings, **provenance(seed, inputs=prior.in_words())}
            members.append(Sensitivity(part, data, settings, notes))
    return Sensitivities.of(emulator, members)


def _analysed(
    predictive: Predictive,
    prior: InputPrior,
    groups: ByName | None,
    second_order: bool,
    samples: int | None,
    seed: int,
) -> tuple[xr.Dataset, Metadata, list[str]]:
    """One variable's data, settings and notes."""
    runs, room = predictive.runs, _VALUES // len(predictive.columns)
    if samples is None:
        samples = power_of_two(room, _LEAST_SAMPLES, _SAMPLES)
    if not prior.free.size:
        raise InputError("Every input is held at one value. Leave at least one uncertain.")
    if prior.independent:
        each = grouped(runs.space, prior.free, groups)
        limits.check_values(
            (len(each), len(each), sobol.REPLICATES * len(predictive.columns) * second_order),
            "The indices of pairs",
            "Gather the inputs in groups=.",
        )
        size = _WIDE_PIECE if room < _SAMPLES else 0
        decomposition = sobol.decompose(
            lambda x: predictive.at(x, size).mean_and_std()[0],
            prior,
            each,
            second_order,
            samples,
            seed,
            size,
        )
        return decomposition.to_dataset(runs), {"samples": int(samples)}, prior.notes
    if second_order:
        raise InputError(
            "These inputs depend on each other, so pairs have no share of their own. Put each pair "
            "in groups=, or leave out second_order=."
        )
    x = prior.sample(min(samples, max(room, _LEAST_SAMPLES)), seed)
    each = grouped(runs.space, np.flatnonzero(np.ptp(x, axis=0) > 0), groups)
    decomposition = shapley.decompose(
        x, runs.space.text, predictive.at(x).mean_and_std()[0], each, seed
    )
    data = decomposition.to_dataset(runs)
    notes = [
        *prior.notes,
        "The inputs depend on each other, so Sobol indices do not apply. shapley is each input's "
        "Shapley effect: its fair share of the variance. first_order is what knowing it would explain, "
        "also through the inputs that go with it, and total is what it alone leaves open.",
    ]
    if (explained := float(data["overall"].sel(index="shapley").sum())) < _EXPLAINED:
        notes.append(
            f"The effects account for only {explained:.0%} of the variance. The rest lies in jumps or "
            "in interactions of three or more inputs, which they leave out."
        )
    return data, {"samples": len(x)}, notes
