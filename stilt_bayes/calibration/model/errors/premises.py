"""The `Premises`: what is settled of each variable's errors before any sampling. A calibration saves them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from stilt_bayes.calibration.model.errors.scale import PLAIN, ErrorScale
from stilt_bayes.gp.runtime import Array, from_arrays, module_of, pytree, static, to_arrays
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel

PREFIX = "premise"  # of its arrays, in a calibration's data


@pytree
class Premises:
    """Arrays have a value for each variable, observed or not."""

    scale: ErrorScale
    usual: Float[Array, " variable"]  # the observations' level, at which each sd is stated
    yardstick: Float[Array, " variable"]  # of the priors
    learnt: Bool[Array, " variable"]  # whether the error has more terms than the slow one
    resting_power: Float[
        Array, " variable"
    ]  # of the output: its scale's, or 1 for counts and factors
    # The remembered error's sd at which the output is half as good a guide to the errors' size.
    misleading: Float[Array, " variable"]
    noise_follows: Bool[Array, " variable"]  # whether the noise follows the output as well
    # The real system's floor. -inf is none, and NaN leaves it to the emulator.
    floor: Float[Array, " variable"]
    noise_is_floored: Bool[Array, " variable"]  # whether no observation is negative either
    first: Float[Array, " variable"]  # the time of the first observation
    last: Float[Array, " variable"]
    span: Float[Array, " variable"]  # between those; or a stand-in, where there is none
    lanes: Int[Array, " variable"]  # as `model.lanes` explains
    timed: tuple[int, ...] = static()  # the learnt variables that have a time
    by_row: tuple[int, ...] = static()  # those whose observations count one by one, in `Latent`

    @classmethod
    def plain(cls, seen: ObservationModel) -> Self:
        """For errors that are added to the output itself, of which only the slow one is learnt."""
        count = len(seen.runs.variables)
        zero, one, no = np.zeros(count), np.ones(count), np.zeros(count, dtype=bool)
        positive = [i in seen.parts and seen.parts[i].noise.positive for i in range(count)]
        return cls(
            scale=ErrorScale(one, one, (PLAIN,) * count),
            usual=one,
            yardstick=one,
            learnt=no,
            resting_power=zero,
            misleading=np.full(count, np.inf),
            noise_follows=no,
            floor=np.where(positive, 0.0, np.nan),
            noise_is_floored=no,
            first=zero,
            last=zero,
            span=one,
            lanes=np.ones(count, dtype=int),
            timed=(),
            by_row=tuple(i for i, part in seen.parts.items() if not part.gaussian),
        )

    def on_plain_scale(self) -> Self:
        """With every variable in its own unit."""
        return replace(self, scale=replace(self.scale, powers=(PLAIN,) * len(self.scale.powers)))

    def rescaled(self, at: Locations) -> Locations:
        """Places whose amplitude also turns an sd at the usual level into one on the error's scale."""
        level = at.amplitude * module_of(self.usual, at.variable).asarray(self.usual)[at.variable]
        return at._replace(amplitude=at.amplitude * self.scale.slope(level, at.variable))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As a file holds them."""
        arrays = to_arrays(PREFIX, self)
        for name in ("timed", "by_row"):
            arrays[f"{PREFIX}_{name}"] = np.isin(range(len(self.usual)), getattr(self, name))
        return {name: array.astype(float) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, saved: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        powers = tuple(saved[f"{PREFIX}_scale_powers"].tolist())
        given: dict[str, object] = {
            "scale": from_arrays(ErrorScale, f"{PREFIX}_scale", saved, powers=powers),
            "lanes": saved[f"{PREFIX}_lanes"].astype(int),
        }
        for name in ("learnt", "noise_follows", "noise_is_floored"):
            given[name] = saved[f"{PREFIX}_{name}"] > 0
        for name in ("timed", "by_row"):
            given[name] = tuple(np.flatnonzero(saved[f"{PREFIX}_{name}"]).tolist())
        return from_arrays(cls, PREFIX, saved, **given)
