"""What the tests of studies share: a quick problem, and a way to stop before its first fit."""

import numpy as np
import pandas as pd
import pytest

import stilt_bayes as sb
from stilt_bayes.study import loop

SEEN = pd.DataFrame({"time": range(5), "value": 0.4 * np.arange(5) + 0.16, "sd": 0.05})
OPTIONS = {"runs": 15, "batch": 5, "discrepancy": False, "tolerance": 0, "chains": 1, "draws": 100}
OPTIONS["fit_options"] = {"model": "conjugate"}  # the quickest to compile


def line(inputs, calls=None):
    if calls is not None:
        calls.append(inputs)
    return pd.Series(inputs["a"] * np.arange(5) + inputs["a"] ** 2, pd.RangeIndex(5, name="time"))


class Analysed(Exception):
    """The study has got as far as its first fit."""


@pytest.fixture(name="first_design")
def stopping_at_the_first_fit(monkeypatch, tmp_path):
    """Runs a study up to its first fit, and returns the runs that this is given."""

    def stop(ensemble, **_):
        raise Analysed(ensemble)

    def run(simulator, ranges=None, seen=SEEN, **options):
        options = OPTIONS | {"jobs": 1, "folder": tmp_path / "study"} | options
        with pytest.raises(Analysed) as caught:
            sb.study(simulator, ranges or {"a": (0, 1)}, seen, **options)
        return caught.value.args[0]

    monkeypatch.setattr(loop, "fit", stop)
    return run
