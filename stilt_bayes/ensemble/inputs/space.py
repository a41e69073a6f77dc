"""The space of inputs that the runs span, and points in it."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table, as_numbers, as_table, has_header, has_index
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import ExtrapolationError, InputError, counted, listing

_ULPS = 1e-14  # of a value: its last digits, which writing it as text may change


@dataclass
class Design:
    """Inputs, (run, input). A text input holds positions in its list of categories."""

    values: np.ndarray
    names: list[str]
    units: list[str]
    ids: np.ndarray | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    failed: pd.DataFrame | None = None  # the inputs of further runs that gave no usable output
    where: tuple[str, ...] = ()  # the relations that the user stated
    infer: bool = True  # whether to keep those too that the runs plainly obey
    # By input, the prior that a study began with. The range of its later runs says nothing of it.
    ranges: dict[str, Marginal] = field(default_factory=dict)
    near: Neighbourhood | None = None  # where these runs were chosen to be fitted
    # What the calibration before these runs was told, as `StatedPriors.to_arrays` has it.
    stated_priors: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class InputSpace:
    """Names, units and ranges of all inputs, whether they vary or not."""

    names: list[str]
    units: list[str]
    lower: np.ndarray
    upper: np.ndarray
    categories: dict[str, list[str]]

    @classmethod
    def spanning(cls, design: Design) -> Self:
        """The bounding box of a design, and of any ranges that it was drawn from."""
        lower, upper = design.values.min(axis=0), design.values.max(axis=0)
        for i, name in enumerate(design.names):
            if name in design.ranges and lower[i] < upper[i]:
                low, high = design.ranges[name].bulk
                lower[i], upper[i] = min(lower[i], low), max(upper[i], high)
        return cls(design.names, design.units, lower, upper, design.categories)

    @property
    def active(self) -> np.ndarray:
        """The positions of the inputs that vary."""
        return np.flatnonzero(self.upper > self.lower)

    @property
    def active_names(self) -> list[str]:
        """The names of the inputs that vary."""
        return [self.names[i] for i in self.active]

    @property
    def text(self) -> np.ndarray:
        """A mask of the text inputs."""
        return np.array([name in self.categories for name in self.names])

    @property
    def centre(self) -> np.ndarray:
        """The middle of each range, and the first category of a text input."""
        return np.where(self.text, self.lower, (self.lower + self.upper) / 2)

    def index(self, name: Hashable) -> int:
        """The position of an input."""
        return spelling.position("input", name, self.names)

    def ends(self, i: int) -> tuple[float, float]:
        """An input's range."""
        return self.lower[i], self.upper[i]

    def title(self, i: int) -> str:
        """The text for an input's axis."""
        return spelling.with_unit(self.names[i], self.units[i])

    def describe(self, i: int) -> str:
        """An input's range or categories, in words."""
        if levels := self.categories.get(self.names[i]):
            return f"{len(levels)} categories: {listing(levels, 2)}"
        if self.lower[i] == self.upper[i]:
            return f"always {self.lower[i]:.6g}"
        return f"{self.lower[i]:.6g} to {self.upper[i]:.6g}"

    def encode(self, i: int, values: Table) -> np.ndarray:
        """Values of one input as numbers: categories become their positions."""
        name, column = self.names[i], pd.Series(np.atleast_1d(values))
        levels = self.categories.get(name)
        if not levels:
            return as_numbers(column.rename(name), "The table of points")
        codes, words = pd.factorize(column, use_na_sentinel=False)
        known = []
        for word in words:
            at = spelling.locate(spelling.tidy_word(word), levels)
            if at is None and not isinstance(word, str) and word in range(len(levels)):
                at = int(word)
            if at is None:
                raise InputError(
                    f"No run has {name} = {word!r}. Choose from: {listing(levels, 40)}."
                )
            known.append(at)
        return np.array(known, dtype=float)[codes]

    def features(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Some inputs' values (point, input) as coordinates in which a range is 1 long."""
        features = [np.empty((len(values), 0))]
        for i, column in zip(inputs, values.T):
            lower, upper = self.ends(i)
            if self.text[i]:  # any two categories are 1 apart
                features.append((column[:, None] == np.arange(upper + 1)) * np.sqrt(1 / 2))
            else:
                features.append((column[:, None] - lower) / (upper - lower or 1.0))
        return np.hstack(features)

    def nearest(self, inputs: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For some inputs' values (point, input), the position of the nearest among known ones."""
        from scipy.spatial.distance import cdist

        return cdist(self.features(inputs, values), self.features(inputs, known)).argmin(axis=1)

    def value(self, i: int, number: float) -> float | str:
        """The inverse of `encode`, for one value."""
        levels = self.categories.get(self.names[i])
        return levels[int(number)] if levels else float(number)

    def in_words(self, inputs: np.ndarray, values: np.ndarray) -> str:
        """Some inputs' values, as in "scenario = low, depth = 2.5 m"."""
        each = ((i, self.value(i, number)) for i, number in zip(inputs, values))
        return ", ".join(
            f"{self.names[i]} = {value if self.text[i] else f'{value:.6g}'} {self.units[i]}".strip()
            for i, value in each
        )

    def table(self, x: np.ndarray) -> pd.DataFrame:
        """Points as a table, with categories by name."""
        frame = pd.DataFrame(x, columns=self.names)
        for name, levels in self.categories.items():
            frame[name] = np.array(levels)[frame[name].to_numpy(dtype=int)]
        return frame

    def parse(self, points: Table, optional: Collection[int] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Points in any form as an array (point, input), and their labels.

        The inputs at the `optional` positions may be absent, like those that never vary.
        """
        frame = self._as_frame(points)
        if not len(frame):
            raise InputError("There are no points to predict at. Give at least one.")
        headers = list(frame.columns)
        positions = [spelling.locate(name, headers) for name in self.names]
        if lacking := [
            self.names[i] for i in self.active if positions[i] is None and i not in optional
        ]:
            raise InputError(
                f"The points lack the input {listing(lacking)}, or have it twice. Give one column "
                f"for each of: {listing(self.active_names, 40)}. Theirs are: {listing(headers)}."
            )
        x = np.tile(self.lower, (len(frame), 1))
        for i, at in enumerate(positions):
            if at is None:
                continue
            name, unit = spelling.split_unit(headers[at])
            if unit and self.units[i] and unit != self.units[i] and headers[at] != self.names[i]:
                raise InputError(
                    f"The points give {name} in {unit}, but the runs have it in {self.units[i]}. "
                    "Convert the points, or correct the header."
                )
            x[:, i] = self.encode(i, frame.iloc[:, at].to_numpy())
        if (bad := np.argwhere(~np.isfinite(x))).size:
            raise InputError(
                f"Point {bad[0, 0] + 1} of {len(x)} has no finite value for "
                f"{self.names[bad[0, 1]]}. Fill it in, or remove the point."
            )
        spare = [i for i in range(len(headers)) if i not in positions]
        named = [i for i in spare if Role.KEY.match(headers[i])]
        if named:
            return x, spelling.tidy_ids(frame.iloc[:, named[-1]])
        if has_index(frame) and not isinstance(frame.index, pd.MultiIndex):
            return x, np.asarray(frame.index)
        words = [frame.iloc[:, i] for i in spare if frame.iloc[:, i].map(type).eq(str).all()]
        joined = [" ".join(row) for row in zip(*words)]
        return x, np.array(joined) if len(set(joined)) == len(x) else np.arange(len(x))

    def _as_frame(self, points: Table) -> pd.DataFrame:
        if isinstance(points, xr.DataArray) and points.dims == ("input",):
            points = points.to_series()
        if isinstance(points, pd.Series) and pd.api.types.is_string_dtype(points.index):
            points = points.to_dict()
        if isinstance(points, xr.Dataset):
            held = [name for name, array in points.coords.items() if not array.ndim]
            points = {name: points[name].values.ravel() for name in [*points.data_vars, *held]}
        if isinstance(points, Mapping):
            try:
                columns = np.broadcast_arrays(*(np.atleast_1d(v) for v in points.values()))
            except ValueError:
                raise InputError("Give each input one value, or one for each point.") from None
            points = {name: column.ravel() for name, column in zip(points, columns)}
        elif isinstance(points, str):
            raise InputError("The points must be an array, a dict or a DataFrame, not a path.")
        elif not hasattr(points, "coords") and np.ndim(np.asarray(points, dtype=object)) < 2:
            flat = np.atleast_1d(np.asarray(points, dtype=object))
            several = len(self.active) == 1 and len(flat) != len(self.names)
            points = flat[:, None] if several else flat[None, :]
        frame = as_table(points)
        if has_header(frame):
            return frame
        for names in (self.names, self.active_names):
            if frame.shape[1] == len(names):
                return frame.set_axis(names, axis=1)
        raise InputError(
            f"Each point has {counted(frame.shape[1], 'value')}, but the inputs are "
            f"{listing(self.names, 40)}. Give an array (point, input), or name the inputs."
        )

    def outside(self, x: np.ndarray) -> np.ndarray:
        """A mask (point, input) of the values beyond the range, rounding aside."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        slack = ROUNDING * (self.upper - self.lower) + _ULPS * size
        return (x < self.lower - slack) | (x > self.upper + slack)

    def check(self, x: np.ndarray) -> None:
        """Refuse points outside the box."""
        outside = self.outside(x)
        if outside.any():
            row, i = np.argwhere(outside)[0]
            raise ExtrapolationError(
                f"{self.names[i]} = {x[row, i]:.10g} is outside the range of the runs, "
                f"{self.lower[i]:.10g} to {self.upper[i]:.10g} (points outside: "
                f"{int(outside.any(axis=1).sum())} of {len(x)}). Stay inside it, or pass "
                "extrapolate=True to predict there all the same."
            )
