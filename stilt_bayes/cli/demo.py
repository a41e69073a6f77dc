"""`demo`: one study of the embedded climate ensemble, told in a dozen lines."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Option

import stilt_bayes as sb
from stilt_bayes.support.progress import show_progress

_MODELS = {"stilt": "stilt's model", "adaptive": "The adaptive model"}
_OBSERVED, _NOISE, _THRESHOLD = 0.7, 0.1, 3.0  # a share of the record, and twice in K


def _say(text: str) -> None:
    print(text, flush=True)


def demo(
    output: Path = Option(
        Path("stilt-bayes-demo"), "--output", "-o", metavar="FOLDER", help="Where to write."
    ),
) -> None:
    """Fit, calibrate and project a climate ensemble, and write a report."""
    output.mkdir(parents=True, exist_ok=True)
    # The report gives any warning, where there is room to explain it.
    with show_progress(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.StiltBayesWarning)
        _study(output)
    _say(f"The emulators, the figures and a report are written. Open {output / 'report.html'}")


def _study(folder: Path) -> None:
    import numpy as np

    from stilt_bayes.validation.comparison import ranking

    whole = sb.datasets.warming()
    _say(f"A climate model was run {len(whole)} times, with {len(whole.inputs)} inputs varied.")
    middle = np.abs((whole.x - whole.space.centre) / np.ptp(whole.x, axis=0)).max(axis=1).argmin()
    runs, world = whole.subset(np.arange(len(whole)) != middle), whole.output[middle]
    _say("One run will play the real world. Two emulators learn from the rest, in a minute or two.")
    fits, checks = {}, {}
    for model, name in _MODELS.items():
        fits[model] = sb.fit(runs, model=model)
        checks[model] = check = sb.cross_validate(fits[model], folds=5, refit=True)
        _say(
            f"  {name} misses withheld runs by {check.rmse:.2g} K, and its 95% intervals hold "
            f"{check.coverage:.0%}."
        )
    table = ranking(checks)
    best = fits[table.index[0]]

    past = world[: int(_OBSERVED * len(world))]
    seen = past + _NOISE * np.random.default_rng(0).standard_normal(len(past))
    _say(
        f"The better one is calibrated to that world's past, up to {past.time[-1].item()}, with noise."
    )
    calibration = sb.calibrate(best, seen, sd=_NOISE)
    for name, row in calibration.summary().nsmallest(2, "narrowed").iterrows():
        truth = whole.x[middle, whole.space.index(name)]
        _say(
            f"  {name} is {row['2.5%']:.2f} to {row['97.5%']:.2f} (95%); the truth is {truth:.2f}."
        )

    future = world[-max(len(world) // 12, 1) :]
    first, last = future.time[0].item(), future.time[-1].item()
    warming = calibration.predict().derive(f"mean({first}:{last})")
    lower, upper = map(float, warming.interval())
    _say(f"It projects the warming of {first} to {last}.")
    _say(
        f"  That is {lower:.1f} to {upper:.1f} K (95%); the truth is {float(future.mean()):.1f} K."
    )
    _say(
        f"  The chance of more than {_THRESHOLD:g} K is {float(warming.probability(above=_THRESHOLD)):.0%}."
    )
    for model, emulator in fits.items():
        emulator.save(folder / f"{model}.nc")
        page = folder / ("report.html" if emulator is best else f"report-{model}.html")
        own = calibration if emulator is best else None
        sb.report(emulator, page, validation=checks[model], comparison=table, calibration=own)
    _figures(folder, calibration, checks[best.model])


def _figures(folder: Path, calibration: Any, validation: Any) -> None:
    from stilt_bayes.report import plots, style

    emulator, x = calibration.emulator, calibration.ensemble.x
    figures: dict[str, Callable[[], Any]] = {
        "ensemble": lambda: plots.ensemble(emulator.ensemble),
        "prediction": lambda: plots.prediction(emulator.predict((x[:3] + x[3:6]) / 2)),
        "withheld": lambda: plots.withheld(validation),
        "surface": lambda: plots.surface(emulator),
        "projection": lambda: plots.projection(calibration),
    }
    for name, draw in figures.items():
        with style.offscreen():
            style.save(draw(), folder / f"{name}.png")
