"""Random folds of runs, for cross-validation (Stone 1974)."""

import numpy as np


def deal(rows: np.ndarray, count: int, sets: np.ndarray | None, seed: int) -> list[np.ndarray]:
    """Some runs, dealt into folds. Those that share a label in `sets` stay together."""
    random = np.random.default_rng(seed)
    if sets is None:
        order = random.permutation(rows)
        return [np.sort(order[i::count]) for i in range(count)]
    turns = np.unique(random.permutation(sets.max() + 1)[sets[rows]], return_inverse=True)[1]
    return [rows[turns % count == i] for i in range(count)]
