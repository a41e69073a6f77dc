"""`report`: one HTML page that opens offline."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from stilt_bayes.analysis.propagate import Propagation
from stilt_bayes.analysis.sensitivity import Sensitivities, Sensitivity
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.forecast_score import ForecastScore
from stilt_bayes.decisions.decision import Decision
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.emulator.results import Result
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.report import sections
from stilt_bayes.report.images import image_of
from stilt_bayes.report.opening import opening
from stilt_bayes.report.sections import Section
from stilt_bayes.report.style import MOST_VARIABLES
from stilt_bayes.study.result import Study
from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.progress import show_progress, task, working
from stilt_bayes.support.protection import MARK
from stilt_bayes.support.summary import Step, Summary
from stilt_bayes.support.version import __version__
from stilt_bayes.validation.cross_validate import CrossValidation, CrossValidations, cross_validate

_KINDS: dict[str, tuple[type, ...]] = {
    "validation": (CrossValidation, CrossValidations),
    "comparison": (pd.DataFrame,),
    "study": (Study,),
    "calibration": (Calibration,),
    "score": (ForecastScore,),
    "decision": (Decision,),
    "history_match": (HistoryMatch,),
    "sensitivity": (Sensitivity, Sensitivities),
    "propagation": (Propagation,),
    "design": (pd.DataFrame,),
}


def _sections(emulator: Emulator, given: dict[str, Any]) -> Iterator[Section]:
    names = emulator.ensemble.variables

    def each(build: Callable[[Any], Section], subject: Any) -> list[Section]:
        if len(names) == 1:
            return [build(subject)]
        by_variable = {name: build(subject[name]) for name in names[:MOST_VARIABLES]}
        return [
            replace(section, title=f"{section.title}: {name}")
            for name, section in by_variable.items()
        ]

    def asked(*kinds: str) -> list[Section]:
        return [getattr(sections, kind)(given[kind]) for kind in kinds if kind in given]

    # The answers come first, and then the emulator that they rest on.
    yield from asked("decision")
    if "calibration" in given:
        yield sections.projection(given["calibration"])
    yield from asked("calibration", "score", "study", "history_match")
    if (indices := given.get("sensitivity")) is not None:
        if len(names) > 1:
            text = "Each input's share of each variable's variance."
            yield sections.overview("Sensitivity", text, indices.by_variable().round(4))
        yield from each(sections.sensitivity, indices)
    yield from asked("propagation")
    yield sections.data(emulator)
    yield from each(sections.parameters, emulator)
    if len(names) > 1:
        scores = given["validation"].scores()
        yield sections.overview("Validation", "Each variable's scores on withheld runs.", scores)
    yield from each(sections.validation, given["validation"])
    yield from asked("comparison")
    yield from each(sections.surface, emulator)
    if all(
        fit.stats is not None and fit.checks["r_hat"].notna().any()
        for fit in emulator.predictive.fits
    ):
        yield from each(sections.chains, emulator)
    if "design" in given:
        yield sections.design(given["design"], emulator)
    yield sections.methods(emulator, given)


def report(
    emulator: Emulator,
    path: archive.PathLike = "report.html",
    *,
    validation: CrossValidation | None = None,
    comparison: pd.DataFrame | None = None,
    study: Study | None = None,
    calibration: Calibration | None = None,
    score: ForecastScore | None = None,
    decision: Decision | None = None,
    history_match: HistoryMatch | None = None,
    sensitivity: Sensitivity | None = None,
    propagation: Propagation | None = None,
    design: pd.DataFrame | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a self-contained HTML page: the findings, a verdict, the evidence and the methods.

    Returns its path.

    Args:
        emulator: Any emulator.
        path: The file to write.
        validation: The result of `cross_validate`. By default it is run with its defaults.
        comparison, calibration, history_match, sensitivity, propagation: The results of
            `compare_models`, `calibrate` and so on, each of which adds a section.
        score: The result of a calibration's `score`.
        decision: The result of `decide`.
        study: The result of `study`, which adds its rounds, its calibration and any score.
        design: The result of `suggest_runs`.
        progress: As for `fit`.
    """
    results = {name: result for name, result in locals().items() if name in _KINDS}
    target = archive.check_destination(path)
    with show_progress(progress):
        write_page(
            emulator,
            target,
            {name: result for name, result in results.items() if result is not None},
        )
    return target


@working("Writing the report")
def write_page(emulator: Emulator, path: Path, given: dict[str, Any]) -> Summary:
    """`report`, with the results by its keywords. Returns what the page opens with."""
    predictive_of(emulator)
    if isinstance(given.get("study"), Study):
        of_study = {"calibration": given["study"].calibration, "score": given["study"].score}
        given = {name: result for name, result in of_study.items() if result is not None} | given
    for name, result in given.items():
        if not isinstance(result, _KINDS[name]):
            wanted = _KINDS[name][0].__name__
            raise InputError(f"{name}= takes a {wanted}, not a {type(result).__name__}.")
        if isinstance(result, Result) and not result.emulator.same_as(emulator):
            raise InputError(
                f"{name}= is a result of another emulator, so this page's verdict would not hold for "
                "it. Make it again from this emulator, or report on its own: result.emulator."
            )

    if "validation" not in given:
        given = given | {"validation": cross_validate(emulator)}
    parts = list(_sections(emulator, given))
    with task("Drawing figures", sum(len(section.figures) for section in parts)) as advance:
        images = {}
        for section in parts:
            for _, draw in section.figures:
                images[draw] = image_of(draw)
                advance(1)

    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    page = environment.from_string(source).render(
        emulator=emulator,
        opening=(top := opening(emulator, given)),
        sections=parts,
        images=images,
        widths=sorted({table.width for section in parts for table in section.page_tables}),
        version=__version__,
        mark=MARK,
    )
    archive.write_bytes(path, page.encode())
    return replace(top, step=Step(f"Open {path} in a browser"))
