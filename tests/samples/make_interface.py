"""Describe the public interface. Run it once for each release, on that release's code:

    cd tests && python -m samples.make_interface > samples/interface/COMMIT.json

The description of a release is never written again.
"""

import inspect
import json
import re
from pathlib import Path

import pandas as pd
import typer
import xarray as xr

import stilt_bayes as sb
from stilt_bayes.cli import app

SAMPLES = Path(__file__).parent / "format2"
# A saved sample of each kind of object, under the name by which the releases pin it.
SAVED = {
    "Emulator": "mixture",
    "Validation": "validation",
    "Calibration": "calibration",
    "History match": "history_match",
    "Sensitivity": "sensitivity",
    "Propagation": "propagation",
    "Prediction": "prediction",
    "Projection": "projection",
    "Derived quantity": "derived",
}
JOINT = "joint "  # in front of a kind, for the same with several variables
DISTRIBUTIONS = ("Prediction", "Projection", "Propagation", "Derived quantity")
SCORES = (
    "coverage coverage_by_time coverage_by_quarter coverage_by_level rmse explained crps "
    "interval_score standardized_errors by_run outliers nonstationary_inputs level pit quantities"
)
# What the manual's other pages name.
ELSEWHERE = {"Validation": SCORES, "Grid": "predict failures cells"}


def objects():
    """One of each kind of object that the package hands out."""
    found = {kind: sb.load(SAMPLES / f"{name}.nc") for kind, name in SAVED.items()}
    found |= {"Ensemble": found["Emulator"].ensemble, "Grid": sb.load(SAMPLES / "grid")}
    paths = {kind: SAMPLES / f"joint_{name}.nc" for kind, name in SAVED.items()}
    joint = {kind: sb.load(path) for kind, path in paths.items() if path.exists()}
    joint["Emulator"] = sb.load(SAMPLES / "joint.nc")
    joint["Ensemble"] = joint["Emulator"].ensemble
    return found | {JOINT + kind: thing for kind, thing in joint.items()}


def form(thing):
    """The type of an attribute, with any dimensions or columns."""
    if isinstance(thing, xr.Dataset):
        return {str(name): form(array) for name, array in thing.items()}
    if isinstance(thing, xr.DataArray):
        return f"DataArray {thing.name} {thing.dims}"
    if isinstance(thing, pd.DataFrame):
        return f"DataFrame {list(thing.index.names)} {list(thing.columns)}"
    kinds = (bool, int, float, str, list, tuple, dict, pd.Series)
    return next((kind.__name__ for kind in kinds if isinstance(thing, kind)), "object")


def signature(thing):
    """Each parameter's name, kind and default; None for what is not called."""
    if not (inspect.isroutine(thing) or thing is sb.Ensemble):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]


def commands():
    """Each command's arguments in order, and its flags with their defaults."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        options = [p for p in command.params if p.param_type_name == "option"]
        found[name] = {
            "arguments": [f"{p.name} required={p.required} count={p.nargs}" for p in arguments],
            "flags": {
                flag: f"default={p.default} switch={p.is_flag} repeats={p.multiple}"
                for p in options
                for flag in (*p.opts, *p.secondary_opts)
            },
        }
    return found


def members(kind):
    manual = (Path(sb.__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    rows = [kind, *[r"\[A distribution[^|]*"] * (kind in DISTRIBUTIONS)]
    cells = (cell for row in rows for cell in re.findall(rf"(?m)^\| {row} \|(.*)", manual))
    names = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    return names + ELSEWHERE.get(kind, "").split() + (["save", "notes"] if kind in SAVED else [])


def main():
    modules = {"sb": sb, "compat": sb.compat, "datasets": sb.datasets, "plots": sb.plots}
    names = {
        key: {name: signature(getattr(module, name)) for name in module.__all__}
        for key, module in modules.items()
    }
    forms = {}
    for kind, thing in objects().items():
        own = [name for name in members(kind.removeprefix(JOINT)) if hasattr(thing, name)]
        names[kind] = {name: signature(getattr(thing, name)) for name in own}
        forms[kind] = {n: form(getattr(thing, n)) for n in own if names[kind][n] is None}
    print(json.dumps({"names": names, "forms": forms, "commands": commands()}, indent=1))


if __name__ == "__main__":
    main()
