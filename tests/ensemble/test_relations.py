"""`where=` is parsed and never evaluated; and what the runs plainly obey is found."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stilt_bayes as sb

RANGES = {"base": (0, 9), "top": (0, 9), "lambda": (1, 2), "melt rate": (0, 1)}
SOIL = dict.fromkeys(["sand", "silt", "clay"], (0, 1))


def kept_by(design, **options):
    design = design if isinstance(design, pd.DataFrame) else pd.DataFrame(design)
    return sb.Ensemble(design, np.random.default_rng(0).random(len(design)), **options).where


@pytest.mark.parametrize(
    ("where", "holds"),
    [
        ("base < top", lambda x: x["base"] < x["top"]),
        ("2 ≤ top - base <= 3", lambda x: (x["top"] - x["base"]).between(2, 3)),
        ("lambda * melt rate > 1 and base > 8", lambda x: x["lambda"] * x["melt rate"] > 1),
        (["sqrt(base^2 + top**2) < 0.01"], lambda x: np.hypot(x["base"], x["top"]) < 0.01),
        ("base + top = 9", lambda x: np.isclose(x["base"] + x["top"], 9)),
        ("whole(top)", lambda x: x["top"] % 1 == 0),
    ],
)
def test_a_design_keeps_what_is_stated(where, holds):
    design = sb.latin_hypercube(RANGES, 30, where=where)
    assert holds(design).all()
    assert len(design.drop_duplicates()) == 30
    assert set(np.ravel(where)) <= set(kept_by(design))


def test_a_design_is_uniform_over_what_is_allowed():
    ordered = sb.latin_hypercube(RANGES, 200, where="base < top")
    assert stats.kstest(ordered["base"] / 9, stats.beta(1, 2).cdf).statistic < 0.03
    soil = sb.latin_hypercube(SOIL, 200, where="sand + silt + clay == 1")
    for name in SOIL:
        assert stats.kstest(soil[name], stats.beta(1, 2).cdf).statistic < 0.03


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("__import__('pathlib').Path('made').touch() < top", "cannot read"),
        ("base.real < top", "cannot read"),
        ("[base][0] < top", "cannot read"),
        ("base < top or top < 1", "cannot read"),
        ("base", "cannot read"),
        ("(" * 400 + "base" + ")" * 400 + " < top", "cannot read"),
        ("bsae < top", "Did you mean 'base'"),
        ("base * top == 4", "not linear"),
        ("base > top + 9", "No inputs keep"),
        (["base < top", "top < base"], "No inputs keep"),
        ("base + top == 19", "No inputs keep"),
        (lambda x: True, "takes text"),
    ],
)
def test_what_cannot_be_kept_is_refused(where, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sb.InputError, match=words):
        sb.latin_hypercube(RANGES, 30, where=where)
    assert not list(tmp_path.iterdir())


def test_plain_relations_are_found_and_can_be_lifted():
    random = np.random.default_rng(0)
    base, top = np.sort(random.uniform(1, 10, (2, 40)), axis=0)
    soil = dict(zip(SOIL, random.dirichlet([1, 1, 1], 40).round(3).T))
    design = {"base": base, "top": top, **soil, "layers": random.integers(2, 41, 40)}
    assert kept_by(design) == ["whole(layers)", "sand + silt + clay == 1", "base < top"]
    assert kept_by({k: soil[k] for k in ("sand", "silt")}) == ["sand + silt <= 1"]
    assert kept_by(design, where=False) == []


def test_chance_raises_no_alarm():
    """Small designs of independent inputs, whose ranges overlap in part."""
    random, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        lower = random.uniform(0, 0.6, inputs := random.integers(2, 7))
        alarms += bool(
            kept_by(random.uniform(lower, lower + 0.4, (random.integers(8, 30), inputs)))
        )
    assert alarms <= 2


def test_runs_that_break_what_is_stated_are_named():
    with pytest.warns(sb.StiltBayesWarning, match="'base > top' does not hold in 30 runs"):
        kept_by(sb.latin_hypercube(RANGES, 30, where="base < top"), where="base > top")
