"""What is right with no option given, where a plain reading of the input would go wrong in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import SEEN, TIME, X, Y, fitted, labelled, quietly, simulate
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.analysis.inputs import stated_prior
from stilt_bayes.calibration.expected import prior_beside
from stilt_bayes.io.observations import read_observations


def test_the_ranges_of_a_design_are_cut_off_at_its_runs():
    prior = stated_prior(fitted().predictive, {"a": (0, 1), "b": (10, 20)}, None, False)
    np.testing.assert_allclose([prior.lower, prior.upper], [X.min(axis=0), X.max(axis=0)])
    with pytest.raises(sb.ExtrapolationError):
        stated_prior(fitted().predictive, {"a": (5, 6)}, None, False)


def test_scipys_discrete_and_transformed_distributions():
    spacing = stats.rv_discrete(values=([0.5, 1.5, 2.25], [0.2, 0.3, 0.5]))
    rate = stats.exp(stats.Normal(mu=2, sigma=0.5))
    design = sb.latin_hypercube({"spacing": spacing, "rate": rate}, 40)
    assert design["spacing"].value_counts().to_dict() == {0.5: 8, 1.5: 12, 2.25: 20}
    assert design["rate"].median() == pytest.approx(np.exp(2), rel=0.05)


def test_a_sample_that_cannot_fit_is_refused_before_any_run(runs, tmp_path):
    with pytest.raises(sb.InputError, match="Lower chains= or draws="):
        sb.fit(runs, method="nuts", draws=10**9)
    with pytest.raises(sb.InputError, match="Lower chains= or draws="):
        sb.study(sum, {"a": (0, 1)}, SEEN, draws=10**9, folder=tmp_path)
    assert not list(tmp_path.glob("runs/*"))


def test_a_relation_on_a_control_holds_at_every_setting():
    x = np.sort(np.random.default_rng(0).uniform(0, 9, (20, 2)))
    runs = sb.Ensemble(x, Y, TIME, inputs=["base", "top"], where="base < top")
    seen = read_observations(SEEN.assign(top=[4.0, 7.0] * 6), runs, doubts=[])[0]
    with quietly():
        base = prior_beside(sb.fit(runs).predictive, seen, {}, False).sample(500, 0)[:, 0]
    assert 3.9 < base.max() < 4


def test_a_dataset_keeps_each_variables_time_bounds(put):
    def means(name, edges):
        coords = {"time": ("time", edges[1:], {"bounds": "ends"})}
        coords["ends"] = ("time", "end"), np.column_stack([edges[:-1], edges[1:]])
        values = ("run", "time"), Y[:, : len(edges) - 1], {"cell_methods": "time: mean"}
        data = xr.Dataset({name: values}, coords)
        return put(f"{name}.nc", bytes(data.to_netcdf(engine="h5netcdf")))

    files = {"flow": means("flow", np.arange(13.0)), "snow": means("snow", np.arange(0.5, 13, 4))}
    runs = sb.read_ensemble(pd.DataFrame(X, columns=["a", "b"]), files)
    again = sb.Ensemble(runs.to_dataset(), variable=list(files))
    for name in files:
        assert runs[name].axis.offsets is not None
        np.testing.assert_array_equal(again[name].axis.offsets, runs[name].axis.offsets)


def test_a_result_among_the_inputs_of_one_table_is_a_question():
    table = pd.DataFrame(X, columns=["a", "b"]).assign(peak=Y[:, -1], early=Y[:, 2])
    with pytest.raises(sb.InputError, match=r"""'early' an input.*inputs=\["a", "b"\]"""):
        sb.Ensemble(table, variable="peak")
    assert sb.Ensemble(table, variable="peak", inputs=["a", "b"]).inputs == ["a", "b"]
    for seed in range(5):
        design = sb.latin_hypercube(dict.fromkeys("abcde", (0, 1)), 15, seed=seed)
        assert (
            len(sb.Ensemble(design.assign(peak=design.prod(axis=1)), variable="peak").inputs) == 5
        )


def test_a_later_wave_in_another_unit_asks_for_that_of_the_observations():
    def emulator(unit, factor):
        return sb.fit(sb.Ensemble(X, factor * Y, TIME, units={"output": unit}), model="conjugate")

    seen = SEEN.assign(value=1000 * SEEN["value"], sd=30)
    first, later = sb.history_match(emulator("mm", 1000), seen), emulator("m", 1)
    with pytest.raises(sb.InputError, match=r"value \(mm\)"):
        sb.history_match(later, seen, within=first)
    second = sb.history_match(later, seen.rename(columns={"value": "value (mm)"}), within=first)
    assert second.fraction == pytest.approx(first.fraction, rel=0.05)


@pytest.mark.slow
def test_a_mixture_is_saved_with_its_held_out_errors(tmp_path, points):
    with quietly():
        emulator = sb.fit(labelled(X, simulate(X, TIME), TIME), model="mixture", regions=2)
    emulator.save(tmp_path / "e.nc")
    loaded = sb.load(tmp_path / "e.nc")
    assert loaded.fit.learnt.errors is not None
    np.testing.assert_allclose(*(e.predict(points, held_out=True).std for e in (loaded, emulator)))
