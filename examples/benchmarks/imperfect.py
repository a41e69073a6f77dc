"""Measure whether forecasts hold when the simulator is wrong."""

import importlib
import sys

from common import Skip, main, reference
from imperfect_worlds import WORLDS

REPEATS = 24  # worlds of each problem: with eight, a coverage is uncertain by about 0.1


def _script(name):
    sys.path.append(str(reference()))
    sys.dont_write_bytecode = True
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise Skip(f"{error.name} is not installed") from None


def development():
    """The six problems of the reference folder's reality.py, beside its expert."""
    reality = _script("reality")
    reality.score(reality.PROBLEMS, REPEATS)


def others():
    """Five more, by the same protocol."""
    reality = _script("reality")

    def as_problem(fields):
        def make():
            return reality.Problem(**fields())

        make.__name__ = fields.__name__
        return make

    reality.score(map(as_problem, WORLDS), REPEATS // 2)


def river():
    """Studies of a real river, by the week and by the day. They need SPOTPY."""
    for days in (7, 1):
        _script("river").score(days)


if __name__ == "__main__":
    main([development, others, river], __doc__)
