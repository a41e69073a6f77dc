"""A forecast's score on withheld observations."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from conftest import BRIEF, SEEN, TIME, TRUTH, fitted, quietly, saved, simulate
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.calibration.posterior.naive import crps_of
from stilt_bayes.cli import main
from stilt_bayes.support.summary import Grade

TIMES = np.linspace(2006, 2011, 30)
LATER = pd.DataFrame({"time": TIMES, "sd": 0.03}).assign(
    value=np.random.default_rng(1).normal(simulate(TRUTH, TIMES)[0], 0.03)
)


@functools.cache
def early():
    with quietly():
        return sb.calibrate(fitted(), SEEN[:6], **BRIEF)


def test_the_crps_of_a_sample_is_that_of_its_distribution():
    z, draws = np.array([-2.0, 0.0, 0.7]), stats.norm.ppf(np.arange(0.5, 4000) / 4000)
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(crps_of(np.tile(draws[:, None], 3), z), exact, atol=1e-4)


def test_it_scores_the_projection_with_its_noise_and_leaves_out_what_was_seen():
    score, projection = early().score(SEEN), early().predict(noise=True)
    table, value = score.to_dataframe(), SEEN["value"].to_numpy()
    assert "Left out 6 observations that the calibration saw." in score.notes
    np.testing.assert_array_equal(table["value"], value[6:])
    lower, upper = (end.values[6:] for end in projection.interval())
    np.testing.assert_allclose((table["lower"] - lower) / (upper - lower), 0, atol=0.06)
    np.testing.assert_allclose((table["upper"] - upper) / (upper - lower), 0, atol=0.06)
    assert score.coverage == np.mean((lower < value[6:]) & (value[6:] < upper))
    crps = crps_of(projection.sample(8000).values, value)[6:].mean()
    assert score.crps == pytest.approx(crps, rel=0.08)
    climatology = crps_of(np.tile(value[:6, None], 6), value[6:]).mean()
    assert score.data["naive"][0].mean() == pytest.approx(climatology)


def test_a_sound_forecast_passes_and_a_wrong_one_fails(tmp_path):
    sound = early().score(LATER, average=False)
    assert sound.verdict().grade is Grade.GOOD
    assert list(sound.by_level().index) == ["all", "low", "middle", "high"]
    with pytest.warns(sb.StiltBayesWarning, match="lie above them"):
        wrong = early().score(LATER.assign(value=LATER["value"] + 5), average=False)
    assert wrong.verdict().grade is Grade.BAD
    wrong.save(tmp_path / "score.nc")
    assert str(sb.load(tmp_path / "score.nc")) == str(wrong)
    assert sb.plots.forecast(wrong)[0].get_title() == "0 of 30 are held"


def test_a_unit_and_a_bound_mean_what_they_say():
    table = SEEN[6:]
    plain = early().score(table)
    milli = pd.DataFrame({"time": TIME[6:], "value (mK)": 1e3 * table["value"], "sd": 30})
    assert early().score(milli).crps == pytest.approx(plain.crps)
    with quietly():
        bounds = early().score(table.assign(value=["<100", ">100", *table["value"][2:]]))
    assert bounds.held[-1, :2].tolist() == [True, False]
    assert bounds.crps == pytest.approx(plain.to_dataframe()["crps"][2:].mean(), rel=0.02)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (SEEN[:6], {}, "saw all of these"),
        (SEEN.assign(time=TIME + 500), {}, "within the record"),
        (SEEN, {"noise": "student"}, "from its calibration"),
        (SEEN.assign(b=15.0), {}, "control inputs"),
    ],
)
def test_what_cannot_be_scored_is_refused(table, options, words):
    with pytest.raises(sb.InputError, match=words):
        early().score(table, **options)


@pytest.mark.slow
def test_anomalies_are_scored_from_the_calibrations_baseline():
    """The record has an arbitrary level, which the later observations share."""
    record = SEEN.assign(value=SEEN["value"] + 100)
    with quietly():
        score = sb.calibrate(fitted(), record[:8], baseline=(2000, 2003), **BRIEF).score(record)
    anomalies = record["value"][8:] - record["value"][:4].mean()
    np.testing.assert_allclose(score.to_dataframe()["value"], anomalies)
    assert score.coverage == 1
    assert score.crps < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts_calibration", "controlled", "joint_calibration"])
def test_residuals_are_drawn_for_every_kind_of_calibration(name):
    calibration = saved(name)
    axes = sb.plots.residuals(calibration).reshape(-1, 4)
    assert len(axes) == len(calibration.observations.parts)
    dots = np.concatenate([four[1].lines[0].get_ydata() for four in axes])
    np.testing.assert_allclose(dots, calibration.observations.value - calibration.fitted)


@pytest.mark.slow
def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    early().save("c.nc")
    SEEN.to_csv("whole.csv", index=False)
    with pytest.raises(SystemExit, match="0"):
        main(["score", "c.nc", "whole.csv", "--json", "-o", "r.html", "-o", "s.csv"])
    assert json.loads(capsys.readouterr().out)["coverage"] == early().score(SEEN).coverage
    assert len(pd.read_csv("s.csv")) == 6
    page = " ".join((tmp_path / "r.html").read_text("utf-8").split())
    for words in ("We withheld 6 observations", "Gneiting, T", "Evin, G", "their autocorrelation"):
        assert words in page
