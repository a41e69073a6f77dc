"""The README's figures are those of the benchmarks' tables."""

import re

import numpy as np
import pytest
from conftest import ROOT

README = " ".join((ROOT / "README.md").read_text("utf-8").split())
PAGE = (ROOT / "docs" / "reference" / "benchmarks.md").read_text("utf-8")


def column(heading):
    """By the name of its row, the numbers of each cell under a heading, in every table that has it."""
    cells = {}
    for table in re.findall(r"(?:^\|.*\n)+", PAGE, re.M):
        head, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in table.splitlines())
        for row in rows if heading in head else ():
            numbers = re.findall(r"\d+\.?\d*", row[head.index(heading)])
            cells.setdefault(row[0], list(map(float, numbers)))
    assert cells, heading
    return cells


def span(shares):
    return f"{100 * min(shares):.0f} to {100 * max(shares):.0f}%"


def speed():
    ratios = column("R / repeated")
    assert ratios["Fit"][0] > 100
    whole = min(ratios["The whole `stilt-bayes fit` process"])
    yield f"over 100 times as fast, and the whole command at least {whole:.0f} times"


def accuracy():
    real = list(column("Real ensemble"))[:-1]
    ratios, held = column("CRPS / PP-GaSP"), column("Coverage at 50, 80 and 95%")
    mean = np.exp(np.mean([np.log(ratios[name][0]) for name in real]))
    yield f"(CRPS) is {mean:.2f} of"
    yield f"95% intervals hold {span([held[name][-1] for name in real])}"


def studies():
    ours, theirs = (
        column(x)["Mean"][0] for x in ("Distance, 20 runs an input", "PyVBMC's distance")
    )
    yield f"a distance of {ours:.2f}, where PyVBMC has {theirs:.2f}"


def forecasts():
    held = {name: cell[0] for name, cell in column("Held").items() if name != "Mean"}
    outbreak, river = held.pop("outbreak"), column("Held by 90% intervals")["Weekly"][0]
    assert len(held) == 10
    yield f"hold {span(held.values())} on ten test problems, and {river:.0%} on a real river"
    yield f"an outbreak, holds {outbreak:.0%}"


def decisions():
    stated, real, off = (
        np.array([*column(x).values()]) for x in ("Stated risk", "Real risk", "Off, %")
    )
    yield f"at most {(real - stated).max():.3f} above the stated one"
    yield f"within {off.max()}% of"


def trust():
    def means(*headings):
        return [share for heading in headings for share in column(heading)["Mean"]]

    yield f"peaks hold {span(means('Change', 'Trend', 'Peak'))}"
    yield f"projections {span(means('Inputs', 'Future'))}"


@pytest.mark.parametrize("claims", [speed, accuracy, studies, forecasts, decisions, trust])
def test_a_headline(claims):
    for claim in claims():
        assert claim in README
