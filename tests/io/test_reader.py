"""Files as users keep them."""

import gzip
import re
import subprocess
import sys
import zipfile

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from layouts import DESIGN, SPELLINGS, TIME, WIDE, X, Y, same, write_layout

import stilt_bayes as sb
from stilt_bayes.io.reader import read_table


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_ensemble(spell, put):
    same(sb.read_ensemble(put("d.csv", spell(DESIGN.to_csv())), put("o.csv", spell(WIDE.to_csv()))))


@pytest.mark.parametrize(
    "header",
    [
        "run,a (°C),b [m s-1]",
        "run,a,b\n,°C,m s-1",
        "run,a,b\n-,[°C],(m s-1)",
        "run a (°C) b [m s-1]",
    ],
)
def test_units_in_headers(header, put):
    body = DESIGN.to_csv(header=False, sep="," if "," in header else " ")
    found = sb.read_ensemble(
        put("d.csv", f"{header}\n{body}".encode("cp1252")),
        put("o.csv", "time,1,2,3,4\nyr,K,K,K,K\n" + WIDE.to_csv(header=False)),
    )
    same(found)
    assert found.inputs == ["a", "b"]
    assert list(found.design["units"]) == ["°C", "m s-1"]
    assert (found.output.attrs["units"], found.output["time"].attrs["units"]) == ("K", "yr")


@pytest.mark.parametrize("number", ["%.2f", "%+.6E"])
@pytest.mark.parametrize("names", [["é", "Höhe"], ["µ", "d18O"], ["Å", "año"]])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_short_names_among_numbers_keep_their_letters(encoding, names, number, put):
    text = DESIGN.set_axis(names, axis=1).to_csv(float_format=number)
    found = sb.read_ensemble(put("d.csv", text.encode(encoding)), put("o.csv", WIDE))
    assert found.inputs == names
    assert any("not UTF-8" in note for note in found.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "глубина"), ("cp932", "温度")])
def test_another_code_page_is_told_of_and_can_be_named(encoding, name, put):
    design = put("d.csv", DESIGN.set_axis([name, "b"], axis=1).to_csv().encode(encoding))
    try:
        told = " ".join(sb.read_ensemble(design, put("o.csv", WIDE)).notes)
    except sb.InputError as error:
        told = str(error)
    assert "encoding=" in told
    assert sb.read_ensemble(design, put("o.csv", WIDE), encoding=encoding).inputs == [name, "b"]


def test_bare_tables_and_arrays(put, tmp_path):
    design = put("d.txt", DESIGN.to_csv(header=False, index=False))
    for table in (WIDE[:3], WIDE[:3].T):
        same(
            sb.read_ensemble(design, put("o.txt", table.to_csv(header=False, index=False))),
            y=Y[:, :3],
            time=None,
        )
    with pytest.raises(sb.InputError, match="may hold times or a run"):
        sb.read_ensemble(design, put("o.txt", WIDE.T.to_csv(header=False, index=False)))
    same(
        sb.read_ensemble(
            put("d.csv", DESIGN), put("o.csv", WIDE.iloc[:, ::-1].to_csv(index=False))
        ),
        time=None,
    )
    np.save(tmp_path / "square.npy", Y[:, :4].T)
    for square in (
        tmp_path / "square.npy",
        put("square.csv", WIDE[:4].to_csv(header=False, index=False)),
    ):
        with pytest.raises(sb.InputError, match="square.*layout="):
            sb.read_ensemble(design, square)
        same(sb.read_ensemble(design, square, layout="columns"), y=Y[:, :4], time=None)


def test_scalar_output_and_several_variables(put):
    table = put("all.csv", DESIGN.assign(mass=Y[:, 0], area=Y[:, 1]))
    with pytest.raises(sb.InputError, match="mass, area.*variable="):
        sb.read_ensemble(table)
    same(sb.read_ensemble(table, variable="mass", inputs=["a", "b"]), y=Y[:, 0], time=None)
    same(
        sb.read_ensemble(
            put("d.csv", DESIGN), put("o.csv", WIDE.T[[2000]].set_axis(["y"], axis=1))
        ),
        y=Y[:, 0],
        time=None,
    )


def test_an_ensemble_that_is_still_running(put, tmp_path):
    design = put("d.csv", pd.concat([DESIGN, (DESIGN + 1).set_axis(DESIGN.index + 4)]))
    for run in WIDE:
        put(f"run{run}.csv", WIDE[[run]].set_axis(["y"], axis=1))
    put("run5.csv", "time,y\n2000,0.1\n")
    put("run6.csv", "")
    found = sb.read_ensemble(design, tmp_path / "run*.csv")
    same(found)
    assert "not finished): 6, 7, 8" in str(found)
    assert "keeps both): 5" in str(found)


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "#N/A", "*****", "crashed"])
def test_failed_runs_in_text(gap, put):
    output = put("o.csv", WIDE.astype(object).assign(**{"5": gap}))
    design = put("d.csv", DESIGN.to_csv() + "5,9,9\n")
    same(sb.read_ensemble(design, output, missing="crashed"))


def test_netcdf_fill_values_calendars_and_grids(put, tmp_path):
    time = ("time", np.arange(5) * 30, {"units": "days since 2000-01-01", "calendar": "360_day"})
    values = np.stack([Y, 2 * Y], axis=-1)
    values[3] = -1
    data = xr.Dataset(
        {"y": (("member", "time", "lat"), values, {"missing_value": -1.0, "units": "K"})},
        {"time": time, "lat": [0, 60]},
    )
    data.to_netcdf(tmp_path / "o.nc", engine="h5netcdf")
    found = sb.read_ensemble(put("d.csv", DESIGN), tmp_path / "o.nc", select={"lat": 60})
    same(found, X[:3], 2 * Y[:3], None)
    assert found.output["time"].values[1].calendar == "360_day"
    assert found.output.attrs["units"] == "K"


def test_r_lists(tmp_path):
    rdata = pytest.importorskip("rdata")
    mpars = {"par": X.T, "parnames": np.array(["a", "b"]), "parunits": np.array(["m", ""])}
    moutput = {
        "t": TIME * 1.0,
        "tunits": np.array(["yr"]),
        "out": Y.T,
        "outname": np.array(["y"]),
        "outunits": np.array(["[K]"]),
    }
    rdata.write_rda(tmp_path / "all.RData", {"mpars": mpars, "moutput": moutput})
    found = sb.read_ensemble(tmp_path / "all.RData")
    same(found)
    assert found.output.attrs["units"] == "K"
    assert list(found.design["units"]) == ["m", ""]


@pytest.mark.parametrize("layout", ["scipy", "h5netcdf", "xlsx", "npz", "mat", "columns"])
def test_truncated_files_are_refused(layout, tmp_path):
    paths = write_layout(layout, DESIGN, WIDE, tmp_path)
    paths[-1].write_bytes(paths[-1].read_bytes()[:-20])
    with pytest.raises(sb.InputError, match=f"{paths[-1].name}.*cut short"):
        sb.read_ensemble(*paths)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not in a format"),
        ("<html>\n<body>404</body></html>", "HTML"),
        ("time,1,2,3,4\n", "no data"),
        (WIDE.to_csv().replace("4.75", "oops"), "'oops' in data row 2"),
        (WIDE.to_csv().replace("2003", "2002"), "2002 is repeated"),
        (
            "time\t1\t2\t3\t4\n1\t1,234\t2,345\t3,456\t4,567\n2\t2,234\t3,345\t4,456\t5,567\n",
            "decimal=",
        ),
    ],
)
def test_bad_files_are_named(content, words, put):
    with pytest.raises(sb.InputError, match=f"o.csv.*{words}"):
        sb.read_ensemble(put("d.csv", DESIGN), put("o.csv", content))


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "about 1"])
def test_an_odd_first_cell_loses_neither_the_header_nor_its_row(cell, put):
    table = read_table(put("p.csv", f"a,b,c\n{cell},2.5,3\n4.5,5,6\n7,8.5,9\n"))
    assert list(table) == ["a", "b", "c"]
    assert len(table) == 3


def test_a_text_input_that_starts_like_a_month_is_data(put):
    design = DESIGN.assign(forcing=[f"MAR3.9_{name}_1960-2100.nc" for name in "abab"])
    assert (
        len(sb.read_ensemble(put("d.csv", design), put("o.csv", WIDE)).categories["forcing"]) == 2
    )


def test_missing_files_and_pickles(put, tmp_path):
    for name in ("none.csv", "none*.nc"):
        with pytest.raises(FileNotFoundError, match="none"):
            sb.read_ensemble(put("d.csv", DESIGN), tmp_path / name)
    np.save(tmp_path / "o.npy", np.array([{}, {}]))
    with pytest.raises(sb.InputError, match="pickled"):
        sb.read_ensemble(tmp_path / "d.csv", tmp_path / "o.npy")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    paths = write_layout("xlsx", DESIGN, WIDE, tmp_path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        sb.read_ensemble(*paths)


def test_small_files_that_declare_huge_arrays_are_refused_under_a_memory_cap(put, tmp_path):

    resource = pytest.importorskip("resource")
    with h5netcdf.File(tmp_path / "o.nc", "w") as file:
        file.dimensions = {"run": 4, "time": 90_000_000}
        for name in ("y", "z", "w"):
            file.create_variable(name, ("run", "time"), float, chunks=(1, 1000), compression="gzip")
        file.create_variable("time", ("time",), float, chunks=(1000,), compression="gzip")
    with (
        zipfile.ZipFile(tmp_path / "o.npz", "w") as archive,
        archive.open("output.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (4, 10**9)}
        )
    put("o.csv.gz", gzip.compress(b"1,2,3,4,5\n" * 2_000_000) * 20)
    cap = f"import resource; resource.setrlimit({resource.RLIMIT_AS}, (2**31, 2**31))"
    cap += "; from stilt_bayes.cli import main; main()"
    for name in ("o.nc", "o.npz", "o.csv.gz"):
        command = [sys.executable, "-c", cap, "fit", put("d.csv", DESIGN), name, "--variable", "y"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
        assert done.returncode == 1, done.stderr
        assert re.search(r"more than the limit.*GB", done.stderr), done.stderr
