"""What a report opens with: each result's finding, and one verdict on them all."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.report import projected
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.summary import Grade, Summary, Verdict, summary_of

# The leading one comes first.
_ANSWERS = (
    "decision",
    "study",
    "calibration",
    "score",
    "history_match",
    "propagation",
    "sensitivity",
)
_LEAST_NEAR = 15  # runs: with fewer, a validation could hardly fail


def opening(emulator: Emulator, results: Mapping[str, Any]) -> Summary:
    """The worst verdict decides. `results` has those of `report`, by its keywords."""
    kinds = [kind for kind in _ANSWERS if kind in results]
    if "study" in results and results["calibration"] is results["study"].calibration:
        kinds.remove("calibration")  # which the study speaks for
    each = {f"the {kind.replace('_', ' ')}": summary_of(results[kind]) for kind in kinds}
    validation = results["validation"]
    checked = whole = summary_of(validation)
    findings = [*(summary.answer for summary in each.values()), whole.answer]
    if "calibration" in results:
        calibration = results["calibration"]
        place = int("decision" in results or not projected.looks_ahead(calibration))
        projection = projected.usual(calibration)
        findings[place:place] = projected.lines(projection)
        each["the projection"] = summary_of(projection)
    evidence = []
    if set(kinds) - {"score", "decision"} == {"study"}:
        near = _near(results["calibration"])
        if (count := int(np.isin(validation.weakest().data["run"], near).sum())) >= _LEAST_NEAR:
            checked = summary_of(nearby := validation.near(near))
            evidence.append(
                f"The posterior needs the emulator only where it lies. For the {count} runs nearest to "
                f"it, the intervals hold {nearby.weakest().coverage:.1%} of the withheld values."
            )
            if _verdict(whole).grade < _verdict(checked).grade:
                evidence.append(f"Further away: {_verdict(whole).words}")
    subject, worst = min([("", checked), *each.items()], key=lambda pair: _verdict(pair[1]).grade)
    grade, words = _verdict(worst).grade, _verdict(worst).words
    if subject:
        words, evidence = _said_of(subject, words), [_verdict(worst).evidence, *evidence]
    warnings = [
        *worst.warnings,
        *checked.warnings,
        *emulator.warnings,
        *(w for summary in each.values() for w in summary.warnings),
    ]
    return Summary(
        findings[0],
        findings[1:],
        Verdict(grade, words, " ".join(filter(None, evidence))),
        None if grade is Grade.GOOD else worst.step,
        warnings=list(dict.fromkeys(warnings)),
    )


def _said_of(subject: str, words: str) -> str:
    """A verdict's words, among several results of which "it" might be any."""
    named, count = re.subn(r"^(Use|Do not rely on) it\b", rf"\1 {subject}", words)
    return named if count else f"For {subject}: {words}"


def _verdict(summary: Summary) -> Verdict:
    assert summary.verdict is not None
    return summary.verdict


def _near(calibration: Calibration) -> np.ndarray:
    """The ids of the half of the runs that lie nearest to the posterior's draws."""
    runs = calibration.ensemble
    sd = runs.x.std(axis=0) + TINY
    distance = KDTree(calibration.candidates() / sd).query(runs.x / sd)[0]
    return runs.ids[np.argsort(distance)[: max(len(runs) // 2, _LEAST_NEAR)]]
