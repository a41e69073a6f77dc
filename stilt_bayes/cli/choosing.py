"""The commands that go from a saved calibration to projections at chosen settings, and to a decision."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stilt_bayes as sb
from stilt_bayes.cli import arguments as a
from stilt_bayes.cli.analyse import Points, uncertain_inputs
from stilt_bayes.cli.delivery import (
    FIGURES,
    as_netcdf,
    as_rows,
    check_outputs,
    keeping,
    print_json,
    show,
    write,
)
from stilt_bayes.support.errors import InputError

_AIM = "a control, arithmetic on controls such as '2 * wall + cut', or a formula of the output"


def project(
    calibration: Annotated[Path, Argument(help="A saved calibration, or a study's folder.")],
    output: list[Path] | None = a.outputs("CSV, NetCDF or a figure"),
    at: a.Settings = None,
    minus: list[str] | None = Option(
        None,
        metavar="INPUT=VALUE",
        help="Subtract the projection with this in place of --at's. Repeatable.",
    ),
    question: Any = a.group(a.asking),
    discrepancy: bool = Option(True, help="Project the real system, or the simulator alone."),
    level: a.LevelOption = 0.95,
    extrapolate: a.Extrapolate = False,
    seed: a.SeedOption = 0,
    json: a.Json = False,
) -> None:
    """Project a calibration at one setting of its controls or at several, or the difference of two."""
    from stilt_bayes.predictive.lines import is_crossing

    paths, fitted = (
        check_outputs(output, [".csv", ".nc", *FIGURES]),
        a.open_calibration(calibration),
    )
    if question:
        question.check(fitted.ensemble)
    controls = fitted.usual_controls(a.settings(at, fitted.ensemble))
    predict = partial(fitted.predict, discrepancy=discrepancy, extrapolate=extrapolate)
    projection = predict(controls)
    subject = question.subject(projection, seed=seed)
    if minus:
        other = predict(controls | a.settings(minus, fitted.ensemble, "--minus"))
        projection -= other
        subject = subject - question.subject(other, seed=seed) if question.derive else projection
    answer = question.answer(subject, level)
    show(question.leading(subject, subject), json)
    if json:
        print_json({"level": level, "answer": as_rows(answer), "verdict": str(subject.verdict())})
    is_time = question.derive and is_crossing(subject.samples)
    write(
        paths,
        lambda: as_rows(answer),
        as_netcdf(lambda: answer),
        lambda plots: (
            plots.crossing(subject) if is_time else plots.projection(projection, level=level)
        ),
    )


def decide(
    source: Annotated[
        Path, Argument(help="A saved calibration, a study's folder, or an emulator.")
    ],
    points: Points = None,
    output: list[Path] | None = a.outputs("the result (NetCDF), CSV, a figure or an HTML report"),
    minimize: str | None = Option(None, help=f"What to make least: {_AIM}."),
    maximize: str | None = Option(None, help="What to make most, likewise."),
    limit: list[str] | None = Option(
        None, metavar="EVENT", help="What must not happen, such as 'max() > 2.5'. Repeatable."
    ),
    risk: list[float] = Option(
        [0.05], help="The chance of that which you accept. Repeatable, with one for each limit."
    ),
    controls: list[str] | None = Option(
        None,
        metavar="NAME[=A:B]",
        help="An input to choose, with any range or categories. Repeatable.",
    ),
    prior: a.Prior = None,
    fix: a.Fix = None,
    seed: a.SeedOption = 0,
    json: a.Json = False,
) -> None:
    """Find the controls that do best, while the chance of passing each limit stays small."""
    paths, saved = check_outputs(output, [".csv", ".nc", ".html", *FIGURES]), sb.load(source)
    is_calibrated = getattr(saved, "kind", "") == "calibration"
    if is_calibrated and (points or prior):
        raise InputError(
            "A calibration has its own inputs. Leave out --prior, and any joint samples."
        )
    fitted = saved if is_calibrated else a.open_emulator(source)
    choice = sb.decide(
        fitted,
        None if is_calibrated else uncertain_inputs(points, prior),
        minimize=minimize,
        maximize=maximize,
        limit=limit[0] if limit and len(limit) == 1 else limit,
        risk=risk,
        controls=a.controls(controls, fitted.ensemble),
        fixed=a.pairs(fix, "--fix", runs=fitted.ensemble),
        seed=seed,
    )
    with keeping(choice, paths):
        show(choice, json, paths, emulator=source)
        if json:
            facts = {
                name: getattr(choice, name) for name in ("safe", "best", "nearest", "objective")
            }
            facts |= {"risk": dict(zip(choice.limits, choice.data["chosen_risk"].values[0]))}
            facts |= {"emulator_decides": choice.emulator_decides, "verdict": str(choice.verdict())}
            print_json(facts | {"notes": choice.notes, "warnings": choice.warnings})
        beside = {"calibration": saved} if is_calibrated else {}
        write(
            paths,
            choice.to_dataframe,
            figure=lambda plots: plots.decision(choice),
            page=lambda path: sb.report(choice.emulator, path, decision=choice, **beside),
        )
