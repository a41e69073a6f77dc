"""The commands that make an emulator."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stilt_bayes as sb
from stilt_bayes.cli import arguments as a
from stilt_bayes.cli.output import check_outputs, print_json, show, tell, write
from stilt_bayes.support.errors import FitError, InputError

_DEMO_MODELS = ("stilt", "adaptive")


def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="Where to write.")
    ] = Path("stilt-bayes-demo"),
) -> None:
    """Fit a climate ensemble, and write figures and reports."""
    from stilt_bayes.support.printing import table_lines
    from stilt_bayes.validation.comparison import ranking

    output.mkdir(parents=True, exist_ok=True)
    ensemble = sb.datasets.warming()
    show(ensemble)
    write([output / "ensemble.png"], figure=lambda plots: plots.ensemble(ensemble))
    fits = {model: sb.fit(ensemble, model=model) for model in _DEMO_MODELS}
    show(fits["stilt"])
    checks = {
        model: sb.cross_validate(emulator, folds=5, refit=True) for model, emulator in fits.items()
    }
    for check in checks.values():
        show(check)
    table = ranking(checks)
    print("\n".join(["The models on the same five refitted folds", *table_lines(table)]))

    best = fits[table.index[0]]
    points = (ensemble.design.values[:3] + ensemble.design.values[3:6]) / 2
    figures = {
        "prediction": lambda plots: plots.prediction(best.predict(points)),
        "withheld": lambda plots: plots.withheld(checks[best.model]),
        "surface": lambda plots: plots.surface(best),
    }
    for name, figure in figures.items():
        write([output / f"{name}.png"], figure=figure)
    for model, emulator in fits.items():
        emulator.save(output / f"{model}.nc")
        page = output / ("report.html" if emulator is best else f"report-{model}.html")
        sb.report(emulator, page, validation=checks[model], comparison=table)
    print(f"Open {output / 'report.html'} in a browser. The emulators and figures lie beside it.")


def fit(
    design: Annotated[
        str, Argument(help="The design's file. Alone, one that holds the output too.")
    ],
    runs: Annotated[
        list[str] | None,
        Argument(
            metavar="[OUTPUT]...",
            help="The output's file, or a file for each run.",
            show_default=False,
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The emulator's file. By default emulator.nc; with --grid, a folder.",
        ),
    ] = None,
    model: Annotated[
        str | None, Option(help="stilt (the default), adaptive, conjugate or mixture.")
    ] = None,
    method: Annotated[
        str, Option(help="map for the best parameters, nuts for their posterior.")
    ] = "map",
    trend: Annotated[
        str | None, Option(help="linear, constant, or inputs and time as a,b,time.")
    ] = None,
    fix_trend: Annotated[
        bool | None,
        Option("--fix-trend/--free-trend", help="Hold the trend at least squares, or estimate it."),
    ] = None,
    fix: a.Fix = None,
    prior: a.Prior = None,
    bounds: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="stilt, scaled, or NAME=LOWER:UPPER. Repeatable."),
    ] = None,
    start: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A starting value. Repeatable.")
    ] = None,
    starts: Annotated[int | None, Option(help="How many starts to climb from.")] = None,
    tolerance: Annotated[float | None, Option(help="The optimiser's tolerance.")] = None,
    max_iterations: Annotated[int | None, Option(help="The optimiser's most steps.")] = None,
    time_step: Annotated[
        float | None, Option(help="The time over which rho is the correlation.")
    ] = None,
    regions: Annotated[int | None, Option(help="The mixture model's number of regions.")] = None,
    cheaper: Annotated[
        list[str] | None,
        Option(
            metavar="LEVEL",
            help="A cheaper level: DESIGN,OUTPUT, or a variable of these files. Repeat it, cheapest first.",
        ),
    ] = None,
    chains: a.Chains = 4,
    draws: a.Draws = None,
    warmup: a.Warmup = 200,
    target_accept: a.TargetAccept = None,
    seed: a.Seed = 0,
    grid: Annotated[
        bool,
        Option("--grid", help="Fit every cell of gridded output. A rerun skips finished cells."),
    ] = False,
    jobs: a.Jobs = None,
    scheduler: a.Scheduler = None,
    variable: a.Variable = None,
    design_variable: Annotated[
        str | None, Option(metavar="NAME", help="The design among a file's variables.")
    ] = None,
    time: a.TimeName = None,
    inputs: Annotated[
        str | None, Option(metavar="A,B", help="The inputs to use, or names for unnamed columns.")
    ] = None,
    select: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="One value of a further dimension. Repeatable."),
    ] = None,
    units: Annotated[
        list[str] | None,
        Option(metavar="NAME=UNIT", help="The unit of an input, output or time. Repeatable."),
    ] = None,
    layout: Annotated[
        str | None, Option(help="rows or columns, whichever a run takes up, or long.")
    ] = None,
    id_column: Annotated[
        str | None, Option(metavar="NAME", help="The column of run ids, or none.")
    ] = None,
    id_pattern: Annotated[
        str | None, Option(metavar="REGEX", help="Captures the id in a run file's path.")
    ] = None,
    match: Annotated[str, Option(help="Match runs by id or by position.")] = "id",
    missing: a.Missing = None,
    incomplete: Annotated[
        str, Option(help="What to leave out at gaps: auto, runs or times.")
    ] = "auto",
    date_format: a.DateFormat = None,
    header: a.Header = None,
    delimiter: a.Delimiter = None,
    decimal: a.Decimal = None,
    encoding: a.Encoding = None,
    sheet: a.Sheet = None,
    json: a.Json = False,
) -> None:
    """Fit an emulator to a design and its output, and save it."""
    given = locals()
    reading = _pick(
        given,
        "variable design_variable time layout id_pattern match missing incomplete date_format "
        "delimiter decimal encoding sheet",
    )
    reading |= {
        "inputs": a.words(inputs),
        "select": a.pairs(select, "--select", str) or None,
        "units": a.pairs(units, "--units", str),
        "id_column": False if id_column == "none" else id_column,
        "header": a.yes_or_no(header, 2),
    }
    series = runs[0] if runs and len(runs) == 1 else runs or None
    if grid and cheaper:
        raise InputError("--grid and --cheaper cannot be combined. Leave one out.")
    if not grid and (jobs or scheduler):
        raise InputError(
            "--jobs and --scheduler spread the cells of --grid. One fit needs neither."
        )
    target = output or Path("emulators" if grid else "emulator.nc")
    if grid:
        data = sb.read_grid(design, series, **reading)
    else:
        check_outputs([target], [".nc", ".nc4", ""], design, *(runs or []))
        data = sb.read_ensemble(design, series, **reading)  # type: ignore[assignment]
    show(data, not json)

    options = _pick(
        given,
        "model method fix_trend starts tolerance max_iterations time_step regions "
        "chains draws warmup target_accept seed",
    )
    options |= {
        "trend": trend if trend in ("linear", "constant") else a.words(trend),
        "parameters": a.by_parameter(fix, "--fix"),
        "priors": "paper" if prior == ["paper"] else _priors(prior),
        "bounds": bounds[0]
        if bounds and len(bounds) == 1 and "=" not in bounds[0]
        else a.by_parameter(bounds, "--bounds"),
        "start": a.by_parameter(start, "--start"),
    }
    if grid:
        _fit_grid(data, target, scheduler, jobs, options, json)
        return
    levels = [_level(text, design, series, reading) for text in cheaper or []]
    for level in levels:
        show(level, False)
    emulator = sb.fit_levels([*levels, data], **options) if levels else sb.fit(data, **options)  # type: ignore[arg-type,list-item]
    emulator.save(target)
    show(emulator, not json)
    if json:
        summary = {
            name: getattr(emulator, name)
            for name in ("model", "method", "converged", "log_likelihood", "warnings")
        }
        notes = emulator.ensemble.notes + emulator.notes + emulator.advice
        print_json(
            summary
            | {
                "runs": len(data),
                "parameters": emulator.summary(),
                "notes": notes,
                "file": str(target),
            }
        )
    tell(f"Wrote {target}. Check it with: stilt-bayes validate {target}")


def _pick(given: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: given[name] for name in names.split() if given[name] is not None}


def _priors(items: list[str] | None) -> dict[str, Any] | None:
    priors = a.pairs(items, "--prior")
    if ranges := [name for name, law in priors.items() if isinstance(law, tuple)]:
        raise InputError(f"For a range of the parameter {ranges[0]}, use --bounds.")
    return priors or None


def _level(text: str, design: str, series: object, reading: dict[str, Any]) -> "sb.Ensemble":
    if "," in text:
        return sb.read_ensemble(*text.split(",", 1), **reading)
    if Path(text).is_file():
        return sb.read_ensemble(text, **reading)
    options: dict[str, Any] = {**reading, "variable": text}
    return sb.read_ensemble(design, series, **options)


def _fit_grid(
    grid: Any,
    folder: Path,
    scheduler: str | None,
    jobs: int | None,
    options: dict[str, Any],
    json: bool,
) -> None:
    fits: Any = sb.fit_many(grid, scheduler, jobs=jobs, folder=folder, **options)
    for note in next(iter(fits.values())).ensemble.notes if fits else []:
        tell(f"Note: {note}")
    show(fits, not json)
    if json:
        print_json(
            {
                "cells": len(grid),
                "fitted": len(fits),
                "failures": fits.failures,
                "folder": str(folder),
            }
        )
    if not fits:
        raise FitError("No cell could be fitted. The warning above says why.")
    tell(f"Wrote {folder}. Predict with: stilt-bayes predict {folder} POINTS -o out.nc")
