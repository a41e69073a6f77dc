"""A time in several columns is the same time, in every layout of a table."""

import numpy as np
import pandas as pd
import pytest

import stilt_bayes as sb
from stilt_bayes.io import single_run
from stilt_bayes.io.observations import read_observations

DAYS, STEPS = pd.date_range("2019-12-28", periods=6), np.arange(6)
DESIGN = pd.DataFrame({"rate": np.linspace(1, 2, 5) ** 2}, pd.RangeIndex(1, 6, name="run"))
VALUES = np.outer(DESIGN["rate"], STEPS + 1)
TIMES = {
    "parts": ({"YEAR": DAYS.year, "MONTH": DAYS.month, "DAY": DAYS.day}, DAYS),
    "day of the year": ({"year": DAYS.year, "doy": DAYS.day_of_year}, DAYS),
    "months": ({"year": 2019, "month": STEPS + 1}, pd.date_range("2019", periods=6, freq="MS")),
    "hours": (
        {"date": "2019-12-28", "hour": STEPS},
        pd.date_range("2019-12-28", periods=6, freq="h"),
    ),
    "counter": ({"step": STEPS, "time_s": STEPS / 2}, STEPS / 2),
    "named counter": ({"timestep": STEPS, "time": STEPS / 2}, STEPS / 2),
}


@pytest.mark.parametrize("layout", ["files", "long", "one table", "wide"])
@pytest.mark.parametrize("kind", TIMES)
def test_runs(kind, layout, tmp_path):
    columns, times = TIMES[kind]
    tables = {run: pd.DataFrame(columns | {"flow": row}) for run, row in zip(DESIGN.index, VALUES)}
    long = pd.concat(tables, names=["run"]).reset_index(0).reset_index(drop=True)
    for run, table in tables.items():
        table.to_csv(tmp_path / f"out_{run}.csv", index=False)
    wide = pd.DataFrame(columns | {f"run_{run}": table["flow"] for run, table in tables.items()})
    sources = {
        "files": (DESIGN, str(tmp_path / "out_*.csv")),
        "long": (DESIGN, long),
        "one table": (long.join(DESIGN, "run"),),
        "wide": (DESIGN, wide),
    }
    ensemble = sb.read_ensemble(*sources[layout])
    assert np.allclose(ensemble.y, VALUES)
    assert np.array_equal(ensemble.axis.labels, times)
    seen = read_observations(tables[2][1:4].assign(sd=0.1), ensemble, average=False)[0]
    assert np.allclose(seen.weights @ VALUES[1], seen.value)


def test_a_run_that_ends_on_its_first_day_has_failed(tmp_path):
    for run, row in zip(DESIGN.index, VALUES):
        table = pd.DataFrame(TIMES["parts"][0] | {"flow": row})
        table[: 1 if run == 1 else None].to_csv(tmp_path / f"out_{run}.csv", index=False)
    assert list(sb.read_ensemble(DESIGN, str(tmp_path / "out_*.csv")).failed.index) == [1]


def test_inputs_that_are_named_like_parts_of_a_date_stay_inputs():
    rows = [
        (run, run + 3, 10 * run, year, run * year) for run in range(1, 6) for year in (2000, 2001)
    ]
    ensemble = sb.read_ensemble(
        pd.DataFrame(rows, columns=["run", "month", "steps", "year", "yield"])
    )
    assert (ensemble.inputs, list(ensemble.axis.labels)) == (["month", "steps"], [2000, 2001])


def test_a_counter_without_a_header_gets_a_question(tmp_path):
    for run, row in zip(DESIGN.index, VALUES):
        np.savetxt(tmp_path / f"out_{run}.txt", np.transpose([STEPS, STEPS / 2, row]))
    with pytest.raises(sb.InputError, match="Which is the time"):
        sb.read_ensemble(DESIGN, str(tmp_path / "out_*.txt"), variable="2")
    ensemble = sb.read_ensemble(DESIGN, str(tmp_path / "out_*.txt"), variable="2", time="1")
    assert np.array_equal(ensemble.axis.labels, STEPS / 2)


@pytest.mark.parametrize("name", ["I", "N", "iterations", "steps"])
def test_output_that_is_named_like_a_counter_stays_output(name):
    counts = [1, 2, 4, 9, 7, 3]
    table = pd.DataFrame({"time": STEPS, "S": STEPS / 2, name: counts})
    assert list(single_run.as_dataset(table)[name]) == counts
    assert list(single_run.as_dataset({name: 3, "days": 8})) == [name, "days"]
