"""Tables as modellers' tools write them: the right runs, inputs and times, or a question."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from conftest import TIME, X, Y, simulate
from layouts import same

import stilt_bayes as sb

BARE = pd.DataFrame(X, columns=["a", "b"])
DESIGN = BARE.set_axis(pd.RangeIndex(1, 21, name="run"))
NAMES = [f"run_{i}" for i in DESIGN.index]


def close(found, y=Y, inputs=("a", "b")):
    assert found.inputs == list(inputs)
    np.testing.assert_allclose(found.design, X)
    np.testing.assert_allclose(found.output, y)


@pytest.fixture
def run_files(put, tmp_path):
    def write(tables, names=NAMES):
        for name, table in zip(names, tables):
            put(f"{name}.csv", pd.DataFrame(table).to_csv(index=False))
        return tmp_path / "run_*.csv"

    return write


def test_without_ids_in_the_design_runs_pair_in_numeric_order(put, run_files, tmp_path):
    design, pattern = (
        put("d.csv", BARE.to_csv(index=False)),
        run_files({"time": TIME, "y": y} for y in Y),
    )
    wide = pd.DataFrame(Y.T, pd.Index(TIME, name="time"), NAMES)
    for output in (pattern, sorted(tmp_path.glob("run_*")), put("o.csv", wide[sorted(NAMES)])):
        close(found := sb.read_ensemble(design, output))
        assert "by position" in str(found)
    with pytest.warns(sb.StiltBayesWarning, match="pairing is a guess"):
        close(sb.read_ensemble(design, put("o.csv", wide.sample(frac=1, axis=1, random_state=0))))


def test_a_pairing_by_position_that_explains_nothing_is_doubted(put):
    output = put(
        "o.csv",
        pd.DataFrame(np.random.default_rng(3).permutation(Y)).to_csv(header=False, index=False),
    )
    with pytest.warns(sb.StiltBayesWarning, match="paired by position"):
        emulator = sb.fit(sb.read_ensemble(put("d.csv", DESIGN), output))
    assert "paired by position" in str(sb.cross_validate(emulator).warnings)


def test_bookkeeping_is_left_out_or_named():
    records = {"sample_id": range(100, 120), "status": "ok", "folder": NAMES, "heat": Y[:, 3]}
    found = sb.Ensemble(DESIGN.assign(**records), Y[:, 3], variable="heat")
    close(found, Y[:, 3])
    assert all(repr(name) in str(found) for name in records)
    for name, column in {
        "n": range(20),
        "walltime": X[:, 0] ** 2,
        "cost": Y[:, -1].round(4),
    }.items():
        with pytest.warns(sb.StiltBayesWarning, match=f"'{name}'.*inputs="):
            sb.Ensemble(DESIGN.assign(**{name: column}), Y, TIME)
        close(sb.Ensemble(DESIGN.assign(**{name: column}), Y, TIME, inputs=["a", "b"]))
    assert "start" in sb.Ensemble(DESIGN.assign(start=Y[:, 0]), Y, TIME).inputs


def test_dakota(put):
    def table(names):
        frame = DESIGN.assign(**dict(zip(names, Y.T))).rename_axis("%eval_id")
        frame.insert(0, "interface", "NO_ID")
        return put("dakota.dat", frame.to_csv(sep=" "))

    path = table([f"response_fn_{i + 1}" for i in range(12)])
    with pytest.raises(sb.InputError, match="separate results.*variable="):
        sb.read_ensemble(path)
    close(sb.read_ensemble(path, variable="response_fn_2"), Y[:, 1])
    close(sb.read_ensemble(path, variable="response_fn"))
    with pytest.raises(sb.InputError, match="inputs="):
        sb.read_ensemble(path := table(["mass", "stress"]), variable="stress")
    close(sb.read_ensemble(path, variable="stress", inputs=["a", "b"]), Y[:, 1])


def test_pest(put):
    ids = pd.Index([*range(19), "base"], name="real_name")
    columns = [f"{name}_{time:.0f}" for name in ("head", "flow") for time in TIME]
    paths = (
        put("p.csv", BARE.set_axis(ids)),
        put("o.csv", pd.DataFrame(np.c_[2 * Y, Y], ids, columns)[::-1]),
    )
    with pytest.raises(sb.InputError, match="head, flow.*variable="):
        sb.read_ensemble(*paths)
    close(found := sb.read_ensemble(*paths, variable="flow"))
    assert list(found.design["run"][-2:]) == ["18", "base"]


@pytest.mark.parametrize("index", [True, False, None])
def test_two_header_rows(put, index):
    columns = [(name, 0) for name in ("run_id", "iteration", "a", "b")]
    columns += [(name, k) for name in ("pressure", "te") for k in range(12)]
    table = pd.DataFrame(
        np.c_[DESIGN.index, [0] * 20, X, Y, 2 * Y], columns=pd.MultiIndex.from_tuples(columns)
    )
    source = table if index is None else put("all.csv", table.to_csv(index=index))
    close(sb.read_ensemble(source, variable="pressure"))
    close(sb.read_ensemble(source, variable="te"), 2 * Y)


def test_unrelated_scalars_and_repeats_do_not_pass_for_times():
    noise = np.random.default_rng(0).standard_normal((20, 6))
    for values in (Y[:, :6] * 10.0 ** np.array([0, 3, -2, 5, 1, -4]), Y[:, :1] + 0.1 * noise):
        with pytest.warns(sb.StiltBayesWarning, match="separate results or repeats"):
            sb.Ensemble(BARE, pd.DataFrame(values).add_prefix("out_"))
    close(sb.Ensemble(BARE, pd.DataFrame(Y).add_prefix("out_")))
    with pytest.raises(sb.InputError, match="replicate.*select="):
        sb.Ensemble(BARE, xr.DataArray(Y, dims=("run", "replicate")))


@pytest.mark.parametrize("long", [False, True])
def test_runs_on_their_own_grids_are_interpolated(put, run_files, long):
    random = np.random.default_rng(0)
    grids = [np.r_[2000, np.sort(random.uniform(2000, 2011, 60 + i)), 2011] for i in range(20)]
    tables = [pd.DataFrame({"time": t, "y": simulate(x[None], t)[0]}) for x, t in zip(X, grids)]
    output = (
        pd.concat(tables, keys=DESIGN.index).reset_index(0).reset_index(drop=True)
        if long
        else run_files(tables)
    )
    found = sb.read_ensemble(DESIGN, output)
    np.testing.assert_allclose(found.output, simulate(X, found.output["time"].values), atol=0.01)
    assert found.output.shape == (20, 71)
    assert "Interpolated 20 runs" in str(found)


def test_rounded_times_are_the_same_and_a_gap_is_not_filled(run_files):
    time = 2000 + np.arange(12) / 12
    tables = [pd.DataFrame({"time": time.round(2 + i % 3 * 3), "y": y}) for i, y in enumerate(Y)]
    close(sb.read_ensemble(DESIGN, run_files(tables)))
    tables[4] = tables[4].drop(index=[3, 4])
    assert "with gaps" in str(sb.read_ensemble(DESIGN, run_files(tables)))


def test_units_that_differ_are_converted_or_refused(run_files):
    tables = [
        {"time": TIME, "y (mm)": 1000 * y} if i % 2 else {"time": TIME, "y (m)": y}
        for i, y in enumerate(Y)
    ]
    close(found := sb.read_ensemble(DESIGN, run_files(tables)))
    assert "from mm to m" in str(found)
    tables[3] = {"time": TIME, "y (kg)": Y[3]}
    with pytest.raises(sb.InputError, match="run_4.csv.*kg against m"):
        sb.read_ensemble(DESIGN, run_files(tables))
    long = (
        pd.DataFrame(Y, DESIGN.index, pd.Index(TIME, name="time")).stack().rename("y").reset_index()
    )
    with pytest.raises(sb.InputError, match="different units: m, mm"):
        sb.Ensemble(DESIGN, long.assign(unit=np.where(long["run"] > 3, "m", "mm")))


def test_a_design_in_two_files(put):
    for first, second in ((DESIGN[:8], DESIGN[8:]), (DESIGN[["a"]], DESIGN[["b"]][::-1])):
        close(sb.read_ensemble([put("d1.csv", first), put("d2.csv", second)], Y))


def test_a_file_for_each_time(put, tmp_path):
    for time, y in zip(TIME, Y.T):
        put(f"bare_{time:.0f}.txt", pd.Series(y).to_csv(index=False, header=False))
        xr.Dataset({"y": ("run", y)}, {"run": DESIGN.index}).to_netcdf(
            tmp_path / f"at_{time:.0f}.nc", engine="scipy"
        )
    same(sb.read_ensemble(DESIGN, tmp_path / "at_*.nc"), X, Y, TIME)
    with pytest.raises(sb.InputError, match='layout="times"'):
        sb.read_ensemble(BARE, tmp_path / "bare_*")
    same(sb.read_ensemble(BARE, tmp_path / "bare_*", layout="times"), X, Y, TIME)


def test_a_matrix_for_each_run(tmp_path):
    for name, y in zip(NAMES, Y):
        scipy.io.savemat(tmp_path / f"{name}.mat", {"out": np.c_[np.sort(y), 3 * y, y]})
    with pytest.raises(sb.InputError, match='variable="out:2"'):
        sb.read_ensemble(DESIGN, tmp_path / "*.mat")
    same(sb.read_ensemble(DESIGN, tmp_path / "*.mat", variable="out:2"), X, Y, np.arange(12))


def test_an_r_frame_of_inputs_and_output(tmp_path):
    rdata = pytest.importorskip("rdata")
    table = BARE.assign(qv=Y[:, 3])
    table.columns = table.columns.astype(object)
    rdata.write_rda(path := tmp_path / "wave.RData", {"tData": table, "count": np.array([2.0])})
    with pytest.raises(sb.InputError, match="qv.*variable="):
        sb.read_ensemble(path)
    close(sb.read_ensemble(path, variable="qv"), Y[:, 3])


def test_names_in_a_version_73_mat_file(tmp_path):
    import h5py

    with h5py.File(path := tmp_path / "m.mat", "w", userblock_size=512) as file:
        file["X"], file["Y"] = X.T, Y.T
        cell = file.create_dataset("names", (2, 1), h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
        for i, name in enumerate(["depth", "é"]):
            text = file.create_dataset(f"#refs#/{i}", data=np.array([[ord(c)] for c in name], "u2"))
            text.attrs["MATLAB_class"], cell[i, 0] = np.bytes_("char"), text.ref
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(128) + path.read_bytes()[128:])
    close(sb.read_ensemble(path), inputs=["depth", "é"])


@pytest.mark.parametrize("twin", ["rock.", "ｒｏｃｋ"])
def test_categories_that_look_alike(twin):
    with pytest.warns(sb.StiltBayesWarning, match="look alike"):
        sb.Ensemble(BARE.assign(bed=["rock", "sand"] * 9 + ["sand", twin]), Y, TIME)


def test_a_zarr_store_is_never_unpickled(tmp_path):
    (tmp_path / "o.zarr" / "y").mkdir(parents=True)
    (tmp_path / "o.zarr" / ".zgroup").write_text('{"zarr_format": 2}')
    (tmp_path / "o.zarr" / "y" / ".zarray").write_text('{"filters": [{"id": "pickle"}]}')
    with pytest.raises(sb.InputError, match="pickled"):
        sb.read_ensemble(DESIGN, tmp_path / "o.zarr")
