"""Match the rows of a design to those of its output."""

import numpy as np

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.space import Design
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.support.errors import InputError, counted, listing


def match_runs(design: Design, output: Output, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """The runs' ids, and for each row of the design its row of the output, or -1."""
    runs, outputs = len(design.values), len(output.values)
    if hints.match == "position" or design.ids is None or output.ids is None:
        if runs != outputs:
            raise InputError(
                f"The design has {runs} runs and the output {outputs}, and they cannot be matched "
                "by id. Give both the same runs, or label the runs in both (id_column= names the "
                "design's column of ids)."
            )
        if output.ids is not None and hints.match == "id":
            _check_hidden_ids(design, output.ids, hints)
        if design.ids is not None or output.ids is not None:
            hints.notes.append("Runs: matched by position.")
        usable = [i for i in (design.ids, output.ids) if i is not None and len(set(i)) == runs]
        return (usable[0] if usable else np.arange(runs)), np.arange(runs)

    labels.check_unique_ids(design.ids, "design")
    labels.check_unique_ids(output.ids, "output")
    rows = labels.find_ids(output.ids, design.ids)
    source = np.full(runs, -1)
    source[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    strays = output.ids[rows < 0]
    if strays.size and (source < 0).any():
        # Strays on both sides are what numbering from 0 against numbering from 1 looks like.
        raise InputError(
            f"The output has runs that the design lacks ({listing(strays, 5)}), and the design "
            f"has runs that the output lacks ({listing(design.ids[source < 0], 5)}). Make the ids "
            'agree, or pass match="position" if the runs are in the same order.'
        )
    hints.notes.append('Runs: matched by id (match="position" overrides).')
    if strays.size:
        hints.notes.append(
            f"Left out {counted(len(strays), 'run')} with no row in the design: {listing(strays)}."
        )
    return design.ids, source


def _check_hidden_ids(design: Design, ids: np.ndarray, hints: Hints) -> None:
    """Catch a first input that holds the output's run ids under a name that does not say so."""
    if design.ids is not None or hints.id_column is False or len(design.names) < 2:
        return
    rows = labels.find_ids(ids, labels.tidy_ids(design.values[:, 0]))
    if sorted(rows) != list(range(len(ids))):
        return
    name = design.names[0]
    if (np.diff(rows) < 0).any():
        raise InputError(
            f"The design's column {name!r} holds the output's run ids, in another order. Pass "
            f'id_column="{name}" if they are ids, or id_column=False if it is an input.'
        )
    hints.notes.append(f'{name!r} is used as an input; pass id_column="{name}" if it holds ids.')
