"""The views that a user forces or switches off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.link import TRANSFORMS
from stilt_bayes.support.errors import InputError, check_choice, listing

NO_LIMITS = (-np.inf, np.inf)
_DOMAINS = {
    "log": ("positive", 'transform="asinh" suits any sign, and "sqrt" suits zeros'),
    "sqrt": ("zero or more", 'transform="asinh" suits any sign'),
    "logit": (
        "strictly between 0 and 1",
        "limits= gives a floor and a ceiling that runs may reach",
    ),
}


def defined(transform: str, y: np.ndarray) -> np.ndarray:
    """A mask of the values that a transform can take."""
    if transform == "logit":
        return (y > 0) & (y < 1)
    return y > 0 if transform == "log" else (y >= 0) | (transform == "asinh")


@dataclass(frozen=True)
class TransformOptions:
    """What is None, or True, is left to the search."""

    log_inputs: tuple[str, ...] | None = None
    transform: str | None = None  # "none" for the output as it is
    limits: tuple[float, float] | None = None
    align: bool = True
    regimes: bool = True
    idle: bool = True

    @classmethod
    def of(cls, log_inputs: Any, transform: Any, limits: Any) -> Self:
        """From the keywords of `fit`."""
        if isinstance(log_inputs, str) or log_inputs is False:
            log_inputs = [log_inputs] if log_inputs else []
        if log_inputs is not None and np.ndim(log_inputs) != 1:
            raise InputError(
                'log_inputs= takes names of inputs, as in ["rate"], or False for none.'
            )
        transform = "none" if transform is False else transform
        if transform is not None:
            check_choice("transform", transform, [*TRANSFORMS, "none"])
        names = None if log_inputs is None else tuple(map(str, log_inputs))
        return cls(names, transform, None if limits is None else _limits(limits))

    def and_no_more(self) -> Self:
        """With nothing left to the search."""
        transform, limits = self.transform or "none", self.limits or NO_LIMITS
        return type(self)(
            self.log_inputs or (), transform, limits, align=False, regimes=False, idle=False
        )

    @property
    def any(self) -> bool:
        """Whether a view is forced, or left to the search."""
        return self != TransformOptions().and_no_more()

    def check(self, levels: Sequence[Runs]) -> None:
        """Refuse a view that the runs contradict."""
        for runs in levels:
            for name in self.log_inputs or ():
                i = runs.space.index(name)
                if runs.space.text[i] or runs.space.lower[i] <= 0:
                    raise InputError(
                        f"A log scale needs positive numbers, but {name} has {runs.space.describe(i)}. "
                        "Leave it out of log_inputs=."
                    )
            if self.transform in _DOMAINS:
                needs, remedy = _DOMAINS[self.transform]
                text = f'transform="{self.transform}" needs output that is {needs}'
                _refuse(runs, ~defined(self.transform, runs.y), text, f"Otherwise, {remedy}.")
            low, high = self.limits or NO_LIMITS
            text = f"limits= keeps the output between {low:g} and {high:g}"
            _refuse(
                runs, (runs.y < low) | (runs.y > high), text, "Widen them, or clip the runs first."
            )


def _limits(given: Any) -> tuple[float, float]:
    if given is False:
        return NO_LIMITS
    try:
        low, high = (
            open if end is None else float(end) for end, open in zip(given, NO_LIMITS, strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"limits= takes (floor, ceiling), such as (0, None), or False for none; not {given!r:.60}."
        )
    return low, high


def _refuse(runs: Runs, wrong: np.ndarray, rule: str, remedy: str) -> None:
    if wrong.any():
        raise InputError(
            f"{rule}, but run {listing(runs.ids[wrong.any(axis=1)])} has values such as "
            f"{runs.y[wrong][0]:.6g}. {remedy}"
        )
