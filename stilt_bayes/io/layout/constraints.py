"""Attach `where=` to a design, and say what its runs keep to."""

from contextlib import suppress
from dataclasses import replace

from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.relations import Where, as_texts, breaches, parse
from stilt_bayes.ensemble.inputs.space import Design, InputSpace
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support.errors import InputError, counted, listing


def constrained(design: Design, where: Where) -> Design:
    """With the relations that are stated; by default, those that the design's table came with."""
    if where is not None:
        return replace(design, where=as_texts(where), infer=where is not False)
    space, kept = InputSpace.spanning(design), []
    for text in design.where:
        with suppress(InputError):  # the table has since lost one of its inputs
            kept += [text] * bool(parse(text, space))
    return replace(design, where=tuple(kept))


def remarks(runs: Runs) -> tuple[list[str], list[str]]:
    """Notes and warnings on the relations. Stated ones that leave no inputs are refused."""
    space, notes, warnings = runs.space, list[str](), list[str]()
    stated = [relation for relation in runs.relations if relation.stated]
    InputPrior(space, tuple(map(Marginal, space.lower, space.upper))).keeping(stated).checked()
    for text, count in breaches(stated, runs.x, space).items():
        (warnings if count > len(runs) / 2 else notes).append(
            f"{text!r} does not hold in {counted(count, 'run')} of {len(runs)}. They are fitted all "
            "the same, but designs and analyses keep to it. If that is not meant, correct where=."
        )
    if inferred := [relation.text for relation in runs.relations if not relation.stated]:
        notes.append(
            f"Every run keeps {listing(inferred)}, so designs and analyses do too (where=False lifts "
            "that)."
        )
    return notes, warnings
