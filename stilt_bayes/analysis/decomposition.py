"""The output's variance, split among the inputs by any method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support.errors import InputError

InputGroups = dict[str, list[int]]  # the positions of each one's inputs
LEVELS = 21  # values along a main-effect curve


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Replicated estimates of the variances that are owed to each input, and its main effect."""

    inputs: Int[np.ndarray, " member"]  # the positions of those that vary
    groups: InputGroups  # which have the indices. By default each input is one
    owed: dict[str, Float[np.ndarray, "replicate input column"]]  # by the name of the index
    variance: Float[np.ndarray, "replicate input column"]  # the whole
    values: Float[np.ndarray, "member level"]
    effects: Float[np.ndarray, "member level column"]  # the mean output, given each of those values
    overlap: int = 1  # replicates that share most of their samples scatter so many times less
    pairs: Float[np.ndarray, "replicate input other column"] | None = None  # of interactions

    def to_dataset(self, runs: Runs) -> xr.Dataset:
        """The indices by column and overall, with their standard errors; and the main effects."""
        varies = np.ptp(runs.y, axis=0) > 0
        weighings = (lambda x: x * varies), (lambda x: x @ (varies * runs.emphasis**2))
        along, overall = (self._indices(self.owed, self.variance, weighed) for weighed in weighings)
        data = xr.Dataset(
            {name: (("input", "column"), shares) for name, shares in along.items()},
            {"input": list(self.groups), "index": list(overall)},
        )
        if self.pairs is not None:
            owed, whole = {"second_order": self.pairs}, self.variance[:, :, None]
            for prefix, weighed in zip(("", "overall_"), weighings):
                for name, shares in self._indices(owed, whole, weighed).items():
                    data[prefix + name] = ("input", "other", "column")[: shares.ndim], shares
            data.coords["other"] = list(self.groups)
        return data.assign_coords(member=[runs.inputs[i] for i in self.inputs]).assign(
            overall=(("input", "index"), np.stack(list(overall.values()), 1)),
            main_effects=(("member", "level", "column"), self.effects),
            values=(("member", "level"), self.values),
        )

    def _indices(
        self,
        each: dict[str, np.ndarray],
        variance: np.ndarray,
        weighed: Callable[[np.ndarray], np.ndarray],
    ) -> dict[str, np.ndarray]:
        whole, indices = weighed(variance), {}
        for name, owed in each.items():
            shares = weighed(owed) / np.where(whole > 0, whole, np.inf)
            indices[name] = shares.mean(axis=0)
            indices[f"{name}_error"] = (
                self.overlap * shares.std(axis=0, ddof=1) / len(shares) ** 0.5
            )
        return indices


def grouped(space: InputSpace, varying: np.ndarray, given: Mapping[str, Any] | None) -> InputGroups:
    """The user's groups of the inputs that vary, and then each other such input on its own."""
    if not isinstance(given, Mapping | None):
        raise InputError('groups= takes inputs by group, as in {"ocean": ["kappa", "depth"]}.')
    positions = {
        str(name): [
            space.index(member) for member in ([members] if isinstance(members, str) else members)
        ]
        for name, members in (given or {}).items()
    }
    taken = [i for members in positions.values() for i in members]
    if twice := spelling.repeated(taken):
        raise InputError(f"{space.names[twice[0]]} is named twice in groups=. Put it in one group.")
    alone = {space.names[i]: [int(i)] for i in varying if i not in taken}
    if clash := set(positions) & set(alone):
        raise InputError(f"The group {clash.pop()!r} is named like another input. Rename it.")
    positions = {name: [i for i in members if i in varying] for name, members in positions.items()}
    if idle := [name for name, members in positions.items() if not members]:
        raise InputError(f"No input of the group {idle[0]!r} varies. Leave it out of groups=.")
    return positions | alone


def membership(groups: InputGroups, varying: np.ndarray) -> Bool[np.ndarray, "group member"]:
    """A mask of each group's inputs, among those that vary."""
    return np.array([np.isin(varying, members) for members in groups.values()])
