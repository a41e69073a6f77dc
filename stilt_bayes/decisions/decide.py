"""`decide`: the controls that do best, while the chance of passing each limit stays small."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from stilt_bayes.analysis.controls import Declared, declared
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.decisions.basis import of_calibration, of_emulator
from stilt_bayes.decisions.decision import Decision
from stilt_bayes.decisions.doubt import doubt_about
from stilt_bayes.decisions.futures import CalibratedFutures, Futures
from stilt_bayes.decisions.goals import USUAL_RISK, Aim, Limit, Objective, limits_of
from stilt_bayes.decisions.landscape import Landscape, Prospects
from stilt_bayes.decisions.search import SettingSearch
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models.common.options import ByName, by_name
from stilt_bayes.support.errors import InputError, check_count, warn_of_result
from stilt_bayes.support.progress import working
from stilt_bayes.support.version import provenance

# A risk rests on so many draws of the inputs; or on more, until so many of them would pass the limit.
_DRAWS, _PASSING = 1024, 50
_VALUES, _LEAST_DRAWS = 20_000_000, 256  # a large output has fewer draws, down to so many
_LEAST_PASSING = 10  # with fewer, a risk is out by a third of itself or more
_NEAREST = 256  # futures that lie nearest to a limit, where further runs would tell most


def decide(
    source: Calibration | Emulator,
    distributions: Table = None,
    *,
    minimize: Aim | None = None,
    maximize: Aim | None = None,
    limit: str | Sequence[str] | None = None,
    risk: float | Sequence[float] = USUAL_RISK,
    controls: Declared = None,
    fixed: ByName | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Decision:
    """Find the controls that do best, while the chance of passing each limit stays within its risk.

    Args:
        source: A calibration, whose projections then count with every error; or an emulator.
        distributions: Beside an emulator, its uncertain inputs, as for `propagate`.
        minimize, maximize: One of the two. A control's name, or arithmetic on several such as
            "2 * wall + cut"; a formula of the output, whose mean counts; or a function of a dict of the
            controls.
        limit: What must not happen, such as "max() > 2.5" or "first(below=10) < 2060"; or a list of such.
        risk: The chance of that which you accept; or a list, with one for each limit.
        controls: The inputs to choose. By default a calibration's controls; or beside an emulator, those
            that the objective names. A dict may narrow each to a range (lower, upper), a `range` or a
            list of categories.
        fixed: Controls to hold at one value, by name. Beside an emulator, any inputs.
        seed, progress: As for `fit`.
    """
    source = getattr(source, "calibration", source)  # a study's
    if not isinstance(source, Calibration | Emulator):
        raise InputError(
            f"decide takes a calibration or an emulator, not a {type(source).__name__}."
        )
    fixed, seed = by_name("fixed", fixed) or {}, check_count("seed", seed, 0)
    objective = Objective.of(minimize, maximize, source.ensemble)
    limits = limits_of(limit, risk, source.ensemble)
    said = declared(controls, source.ensemble.space)
    count = _count(limits, len(source.ensemble.columns))
    with numerics(), working("Deciding", progress):
        if isinstance(source, Calibration):
            basis = of_calibration(source, distributions, said, fixed, count, seed)
        else:
            said = said or dict.fromkeys(objective.inputs)
            basis = of_emulator(source, distributions, said, fixed, count, seed)
        futures = basis.futures
        for i in set(objective.inputs) - set(futures.controls.positions):
            raise InputError(
                f"{source.ensemble.inputs[i]} is no control, so it cannot be chosen. Name it in controls=, "
                f"of {'calibrate' if basis.inputs is None else 'decide'}."
            )
        search = SettingSearch(Landscape(futures, objective, limits))
        choice = search.run()
        data, doubts = _gathered(choice, search), _doubts(choice, futures, limits)
    settings = {
        "objective": objective.text,
        "sign": objective.sign,
        "limits": [each.text for each in limits],
        "listed": isinstance(limit, list | tuple),
        "counted": basis.counted,
        "draws": len(futures.x),
        "doubts": basis.doubts + doubts,
        "verdict": basis.verdict.to_json(),
    }
    settings |= provenance(seed, inputs=basis.inputs, controls=futures.controls.in_words())
    decision = Decision(basis.emulator, data, settings, basis.notes)
    warn_of_result(decision.warnings[len(basis.doubts) :])
    return decision


def _count(limits: Sequence[Limit], columns: int) -> int:
    """Of the draws of the inputs."""
    wanted = max([_DRAWS, *(math.ceil(_PASSING / limit.allowed) for limit in limits)])
    return min(wanted, max(_VALUES // columns, _LEAST_DRAWS))


def _doubts(choice: Prospects, futures: Futures, limits: Sequence[Limit]) -> list[str]:
    """Of what the risks rest on."""
    x = futures.controls.at(futures.x, futures.controls.settings(choice.cube)[0])
    doubts = []
    if failing := futures.predictive.failures.warning(x):
        doubts.append(f"At this setting, of the futures: {failing}")
    count, least = len(x), min((limit.allowed for limit in limits), default=1.0)
    if least * count < _LEAST_PASSING:
        remedy = "Accept a greater risk at a stricter limit"
        if isinstance(futures, CalibratedFutures):
            chains, draws = futures.calibration.data["stat_lp"].shape
            if count == chains * draws:
                remedy = f"Calibrate with draws={math.ceil(_PASSING / least / chains)}"
        doubts.append(
            f"A risk of {least:.2g} rests on about {least * count:.0f} of {count:,} draws of the "
            f"inputs, so it may well be half or twice as great. {remedy}."
        )
    return doubts


def _gathered(choice: Prospects, search: SettingSearch) -> xr.Dataset:
    """All that a `Decision` needs."""
    landscape, futures = search.landscape, search.landscape.futures
    controls, doubt = futures.controls, doubt_about(choice, search)
    data = xr.Dataset({"controls": ("control", controls.positions)})
    data["whole"] = "control", [int(controls.prior.marginals[i].whole) for i in controls.positions]
    data["allowed"] = "limit", np.array([limit.allowed for limit in landscape.limits])
    for name, scores in (
        ("chosen", choice),
        ("option", landscape.scores(search.candidates)),
        ("rival", doubt.erring),
        ("flawless", doubt.flawless),
    ):
        data[f"{name}_setting"] = (name, "control"), controls.settings(scores.cube)
        data[f"{name}_objective"] = name, scores.objective
        data[f"{name}_risk"] = (name, "limit"), scores.risks
    distances = np.abs(landscape.sampled_at(choice.cube).margins[:, : len(futures.x)])
    ranks = distances.argsort(axis=1).argsort(axis=1).min(axis=0, initial=len(futures.x))
    x = futures.x[np.argsort(ranks, kind="stable")[:_NEAREST]]
    settings = controls.settings(Prospects.joined(choice, doubt.flawless, doubt.erring).cube)
    data["points"] = ("point", "input"), controls.at(x, settings[np.arange(len(x)) % len(settings)])
    return data
