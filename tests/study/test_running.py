"""No run is lost, repeated or mixed with another study's, whatever is killed and wherever it runs."""

import contextlib
import errno
import functools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from conftest import quietly
from processes import alive, is_running, notes, program, wait_until
from studies import OPTIONS, SEEN, line, stopping_at_the_first_fit  # noqa: F401

import stilt_bayes as sb
from stilt_bayes.study.folder import Folder

SCRIPT = """
import functools, pathlib, signal, sys, warnings
from concurrent.futures import ThreadPoolExecutor
from processes import careless, program
import stilt_bayes as sb
warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
folder, how, engine = pathlib.Path(sys.argv[1]), *sys.argv[2:]
where = {"threads": {"executor": ThreadPoolExecutor(2)}, "processes": {"jobs": 2}, "here": {"jobs": 1}}
model = functools.partial(careless, folder) if how == "careless" else program(folder, how)
sb.study(model, {"a": (0, 1)}, %r, folder=folder / "study", **%r, **where[engine])
""" % (SEEN.to_dict("list"), OPTIONS)  # noqa: UP031


@contextmanager
def started(folder, how, engine):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "-c", SCRIPT, folder, how, engine]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            yield process
        finally:
            process.kill()


FORKS = """
import os, sys, time
from stilt_bayes.study.folder import Folder
with Folder.opened(sys.argv[1]):
    if not os.fork():
        print(os.getpid(), flush=True)
    time.sleep(600)
"""


@pytest.mark.slow
def test_a_forked_worker_that_outlives_its_study_does_not_keep_the_folder(tmp_path):
    with subprocess.Popen([sys.executable, "-c", FORKS, tmp_path], stdout=subprocess.PIPE) as study:
        worker = psutil.Process(int(study.stdout.readline()))
        try:
            with pytest.raises(sb.InputError, match="Another study"), Folder.opened(tmp_path):
                pass
            study.kill(), study.wait()
            with Folder.opened(tmp_path):
                assert worker.is_running()
        finally:
            study.kill(), worker.kill()


def test_a_file_system_without_locks_is_refused(first_design, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.raises(sb.InputError, match="cannot be locked"):
        first_design(line)


@pytest.mark.slow
def test_a_study_that_is_killed_goes_on_to_the_same_result(tmp_path):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    whole.mkdir(), cut.mkdir()
    results = cut / "study" / "results"

    def finish(folder, **more):
        with quietly():
            options = OPTIONS | {"folder": folder / "study", "jobs": 1} | more
            return sb.study(program(folder, "slow"), {"a": (0, 1)}, SEEN.to_dict("list"), **options)

    wanted = finish(whole)
    # In the first design; in the first fit; and in the second batch.
    moments = (
        lambda: len(list(results.glob("*.nc"))) >= 2,
        lambda: (cut / "study" / "ensemble.nc").exists(),
        lambda: len(list(results.glob("*.nc"))) >= 8,
    )
    for moment, everyone in zip(moments, (False, False, True)):
        with started(cut, "slow", "processes") as process:
            wait_until(lambda: moment() or process.poll() is not None)  # noqa: B023
            with pytest.raises(sb.InputError, match="Another study"):
                finish(cut)
            family = psutil.Process(process.pid).children(recursive=True)
            for member in family[::-1] if everyone else ():
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        ended = {path.name: path.stat().st_mtime_ns for path in results.glob("*.nc")}
        wait_until(lambda: not alive(cut))
    found = finish(cut)
    assert found.ensemble.to_table().equals(wanted.ensemble.to_table())
    assert found.calibration.samples.equals(wanted.calibration.samples)
    assert found.rounds.equals(wanted.rounds)
    assert ended.items() <= {p.name: p.stat().st_mtime_ns for p in results.glob("*.nc")}.items()
    assert 15 <= (starts := len(notes(cut))) <= 15 + 2 * 2  # only those that two kills cut short
    assert finish(cut).calibration.samples.equals(wanted.calibration.samples)
    assert len(notes(cut)) == starts
    more = finish(cut, runs=18)
    assert list(more.rounds["runs"]) == [6, 11, 15, 18]
    assert np.array_equal(more.ensemble.x[:15], wanted.ensemble.x)
    assert len(notes(cut)) == starts + 3


def interrupt(folder, model, engine, how):
    """Stops a study while runs are under way, and waits for all that they have started to end."""
    with started(folder, model, engine) as process:
        wait_until(lambda: len(notes(folder)) >= (1 if engine == "here" else 2))
        assert alive(folder)
        workers = psutil.Process(process.pid).children()
        (os.killpg if how == "SIGINT" else os.kill)(process.pid, getattr(signal, how))
        assert process.wait(120) != 0
    wait_until(lambda: not alive(folder) and not any(is_running(x.pid) for x in workers), 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "how"),
    [("processes", "SIGINT"), ("threads", "SIGINT"), ("here", "SIGINT"), ("processes", "SIGKILL")],
)
def test_an_interrupted_study_lets_its_programs_tidy_up_and_leaves_no_child(tmp_path, engine, how):
    interrupt(tmp_path, "hang", engine, how)
    assert not list(tmp_path.glob("study/results/[0-9]*"))  # none counts as failed
    assert not list(tmp_path.glob("study/runs/*/.verdict"))  # nor as done, for its status of 0
    assert len(list(tmp_path.glob("study/runs/*/tidied"))) == len(notes(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "how"), [("processes", "SIGINT"), ("threads", "SIGINT"), ("processes", "SIGKILL")]
)
def test_what_a_function_returns_once_its_commands_were_ended_is_not_kept(tmp_path, engine, how):
    interrupt(tmp_path, "careless", engine, how)
    assert not list(tmp_path.glob("study/results/[0-9]*"))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_worker_is_killed(first_design, tmp_path):
    distributed = pytest.importorskip("distributed")

    def dies_once(inputs):
        if inputs["a"] > 0.6 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        with (tmp_path / "notes.txt").open("a") as file:
            print(inputs["a"], file=file)
        return inputs["a"] * np.arange(5) + inputs["a"] ** 2

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = first_design(dies_once, executor=client, jobs=None)
    assert (tmp_path / "killed").exists()
    assert len(notes(tmp_path)) == 6
    assert np.array_equal(found.y, first_design(line, folder=tmp_path / "here").y)


@pytest.mark.slow
def test_a_function_that_kills_its_process_has_failed_and_harms_no_other_run(first_design):
    def crashes(inputs):
        return os._exit(1) if inputs["a"] > 5 / 6 else np.full(5, inputs["a"])

    found = first_design(crashes, jobs=2)
    assert (len(found), len(found.failed)) == (5, 1)


def test_a_function_that_cannot_be_sent_runs_here(first_design):
    lock = threading.Lock()

    def holds_a_lock(inputs):
        with lock:
            return line(inputs)

    with pytest.raises(sb.InputError, match="jobs=1"):
        first_design(holds_a_lock, jobs=2)
    assert len(first_design(holds_a_lock, jobs=None)) == 6


def test_failed_runs_keep_their_logs(first_design, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        found = first_design(program(tmp_path, "corner"), executor=pool, runs=30)
    assert len(found.failed) >= 1
    assert (found.failed["a"] > 0.9).all()
    log = tmp_path / "study" / "runs" / str(found.failed.index[0]) / "log.txt"
    assert "working on" in log.read_text()
    assert "diverged" in log.read_text()


def test_if_the_first_runs_all_fail_it_stops_and_can_be_mended(first_design, tmp_path):
    with pytest.raises(sb.RunError, match="(?s)first 5 runs all failed.*the solver diverged"):
        first_design(program(tmp_path, "crash"), runs=30)
    assert len(notes(tmp_path)) == 5
    with pytest.raises(sb.RunError, match="check output=.*wrote no typo.csv"):
        first_design(program(tmp_path, "well", output="typo.csv"))
    assert len(first_design(program(tmp_path, "well"))) == 6
    assert len(notes(tmp_path)) == 5 + 6  # the five that only had to be read otherwise count once
    with pytest.raises(sb.RunError, match="(?s)KeyError.*in line"):
        first_design(line, {"b": (0, 1)}, folder=tmp_path / "other")


def test_other_ranges_and_other_programs_are_refused(first_design, tmp_path):
    model = program(tmp_path, "well")
    wanted = first_design(model)
    with pytest.raises(sb.InputError, match="other ranges: a has changed"):
        first_design(model, {"a": (0, 2)})
    with pytest.raises(sb.InputError, match="the command has changed"):
        first_design(program(tmp_path, "slow"))
    (tmp_path / "model.py").write_text("# faster\n" + (tmp_path / "model.py").read_text())
    with pytest.raises(sb.InputError, match="the file model.py has changed"):
        first_design(model)
    (tmp_path / "study" / "simulator.json").unlink()  # as the message says
    assert np.array_equal(first_design(model, seen=SEEN[:3], seed=5).y, wanted.y)
    assert len(notes(tmp_path)) == 6
    # The other remedy: a new folder, in which the old runs stand in for part of the first design.
    old = tmp_path / "study" / "ensemble.nc"
    wider = first_design(model, {"a": (0, 2)}, folder=tmp_path / "new", ensemble=old)
    assert np.array_equal(wider.x[:6], wanted.x)
    assert 3 <= np.sum(wider.x > 1) <= len(wider) - 6 < 8
    assert wider.space.ends(0) == (0, 2)


def test_runs_are_kept_without_a_folder_too(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    calls, late = [], SEEN.assign(time=SEEN["time"] + 100)
    with pytest.raises(sb.InputError) as caught:
        sb.study(functools.partial(line, calls=calls), {"a": (0, 1)}, late, jobs=1)
    assert len(calls) == 2  # the first might have ended early
    (folder,) = tmp_path.iterdir()
    assert f'folder="{folder}"' in caught.value.__notes__[0]
    assert (folder / "results" / "1.nc").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"discrepency": False}, "Did you mean 'discrepancy'"),
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"priors": {"b": (0, 1)}}, "no input or parameter 'b'"),
        ({"fit_options": {"model": "best"}}, "no model 'best'"),
        ({"runs": 3}, "at least 5 runs"),
        ({"batch": 0}, "batch must be"),
        ({"chains": 0}, "chains must be"),
        ({"tolerance": 2}, "share from 0 to 1"),
        ({"observations": "nowhere.csv"}, "no file nowhere.csv"),
        ({"ensemble": sb.datasets.toy()}, "ensemble= has the inputs"),
        ({"folder": "."}, "already has results"),
        ({"retry": [3]}, "retry= is True"),
        ({"executor": 4}, "use jobs="),
        ({"discrepancy": 0.3}, "True or False"),
        ({"priors": {"a": (2, 3)}}, "a"),
        ({"priors": {"a": "wide"}}, "a"),
        ({"priors": {"a": (0, 1)}, "fixed": {"a": 0.5}}, "both fixed"),
        ({"priors": {"noise_sd": 0.1}}, "distribution"),
        ({"priors": pd.DataFrame({"b": [0.1, 0.2]})}, "none of the inputs"),
        ({"fixed": {"a": 0.5}}, "Every input is fixed"),
        ({"fixed": {"noise_sd": -1}}, "zero or more"),
        ({"fixed": {"noise_dof": 4}}, 'noise="student"'),
        ({"fixed": {"discrepancy_sd": 1}, "discrepancy": False}, "discrepancy=True"),
        ({"sd": -0.1}, "zero or more"),
        ({"sd": "sigma"}, "no column, for sd=, named 'sigma'"),
        ({"ignore": ["flag"]}, "named 'flag'"),
        ({"sd": 0.1, "noise": "poisson"}, "Leave out sd="),
        ({"statistic": "maximun"}, "Did you mean 'maximum'"),
        ({"baseline": 1990}, "is a period"),
        ({"time": ["never"]}, "neither a number nor a date"),
        ({"observations": SEEN[:0]}, "no rows"),
        ({"fit_options": {"transform": {"level": "cube"}}}, "cube"),
        ({"fit_options": {"log_inputs": ["b"]}}, "'b'"),
        ({"fit_options": {"model": "stilt", "parameters": {"rh": 0.5}}}, "Did you mean 'rho'"),
    ],
)
def test_mistakes_cost_no_run(options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").mkdir()
    calls = []
    with pytest.raises(sb.InputError, match=words):
        sb.study(calls.append, {"a": (0, 1)}, jobs=1, **{"observations": SEEN} | options)
    assert not calls


def test_the_inputs_are_as_the_ranges_state_them(first_design):
    ranges = {
        "a": (0, 1),
        "top (m)": (0, 1),
        "layers": range(2, 9),
        "seed": (1e-3, 1),
        "bed": ["2", "x y"],
    }
    calls = []
    found = first_design(
        lambda x: line(x, calls), ranges, runs=30, where="a < top (m)", log=["seed"]
    )
    assert all(x["a"] < x["top (m)"] and type(x["layers"]) is int for x in calls)
    assert {x["bed"] for x in calls} == {"2", "x y"}
    assert found.inputs == ["a", "top", "layers", "seed", "bed"]
    assert found.table.ranges["seed"].log
    assert [relation.kind for relation in found.relations] == ["<"]


def test_a_bare_array_gets_times(first_design, tmp_path):
    def bare(inputs):
        return list(line(inputs))

    later = SEEN.assign(time=SEEN["time"] + 1990)
    assert list(first_design(bare, seen=later).axis.labels) == list(later["time"])
    for listed in (later[::-1], later.iloc[[0, 1, 1, 2, 3]].assign(replicate=range(5))):
        with pytest.raises(sb.InputError, match="order of time"):
            first_design(bare, seen=listed)
    newest_first = first_design(bare, seen=later[::-1], time=later["time"][::-1])
    assert (newest_first.output.sel(time=1994) < newest_first.output.sel(time=1990)).all()
    assert list(first_design(bare, seen=later[:2], time=range(1989, 1994)).axis.labels)[0] == 1989
    assert list(first_design(bare, seen=SEEN[:2]).axis.labels) == list(range(5))


def test_a_function_may_give_its_dates_in_parts(first_design):
    months = pd.MultiIndex.from_product([[2020], range(1, 6)], names=["year", "month"])
    seen = SEEN.drop(columns="time").assign(year=2020, month=range(1, 6))
    runs = first_design(lambda x: line(x).set_axis(months), seen=seen)
    assert np.array_equal(runs.axis.labels, pd.date_range("2020", periods=5, freq="MS"))


def test_a_variable_that_no_input_moves_is_left_out(first_design):
    def with_forcing(inputs):
        return pd.DataFrame({"level": line(inputs), "forcing": np.arange(5.0)})

    assert first_design(with_forcing, seen=SEEN.assign(variable="level")).variables == ["level"]


def test_new_runs_that_lie_where_the_users_failed_do_not_stop_a_study(first_design):
    x = np.linspace(0, 0.6, 12)
    given = sb.Ensemble({"a": x}, np.array([line({"a": a}) for a in x]), range(5))
    found = first_design(lambda x: line(x) if x["a"] < 0.65 else None, ensemble=given, runs=20)
    assert (len(found), len(found.failed) > 1) == (13, True)
