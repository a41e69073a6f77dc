"""What a decision is after: one thing to make least or most, and limits with the risks that are allowed."""

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr
from jaxtyping import Float

from stilt_bayes.analysis.controls import ControlSpace, Settings
from stilt_bayes.ensemble import quantities
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.formulas import NUMBER
from stilt_bayes.ensemble.inputs import relations
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support.errors import InputError, counted, listing

Aim = str | Callable[..., float]
Series = Float[np.ndarray, "sample column"]

_LIMIT = re.compile(rf"([^<>]*)(<=|>=|<|>)\s*({NUMBER})\s*")
_SIGNS = {"≤": "<=", "≥": ">=", "−": "-"}
USUAL_RISK = 0.05  # that is accepted unless the user says otherwise
_LEAST_RISK = 0.001  # a smaller chance rests on tails that neither the draws nor the runs can show


def quantity_of(formula: str, series: Series, columns: Columns) -> xr.DataArray:
    """That of each series, led by `sample`. A variable that is a number needs no formula beside its name."""
    names = [variable.name for variable in columns.variables]
    name = formula.strip().removesuffix(":") or (names[0] if len(names) == 1 else "")
    if (
        at := spelling.locate(name, names) if "(" not in name or name in names else None
    ) is not None:
        if len(columns.variables[at]) == 1:
            return xr.DataArray(series[:, columns.slices[at].start], dims="sample")
        raise InputError(
            f"{names[at]} has {columns.variables[at].text}. Say which quantity of it counts, as in "
            f'"{f"{names[at]}: " * (len(names) > 1)}max()".'
        )
    return quantities.derive(formula, columns.label(series, ("sample",)), ["sample"], columns, [])


@dataclass(frozen=True)
class Limit:
    """An event such as "max() > 2.5", whose chance must not be above `allowed`.

    A field passes it if any of its cells does.
    """

    text: str
    formula: str
    sign: float  # 1 if values above the threshold pass it
    threshold: float
    allowed: float
    is_of_cells: bool
    endless: float  # the margin that stands for never, so that margins can be interpolated

    @classmethod
    def of(cls, text: object, allowed: object, runs: Runs) -> Self:
        """It is tried on the runs, so that a slip is refused before any work."""
        plain = text.translate(str.maketrans(_SIGNS)) if isinstance(text, str) else ""
        if not (match := _LIMIT.fullmatch(plain)):
            raise InputError(
                'limit= takes what must not happen, as a formula and a number such as "max() > 2.5"; '
                f"or a list of such. It cannot read {text!r:.60}."
            )
        if not isinstance(allowed, Real) or not _LEAST_RISK <= float(allowed) < 1:
            raise InputError(
                f"risk= is a chance from {_LEAST_RISK} to under 1, such as 0.1 for 10%, not {allowed!r:.40}."
            )
        formula, sign, threshold = match[1], 1.0 if ">" in match[2] else -1.0, float(match[3])
        if "=" in match[2]:
            threshold = float(np.nextafter(threshold, -sign * np.inf))
        margins = np.abs(quantity_of(formula, runs.y, runs.columns).values - threshold)
        words = " ".join(plain.split()) + " in any cell" * (margins.ndim > 1)
        endless = float(margins[np.isfinite(margins)].max(initial=0.0)) or 1.0
        return cls(words, formula, sign, threshold, float(allowed), margins.ndim > 1, endless)

    def margins(self, series: Series, columns: Columns) -> Float[np.ndarray, " sample"]:
        """By how much each series passes it. Above zero is passed."""
        margins = self.sign * (quantity_of(self.formula, series, columns).values - self.threshold)
        margins = np.nanmax(margins.reshape(len(series), -1), axis=1)
        return np.where(np.isinf(margins), np.sign(margins) * self.endless, margins)


def limits_of(limit: object, risk: object, runs: Runs) -> tuple[Limit, ...]:
    """From the options of `decide`. One risk serves for every limit."""
    texts = list(limit) if isinstance(limit, list | tuple) else [] if limit is None else [limit]
    risks = list(risk) if isinstance(risk, list | tuple | np.ndarray) else [risk]
    if len(risks) not in (1, len(texts)):
        raise InputError(
            f"There are {counted(len(risks), 'risk')} for {counted(len(texts), 'limit')}. Give one risk "
            "for all, or one for each."
        )
    return tuple(Limit.of(*pair, runs) for pair in zip(texts, risks * len(texts)))


@dataclass(frozen=True)
class Objective:
    """What is made least or most: something of the controls, or else the mean of a formula of the output."""

    text: str
    sign: float  # 1 if less is better
    formula: str | None = None
    inputs: Sequence[int] = ()  # that an expression names
    of_points: Callable[[np.ndarray], np.ndarray] | None = None
    function: Callable[..., float] | None = None

    @classmethod
    def of(cls, minimize: Aim | None, maximize: Aim | None, runs: Runs) -> Self:
        """From the options of `decide`."""
        if (minimize is None) == (maximize is None):
            raise InputError(
                'Give either minimize= or maximize=: a control\'s name, a formula such as "mean()", or a '
                "function of the controls."
            )
        aim, sign = (minimize, 1.0) if maximize is None else (maximize, -1.0)
        if callable(aim):
            name = getattr(aim, "__name__", "")
            return cls(name if name.isidentifier() else "the objective", sign, function=aim)
        if not isinstance(aim, str):
            raise InputError(
                f"Only one thing can be made least or most, not {aim!r:.60}. Add them up."
            )
        _check_numeric(aim, runs.space)
        if (expression := relations.arithmetic(aim, runs.space)) is not None:
            return cls(aim.strip(), sign, inputs=expression.inputs, of_points=expression)
        try:
            quantity_of(aim, runs.y, runs.columns)
        except InputError as error:
            inputs = listing(runs.space.active_names)
            raise InputError(
                f"{error} Or give a control, or arithmetic on some, from: {inputs}."
            ) from None
        return cls(f"the mean of {aim.strip()}", sign, formula=aim)

    def mean_of(self, series: Series, columns: Columns) -> float:
        """Its value, if it is of the output."""
        assert self.formula is not None
        values = quantity_of(self.formula, series, columns)
        if values.ndim > 1:  # of a field, whose cells count by their area
            values = quantities.derive("mean()", values, ["sample"], None, [])
        if np.isinf(mean := values.values.mean()):
            raise InputError(
                f"In some futures {self.formula} never comes, so it has no mean. Make it a limit, as in "
                f'limit="{self.formula} < ...", and choose something else to make least or most.'
            )
        return float(mean)

    def of_settings(self, settings: Settings, controls: ControlSpace) -> np.ndarray:
        """Its values, unless it is of the output."""
        if self.of_points is not None:
            x = np.tile(controls.prior.lower, (len(settings), 1))
            values = self.of_points(controls.at(x, settings))
        else:
            values = self._called(controls.table(settings).to_dict("records"))
        if not np.isfinite(values).all():
            at = controls.space.in_words(controls.positions, settings[~np.isfinite(values)][0])
            raise InputError(
                f"For {at}, {self.text} is not a finite number. Mend it, or narrow the range in controls=."
            )
        return values

    def _called(self, settings: list[dict[Any, Any]]) -> np.ndarray:
        """A function takes a dict of the controls, or has them as its parameters."""
        assert self.function is not None
        names: list[str] = []
        with suppress(TypeError, ValueError):  # of which Python knows no signature
            names = list(inspect.signature(self.function).parameters)
        by_keyword = bool(names) and set(names) <= set(settings[0])
        results = [
            self.function(**{name: row[name] for name in names})
            if by_keyword
            else self.function(row)
            for row in settings
        ]
        try:
            return np.array(results, dtype=float).reshape(len(settings))
        except (TypeError, ValueError):
            raise InputError(
                f"{self.text} must give one number for a setting, not {results[0]!r:.60}."
            ) from None


def _check_numeric(aim: str, space: InputSpace) -> None:
    if (at := spelling.locate(aim, space.names)) is not None and space.text[at]:
        name = space.names[at]
        raise InputError(
            f"{name} is text, so it has no least or most. Give each category a cost, by a function such "
            f'as lambda controls: costs[controls["{name}"]].'
        )
