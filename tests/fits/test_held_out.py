"""Held-out errors hold as they claim, where a model's own covariance does not."""

import dense
import numpy as np
import pytest
from conftest import HELD, MODELS, TIME, X, Y, fitted, labelled, simulate

import stilt_bayes as sb
from stilt_bayes.fits.regression import Regression
from stilt_bayes.models import REGISTRY

CHANGE = "mean(2009:2011) - mean(2000:2002)"


def drifting(count, seed):
    """Runs with a trend that no input explains, in a record whose times are otherwise unrelated."""
    random = np.random.default_rng(seed)
    x = random.uniform([0, 10], [1, 20], (count, 2))
    drift = 0.2 * random.standard_normal((count, 1)) * np.sign(TIME - 2005.5)
    return x, simulate(x, TIME) + drift + 0.02 * random.standard_normal((count, 12))


@pytest.mark.slow
def test_a_change_is_covered_where_the_models_covariance_fails():
    emulator, (x, y) = (
        sb.fit(labelled(*drifting(60, 0), TIME), parameters={"rho": 0.05}),
        drifting(300, 1),
    )
    truth, found = y[:, 9:].mean(axis=1) - y[:, :3].mean(axis=1), emulator.predict(x, True)
    lower, upper = found.derive(CHANGE, samples=400).interval(0.9)
    assert 0.85 < np.mean((lower < truth) & (truth < upper)) < 0.98
    paths = found.sample(400)
    ends = (paths[..., 9:].mean("time") - paths[..., :3].mean("time")).quantile(
        [0.05, 0.95], "sample"
    )
    np.testing.assert_allclose(ends, [lower, upper], atol=1e-9)
    own_paths = emulator.predict(x[:2], True, held_out=False).sample
    for call in (own_paths, lambda: found.sample(held_out=False), found.covariance):
        with pytest.warns(sb.StiltBayesWarning, match="contradict.*held_out=True"):
            call()
    validation = sb.cross_validate(emulator)
    assert validation.quantities.loc["trend", "coverage"] < 0.8
    assert validation.quantities.loc["trend", "coverage_held_out"] > 0.88
    assert "covariance along time is wrong" in str(validation.warnings)


def test_runs_drawn_from_the_model_itself_do_not_contradict_it():
    root = np.linalg.cholesky(dense.covariance(X, TIME, HELD))
    for seed in range(10):
        y = root @ np.random.default_rng(seed).standard_normal(240)
        emulator = sb.fit(labelled(X, y.reshape(20, 12), TIME), parameters=HELD, trend="constant")
        assert emulator.fit.contradiction is None


@pytest.mark.parametrize(
    "case", [(model, "map") for model in MODELS] + [("stilt", "nuts")], ids=str
)
@pytest.mark.slow
def test_every_model_keeps_its_mean_and_samples_its_stated_law(case, points):
    plain, found = (fitted(*case).predict(points, held_out=flag) for flag in (False, True))
    assert (abs(found.mean - plain.mean) < 0.2 * plain.std).all()
    below = (found.sample(4000) < found.quantile(0.8)).mean("sample")
    np.testing.assert_allclose(below, 0.8, atol=0.03)
    variances = np.diagonal(found.covariance().values, axis1=1, axis2=2)
    np.testing.assert_allclose(variances, found.std**2, rtol=1e-6)


def test_the_error_model_is_saved_and_never_learnt_again(runs, points, tmp_path, monkeypatch):
    emulator = sb.fit(runs)
    wanted = emulator.predict(points, held_out=True)
    emulator.save(tmp_path / "e.nc")
    monkeypatch.delattr("stilt_bayes.fits.error_model.HeldOut.learn")
    loaded = sb.load(tmp_path / "e.nc")
    np.testing.assert_array_equal(loaded.fit.learnt.errors, emulator.fit.learnt.errors)
    found = loaded.predict(points, held_out=True)
    np.testing.assert_array_equal(found.covariance(), wanted.covariance())
    np.testing.assert_array_equal(found.interval(), wanted.interval())


def test_the_regression_drops_what_has_no_skill_and_spares_a_skilled_mean():
    random = np.random.default_rng(0)
    wiggle = (-1.0) ** np.arange(12)
    regression, left = Regression.learn(Y, np.outer(random.standard_normal(20), wiggle))
    assert np.abs(regression(Y[:1] + wiggle) - Y[0]).max() < 0.1
    assert left.std() < 0.1
    assert Regression.learn(random.standard_normal((20, 30)), 1e-3 * np.ones((20, 30)))[0] is None


def test_repeated_runs_do_not_vouch_for_each_other():
    once, thrice = (
        sb.fit(labelled(np.tile(X, (n, 1)), np.tile(Y, (n, 1)), TIME), parameters=HELD)
        for n in (1, 3)
    )
    assert len(thrice.fit.held_out().errors) == 20
    assert thrice.fit.held_out().errors.std() == pytest.approx(
        once.fit.held_out().errors.std(), rel=0.5
    )


def test_a_fold_that_cannot_be_refitted_gives_no_errors(runs, monkeypatch):
    emulator, model = sb.fit(runs), REGISTRY["stilt"]
    fit, seen = model.fit, []

    def failing_once(options, rest):
        seen.append(rest.ids)
        if len(seen) == 1:
            raise sb.FitError("No start converged.")
        return fit(options, rest)

    monkeypatch.setattr(model, "fit", failing_once)
    rows = emulator.fit.held_out().rows
    np.testing.assert_array_equal(runs.ids[rows], seen[0])


def test_a_fold_whose_model_has_another_shape_predicts_by_itself():
    x = np.c_[X, np.arange(20) == 7]  # without run 7, the last input has no range
    runs = sb.Ensemble(x, Y + 3 * x[:, 2:], TIME)
    emulator = sb.fit(runs, trend="constant")
    order = np.random.default_rng(0).permutation(20).reshape(4, 5)
    rows = order[(order == 7).any(axis=1)][0]
    without = sb.fit(runs.subset(np.setdiff1d(range(20), rows)), trend="constant")
    wanted = runs.y[rows] - without.predict(x[rows], extrapolate=True).mean.values
    np.testing.assert_allclose(emulator.fit.held_out().errors[rows], wanted, atol=1e-6)
