"""Cross-validation, its scores, and the comparison of models."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from conftest import HELD, fitted, labelled, make
from scipy.stats import binom, norm

import stilt_bayes as sb
from stilt_bayes.models.common.evenness import too_narrow
from stilt_bayes.validation.folds import Split
from stilt_bayes.validation.scores import Scores


@pytest.mark.slow
def test_tuned_models_are_validated_on_refitted_folds_and_ranked(runs):
    check = sb.cross_validate(fitted("adaptive"))
    assert "5 folds, refitted" in str(check)
    assert "mixture" not in str(check)
    assert "flatter" in sb.cross_validate(fitted("adaptive"), refit=False).notes[0]
    table = sb.compare_models(runs, ["stilt", "conjugate"])
    assert table["crps"].is_monotonic_increasing
    assert table.loc["stilt", "crps"] == pytest.approx(
        sb.cross_validate(fitted(), folds=5, refit=True).crps
    )


def test_validation_notices_nonstationary_errors():
    x = np.random.default_rng(0).random((80, 2))
    y = x[:, 1] + np.sin(60 * x[:, 0] * (1 + x[:, 1])) * np.exp(-5 * x[:, 0])
    check = sb.cross_validate(sb.fit(sb.Ensemble(x, y)))
    assert check.nonstationary_inputs == ["x1"]
    assert 'model="mixture"' in " ".join(check.warnings)


def test_stationary_errors_are_seldom_called_nonstationary():
    """Neighbours' errors are alike. Counted as independent, they would alarm in 7% of these."""
    random = np.random.default_rng(0)
    x = random.random((40, 3))
    kernel = np.exp(-np.sum((x[:, None] - x) ** 2, axis=-1) / 0.7**2) + 1e-6 * np.eye(len(x))
    root, precision = np.linalg.cholesky(kernel), np.linalg.inv(kernel)
    sd = np.diag(precision) ** -0.5
    check = sb.cross_validate(sb.fit(sb.Ensemble(x, root @ random.standard_normal(len(x)))))
    alarms = 0
    for _ in range(300):
        errors = sd**2 * (precision @ root @ random.standard_normal(len(x)))
        data = check.data.copy(deep=True)
        data["mean"].values[:] = (check.actual.values - errors).reshape(data["mean"].shape)
        data["std"].values[:] = sd.reshape(data["std"].shape)
        alarms += "nonstationary" in " ".join(replace(check, data=data).warnings)
    assert alarms <= 6


@pytest.mark.parametrize("runs", [12, 25, 40, 80, 200, 1000])
def test_sound_intervals_are_seldom_called_too_narrow(runs):
    """At worst a run is inside or outside as a whole, as where the output is one number."""
    held = np.arange(runs + 1)
    alarms = [too_narrow(count / runs, 0.95, runs) for count in held]
    assert binom.pmf(held, runs, 0.95) @ alarms < 0.01
    assert binom.pmf(held, runs, 0.6) @ alarms > 0.75
    among_30 = [too_narrow(count / runs, 0.95, runs, among=30) for count in held]
    assert 30 * binom.pmf(held, runs, 0.95) @ among_30 < 0.01
    assert not too_narrow(0.92, 0.95, runs)


@pytest.mark.parametrize(
    "scheme", [{}, {"holdout": [7, 2, 11]}, {"folds": 4}, {"groups": list("abcd") * 5}]
)
def test_closed_form_validation_equals_predicting_without_the_runs(runs, scheme):
    emulator = sb.fit(runs, parameters=HELD)
    (x, y, time), values = make(), dense.values_of(emulator)
    found = sb.cross_validate(emulator, **scheme)
    order = np.random.default_rng(0).permutation(20)
    together = {"holdout": [2, 7, 11], "groups": [2, 6, 10, 14, 18]}.get(
        next(iter(scheme), None), [2]
    )
    if "folds" in scheme:
        together = next(order[i::4] for i in range(4) if 2 in order[i::4])
    mean, covariance = dense.predict(
        np.delete(x, together, 0), np.delete(y, together, 0), time, values, x[2]
    )
    np.testing.assert_allclose(found.mean.sel(run=2), mean, rtol=1e-8)
    np.testing.assert_allclose(found.std.sel(run=2) ** 2, np.diag(covariance), rtol=1e-7)


def test_scores_follow_their_definitions(emulator):
    found = sb.cross_validate(emulator, level=0.5)
    error, std = (found.actual - found.mean).values, found.std.values
    z, half = error / std, norm.ppf(0.75)
    assert found.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    assert found.coverage == pytest.approx(np.mean(np.abs(z) <= half))
    np.testing.assert_allclose(found.coverage_by_time, np.mean(np.abs(z) <= half, axis=0))
    assert found.crps == pytest.approx(
        np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    )
    assert found.interval_score == pytest.approx(
        np.mean(std * (2 * half + 4 * np.maximum(np.abs(z) - half, 0)))
    )
    np.testing.assert_allclose(found.standardized_errors, z)


def test_a_refit_never_sees_the_withheld_runs(emulator, runs):
    found = sb.cross_validate(emulator, holdout=[3, 4, 5, 6], refit=True)
    alone = sb.fit(runs.subset(np.r_[:3, 7:20])).predict(runs.design[3:7], extrapolate=True)
    np.testing.assert_allclose(found.mean, alone.mean, rtol=1e-10)


def test_few_runs_are_refitted_by_default(emulator, runs):
    few = sb.fit(runs.subset(slice(9)))
    default, closed = sb.cross_validate(few), sb.cross_validate(few, refit=False)
    alone = sb.fit(runs.subset(slice(1, 9))).predict(runs.design[:1], extrapolate=True)
    np.testing.assert_allclose(default.mean[:1], alone.mean, rtol=1e-10)
    assert "flatter" in closed.notes[0]
    assert not default.notes
    assert "keeping the parameters" in sb.cross_validate(emulator).headline()


def test_replicates_are_withheld_together():
    x, y, time = make(5, noise=0)
    twice = labelled(np.repeat(x, 4, axis=0), np.repeat(y, 4, axis=0), time)
    for split in (Split(folds=3), Split(folds=8), Split()):
        for part in split.of(twice)[0]:
            assert len(part) == 4 * len(set(part // 4))


def test_runs_outside_the_rest_can_be_skipped(emulator, runs):
    x = runs.design.values
    found = sb.cross_validate(emulator, extrapolate=False)
    assert set(found.skipped) == {*x.argmin(axis=0), *x.argmax(axis=0)}
    assert found.mean.sizes["run"] == 20 - len(found.skipped)


@pytest.mark.parametrize(
    "options",
    [
        {"holdout": [20]},
        {"holdout": [1, 1]},
        {"folds": 1},
        {"folds": 21},
        {"groups": [1]},
        {"level": 95},
        {"folds": 2, "holdout": [1]},
    ],
)
def test_bad_validation_options_are_refused(emulator, options):
    with pytest.raises(sb.InputError, match=next(iter(options))):
        sb.cross_validate(emulator, **options)


def test_the_pit_is_the_predictions_own_distribution_function(emulator):
    found = sb.cross_validate(emulator)
    np.testing.assert_allclose(found.pit, norm.cdf(found.standardized_errors))
    for level, share in found.coverage_by_level.items():
        assert share == pytest.approx(sb.cross_validate(emulator, level=level).coverage)
    assert list(found.quantities.index) == ["period mean", "change", "trend", "peak"]
    assert sb.cross_validate(fitted(scalar=True)).quantities.empty


def test_groups_may_be_labels_a_size_or_a_file(emulator, put):
    labels = np.arange(20) // 5
    wanted = sb.cross_validate(emulator, groups=labels).mean
    rows = "".join(f"{run},g{labels[run]}\n" for run in np.random.default_rng(0).permutation(20))
    for groups in (5, put("groups.csv", f"run,group\n{rows}")):
        np.testing.assert_allclose(sb.cross_validate(emulator, groups=groups).mean, wanted)
    with pytest.raises(sb.InputError, match="a row for every run"):
        sb.cross_validate(emulator, groups=put("few.csv", "run,group\n0,a\n1,b\n"))


def test_a_miss_that_is_only_rounding_is_not_blamed_on_the_simulator():
    x, time = np.random.default_rng(4).random((40, 2)), np.linspace(0, 1, 30)
    y = 10 + x[:, :1] * np.sin(6 * time) + x[:, 1:] * time
    validation = sb.cross_validate(sb.fit(sb.Ensemble(x, y, time)), refit=False)

    def outliers_if_run_7_is_missed_by(error):
        data = validation.data.copy(deep=True)
        data["mean"][:], data["std"][:] = data["actual"].values, 1e-9
        data["mean"][7] += error
        return Scores(validation.ensemble, data, validation.settings).outliers

    assert outliers_if_run_7_is_missed_by(1e-6) == []
    assert outliers_if_run_7_is_missed_by(1e-2) == [7]
