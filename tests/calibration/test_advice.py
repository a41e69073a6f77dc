"""Advice on the kind of noise, and history matches under each kind."""

import functools

import numpy as np
import pandas as pd
import pytest
from conftest import BRIEF, TIME, TRUTH, X, labelled, quietly, simulate
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.history_matching.tolerance import tolerance_of
from stilt_bayes.io.observations import read_observations

WHEN = np.linspace(2000, 2011, 150)
DRAWN = {
    "normal": lambda true: stats.norm(true, 0.05),
    "student": lambda true: stats.t(2, true, 0.05),
    "lognormal": lambda true: stats.lognorm(0.3, scale=true),
    "poisson": stats.poisson,
    "negative_binomial": lambda true: stats.nbinom(2, 2 / (2 + true)),
}


def rising(x, time):
    return np.exp(simulate(x, time) / 4 + (time - 2006) / 3)


@functools.cache
def emulator_of_counts():
    return sb.fit(labelled(X, rising(X, TIME), TIME))


def observed(kind, bias=0.0):
    true = np.interp(WHEN, TIME, rising(TRUTH, TIME)[0]) + bias * np.sin(WHEN)
    return pd.DataFrame({"time": WHEN, "value": DRAWN[kind](true).rvs(random_state=0)})


def advice(result):
    return " ".join(warning for warning in result.warnings if "contradict" in warning)


@pytest.mark.parametrize("kind", list(DRAWN)[1:])
@pytest.mark.slow
def test_a_match_names_the_kind_and_keeps_the_truth(kind):
    emulator, seen, options = (
        emulator_of_counts(),
        observed(kind),
        {"discrepancy": 0, "samples": 20},
    )
    sd = {"student": {"sd": 0.05, "fixed": {"noise_dof": 2}}, "lognormal": {"sd": 0.3}}.get(
        kind, {}
    )
    with quietly():
        unstated = sb.history_match(
            emulator, seen, sd=0.05 if kind == "student" else None, **options
        )
        wrong = sb.history_match(
            emulator, seen, sd=0.05 if kind == "student" else None, noise="normal", **options
        )
        right = sb.history_match(emulator, seen, noise=kind, **sd, **options)
    assert f'pass noise="{kind}"' in advice(unstated)
    assert f'pass noise="{kind}"' in advice(wrong)
    assert not advice(right)
    for match in (unstated, right):
        assert match.implausibility(TRUTH).item() <= match.cutoff
    assert wrong.implausibility(TRUTH) > unstated.implausibility(TRUTH)


@pytest.mark.parametrize(("bias", "sd"), [(0, 0.05), (0.4, 0.05), (0, 0.2), (0, None)])
def test_normal_noise_gets_no_advice_for_a_smooth_misfit_or_a_generous_sd(bias, sd):
    with quietly():
        assert not advice(
            sb.history_match(emulator_of_counts(), observed("normal", bias), sd=sd, samples=20)
        )


@pytest.mark.slow
def test_a_calibration_of_overdispersed_counts_is_told_so():
    with pytest.warns(sb.StiltBayesWarning) as caught:
        seen, options = (
            observed("negative_binomial")[::5],
            {"noise": "poisson", "discrepancy": False},
        )
        sb.calibrate(emulator_of_counts(), seen, **options, **BRIEF)
    assert 'pass noise="negative_binomial"' in str([str(warning.message) for warning in caught])


def test_implausibility_is_the_likeliest_sharing_of_a_miss(runs):
    given = {"time": TIME[:4], "value": [0, 7, "<5", ">30"]}
    seen = read_observations(given, runs, noise="poisson")[0]
    tolerance = tolerance_of(seen, np.full(4, 0.5), {}, [])
    true = np.linspace(1e-9, 60, 30_001)[:, None]
    lower, upper = np.nan_to_num(seen.parts[0].ends, neginf=0, posinf=1e6)
    tail = np.minimum(stats.poisson.cdf(upper, true), stats.poisson.sf(lower - 1, true))
    scores = np.maximum(stats.norm.isf(tail), 0)
    for mean in (0.2, 3, 12, 20):
        plain = np.sqrt(np.min(scores**2 + (true - mean) ** 2 / 1.5, axis=0))
        found = tolerance.distance(mean - seen.value, 1.0)
        np.testing.assert_allclose(
            np.minimum(found, 8), np.minimum(plain, 8), atol=0.03
        )  # the table's end


def test_a_match_with_limits_is_saved(tmp_path, points):
    with quietly():
        match = sb.history_match(
            emulator_of_counts(), observed("poisson"), noise="poisson", samples=20
        )
    match.save(tmp_path / "m.nc")
    assert sb.load(tmp_path / "m.nc").implausibility(points).identical(match.implausibility(points))


def test_a_shape_needs_its_kind(emulator):
    for analysis in (sb.calibrate, sb.history_match):
        with pytest.raises(sb.InputError, match='belongs to noise="student"'):
            analysis(emulator, simulate(TRUTH, TIME)[0], sd=0.1, fixed={"noise_dof": 3})
