"""A `Program` gets its inputs as text, and leaves nothing running."""

import json
import os
import sys

import numpy as np
import pandas as pd
import pytest
from processes import alive, notes, program
from studies import stopping_at_the_first_fit  # noqa: F401

import stilt_bayes as sb

ECHO = "import json, sys; json.dump(sys.argv[1:], open('got.json', 'w')); print(1.5)"


def test_a_run_gives_its_output(tmp_path):
    assert np.allclose(program(tmp_path, "well")({"a": 0.5})["level"], 0.25 + 0.5 * np.arange(5))


def test_values_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    template = "&run ! é {other} ${HOME}\r\n depth = {depth:.2e}, n = {n:03d}, bed = '{bed}' /\r\n"
    (tmp_path / "params.in").write_bytes(template.encode("latin-1"))
    (tmp_path / "forcing.dat").touch()
    command = [
        sys.executable,
        "-c",
        ECHO,
        "--depth={depth}",
        "{bed}",
        "{run}-{seed}",
        "forcing.dat",
        "p.nml",
    ]
    bed = "a b; touch pwned $(touch pwned) {depth}"
    model = sb.Program(command, templates={"p.nml": "params.in"})
    output = model.output({"depth": 0.1 + 0.2, "n": 7, "bed": bed}, 4, 99, work := tmp_path / "4")
    assert output["output"] == 1.5  # from the standard output
    wanted = [f"--depth={0.1 + 0.2}", bed, "4-99", str(tmp_path / "forcing.dat"), "p.nml"]
    assert json.loads((work / "got.json").read_text()) == wanted
    filled = f"&run ! é {{other}} ${{HOME}}\r\n depth = 3.00e-01, n = 007, bed = '{bed}' /\r\n"
    assert (work / "p.nml").read_bytes() == filled.encode("latin-1")
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("crash", "(?s)status 1.*the solver diverged"),
        ("segfault", "killed by SIGSEGV"),
        ("silent", r"wrote no out.csv \(its folder has log.txt\)"),
        ("empty", "cannot be read"),
    ],
)
def test_a_failure_is_explained(tmp_path, monkeypatch, how, words):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(sb.RunError, match=words):
        program(tmp_path, how)({"a": 0.5})


def test_a_timeout_ends_even_a_daemon(tmp_path):
    with pytest.raises(sb.RunError, match="timeout of 3 s"):
        program(tmp_path, "hang", timeout=3).output({"a": 0.5}, 1, 1, tmp_path / "1")
    assert len(notes(tmp_path)[0]) == 4
    assert not alive(tmp_path)


def test_a_run_that_has_ended_is_only_read_again(tmp_path):
    for _ in range(2):
        program(tmp_path, "well").output({"a": 0.5}, 1, 1, tmp_path / "1")
    assert len(notes(tmp_path)) == 1


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("./model --depth {depth}", {}, "as a list"),
        (["./nowhere"], {}, "no program"),
        (["./text.txt"], {}, "chmod"),
        ([sys.executable], {"templates": ["nowhere.nml"]}, "no template"),
        ([sys.executable], {"output": "../out.nc"}, "all runs would share"),
        ([sys.executable], {"timeout": 0}, "positive"),
        ([sys.executable], {"varaible": "x"}, "Did you mean 'variable'"),
        ([sys.executable, "{dpeth}"], {}, r"Write \{depth\} where"),
        ([sys.executable, "{depth:d}"], {}, "Correct its format"),
        (["sh", "-c", "echo ${depth}"], {}, "left to the shell"),
        (["env", "sbatch", "--wait", "job.sh", "{depth}"], {}, "calls sbatch.*srun"),
        (["sh", "-c", "cd . && /usr/bin/qsub -sync y {depth}"], {}, "calls qsub"),
        (["sh", "submit.sh", "{depth}"], {}, "calls sbatch"),
        (["env", "srun", "model", "{depth}"], {"timeout": 60}, "in the queue"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, command, options, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    (tmp_path / "text.txt").touch()
    (tmp_path / "submit.sh").write_text("set -e\njob=$(sbatch --wait job.sh $1)\n")
    with pytest.raises(sb.InputError, match=words):
        sb.Program(command, **options)({"depth": 0.5})


def printing(text, **options):
    return sb.Program(["sh", "-c", f"printf '{text}'", "{a}"], **options)({"a": 1.5})


def test_a_shell_keeps_its_own_variables_and_comments(tmp_path):
    text = '#SBATCH -c 4\n# sbatch job.sh\na={a}\necho "${a} $a ${a:-3} {a}"\n'
    (tmp_path / "job.sh").write_text(text)
    model = sb.Program(["sh", "job.sh"], templates=[tmp_path / "job.sh"])
    assert list(model({"a": 12.5})["output"].values) == [12.5] * 4


@pytest.mark.parametrize("output", ["heads.csv", "*.csv", None])
def test_an_old_output_among_the_templates_is_not_this_runs(tmp_path, monkeypatch, output):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (model := tmp_path / "model").mkdir()
    target = "> heads.csv" if output else ""
    (model / "m.sh").write_text(f'[ {{n}} -gt 5 ] || printf "time,h\\n1,{{n}}\\n2,0\\n" {target}\n')
    for name in ("heads.csv", "stdout.txt"):
        (model / name).write_text("time,h\n1,10\n2,10\n")
    (model / ".verdict").touch()
    program = sb.Program(["sh", "m.sh"], templates=sorted(model.iterdir()), output=output)
    assert list(program({"n": 2})["h"].values) == [2, 0]
    with pytest.raises(sb.RunError, match="wrote no|cannot be read"):
        program({"n": 8})


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (r"1 {a}\n2 7\n", [1, 2]),
        (r"step,time_s,h\n1,0.5,{a}\n2,1,7\n", [0.5, 1]),
        (r"timestep time h\n1 0.5 {a}\n2 1 7\n", [0.5, 1]),
        (r"iter,h,t\n1,{a},0.5\n2,7,1\n", [0.5, 1]),
        (r"YEAR MONTH DAY h\n2020 2 28 {a}\n2020 2 29 7\n", ["2020-02-28", "2020-02-29"]),
        (r"yr,mon,h\n2020,1,{a}\n2020,2,7\n", ["2020-01-01", "2020-02-01"]),
        (r"step,year,doy,h\n1,2020,59,{a}\n2,2020,60,7\n", ["2020-02-28", "2020-02-29"]),
        (
            r"date,time,h\n2020-01-05,06:00,{a}\n2020-01-05,18:00,7\n",
            ["2020-01-05T06", "2020-01-05T18"],
        ),
        (r"2020 2 28 {a}\n2020 2 29 7\n", ["2020-02-28", "2020-02-29"]),
        (r"2020 59 {a}\n2020 60 7\n", ["2020-02-28", "2020-02-29"]),
    ],
)
def test_the_time_is_found_in_any_table(text, times):
    (values,) = (output := printing(text)).values()
    assert list(values) == [1.5, 7]
    assert np.array_equal(output["time"], np.array(times, output["time"].dtype))


def test_columns_that_only_look_like_times_stay_output():
    assert list(printing(r"1 {a} 10\n2 2.5 20\n")) == ["output_1", "output_2"]
    assert list(printing(r"year,doy\n2020,130\n2021,126\n")["doy"]) == [130, 126]
    assert list(printing(r"step,T\n1,280\n2,285\n")["T"]) == [280, 285]


def test_unnamed_columns_in_doubt_get_a_question(first_design):
    def awk(row, **reading):
        return sb.Program(["awk", f"BEGIN {{ for (i = 0; i < 9; i++) print {row} }}"], **reading)

    seen = pd.DataFrame({"time": [1, 2], "value": 1.0, "sd": 0.1, "variable": "output_2"})
    with pytest.raises(sb.InputError, match="Which is the time"):
        first_design(awk("i, i / 2, {a} * i"), seen=seen)
    assert first_design(awk("i, i / 2, {a} * i", time="1"), seen=seen).axis.labels[-1] == 4
    with pytest.raises(sb.InputError, match="differs from run to run"):
        first_design(awk("{a} + i, i"), folder=None, seen=seen.drop(columns="variable"))


@pytest.mark.parametrize("spec", ["6.3f", ".1e", ".1%"])
def test_the_design_holds_what_the_program_was_told(first_design, spec):
    script = f'BEGIN {{ print "time,h"; for (t = 0; t < 5; t++) print t "," t + "{{a:{spec}}}" }}'
    runs = first_design(sb.Program(["awk", script]), {"a": (0.0001, 0.02)}, runs=30)
    assert np.allclose(runs.x[:, 0], runs.y[:, 0] / (100 if "%" in spec else 1), rtol=1e-9)
    assert 0.0001 <= runs.x.min() < runs.x.max() <= 0.02


@pytest.mark.parametrize(
    ("ranges", "where", "words"),
    [
        ({"a": (0.001, 0.004), "b": (0, 1)}, None, r"\{a:.2f\} is too coarse"),
        ({"a": (0, 0.1), "b": (0, 0.1)}, "a + b == 0.1", "would not keep where="),
    ],
)
def test_a_format_that_is_too_coarse_is_refused(first_design, ranges, where, words):
    with pytest.raises(sb.InputError, match=words):
        first_design(sb.Program(["false", "{a:.2f}", "{b}"]), ranges, where=where)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_program_on_dask_gets_the_cores_of_its_job(first_design, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "12")
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, os.environ.get(name, ""))  # which the nanny sets here too
    model = sb.Program(["sh", "-c", "echo $OMP_NUM_THREADS {a} 0 0 0"])
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert set(first_design(model, executor=client, jobs=None).y[:, 0]) == {3}
