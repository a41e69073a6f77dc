"""What a view is, or would be, in plain words."""

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.link import Link
from stilt_bayes.support.arrays import strided
from stilt_bayes.support.errors import listing
from stilt_bayes.views import outputs, regimes, search
from stilt_bayes.views.cycles import Cycles
from stilt_bayes.views.options import TransformOptions
from stilt_bayes.views.trial import Trial
from stilt_bayes.views.view import View, spread_over_decades

_SCALES = {"log": "a log scale", "sqrt": "a square-root scale", "logit": "a logit scale"}
_MOST_RUNS = 200  # from which views are suggested
_MOST_COLUMNS, _MOST_NAMED = 200, 6  # that are glanced at; and idle inputs that are listed
# A search takes seconds, so it needs a clear sign: this share of the values within this share of an
# sd from zero, a split that explains this much, or three components that explain less than this.
_AT_ZERO, _NEAR_ZERO, _SPLIT, _RIGID = 0.1, 0.02, 0.88, 0.8
_STANDS_OUT, _MOST = 3, 0.9  # or a run so many times further from the middle than this share are


def _are(names: list[str]) -> str:
    return f"{listing(names, 12)} {'is' if len(names) == 1 else 'are'}"


def _logged(view: View, runs: Runs) -> list[str]:
    return [
        name for name, logged in zip(runs.space.active_names, view.logged(runs.space)) if logged
    ]


def _levels_off(link: Link) -> bool:
    """Whether it is a logit between two levels that the search found, and not that of a fraction."""
    return link.transform == "logit" and (link.offset, link.scale) != (0, 1)


def describe(view: View, runs: Runs) -> list[str]:
    """A note on each part of the view."""
    notes, link = [], view.link
    if names := _logged(view, runs):
        notes.append(f"{_are(names)} on a log scale.")
    if view.rows is not None:
        notes.append(
            f"The fit uses only {len(view.rows):,} of the {len(runs):,} runs, evenly spread. "
            f"The other {len(runs) - len(view.rows):,} are left out, to bound its time and memory."
        )
    if link is None:
        return notes
    if _levels_off(link):
        low, high = float(link.offset), float(link.offset + link.scale)
        low, high = np.round([low, high], 2 - int(np.log10(high - low))) + 0.0
        notes.append(
            f"The output levels off near {low:g} and {high:g}. It is on a logit scale between "
            "them, so intervals are skewed."
        )
    elif link.transform is not None:
        asinh = f"an asinh scale, which is logarithmic beyond {float(link.scale):.3g}"
        notes.append(
            f"The output is on {_SCALES.get(link.transform, asinh)}, so intervals are skewed."
        )
    for side, end in zip(("below", "above"), link.limits):
        if np.isfinite(end):
            stays = (runs.y[:, np.ptp(runs.y, axis=0) > 0] == end).any()
            more = ", and may be exactly that" if stays else ""
            notes.append(f"The output is never {side} {end:.6g}{more}.")
    return notes


def _regimes(runs: Runs, labels: np.ndarray) -> str:
    parts = [runs.y[labels == regime] for regime in range(labels.max() + 1)]
    column = int(np.ptp([np.median(part, axis=0) for part in parts], axis=0).argmax())
    when = (
        "The output"
        if runs.axis is None
        else f"At {runs.axis.text[column % len(runs.axis)]} the output"
    )
    when = when if not runs.variable.is_field else "Where they differ most, the output"
    each = (
        f"{part[:, column].min():.3g} to {part[:, column].max():.3g} in regime {i + 1} ({len(part)} runs)"
        for i, part in enumerate(parts)
    )
    return (
        f"The runs fall into {('two', 'three')[len(parts) - 2]} regimes. {when} is {listing(each)}. "
        "A prediction is a mixture of them: near their border, go by its quantiles and not its mean."
    )


def findings(trial: Trial) -> list[str]:
    """Notes on what only the adaptive model can make use of."""
    notes, runs = [], trial.runs
    if trial.regimes is not None:
        notes.append(_regimes(runs, trial.regimes))
    if isinstance(trial.registration, Cycles):
        notes.append(
            "The runs have cycles whose period depends on the inputs, so the phase and the shape "
            "of the cycles are emulated apart."
        )
    elif trial.registration is not None:
        moved = np.ptp(trial.table[:, -2:], axis=0) > 0
        how = listing(word for word, used in zip(("shifted", "stretched"), moved) if used)
        notes.append(f"The runs have one shape that is {how} in time, so they are aligned first.")
    if trial.live is not None:
        names = np.array(runs.space.active_names)
        idle = _are(list(names[~trial.live]))
        if (~trial.live).sum() > max(trial.live.sum(), _MOST_NAMED):
            idle = f"Only {listing(names[trial.live], 12)} matter. The other {(~trial.live).sum()} inputs are"
        notes.append(f"{idle} switched off, since held-out runs show no effect.")
    return notes


def _has_habit(runs: Runs) -> bool:
    """Whether a glance shows anything that a view might help with."""
    y = runs.y[:, strided(runs.y.shape[1], _MOST_COLUMNS)]
    y = y[:, np.ptp(y, axis=0) > 0]
    if not y.size:
        return False
    near_zero = y.min() >= 0 and np.mean(y < _NEAR_ZERO * np.sqrt(y.var(axis=0).mean())) > _AT_ZERO
    away = np.linalg.norm(y - np.median(y, axis=0), axis=1)
    return bool(
        any(spread_over_decades(runs.x[:, i]) for i in runs.space.active)
        or near_zero
        or np.isfinite(outputs.reached(y)).any()
        or away.max() > _STANDS_OUT * np.quantile(away, _MOST)
        or regimes.otsu_split(y)[0] > _SPLIT
        or search.moves_in_time(y, _RIGID)
    )


def suggestions(runs: Runs, transforms: TransformOptions) -> list[str]:
    """For a model that changes nothing unasked: notes on the views that would clearly help it."""
    runs = runs.subset(strided(len(runs), _MOST_RUNS))
    if runs.variable.is_field or not _has_habit(runs):
        return []
    best = search.search([runs], transforms)
    notes, link = [], best.link
    if transforms.log_inputs is None and (names := _logged(best.view, runs)):
        option = ", ".join(f'"{name}"' for name in names)
        notes.append(
            f"A log scale for {listing(names)} would suit the runs: fit with log_inputs=[{option}]."
        )
    if _levels_off(link):
        notes.append(
            "The output levels off at both ends, which this model follows poorly. "
            'Try model="adaptive".'
        )
    elif transforms.transform is None and link.transform is not None:
        sign = "is never negative, and " if link.limits[0] == 0 else ""
        notes.append(
            f'The output {sign}is smoother on another scale: fit with transform="{link.transform}".'
        )
    elif transforms.limits is None and link.transform is None and np.isfinite(link.limits).any():
        ends = ", ".join(f"{end:.12g}" if np.isfinite(end) else "None" for end in link.limits)
        kind = "is never negative" if link.limits[0] == 0 else "keeps within limits"
        notes.append(f"The output {kind}, but predictions can pass that: fit with limits=({ends}).")
    if not best.gp.trusted.all():
        notes.append(
            f"Run {listing(runs.ids[~best.gp.trusted], 20)} is unlike all the others, as a run that "
            'tips is, and spoils this model\'s fit elsewhere. Try model="adaptive".'
        )
    if best.regimes is not None:
        notes.append(
            "The runs fall into regimes, and this model predicts series between them that no run "
            'shows. Try model="adaptive".'
        )
    elif best.registration is not None:
        notes.append(
            'The runs\' shape moves in time, which this model follows poorly. Try model="adaptive".'
        )
    return notes
