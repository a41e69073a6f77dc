"""A `Program` gets its inputs as text, and leaves nothing running."""

import json
import sys

import numpy as np
import pytest
from processes import alive, notes, program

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
        "{run}",
        "forcing.dat",
        "p.nml",
    ]
    bed = "a b; touch pwned $(touch pwned) {depth}"
    model = sb.Program(command, templates={"p.nml": "params.in"})
    output = model.run({"depth": 0.1 + 0.2, "n": 7, "bed": bed, "run": 4}, work := tmp_path / "4")
    assert output["output"] == 1.5  # from the standard output
    wanted = [f"--depth={0.1 + 0.2}", bed, "4", str(tmp_path / "forcing.dat"), "p.nml"]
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
        program(tmp_path, "hang", timeout=3).run({"a": 0.5}, tmp_path / "1")
    assert len(notes(tmp_path)[0]) == 4
    assert not alive(tmp_path)


def test_a_run_that_has_ended_is_only_read_again(tmp_path):
    for _ in range(2):
        program(tmp_path, "well").run({"a": 0.5}, tmp_path / "1")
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
    ],
)
def test_mistakes(tmp_path, monkeypatch, command, options, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "text.txt").touch()
    with pytest.raises(sb.InputError, match=words):
        sb.Program(command, **options)({"depth": 0.5})
