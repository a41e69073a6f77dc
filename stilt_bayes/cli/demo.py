"""`demo`: one study of a small climate model, told in a dozen lines."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Option

import stilt_bayes as sb
from stilt_bayes.cli.delivery import speech
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.progress import working

_RANGES = {"sensitivity": (1.5, 6.0), "uptake": (0.3, 1.2), "aerosol": (0.0, 1.5)}
_TRUTH = {"sensitivity": 3.2, "uptake": 0.7, "aerosol": 0.8}
_MODELS = "stilt", "adaptive"  # that are fitted to all the runs, to try the other commands on
_FIGURES = "study", "ensemble", "prediction", "withheld", "surface", "projection"
_FILES = [f"{name}.nc" for name in ("calibration", *_MODELS)] + ["report.html"]
_FILES += [f"{name}.csv" for name in ("design", "output", "points", "observations")]
_FILES += [f"{name}.png" for name in _FIGURES]
_RECORD = ".stilt-bayes-demo"  # the digests of those, since a table has no room for a mark
_RUNS, _BATCH = 37, 11  # one of the runs is the repeat that shows the model to be deterministic
_LAST_OBSERVED, _NOISE, _THRESHOLD = 2020, 0.05, 3.0  # a year, and twice in K
_EFFICACY, _SWINGS, _SWING_YEARS = 1.2, 0.07, 4  # what the model lacks. The swings' sd is in K
_DOUBLING = 3.7  # W/m², the forcing of doubled CO₂
_CAPACITIES = 8.0, 100.0  # W yr/m²/K, of the upper and the deep ocean


def _climate(inputs: dict[str, float], efficacy: float = 1.0) -> Any:
    """Warming under an idealised forcing, by the two-layer model of Geoffroy et al. (2013)."""
    import numpy as np
    import pandas as pd

    years = pd.RangeIndex(1851, 2101, name="time")
    greenhouse = 5.5 / (1 + np.exp((2020 - years) / 35))
    forcing = greenhouse - inputs["aerosol"] * np.exp(-(((years - 1995) / 45) ** 2))
    upper, deep, warming = 0.0, 0.0, []
    for this_year in forcing:
        flux = inputs["uptake"] * (upper - deep)
        radiated = _DOUBLING / inputs["sensitivity"] * upper
        upper += (this_year - radiated - efficacy * flux) / _CAPACITIES[0]
        deep += flux / _CAPACITIES[1]
        warming.append(upper)
    return pd.Series(warming, years, name="warming (K)")


def _world() -> Any:
    """The real one. Its ocean cools the surface more than the model's does, and its climate swings."""
    import numpy as np

    warming = _climate(_TRUTH, _EFFICACY)
    weather = np.random.default_rng(1).normal(0, _SWINGS, len(warming) + _SWING_YEARS - 1)
    return warming + np.convolve(weather, np.ones(_SWING_YEARS), "valid") / np.sqrt(_SWING_YEARS)


def _say(text: str) -> None:
    print(text, flush=True)


def demo(
    output: Path = Option(
        Path("stilt-bayes-demo"), "--output", "-o", metavar="FOLDER", help="Where to write."
    ),
) -> None:
    """Study a small climate model from its ranges to a projection, and write a report."""
    _check_folder(output)
    output.mkdir(parents=True, exist_ok=True)
    _say(
        f"A climate model has {len(_RANGES)} uncertain inputs, and lacks some of what its world does."
    )
    _say(f"A study may make {_RUNS} runs to fit that world's past. That takes about a minute.")
    # The verdict names any fault, and the report has room to explain it.
    with working("Running the demo"), warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.StiltBayesWarning)
        try:
            lines = _study(output)
        finally:
            (output / _RECORD).write_text("\n".join(_digests(output).values()))
    _say("\n".join(lines))
    _say(f"Next: see the evidence, and the methods for a paper, in {output / 'report.html'}")


def _digests(folder: Path) -> dict[str, str]:
    """Those of the files that have the demo's names."""
    paths = (path for name in _FILES if (path := folder / name).is_file())
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def _check_folder(folder: Path) -> None:
    """Only what an earlier demo wrote, and nobody has changed since, may be replaced."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give -o the name of a folder.")
    record = (folder / _RECORD).read_text().split() if (folder / _RECORD).is_file() else []
    if yours := [name for name, digest in _digests(folder).items() if digest not in record]:
        raise InputError(
            f"The demo would replace {listing(yours, 4)} in {folder.absolute()}. Give it a folder of "
            "its own, as in -o new-demo."
        )


def _study(folder: Path) -> list[str]:
    """Make the study and write its files. Returns what it found."""
    import numpy as np

    from stilt_bayes.report.page import write_page
    from stilt_bayes.support import printing
    from stilt_bayes.support.summary import summary_of

    world = _world()
    past = world.loc[:_LAST_OBSERVED:5]
    seen = past + _NOISE * np.random.default_rng(0).standard_normal(len(past))
    seen = seen.to_frame("value").assign(sd=_NOISE)
    done = sb.study(_climate, _RANGES, seen, runs=_RUNS, batch=_BATCH, jobs=1)
    warming = done.calibration.predict().derive("mean(2081:2100)")
    lower, upper = map(float, warming.interval())
    chance = printing.percent(float(warming.probability(above=_THRESHOLD)))
    truth = world.loc[2081:].mean()
    lines = [
        f"The warming of 2081 to 2100 is {lower:.1f} to {upper:.1f} K (95%); the truth is {truth:.1f} K.",
        f"  The chance of more than {_THRESHOLD:g} K is {chance}.",
    ]
    for name, row in done.calibration.summary().loc[list(_TRUTH)].iterrows():
        interval = f"{row['2.5%']:.2f} to {row['97.5%']:.2f}"
        lines.append(f"  {name} is {interval} (95%); the truth is {_TRUTH[name]:.2f}.")
    lines.append(printing.wrapped(f"  {done.headline()}"))
    lines += summary_of(done).opening(verbose=True) if speech.verbose else []

    _files(folder, done, seen)
    validation = sb.cross_validate(done.emulator)
    results = {"validation": validation, "study": done}
    top = write_page(done.emulator, folder / "report.html", results)
    _figures(folder, done, validation)
    return [*lines, *top.trust()]


def _files(folder: Path, done: Any, seen: Any) -> None:
    """Those that the manual's guides work on."""
    from stilt_bayes.study.repeats import informative

    runs = informative(done.ensemble)
    done.calibration.save(folder / "calibration.nc")
    for model in _MODELS:
        sb.fit(runs, model=model).save(folder / f"{model}.nc")
    design = runs.design.to_pandas()
    design.to_csv(folder / "design.csv")
    runs.output.to_series().rename("warming (K)").to_csv(folder / "output.csv")
    design.quantile([0.25, 0.5, 0.75]).round(2).to_csv(folder / "points.csv", index=False)
    seen.to_csv(folder / "observations.csv")


def _figures(folder: Path, done: Any, validation: Any) -> None:
    from stilt_bayes.report import plots, style

    calibration, emulator = done.calibration, done.emulator
    figures: dict[str, Callable[[], Any]] = {
        "study": lambda: plots.study(done),
        "ensemble": lambda: plots.ensemble(done.ensemble),
        "prediction": lambda: plots.prediction(emulator.predict(calibration.best)),
        "withheld": lambda: plots.withheld(validation),
        "surface": lambda: plots.surface(emulator),
        "projection": lambda: plots.projection(calibration),
    }
    for name in _FIGURES:
        with style.offscreen():
            style.save(figures[name](), folder / f"{name}.png")
