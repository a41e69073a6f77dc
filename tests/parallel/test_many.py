"""Many fits: executors, failures, resuming, grids and Dask."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from conftest import ROOT, labelled, make, quietly

import stilt_bayes as sb
from stilt_bayes.fitting import variables
from stilt_bayes.store import folders

CELLS = [labelled(*make(seed=seed)) for seed in range(6)]


def assert_same(found, wanted):
    for a, b in zip(found, wanted, strict=True):
        xr.testing.assert_identical(a.parameters, b.parameters)


@pytest.mark.slow
def test_results_do_not_depend_on_the_executor(emulator):
    serial = [sb.fit(cell) for cell in CELLS]
    assert_same(sb.fit_many(CELLS, jobs=2), serial)
    with ThreadPoolExecutor(3) as pool:
        assert_same(sb.fit_many(dict(zip("abcdef", CELLS)), pool).values(), serial)
        threaded = sb.cross_validate(emulator, folds=5, refit=True, executor=pool)
    xr.testing.assert_identical(
        threaded.mean, sb.cross_validate(emulator, folds=5, refit=True).mean
    )


@pytest.mark.slow
def test_a_fit_is_the_same_to_the_last_digit_in_any_process(emulator):
    code = "from conftest import fitted; print(fitted().parameters.kappa.item().hex())"
    for seed in ("1", "2"):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        found = subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT / "tests", env=environment
        )
        assert float.fromhex(found.decode()) == emulator.parameters["kappa"]


def test_a_bad_cell_is_reported_and_a_rerun_skips_finished_fits(tmp_path, monkeypatch):
    cells = [CELLS[0], CELLS[1].subset([0]), CELLS[2]]
    with pytest.warns(sb.StiltBayesWarning, match="1 of 3 fits failed"):
        first = sb.fit_many(cells, jobs=1, folder=tmp_path)
    assert first[1] is None
    assert "at least 3 runs" in first.failures[1]
    fits, run = [], variables.fit_runs
    monkeypatch.setattr(
        variables,
        "fit_runs",
        lambda levels, *more: fits.append(levels[0]) or run(levels, *more),
    )
    second = sb.fit_many([CELLS[0], CELLS[1], CELLS[3]], jobs=1, folder=tmp_path)
    assert fits == [CELLS[1], CELLS[3]]
    assert_same(second[:1], first[:1])
    sb.fit_many(CELLS[:1], jobs=1, folder=tmp_path, trend="constant")
    assert len(fits) == 3


def test_a_grid_is_fitted_by_cell_and_predicted_back(runs, points, tmp_path):
    factors = xr.DataArray([[1.0, 2.0], [np.nan, 3.0]], {"lat": [0, 60], "lon": [5, 15]})
    field = (runs.output * factors).rename("heat")
    for run in field["run"].values:
        field.sel(run=run, drop=True).to_netcdf(tmp_path / f"member_{run}.nc", engine="h5netcdf")
    with pytest.warns(sb.StiltBayesWarning, match=r"\(1, 0\)"):
        fits = sb.fit_many(
            sb.read_grid(runs.design, tmp_path / "member_*.nc"), jobs=1, folder=tmp_path / "fits"
        )
    found = fits.predict(points)
    assert found["mean"].dims == ("point", "time", "lat", "lon")
    assert found["mean"].sel(lat=60, lon=5).isnull().all()
    alone = sb.fit(sb.Ensemble(runs.design, field, select={"lat": 0, "lon": 15})).predict(points)
    np.testing.assert_array_equal(found["std"].sel(lat=0, lon=15), alone.std)
    loaded = sb.load(tmp_path / "fits")
    xr.testing.assert_identical(loaded.predict(points), found)
    assert loaded.failures == fits.failures


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")

    class DiesOnce(distributed.WorkerPlugin):
        """Kills the first worker that starts a fit, so that this fit must be made again."""

        def __init__(self, mark):
            self.mark = mark

        def transition(self, key, start, finish, **details):
            if finish == "executing":
                with contextlib.suppress(FileExistsError):
                    self.mark.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster:
        with distributed.Client(cluster) as client:
            client.register_plugin(DiesOnce(tmp_path / "killed"))
        found = sb.fit_many(CELLS, cluster.scheduler_address, folder=tmp_path / "fits")
    assert (tmp_path / "killed").exists()
    assert_same(found, sb.fit_many(CELLS, jobs=1))


def test_an_interrupted_rerun_never_mixes_old_and_new(runs, tmp_path, monkeypatch, points):
    def grid(shift):
        return sb.read_grid(runs.design, runs.output * xr.DataArray([1, 2], dims="lat") + shift)

    def interrupt(place, key, content):
        if key == (1,):
            raise KeyboardInterrupt
        keep(place, key, content)

    sb.fit_many(grid(0), folder=tmp_path, jobs=1)
    keep = folders.keep
    monkeypatch.setattr("stilt_bayes.store.folders.keep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sb.fit_many(grid(100), folder=tmp_path, jobs=1)
    mean = sb.load(tmp_path).predict(points)["mean"]
    assert (mean.isel(lat=0) > 100).all()
    assert mean.isel(lat=1).isnull().all()
    # The old fit of the second cell was only set aside, so it need not be made again.
    assert not sb.fit_many(grid(0), folder=tmp_path, jobs=1).failures


def test_whatever_changes_a_fit_is_in_its_key(tmp_path):
    def prior(low):
        shift = dist.transforms.AffineTransform(low, 0.2, dist.constraints.unit_interval)
        return {"rho": dist.TransformedDistribution(dist.Beta(50.0, 50.0), shift)}

    def rho(runs, low):
        return sb.fit_many([runs], folder=tmp_path, jobs=1, priors=prior(low))[0].parameters["rho"]

    with quietly():
        assert rho(CELLS[0], 0.1) < 0.3 < 0.7 < rho(CELLS[0], 0.7)
    x, y, time = make()
    stated = sb.Ensemble(x, y, time, where="x1 < x2")
    failed = sb.Ensemble(np.vstack([x, x[:1] + 0.01]), np.vstack([y, np.nan * y[:1]]), time)
    for runs in (sb.Ensemble(x, y, time), stated, failed):
        found = sb.fit_many([runs], folder=tmp_path, jobs=1)[0].ensemble
        assert (found.table.where, len(found.failed)) == (runs.table.where, len(runs.failed))
