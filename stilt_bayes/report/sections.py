"""The report's sections: for each result its text, tables and figures."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stilt_bayes.analysis.propagate import Propagation
from stilt_bayes.analysis.sensitivity import Sensitivity
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.forecast_score import ForecastScore
from stilt_bayes.decisions.decision import Decision
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.inference import arviz
from stilt_bayes.report import methods as paper
from stilt_bayes.report import plots, projected, style
from stilt_bayes.report.style import MOST_VARIABLES, Panels
from stilt_bayes.report.tables import PageTable
from stilt_bayes.study.result import PROJECTION_SHARE, Study, overview_of
from stilt_bayes.support import printing
from stilt_bayes.support.errors import listing
from stilt_bayes.support.summary import Grade
from stilt_bayes.validation.cross_validate import CrossValidation

_TRACED, _PAIRED = 9, 5  # the most parameters in ArviZ's plots
_SAMPLER_CHECKS = ["r_hat", "ess_bulk", "ess_tail"]
_SHARES = {"emulator_share": "emulator's share", PROJECTION_SHARE: "of a projection"}
_CHAIN_PLOTS = {
    "trace": "Trace plot: the chains should overlap, with no drift.",
    "rank": "Rank plot: no chain should stand out from the others.",
    "pair": "Pair plot: how the parameters depend on each other. Divergences, if any, are marked.",
    "energy": "Energy plot: the two distributions should be of similar width.",
}


@dataclass
class Section:
    """A heading with its text, tables and figures. Figures are drawn once all are known."""

    title: str
    text: str
    tables: Sequence[pd.DataFrame | PageTable] = ()
    figures: Sequence[tuple[str, Callable[[], Panels | Figure]]] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    findings: Sequence[str] = ()  # which are listed before the tables
    references: Sequence[str] = ()

    @functools.cached_property
    def page_tables(self) -> list[PageTable]:
        tables = (
            table if isinstance(table, PageTable) else PageTable(table) for table in self.tables
        )
        return [table for table in tables if table.data.size]


def data(emulator: Emulator) -> Section:
    runs, space = emulator.ensemble, emulator.ensemble.space
    ranges = {"unit": space.units, "range": [space.describe(i) for i in range(len(space.names))]}
    spans = dict.fromkeys(
        variable.axis.span for variable in runs.columns.variables if variable.axis is not None
    )
    span = f", from {listing(spans)}" if spans else ""
    table = pd.DataFrame(ranges, pd.Index(space.names, name="input"))
    table = table if any(space.units) else table.drop(columns="unit")
    figures = [("The simulator's runs.", lambda: plots.ensemble(runs))]
    notes = runs.notes + emulator.predictive.failures.notes
    return Section(
        title="Data",
        text=f"{runs.headline()}{span}.",
        tables=[PageTable(table, "The inputs.")],
        figures=figures,
        notes=notes,
    )


def parameters(emulator: Emulator) -> Section:
    text = (
        f"{emulator.fit.convergence()} A range (phi) is how far an input must move for the output to "
        "change markedly, and the nugget (zeta) is what no input explains."
    )
    table = emulator.summary().drop(columns=_SAMPLER_CHECKS, errors="ignore")
    section = Section("Parameters", text, [table], notes=emulator.notes)
    if emulator.fit.model.finds_views:
        lead = "What the model found:" if emulator.notes else "The runs are smooth as they are."
        folded = PageTable(table, "All parameters", folded=True)
        section = Section(
            "Parameters", f"{emulator.fit.convergence()} {lead}", [folded], findings=emulator.notes
        )
    tables = emulator.fit.model.tables(emulator.fit.constants)
    section.tables = [*section.tables, *(x.to_frame(heading) for heading, x in tables.items())]
    if emulator.fit.model.regions(emulator.fit.constants) is not None:
        caption = "The errors of a stationary fit, coloured by the region that each run falls in."
        section.figures = [(caption, lambda: plots.regions(emulator))]
    if emulator.fit.regimes is not None or emulator.fit.rare.any():
        section.figures = [("The runs, coloured by regime.", lambda: plots.regimes(emulator))]
    return section


def validation(validation: CrossValidation) -> Section:
    text = (
        f"Each withheld run is predicted from other runs ({validation.headline()}). Coverage should be "
        "near the interval's level, and the variance explained near 100%. RMSE, CRPS and the interval score "
        "measure errors, so of those lower is better."
    )
    drawn: dict[str, Callable[..., Panels]] = {
        "Withheld runs, from the best predicted to the worst.": plots.withheld,
        "The share of withheld runs inside their interval.": plots.coverage,
        "Where withheld values fall in their predictions. The bars should be level.": plots.pit,
        "Predicted against actual output.": plots.predicted_vs_actual,
        "Errors against each input. They should form an even band.": plots.errors_by_input,
    }
    figures = [(caption, functools.partial(draw, validation)) for caption, draw in drawn.items()]
    if validation.ensemble.variable.is_field:
        figures[0] = "A withheld run with a typical error.", figures[0][1]
    elif validation.ensemble.axis is None:
        del figures[1]
    quantities = PageTable(
        validation.quantities.round(3),
        "Quantities of whole series: with the model's own covariance, and with the held-out errors that "
        "calibration, history matching and propagation use.",
    )
    table = pd.Series(validation.rows(), name="value").rename_axis("score").to_frame()
    return Section(
        title="Validation",
        text=text,
        tables=[table, quantities],
        figures=figures,
        notes=validation.notes,
        warnings=validation.warnings,
    )


def chains(emulator: Emulator) -> Section:
    """ArviZ's summary, and its plots of the parameters that mix the worst."""
    stats = emulator.fit.stats
    assert stats is not None
    table, flat = emulator.summary().dropna(subset="r_hat"), printing.flatten(emulator.fit.sampled)
    worst = set(table["ess_bulk"].nsmallest(_TRACED).index)
    names = [name for name in table.index if name in worst]
    # Long names are folded, so that they fit beside a small panel.
    labels = {name: style.literal(name.replace("[", " [", 1), 22) for name in names}
    posterior = xr.Dataset(
        {labels[name]: (("chain", "draw"), flat[name]) for name in names}, stats.coords
    )

    def draw(kind: str) -> Figure:
        shown = posterior[list(labels.values())[:_PAIRED]] if kind == "pair" else posterior
        figure = arviz.figure(kind, shown, stats)
        style.finish(figure.axes)
        return figure

    kinds = [kind for kind in _CHAIN_PLOTS if len(names) > (kind == "pair")]
    figures = [(_CHAIN_PLOTS[kind], functools.partial(draw, kind)) for kind in kinds]
    text = emulator.fit.convergence()
    text += " R-hat should be below 1.01, and the effective sample size (ESS) above 400."
    if len(table) > len(names):
        text += f" The plots show the {len(names)} parameters with the lowest ESS."
    return Section("Sampler", text, [table[_SAMPLER_CHECKS]], figures)


def projection(calibration: Calibration) -> Section:
    shown = projected.usual(calibration)
    text = "This is what the real system may do, given the observations. The intervals count "
    text += (
        "the inputs' posterior and the emulator's error, and take the simulator to be exact."
        if calibration.is_exact
        else "the inputs' posterior, the simulator's error and the emulator's."
    )
    tables = [PageTable(table, caption) for caption, table in projected.tables(shown).items()]
    figures = [("The projection over the whole record.", lambda: plots.projection(calibration))]
    verdict = shown.verdict()
    doubts = [] if verdict is None or verdict.grade is Grade.GOOD else [verdict.words]
    return Section("Projection", text, tables, figures, warnings=doubts)


def calibration(calibration: Calibration) -> Section:
    inputs, whole = calibration.overview(), calibration.summary()
    caption = "The inputs. A small ratio of the sd to the prior's means that much was learnt."
    tables = [
        PageTable(
            inputs.join(calibration.checks[["r_hat", "ess_bulk"]]).rename_axis("input"), caption
        )
    ]
    if len(calibration.modes) > 1:
        tables.append(PageTable(calibration.modes, "The separate sets of inputs that fit."))
    tables += [
        PageTable(pd.Series(chances, name="probability").rename_axis(name).to_frame())
        for name, chances in calibration.probabilities().items()
    ]
    if "alone" in calibration.data:
        caption = "That ratio of sds, given each variable's observations alone."
        tables.append(PageTable(calibration.constraints.round(2), caption))
    errors = whole.drop(index=inputs.index, columns="narrowed", errors="ignore")
    tables.append(PageTable(errors, "The parameters of the errors", folded=True))
    informed = calibration.informed.words()
    findings = [" ".join(informed), *calibration.learnt_error.words(), *calibration.control_words()]
    figures = [
        ("Each input's prior and posterior.", lambda: plots.calibration(calibration)),
        (
            "A posterior predictive check: the observations, and where the calibrated model would "
            "put new ones. Far too many outside speak against the noise or the simulator.",
            lambda: plots.predictive_check(calibration),
        ),
        (
            "The residuals against time and against the output, their autocorrelation and their "
            "quantiles. Each band is where the error model puts them.",
            lambda: plots.residuals(calibration),
        ),
    ]
    if calibration.data.sizes["free_input"] > 1:
        figures.insert(
            1, ("How the inputs depend on each other.", lambda: plots.pairs(calibration))
        )
    if calibration.data.sizes["free_input"] > style.MOST_PANELS:
        figures[0] = (
            "The prior and the posterior of the inputs that are narrowed most.",
            figures[0][1],
        )
    if informed:
        figures.insert(0, ("What the observations inform.", lambda: plots.informed(calibration)))
    return Section(
        title="Calibration",
        text=f"Calibrated to {calibration.headline()}. {calibration.convergence()}",
        tables=tables,
        figures=figures,
        notes=calibration.notes,
        warnings=calibration.warnings,
        findings=list(filter(None, [*findings, calibration.inflation()])),
    )


def score(score: ForecastScore) -> Section:
    text = (
        f"{score.headline()} {' '.join(score.comparisons())} {score.verdict()} The table has the share that "
        "each interval holds: of all, and of the thirds where least and most was forecast."
    )
    figures = [
        ("The forecast, and the observations that it never saw.", lambda: plots.forecast(score))
    ]
    return Section(
        "Forecast", text, [score.by_level().round(2)], figures, score.notes, score.warnings
    )


def decision(choice: Decision) -> Section:
    text = " ".join([choice.headline(), *choice.sentences(), f"It counts {choice.counted}."])
    caption = "What other settings would risk. Away from the choice, the risks are interpolated."
    caption = caption if choice.limits else "What other settings would give."
    figures = [(caption, lambda: plots.decision(choice))]
    return Section("Decision", text, [], figures, choice.notes, choice.warnings)


def study(study: Study) -> Section:
    caption = "The posterior after each round, and how much of its width an exact emulator would take away."
    rounds, text = study.rounds[overview_of(study.rounds.columns)], study.headline()
    for column, name in _SHARES.items():
        if column in rounds:
            shares = rounds[column].map(printing.percent, na_action="ignore")
            rounds = rounds.assign(**{column: shares}).rename(columns={column: name})
    about = (
        "“fitted” counts the runs near enough to the posterior to be used, and “moved” is how far a round "
        "moved it, in its sds."
    )
    if (best := study.calibration.best_run) is not None:
        text += f" {best.words}"
    last = study.calibration  # which has a section of its own
    return Section(
        title="Study",
        text=text,
        tables=[PageTable(rounds.round(2), about)],
        figures=[(caption, lambda: plots.study(study))],
        notes=[note for note in study.notes if note not in last.notes],
        warnings=[warning for warning in study.warnings if warning not in last.warnings],
    )


def history_match(match: HistoryMatch) -> Section:
    figures = [("The inputs that are not ruled out.", lambda: plots.history_match(match))]
    text, tables = f"{match.headline()}.", [match.summary(), match.progress]
    return Section("History matching", text, tables, figures, match.notes, match.warnings)


def sensitivity(sensitivity: Sensitivity) -> Section:
    text = (
        "The first-order index is the share of the output's variance that an input causes alone, "
        "and the total index the share in which it has any part."
    )
    if sensitivity.measure == "shapley":
        text = "The Shapley effect is each input's fair share of the output's variance."
    caption = "Main effects: the output against each input, averaged over the others."
    figures = [
        ("Shares of the variance.", lambda: plots.sensitivity(sensitivity)),
        (caption, lambda: plots.main_effects(sensitivity)),
    ]
    tables = [
        sensitivity.ranked().round(4),
        *[sensitivity.pairs.round(4)] * (not sensitivity.pairs.empty),
    ]
    return Section(
        title="Sensitivity", text=text, tables=tables, figures=figures, notes=sensitivity.notes
    )


def propagation(propagation: Propagation) -> Section:
    figures = [("The output's distribution.", lambda: plots.propagation(propagation))]
    return Section(
        title="Uncertain inputs",
        text=f"{'. '.join(propagation.last()[:MOST_VARIABLES])}.",
        tables=[],
        figures=figures,
        notes=propagation.notes,
    )


def overview(title: str, text: str, table: pd.DataFrame) -> Section:
    """Several variables in one table. Sections on the first few follow it."""
    if len(table) > MOST_VARIABLES:
        text += f" Figures follow for the first {MOST_VARIABLES} variables."
    return Section(title, text, [table])


def comparison(table: pd.DataFrame) -> Section:
    text = "Each model on the same refitted folds, the best first."
    return Section("Models compared", text, [table])


def surface(emulator: Emulator) -> Section:
    text = "Any other inputs are held at the middle of their range."
    if emulator.ensemble.table.near is not None:
        text = "Any other inputs are held near the posterior. Where this emulator does not hold, it is blank."
    caption = "The mean and its standard deviation. Dots are runs."
    return Section(
        title="Response surface",
        text=text,
        tables=[],
        figures=[(caption, lambda: plots.surface(emulator))],
    )


def methods(emulator: Emulator, results: Mapping[str, Any]) -> Section:
    text = paper.paragraph(emulator, results)
    advice = (
        "This paragraph is for your paper, and describes this very analysis. Add what only you know: "
        "the simulator, the observations, and why the priors are right. Mend anything in square brackets."
    )
    return Section("Methods", text, notes=[advice], references=paper.references(text))


def design(runs: pd.DataFrame, emulator: Emulator) -> Section:
    text = "These runs would lower the emulator's variance most."
    figure = ("Where the new runs lie.", lambda: plots.design(runs, emulator.ensemble))
    return Section(title="Next runs", text=text, tables=[runs], figures=[figure])
