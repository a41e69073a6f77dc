"""Which inputs matter where they depend on each other, as after a calibration.

Sobol indices are then not defined, but Shapley effects are (Owen 2014; Song, Nelson and Staum
2016). An input's effect is the variance that it explains beyond the inputs before it, averaged over
their orders. What a set of inputs explains is found by regression on the joint samples.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from stilt_bayes.analysis.decomposition import LEVELS, Decomposition, InputGroups, membership
from stilt_bayes.support.arrays import SMALL, strided
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.pca import principal_components

_PARTS = 8  # stretches of the samples; leaving each out in turn gives the error (the jackknife)
_ORDERS = 120  # all those of five inputs. Of more inputs, half as many are sampled
_SAMPLES_A_TERM = 10  # the usual rule for a regression that does not overfit
_LEAST_SAMPLES, _SAMPLES_AN_INPUT = 100, 20  # that leave each input more than one term
_MOST_KNOTS, _CURVE_KNOTS = 5, 3  # of an input's spline: for its share, and for its main effect
_COLUMNS, _COMPONENTS = 200, 8  # of the output, by which the pairs of inputs are chosen
_OUTERMOST = 0.01  # the share of the samples that a main effect stops short of, at each end
_RIDGE = 1e-10  # keeps terms that are collinear from breaking the factorisation


def _own_terms(values: np.ndarray, at: np.ndarray, discrete: bool, knots: int) -> np.ndarray:
    """Terms (at, term) of one input's effect: an indicator for each value, or a cubic spline."""
    distinct = np.unique(values)
    if discrete or len(distinct) <= knots + 4:
        return (at[:, None] == distinct[1:]).astype(float)
    inner = np.unique(np.quantile(values, np.linspace(0, 1, knots + 2)))
    return BSpline.design_matrix(at, np.pad(inner, 3, "edge"), 3).toarray()[:, 1:]


def _terms(x: np.ndarray, text: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred terms (sample, term), and a mask (term, input) of the inputs that each involves."""
    count, inputs = x.shape
    budget = count // _SAMPLES_A_TERM
    knots = int(np.clip(budget // (2 * inputs) - 3, 0, _MOST_KNOTS))
    groups: dict[tuple[int, ...], np.ndarray] = {}
    groups |= {(i,): _own_terms(x[:, i], x[:, i], text[i], knots) for i in range(inputs)}
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    linear = [groups[i,] - groups[i,].mean(axis=0) if text[i] else z[:, [i]] for i in range(inputs)]
    main_terms = np.hstack([np.ones((count, 1)), *groups.values()])
    left, pairs = y - main_terms @ np.linalg.lstsq(main_terms, y)[0], {}
    for i, j in itertools.combinations(range(inputs), 2):
        product = (linear[i][:, :, None] * linear[j][:, None]).reshape(count, -1)
        pairs[i, j] = np.hstack([product, *(product * z[:, [k]] for k in (i, j) if not text[k])])

    def promise(pair: tuple[int, int]) -> float:
        return -np.sum((np.linalg.qr(pairs[pair])[0].T @ left) ** 2)

    spent = main_terms.shape[1]
    for pair in sorted(pairs, key=promise):
        spent += pairs[pair].shape[1]
        if spent <= budget:
            groups[pair] = pairs[pair]
    terms = np.hstack(list(groups.values()))
    involved = [np.isin(range(inputs), key) for key, block in groups.items() for _ in block.T]
    terms -= terms.mean(axis=0)
    return terms / (terms.std(axis=0) + SMALL), np.array(involved)


def _shares(
    terms: np.ndarray, involved: np.ndarray, y: np.ndarray, orders: Sequence[np.ndarray]
) -> Float[np.ndarray, "4 input column"]:
    """Variances: each input's alone, beyond all the others, by Shapley's rule; and the whole."""
    count, inputs = len(terms), involved.shape[1]
    terms, y = terms - terms.mean(axis=0), y - y.mean(axis=0)
    gram = terms.T @ terms / count + _RIDGE * np.eye(terms.shape[1])
    cross, variance = terms.T @ y / count, y.var(axis=0)

    def gains(order: np.ndarray) -> np.ndarray:
        """What each input adds, when they enter in this order."""
        enters = (involved * np.argsort(order)).max(axis=1)
        rows = np.argsort(enters, kind="stable")
        white = solve_triangular(
            np.linalg.cholesky(gram[np.ix_(rows, rows)]), cross[rows], lower=True
        )
        used = np.cumsum(np.bincount(enters, minlength=inputs))
        left = variance - np.cumsum(white**2, axis=0)[used - 1]
        # Each term explains a little by chance, which is given back.
        left *= ((count - 1) / np.maximum(count - 1 - used, 1))[:, None]
        return -np.diff(left, axis=0, prepend=variance[None])[np.argsort(order)]

    turns = [gains(np.roll(np.arange(inputs), -i)) for i in range(inputs)]
    alone = [turns[i][i] for i in range(inputs)]
    beyond = [turns[(i + 1) % inputs][i] for i in range(inputs)]
    mean = np.mean([gains(order) for order in orders], axis=0)
    return np.stack([alone, beyond, mean, np.broadcast_to(variance, mean.shape)])


def decompose(
    x: np.ndarray, text: np.ndarray, y: np.ndarray, groups: InputGroups, seed: int
) -> Decomposition:
    """From joint samples of the inputs, a mask of those that are text, and the output at each."""
    free, random = np.flatnonzero(np.ptp(x, axis=0) > 0), np.random.default_rng(seed)
    x, text, least = x[:, free], text[free], max(_LEAST_SAMPLES, _SAMPLES_AN_INPUT * len(free))
    if not free.size or len(x) < least:
        raise InputError(
            f"Shapley effects need inputs that vary, in at least {least} joint "
            f"samples, and there are {len(x)}. Make more, with draws= or samples=."
        )
    leading = principal_components(
        (y - y.mean(axis=0))[:, strided(y.shape[1], _COLUMNS)], _COMPONENTS
    )
    terms, involved = _terms(x, text, leading.scores)
    involved, count, replicates = involved @ membership(groups, free).T, len(groups), []
    # Stretches of the samples are left out, since a chain has a memory.
    for part in np.array_split(np.arange(len(x)), _PARTS):
        if math.factorial(count) <= _ORDERS:
            orders = [np.array(order) for order in itertools.permutations(range(count))]
        else:
            orders = [random.permutation(count) for _ in range(_ORDERS // 4)]
            orders += [order[::-1] for order in orders]
        replicates.append(
            _shares(np.delete(terms, part, 0), involved, np.delete(y, part, 0), orders)
        )
    alone, beyond, fair, variance = np.stack(replicates, axis=1)
    owed = {"first_order": alone, "total": beyond, "shapley": fair}
    values, effects = _main_effects(x, text, y)
    return Decomposition(
        inputs=free,
        groups=groups,
        owed=owed,
        variance=variance,
        values=values,
        effects=effects,
        overlap=_PARTS - 1,
    )


def _main_effects(x: np.ndarray, text: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels (input, level), and the mean output given each: (input, level, column)."""
    values = np.quantile(
        x, np.linspace(_OUTERMOST, 1 - _OUTERMOST, LEVELS), axis=0, method="nearest"
    ).T
    effects = []
    for column, levels, discrete in zip(x.T, values, text):
        terms = _own_terms(column, np.r_[column, levels], discrete, _CURVE_KNOTS)
        terms = np.hstack([np.ones((len(terms), 1)), terms])
        effects.append(terms[len(x) :] @ np.linalg.lstsq(terms[: len(x)], y)[0])
    return values, np.stack(effects)
