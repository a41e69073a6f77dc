"""The commands that predict with an emulator, check it, and show it."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stilt_bayes as sb
from stilt_bayes.cli import arguments as a
from stilt_bayes.cli.delivery import (
    FIGURES,
    as_netcdf,
    as_rows,
    check_outputs,
    default_output,
    keeping,
    output_facts,
    print_json,
    remark,
    show,
    tell,
    write,
)
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.notes import Kind, of_kind

_SECTIONS = (
    "cross_validation",
    "calibration",
    "score",
    "decision",
    "history_match",
    "sensitivity",
    "propagation",
)


def predict(
    emulator: Annotated[Path, Argument(help="The file, or a grid's folder, that `fit` wrote.")],
    points: Path | None = Argument(None, help="A table with a column for each input."),
    at: a.At = None,
    output: list[Path] | None = a.outputs("CSV, NetCDF or a figure"),
    time: list[str] | None = Option(None, help="Predict at this time alone. Repeatable."),
    held_out: bool = Option(False, "--held-out", help="Take the errors that held-out runs show."),
    noise: bool = Option(True, help="Predict one run, or without noise the mean response."),
    variable: a.OneVariable = None,
    failure_probability: bool = Option(
        False, "--failure-probability", help="Give the chance that the simulator fails instead."
    ),
    question: Any = a.group(a.asking),
    level: a.LevelOption = 0.95,
    extrapolate: a.Extrapolate = False,
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Predict at new inputs: the mean, the sd and an interval. Prints CSV."""
    from stilt_bayes.cli import summaries
    from stilt_bayes.io.formats import detect
    from stilt_bayes.io.formats.sheet import Reading
    from stilt_bayes.io.reader import read_table
    from stilt_bayes.io.write_predictions import prediction_pieces, stream_csv, write_pieces

    if (points is None) == (not at):
        raise InputError("Give either a file of points, or every input with --at INPUT=VALUE.")
    if time and question.derive:
        raise InputError("--derive takes its times from the formula. Leave out --time.")
    figures = () if question or failure_probability else FIGURES
    paths = check_outputs(output, [".csv", ".nc", *figures])
    reading = Reading(**spelling)
    fitted = a.open_emulator(emulator, True, variable)
    if points is None:
        cell = next(iter(fitted.values()), None) if isinstance(fitted, dict) else fitted
        table: Any = a.pairs(at, "--at", runs=None if cell is None else cell.ensemble)
    else:
        table = read_table(points, reading)
    remark("Note", reading.notes)
    if isinstance(fitted, dict):
        if (
            json
            or failure_probability
            or time
            or held_out
            or not noise
            or question
            or {p.suffix for p in paths} != {".nc"}
        ):
            raise InputError(
                "A grid's prediction is written whole, as NetCDF. Give only -o FILE.nc."
            )
        write(paths, netcdf=as_netcdf(lambda: fitted.predict(table, extrapolate, level)))  # type: ignore[attr-defined]
        show(summaries.of_grid_predictions(fitted, table), beside=True, emulator=emulator)  # type: ignore[arg-type]
        return
    if failure_probability:
        _failure_probability(chance := fitted.failure_probability(table), paths, json)
        summary = summaries.of_failure_probability(fitted, table, chance)
        show(summary, json, beside=True, emulator=emulator)
        return
    if question:
        question.check(fitted.ensemble)

    def pieces() -> Any:
        with detect.blaming(points):
            return prediction_pieces(
                fitted, table, level, time or None, extrapolate, held_out, noise, question
            )

    pieces()  # which checks the points, before anything is written
    for path in paths:
        if path.suffix.lower() in FIGURES:
            predicted = fitted.predict(
                table, extrapolate, time=time or None, held_out=held_out, noise=noise
            )
            write(
                [path],
                figure=lambda plots, prediction=predicted: plots.prediction(prediction, level),
            )
        else:
            write_pieces(pieces(), path)
            tell(f"Wrote {path}")
    if json:
        print_json(
            _whole(pieces()) | {"level": level, "units": output_facts(fitted.ensemble)["units"]}
        )
    elif not paths:
        stream_csv(pieces(), sys.stdout)
        sys.stdout.flush()
    show(
        summaries.of_predictions(fitted, table, held_out or question.derive),
        json,
        beside=True,
        emulator=emulator,
    )


def _failure_probability(chance: Any, paths: list[Path], json: bool) -> None:
    from stilt_bayes.io.writing import write_csv

    write(paths, chance.to_dataframe, as_netcdf(chance.to_dataset))
    if json:
        print_json({"point": chance["point"], chance.name: chance, **chance.attrs})
    elif not paths:
        write_csv(chance.to_dataframe(), sys.stdout)


def _whole(pieces: Any) -> dict[str, object]:
    import xarray as xr

    whole = xr.concat(list(pieces), "point").drop_dims("input", errors="ignore")
    fields = {name: whole[name] for name in (*whole.indexes, *whole.data_vars)}
    if "time" in whole.coords:
        numeric = whole["time"].dtype.kind in "iuf"
        fields["time"] = whole["time"] if numeric else [str(t) for t in whole.indexes["time"]]
    return fields


def validate(
    emulator: a.EmulatorPath,
    output: list[Path] | None = a.outputs("CSV, NetCDF, a figure or an HTML report"),
    holdout: str | None = Option(
        None, metavar="I,J", help="Withhold the runs at these positions, counted from 0."
    ),
    folds: int | None = Option(None, help="Use so many folds, in place of leave-one-out."),
    groups: str | None = Option(
        None,
        metavar="FILE|SIZE",
        help="Withhold groups: a table of run and group, or the size of consecutive groups.",
    ),
    refit: bool | None = Option(
        None, "--refit/--no-refit", help="Fit again without the withheld runs."
    ),
    extrapolate: bool = Option(
        True, "--extrapolate/--no-extrapolate", help="Score runs outside the range of the rest."
    ),
    all_levels: bool = Option(False, "--all-levels", help="Withhold the cheaper levels' runs too."),
    compare: bool = Option(False, "--compare", help="Rank the models on refitted folds instead."),
    models: str | None = Option(None, metavar="A,B", help="The models to compare. By default all."),
    level: a.LevelOption = 0.95,
    seed: a.SeedOption = 0,
    jobs: a.Jobs = None,
    scheduler: a.Scheduler = None,
    json: a.Json = False,
) -> None:
    """Check an emulator on runs that it has not seen."""
    compare = compare or models is not None
    paths = check_outputs(
        output, [".csv", ".html"] if compare else [".csv", ".nc", ".html", *FIGURES]
    )
    fitted = a.open_emulator(emulator)
    left_out = of_kind(fitted.ensemble.notes, Kind.LEFT_OUT)
    shared: a.Group = {"seed": seed, "executor": scheduler, "jobs": 1 if jobs is None else jobs}
    if compare:
        from stilt_bayes.cli import summaries
        from stilt_bayes.models import single_level

        if holdout or groups or refit is False or not extrapolate or level != 0.95:
            raise InputError(
                "--compare scores 95% intervals on refitted folds. Of the other options it takes --folds."
            )
        table = sb.compare_models(
            fitted.ensemble, a.words(models) or single_level(), folds=folds or 5, **shared
        )
        if json:
            print_json(table)
        show(summaries.of_comparison(table, fitted), json, emulator=emulator)
        remark("Note", left_out)
        write(paths, lambda: table, page=lambda path: sb.report(fitted, path, comparison=table))
        return
    try:
        positions = None if holdout is None else [int(word) for word in holdout.split(",")]
    except ValueError:
        raise InputError(f"--holdout takes positions such as 2,6,25, not {holdout!r}.") from None
    validation = sb.cross_validate(
        fitted,
        holdout=positions,
        folds=folds,
        groups=int(groups) if groups and groups.isdigit() else groups,
        refit=refit,
        extrapolate=extrapolate,
        all_levels=all_levels,
        level=level,
        **shared,
    )
    with keeping(validation, paths):
        show(validation, json, emulator=emulator)
        remark("Note", left_out)
        if json:
            print_json(_facts_of(validation))
        write(
            paths,
            lambda: as_rows(validation.to_dataset()),
            figure=lambda plots: plots.validation(validation),
            page=lambda path: sb.report(fitted, path, validation=validation),
        )


def _facts_of(validation: Any) -> dict[str, object]:
    names: tuple[str, ...] = ("level", "coverage_by_quarter", "coverage_by_level", "quantities")
    names += ("outliers", "skipped", "warnings")
    scores, runs = validation.scores(), validation.ensemble
    facts = scores if len(runs.variables) == 1 else {"scores": scores}
    facts |= {name: getattr(validation, name) for name in names}
    return facts | {"notes": runs.notes + validation.notes}


def surface(
    emulator: a.EmulatorPath,
    x: str | None = Argument(None, help="The input along x. By default the strongest."),
    y: str | None = Argument(None, help="The input along y. By default the next."),
    output: list[Path] | None = a.outputs("a figure (by default surface.png), CSV or NetCDF"),
    time: str | None = Option(None, help="The time to predict at. By default the last."),
    at: a.At = None,
    variable: a.OneVariable = None,
    points: int = Option(32, min=2, max=1000, help="The size of the grid along each axis."),
    json: a.Json = False,
) -> None:
    """Draw the mean and the sd over two inputs."""
    from stilt_bayes.cli import summaries
    from stilt_bayes.report.emulator_plots import surface_data

    paths = check_outputs(
        output or ([] if json else [default_output("surface.png")]), [*FIGURES, ".csv", ".nc"]
    )
    fitted = a.open_emulator(emulator, variable=variable)
    held = a.pairs(at, "--at", runs=fitted.ensemble)
    data = surface_data(fitted, x, y, time, held, points)[0]
    names = {dim: data[dim].attrs["name"] for dim in data["mean"].dims}
    if json:
        print_json({"inputs": names, **{name: data[name] for name in data.variables}})
    show(summaries.of_surface(data, fitted), json, emulator=emulator)
    write(
        paths,
        lambda: data.to_dataframe(data["mean"].dims).rename_axis(list(names.values())),
        as_netcdf(lambda: data),
        lambda plots: plots.surface(fitted, x, y, time=time, at=held, points=points),
    )


def report(
    emulator: a.EmulatorPath,
    results: list[Path] | None = Argument(
        None,
        help="Saved results to add, such as those of validate, calibrate, decide or sensitivity.",
        show_default=False,
    ),
    output: Path | None = Option(
        None, "--output", "-o", metavar="FILE", help="The page to write. By default report.html."
    ),
) -> None:
    """Write one HTML page: a verdict, then the evidence."""
    from stilt_bayes.report.page import write_page
    from stilt_bayes.support.archive import kind_of

    (output,) = check_outputs([output or default_output("report.html")], [".html", ".htm"])
    fitted, sections = a.open_emulator(emulator), {}
    itself = [emulator] if kind_of(emulator) in _SECTIONS else []
    for path in [*itself, *(results or [])]:
        result = sb.load(path)
        if getattr(result, "kind", "") not in _SECTIONS or not result.emulator.same_as(fitted):
            raise InputError(
                f"{path} is not a result of the emulator in {emulator}. Make it from that file, with "
                "validate, calibrate, score, decide, history-match, sensitivity or propagate."
            )
        sections[result.kind.removeprefix("cross_")] = result
    show(write_page(fitted, output, sections), beside=True)
    print(output)


def explore(
    emulator: Annotated[
        Path,
        Argument(help="The file of `fit`, `history-match` or `calibrate`, or a study's folder."),
    ],
    observations: Path | None = Argument(None, help="Show these, and their implausibility."),
    limit: str | None = Option(
        None,
        metavar="EVENT",
        help="For a calibration, what must not happen, such as 'max() > 2.5'.",
    ),
    sd: str | None = Option(None, metavar="SD|NAME", help="The noise's sd, or its column."),
    comparing: a.Group = a.group(a.comparing),
    port: int = Option(
        0, min=0, max=65535, help="The port on this computer. By default a free one."
    ),
    browser: bool = Option(True, help="Open the page in a browser."),
) -> None:
    """Move the inputs, or a calibration's controls, with sliders in a browser, and see the output."""
    import webbrowser
    from contextlib import suppress

    from stilt_bayes.cli import summaries

    saved = sb.load(emulator)
    kind = getattr(saved, "kind", "")
    if kind not in ("calibration", "history_match"):
        saved = a.open_emulator(emulator)
    options = {"sd": sd and a.value(sd), **comparing} if observations else {}
    with sb.explore(
        saved, observations, limit=limit, file=emulator, port=port, **options
    ) as explorer:
        summary = summaries.of_explorer(explorer.url, explorer.verdict, kind == "calibration")
        show(summary, emulator=emulator)
        if browser:
            webbrowser.open(explorer.url)
        with suppress(KeyboardInterrupt):
            explorer.wait()
