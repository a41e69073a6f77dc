"""What the CF conventions say of stored values: which are missing, and which are text or dates."""

import warnings
from contextlib import suppress

import numpy as np
import xarray as xr
from xarray.core import indexing

from stilt_bayes.support.archive import Metadata

# What NetCDF leaves where nothing was written. Bytes have no such mark.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_MOST_LABELS = 2_000_000  # a longer variable is data, and is not read to look for text or dates
NETCDF_FILL = 9.9e36  # just under NetCDF's default fill value


class _Valid(xr.backends.BackendArray):
    """A variable that is still read lazily, with values outside its valid range set to its fill."""

    def __init__(self, variable: xr.Variable, low: float, high: float, fill: object) -> None:
        self.variable, self.low, self.high, self.fill = variable, low, high, fill
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        values = np.array(self.variable[key].values)
        meant = _as_meant(values, self.variable)
        values[(meant < self.low) | (meant > self.high)] = self.fill
        return values


def _as_meant(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Classic files store unsigned integers as signed ones."""
    unsigned = str(variable.attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i"
    return values.astype(f"u{values.itemsize}") if unsigned else values


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    attrs, ends = variable.attrs, [-np.inf, np.inf]
    given = np.ravel(attrs.get("valid_range", []))
    for i, name in enumerate(("valid_min", "valid_max")):
        end = given[i : i + 1] if len(given) == 2 else np.ravel(attrs.get(name, []))
        if len(end) == 1 and end.dtype.kind in "iuf":
            ends[i] = float(_as_meant(end, variable)[0])
            if variable.dtype.kind == "f":
                ends[i] = float(variable.dtype.type(ends[i]))
            elif end.dtype.kind == "f":  # of the unpacked values
                ends[i] = round(
                    (ends[i] - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1), 3
                )
    return min(ends), max(ends)


def _marked(variable: xr.Variable, default_fills: bool) -> xr.Variable:
    """A variable whose attributes name every mark of missing data, as xarray looks for them."""
    kind, attrs = variable.dtype, dict(variable.attrs)
    default, (low, high) = _DEFAULT_FILLS.get(kind.str[1:]), _valid_range(variable)
    ranged = np.isfinite([low, high]).any()
    if default_fills and default is not None:
        attrs.setdefault("_FillValue", kind.type(default))
    marked = variable.copy(deep=False)
    if ranged:
        spare = (
            np.nan
            if kind.kind == "f"
            else np.iinfo(kind).min
            if low > np.iinfo(kind).min
            else np.iinfo(kind).max
        )
        fill = attrs.setdefault("_FillValue", kind.type(spare))
        marked = xr.Variable(
            variable.dims, indexing.LazilyIndexedArray(_Valid(variable, low, high, fill))
        )
    marked.attrs = attrs
    return marked


def decoded(raw: xr.Dataset, default_fills: bool) -> xr.Dataset:
    """The data unpacked and masked. Times that are no dates, such as "years since 1850", stay numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        numeric = {name: x.variable for name, x in raw.items() if x.dtype.kind in "iuf"}
        data = raw.assign({name: _marked(x, default_fills) for name, x in numeric.items()})
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    for dim in set(data.dims) & set(data.coords):
        # A record that a run never wrote has no coordinate.
        if (
            data[dim].dtype.kind == "f"
            and not (known := np.abs(data[dim].values) < NETCDF_FILL).all()
        ):
            data = data.isel({dim: known})
    for name, variable in list(data.variables.items()):
        dated = " since " in str(variable.attrs.get("units")) and variable.ndim <= 1
        if (dated or variable.dtype.kind in "SO") and variable.size <= _MOST_LABELS:
            data[name] = _labels(variable, variable.attrs)
        # Bounds are in their coordinate's unit and calendar, without saying so.
        bounds = str(variable.attrs.get("bounds", f"{name}_bnds"))
        if dated and bounds in data.variables and data[bounds].size == 2 * variable.size:
            data[bounds] = _labels(data[bounds].variable, variable.attrs)
    return data


def _labels(stored: xr.Variable, attrs: Metadata) -> xr.Variable:
    variable = xr.Variable(stored.dims, np.array(stored.values), dict(attrs))
    if variable.dtype.kind in "SO":
        words = [_text(word) for word in variable.values.ravel()]
        return variable.copy(data=np.array(words, dtype=str).reshape(variable.shape))
    with warnings.catch_warnings(), suppress(ValueError, OverflowError):
        warnings.simplefilter("ignore")
        return xr.coders.CFDatetimeCoder().decode(variable).load()
    return variable


def _text(word: object) -> str:
    if not isinstance(word, bytes):
        return word.strip("\0 ") if isinstance(word, str) else ""
    try:
        return _text(word.decode())
    except UnicodeDecodeError:
        return _text(word.decode("latin-1"))
