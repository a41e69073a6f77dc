"""The distribution of the output, where the inputs are uncertain."""

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.analysis.inputs import InputLaw
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.emulator.distribution import Spread
from stilt_bayes.ensemble.columns import unlabelled
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.predictor import spaced
from stilt_bayes.support import limits, printing
from stilt_bayes.support.errors import check_count

_DRAWS = 32  # of a posterior, for each point


class Propagation(Result, Spread):
    """The output's distribution, emulator uncertainty included. `propagate` makes it."""

    kind = "propagation"

    def __post_init__(self) -> None:
        parts = unlabelled(self.data["means"]), unlabelled(self.data["variances"])
        Spread.__init__(self, self.emulator.ensemble, *parts, self.settings["dof"])

    @property
    def samples(self) -> xr.DataArray:
        """One series for each sampled point, (sample, time)."""
        return self.data["samples"]

    @property
    def points(self) -> pd.DataFrame:
        """The sampled inputs, a row for each sample."""
        return self.ensemble.space.table(self.data["points"].values)

    @property
    def emulator_share(self) -> xr.DataArray:
        """The share of the variance that is owed to the emulator and not to the inputs."""
        share = self.data["variances"].mean("sample") / (self.std**2).clip(min=1e-300)
        return share.drop_attrs(deep=False).rename("emulator_share")

    def __repr__(self) -> str:
        share = float(self.emulator_share.mean())
        lines = [f"Propagation of {self.data.sizes['sample']:,} samples", f"  {self.last()}"]
        lines.append(f"  The emulator adds {share:.2%} of the variance, on average.")
        return "\n".join(lines + printing.remarks(self.notes))


def propagate(
    emulator: Emulator,
    distributions: Table = None,
    *,
    samples: int = 2048,
    extrapolate: bool = False,
    seed: int = 0,
) -> Propagation:
    """Carry uncertain inputs through the emulator.

    Args:
        emulator: Any emulator.
        distributions: By input, a NumPyro distribution, a (lower, upper) range or one value. Other
            inputs are uniform over the runs' range. Or joint samples, as a DataFrame or a Dataset.
        samples: How many points to draw; of given samples, how many to use at most.
        extrapolate: Allow inputs outside the runs' range, in place of cutting distributions off.
        seed: The seed of all random choices.
    """
    check_emulator(emulator)
    ensemble, notes = emulator.ensemble, []
    limits.check_values(
        (check_count("samples", samples, 2), ensemble.y.shape[1]), "The sample", "Lower samples=."
    )
    if isinstance(distributions, pd.DataFrame | xr.Dataset | np.ndarray):
        x = ensemble.space.parse(distributions)[0]
        x = x[spaced(len(x), samples)]
        if not extrapolate:
            ensemble.space.check(x)
    else:
        law = InputLaw(emulator, distributions, extrapolate)
        x, notes = law.sample(samples, seed), law.notes
    predictor, random = emulator.thinned(_DRAWS), np.random.default_rng(seed)
    mean, std = emulator.batches(x, predictor).mean_and_std()
    # A sample shares one draw of the parameters over its points, so take it in several parts.
    parts = np.array_split(x, min(predictor.draws, len(x)))
    paths = np.concatenate(
        [emulator.batches(part, predictor).sample(1, random)[0] for part in parts]
    )
    named = {"means": mean, "variances": std**2, "samples": paths}
    data = xr.Dataset(
        {name: ensemble.columns.label(values, ("sample",)) for name, values in named.items()}
    )
    data["points"] = xr.DataArray(x, {"input": ensemble.inputs}, ("sample", "input"))
    return Propagation(emulator, data, {"dof": predictor.outline.dof}, notes)
