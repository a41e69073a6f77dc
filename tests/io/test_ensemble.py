"""Data as users bring it: gaps, ids, odd inputs, odd time axes and odd units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import fitted, labelled, make, simulate

import stilt_bayes as sb

X, Y, TIME = make()
DESIGN = pd.DataFrame(X, pd.RangeIndex(1, 21, name="run"), ["a", "b"])
WIDE = pd.DataFrame(Y.T, pd.Index(TIME, name="time"), DESIGN.index.rename(None))


@pytest.mark.parametrize("spell", ["{}", "{:03d}", "{}.0", "run{}", "ID{}", "Run_{:02d}"])
def test_runs_are_matched_by_id(spell):
    shuffled = WIDE.sample(frac=1, axis=1, random_state=0).rename(columns=spell.format)
    for output in (shuffled, shuffled.T):
        np.testing.assert_array_equal(sb.Ensemble(DESIGN, output).output, Y)


def test_ids_that_disagree_are_never_guessed():
    with pytest.raises(sb.InputError, match='lacks.*match="position"'):
        sb.Ensemble(DESIGN, WIDE.rename(columns=lambda run: str(run - 1)))
    np.testing.assert_array_equal(
        sb.Ensemble(DESIGN, WIDE.rename(columns=lambda run: str(run - 1)), match="position").output,
        Y,
    )
    with pytest.raises(sb.InputError, match="more than once"):
        sb.Ensemble(DESIGN.rename(index={2: 1}), WIDE)
    with pytest.raises(sb.InputError, match="20 runs"):
        sb.Ensemble(X, Y[:19])
    with pytest.raises(sb.InputError, match='id_column="lauf"'):
        sb.Ensemble(DESIGN.rename_axis("lauf").reset_index(), WIDE.iloc[:, ::-1])


def test_failed_runs_are_left_out_and_listed_once():
    output = WIDE.drop(columns=[3])
    output[5], output[9] = np.nan, -999
    found = sb.Ensemble(DESIGN, output, missing=-999)
    assert len(found) == 17
    assert [note for note in found.notes if "Left out" in note] == [
        "Left out 3 runs with no output (failed or not finished): 3, 5, 9."
    ]


@pytest.mark.parametrize(
    ("value", "words"),
    [(-999, "Run 4 holds -999"), (9.96921e36, "Run 4 holds 9.96921e"), (Y[0], "4 repeats 0")],
)
def test_suspect_runs_get_a_warning(value, words):
    y = Y.copy()
    y[4] = value
    with pytest.warns(sb.StiltBayesWarning, match=words):
        assert len(sb.Ensemble(X, y)) == 19 + np.ndim(value)
    if np.ndim(value) == 0:
        assert len(sb.Ensemble(X, y, missing=float(f"{value:.3g}"))) == 19


def test_gaps_cost_the_least_data():
    y = Y.copy()
    y[2, 4:], y[:, 1], y[5:15, -1] = np.nan, np.nan, np.nan
    found = sb.Ensemble(X, y, TIME)
    assert found.output.shape == (19, 10)
    assert "2001, 2011" in str(found)
    assert "early end" in str(found)
    assert sb.Ensemble(X, y, incomplete="runs").output.shape == (9, 11)
    assert sb.Ensemble(X, y, incomplete="times").output.shape == (20, 3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["stilt", "conjugate", "adaptive"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_repeated_design_rows_fit(model, noise):
    x, y = X.copy(), Y.copy()
    x[:3], y[:3] = x[3:6], y[3:6] + noise
    check = sb.cross_validate(sb.fit(labelled(x, y, TIME), model=model), refit=False)
    assert np.isfinite(check.crps)
    assert check.explained > 0.9


def test_an_empty_column_of_the_design_costs_no_run():
    runs = sb.Ensemble(DESIGN.assign(remarks=np.nan), WIDE)
    assert (len(runs), runs.inputs) == (20, ["a", "b"])
    assert "empty column remarks" in str(runs)


def test_an_input_that_never_varies(points):
    emulator = sb.fit(sb.Ensemble(DESIGN.assign(c=3.0), WIDE))
    assert "'c' never varies" in emulator.notes[-1]
    assert list(emulator.parameters["input"]) == [
        "a",
        "b",
    ]
    for form in (points, np.c_[points, [3, 3, 3]]):
        np.testing.assert_allclose(emulator.predict(form).mean, fitted().predict(points).mean)
    with pytest.raises(sb.ExtrapolationError, match="c = 4"):
        emulator.predict({"a": 0.5, "b": 15, "c": 4})


def test_a_text_input_is_categories_in_no_order():
    kind, means = np.array(["ice", "rock", "sand"])[np.arange(20) % 3], []
    y = Y + (kind == "rock")[:, None]
    for names in ({}, {"ice": "zebra"}):
        emulator = sb.fit(sb.Ensemble(DESIGN.assign(bed=kind).replace(names), y))
        means.append(emulator.predict({"a": 0.5, "b": 15, "bed": ["rock", "sand"]}).mean.values)
    np.testing.assert_allclose(*means, atol=1e-3)
    np.testing.assert_allclose(means[0][0] - means[0][1], 1, atol=0.15)
    with pytest.raises(sb.InputError, match="rock, sand, zebra"):
        emulator.predict({"a": 0.5, "b": 15, "bed": "mud"})


@pytest.mark.parametrize(
    ("factor", "shift", "kind"),
    [(1e-12, 0, float), (1e12, 0, float), (1, 1e9, float), (1e4, 0, int), (1, 0, "float32")],
)
def test_any_units_fit_as_well(factor, shift, kind, points):
    runs = sb.Ensemble(X * [1e-6, 1e6], (Y * factor + shift).astype(kind))
    found = sb.fit(runs).predict(points * [1e-6, 1e6])
    wanted = sb.fit(labelled(X, Y, TIME), bounds="scaled").predict(points)
    assert (
        np.abs((found.mean.values - shift) / factor - wanted.mean.values).max()
        < 0.1 * wanted.std.min()
    )


def test_the_trend_gives_way():
    assert "too few" in sb.fit(sb.Ensemble(X[:4], Y[:4])).notes[0]
    assert (
        "collinear"
        in sb.fit(sb.Ensemble(np.c_[X[:, 0], 2 * X[:, 0]], simulate(X * [1, 0], TIME))).notes[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["stilt", "adaptive", "conjugate", "mixture"])
def test_output_with_no_noise(model):
    x = np.linspace(0, 1, 10)
    found = sb.fit(sb.Ensemble(x, x), model=model).predict([0.0, 0.5, 0.77, 1.0])
    np.testing.assert_allclose(found.mean, [0, 0.5, 0.77, 1], atol=5e-3)
    assert (found.std >= 0).all()
    assert np.isfinite(found.sample(5)).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((X, Y, [1] * 12), "time 1 is repeated"),
        ((X, Y, TIME[:5]), "5 times"),
        ((X, np.ones((20, 3))), "constant"),
        ((X[:1], Y[:1]), "at least 3 runs"),
        ((X * 0, Y), "No input varies"),
        ((X, Y * np.nan), "No run is complete"),
        ((X, Y[..., None] * [1, 2]), "name its dimensions"),
        (("design.csv", Y), "read_ensemble"),
        ((DESIGN.astype(object).replace({X[3, 0]: "1.2.3"}), Y), "row 4.*'1.2.3'"),
        ((np.zeros((5001, 1)), np.zeros(5001)), "limit of 5,000.*GB"),
        ((np.zeros((3, 201)), np.zeros(3)), "limit of 200"),
        ((X, np.broadcast_to(0.0, (20, 10**7))), "limit of 100,000,000.*1.6 GB"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(sb.InputError, match=words):
        sb.fit(sb.Ensemble(*arguments))


def test_xarray_objects_and_grids(runs):
    xr.testing.assert_identical(sb.Ensemble(runs.to_dataset()).to_dataset(), runs.to_dataset())
    np.testing.assert_array_equal(sb.Ensemble(runs.design.T, runs.output.T[:, ::-1]).output, Y)
    np.testing.assert_array_equal(sb.Ensemble(X, Y.T).output, Y)
    grid = (
        (runs.output * xr.DataArray([1, 2], {"lat": [10.0, 20.0]}))
        .to_dataset(name="heat")
        .assign(other=runs.output)
    )
    np.testing.assert_array_equal(
        sb.Ensemble(X, grid, variable="heat", select={"lat": 19}).output, 2 * Y
    )
    assert sb.Ensemble(X, grid).variables == ["heat", "other"]
    assert sb.Ensemble(X, grid, variable="heat").output.dims == ("run", "time", "lat")
    with pytest.raises(sb.InputError, match="outside"):
        sb.Ensemble(X, grid, variable="heat", select={"lat": 80})


def test_an_ensemble_owns_its_values():
    x, y = X.copy(), Y.copy()
    runs = sb.Ensemble(x, y)
    x[:], y[:] = 0, 0
    assert runs.design.values.any()
    assert runs.output.values.any()
