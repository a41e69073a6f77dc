"""`demo`: one study of a small climate model, told in a dozen lines."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Option

import stilt_bayes as sb
from stilt_bayes.support.progress import show_progress

_RANGES = {"sensitivity": (1.5, 6.0), "uptake": (0.3, 1.2), "aerosol": (0.0, 1.5)}
_TRUTH = {"sensitivity": 3.2, "uptake": 0.7, "aerosol": 0.8}
_MODELS = "stilt", "adaptive"  # that are fitted to all the runs, to try the other commands on
_RUNS, _BATCH = 36, 11
_LAST_OBSERVED, _NOISE, _THRESHOLD = 2020, 0.05, 3.0  # a year, and twice in K
_DOUBLING = 3.7  # W/m², the forcing of doubled CO₂
_CAPACITIES = 8.0, 100.0  # W yr/m²/K, of the upper and the deep ocean


def _climate(inputs: dict[str, float]) -> Any:
    """Warming under an idealised forcing, by the two-layer model of Geoffroy et al. (2013)."""
    import numpy as np
    import pandas as pd

    years = pd.RangeIndex(1851, 2101, name="time")
    greenhouse = 5.5 / (1 + np.exp((2020 - years) / 35))
    forcing = greenhouse - inputs["aerosol"] * np.exp(-(((years - 1995) / 45) ** 2))
    upper, deep, warming = 0.0, 0.0, []
    for own in forcing:
        flux = inputs["uptake"] * (upper - deep)
        upper += (own - _DOUBLING / inputs["sensitivity"] * upper - flux) / _CAPACITIES[0]
        deep += flux / _CAPACITIES[1]
        warming.append(upper)
    return pd.Series(warming, years, name="warming (K)")


def _say(text: str) -> None:
    print(text, flush=True)


def demo(
    output: Path = Option(
        Path("stilt-bayes-demo"), "--output", "-o", metavar="FOLDER", help="Where to write."
    ),
) -> None:
    """Study a small climate model from its ranges to a projection, and write a report."""
    output.mkdir(parents=True, exist_ok=True)
    # The report gives any warning, where there is room to explain it.
    with show_progress(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.StiltBayesWarning)
        _study(output)
    _say(f"The emulators, the figures and a report are written. Open {output / 'report.html'}")


def _study(folder: Path) -> None:
    import numpy as np

    world = _climate(_TRUTH)
    past = world.loc[:_LAST_OBSERVED:5]
    seen = past + _NOISE * np.random.default_rng(0).standard_normal(len(past))
    _say(
        f"A climate model has {len(_RANGES)} uncertain inputs. One run of it plays the real world."
    )
    _say(f"A study may make {_RUNS} runs to fit that world's past. It takes about two minutes.")
    with show_progress(True):
        done = sb.study(
            _climate, _RANGES, seen, sd=_NOISE, discrepancy=False, runs=_RUNS, batch=_BATCH, jobs=1
        )
    _say(done.headline())
    for name, row in done.calibration.summary().iterrows():
        _say(
            f"  {name} is {row['2.5%']:.2f} to {row['97.5%']:.2f} (95%); the truth is {_TRUTH[name]:.2f}."
        )

    warming = done.calibration.predict().derive("mean(2081:2100)")
    lower, upper = map(float, warming.interval())
    _say("It projects the warming of 2081 to 2100.")
    _say(
        f"  That is {lower:.1f} to {upper:.1f} K (95%); the truth is {world.loc[2081:].mean():.1f} K."
    )
    chance = float(warming.probability(above=_THRESHOLD))
    _say(f"  The chance of more than {_THRESHOLD:g} K is {chance:.0%}.")

    done.calibration.save(folder / "calibration.nc")
    for model in _MODELS:
        sb.fit(done.ensemble, model=model).save(folder / f"{model}.nc")
    validation = sb.cross_validate(done.emulator)
    sb.report(done.emulator, folder / "report.html", validation=validation, study=done)
    _figures(folder, done, validation)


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
    for name, draw in figures.items():
        with style.offscreen():
            style.save(draw(), folder / f"{name}.png")
