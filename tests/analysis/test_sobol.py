"""Sensitivity."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from conftest import MODELS, fitted, labelled, make

import stilt_bayes as sb
from stilt_bayes.analysis import sobol
from stilt_bayes.ensemble.inputs.prior import InputPrior


@pytest.mark.slow
def test_the_ishigami_indices_from_300_runs():
    x = sb.latin_hypercube(dict.fromkeys("abc", (-np.pi, np.pi)), runs=300)
    y = np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2
    found = sb.sensitivity(sb.fit(sb.Ensemble(x, y)), second_order=True)
    assert found.pairs.index[0] == ("a", "c")
    np.testing.assert_allclose(found.pairs["second_order"], [0.2437, 0, 0], atol=0.03)
    np.testing.assert_allclose(found.first_order, [0.3139, 0.4424, 0], atol=0.03)
    np.testing.assert_allclose(found.total, [0.5576, 0.4424, 0.2437], atol=0.03)
    assert found.first_order.dims == ("input",)
    assert 0 < found.total_error.max() < 0.01


def test_a_linear_series_has_exact_indices_effects_and_spread():
    x, _, time = make()
    slopes = np.stack([np.linspace(0, 1, 12), np.linspace(0, 1, 12) ** 2 / 10])
    emulator = sb.fit(labelled(x, x @ slopes, time), model="conjugate")
    laws = {"a": dist.Normal(0.5, 0.1), "b": (12, 18)}
    parts = (slopes * [[0.1], [3**0.5]]) ** 2
    found = sb.sensitivity(emulator, laws)
    for indices in (found.first_order, found.total):
        np.testing.assert_allclose(indices[:, 1:], parts[:, 1:] / parts.sum(axis=0)[1:], atol=0.01)
        assert (indices[:, 0] == 0).all()
    np.testing.assert_allclose(found.overall["total"], parts.sum(axis=1) / parts.sum(), atol=0.01)
    curve = found.main_effects.sel(input="b").isel(time=-1)
    np.testing.assert_allclose(curve, 0.5 + curve["value"] / 10, atol=0.005)
    spread = sb.propagate(emulator, laws)
    np.testing.assert_allclose(
        [spread.mean, spread.std], [[0.5, 15] @ slopes, np.sqrt(parts.sum(axis=0))], atol=0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*((model, "map") for model in MODELS[1:]), ("stilt", "nuts")], ids=str
)
def test_every_emulator_can_be_analysed(case):
    emulator, ranges = fitted(*case), {"a": (0.2, 0.8), "b": (12, 18)}
    found, wanted = (sb.sensitivity(e, ranges, samples=1024).overall for e in (emulator, fitted()))
    np.testing.assert_allclose(found["total"], wanted["total"], atol=0.03)
    assert len(sb.suggest_runs(emulator, 3).drop_duplicates()) == 3


def test_the_indices_do_not_depend_on_how_the_sample_is_cut_into_pieces(emulator, monkeypatch):
    whole = sb.sensitivity(emulator, samples=256)
    monkeypatch.setattr("stilt_bayes.analysis.sobol._BATCH", 2 * 12)  # two base points in each
    pieces = sb.sensitivity(emulator, samples=256)
    xr.testing.assert_allclose(pieces.to_dataset(), whole.to_dataset())


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


WEIGHTS = np.array([0, 0.5, 3, 9])


def sobol_g(x):
    return np.prod((np.abs(4 * x - 2) + WEIGHTS) / (1 + WEIGHTS), axis=1)


def exact_shares(function):
    """The share of the variance that each set of inputs explains only together."""
    if function is ishigami:
        parts = {(0,): (1 + np.pi**4 / 50) ** 2 / 2, (1,): 49 / 8, (0, 2): 0.08 * np.pi**8 / 225}
    else:
        sets = (
            members for size in range(1, 5) for members in itertools.combinations(range(4), size)
        )
        parts = {members: np.prod(1 / 3 / (1 + WEIGHTS[list(members)]) ** 2) for members in sets}
    return {frozenset(members): part / sum(parts.values()) for members, part in parts.items()}


@pytest.mark.parametrize(
    ("function", "ends", "groups"),
    [
        (ishigami, (-np.pi, np.pi), [[0], [1], [2]]),
        (ishigami, (-np.pi, np.pi), [[0, 2], [1]]),
        (ishigami, (-np.pi, np.pi), [[0, 1], [2]]),
        (sobol_g, (0, 1), [[0], [1], [2], [3]]),
        (sobol_g, (0, 1), [[0, 3], [1], [2]]),
    ],
)
def test_groups_and_pairs_have_their_exact_indices(function, ends, groups):
    prior = InputPrior.of_ranges({f"x{i}": ends for i in range(sum(map(len, groups)))})
    named = {str(group): group for group in groups}
    found = sobol.decompose(lambda x: function(x)[:, None], prior, named, True, 2**16, seed=0)
    shares, variance = exact_shares(function), found.variance.mean()

    def closed(inputs):
        return sum(share for members, share in shares.items() if members <= set(inputs))

    first = [closed(group) for group in groups]
    total = [
        sum(share for members, share in shares.items() if members & set(group)) for group in groups
    ]
    pairs = [[(a != b) * (closed(a + b) - closed(a) - closed(b)) for a in groups] for b in groups]
    for owed, exact in zip((*found.owed.values(), found.pairs), (first, total, pairs)):
        np.testing.assert_allclose(owed.mean(axis=0)[..., 0] / variance, exact, atol=0.006)


def test_a_group_is_named_and_a_bad_one_refused(emulator, tmp_path):
    found = sb.sensitivity(emulator, groups={"both": ["a", "b"]}, samples=1024)
    np.testing.assert_allclose(found.first_order.sel(input="both"), 1, atol=0.02)
    sb.sensitivity(emulator, second_order=True, samples=1024).save(tmp_path / "s.nc")
    found = sb.load(tmp_path / "s.nc")
    assert found.second_order.dims == ("input", "other", "time")
    together = (found.total - found.first_order).sel(input="a")
    np.testing.assert_allclose(found.second_order.sel(input="a", other="b"), together, atol=0.02)
    for groups, words in (({"g": ["a"], "h": ["a"]}, "twice"), ({"g": ["c"]}, "no input 'c'")):
        with pytest.raises(sb.InputError, match=words):
            sb.sensitivity(emulator, groups=groups)
