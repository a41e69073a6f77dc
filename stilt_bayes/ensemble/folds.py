"""Random folds of runs, for cross-validation (Stone 1974)."""

import numpy as np


def deal(rows: np.ndarray, count: int, sets: np.ndarray | None, seed: int) -> list[np.ndarray]:
    """Some runs, dealt into folds. Those that share a label in `sets` stay together."""
    if sets is None:
        order = shuffled(rows, None, seed)
        return [np.sort(order[i::count]) for i in range(count)]
    places = np.random.default_rng(seed).permutation(sets.max() + 1)
    turns = np.unique(places[sets[rows]], return_inverse=True)[1]
    return [rows[turns % count == i] for i in range(count)]


def shuffled(rows: np.ndarray, sets: np.ndarray | None, seed: int) -> np.ndarray:
    """Some runs in a random order, in which those that share a label in `sets` are neighbours."""
    order = np.random.default_rng(seed).permutation(rows)
    if sets is None:
        return order
    return order[np.argsort(np.random.default_rng(seed).permutation(len(sets))[sets[order]])]


def equal_folds(order: np.ndarray, count: int, stretches: bool = True) -> np.ndarray:
    """Folds (fold, run) of one size, which share a compiled program. Runs left over are in none.

    They are stretches of the `order`, which keep neighbours together; or else dealt from it.
    """
    order = order[: len(order) // count * count]
    return order.reshape(count, -1) if stretches else order.reshape(-1, count).T
