"""The study whose folder each format keeps. Neither this call nor its program may change."""

from pathlib import Path

import stilt_bayes as sb

SEEN = {"time": [0, 1, 2, 3, 4], "value": [0.16, 0.56, 0.96, 1.36, 1.76], "sd": [0.05] * 5}


def run(folder, runs=11):
    return sb.study(
        sb.Program([Path(__file__).with_name("model.sh"), "{a}"], output="out.csv"),
        {"a": (0, 1)},
        SEEN,
        folder=folder,
        runs=runs,
        batch=5,
        tolerance=0,
        jobs=1,
        discrepancy=False,
        chains=1,
        draws=100,
        fit_options={"model": "conjugate"},
    )
