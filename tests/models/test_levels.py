"""The multi-level model."""

import dense
import numpy as np
import pytest
from conftest import fitted, labelled, make, simulate

import stilt_bayes as sb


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
