"""Match the rows of a design to those of its output."""

import numpy as np

from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.support.errors import InputError, counted, listing
from stilt_bayes.support.notes import Kind, Note, left_out


def match_runs(design: Design, output: Output, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """The runs' ids, and for each row of the design its row of the output, or -1."""
    runs, outputs = len(design.values), len(output.values)
    if hints.match == "position" or design.ids is None or output.ids is None:
        if runs != outputs:
            raise InputError(
                f"The design has {runs} runs and the output {outputs}, and they cannot be matched "
                "by id. Give both the same runs, or label the runs in both (id_column= names the "
                'design\'s column of ids). If each file holds one time, pass layout="times".'
            )
        order = np.arange(runs)
        if output.ids is not None and hints.match == "id":
            _check_hidden_ids(design, output.ids, hints)
            order = _order_of(output.ids, output.from_file, hints)
        if design.ids is not None or output.ids is not None or output.from_file:
            how = "" if (np.diff(order) > 0).all() else ", in the numeric order of the output's ids"
            hints.notes.append(Note(f"Runs: matched by position{how}.", Kind.BY_POSITION))
        output_ids = None if output.ids is None else output.ids[order]
        usable = [i for i in (design.ids, output_ids) if i is not None and len(set(i)) == runs]
        return (usable[0] if usable else np.arange(runs)), order

    spelling.check_unique_ids(design.ids, "design")
    spelling.check_unique_ids(output.ids, "output")
    rows = spelling.find_ids(output.ids, design.ids)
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
            left_out(f"{counted(len(strays), 'run')} with no row in the design: {listing(strays)}")
        )
    return design.ids, source


def _order_of(ids: np.ndarray, from_file: bool, hints: Hints) -> np.ndarray:
    """The order in which labelled runs pair with the rows of a design that has no ids."""
    given, words = np.arange(len(ids)), [str(label) for label in ids]
    keys = [spelling.natural_key(word) for word in words]
    numeric = np.array(sorted(range(len(ids)), key=keys.__getitem__))
    if len({tuple(key[::2]) for key in keys}) > 1 or len(set(words)) < len(words):
        return given  # names, and no numbers
    numbers = [spelling.id_key(word) for word in words]
    steps = np.diff(sorted(map(int, numbers))) if all(map(str.isdecimal, numbers)) else np.ones(1)
    even = len(set(steps)) <= 1
    in_order = (numeric == given).all()
    if (in_order or words == sorted(words)) and (even or not from_file):
        return numeric
    if not even and not from_file:
        return given  # some rows of a larger table
    # A table in memory was most likely shuffled together with its design.
    order = numeric if from_file else given
    hints.doubts.append(
        f"The design has no ids, and the output's ({listing(ids, 4)}) do not simply count up, so the "
        f"pairing is a guess: the design's rows are taken to be runs {listing(ids[order], 4)}. Give the "
        'design a column of ids, or pass match="position" if both are in the same order.'
    )
    return order


def _check_hidden_ids(design: Design, ids: np.ndarray, hints: Hints) -> None:
    """Catch a first input that holds the output's run ids under a name that does not say so."""
    if design.ids is not None or hints.id_column is False or len(design.names) < 2:
        return
    rows = spelling.find_ids(ids, spelling.tidy_ids(design.values[:, 0]))
    if sorted(rows) != list(range(len(ids))):
        return
    name = design.names[0]
    if (np.diff(rows) < 0).any():
        raise InputError(
            f"The design's column {name!r} holds the output's run ids, in another order. Pass "
            f'id_column="{name}" if they are ids, or id_column=False if it is an input.'
        )
    hints.notes.append(f'{name!r} is used as an input; pass id_column="{name}" if it holds ids.')
