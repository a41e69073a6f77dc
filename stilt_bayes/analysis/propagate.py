"""The distribution of the output, where the inputs are uncertain."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.analysis.inputs import covering, stated_prior, warnings_of
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.columns import Labelled, named
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.gp.components import Components
from stilt_bayes.models.common.options import ByName
from stilt_bayes.predictive.distribution import Mixture
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import limits
from stilt_bayes.support.arrays import TINY, pieces, power_of_two, stratified
from stilt_bayes.support.errors import check_count
from stilt_bayes.support.progress import working
from stilt_bayes.support.steps import MORE_RUNS
from stilt_bayes.support.summary import UNCONVERGED, Grade, Step, Verdict, spelt_out
from stilt_bayes.support.version import provenance

# By default the sample holds no more values than this, unless that leaves fewer than the least.
_SAMPLES, _LEAST_SAMPLES, _VALUES = 2048, 128, 25_000_000
_PIECE = 1_000_000  # values that are worked on at once
_BLUNT = 0.1  # the emulator's share of the variance, from which it widens intervals by over 5%


class Propagation(Result, Mixture):
    """The output's distribution, emulator uncertainty included. `propagate` makes it."""

    kind = "propagation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.columns = self.ensemble.columns

    def _components(self) -> Iterator[tuple[slice, Components]]:
        means, variances = self.data["means"].values, self.data["variances"].values
        step, dof = max(_PIECE // len(means), 1), self.settings["dof"]
        for link, at in zip(self.predictive.links, self.columns.slices):
            for start in range(at.start, at.stop, step):
                some = slice(start, min(start + step, at.stop))
                yield (
                    some,
                    Components(
                        means=means[:, some],
                        variances=variances[:, some],
                        dof=dof,
                        weights=None,
                        link=link,
                    ),
                )

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        rows = np.resize(random.permutation(self.data.sizes["sample"]), count)
        return self.predictive.held_out.at(self.data["points"].values[rows]).sample(1, random)[0]

    @property
    def samples(self) -> Labelled:
        """One output for each sampled point, led by `sample`."""
        return self.columns.shown(self.data["samples"])

    @property
    def points(self) -> pd.DataFrame:
        """The sampled inputs, a row for each sample."""
        return self.ensemble.space.table(self.data["points"].values)

    @property
    def emulator_share(self) -> Labelled:
        """The share of the variance that is owed to the emulator and not to the inputs."""
        return named(self.columns.label(self._share, units=False), "emulator_share")

    @property
    def _share(self) -> np.ndarray:
        return self.data["emulator_variance"].values / np.maximum(self.moments[1] ** 2, TINY)

    def verdict(self) -> Verdict:
        if not self.emulator.converged:
            return UNCONVERGED
        evidence = (
            f"The emulator's error is included, and is {self._share.mean():.2%} of the variance on "
            f"average. There are {self.data.sizes['sample']:,} samples."
        )
        if warnings := self.settings.get("warnings"):
            verdict = spelt_out(warnings)
            return replace(verdict, evidence=f"{verdict.evidence} {evidence}".strip())
        if self._share.mean() > _BLUNT:
            words = "The emulator's error makes it wider than the inputs alone would."
            return Verdict(Grade.CARE, words, evidence)
        return Verdict(Grade.GOOD, "Its spread is the inputs' own.", evidence)

    def _step(self) -> Step:
        if self._share.mean() > _BLUNT:
            return MORE_RUNS
        return Step(
            "Find which inputs cause that spread",
            "sb.sensitivity(emulator)",
            "stilt-bayes sensitivity {emulator}",
        )


@working("Propagating the inputs")
def propagate(
    emulator: Emulator,
    distributions: Table = None,
    *,
    fixed: ByName | None = None,
    samples: int | None = None,
    extrapolate: bool = False,
    seed: int = 0,
) -> Propagation:
    """Carry uncertain inputs through the emulator, with its held-out errors.

    Args:
        emulator: Any emulator.
        distributions: By input, a NumPyro distribution, a (lower, upper) range or one value. Other
            inputs are uniform over the runs' range. Or joint samples: a calibration, a history
            match, a DataFrame or a Dataset.
        fixed: Inputs to hold at one value, by name, such as a control input.
        samples: How many points to draw; of given samples, how many to use at most. By default
            fewer for output of over 12,000 values.
        extrapolate: Allow inputs outside the runs' range, in place of cutting distributions off.
        seed: The seed of all random choices.
    """
    emulator = covering(emulator, distributions, fixed)
    predictive = emulator.predictive
    columns = len(predictive.columns)
    if samples is None:
        samples = int(np.clip(_VALUES // columns, _LEAST_SAMPLES, _SAMPLES))
    shape = check_count("samples", samples, 2), columns
    limits.check_values(shape, "The sample", "Lower samples=.")
    prior = stated_prior(predictive, distributions, fixed, extrapolate)
    x, notes = prior.sample(samples, seed), prior.notes
    if getattr(distributions, "kind", "") == "calibration":
        notes.append(
            "This is the simulator's own output at the posterior's inputs. The calibration's "
            "projection is of the real system: it has the discrepancy, and any scale and baseline."
        )
    data = _carried(predictive.held_out, x, np.random.default_rng(seed))
    data["points"] = xr.DataArray(x, {"input": prior.space.names}, ("sample", "input"))
    settings = {
        "dof": predictive.held_out.dof,
        "held_out": True,
        "warnings": warnings_of(distributions),
    }
    return Propagation(emulator, data, settings | provenance(seed, inputs=prior.in_words()), notes)


def _carried(predictive: Predictive, x: np.ndarray, random: np.random.Generator) -> xr.Dataset:
    """Each point's sample, mean and variance, found for a few points at a time."""
    columns = len(predictive.columns)
    samples, means, variances = np.empty((3, len(x), columns))
    # Each point stands for one regime, so that the whole is an equal mixture.
    uniform, emulator_variance = stratified(len(x), random.spawn(1)[0]), np.zeros(columns)
    size = power_of_two(_PIECE // columns, most=_SAMPLES)
    for rows in pieces(len(x), size):
        batches = predictive.at(x[rows], size if len(x) > size else 0)
        mixture, samples[rows] = batches.mixture(), batches.sample(1, random)[0]
        means[rows], variances[rows] = mixture.picked(uniform[rows])
        emulator_variance += mixture.moments()[1].sum(axis=0) / len(x)
    arrays = {"samples": samples, "means": means, "variances": variances}
    data = xr.Dataset({name: (("sample", "column"), values) for name, values in arrays.items()})
    return data.assign(emulator_variance=("column", emulator_variance))
