"""The commands that put an emulator to use."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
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
    keeping,
    print_json,
    show,
    write,
)
from stilt_bayes.support.errors import InputError, warn

_SUFFIXES = (".csv", ".nc", ".html", *FIGURES)
_CONSTRAINTS = ("calibration", "history_match")
_OUTPUTS = a.outputs("the result (NetCDF), CSV, a figure or an HTML report")
_Observations = Annotated[Path, Argument(help="A table of time, value and, if known, sd.")]
Points = Annotated[
    Path | None,
    Argument(
        help="A saved calibration or history match, or a table of joint samples of the inputs."
    ),
]
_Sd = Annotated[str | None, Option(metavar="SD|NAME", help="The noise's sd, or its column.")]


def _deliver(
    result: Any,
    emulator: Path,
    paths: list[Path],
    json: bool,
    facts: Mapping[str, object],
    table: Callable[[], object],
    summary: Callable[[], object] | None = None,
) -> None:
    """Tell and write a result that `keeping` has saved. `summary` replaces its own."""
    show(summary() if summary else result, json, paths, emulator=emulator)
    if json:
        print_json({**facts, "notes": result.notes, "warnings": getattr(result, "warnings", [])})
    write(
        paths,
        table,
        figure=lambda plots: getattr(plots, result.kind)(result),
        page=lambda path: sb.report(result.emulator, path, **{result.kind: result}),
    )


def _uncertain(
    emulator: Path, points: Path | None, prior: list[str] | None, fix: list[str] | None
) -> tuple[Any, Any, a.Group]:
    """The emulator, its uncertain inputs, and those that are held."""
    from stilt_bayes.support.archive import kind_of

    fitted = a.open_emulator(emulator)
    fixed = a.pairs(fix, "--fix", runs=fitted.ensemble)
    if points is None and kind_of(emulator) in _CONSTRAINTS:
        warn(f"Only the emulator in {emulator} is used. For its inputs too, name the file twice.")
    return fitted, uncertain_inputs(points, prior), fixed


def uncertain_inputs(points: Path | None, prior: list[str] | None) -> Any:
    """Uncertain inputs: joint samples from a file, or else each by name."""
    from stilt_bayes.io.reader import read_table
    from stilt_bayes.support.archive import kind_of

    if points is None:
        return a.pairs(prior, "--prior")
    if prior:
        raise InputError("Give joint samples or --prior, but not both.")
    if (kind := kind_of(points)) not in (None, *_CONSTRAINTS):
        raise InputError(f"{points} has no joint samples. Give a calibration, a match or a table.")
    return sb.load(points) if kind else read_table(points)


def calibrate(
    emulator: a.EmulatorPath,
    observations: _Observations,
    output: list[Path] | None = _OUTPUTS,
    projection: list[Path] | None = Option(
        None, metavar="FILE", help="Write the projection as CSV, NetCDF or a figure. Repeatable."
    ),
    controls: list[str] | None = Option(
        None,
        metavar="NAME[=VALUE]",
        help="An input that is chosen and not learnt, with any setting that was observed. Repeatable.",
    ),
    at: a.Settings = None,
    question: Any = a.group(a.asking),
    sd: _Sd = None,
    comparing: a.Group = a.group(a.comparing),
    covariance: Path | None = Option(
        None, metavar="FILE", help="The noise's covariance: a matrix with no header."
    ),
    prior: a.Prior = None,
    priors: Path | None = Option(
        None, metavar="FILE", help="A joint prior: a saved calibration, or a table of samples."
    ),
    fix: a.Fix = None,
    discrepancy: bool = Option(
        True, "--discrepancy/--no-discrepancy", help="Learn the simulator's own error."
    ),
    nonnegative: bool | None = Option(
        None, "--nonnegative/--no-nonnegative", help="Whether the output cannot be negative."
    ),
    scale: bool = Option(False, "--scale", help="Estimate a factor on the simulator."),
    extrapolate: a.Extrapolate = False,
    sampler: a.Group = a.group(a.sampler),
    warmup: a.Warmup = 300,
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Learn the inputs from observations, and project."""
    paths = check_outputs(output, _SUFFIXES)
    projections = check_outputs(projection, [".csv", ".nc", *FIGURES])
    fitted = a.open_emulator(emulator)
    asked = a.settings(at, fitted.ensemble)
    for name, value in asked.items():  # a slip is refused now, and not after sampling
        fitted.ensemble.space.encode(fitted.ensemble.space.index(name), value)
    if question:
        question.check(fitted.ensemble)
    calibration = sb.calibrate(
        fitted,
        observations,
        controls=a.controls(controls, fitted.ensemble),
        sd=sd and a.value(sd),
        covariance=covariance,
        priors=uncertain_inputs(priors, prior),
        fixed=a.pairs(fix, "--fix", runs=fitted.ensemble),
        discrepancy=discrepancy,
        nonnegative=nonnegative,
        scale=scale,
        extrapolate=extrapolate,
        warmup=warmup,
        **(sampler | comparing | naming | spelling),
    )

    def settings() -> a.Group:
        return calibration.usual_controls(asked)

    def predict(discrepancy: bool = True) -> Any:
        return calibration.predict(settings(), discrepancy=discrepancy, extrapolate=extrapolate)

    def figure(plots: Any) -> Any:
        is_beyond = asked and extrapolate  # which only `predict` allows
        return (
            plots.projection(predict()) if is_beyond else plots.projection(calibration, settings())
        )

    def projected() -> Any:
        import xarray as xr

        kinds = {"with discrepancy": True, "simulator alone": False}
        both = [predict(flag) for flag in kinds.values()]
        parts = [question.answer(question.subject(one)) for one in both]
        return xr.concat(parts, xr.Variable("kind", list(kinds)))

    with keeping(calibration, paths):
        facts = {"converged": calibration.converged, "summary": calibration.summary()}
        facts |= {"best": calibration.best, "modes": calibration.modes}
        facts["probabilities"] = calibration.probabilities()
        facts["error_factor"] = float(calibration.error_factor.median())
        subject = question.subject(predict()) if question else None
        facts |= {"answer": as_rows(question.answer(subject))} if subject else {}
        summary = partial(question.leading, calibration, subject) if subject else None
        _deliver(calibration, emulator, paths, json, facts, calibration.to_dataframe, summary)
        write(
            projections,
            lambda: as_rows(projected()),
            as_netcdf(projected),
            figure,
        )


def score(
    calibration: Annotated[Path, Argument(help="A saved calibration.")],
    withheld: Annotated[
        Path, Argument(help="Observations that it never saw, or the whole record.")
    ],
    output: list[Path] | None = _OUTPUTS,
    sd: _Sd = None,
    comparing: a.Group = a.group(a.comparing),
    seed: a.SeedOption = 0,
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Check a calibration's forecast on withheld observations."""
    paths, fitted = check_outputs(output, _SUFFIXES), a.open_calibration(calibration)
    reading = {"sd": sd and a.value(sd)} | comparing | naming | spelling
    stated = {name: option for name, option in reading.items() if option not in (None, [], ())}
    check = fitted.score(withheld, seed=seed, **stated)
    with keeping(check, paths):
        show(check, json, paths)
        if json:
            facts = {
                "coverage": check.coverage,
                "scores": check.scores(),
                "by_level": check.by_level(),
            }
            print_json(
                facts
                | {
                    "verdict": str(check.verdict()),
                    "notes": check.notes,
                    "warnings": check.warnings,
                }
            )
        write(
            paths,
            check.to_dataframe,
            figure=lambda plots: plots.forecast(check),
            page=lambda path: sb.report(fitted.emulator, path, calibration=fitted, score=check),
        )


def history_match(
    emulator: a.EmulatorPath,
    observations: _Observations,
    output: list[Path] | None = _OUTPUTS,
    sd: _Sd = None,
    comparing: a.Group = a.group(a.comparing),
    discrepancy: float | None = Option(
        None,
        metavar="SD",
        help="The sd of the simulator's error. By default a tenth of the runs' sd, or learnt.",
    ),
    cutoff: float | None = Option(None, help="Rule out points above this implausibility."),
    rank: int = Option(1, help="Judge by the largest implausibility (1), the next (2), ..."),
    fix: a.Fix = None,
    within: Path | None = Option(None, metavar="FILE", help="An earlier wave's saved match."),
    samples: int = Option(1000, help="How many points of the region to return."),
    seed: a.SeedOption = 0,
    naming: a.Group = a.group(a.naming),
    spelling: a.Group = a.group(a.spelling),
    json: a.Json = False,
) -> None:
    """Rule out the inputs that cannot match observations."""
    paths = check_outputs(output, _SUFFIXES)
    earlier = None if within is None else sb.load(within)
    fitted = a.open_emulator(emulator)
    match = sb.history_match(
        fitted,
        observations,
        sd=sd and a.value(sd),
        discrepancy=discrepancy,
        cutoff=cutoff,
        rank=rank,
        within=earlier,
        fixed=a.pairs(fix, "--fix", runs=fitted.ensemble),
        samples=samples,
        seed=seed,
        **(comparing | naming | spelling),
    )
    with keeping(match, paths):
        facts = {"fraction": match.fraction, "cutoff": match.cutoff, "summary": match.summary()}
        facts |= {"limited_by": match.limited_by}
        _deliver(match, emulator, paths, json, facts, lambda: match.samples.rename_axis("point"))


def sensitivity(
    emulator: a.EmulatorPath,
    points: Points = None,
    output: list[Path] | None = _OUTPUTS,
    prior: a.Prior = None,
    fix: a.Fix = None,
    samples: int | None = Option(None, help="The number of base points. By default up to 8192."),
    groups: list[str] | None = Option(
        None, "--group", metavar="NAME=A,B", help="Inputs that count as one. Repeatable."
    ),
    second_order: bool = Option(False, "--second-order", help="Find the indices of pairs too."),
    extrapolate: a.Extrapolate = False,
    seed: a.SeedOption = 0,
    json: a.Json = False,
) -> None:
    """Find which inputs matter, by Sobol indices or Shapley effects."""
    paths = check_outputs(output, _SUFFIXES)
    fitted, given, fixed = _uncertain(emulator, points, prior, fix)
    indices = sb.sensitivity(
        fitted,
        given,
        fixed=fixed,
        groups=a.pairs(groups, "--group", a.words),
        second_order=second_order,
        samples=samples,
        extrapolate=extrapolate,
        seed=seed,
    )
    with keeping(indices, paths):
        table = as_rows(indices.to_dataset())
        facts = {"overall": indices.overall, "measure": indices.measure}
        _deliver(
            indices,
            emulator,
            paths,
            json,
            facts | ({"pairs": indices.pairs} if second_order else {}),
            lambda: table,
        )


def propagate(
    emulator: a.EmulatorPath,
    points: Points = None,
    output: list[Path] | None = _OUTPUTS,
    prior: a.Prior = None,
    fix: a.Fix = None,
    samples: int | None = Option(None, help="The number of points. By default up to 2048."),
    question: Any = a.group(a.asking),
    level: a.LevelOption = 0.95,
    extrapolate: a.Extrapolate = False,
    seed: a.SeedOption = 0,
    json: a.Json = False,
) -> None:
    """Find the output's distribution for uncertain inputs."""
    paths = check_outputs(output, _SUFFIXES)
    fitted, given, fixed = _uncertain(emulator, points, prior, fix)
    if question:
        question.check(fitted.ensemble)
    propagation = sb.propagate(
        fitted, given, fixed=fixed, samples=samples, extrapolate=extrapolate, seed=seed
    )
    with keeping(propagation, paths):
        subject = question.subject(propagation, seed=seed)
        table = as_rows(question.answer(subject, level))
        summary = partial(question.leading, propagation, subject) if question else None
        _deliver(
            propagation,
            emulator,
            paths,
            json,
            {"level": level, "output": table},
            lambda: table,
            summary,
        )


def design(
    emulator: Path | None = Argument(
        None,
        help="Suggest runs for this emulator, or for this saved calibration, match or decision.",
    ),
    within: Path | None = Option(
        None, metavar="FILE", help="A saved calibration or history match, where the runs should go."
    ),
    runs: int = Option(10, help="The number of runs."),
    ranges: list[str] | None = Option(
        None,
        "--range",
        metavar="NAME=A:B",
        help="For a first design: A:B, whole numbers A..B, a distribution, or categories. Repeatable.",
    ),
    log: list[str] | None = Option(
        None, metavar="NAME", help="Spread this input on a log scale. Repeatable."
    ),
    where: list[str] | None = Option(None, metavar="RELATION", help=a.WHERE),
    output: list[Path] | None = a.outputs("CSV, a figure or an HTML report"),
    seed: a.SeedOption = 0,
    json: a.Json = False,
) -> None:
    """Choose a first design, or the next runs. Prints CSV."""
    from stilt_bayes.cli import summaries
    from stilt_bayes.io.writing import write_csv
    from stilt_bayes.support.archive import kind_of

    if (emulator is None) == (not ranges):
        raise InputError(
            "Give an emulator's file for the next runs, or --range NAME=A:B for a first design."
        )
    pages = [] if emulator is None else [".html"]
    paths = check_outputs(output, [".csv", *FIGURES, *pages])
    fitted: Any = None
    region: Any = None
    if emulator is None and within:
        raise InputError(
            "--within is for the next runs. Give an emulator's file in place of --range."
        )
    if emulator is None:
        spans = {
            k: a.words(v) if isinstance(v, str) else v
            for k, v in a.pairs(ranges, "--range").items()
        }
        table = sb.latin_hypercube(spans, runs, log=log or (), where=where, seed=seed)
    elif where:
        raise InputError("An emulator has its own relations. Give --where to `fit`.")
    else:
        is_region = kind_of(emulator) in (*_CONSTRAINTS, "decision")
        within = emulator if within is None and is_region else within
        region = sb.load(within) if within else None
        fitted = region.emulator if within is emulator else a.open_emulator(emulator)
        table = sb.suggest_runs(fitted, runs, within=region, seed=seed)
    if json:
        print_json(table)
    elif not paths:
        write_csv(table, sys.stdout)
        sys.stdout.flush()
    show(summaries.of_design(table, fitted, region), json, beside=True)
    write(
        paths,
        lambda: table,
        figure=lambda plots: plots.design(table, fitted and fitted.ensemble),
        page=lambda path: sb.report(fitted, path, design=table),
    )
