"""Mutated files give a result or an InputError. STILT_BAYES_FUZZ sets a longer run."""

import contextlib
import os
import random
import re
import warnings

import pytest
from conftest import SEEN
from layouts import DESIGN, SPELLINGS, WIDE, write_layout

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations

ROUNDS = int(os.environ.get("STILT_BAYES_FUZZ", 40))
MARKS = [*',;"#%-.[ \t\n\0é²٣', "", "(K)", "a_1", "a_2"]
NUMBERS = [
    "0",
    "1",
    "2000",
    "-999",
    "1e999",
    "inf",
    "nan",
    "NA",
    "9" * 20,
    "2000-02-30",
    "1/2/2000",
]
NAMES = ["run", "time", "year", "month", "start", "end", "value", "variable", "unit", "sd"]
WORDS = MARKS + NUMBERS + NAMES
TEXT = ["columns", "rows", "long", "one wide table", "one long table", "files.txt", "times"]


def mutated(content, chance, binary):
    """A few cells, lines or bytes changed, doubled or lost."""
    pattern = rb"(?s)." if binary else chance.choice([rb"[^,\s]+|[,\s]", rb"[^\n]*\n", rb"(?s)."])
    parts = re.findall(pattern, content) or [b""]
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = int(len(parts) * chance.random() ** 2)
        word = chance.randbytes(1) if binary else chance.choice(WORDS).encode()
        other = (
            word
            if binary
            else chance.choice([word, word, b"", chance.choice(parts), parts[at] * 2])
        )
        parts[at] = other
    return b"".join(parts[: None if chance.random() < 0.9 else chance.randrange(len(parts))])


@contextlib.contextmanager
def refusable():
    with warnings.catch_warnings(), contextlib.suppress(sb.InputError):
        warnings.simplefilter("ignore")
        yield


@pytest.mark.parametrize("layout", [*TEXT, "npz", "scipy", "xlsx", "parquet"])
def test_mutated_ensembles(layout, tmp_path):
    paths, read = write_layout(layout, DESIGN, WIDE, tmp_path), 0
    files = sorted(path for source in paths for path in source.parent.glob(source.name))
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        path = chance.choice(files[-2:])
        content = whole = path.read_bytes()
        if layout in TEXT and chance.random() < 0.3:
            content = chance.choice(list(SPELLINGS.values()))(whole.decode())
            content = content.encode() if isinstance(content, str) else content
        path.write_bytes(mutated(content, chance, layout not in TEXT) if seed else whole)
        with refusable():
            read += bool(str(sb.read_ensemble(*paths)))
        path.write_bytes(whole)
    assert 0 < read < ROUNDS


@pytest.mark.parametrize("times", [{}, {"month": 6}, {"end": 2011}], ids=str)
def test_mutated_observations(times, runs, put):
    first = "start" if "end" in times else "year" if times else "time"
    whole = SEEN[:5].rename(columns={"time": first}).assign(**times).round(2).to_csv(index=False)
    read = 0
    for seed in range(ROUNDS):
        with refusable():
            path = put("o.csv", mutated(whole.encode(), random.Random(seed), False))
            read += bool(len(read_observations(path, runs)[0].value))
    assert 0 < read < ROUNDS
