"""The commands that put an emulator to use."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stilt_bayes as sb
from stilt_bayes.cli import arguments as a
from stilt_bayes.cli.output import FIGURES, check_outputs, print_json, show, write
from stilt_bayes.support.errors import InputError

_SUFFIXES = (".csv", ".nc", ".html", *FIGURES)
_Outputs = Annotated[
    list[Path] | None, a.outputs("the result (NetCDF), CSV, a figure or an HTML report")
]
_Observations = Annotated[Path, Argument(help="A table of time, value and, if known, sd.")]
_Sd = Annotated[str | None, Option(metavar="SD|NAME", help="The noise's sd, or its column.")]


def _reading(given: dict[str, Any]) -> dict[str, Any]:
    names = (
        "time",
        "variable",
        "missing",
        "date_format",
        "delimiter",
        "decimal",
        "encoding",
        "sheet",
    )
    sd = None if given["sd"] is None else a.value(given["sd"])
    return {name: given[name] for name in names} | {
        "header": a.yes_or_no(given["header"]),
        "sd": sd,
    }


def _deliver(
    found: Any, paths: list[Path], json: bool, facts: dict[str, object], table: Any, plot: str
) -> None:
    show(found, not json)
    if json:
        print_json(facts | {"notes": found.notes, "warnings": getattr(found, "warnings", [])})
    write(
        paths,
        table,
        found.save,
        lambda plots: getattr(plots, plot)(found),
        lambda path: sb.report(found.emulator, path, **{found.kind: found}),
    )


def calibrate(
    emulator: a.EmulatorPath,
    observations: _Observations,
    output: _Outputs = None,
    projection: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Write the projection as CSV, NetCDF or a figure. Repeatable."),
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(
            metavar="INPUT=VALUE", help="A control input's value in the projection. Repeatable."
        ),
    ] = None,
    sd: _Sd = None,
    covariance: Annotated[
        Path | None, Option(metavar="FILE", help="The noise's covariance: a matrix with no header.")
    ] = None,
    prior: a.Prior = None,
    fix: a.Fix = None,
    discrepancy: Annotated[
        bool,
        Option("--discrepancy/--no-discrepancy", help="Allow for a smooth error of the simulator."),
    ] = True,
    scale: Annotated[bool, Option("--scale", help="Estimate a factor on the simulator.")] = False,
    extrapolate: a.Extrapolate = False,
    chains: a.Chains = 4,
    draws: a.Draws = None,
    warmup: a.Warmup = 300,
    target_accept: a.TargetAccept = None,
    seed: a.Seed = 0,
    time: a.TimeName = None,
    variable: a.Variable = None,
    missing: a.Missing = None,
    date_format: a.DateFormat = None,
    header: a.Header = None,
    delimiter: a.Delimiter = None,
    decimal: a.Decimal = None,
    encoding: a.Encoding = None,
    sheet: a.Sheet = None,
    json: a.Json = False,
) -> None:
    """Learn the inputs from observations, and project."""
    from stilt_bayes.cli.output import dataset_writer

    reading, controls = _reading(locals()), a.pairs(at, "--at") or None
    paths = check_outputs(output, _SUFFIXES, emulator, observations, covariance)
    projections = check_outputs(
        projection, [".csv", ".nc", *FIGURES], emulator, observations, covariance
    )
    found = sb.calibrate(
        a.open_emulator(emulator),
        observations,
        covariance=covariance,
        priors=a.pairs(prior, "--prior"),
        fixed=a.pairs(fix, "--fix"),
        discrepancy=discrepancy,
        scale=scale,
        extrapolate=extrapolate,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        seed=seed,
        **reading,
    )
    facts = {
        "converged": found.converged,
        "summary": found.summary(),
        "best": found.best,
        "modes": found.modes,
    }
    _deliver(
        found,
        paths,
        json,
        facts | {"probabilities": found.probabilities()},
        found.to_dataframe,
        "calibration",
    )

    def projected() -> Any:
        import xarray as xr

        kinds = {"with discrepancy": True, "simulator alone": False}
        parts = [found.predict(controls, discrepancy=flag).to_dataset() for flag in kinds.values()]
        return xr.concat(parts, xr.Variable("kind", list(kinds)))

    write(
        projections,
        lambda: projected().to_dataframe(),
        dataset_writer(projected),
        lambda plots: plots.projection(found, controls),
    )


def history_match(
    emulator: a.EmulatorPath,
    observations: _Observations,
    output: _Outputs = None,
    sd: _Sd = None,
    discrepancy: Annotated[
        float | None,
        Option(
            metavar="SD",
            help="The sd of the simulator's error. By default a tenth of the runs' sd.",
        ),
    ] = None,
    cutoff: Annotated[
        float | None, Option(help="Rule out points above this implausibility.")
    ] = None,
    rank: Annotated[
        int, Option(help="Judge by the largest implausibility (1), the next (2), ...")
    ] = 1,
    fix: a.Fix = None,
    samples: Annotated[int, Option(help="How many points of the region to return.")] = 1000,
    seed: a.Seed = 0,
    time: a.TimeName = None,
    variable: a.Variable = None,
    missing: a.Missing = None,
    date_format: a.DateFormat = None,
    header: a.Header = None,
    delimiter: a.Delimiter = None,
    decimal: a.Decimal = None,
    encoding: a.Encoding = None,
    sheet: a.Sheet = None,
    json: a.Json = False,
) -> None:
    """Rule out the inputs that cannot match observations."""
    reading, paths = _reading(locals()), check_outputs(output, _SUFFIXES, emulator, observations)
    found = sb.history_match(
        a.open_emulator(emulator),
        observations,
        discrepancy=discrepancy,
        cutoff=cutoff,
        rank=rank,
        fixed=a.pairs(fix, "--fix"),
        samples=samples,
        seed=seed,
        **reading,
    )
    facts = {"fraction": found.fraction, "cutoff": found.cutoff, "summary": found.summary()}
    _deliver(found, paths, json, facts, lambda: found.samples.rename_axis("point"), "history_match")


def sensitivity(
    emulator: a.EmulatorPath,
    output: _Outputs = None,
    prior: a.Prior = None,
    fix: a.Fix = None,
    samples: Annotated[int, Option(help="The number of base points.")] = 8192,
    extrapolate: a.Extrapolate = False,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Find which inputs matter, by their Sobol indices."""
    paths = check_outputs(output, _SUFFIXES, emulator)
    laws = a.pairs(prior, "--prior") | a.pairs(fix, "--fix")
    found = sb.sensitivity(
        a.open_emulator(emulator), laws, samples=samples, extrapolate=extrapolate, seed=seed
    )
    _deliver(
        found,
        paths,
        json,
        {"overall": found.overall},
        lambda: found.to_dataset().to_dataframe(found.total.dims),
        "sensitivity",
    )


def propagate(
    emulator: a.EmulatorPath,
    points: Annotated[Path | None, Argument(help="A table of joint samples of the inputs.")] = None,
    output: _Outputs = None,
    prior: a.Prior = None,
    fix: a.Fix = None,
    samples: Annotated[int, Option(help="The number of points.")] = 2048,
    level: a.Level = 0.95,
    extrapolate: a.Extrapolate = False,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Find the output's distribution for uncertain inputs."""
    from stilt_bayes.io.reader import read_table

    paths = check_outputs(output, _SUFFIXES, emulator, points)
    laws = a.pairs(prior, "--prior") | a.pairs(fix, "--fix")
    if points is not None and laws:
        raise InputError("Give a table of samples, or --prior and --fix, but not both.")
    given = laws if points is None else read_table(points)
    found = sb.propagate(
        a.open_emulator(emulator), given, samples=samples, extrapolate=extrapolate, seed=seed
    )
    data = found.to_dataset(level)
    table = (data if data.dims else data.expand_dims("row")).to_dataframe()
    _deliver(found, paths, json, {"level": level, "output": table}, lambda: table, "propagation")


def design(
    emulator: Annotated[
        Path | None,
        Argument(help="Suggest runs for this emulator, or inside this saved history match."),
    ] = None,
    runs: Annotated[int, Option(help="The number of runs.")] = 10,
    ranges: Annotated[
        list[str] | None,
        Option(
            "--range",
            metavar="NAME=A:B",
            help="For a first design, an input's range, or its categories as a,b,c. Repeatable.",
        ),
    ] = None,
    log: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Spread this input on a log scale. Repeatable."),
    ] = None,
    output: Annotated[list[Path] | None, a.outputs("CSV, a figure or an HTML report")] = None,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Choose a first design, or the next runs. Prints CSV."""
    from stilt_bayes.io.writing import write_csv

    if (emulator is None) == (not ranges):
        raise InputError(
            "Give an emulator's file for the next runs, or --range NAME=A:B for a first design."
        )
    paths = check_outputs(output, [".csv", *FIGURES, *[".html"] * (emulator is not None)], emulator)
    fitted: Any = None
    if emulator is None:
        spans = {
            k: a.words(v) if isinstance(v, str) else v
            for k, v in a.pairs(ranges, "--range").items()
        }
        table = sb.latin_hypercube(spans, runs, log=log or (), seed=seed)  # type: ignore[arg-type]
    else:
        saved = sb.load(emulator)
        fitted = getattr(saved, "emulator", saved)
        within = saved if getattr(saved, "kind", "") == "history_match" else None
        table = sb.suggest_runs(fitted, runs, within=within, seed=seed)
    if json:
        print_json(table)
    elif not paths:
        write_csv(table, sys.stdout)
    write(
        paths,
        lambda: table,
        figure=lambda plots: plots.design(table, fitted and fitted.ensemble),
        page=lambda path: sb.report(fitted, path, design=table),
    )
