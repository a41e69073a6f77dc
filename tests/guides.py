"""What each guide's code must have found. A function has a guide's name, and gets the names that it made.

Most guides work on the demo's climate model, so their answers are set against that model itself.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stilt_bayes as sb
from stilt_bayes.cli.demo import _TRUTH as TRUTH
from stilt_bayes.cli.demo import _climate as climate
from stilt_bayes.cli.demo import _world

WORLD = _world()


def holds_the_truth(calibration):
    table = calibration.summary().loc[list(TRUTH)]
    assert (abs(table["mean"] - pd.Series(TRUTH)) < 3 * table["sd"]).all()
    assert table["narrowed"].min() < 0.5


def in_2100(points):
    return np.array([climate(point)[2100] for point in points.to_dict("records")])


def answers(made):
    lower, upper = made["rise"].interval(0.99)
    assert lower < WORLD.loc[2081:].mean() - WORLD.loc[1995:2014].mean() < upper < lower + 3
    assert made["year"].mean > 2095
    central = climate({"sensitivity": 3, "uptake": 0.7, "aerosol": 0.8})[2100]
    assert made["spread"].mean[-1] == pytest.approx(central, abs=0.1)
    assert made["indices"].overall["total"].idxmax() == "sensitivity"


def calibration(made):
    holds_the_truth(sb.load("posterior.nc"))
    lower, upper = made["projection"].interval(0.99)
    assert lower[-1] < WORLD[2100] < upper[-1]
    assert made["check"].to_dataframe()["held"].size == 6
    assert made["check"].coverage > 0.8


def decisions(made):
    def lowest(pumping):
        draws = made["calibration"].to_dataframe().assign(pumping=pumping).iloc[::4]
        return np.array([made["aquifer"](inputs).min() for inputs in draws.to_dict("records")])

    choice, loss = sb.load("choice.nc"), pd.read_csv("loss.csv").set_index("time")
    assert choice.best == made["choice"].best
    assert 0.02 < (lowest(choice.best["pumping"]) < 12).mean() < choice.risk + 0.03
    assert loss.loc[2060, "mean"] == pytest.approx((lowest(0.5) - lowest(1.5)).mean(), rel=0.02)
    assert not loss.loc[:2025].to_numpy().any()
    assert made["when"].probability(below=np.inf).values == pytest.approx([0.1, 1, 1], abs=0.2)
    assert made["blind"].best["pumping"] == pytest.approx(choice.best["pumping"], abs=0.15)


def fields(made):
    runs, point = made["ensemble"], pd.Series(made["point"])
    design = runs.design.to_pandas()[point.index]
    terms = np.column_stack([np.ones(len(design)), design - point, (design - point) ** 2])
    for name in runs.variables:  # a quadratic in each input, fitted to the runs, is near enough
        last = runs.output[name].values.reshape(len(design), -1)[:, -1]
        predicted = made["prediction"].mean[name].values.ravel()[-1]
        assert abs(predicted - np.linalg.lstsq(terms, last)[0][0]) < 0.3 * last.std()


def fitting(made):
    points = pd.DataFrame(made["points"])
    np.testing.assert_allclose(made["prediction"].mean[:, -1], in_2100(points), atol=0.1)
    written = pd.read_csv("predictions.csv").query("time == 2100")
    np.testing.assert_allclose(written["mean"], in_2100(pd.read_csv("points.csv")), atol=0.1)
    assert made["held"].parameters["phi"].sel(input="uptake") == 2
    step = pd.DataFrame({"sensitivity": [2.9, 3.1], "uptake": 0.7, "aerosol": 0.8})
    assert made["slopes"][0] == pytest.approx(np.diff(in_2100(step)).item() / 0.2, rel=0.15)


def inputs(made):
    design = made["design"]
    assert len(design) == 40
    assert (design["base"] < design["top"]).all()
    assert set(design["layers"]) <= set(range(2, 41))
    assert "base < top" in made["ensemble"].where


def noise(made):
    assert 0 < made["match"].fraction < 1
    left = made["match"].samples[:50].to_dict("records")
    assert np.median([climate(point)[2020] for point in left]) == pytest.approx(1.4, abs=0.3)


def numpyro(made):
    with jax.enable_x64(True):
        at_truth, elsewhere = (
            made["loglik"](made["middle"] | TRUTH | {"sensitivity": value})
            for value in (TRUTH["sensitivity"], 1.8)
        )
        assert at_truth > elsewhere + 3
    assert set(TRUTH) <= set(made["draws"])


def porting(made):
    predicted = sb.compat.predict(made["emul"], [8.5]).mean
    np.testing.assert_allclose(predicted.ravel(), np.sin(8.5) * (1 + made["t"]) ** 2, rtol=0.02)


def reading(made):
    runs = made["ensemble"]
    np.testing.assert_allclose(runs.output[:, -1], in_2100(runs.design.to_pandas()))
    assert runs.design["units"][0] == "K"
    np.testing.assert_array_equal(made["both"].output, runs.output)
    assert pd.read_csv("first.csv")["rate"].median() == pytest.approx(1e-3**0.5, rel=0.5)


def scale(made):
    assert not made["fits"].failures
    assert made["fits"]["peak"].predict(TRUTH).mean.item() == pytest.approx(
        climate(TRUTH).max(), abs=0.05
    )
    written = xr.load_dataset("predictions.nc", engine="h5netcdf")["mean"]
    np.testing.assert_allclose(written[:, 0], made["ensemble"].output[:, -1], atol=0.05)


def study(made):
    output = made["model"]({"depth": 2.0, "rate": 0.1})
    assert output.to_dataarray().values.ravel().tolist() == [2.0, 0.1]
    first, again, other = (made["arrivals"]({"rate": 9}, seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert len(pd.read_csv("design2.csv")) == 10
    holds_the_truth(sb.load("calibration2.nc"))


def explorer(made):
    assert made["explorer"].url.startswith("http://127.0.0.1:")
    assert made["forecast"].verdict == sb.load("calibration.nc").verdict()


def validation(made):
    np.testing.assert_array_equal(made["validation"].actual, made["emulator"].ensemble.output)
    assert made["validation"].explained > 0.95
    assert "Calibrated to 34 observations" in Path("report.html").read_text("utf-8")


def waves(made):
    first, second = sb.load("match1.nc"), sb.load("match2.nc")
    for match in (made["match"], first, second):
        assert match.implausibility(TRUTH) < match.cutoff
    assert 0 < second.fraction <= first.fraction < 0.8
