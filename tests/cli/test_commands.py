"""The command line."""

import io
import json
import re
import shlex
import shutil
import sys

import habits
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import HELD, SAVED, SEEN, fitted, labelled, make, quietly, simulate
from typer.main import get_command

import stilt_bayes as sb
from stilt_bayes.cli import app, main
from stilt_bayes.cli.flags import Flags
from stilt_bayes.report.emulator_plots import surface_data


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, runs, points):
    """Runs a command in a folder with a design, output, points, observations and an emulator."""
    monkeypatch.chdir(tmp_path)
    runs.design.to_pandas().to_csv("design.csv")
    runs.output.to_pandas().T.to_csv("output.csv")
    pd.DataFrame(points[:, ::-1], columns=["B", "A"]).to_csv("points.csv", index=False)
    time = make()[2]
    pd.DataFrame({"time": time, "value": simulate(points[:1], time)[0], "sd": 0.1}).to_csv(
        "seen.csv", index=False
    )
    shutil.copy(SAVED / "stilt.nc", "e.nc")  # which holds its held-out errors

    def call(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return out, err

    return call


def test_fit_predict_validate_surface_report(run, points, tmp_path):
    out, err = run("fit design.csv output.csv -o new.nc")
    assert "Converged" in out
    assert "--layout overrides" in err
    table = pd.read_csv(io.StringIO(run("predict new.nc points.csv")[0]))
    np.testing.assert_allclose(
        table["mean"], fitted().predict(points).mean.values.ravel(), rtol=1e-6
    )
    one = json.loads(
        run("predict e.nc --at a=0.3 --at b=12 --time 2011 --json -o p.nc -o p.pdf")[0]
    )
    assert one["time"] == [2011]
    assert one["mean"] == xr.load_dataset("p.nc", engine="h5netcdf")["mean"].values.tolist()
    assert json.loads(run("validate e.nc --json")[0])["crps"] == pytest.approx(
        sb.cross_validate(fitted()).crps
    )
    assert "4 groups" in run("validate e.nc --groups 5 -o v.csv -o v.nc -o v.png")[0]
    assert "conjugate" in run("validate e.nc --compare --models stilt,conjugate")[0]
    run("surface e.nc b a --time 2005 -o s.csv -o s.png -o s.nc")
    assert list(pd.read_csv("s.csv")) == ["b", "a", "mean", "std"]
    run("report e.nc v.nc")
    assert "4 groups" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_options_of_fit(run, monkeypatch):
    for pause in ("_FIRST_LINE", "_PAUSE"):
        monkeypatch.setattr(f"stilt_bayes.support.progress.{pause}", 0.01)
    found = json.loads(
        run(
            "fit design.csv output.csv --json --fix rho=0.5 --fix phi[b]=9 "
            "--bounds kappa=0.001:0.002 --trend a,time"
        )[0]
    )
    values = {name: row["value"] for name, row in found["parameters"].items()}
    assert (values["rho"], values["phi[b]"]) == (0.5, 9)
    assert values["kappa"] <= 0.002
    assert "beta[b]" not in values
    out, err = run(
        "fit design.csv output.csv --method nuts --chains 2 --draws 25 --warmup 50 --target-accept 0.8"
    )
    assert "r_hat" in out
    assert re.search(r"^Sampling: \d+% ", err, re.M)
    assert err.count("too few independent draws") == 1
    assert "--draws 500" in err
    assert "levels model" in run("fit design.csv output.csv --cheaper design.csv,output.csv")[0]


def test_the_analyses(run, tmp_path):
    brief = "--chains 1 --draws 25 --warmup 100"
    found = json.loads(
        run(
            f"calibrate e.nc seen.csv {brief} --prior 'a=Normal(0.3,0.1)' --json "
            "-o c.nc -o c.csv --projection p.csv"
        )[0]
    )
    assert found["best"]["a"] == pytest.approx(0.3, abs=0.05)
    assert len(pd.read_csv("p.csv")) == 24
    assert "not ruled out" in run("history-match e.nc seen.csv -o h.nc -o h.csv")[0]
    assert set(
        json.loads(run("sensitivity e.nc --samples 64 --json -o s.nc -o s.csv")[0])["overall"]
    ) == {"a", "b"}
    assert "95% interval" in run("propagate e.nc h.csv -o u.nc -o u.csv")[0]
    assert run("design h.nc --runs 3")[0].startswith("run,a,b\n20,")
    assert (
        len(
            json.loads(
                run(
                    "design --range k=0.1:10 --range bed=ice,rock --log k --runs 6 --json -o d.png"
                )[0]
            )
        )
        == 6
    )
    run("report e.nc c.nc h.nc s.nc u.nc -o all.html")
    page = (tmp_path / "all.html").read_text(encoding="utf-8")
    assert all(
        f"<h2>{title}" in page
        for title in ("Calibration", "History matching", "Sensitivity", "Uncertain inputs")
    )


def test_each_command_answers_judges_and_advises_up_to_the_adaptive_fit(run, monkeypatch):
    monkeypatch.setattr("stilt_bayes.explorer.explore.Explorer.wait", lambda self: None)
    line = "inspect design.csv output.csv -o all.csv"
    for wanted in ("fit", "validate"):
        line = run(line)[0].split("Next:")[1].splitlines()[1].removeprefix("  stilt-bayes ")
        assert line.startswith(wanted)
    assert "--model adaptive" not in line
    for line in (
        "validate e.nc",
        "history-match e.nc seen.csv",
        "sensitivity e.nc --samples 64",
        "propagate e.nc --samples 64 --above 7",
        "surface e.nc -o s.csv",
        "explore e.nc --no-browser",
        f"explore {SAVED / 'calibration.nc'} --limit 'max() > 7' --no-browser",
    ):
        out = run(line)[0]
        assert 0 < out.index("\nTrust: ") < out.index("\nNext: ")
        assert len(out.splitlines()) <= 20
    # A table on standard output stays clean.
    for line in ("predict e.nc points.csv", "design e.nc --runs 2"):
        out, err = run(line)
        assert "Trust" not in out
        assert 0 < err.index("\nTrust: ") < err.index("\nNext: ")
    # A result that the next step needs is saved first.
    first, second = run("history-match e.nc seen.csv")[0].splitlines()[-1].split(" && ")
    for line in (first, second):
        run(line.strip().removeprefix("stilt-bayes "))


def test_verbose_has_the_rest_and_warnings_follow_the_answer(run, monkeypatch):
    brief, whole = (run(f"fit design.csv output.csv {flag}")[0] for flag in ("", "--verbose"))
    assert "beta[a]" in whole
    assert "beta[a]" not in brief
    monkeypatch.setattr("sys.stderr", sys.stdout)
    out = run("calibrate e.nc seen.csv --chains 1 --draws 25 --warmup 100")[0]
    assert out.index("best constrained") < out.index("Do not rely") < out.index("Warning: ")
    assert out.count("too few independent draws") == 1


def test_an_interrupted_summary_loses_no_result(run, monkeypatch):
    def interrupt(result):
        raise KeyboardInterrupt

    monkeypatch.setattr("stilt_bayes.support.summary.summary_of", interrupt)
    run("sensitivity e.nc --samples 64 -o s.nc", 130)
    assert sb.load("s.nc").kind == "sensitivity"


def test_a_grid(run, runs):
    (runs.output * xr.DataArray([1, 2], {"lat": [0, 60]})).rename("heat").to_netcdf(
        "field.nc", engine="h5netcdf"
    )
    assert "--grid" in run("fit design.csv field.nc --model stilt", 1)[1]
    assert "2 of 2 cells" in run("fit design.csv field.nc --grid --jobs 1 -o cells")[0]
    err = run("predict cells points.csv -o map.nc")[1]
    assert xr.load_dataset("map.nc", engine="h5netcdf")["std"].shape == (3, 12, 2)
    assert (
        err.index("2 of 2 cells at 3 points")
        < err.index("Trust: It is within")
        < err.index("Next: ")
    )
    with quietly():
        err = run("predict cells --at a=2 --at b=12 --extrapolate -o far.nc")[1]
    assert "Trust: Do not rely on it outside" in err


def test_a_grids_verdict_says_which_cells_have_no_skill(run, runs):
    noise = runs.output.copy(data=np.random.default_rng(0).normal(size=runs.output.shape))
    field = xr.concat([runs.output, noise], pd.Index([0, 60], name="lat"))
    field.rename("heat").to_netcdf("field.nc", engine="h5netcdf")
    run("fit design.csv field.nc --grid --jobs 1 -o cells")
    err = run("predict cells points.csv -o map.nc")[1]
    assert "Trust: For 1 of 2 cells, such as (1,): Use it with care. It explains" in err
    assert "--model adaptive may do far better" in " ".join(err.split())


def test_the_chance_of_failure_is_judged(run):
    out, err = run("predict e.nc points.csv --failure-probability")
    assert len(pd.read_csv(io.StringIO(out))) == 3
    assert 0 < err.index("Trust: Use it with care: the runs show no pattern") < err.index("Next: ")

    x, y, time = make(60)
    y[x[:, 0] + (x[:, 1] - 10) / 10 > 1.35] = np.nan
    sb.fit(labelled(x, y, time), parameters=HELD).save("corner.nc")
    ask = "predict corner.nc --failure-probability"
    assert "fail at 1 of 1 point.\nTrust: Held-out" in run(f"{ask} --at a=0.88 --at b=18.8")[1]
    assert "fail at 0 of 1 point." in run(f"{ask} --at a=0.3 --at b=14")[1]
    assert "Trust: Do not rely on it outside" in run(f"{ask} --at a=2 --at b=14")[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit none.csv output.csv", "no file none.csv"),
        ("fit design.csv output.csv -o nowhere/e.nc", "does not exist"),
        ("fit design.csv output.csv --model best", "stilt, adaptive"),
        ("fit design.csv output.csv --fix rho", "NAME=VALUE"),
        ("fit design.csv output.csv --fix rho=high", "one number"),
        ("fit design.csv output.csv --prior 'rho=Nope(1)'", "no distribution"),
        ("fit design.csv output.csv --prior 'rho=Beta(1)'", "not a valid"),
        ("predict design.csv points.csv", "not saved by stilt_bayes"),
        ("predict e.nc --at a=5 --at b=12", "--extrapolate"),
        ("predict e.nc seen.csv", "seen.csv: The points lack"),
        ("predict e.nc points.csv -o points.csv", "would be lost"),
        ("predict e.nc points.csv -o p.docx", "suffix"),
        ("predict e.nc points.csv --time 1900", "2000 to 2011"),
        ("validate e.nc --holdout 1,x", "positions"),
        ("validate .", "grid.nc"),
        ("surface e.nc a a", "different inputs"),
        ("design", "--range"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(run, line, words):
    assert words in run(line, 1)[1].splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "output", "words"),
    [
        ("pism_sea_level", "output.csv", "22 runs"),
        ("pism_hindcast", "output_mass_monthly.csv", "early end"),
    ],
)
def test_real_ensembles_say_what_was_left_out(run, shared, name, output, words):
    folder = shared / "ensembles" / name
    assert words in run(f"fit '{folder}/design.csv' '{folder}/{output}' -o real.nc")[1]
    out, err = run("validate real.nc")
    assert "Coverage" in out
    assert words in err


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ('Pass layout="rows", missing=-999.', "Pass --layout rows, --missing -999."),
        ("id_column=False (header= overrides)", "--id-column none (--header overrides)"),
        ("see run/time=3, or 'time=3', or a == b", "see run/time=3, or 'time=3', or a == b"),
        ("refit=True or refit=False; fix_trend=False", "--refit or --no-refit; --free-trend"),
        ('noise=False, or noise="student"', "--no-noise, or --noise student"),
        ('log_inputs=["a", "b"] and limits=(-1, None).', "--log-inputs a,b and --limits=-1:."),
        ('select={"lat": 60.5} or fixed={"scale": ...}', "--select lat=60.5 or --fix scale=..."),
        ('date_format="%d %m, %Y" or decimal=","', '--date-format "%d %m, %Y" or --decimal ","'),
        (
            "target_accept=0.99. Or priors=, executor=",
            "--target-accept 0.99. Or --prior, --scheduler",
        ),
        ("with loc=0, use derive()", "with loc=0, use --derive"),
    ],
)
def test_messages_speak_of_flags(python, shell):
    assert Flags(get_command(app)).respell(python) == shell


def test_one_call_gives_the_chance_of_a_change(run, points):
    ask = "--derive 'mean(2009:2011) - mean(2000:2002)' --above"
    wanted = fitted().predict(points).derive("mean(2009:2011) - mean(2000:2002)")
    table = pd.read_csv(io.StringIO(run(f"predict e.nc points.csv {ask} 0.5")[0]))
    np.testing.assert_allclose(table["probability"], wanted.probability(above=0.5))
    middle, short = float(wanted.mean[0]), "--chains 1 --draws 100 --warmup 100"
    out = run(
        f"calibrate e.nc seen.csv {short} --baseline 2000:2002 {ask} {middle} -o c.nc --json"
    )[0]
    assert 0.1 < json.loads(out)["answer"]["0"]["probability"] < 0.9
    assert "The chance that it is above -9: over 99.9%" in run(f"propagate e.nc c.nc {ask} -9")[0]
    assert "name the file twice" in run("propagate c.nc")[1]
    assert json.loads(run("sensitivity e.nc c.nc --json")[0])["measure"] == "shapley"
    assert "record" in run("calibrate e.nc seen.csv --derive 'mean(2081:2100)'", 1)[1]


def test_predictions_between_times_and_fits_of_a_quantity(run, points):
    out = run("predict e.nc points.csv --time 2003.5 --held-out --below 6")[0]
    wanted = fitted().predict(points, time=2003.5, held_out=True).probability(below=6)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["probability"], wanted.values.ravel())
    grid = json.loads(run("surface e.nc a b --time 2003.5 --points 2 --json")[0])
    corner = fitted().predict({"a": grid["x"][0], "b": grid["y"][1]}, time=2003.5)
    assert grid["mean"][0][1] == pytest.approx(corner.mean.item())
    assert grid["std"][0][1] == pytest.approx(corner.std.item())
    run("fit design.csv output.csv --derive 'max()' -o peak.nc")
    np.testing.assert_allclose(sb.load("peak.nc").ensemble.output, make()[1].max(axis=1))


def test_inspect_shows_what_was_read_and_fits_nothing(run, tmp_path):
    out = run("inspect design.csv output.csv")[0]
    assert "20 runs × 2 inputs × 12 times" in out
    assert "--layout overrides" in out
    assert (tmp_path / "ensemble.png").exists()
    assert not (tmp_path / "emulator.nc").exists()
    assert json.loads(run("inspect design.csv output.csv --json -o all.csv")[0])["inputs"] == [
        "a",
        "b",
    ]
    np.testing.assert_allclose(sb.read_ensemble("all.csv").output, make()[1])


def test_views_are_forced_by_flags_and_suggested_as_flags(run):
    habits.decades().to_dataset().to_netcdf("runs.nc", engine="h5netcdf")
    assert "fit with --log-inputs a." in " ".join(run("fit runs.nc")[1].split())
    assert "never below 1" in run("fit runs.nc --log-inputs a --transform log --limits 1:")[1]
    one, mean = (
        np.array(
            json.loads(run(f"predict emulator.nc --at a=0.1 --at b=0.5 --json {flag}")[0])["std"]
        )
        for flag in ("--noise", "--no-noise")
    )
    assert (mean < one).all()


@pytest.mark.slow
def test_several_variables(run, runs, tmp_path):
    both = xr.Dataset({"heat": runs.output, "peak": runs.output.max("time")})
    both.to_netcdf("both.nc", engine="h5netcdf")
    assert "2 variables" in run("inspect design.csv both.nc --variable heat,peak")[0]
    run("fit design.csv both.nc --variable all --jobs 1 -o two.nc --report two.html")
    assert "Validation: peak" in (tmp_path / "two.html").read_text("utf-8")
    assert "heat_mean" in run("predict two.nc points.csv")[0]
    assert len(json.loads(run("predict two.nc points.csv --json")[0])["peak_mean"]) == 3
    assert run("predict two.nc points.csv --variable peak")[0].startswith("point,mean")
    assert "--variable" in run("surface two.nc", 1)[1]
    run("surface two.nc --variable peak")
    assert set(json.loads(run("validate two.nc --json -o v.csv")[0])["scores"]) == {"heat", "peak"}
    pd.read_csv("seen.csv").assign(variable="heat").to_csv("seen.csv", index=False)
    line = "calibrate two.nc seen.csv --chains 1 --draws 50 --projection p.csv --above 7"
    assert "Name it" in run(line, 1)[1]
    assert "The chance" in run(f"{line} --derive 'heat: max()'")[0]
    run("sensitivity two.nc --samples 64 --json -o s.csv -o s.png")
    run("propagate two.nc --samples 64 --json -o u.csv -o u.png")


def test_a_typed_number_of_samples_is_not_taken_for_the_default(emulator, tmp_path, monkeypatch):
    monkeypatch.setattr("stilt_bayes.analysis.propagate._VALUES", 12 * 1024)
    emulator.save(path := tmp_path / "e.nc")
    for typed, wanted in (([], 1024), (["--samples", "2048"], 2048)):
        with pytest.raises(SystemExit, match="0"):
            main(["propagate", str(path), "-o", str(tmp_path / "p.nc"), *typed])
        assert len(sb.load(tmp_path / "p.nc").points) == wanted


def test_relations_and_whole_numbers_reach_a_design_and_a_fit(run):
    ranges = "--range base=0:9 --range top=0:9 --range layers=2..40"
    run(f"design {ranges} --where 'base < top' --runs 30 -o first.csv")
    table = pd.read_csv("first.csv")
    assert (table["base"] < table["top"]).all()
    assert (table["layers"] % 1 == 0).all()
    assert "No inputs keep" in run(f"design {ranges} --where 'base > top + 10' --runs 9", 1)[1]
    run("fit design.csv output.csv --where 'a + b < 20.8' -o kept.nc")
    assert "a + b < 20.8" in run("propagate kept.nc --samples 64")[1]
    assert "Give --where to `fit`" in run("design kept.nc --runs 2 --where 'a < 1'", 1)[1]


def test_an_input_can_be_held_at_a_category_with_an_equals_sign(run):
    x, y, time = make()
    design = {"a": x[:, 0], "b": x[:, 1], "depth": np.resize([">=5", "<5"], len(x))}
    emulator = sb.fit(sb.Ensemble(design, y + 10 * (design["depth"] == ">=5")[:, None], time))
    emulator.save("kinds.nc")
    held = {"depth": ">=5"}
    printed = json.loads(run("surface kinds.nc --points 4 --at 'depth=>=5' --json")[0])
    wanted = surface_data(emulator, None, None, None, held, 4)[0]["mean"]
    np.testing.assert_allclose(printed["mean"], wanted)
    printed = json.loads(run("propagate kinds.nc --fix 'depth=>=5' --json")[0])["output"]
    wanted = sb.propagate(emulator, fixed=held).mean
    np.testing.assert_allclose([row["mean"] for row in printed.values()], wanted)


def test_sensitivity_of_groups_and_pairs(run):
    grouped = json.loads(run("sensitivity e.nc --group both=a,b --samples 256 --json")[0])
    assert "both" in json.dumps(grouped["overall"])
    paired = json.loads(run("sensitivity e.nc --second-order --samples 256 --json")[0])
    assert paired["pairs"]


@pytest.mark.slow
def test_totals_and_a_joint_prior_reach_a_calibration(run, points):
    time = make()[2]
    series = simulate(points[:1], time)[0]
    totals = [series[i : i + 3].sum() for i in (0, 3, 6, 9)]
    table = pd.DataFrame({"start": time[::3], "end": time[::3] + 3, "value": totals, "sd": 0.1})
    table.to_csv("totals.csv", index=False)
    random = np.random.default_rng(0)
    near = pd.DataFrame(random.normal(points[0], [0.01, 0.1], (400, 2)), columns=["a", "b"])
    near.to_csv("near.csv", index=False)
    line = "calibrate e.nc totals.csv --total --priors near.csv --chains 1 --draws 100 --json"
    found = json.loads(run(line)[0])
    assert not any("match" in text or "offset" in text for text in found["warnings"])
    assert found["best"]["a"] == pytest.approx(points[0, 0], abs=0.03)
    assert 0 < found["error_factor"] < 3


def test_the_kind_of_noise_reaches_a_match(run):
    counts = pd.DataFrame({"time": make()[2][:4], "value": ["6", "<9", "5", "7"]})
    counts.to_csv("counts.csv", index=False)
    for noise in ("poisson", "heat=poisson"):
        found = json.loads(run(f"history-match e.nc counts.csv --noise {noise} --json")[0])
        assert found["fraction"] > 0.9
        assert "Bounds, and not values: 1 observation." in found["notes"]


def test_a_studys_file_has_paths_relative_to_itself_and_distributions(tmp_path, monkeypatch):
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "model.sh").write_text("printf 'time,value\\n1,%s\\n2,0\\n' $(cat params.txt)")
    (folder / "params.txt").write_text("{load}")
    SEEN.to_csv(folder / "seen.csv", index=False)
    (folder / "study.toml").write_text(
        'observations = "seen.csv"\n[program]\ncommand = ["sh", "model.sh"]\ntemplates = ["params.txt"]\n'
        '[ranges]\nload = "LogUniform(0.02, 0.3)"'
    )
    called = {}

    def study(simulator, ranges, observations, **options):
        called.update(output=simulator({"load": 0.12}), design=sb.latin_hypercube(ranges, 50))
        called.update(seen=pd.read_csv(observations))
        raise sb.RunError("enough")  # the tutorial's test takes a program through a whole study

    monkeypatch.setattr(sb, "study", study)
    with pytest.raises(SystemExit, match="1"):
        main(["study", str(folder / "study.toml")])
    assert called["output"]["value"][0] == 0.12
    assert len(called["seen"]) == len(SEEN)
    assert called["design"]["load"].median() == pytest.approx((0.02 * 0.3) ** 0.5, rel=0.1)
