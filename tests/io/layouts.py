"""A small ensemble, and the ways in which files lay it out and spell it."""

import gzip
import re

import numpy as np
import pandas as pd
import scipy.io
import xarray as xr

X = np.array([[0.5, 12.25], [1.5, -3.0], [2.25, 1000.5], [0.125, 7.75]])
Y = np.arange(20).reshape(4, 5) ** 2 / 8 + 0.25
TIME = np.array([2000, 2001, 2002, 2003, 2005])
DESIGN = pd.DataFrame(X, pd.Index([1, 2, 3, 4], name="run"), ["a", "b"])
WIDE = pd.DataFrame(Y.T, pd.Index(TIME, name="time"), [1, 2, 3, 4])


def same(found, x=X, y=Y, time=TIME):
    np.testing.assert_array_equal(found.design, x)
    np.testing.assert_array_equal(found.output, y)
    if time is not None:
        np.testing.assert_array_equal(found.output["time"], time)


def fortran(exponent):
    def spell(match):
        digits, power = f"{float(match[0]):.8E}".split("E")
        return digits + exponent.format(int(power))

    return lambda text: re.sub(r"-?\d+\.\d+", spell, text)


SPELLINGS = {
    "plain": str,
    "semicolons": lambda t: t.replace(",", ";"),
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", "   ").replace("\n", " \n  "),
    "padded": lambda t: t.replace(",", " , "),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', t),
    "fortran D": fortran("D{:+03d}"),
    "fortran E": fortran("E{:+04d}"),
    "BOM": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-le"),
    "Windows-1252": lambda t: ("# température\n" + t).encode("cp1252"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n,,\n"),
    "comments": lambda t: "# made by hand, on Monday\n" + t + "# end\n",
    "commented header": lambda t: "# " + t.replace(",", " "),
    "title": lambda t: "My ensemble\n\n" + t,
    "title with commas": lambda t: "My ensemble, second try, 2024\n" + t,
    "padded title": lambda t: "My ensemble" + "," * t.split("\n")[0].count(",") + "\n" + t,
    "title and spaces": lambda t: "Three word title\n" + t.replace(",", " "),
    "margin": lambda t: re.sub(r"(?m)^(?=.)", ",,", t),
    "dashes for units": lambda t: t.replace(
        "\n", "\n-" + ",-" * t.split("\n")[0].count(",") + "\n", 1
    ),
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "R row names": lambda t: re.sub(r"^\w+", '""', t),
    "R short header": lambda t: re.sub(r"^\w+,", "", t).replace(",", " "),
    "no header": lambda t: t.split("\n", 1)[1],
    "gzip": lambda t: gzip.compress(t.encode()),
}


def write_layout(layout, design, wide, folder):
    """Write an ensemble, and return the arguments that read it."""
    d, o = folder / "design.csv", folder / "output.csv"
    design.to_csv(d)
    rows = wide.T.rename_axis("run").rename_axis(columns=None)
    long = (
        rows.rename_axis(columns="time")
        .stack()
        .rename("value")
        .reset_index()
        .sample(frac=1, random_state=0)
    )
    data = xr.Dataset(
        {"y": (("time", "run"), wide.to_numpy(), {"units": "K"})},
        {"time": wide.index, "run": list(wide.columns)},
    )
    if layout in ("columns", "rows"):
        (wide if layout == "columns" else rows).to_csv(o)
    elif layout == "long":
        long.to_csv(o, index=False)
    elif layout == "one wide table":
        design.join(rows).to_csv(d)
        return [d]
    elif layout == "one long table":
        design.reset_index().merge(long).to_csv(d, index=False)
        return [d]
    elif layout in ("scipy", "h5netcdf"):
        data = data.sel(run=list(design.index)).assign(
            {k: ("run", v.to_numpy()) for k, v in design.items()}
        )
        data.to_netcdf(folder / "all.nc", engine=layout)
        return [folder / "all.nc"]
    elif layout.startswith("files"):
        for run in wide:
            if layout == "files.nc":
                data.sel(run=run, drop=True).to_netcdf(folder / f"v2_{run}_1980.nc", engine="scipy")
            else:
                wide[run].rename("y").to_csv(folder / f"v2_{run}_1980.txt", sep=" ")
        return [d, folder / "v2_*"]
    elif layout == "times":
        for time, values in wide.iterrows():
            values.rename_axis("run").rename("y").to_csv(folder / f"at_{time}.csv")
        return [d, folder / "at_*"]
    elif layout == "parquet":
        long.to_parquet(o := folder / "output.parquet")
    elif layout == "zarr":
        data.to_zarr(o := folder / "output.zarr", zarr_format=2)
    elif layout == "xlsx":
        with pd.ExcelWriter(folder / "all.xlsx") as book:
            design.to_excel(book, sheet_name="Design")
            wide.to_excel(book, sheet_name="Output")
        return [folder / "all.xlsx"]
    else:
        arrays = {
            "design": design.to_numpy(),
            "output": rows.loc[design.index].to_numpy(),
            "time": wide.index.to_numpy(),
        }
        np.savez(folder / "all.npz", **arrays) if layout == "npz" else scipy.io.savemat(
            folder / "all.mat", arrays
        )
        return [folder / f"all.{layout}"]
    return [d, o]


LAYOUTS = [
    "columns",
    "rows",
    "long",
    "one wide table",
    "one long table",
    "scipy",
    "h5netcdf",
    "files.nc",
    "files.txt",
    "times",
    "parquet",
    "zarr",
    "xlsx",
    "npz",
    "mat",
]
