"""History matching."""

import pickle

import numpy as np
import pytest
from conftest import SEEN, TRUTH, X, fitted

import stilt_bayes as sb


def test_history_matching_follows_its_formula_and_keeps_the_truth(emulator):
    match = sb.history_match(emulator, SEEN, discrepancy=0.02, rank=2)
    x = np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (20_000, 2))
    mean, sd = emulator.predictive.regressed.at(x).mean_and_std()
    spread = np.sqrt((match.settings["inflation"] * sd) ** 2 + 0.03**2 + 0.02**2)
    distance = np.abs(mean - SEEN["value"].to_numpy()) / spread
    wanted = np.sort(distance, axis=1)[:, -2]
    np.testing.assert_allclose(match.implausibility(x), wanted, rtol=1e-6)
    assert match.fraction == pytest.approx(np.mean(wanted <= match.cutoff), rel=0.15)
    assert match.implausibility(TRUTH) < match.cutoff
    assert len(match.samples) == 1000
    assert (match.implausibility(match.samples) <= match.cutoff).all()
    assert (match.implausibility(sb.suggest_runs(emulator, 5, within=match)) <= match.cutoff).all()


def test_a_tiny_region_is_found_and_an_empty_one_is_explained(emulator):
    from stilt_bayes.ensemble.inputs.region import RegionSearch

    region = RegionSearch(0.01, 500, 0).explore(lambda u: np.abs(u - 0.3).max(axis=1), 4)
    assert len(region.cube) == 500
    assert region.fraction == pytest.approx(0.02**4, rel=0.5)
    with pytest.warns(sb.StiltBayesWarning):
        empty = sb.history_match(emulator, SEEN.assign(value=100.0))
    assert empty.fraction == 0
    assert empty.samples.empty
    assert "Every point is ruled out" in str(empty)


def test_waves_form_a_chain_that_is_saved_and_only_shrinks(emulator, tmp_path):
    first = sb.history_match(emulator, SEEN[:3], fixed={"b": (12, 19)})
    second = sb.history_match(emulator, SEEN[9:], within=first)
    alone = sb.history_match(emulator, SEEN[9:], fixed={"b": (12, 19)})
    assert second.fraction < min(first.fraction, alone.fraction)
    assert second.samples["b"].between(12, 19).all()
    second.save(tmp_path / "m.nc")
    for chain in (sb.load(tmp_path / "m.nc"), pickle.loads(pickle.dumps(second))):
        assert [wave.fraction for wave in chain.waves] == [first.fraction, second.fraction]
        kept = [m.implausibility(alone.samples) <= m.cutoff for m in (chain, first)]
        np.testing.assert_array_equal(*kept)
    assert "wave 2" in sb.plots.history_match(second)[0, 0].get_legend().texts[-1].get_text()
    with pytest.raises(sb.InputError, match="another emulator"):
        sb.report(fitted("conjugate"), tmp_path / "r.html", history_match=second)


def test_a_match_says_what_limits_it(emulator):
    sharp = sb.history_match(emulator, SEEN, sd=0.001, discrepancy=0)
    blunt = sb.history_match(emulator, SEEN, sd=0.3)
    assert (sharp.limited_by, blunt.limited_by) == ("emulator", "observations")
    assert "is worth it" in " ".join(sharp.notes)
