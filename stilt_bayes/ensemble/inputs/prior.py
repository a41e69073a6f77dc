"""The `InputPrior`: what is known of the inputs. Every design and analysis draws them from one."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from stilt_bayes.ensemble.inputs.distributions import Stated, is_distribution
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.inputs.region import RegionSearch, sobol_points
from stilt_bayes.ensemble.inputs.relations import Relation, parse
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.support.arrays import ROUNDING, Points, resampled, spaced
from stilt_bayes.support.errors import InputError, check_choice, listing, warn
from stilt_bayes.support.progress import show_progress

Cube = Float[np.ndarray, "point drawn_input"]
# Relations cost little to check, so their region is sought down to a share of 1e-20, and mixed well.
_STAGES, _MOVES = 20, 30
_POOL = 16  # points for each that is wanted, where they have weights
_RELUCTANCE = 1e-4  # to let an input follow from an equality, if its own distribution then suffers


class Equalities(NamedTuple):
    """The inputs that follow from the others: x[:, inputs] = x @ slopes + constants."""

    inputs: np.ndarray
    slopes: Float[np.ndarray, "input solved"]
    constants: np.ndarray
    whole: np.ndarray  # a mask of those that are whole numbers

    def solve(self, x: Points) -> Points:
        """Points with those inputs worked out, in NumPy or JAX."""
        if not len(self.inputs):
            return x
        xp, values = x.__array_namespace__(), x @ self.slopes + self.constants
        values = xp.where(self.whole, values.round(6), values)  # less the elimination's rounding
        is_solved = self.inputs[:, None] == np.arange(x.shape[1])
        return xp.where(is_solved.any(axis=0), values @ is_solved, x)


@dataclass(frozen=True, eq=False)
class InputPrior:
    """Inputs with a marginal each, given that they keep some relations; or else joint samples."""

    space: InputSpace
    marginals: tuple[Marginal, ...]
    relations: tuple[Relation | Neighbourhood, ...] = ()
    samples: Points | None = None

    @classmethod
    def of_ranges(
        cls, ranges: Mapping[str, Any], log: Collection[str] = (), where: Sequence[str] = ()
    ) -> Self:
        """From each input's range, distribution or categories, before there are any runs."""
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError('Give each input a range by name, as in {"depth": (0, 10)}.')
        for name in log:
            check_choice("input", name, ranges)
        marginals = {name: _ranged(name, ends, name in log) for name, ends in ranges.items()}
        text = [
            name
            for name, marginal in marginals.items()
            if marginal.levels is not None and not marginal.whole and not marginal.name
        ]
        lower, upper = np.array(
            [(marginal.lower, marginal.upper) for marginal in marginals.values()]
        ).T
        space = InputSpace(
            names=list(ranges),
            units=[""] * len(ranges),
            lower=lower,
            upper=upper,
            categories={name: list(ranges[name]) for name in text},
        )
        relations = [relation for text in where for relation in parse(text, space)]
        return cls(space, tuple(marginals.values())).keeping(relations).checked()

    @classmethod
    def of_samples(cls, space: InputSpace, x: Points) -> Self:
        """From joint samples, such as a posterior's."""
        return cls(space, tuple(map(Marginal, x.min(axis=0), x.max(axis=0))), samples=x)

    def keeping(self, relations: Sequence[Relation | Neighbourhood]) -> Self:
        """With these relations. Whole numbers go into the marginals."""
        marginals = list(self.marginals)
        for relation in (relation for relation in relations if relation.kind == "whole"):
            i = relation.inputs[0]
            if marginals[i].levels is not None and not relation.stated:
                continue  # a switch keeps to its values already, until a range says otherwise
            lower, upper = np.ceil(marginals[i].lower), np.floor(marginals[i].upper)
            if lower > upper:
                raise InputError(f"The range of {self.space.names[i]} holds no whole number.")
            marginals[i] = replace(marginals[i], lower=lower, upper=upper, whole=True)
        others = tuple(relation for relation in relations if relation.kind != "whole")
        return replace(self, marginals=tuple(marginals), relations=others)

    def given(self, by_name: Mapping[str, Any], extrapolate: bool) -> Self:
        """With a distribution, a (lower, upper) range, a `range` or one value for some inputs."""
        marginals = list(self.marginals)
        for name, stated in by_name.items():
            i = self.space.index(name)
            marginals[i] = self._marginal(i, stated, extrapolate)
        narrowed = replace(self, marginals=tuple(marginals))
        if not extrapolate:
            given = np.isin(range(len(marginals)), list(map(self.space.index, by_name)))
            self.space.check(np.where(given, [narrowed.lower, narrowed.upper], self.space.lower))
        return narrowed.checked()

    def _marginal(self, i: int, stated: Any, extrapolate: bool) -> Marginal:
        space, name, whole = self.space, self.space.names[i], self.marginals[i].whole
        if space.text[i] and (is_distribution(stated) or isinstance(stated, range)):
            raise InputError(f"{name} is text, so it takes one of its categories.")
        if is_distribution(stated) and extrapolate:
            return Marginal.stated(Stated.of(stated, name), whole=whole)
        if is_distribution(stated):
            return Marginal.cut_off(name, space.ends(i), stated, whole)
        if isinstance(stated, Marginal):
            return stated
        counts = isinstance(stated, range)
        marginal = Marginal.counting(stated, name) if counts else self._between(i, stated)
        return marginal if extrapolate else marginal.within(name, space.ends(i))

    def _between(self, i: int, stated: Any) -> Marginal:
        """From a range (lower, upper), or one value."""
        space, name, whole = self.space, self.space.names[i], self.marginals[i].whole
        ends = space.encode(i, stated)
        if len(ends) > 2 - space.text[i] or not np.isfinite(ends).all() or ends[0] > ends[-1]:
            raise InputError(
                f"{name} needs a distribution, a range (lower, upper) or one value, not "
                f"{stated!r:.60}."
            )
        if whole and np.ceil(ends[0]) < np.floor(ends[-1]):
            return Marginal(np.ceil(ends[0]), np.floor(ends[-1]), whole=True)
        return Marginal(ends[0], ends[-1])

    def checked(self) -> Self:
        """Refuses relations that no inputs keep. Those that nobody stated give way instead."""
        if not self.relations or len(self._search(1, seed=0)):
            return self._with_solved_held()
        if self.near is not None:
            self.unconfined.checked()
            raise InputError(
                "The emulator was fitted near a posterior, and none of these inputs lie there. Fit "
                "all the runs, without within=."
            )
        stated = tuple(relation for relation in self.relations if relation.stated)
        texts = listing(dict.fromkeys(repr(relation.text) for relation in stated or self.relations))
        if len(stated) == len(self.relations):
            involved = sorted({i for relation in stated for i in relation.inputs})
            names, lower, upper = self.space.names, self.lower, self.upper
            ranges = listing(f"{names[i]} {lower[i]:.6g} to {upper[i]:.6g}" for i in involved)
            raise InputError(
                f"No inputs keep {texts} within their ranges ({ranges}). Correct where=, or widen "
                "the ranges."
            )
        relaxed = replace(self, relations=stated).checked()
        broken = listing(
            dict.fromkeys(repr(relation.text) for relation in self.relations if not relation.stated)
        )
        warn(
            f"These inputs cannot keep {broken}, as every run does, so no run supports the answer."
        )
        return relaxed

    def _with_solved_held(self) -> Self:
        """An input that follows from held ones alone is held too."""
        marginals, x = list(self.marginals), self.transform(np.zeros((1, len(self.drawn))))[0]
        for i, slopes in zip(self.equalities.inputs, self.equalities.slopes.T):
            if not slopes[self.free].any():
                marginals[i] = Marginal(x[i], x[i])
        return replace(self, marginals=tuple(marginals))

    @property
    def near(self) -> Neighbourhood | None:
        """That to which a local emulator confines the inputs."""
        return next(
            (relation for relation in self.relations if isinstance(relation, Neighbourhood)), None
        )

    @cached_property
    def unconfined(self) -> Self:
        """Without that."""
        return replace(
            self,
            relations=tuple(relation for relation in self.relations if relation is not self.near),
        )

    @property
    def lower(self) -> np.ndarray:
        """Each input's least value."""
        return np.array([marginal.lower for marginal in self.marginals])

    @property
    def upper(self) -> np.ndarray:
        """Each input's greatest value."""
        return np.array([marginal.upper for marginal in self.marginals])

    @cached_property
    def free(self) -> np.ndarray:
        """The positions of the inputs that are uncertain."""
        return np.flatnonzero(self.upper > self.lower)

    @cached_property
    def drawn(self) -> np.ndarray:
        """Those of them that follow from no equality: the coordinates of the unit cube."""
        return np.setdiff1d(self.free, self.equalities.inputs)

    @property
    def levels(self) -> list[int]:
        """The uncertain inputs that take only some values."""
        return [int(i) for i in self.free if self.marginals[i].levels is not None]

    @property
    def independent(self) -> bool:
        """Whether no uncertain input says anything of another."""
        tying = any(np.isin(relation.inputs, self.free).any() for relation in self.relations)
        return self.samples is None and not tying

    @property
    def notes(self) -> list[str]:
        """What was assumed or cut off."""
        notes = [marginal.note for marginal in self.marginals if marginal.note]
        if kept := dict.fromkeys(relation.text for relation in self.unconfined.relations):
            notes.append(f"The inputs keep {listing(kept)}.")
        return notes + ([] if self.near is None else [f"The inputs keep {self.near.text}."])

    def in_words(self, known: Mapping[int, str] | None = None) -> list[str]:
        """For a paper: a phrase for each input, and one for any relations. `known` replaces some."""
        if self.samples is not None:
            return [f"{len(self.samples):,} joint samples"]
        space, phrases = self.space, []
        for i, (name, marginal) in enumerate(zip(space.names, self.marginals)):
            words = marginal.in_words()
            if categories := space.categories.get(name):
                held = f"held at {categories[int(marginal.lower)]}"
                each = f"one of {listing(categories, len(categories))}, each as likely"
                words = held if marginal.lower == marginal.upper else each
            phrases.append(f"{space.title(i)} {(known or {}).get(i, words)}")
        kept = dict.fromkeys(relation.text for relation in self.relations)
        return phrases + ([f"all keeping {listing(kept)}"] if kept else [])

    @cached_property
    def equalities(self) -> Equalities:
        """By elimination, with pivots at wide and uniform inputs, which waste the fewest points."""
        formulas = (relation for relation in self.relations if isinstance(relation, Relation))
        rows = [formula.linear(self.space) for formula in formulas if formula.kind == "=="]
        if not rows:
            none = np.arange(0)
            return Equalities(none, np.empty((len(self.marginals), 0)), np.empty(0), none > 0)
        matrix, constants = map(np.array, zip(*rows))
        liking = [1.0 if marginal.uniform else _RELUCTANCE for marginal in self.marginals]
        scaled = matrix * (self.upper - self.lower)
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + ROUNDING**2
        rank = np.linalg.matrix_rank(scaled, ROUNDING)
        inputs = np.sort(linalg.qr(scaled * liking, pivoting=True)[2][:rank])
        inverse = -np.linalg.pinv(matrix[:, inputs])
        matrix[:, inputs] = 0
        whole = np.array([self.marginals[i].whole for i in inputs], dtype=bool)
        return Equalities(inputs, (inverse @ matrix).T, inverse @ constants, whole)

    def transform(self, u: Cube, rounded: bool = True) -> Points:
        """Inputs from points of the unit cube. They keep the equalities, but perhaps no more."""
        x = np.tile(self.lower, (len(u), 1))
        for i, column in zip(self.drawn, u.T):
            x[:, i] = self.marginals[i].quantile(column, rounded)
        return self.equalities.solve(x)

    @property
    def following(self) -> np.ndarray:
        """The positions of the inputs that follow from the others by an equality."""
        return self.equalities.inputs

    def to_cube(self, x: Points, within: np.ndarray | float = 0.5) -> Cube:
        """The inverse of `transform`. `within` is as for `Marginal.share`."""
        shares = np.broadcast_to(within, (len(x), len(self.drawn))).T
        return np.transpose(
            [self.marginals[i].share(x[:, i], u) for i, u in zip(self.drawn, shares)]
        )

    def excess(self, x: Points) -> np.ndarray:
        """By how much each point breaks a relation or a range. Not above 0 where it keeps all."""
        each = [relation.excess(x, self.space) for relation in self.relations]
        each += [self.marginals[i].excess(x[:, i]) for i in self.equalities.inputs]
        return x.__array_namespace__().stack([np.zeros(len(x)), *each]).max(axis=0)

    def log_weight(self, x: Points) -> np.ndarray:
        """The log-density, on the unit cube, of the points that were transformed to these."""
        logs = sum(self.marginals[i].log_density(x[:, i]) for i in self.equalities.inputs)
        return np.where(self.excess(x) > 0, -np.inf, logs)

    def _search(self, count: int, seed: int) -> Cube:
        """Points that are spread evenly over the part of the cube that keeps the relations."""
        if not self.drawn.size:
            return np.empty((count * (self.excess(self.transform(np.empty((1, 0))))[0] <= 0), 0))
        if not self.relations:
            return sobol_points(len(self.drawn), count, seed)
        search = RegionSearch(0.0, count, seed, stages=_STAGES, moves=_MOVES)
        with show_progress(False):
            return search.explore(lambda u: self.excess(self.transform(u)), len(self.drawn)).cube

    def cube(self, count: int, seed: int) -> Cube:
        """Evenly spread points of the unit cube, which `transform` makes a sample of the prior."""
        solved = (self.marginals[i] for i in self.equalities.inputs)
        if all(marginal.table is None and not marginal.log for marginal in solved):
            return np.resize(self._search(count, seed), (count, len(self.drawn)))
        pool = self._search(_POOL * count, seed)
        logs = self.log_weight(self.transform(pool))
        return pool[resampled(np.exp(logs - logs.max()), count)]

    def sample(self, count: int, seed: int) -> Points:
        """Evenly spread points. Of joint samples, at most as many as there are."""
        if self.samples is not None:
            return self.samples[spaced(len(self.samples), count)]
        return self.transform(self.cube(count, seed))

    def table(self, x: Points) -> pd.DataFrame:
        """Points as a simulator takes them: categories by name, and whole numbers as integers."""
        names = [name for name, marginal in zip(self.space.names, self.marginals) if marginal.whole]
        table = self.space.table(x)
        return table.astype({name: int for name in names if not (table[name] % 1).any()})


def _ranged(name: str, ends: Any, log: bool) -> Marginal:
    if is_distribution(ends):
        if log:
            raise InputError(f"{name} has a distribution, so leave it out of log=.")
        return Marginal.stated(Stated.of(ends, name))
    if isinstance(ends, range):
        marginal = Marginal.counting(ends, name)
    else:
        values = np.atleast_1d(ends)
        if values.dtype.kind == "U" and len(values) > 1 and all(isinstance(v, str) for v in ends):
            return Marginal(0.0, len(values) - 1.0, levels=np.arange(len(values)))
        numbers = values.dtype.kind in "iuf" and values.shape == (2,)
        if not numbers or not -np.inf < values[0] < values[1] < np.inf:
            raise InputError(
                f"{name} needs (lower, upper) with lower below upper, a range of whole numbers, a "
                f"distribution, or categories as text; not {ends!r:.60}."
            )
        marginal = Marginal(float(values[0]), float(values[1]))
    if log and marginal.lower <= 0:
        raise InputError(f"{name} is on a log scale, so its range must be positive, not {ends!r}.")
    return replace(marginal, log=log)
