"""The inputs as a program is told them, where a format such as `{rate:.2f}` rounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.study.simulator.placeholders import as_told, filled
from stilt_bayes.support.errors import InputError, listing

_TRIED = 256  # draws of the prior, on which formats are checked
_LEAST_VALUES = 3  # that a format must leave of an input: fewer show no curve
_MOST_LOST = 0.25  # the share of the prior that rounding may take out of its range or relations
_INWARDS = np.geomspace(1e-9, 1, 120)  # shares of the way to the middle of a range


@dataclass(frozen=True, eq=False)
class Rounding:
    """Rounds a design, and keeps it within its prior."""

    prior: InputPrior
    formats: Mapping[str, Sequence[str]]  # by input

    @property
    def _rounded_inputs(self) -> list[str]:
        categories = self.prior.space.categories
        return [
            name for name, specs in self.formats.items() if any(specs) and name not in categories
        ]

    def _within_range(self, name: str, value: float) -> float:
        marginal = self.prior.marginals[self.prior.space.names.index(name)]
        way = (marginal.lower + marginal.upper) / 2 - value
        for share in (0, *_INWARDS):
            told = as_told(type(value)(value + share * way), self.formats[name])
            if marginal.lower <= told <= marginal.upper:
                break
        return told

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the rows that would then break a relation."""
        if not (names := self._rounded_inputs) or table.empty:
            return table
        table = table.copy()
        for name in names:
            table[name] = [self._within_range(name, value) for value in table[name].tolist()]
        space, keep = self.prior.space, np.ones(len(table), dtype=bool)
        for relation in self.prior.relations:
            keep &= relation.excess(space.parse(table)[0], space) <= 0
        return table[keep]

    def check(self) -> None:
        """Refuse formats that do not suit their inputs, or are too coarse for them."""
        table = self.prior.table(self.prior.sample(_TRIED, 0))
        first = table.head(1).to_dict("records")[0]
        for name in self.formats:
            filled(self._spelt(name), first)
        for name in self._rounded_inputs:
            marginal = self.prior.marginals[self.prior.space.names.index(name)]
            told = pd.Series([as_told(value, self.formats[name]) for value in table[name].tolist()])
            inside = told[told.between(marginal.lower, marginal.upper)]
            few = inside.nunique() < min(_LEAST_VALUES, table[name].nunique())
            if few or len(inside) < (1 - _MOST_LOST) * _TRIED:
                raise InputError(
                    f"The format {self._spelt(name)} is too coarse for values from {marginal.lower:g} to "
                    f"{marginal.upper:g}. Give it more digits, as in {{{name}:.5e}}."
                )
        if len(self(table)) < (1 - _MOST_LOST) * _TRIED:
            raise InputError(
                f"Rounded by the format {listing(map(self._spelt, self._rounded_inputs))}, the inputs "
                "would not keep where=. Give them more digits, or no format."
            )

    @property
    def notes(self) -> list[str]:
        """For a study that has run out of inputs to try."""
        formats = listing(map(self._spelt, self._rounded_inputs))
        text = f"The format {formats} leaves no new inputs near the posterior. More digits would."
        return [text] if formats else []

    def _spelt(self, name: str) -> str:
        return " ".join(f"{{{name}:{spec}}}" for spec in dict.fromkeys(self.formats[name]) if spec)
