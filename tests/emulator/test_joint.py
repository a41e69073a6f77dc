"""One emulator of several variables."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, TIME, TRUTH, X, Y, fitted, quietly, simulate

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations


def both(x):
    """A series, and a number that only b moves."""
    heat = xr.DataArray(simulate(x, TIME), {"time": TIME}, ("run", "time"), attrs={"units": "K"})
    return xr.Dataset({"heat": heat, "mass": ("run", np.sin(x[:, 1] / 7), {"units": "kg"})})


@functools.cache
def joint():
    output = both(X)
    output["heat"][:] = Y
    output["mass"][3] = np.nan
    return sb.fit(sb.Ensemble(X, output, inputs=["a", "b"]))


def test_each_variable_is_what_its_own_fit_gives(points):
    emulator, found = joint(), joint().predict(points)
    assert [len(emulator[name].ensemble) for name in ("heat", "mass")] == [20, 19]
    np.testing.assert_allclose(found.mean["heat"], fitted().predict(points).mean)
    np.testing.assert_allclose(found.mean["mass"], both(points)["mass"], atol=1e-3)
    assert found.std["mass"].attrs["units"] == "kg"
    np.testing.assert_array_equal(found.interval()[0]["mass"], found["mass"].interval()[0])
    with pytest.raises(sb.InputError, match="Did you mean 'mass'"):
        emulator["mas"]


def test_it_is_saved_pickled_and_fitted_on_any_executor(points, tmp_path):
    emulator = joint()
    emulator.save(tmp_path / "e.nc")
    with ThreadPoolExecutor(2) as pool:
        again = sb.fit(emulator.ensemble, executor=pool)
    for other in (sb.load(tmp_path / "e.nc"), pickle.loads(pickle.dumps(emulator)), again):
        xr.testing.assert_identical(other.ensemble.output, emulator.ensemble.output)
        xr.testing.assert_identical(other.predict(points).mean, emulator.predict(points).mean)
        assert other.same_as(emulator)


def test_a_copied_variable_shares_its_error_and_an_unrelated_one_does_not(points):
    heat = fitted().ensemble.output
    noise = heat.copy(data=np.random.default_rng(1).standard_normal(heat.shape))
    output = xr.Dataset({"heat": heat, "twin": 2 * heat, "mirror": -heat, "noise": noise})
    with quietly():
        emulator = sb.fit(sb.Ensemble(X, output), jobs=1)
    drawn = emulator.predict(points[:1]).sample(4000).isel(point=0)
    found = {name: xr.corr(drawn["heat"], drawn[name], "sample") for name in output}
    assert found["twin"].min() > 0.9
    assert found["mirror"].max() < -0.9
    assert abs(found["noise"].mean()) < 0.15
    alone = fitted().predict(points[:1], held_out=True).std[0]
    np.testing.assert_allclose(drawn["heat"].std("sample"), alone, rtol=0.15)


def observed(mass_at):
    heat = pd.DataFrame({"time": TIME, "value": simulate(TRUTH, TIME)[0], "sd": 0.1})
    mass = pd.DataFrame({"value": [np.sin(mass_at / 7)], "sd": 0.003})
    return pd.concat([heat.assign(variable="heat"), mass.assign(variable="mass")])


@pytest.mark.slow
def test_a_study_of_both_variables(tmp_path):
    emulator, seen = joint(), observed(16)
    found = sb.calibrate(emulator, seen, discrepancy=False)
    table = found.constraints
    assert found.converged
    assert table.loc["a", "heat"] < 0.5 < 0.9 < table.loc["a", "mass"]
    assert (table["together"] < 1.1 * table[["heat", "mass"]].min(axis=1)).all()
    assert table.loc["b", "together"] < 0.5 * table.loc["b", "heat"]
    assert "a by heat" in " ".join(found.notes)
    lower, upper = found.predict().interval(0.99)
    assert lower["mass"] < np.sin(16 / 7) < upper["mass"]
    match = sb.history_match(emulator, seen)
    assert match.implausibility(TRUTH) < match.cutoff < match.implausibility([0.4, 12])
    indices, spread = sb.sensitivity(emulator, samples=256), sb.propagate(emulator, found)
    assert indices.total["mass"].sel(input="b") == pytest.approx(1, abs=0.1)
    assert spread.derive("heat: at(2011)").mean == pytest.approx(seen["value"].iloc[11], abs=0.2)
    results = {"calibration": found, "history_match": match, "sensitivity": indices}
    results |= {"propagation": spread, "validation": sb.cross_validate(emulator)}
    for name, result in results.items():
        result.save(tmp_path / "r.nc")
        assert repr(sb.load(tmp_path / "r.nc")) == repr(result), name
    page = sb.report(emulator, tmp_path / "r.html", **results).read_text("utf-8")
    assert "Validation: mass" in page


@pytest.mark.slow
def test_variables_that_conflict_are_named():
    with quietly():
        found = sb.calibrate(joint(), observed(18.8), discrepancy=False, **BRIEF)
    assert "The variables conflict: heat alone puts b near" in " ".join(found.warnings)


def test_the_embedded_variables():
    runs = sb.datasets.ocean()
    assert {name: array.units for name, array in runs.output.items()} == {
        "warming": "K",
        "ocean_heat": "ZJ",
    }
    assert runs.output.sizes == {"run": 60, "time": 101}


def test_three_shots_and_their_observations_are_read_from_the_original_files(shared):
    folder = shared / "ensembles" / "aluminium" / "original"
    files = folder / "Al.trial5.design.txt", folder / "features_cdf1*.csv"
    runs = sb.read_ensemble(*files, variable="all")
    seen = read_observations(folder / "features_cdf_obs*.csv", runs, sd=0.1)[0]
    assert (len(runs), len(runs.variables), len(seen.value)) == (1000, 30, 30)
    for kind, values in (("", runs.y[0]), ("_obs", seen.value)):
        wanted = pd.read_csv(folder / f"features_cdf{kind}105S.csv").loc[0, "V3"]
        assert values[runs.variables.index("V3_105")] == pytest.approx(wanted)
    np.testing.assert_array_equal(
        read_observations(runs.output.isel(run=0), runs)[0].value, runs.y[0]
    )


def test_a_hindcasts_two_variables_are_read_from_the_original_files(shared):
    folder = shared / "ensembles" / "pism_hindcast"
    files = folder / "design.csv", folder / "original" / "*.nc"
    runs = sb.read_ensemble(*files, variable="all")
    assert runs.variables == ["grounding_line_flux", "limnsw"]
    alone = sb.read_ensemble(*files, variable="limnsw")
    xr.testing.assert_identical(runs.output["limnsw"], alone.output)


def test_rows_of_observations_find_their_variable_or_are_reported():
    table = observed(16).rename(columns={"variable": "Variable"}).reset_index(drop=True)
    table.loc[:1, "Variable"], doubts = ["HEAT", "haet"], []
    seen = read_observations(table, joint().ensemble, doubts=doubts)[0]
    np.testing.assert_array_equal(seen.value, table["value"].drop(1))
    assert "'haet' are left out" in doubts[0]
