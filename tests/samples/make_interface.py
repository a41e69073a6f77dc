"""Describe the public interface. Run it once for each release, on that release's code:

    cd tests && python -m samples.make_interface > samples/interface/COMMIT.json

The description of a release is never written again.
"""

import inspect
import json
import re
from pathlib import Path

import typer

import stilt_bayes as sb
from stilt_bayes.cli import app

SAMPLES = Path(__file__).parent / "format1"
# The rows of the table of objects in docs/api.md, and a saved sample of each.
SAVED = {
    "Emulator": "mixture",
    "Validation": "validation",
    "Calibration": "calibration",
    "History match": "history_match",
    "Sensitivity": "sensitivity",
    "Propagation": "propagation",
}
SCORES = (
    "coverage coverage_by_time coverage_by_quarter rmse explained crps interval_score "
    "standardized_errors by_run outliers nonstationary_inputs level"
)
# What the manual's other pages name.
ELSEWHERE = {
    "Validation": SCORES,
    "History match": "warnings",
    "Projection": "mean std interval quantile to_dataset",
    "Grid": "predict failures cells",
}


def objects():
    """One of each kind of object that the package hands out."""
    found = {kind: sb.load(SAMPLES / f"{name}.nc") for kind, name in SAVED.items()}
    return found | {
        "Ensemble": found["Emulator"].ensemble,
        "Prediction": found["Emulator"].predict([0.3, 12]),
        "Projection": found["Calibration"].predict(),
        "Grid": sb.load(SAMPLES / "grid"),
    }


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
    row = re.search(rf"(?m)^\| {kind} \|(.*)", manual)
    names = re.findall(r"`(\w+)", row[1]) if row else []
    names += ELSEWHERE.get(kind, "").split()
    return names + (["save", "notes"] if kind in SAVED else [])


def main():
    modules = {"sb": sb, "compat": sb.compat, "datasets": sb.datasets, "plots": sb.plots}
    names = {
        key: {name: signature(getattr(module, name)) for name in module.__all__}
        for key, module in modules.items()
    }
    for kind, thing in objects().items():
        names[kind] = {name: signature(getattr(thing, name)) for name in members(kind)}
    print(json.dumps({"names": names, "commands": commands()}, indent=1))


if __name__ == "__main__":
    main()
