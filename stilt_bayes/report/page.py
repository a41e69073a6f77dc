"""`report`: one HTML page that opens offline."""

import base64
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stilt_bayes.analysis.propagation import Propagation
from stilt_bayes.analysis.sobol import Sensitivity
from stilt_bayes.calibration.history import HistoryMatch
from stilt_bayes.calibration.posterior import Calibration
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.inference import arviz
from stilt_bayes.report import plots, style
from stilt_bayes.report.style import Panels
from stilt_bayes.support import archive, printing
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.version import __version__
from stilt_bayes.validation.cross import CrossValidation, cross_validate

_TRACED, _PAIRED = 9, 5  # the most parameters in ArviZ's plots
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
    tables: list[pd.DataFrame] = field(default_factory=list)
    figures: Sequence[tuple[str, Callable[[], Panels | Figure]]] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _verdict(emulator: Emulator, validation: CrossValidation) -> tuple[str, str]:
    """A class for the page's style, and the verdict in words."""
    if not emulator.converged:
        return "bad", "Do not rely on this emulator yet: its fit did not converge."
    if validation.coverage < validation.level - 0.15:
        return "bad", "Do not rely on this emulator's intervals: they are far too narrow."
    if (found := validation.shortfall("coverage_held_out")) and found[1] < validation.level - 0.25:
        return (
            "bad",
            f"Do not rely on this emulator's intervals for a {found[0]}: they are far too narrow.",
        )
    if validation.warnings:
        return "care", "Use this emulator with care: validation found weak points."
    return "good", "This emulator passed its checks, within the range of the runs."


def _data(emulator: Emulator) -> Section:
    runs, space = emulator.ensemble, emulator.ensemble.space
    ranges = {"unit": space.units, "range": [space.describe(i) for i in range(len(space.names))]}
    span = "" if runs.axis is None else f", from {runs.axis.span}"
    table = pd.DataFrame(ranges, pd.Index(space.names, name="input"))
    figures = [("The simulator's runs.", lambda: plots.ensemble(runs))]
    return Section("Data", f"{runs.headline()}{span}.", [table], figures, runs.notes)


def _parameters(emulator: Emulator) -> Section:
    text = (
        f"{emulator.convergence()} A range (phi) is how far an input must move for the output to "
        "change markedly, and the nugget (zeta) is what no input explains."
    )
    table = emulator.summary().drop(columns=["r_hat", "ess_bulk", "ess_tail"], errors="ignore")
    section = Section("Parameters", text, [table], notes=emulator.notes)
    tables = emulator.definition.tables(emulator.constants)
    section.tables += [series.to_frame(heading) for heading, series in tables.items()]
    if emulator.definition.regions(emulator.constants) is not None:
        caption = "The errors of a stationary fit, coloured by the region that each run falls in."
        section.figures = [(caption, lambda: plots.regions(emulator))]
    if emulator.definition.regimes(emulator.constants) is not None:
        section.figures = [("The runs, coloured by regime.", lambda: plots.regimes(emulator))]
    return section


def _validation(found: CrossValidation) -> Section:
    text = (
        f"Each withheld run is predicted from other runs ({found.headline()}). Coverage should be "
        "near the interval's level; for the other scores lower is better."
    )
    drawn: dict[str, Callable[..., Panels]] = {
        "Withheld runs, from the best predicted to the worst.": plots.withheld,
        "Coverage along time.": plots.coverage,
        "Where withheld values fall in their predictions. The bars should be level.": plots.pit,
        "Predicted against actual output.": plots.predicted_vs_actual,
        "Errors against each input. They should form an even band.": plots.errors_by_input,
    }
    if found.ensemble.axis is None:
        del drawn["Coverage along time."]
    figures = [(caption, functools.partial(draw, found)) for caption, draw in drawn.items()]
    if found.quantities.size:
        text += (
            " The second table scores quantities of whole series: with the model's own covariance, and "
            "with the held-out errors that calibration, history matching and propagation use."
        )
    table = pd.Series(found.rows(), name="value").rename_axis("score").to_frame()
    return Section("Validation", text, [table, found.quantities.round(3)], figures, found.notes)


def _chains(emulator: Emulator, stats: xr.Dataset) -> Section:
    """ArviZ's summary, and its plots of the parameters that mix the worst."""
    table, flat = emulator.summary().dropna(subset="r_hat"), printing.flatten(emulator.sampled())
    worst = set(table["ess_bulk"].nsmallest(_TRACED).index)
    names = [name for name in table.index if name in worst]
    # Long names are folded, so that they fit beside a small panel.
    labels = {name: style.plain(name.replace("[", " [", 1), 22) for name in names}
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
    text = emulator.convergence()
    text += " R-hat should be below 1.01, and the effective sample size (ESS) above 400."
    if len(table) > len(names):
        text += f" The plots show the {len(names)} parameters with the lowest ESS."
    return Section("Sampler", text, [table], figures)


def _calibration(found: Calibration) -> Section:
    tables = [found.summary(), found.modes]
    tables += [
        pd.Series(c, name="probability").rename_axis(n).to_frame()
        for n, c in found.probabilities().items()
    ]
    text = (
        f"Calibrated to {found.headline()}. {found.convergence()} The column “narrowed” is the "
        "posterior's sd over the prior's, so a small value means that much was learnt."
    )
    figures = [
        ("Each input's prior and posterior.", lambda: plots.calibration(found)),
        ("The projection over the whole record.", lambda: plots.projection(found)),
    ]
    return Section("Calibration", text, tables, figures, found.notes, found.warnings)


def _history_match(found: HistoryMatch) -> Section:
    figures = [("The inputs that are not ruled out.", lambda: plots.history_match(found))]
    text, tables = f"{found.headline()}.", [found.summary()]
    return Section("History matching", text, tables, figures, found.notes, found.warnings)


def _sensitivity(found: Sensitivity) -> Section:
    text = (
        "The first-order index is the share of the output's variance that an input causes alone, "
        "and the total index the share in which it has any part."
    )
    if found.measure == "shapley":
        text = "The Shapley effect is each input's fair share of the output's variance."
    caption = "Main effects: the output against each input, averaged over the others."
    figures = [
        ("Shares of the variance.", lambda: plots.sensitivity(found)),
        (caption, lambda: plots.main_effects(found)),
    ]
    table = found.ranked().round(4)
    return Section("Sensitivity", text, [table], figures, found.notes)


def _propagation(found: Propagation) -> Section:
    figures = [("The output's distribution.", lambda: plots.propagation(found))]
    return Section("Uncertain inputs", f"{found.last()[0]}.", [], figures, found.notes)


def _comparison(table: pd.DataFrame) -> Section:
    text = "Each model on the same refitted folds, the best first."
    return Section("Models compared", text, [table])


def _surface(emulator: Emulator) -> Section:
    text = "Any other inputs are held at the middle of their range."
    caption = "The mean and its standard deviation. Dots are runs."
    return Section("Response surface", text, [], [(caption, lambda: plots.surface(emulator))])


def _design(runs: pd.DataFrame, emulator: Emulator) -> Section:
    text = "These runs would lower the emulator's variance most."
    figure = ("Where the new runs lie.", lambda: plots.design(runs, emulator.ensemble))
    return Section("Next runs", text, [runs], [figure])


def _embed(draw: Callable[[], Panels | Figure]) -> str:
    """A figure as a data address. Where no font here has its characters, the browser sets them."""
    with style.offscreen():
        drawn = draw()
        content, lacking = style.render(drawn)
        kind, content = ("svg+xml", style.render(drawn, "svg")[0]) if lacking else ("png", content)
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def report(
    emulator: Emulator,
    path: archive.PathLike = "report.html",
    *,
    validation: CrossValidation | None = None,
    comparison: pd.DataFrame | None = None,
    calibration: Calibration | None = None,
    history_match: HistoryMatch | None = None,
    sensitivity: Sensitivity | None = None,
    propagation: Propagation | None = None,
    design: pd.DataFrame | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a self-contained HTML page: a verdict, then the evidence. Returns its path.

    Args:
        emulator: Any emulator.
        path: The file to write.
        validation: The result of `cross_validate`. By default it is run with its defaults.
        comparison, calibration, history_match, sensitivity, propagation: The results of
            `compare_models`, `calibrate` and so on, each of which adds a section.
        design: The result of `suggest_runs`.
        progress: As for `fit`.
    """
    check_emulator(emulator)
    target = archive.check_destination(path)
    given: dict[str, tuple[object, type]] = {
        "validation": (validation, CrossValidation),
        "comparison": (comparison, pd.DataFrame),
        "calibration": (calibration, Calibration),
        "history_match": (history_match, HistoryMatch),
        "sensitivity": (sensitivity, Sensitivity),
        "propagation": (propagation, Propagation),
        "design": (design, pd.DataFrame),
    }
    for name, (result, kind) in given.items():
        if result is not None and not isinstance(result, kind):
            raise InputError(f"{name}= takes a {kind.__name__}, not a {type(result).__name__}.")

    with show_progress(progress):
        validation = cross_validate(emulator) if validation is None else validation
        sampled = emulator.stats is not None and emulator.checks["r_hat"].notna().any()
        plan: list[tuple[object, Callable[..., Section]]] = [
            (emulator, _data),
            (emulator, _parameters),
            (validation, _validation),
            (comparison, _comparison),
            (emulator, _surface),
            (emulator.stats if sampled else None, lambda stats: _chains(emulator, stats)),
            (calibration, _calibration),
            (history_match, _history_match),
            (sensitivity, _sensitivity),
            (propagation, _propagation),
            (design, lambda runs: _design(runs, emulator)),
        ]
        sections = [build(subject) for subject, build in plan if subject is not None]
        with task("Drawing figures", sum(len(section.figures) for section in sections)) as advance:
            images = {}
            for section in sections:
                for _, draw in section.figures:
                    images[draw] = _embed(draw)
                    advance(1)

    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    page = environment.from_string(source).render(
        emulator=emulator,
        verdict=_verdict(emulator, validation),
        validation=validation,
        sections=sections,
        images=images,
        cell=printing.cell,
        version=__version__,
    )
    archive.write_bytes(target, page.encode())
    return target
