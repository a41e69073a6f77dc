"""What the benchmarks share: other people's ensembles, timing, and tables."""

import argparse
import importlib
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stilt_bayes as sb


class Skip(Exception):
    """A part of a benchmark cannot run here."""


def reference(*parts):
    """A path in the folder that STILT_BAYES_REFERENCE_DIR names."""
    folder = os.environ.get("STILT_BAYES_REFERENCE_DIR")
    if not folder:
        raise Skip("STILT_BAYES_REFERENCE_DIR is unset")
    return Path(folder).resolve().joinpath(*parts)


def reference_script(name):
    """One of that folder's scripts, as a module. They import each other, and some share a name with ours."""
    sys.path.insert(0, str(reference()))
    sys.dont_write_bytecode = True
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise Skip(f"{error.name} is not installed") from None


def ensemble(name, design="design.csv", output="output.csv", **options):
    """One of the package's ensembles, or one from the reference folder."""
    if name in ("toy", "warming"):
        return getattr(sb.datasets, name)()
    folder = reference("ensembles", name)
    return sb.read_ensemble(folder / design, folder / output, **options)


def seconds(function, repeats=1):
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(rows):
    """Print a list of dicts as a table."""
    print(
        pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep=""),
        flush=True,
    )


def main(parts, description):
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    chosen = parser.parse_args().parts or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"there is no part {unknown.pop()}")
    warnings.simplefilter("ignore", sb.StiltBayesWarning)
    for name in chosen:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        try:
            by_name[name]()
        except Skip as reason:
            print(f"skipped: {reason}", file=sys.stderr)
