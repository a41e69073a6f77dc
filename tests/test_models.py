"""What is particular to the adaptive, conjugate, mixture and multi-level models."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import fitted, labelled, make, simulate
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models.adaptive import error_size


def test_adaptive_is_the_same_in_any_units_and_exact_where_runs_agree(points):
    x, y, time = make()
    y[:, 0] = 5.0
    wanted = sb.fit(labelled(x, y, time), model="adaptive").predict(points)
    found = sb.fit(
        labelled(x * [1e-6, 1e6], y * 1e12 + 1e13, time * 3e7), model="adaptive"
    ).predict(points * [1e-6, 1e6])
    assert (wanted.mean[:, 0] == 5).all()
    assert (wanted.std[:, 0] == 0).all()
    np.testing.assert_allclose(
        (found.mean - 1e13) / 1e12, wanted.mean, atol=0.05 * wanted.std.mean().item()
    )
    np.testing.assert_allclose(found.std / 1e12, wanted.std, rtol=0.05)


def test_rounding_on_a_plateau_does_not_widen_the_intervals():
    random = np.random.default_rng(0)
    predicted = np.cumsum(random.standard_normal((20, 12)) * (np.arange(12) < 8), axis=1)
    errors = 0.1 * random.standard_normal((20, 12)) * (np.abs(np.gradient(predicted, axis=1)) + 0.1)
    spread, trusted = np.ones(20), np.ones(20, dtype=bool)
    with numerics():
        size = error_size.learn(predicted, errors, spread, trusted, np.zeros(12), np.arange(12))[0]
        exact, rounded = (size(predicted + e * errors, spread, 1.0) for e in (0, 1e-14))
    assert size.coefficients[2] > 0.1  # the slope counts
    np.testing.assert_allclose(rounded, exact, rtol=1e-6)


def test_one_wild_run_spoils_nothing_and_is_pointed_to(points):
    x, y, time = make()
    y[7] += 40 * np.cos(time)
    emulator = sb.fit(labelled(x, y, time), model="adaptive")
    assert np.abs(emulator.predict(points).mean - simulate(points, time)).max() < 0.06
    assert "Run 7 " in emulator.notes[0]
    assert sb.cross_validate(emulator, refit=False).outliers == [7]


@pytest.mark.slow
def test_adaptive_follows_a_front_with_seasons_better_than_stilt():
    def front(x):
        s = np.linspace(0, 1, 12)
        return np.tanh(12 * (s - 0.2 - 0.6 * x[:, :1])) * s + np.sin(20 * s) * x[:, 1:] / 20

    x, test = make()[0], make(200, seed=1)[0]
    errors, covered = [], []
    for model in ("adaptive", "stilt"):
        found = sb.fit(labelled(x, front(x), make()[2]), model=model).predict(
            test, extrapolate=True
        )
        lower, upper = (end.values for end in found.interval())
        errors.append(np.abs(found.mean.values - front(test)).mean())
        covered.append(np.mean((lower <= front(test) + 1e-12) & (front(test) <= upper + 1e-12)))
    assert errors[0] < errors[1]
    assert covered[0] > 0.88


def test_tuned_models_are_validated_on_refitted_folds_and_ranked(runs):
    check = sb.cross_validate(fitted("adaptive"))
    assert "5 folds, refitted" in str(check)
    assert "flatter" in sb.cross_validate(fitted("adaptive"), refit=False).notes[0]
    table = sb.compare_models(runs, ["stilt", "conjugate"])
    assert table["crps"].is_monotonic_increasing
    assert table.loc["stilt", "crps"] == pytest.approx(
        sb.cross_validate(fitted(), folds=5, refit=True).crps
    )


def test_conjugate_with_a_prior_is_a_multivariate_t(points):
    x, y, _ = make()
    y, held = y[:, -1], {"kappa": 1.0, "phi": [0.3, 4.0]}
    prior = {
        "mean": [5.0, 1, 0],
        "covariance": np.diag([9.0, 4, 1]) + 0.2,
        "shape": 3.0,
        "scale": 2.0,
    }
    emulator = sb.fit(
        labelled(x, y), model="conjugate", parameters={"phi": held["phi"]}, conjugate_prior=prior
    )
    both = np.vstack([x, points])
    basis = np.c_[np.ones(23), both]
    joint = dense.between(both, both, held) + basis @ prior["covariance"] @ basis.T
    centre = basis @ prior["mean"]
    gain, error = np.linalg.solve(joint[:20, :20], joint[:20, 20:]).T, y - centre[:20]
    squares = 2 * prior["scale"] + error @ np.linalg.solve(joint[:20, :20], error)
    scale = np.sqrt(squares / 26 * np.diag(joint[20:, 20:] - gain @ joint[:20, 20:]))
    law, found = stats.t(26, centre[20:] + gain @ error, scale), emulator.predict(points)
    np.testing.assert_allclose(
        [found.mean, found.std, found.quantile(0.99)], [law.mean(), law.std(), law.ppf(0.99)], 1e-6
    )


def test_conjugate_takes_a_function_as_its_basis(points, tmp_path):
    def basis(x):
        return jnp.stack([x[:, 0] ** 0, x[:, 0], x[:, 1] ** 2], axis=1)

    x, y, _ = make()
    y, held = y[:, -1], {"kappa": 1.0, "phi": [0.3, 4.0]}
    emulator = sb.fit(
        labelled(x, y), model="conjugate", trend=basis, parameters={"phi": held["phi"]}
    )
    terms = np.c_[np.ones(20), x[:, 0], x[:, 1] ** 2]
    left_out = sb.cross_validate(emulator, holdout=[0, 1])
    wanted = dense.krige(
        dense.between(x[2:], x[2:], held),
        dense.between(x[:2], x[2:], held),
        1,
        terms[2:],
        terms[:2],
        y[2:],
    )
    np.testing.assert_allclose(
        [left_out.mean, left_out.std**2 / emulator.parameters["sigma2"]], wanted, 1e-6
    )
    np.testing.assert_allclose(
        emulator.as_function()(points[0])[0], emulator.predict(points).mean[0], 1e-6
    )
    emulator.save(path := tmp_path / "e.nc")
    for wrong in (None, lambda x: x):
        with pytest.raises(sb.InputError, match="trend=function"):
            sb.load(path, trend=wrong)
    assert sb.load(path, trend=basis).predict(points).mean.equals(emulator.predict(points).mean)


def test_the_mixture_kernel_equals_its_formula(points):
    emulator, (x, y, _) = fitted("mixture", scalar=True), make()
    values, both, y = dense.values_of(emulator), np.vstack([x, points]), y[:, -1]
    z = 2 * (both - (x.min(axis=0) + x.max(axis=0)) / 2) / np.ptp(x, axis=0)
    gates = np.exp(emulator.constants["gates"].values @ np.c_[np.ones(23), z].T)
    weights = (gates / gates.sum(axis=1, keepdims=True)).mean(axis=0)
    basis = np.c_[np.ones(23), 2 * (both - x.mean(axis=0)) / np.ptp(x, axis=0)]
    joint = 10 * basis @ basis.T + np.diag(values["zeta"][weights.argmax(axis=0)])
    joint += sum(
        k * np.outer(w, w) * dense.matern(both, both, phi)
        for k, w, phi in zip(values["kappa"], weights, values["phi"])
    )
    gain, found = np.linalg.solve(joint[:20, :20], joint[:20, 20:]).T, emulator.predict(points)
    np.testing.assert_allclose(found.mean, y.mean() + gain @ (y - y.mean()), rtol=1e-7)
    variance = y.var() * np.diag(joint[20:, 20:] - gain @ joint[:20, 20:])
    np.testing.assert_allclose(found.std**2, variance * 10 / 8, rtol=1e-6)
    wanted = stats.multivariate_normal(cov=joint[:20, :20]).logpdf((y - y.mean()) / y.std())
    assert emulator.log_likelihood == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_the_mixture_mostly_finds_one_region_in_a_stationary_process():
    x, single = make()[0], 0
    root = np.linalg.cholesky(
        dense.between(x, x, {"kappa": 1, "phi": [0.3, 3]}) + 1e-8 * np.eye(20)
    )
    for seed in range(5):
        emulator = sb.fit(
            labelled(x, root @ np.random.default_rng(seed).standard_normal(20)), model="mixture"
        )
        single += emulator.parameters.sizes["region"] == 1
    assert single >= 4
    assert list(emulator.waic.index) == [1, 2, 3]


def test_validation_notices_nonstationary_errors():
    x = np.random.default_rng(0).random((80, 2))
    y = x[:, 1] + np.sin(60 * x[:, 0] * (1 + x[:, 1])) * np.exp(-5 * x[:, 0])
    check = sb.cross_validate(sb.fit(sb.Ensemble(x, y)))
    assert check.nonstationary_inputs == ["x1"]
    assert 'model="mixture"' in " ".join(check.warnings)


@pytest.mark.parametrize("all_levels", [False, True])
def test_levels_equal_the_dense_joint_gaussian(points, all_levels):
    emulator, (x, y, _) = fitted("levels", scalar=True), make()
    values, top = dense.values_of(emulator), y[:12, -1]
    rho, data = values["rho"][1], np.r_[0.8 * y[:, -1] + 0.3 * x[:, 0], top]
    place, costly = np.vstack([x, x[:12], points]), np.r_[np.zeros(20), np.ones(15)]
    low, delta = (
        top.var()
        * kappa
        * (dense.matern(place, place, phi) + zeta * (place[:, None] == place).all(axis=-1))
        for kappa, phi, zeta in zip(values["kappa"], values["phi"], values["zeta"])
    )
    factor = rho**costly
    joint = np.outer(factor, factor) * low + np.outer(costly, costly) * delta
    basis = np.c_[factor[:, None] * np.c_[np.ones(35), place], costly]

    def wanted(known, new):
        parts = joint[np.ix_(known, known)], joint[np.ix_(new, known)], np.diag(joint)[new]
        return dense.krige(*parts, basis[known], basis[new], data[known])

    found = emulator.predict(points)
    np.testing.assert_allclose(
        [found.mean, found.std**2], wanted(np.arange(32), [32, 33, 34]), rtol=1e-5
    )
    for scheme, rows in (({"holdout": [3, 5]}, [3, 5]), ({}, [3])):
        check = sb.cross_validate(emulator, all_levels=all_levels, **scheme)
        known = np.delete(np.arange(32), [*np.add(rows, 20), *rows * all_levels])
        np.testing.assert_allclose(
            [check.mean.sel(run=rows), check.std.sel(run=rows) ** 2],
            wanted(known, np.add(rows, 20)),
            rtol=1e-5,
        )


@pytest.mark.slow
def test_a_cheap_level_helps_with_a_series_even_where_it_is_not_nested():
    (x, y, time), test = make(), make(100, seed=3)[0]
    top, errors = labelled(x[:12], y[:12], time), []
    other = make(seed=1)[0]
    low = labelled(other, 0.8 * simulate(other, time) + 0.3 * other[:, :1], time)
    apart = sb.fit_levels([low, top])
    assert "lacks" in apart.notes[0]
    for emulator in (fitted("levels"), apart, sb.fit(top, model="conjugate")):
        errors.append(
            np.abs(
                emulator.predict(test, extrapolate=True).mean.values - simulate(test, time)
            ).mean()
        )
    assert max(errors[:2]) < errors[2]
    assert (
        sb.cross_validate(fitted("levels"), refit=True, folds=3).rmse
        < sb.cross_validate(sb.fit(top), refit=True, folds=3).rmse
    )


def test_levels_must_be_alike(runs):
    x, y, time = make()
    for levels, words in (
        ([runs], "two or more"),
        ([sb.Ensemble(x, y, time), runs], "same inputs"),
        ([labelled(x, y, time + 1), runs], "other times"),
    ):
        with pytest.raises(sb.InputError, match=words):
            sb.fit_levels(levels)
