"""Every design and analysis keeps to the inputs' relations, whole numbers and distributions."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from conftest import BRIEF, SEEN, TIME, quietly
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.explorer.predictions import Predictions

RANGES = {"base": (0, 9), "top": (0, 9), "sand": (0, 1), "clay": (0, 1), "layers": range(2, 12)}
WHERE = ["base < top", "sand + clay == 1"]


def simulate(x):
    x = pd.DataFrame(x)
    slopes = np.outer(x["sand"] + x["layers"] / 10, TIME - 2000) / 5
    return slopes + (x["base"] + x["top"]).to_numpy()[:, None] / 4


OBSERVED = {
    "time": TIME,
    "value": simulate({"base": [4], "top": [5], "sand": [0.4], "layers": [6]})[0],
    "sd": 0.2,
}


@functools.cache
def constrained():
    design = sb.latin_hypercube(RANGES, 40, where=WHERE)
    return sb.fit(sb.Ensemble(design, simulate(design), TIME), model="conjugate")


def calibrated(emulator):
    with quietly():
        return sb.calibrate(emulator, OBSERVED, discrepancy=False, **BRIEF).to_dataframe()


def explored(emulator):
    return emulator.ensemble.space.table(Predictions(emulator).start[None])


DRAWS = {
    "propagate": lambda emulator: sb.propagate(emulator, {"top": stats.norm(5, 1)}).points,
    "history_match": lambda emulator: sb.history_match(emulator, OBSERVED).samples,
    "suggest_runs": lambda emulator: sb.suggest_runs(emulator, 10),
    "calibrate": calibrated,
    "explore": explored,
}


@pytest.mark.slow
@pytest.mark.parametrize("analysis", DRAWS)
def test_every_analysis_keeps_the_relations_also_after_loading(analysis, tmp_path):
    constrained().save(tmp_path / "e.nc")
    x = DRAWS[analysis](sb.load(tmp_path / "e.nc"))
    assert (x["base"] < x["top"]).all()
    np.testing.assert_allclose(x["sand"] + x["clay"], 1)
    assert set(x["layers"]) <= set(RANGES["layers"])


def test_a_point_that_breaks_a_relation_is_warned_of():
    with pytest.warns(sb.StiltBayesWarning, match="Every run keeps base < top"):
        constrained().predict({"base": 6, "top": 3, "sand": 0.5, "clay": 0.5, "layers": 5})


def test_constrained_inputs_get_shapley_effects():
    """Two fractions that sum to one cannot be told apart, and neither can the base and the top."""
    found = sb.sensitivity(constrained(), samples=2048)
    shares = found.overall["shapley"]
    assert found.measure == "shapley"
    assert shares["sand"] == pytest.approx(shares["clay"], abs=0.005)
    assert shares["base"] == pytest.approx(shares["top"], abs=0.03)
    groups = {"plume": ["base", "top"], "soil": ["sand", "clay"]}
    x = constrained().ensemble.space
    ranges = dict(zip(x.names, zip(x.lower, x.upper))) | {"layers": RANGES["layers"]}
    sample = sb.latin_hypercube(ranges, 2000, where=WHERE)
    steps = np.mean((TIME - 2000) ** 2) / 25
    exact = np.array(
        [
            (sample["base"] + sample["top"]).var() / 16,
            steps * sample["sand"].var(),
            steps * sample["layers"].var() / 100,
        ]
    )
    found = sb.sensitivity(constrained(), groups=groups, samples=2048)
    np.testing.assert_allclose(found.overall["shapley"], exact / exact.sum(), atol=0.02)


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (stats.loguniform(1e-3, 1), stats.loguniform(1e-3, 1)),
        (stats.triang(0.2, 3, 4), stats.triang(0.2, 3, 4)),
        (stats.Normal(mu=3, sigma=2), stats.norm(3, 2)),
        (dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (dist.LogNormal(0.0, 2.0), stats.lognorm(2)),
    ],
)
def test_a_design_takes_distributions_of_either_library(given, exact):
    design = sb.latin_hypercube({"rate": given, "depth": (0, 1)}, 100)
    assert stats.kstest(design["rate"], exact.cdf).statistic < 0.012


def test_whole_numbers_are_spread_evenly():
    design = sb.latin_hypercube({"layers": range(2, 12), "cells": stats.randint(0, 4)}, 40)
    assert design["layers"].value_counts().to_dict() == dict.fromkeys(range(2, 12), 4)
    assert design["cells"].value_counts().to_dict() == dict.fromkeys(range(4), 10)


@pytest.mark.slow
def test_an_earlier_posterior_as_the_prior_gives_the_posterior_of_both(emulator):
    """The noise is so large that the emulator's error, which both halves share, does not matter."""
    seen, options = SEEN.assign(sd=0.5), {"discrepancy": False, "chains": 2, "draws": 1000}
    with quietly():
        both = sb.calibrate(emulator, seen, **options).to_dataframe()
        first = sb.calibrate(emulator, seen[::2], **options)
        for prior in (first, first.to_dataframe()):
            found = sb.calibrate(emulator, seen[1::2], priors=prior, **options).to_dataframe()
            np.testing.assert_allclose((found.mean() - both.mean()) / both.std(), 0, atol=0.12)
            np.testing.assert_allclose(found.std(), both.std(), rtol=0.1)
            np.testing.assert_allclose(found.corr(), both.corr(), atol=0.08)


def test_a_joint_prior_needs_samples_of_the_inputs(emulator, points):
    with pytest.raises(sb.InputError, match="at least 40 samples"):
        sb.calibrate(emulator, SEEN, priors=pd.DataFrame(points, columns=["a", "b"]))
    with pytest.raises(sb.InputError, match="none of the inputs"):
        sb.calibrate(emulator, SEEN, priors=pd.DataFrame(points, columns=["u", "v"]))
