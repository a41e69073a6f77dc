"""Fresh and repeatable noise from the random generators that a function holds or shares.

Every worker gets a copy of a function's generator, so without new seeds all would draw the same numbers.
"""

import inspect
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stilt_bayes.study.simulator.reach import is_standard, is_users, reached
from stilt_bayes.support.errors import InputError

_KINDS = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
_FOREIGN = {("jax", "PRNGKeyArray"), ("torch", "Generator")}  # by package and class


def held_by(function: Any) -> list[Any]:
    """Those that it reaches, and any beside an installed function that it calls."""
    values = [at.value for at in reached(function)]
    for module in dict.fromkeys(filter(None, map(_installed_module, values))):
        values += vars(module).values()
    sources = (x.bit_generator if isinstance(x, np.random.Generator) else x for x in values)
    held = (x for x in sources if isinstance(x, _KINDS) and not isinstance(x, random.SystemRandom))
    return list({id(generator): generator for generator in held}.values())


def _installed_module(thing: Any) -> Any:
    if not (inspect.ismodule(thing) or inspect.isfunction(thing) or inspect.isclass(thing)):
        return None
    if is_standard(thing) or is_users(thing):
        return None
    return thing if inspect.ismodule(thing) else sys.modules.get(thing.__module__)


def check_seedable(function: Any) -> None:
    """Refuse a function that has no seed, and holds a generator that cannot be given one."""
    for at in reached(function):
        kind = type(at.value)
        if (kind.__module__.partition(".")[0], kind.__name__) in _FOREIGN:
            raise InputError(
                f"The simulator holds the random state {at.name}, so every run could draw the same "
                "noise. Give the function a second parameter named seed, and make its random numbers "
                "from that."
            )


def reseed(function: Any, seed: int) -> None:
    """Give each generator a stream of its own, and so too NumPy's and Python's shared ones."""
    for i, generator in enumerate([np.random, random, *held_by(function)]):
        sequence = np.random.SeedSequence([seed, i])
        if isinstance(generator, np.random.BitGenerator):
            type(generator).__init__(generator, sequence)  # in place, and for `spawn` too
        elif isinstance(generator, np.random.SeedSequence):
            type(generator).__init__(generator, [seed, i])
        elif isinstance(generator, np.random.RandomState):
            generator.set_state(np.random.RandomState(sequence.generate_state(4)).get_state())
        else:
            generator.seed(int(sequence.generate_state(1)[0]))


@contextmanager
def shared_ones_kept() -> Iterator[None]:
    """Leave NumPy's and Python's shared generators as they were, for the rest of the user's program."""
    of_numpy, of_python = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_python)
