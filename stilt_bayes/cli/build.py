"""The commands that make an emulator."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stilt_bayes as sb
from stilt_bayes.cli import arguments as a
from stilt_bayes.cli.delivery import (
    FIGURES,
    as_netcdf,
    check_outputs,
    default_output,
    output_facts,
    print_json,
    remark,
    show,
    speech,
    tell,
    write,
)
from stilt_bayes.support.errors import FitError, InputError

_Design = Annotated[str, Argument(help="The design's file. Alone, one that holds the output too.")]
_Runs = Annotated[
    list[str] | None,
    Argument(
        metavar="[OUTPUT]...",
        help="The output's file, or one for each run; then any further DESIGN OUTPUT.",
        show_default=False,
    ),
]


def inspect(
    design: _Design,
    runs: _Runs = None,
    output: list[Path] | None = a.outputs("a figure (by default ensemble.png), CSV or NetCDF"),
    arranged: a.Group = a.group(a.arrangement),
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Show what is read, and every guess. Fits nothing."""
    from stilt_bayes.io.combine import read_waves
    from stilt_bayes.io.layout.paths import wave_files
    from stilt_bayes.support.summary import summary_of

    output = output or ([] if json else [default_output("ensemble.png")])
    paths = check_outputs(output, [*FIGURES, ".csv", ".nc"])
    ensemble = read_waves(wave_files(design, runs), **arranged | naming | spelling)
    table = ensemble.to_table()
    if json:
        facts = {"runs": ensemble.ids, "inputs": ensemble.inputs, "categories": ensemble.categories}
        print_json(facts | output_facts(ensemble) | {"notes": ensemble.notes})
    else:
        ends = sorted({*range(len(ensemble.inputs) + 1), table.shape[1] - 1})
        summary = summary_of(ensemble)
        # The guesses are what this command is for, so they stand in its answer.
        parts = [*summary.parts, *map(speech.respell, summary.guesses)]
        show(
            replace(
                summary, parts=parts, details=["The first runs:", table.iloc[:5, ends]], guesses=()
            )
        )
    write(
        paths, lambda: table, as_netcdf(ensemble.to_dataset), lambda plots: plots.ensemble(ensemble)
    )


def combine(
    files: Annotated[
        list[str], Argument(metavar="DESIGN OUTPUT...", help="Each wave's two files.")
    ],
    output: Path | None = Option(
        None, "--output", "-o", metavar="FILE", help="The file for `fit`. By default ensemble.nc."
    ),
    arranged: a.Group = a.group(a.arrangement),
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
) -> None:
    """Join waves of runs in one file, with their failed runs."""
    from stilt_bayes.io.combine import read_waves
    from stilt_bayes.io.layout.paths import wave_files
    from stilt_bayes.support.steps import FIT
    from stilt_bayes.support.summary import summary_of

    mark = {"kind": "ensemble", "stilt_bayes_version": sb.__version__}
    paths = check_outputs([output or default_output("ensemble.nc", mark["kind"])], [".nc"])
    waves = wave_files(files[0], files[1:])
    if len(waves) == 1:
        if len(files) % 2:
            raise InputError(
                "Give each wave's design and output. Put a pattern of run files in quotes."
            )
        waves = list(zip(files[::2], files[1::2]))
    whole = read_waves(waves, **arranged | naming | spelling)
    summary = summary_of(whole)
    show(
        replace(summary, step=replace(FIT, command="stilt-bayes fit {result} --model adaptive")),
        paths=paths,
    )
    write(paths, netcdf=as_netcdf(lambda: whole.with_failed().assign_attrs(mark)))


def fit(
    design: _Design,
    runs: _Runs = None,
    output: Path | None = Option(
        None,
        "--output",
        "-o",
        metavar="FILE",
        help="The emulator's file. By default emulator.nc; with --grid, a folder.",
    ),
    model: str | None = Option(
        None, help="stilt, adaptive (the default for a field), conjugate or mixture."
    ),
    method: str = Option("map", help="map for the best parameters, nuts for their posterior."),
    within: Path | None = Option(
        None, metavar="FILE", help="A saved calibration: fit the runs near its posterior."
    ),
    trend: str | None = Option(None, help="linear, constant, or inputs and time as a,b,time."),
    fix_trend: bool | None = Option(
        None, "--fix-trend/--free-trend", help="Hold the trend at least squares, or estimate it."
    ),
    views: a.Group = a.group(a.views),
    fix: a.Fix = None,
    prior: a.Prior = None,
    bounds: list[str] | None = Option(
        None, metavar="TEXT", help="stilt, scaled, or NAME=LOWER:UPPER. Repeatable."
    ),
    start: list[str] | None = Option(
        None, metavar="NAME=VALUE", help="A starting value. Repeatable."
    ),
    starts: int | None = Option(None, help="How many starts to climb from."),
    tolerance: float | None = Option(None, help="The optimiser's tolerance."),
    max_iterations: int | None = Option(None, help="The optimiser's most steps."),
    time_step: float | None = Option(None, help="The time over which rho is the correlation."),
    regions: int | None = Option(None, help="The mixture model's number of regions."),
    cheaper: list[str] | None = Option(
        None,
        metavar="LEVEL",
        help="A cheaper level: DESIGN,OUTPUT, or a variable of these files. Repeat it, cheapest first.",
    ),
    sampler: a.Group = a.group(a.sampler),
    warmup: a.Warmup = 200,
    grid: bool = Option(
        False, "--grid", help="Fit every cell of gridded output. A rerun skips finished cells."
    ),
    jobs: a.Jobs = None,
    scheduler: a.Scheduler = None,
    derive: str | None = Option(None, metavar="FORMULA", help=a.FORMULA),
    report: Path | None = Option(None, metavar="FILE", help="Validate too, and write a report."),
    arranged: a.Group = a.group(a.arrangement),
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Fit an emulator to a design and its output, and save it."""
    given = locals()
    from stilt_bayes.io.combine import read_waves
    from stilt_bayes.io.layout.paths import wave_files

    reading, files = arranged | naming | spelling, wave_files(design, runs)
    if len(files) > 1 and (grid or cheaper):
        raise InputError("--grid and --cheaper take one wave. Join the files, or use `combine`.")
    series = files[0][1]
    if grid and (cheaper or derive or report):
        raise InputError("--grid cannot be combined with --cheaper, --derive or --report.")
    if within and (grid or cheaper):
        raise InputError("--within cannot be combined with --grid or --cheaper.")
    pages = check_outputs([report] if report else [], [".html"])
    target = output or (Path("emulators") if grid else default_output("emulator.nc", "emulator"))
    if not grid:
        check_outputs([target], [".nc", ".nc4", ""])
    data: Any = sb.read_grid(design, series, **reading) if grid else read_waves(files, **reading)
    data = data.derive(derive) if derive else data
    if not grid and (jobs or scheduler) and len(data.variables) == 1:
        raise InputError(
            "--jobs and --scheduler spread several variables, or the cells of --grid. One fit needs "
            "neither."
        )

    options = (
        sampler | views | _pick(given, "model method fix_trend starts tolerance max_iterations")
    )
    options |= _pick(given, "time_step regions warmup")
    one_word = bounds and len(bounds) == 1 and "=" not in bounds[0]
    options |= {
        "trend": trend if trend in ("linear", "constant") else a.words(trend),
        "parameters": a.by_parameter(fix, "--fix"),
        "priors": "paper" if prior == ["paper"] else _priors(prior),
        "bounds": bounds[0] if bounds and one_word else a.by_parameter(bounds, "--bounds"),
        "start": a.by_parameter(start, "--start"),
    }
    if grid:
        _fit_grid(data, target, scheduler, jobs, options, json)
        return
    levels = [_level(text, design, series, reading) for text in cheaper or []]
    levels = [level.derive(derive) if derive else level for level in levels]
    guesses = [note for runs in (*levels, data) for note in runs.notes]
    try:
        if levels:
            emulator = sb.fit_levels([*levels, data], **options)
        else:
            near = sb.load(within) if within else None
            emulator = sb.fit(data, within=near, executor=scheduler, jobs=jobs, **options)
    except BaseException:
        remark("Note", guesses)  # a misread file may be the cause
        raise
    emulator.save(target)
    _tell_of(emulator, len(data), guesses, target, pages, json)


def _tell_of(
    emulator: Any, runs: int, guesses: list[str], file: Path, pages: list[Path], json: bool
) -> None:
    """A new emulator's summary. A report validates it, so then the verdict is the validation's."""
    from stilt_bayes.support.summary import summary_of

    summary = summary_of(emulator)
    summary = replace(
        summary, details=[*summary_of(emulator.ensemble).parts, *summary.details], guesses=guesses
    )
    validation = None
    try:
        if pages:
            checked = summary_of(validation := sb.cross_validate(emulator))
            warnings = [*summary.warnings, *checked.warnings]
            summary = replace(
                summary,
                answer=checked.answer,
                verdict=checked.verdict,
                step=checked.step,
                warnings=warnings,
            )
    finally:
        show(summary, json, emulator=file)
        if json:
            names = ("model", "method", "converged", "log_likelihood", "warnings")
            facts = {name: getattr(emulator, name) for name in names}
            facts |= {"runs": runs, "parameters": emulator.summary()}
            notes = emulator.ensemble.notes + emulator.all_notes()
            print_json(facts | {"notes": notes, "file": str(file)})
        tell(f"Wrote {file}")
    write(pages, page=lambda path: sb.report(emulator, path, validation=validation))


def _pick(given: a.Group, names: str) -> a.Group:
    return {name: given[name] for name in names.split() if given[name] is not None}


def _priors(items: list[str] | None) -> a.Group | None:
    priors = a.pairs(items, "--prior")
    if ranges := [name for name, prior in priors.items() if isinstance(prior, tuple)]:
        raise InputError(f"For a range of the parameter {ranges[0]}, use --bounds.")
    return priors or None


def _level(text: str, design: str, series: object, reading: a.Group) -> "sb.Ensemble":
    if "," in text:
        return sb.read_ensemble(*text.split(",", 1), **reading)
    if Path(text).is_file():
        return sb.read_ensemble(text, **reading)
    options: a.Group = reading | {"variable": text}
    return sb.read_ensemble(design, series, **options)


def _fit_grid(
    grid: Any, folder: Path, scheduler: str | None, jobs: int | None, options: a.Group, json: bool
) -> None:
    fits: Any = sb.fit_many(grid, scheduler, jobs=jobs, folder=folder, **options)
    show(fits, json, emulator=folder)
    remark("Note", next(iter(fits.values())).ensemble.notes if fits else [])
    if json:
        counts = {"cells": len(grid), "fitted": len(fits)}
        print_json({**counts, "failures": fits.failures, "folder": str(folder)})
    if not fits:
        raise FitError("No cell could be fitted. The warning above says why.")
    tell(f"Wrote {folder}")
