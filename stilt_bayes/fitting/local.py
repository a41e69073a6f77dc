"""The runs for a local emulator: one that is accurate where a posterior lies, and says nothing elsewhere.

Far runs would set its ranges, its components and the size of its errors, so they are left out. As in
the waves of history matching (Vernon, Goldstein and Bower 2010), what an earlier emulator ruled out
stays out.
"""

from dataclasses import replace

import numpy as np

from stilt_bayes.analysis.inputs import default_prior
from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.prior_predictive import PriorPredictive
from stilt_bayes.calibration.stated_priors import PREFIX, StatedPriors
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.labels import units
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import Points
from stilt_bayes.support.errors import InputError, listing

# Runs within so many radii of the neighbourhood are kept, and at least so many for each input. With
# fewer, the held-out errors of a local fit are too few to be relied on.
_REACH, _RUNS_AN_INPUT, _LEAST_RUNS = 1.5, 6, 15


def with_first_prior(runs: Runs, within: Calibration) -> Runs:
    """Runs that keep an earlier calibration's prior, in place of one that their own range suggests."""
    earlier, predictive = within.ensemble, within.predictive
    if set(earlier.inputs) != set(runs.inputs):
        raise InputError(
            f"The calibration in within= has the inputs {listing(earlier.inputs)}, and these runs "
            f"have {listing(runs.inputs)}. Give runs of the same simulator."
        )
    marginals = default_prior(predictive).marginals
    numeric = (i for i in earlier.space.active if not earlier.space.text[i])
    ranges = runs.table.ranges or {earlier.inputs[i]: marginals[i] for i in numeric}
    where = tuple(dict.fromkeys([*runs.table.where, *earlier.where]))
    # Runs along a ridge obey relations that the prior does not.
    table = replace(runs.table, ranges=ranges, where=where, infer=False, near=None)
    stated = StatedPriors.from_arrays(archive.values_of(archive.prefixed(PREFIX, within.data)))
    if stated.parameters and set(_factors(earlier, runs).values()) - {1.0}:
        raise InputError(
            f"The calibration in within= had a prior for {listing(stated.parameters)}, and these runs "
            "have their output in another unit. Fit combine([earlier runs, new runs]) instead."
        )
    table.stated_priors = stated.to_arrays()
    return runs.of(table, runs.y, runs.columns, runs.notes, runs.gaps)


def neighbourhood(runs: Runs, within: Calibration) -> Neighbourhood:
    """That of a posterior, in terms of the inputs of some runs."""
    earlier, marginals = within.ensemble.space, default_prior(within.predictive).marginals
    factors = _factors(within.ensemble, runs)
    # A file of an earlier format has no widened draws.
    draws = np.vstack([within.drawn_inputs, within.data.get("widened", within.drawn_inputs)])
    return Neighbourhood.around(
        converted(draws, earlier, runs.space),
        np.array([runs.space.index(earlier.names[i]) for i in within.data["free"].values]),
        [marginals[earlier.index(name)] for name in runs.inputs],
        {name: factors.get(name, 1.0) * size for name, size in _spreads(within).items()},
    )


def _factors(earlier: Runs, runs: Runs) -> dict[str, float]:
    """By variable, from the unit of some earlier runs to that of these."""
    before = {variable.name: variable.unit for variable in earlier.columns.variables}
    return {
        variable.name: (units.conversion(before.get(variable.name, ""), variable.unit) or (1.0,))[0]
        for variable in runs.columns.variables
    }


def _spreads(within: Calibration) -> dict[str, float]:
    """As `Neighbourhood` has them, from draws of the prior."""
    if (near := within.ensemble.table.near) is not None:
        return dict(near.spreads)
    expected = Expected.of(within.predictive, within.observations)
    # Shuffled, since every second Sobol point is no sample.
    x = np.random.default_rng(0).permutation(within.data["prior"].values)
    whole = PriorPredictive.of(expected, InputPrior.of_samples(within.ensemble.space, x), seed=0)
    return {part.discrepancy.variable.name: part.spread for part in whole.parts.values()}


def converted(x: Points, source: InputSpace, target: InputSpace) -> Points:
    """Points, for another ensemble's order of the inputs and of their categories."""
    titles = [source.title(i) for i in range(len(source.names))]  # so that another unit is refused
    return target.parse(source.table(x).set_axis(titles, axis=1))[0]


def runs_near(runs: Runs, near: Neighbourhood) -> Runs | None:
    """The runs in and around a neighbourhood, confined to it. None, if that is all of them."""
    distance = near.distance(runs.x)
    order = np.argsort(distance, kind="stable")
    least = max(_RUNS_AN_INPUT * len(runs.space.active), _LEAST_RUNS)
    reach = max(_REACH, distance[order[:least]].max())
    keep = distance <= reach
    for i in runs.space.active:  # no input may cease to vary, and no category be lost
        firsts = np.sort(np.unique(runs.x[order, i], return_index=True)[1])
        keep[order[firsts if runs.space.text[i] else firsts[:2]]] = True
    if keep.all():
        return None
    kept = runs.subset(keep)
    table = replace(
        kept.table, near=near, failed=runs.failed[near.distance(runs.failed_x) <= reach]
    )
    note = (
        f"These are the {len(kept)} of {len(runs)} runs that lie nearest to a posterior. Their "
        "emulator serves there, and one of all the runs serves elsewhere."
    )
    return runs.of(table, kept.y, kept.columns, [note], kept.gaps)
