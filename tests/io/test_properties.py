"""Whatever is written is read back the same, or refused with an option that then reads it."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import LAYOUTS, SPELLINGS, write_layout

import stilt_bayes as sb

IDS = ["{}", "{:03d}", "run{}", "run_{:02d}", "ID{}"]
NAMES = ["a", "depth (m)", "Heat flux", "k_1", "온도", "a/b", "<b>", "$x^$", "rate [1/s]"]
# These spellings assume that each line is of one width, or that no name holds a space or a comma.
FRAGILE = ("spaces", "commented header", "R short header", "no header")


@st.composite
def ensembles(draw):
    runs, times = draw(st.integers(3, 13)), draw(st.integers(2, 13))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    x = random.uniform(1, 9, (runs, len(names))).round(5)
    y = random.uniform(1, 9, (runs, times)).round(5) * random.choice([-1, 1], (runs, times))
    steps = random.integers(1, draw(st.integers(2, 5)), times)
    time = draw(st.sampled_from([0, 2000])) + np.cumsum(steps) * draw(st.sampled_from([1, 0.25]))
    numbers = draw(st.permutations(range(first := draw(st.integers(0, 1)), first + runs)))
    ids = [draw(st.sampled_from(IDS)).format] * 2
    ids[1] = draw(st.sampled_from(IDS)).format
    design = pd.DataFrame(x, pd.Index(map(ids[0], numbers), name="run"), names)
    wide = pd.DataFrame(y.T, pd.Index(time, name="time"), list(map(ids[1], numbers)))
    return design, wide, draw(st.permutations(range(runs)))


def answers(layout, spelling):
    """What a user who knows the files would say to each option."""
    true = {"layout": layout if layout in ("rows", "columns", "long") else None}
    true |= {"decimal": "," if "decimal" in spelling else ".", "header": spelling != "no header"}
    return {name: value for name, value in true.items() if value is not None}


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(ensembles(), st.sampled_from(LAYOUTS), st.sampled_from(list(SPELLINGS)))
def test_an_ensemble_is_read_back_or_a_question_is_asked(ensemble, layout, spelling):
    design, wide, order = ensemble
    y, time = wide.to_numpy().T, wide.index
    if layout not in ("columns", "rows", "long", "files.txt", "times", "parquet", "zarr", "xlsx"):
        wide = wide.set_axis(design.index.rename(None), axis=1)  # one file has one set of ids
    if any(word in spelling for word in FRAGILE) or layout in ("scipy", "h5netcdf"):
        design = design.set_axis(list("abc")[: design.shape[1]], axis=1)
    if spelling == "Windows-1252":
        design = design.rename(columns={"온도": "é"})
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", sb.StiltBayesWarning)
        paths = write_layout(layout, design, wide.iloc[:, order], Path(folder))
        if layout in ("columns", "rows") or not spelling.startswith(("R ", "no header")):
            for path in [path for path in paths if path.suffix == ".csv"][
                spelling == "no header" :
            ]:
                text = SPELLINGS[spelling](path.read_text("utf-8"))
                path.write_bytes(text.encode() if isinstance(text, str) else text)
        options = {}
        while True:
            try:
                found = sb.read_ensemble(*paths, **options)
                break
            except sb.InputError as error:
                named = set(re.findall(r"(\w+)=", str(error))) - set(options)
                more = {k: v for k, v in answers(layout, spelling).items() if k in named}
                assert more, error
                options |= more
    if spelling == "no header" and layout == "columns":
        y = y[order]  # nothing says any more which run is which
    elif not (spelling == "no header" and layout == "rows"):
        assert not doubts
        np.testing.assert_array_equal(found.output["time"], time)
    np.testing.assert_allclose(found.design, design, rtol=1e-8)
    np.testing.assert_allclose(found.output, y, rtol=1e-8)
