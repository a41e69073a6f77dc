"""A folder's runs are all of one simulator, with the same data. Its own bookkeeping is no change."""

import functools
import itertools
import sys
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import interp1d
from studies import line, stopping_at_the_first_fit  # noqa: F401

import stilt_bayes as sb
from stilt_bayes.io import single_run
from stilt_bayes.study.simulator.function import Function


@dataclass
class Settings:
    forcing: list


@pytest.mark.parametrize(
    "holding",
    [
        float,
        lambda x: [x],
        lambda x: {"deep": [{"forcing": x}]},
        lambda x: np.full(3, x),
        lambda x: pd.Series([x]),
        lambda x: pd.DataFrame({"forcing": [x]}),
        lambda x: xr.Dataset({"forcing": x}),
        lambda x: Settings([x]),
        lambda x: interp1d([0, 1], [0, x]),
    ],
)
def test_a_function_is_known_by_its_data(holding):
    def identity(value):
        data = holding(value)
        return Function(lambda inputs: data).identity()

    assert identity(1) == identity(1)
    assert identity(1).changes(identity(2))


def test_a_function_is_known_by_its_code_and_by_nothing_that_it_does_not_use():
    def code(function):
        return Function(function).identity().code

    def identity(**options):
        arguments = SimpleNamespace(**options)
        return Function(lambda inputs: arguments.factor * line(inputs)).identity()

    assert code(lambda x: line(x) + 1) != code(lambda x: line(x) + 2)
    assert code(functools.partial(line, calls=1)) != code(line)
    assert identity(factor=1, budget=10) == identity(factor=1, budget=20) != identity(factor=2)


def test_a_change_in_a_module_or_a_file_that_it_uses_is_refused(
    first_design, tmp_path, monkeypatch
):
    (tmp_path / "physics.py").write_text("RATES = [1]\ndef rate(): return RATES[0]\n")
    (tmp_path / "forcing.txt").write_text("1")
    monkeypatch.syspath_prepend(tmp_path)
    import physics

    monkeypatch.setitem(sys.modules, "physics", physics)

    def simulator(inputs):
        return physics.rate() * float((tmp_path / "forcing.txt").read_text()) * line(inputs)

    runs = first_design(simulator)
    physics.RATES[0] = 2
    with pytest.raises(sb.InputError, match="the variable RATES has changed"):
        first_design(simulator)
    physics.RATES[0] = 1
    (tmp_path / "forcing.txt").write_text("2")
    with pytest.raises(sb.InputError, match="the file forcing.txt has changed"):
        first_design(simulator)
    (tmp_path / "forcing.txt").write_text("1")
    assert np.array_equal(first_design(simulator).y, runs.y)


@pytest.mark.parametrize("named", ["in the command", "in a template"])
def test_a_change_in_a_programs_data_is_refused(first_design, tmp_path, named):
    (forcing := tmp_path / "forcing.txt").write_text("1")
    source, words = ("$1", [forcing]) if named == "in the command" else (forcing, [])
    (tmp_path / "m.sh").write_text(f"echo {{a}} 2 3 4 $(cat {source})")
    model = sb.Program(["sh", "m.sh", *words], templates=[tmp_path / "m.sh"])
    first_design(model)
    forcing.write_text("2")
    with pytest.raises(sb.InputError, match="the file forcing.txt has changed"):
        first_design(model)


def test_a_change_during_the_runs_is_refused_too(first_design, tmp_path):
    (forcing := tmp_path / "forcing.txt").write_text("1")
    count = itertools.count(1)

    def simulator(inputs):
        if next(count) == 4:
            time.sleep(0.02)  # a disk's clock is coarse
            forcing.write_text("2")
        return float(forcing.read_text()) * line(inputs)

    with pytest.raises(sb.InputError, match="the file forcing.txt has changed"):
        first_design(simulator)
    forcing.write_text("1")
    assert np.array_equal(
        first_design(simulator).y, first_design(line, folder=tmp_path / "sound").y
    )


def test_a_program_that_is_rebuilt_during_the_runs_is_refused(first_design, tmp_path):
    rebuild = f"sleep 0.02; echo 'echo $1 9 9 9 9' > new; mv new {tmp_path}/model.sh"
    (tmp_path / "model.sh").write_text(f"echo $1 2 3 4 5; if [ $2 = 3 ]; then {rebuild}; fi")
    with pytest.raises(sb.InputError, match="the file model.sh has changed"):
        first_design(sb.Program(["sh", tmp_path / "model.sh", "{a}", "{run}"]))


def test_its_own_logs_and_counters_are_no_change(first_design, tmp_path):
    (log := tmp_path / "calls.log").write_text("started\n")
    calls, counts = [], {"runs": 0}

    def simulator(inputs, more):
        calls.append(inputs), more.append(inputs)
        counts["runs"] += 1
        with log.open("a") as file:
            print(inputs, file=file)
        return line(inputs)

    bound = functools.partial(simulator, more=[])
    for _ in range(2):
        assert len(first_design(bound)) == len(calls) == 6


def test_runs_that_an_earlier_reader_stored_otherwise_are_read_again(first_design, tmp_path):
    model = sb.Program(["sh", "-c", "echo {a} 2 3 4 5"])
    runs = first_design(model)
    for path in (tmp_path / "study" / "results").glob("*.nc"):
        path.write_bytes(single_run.encode(2 * single_run.decode(path.read_bytes())))
    assert np.array_equal(first_design(model).y, runs.y)
