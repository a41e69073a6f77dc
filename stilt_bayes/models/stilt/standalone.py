"""stilt's model on its own, for inference that users run themselves."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.stilt import Stilt, process
from stilt_bayes.models.stilt.fitting import Work
from stilt_bayes.support.errors import InputError


def stilt_model(
    ensemble: Runs,
    *,
    trend: str | Sequence[str] | None = None,
    fix_trend: bool = True,
    priors: ByName | None = None,
    bounds: ByName | str = "stilt",
) -> Callable[[], None]:
    """stilt's model of an ensemble as a NumPyro model without arguments, for one's own inference.

    Its sites are rho, kappa, zeta and phi, and the factor "output". A free β is integrated out,
    unless it has a prior or bounds. The options are those of `fit`. JAX must be in float64.
    """
    given = {"trend": trend, "fix_trend": fix_trend, "priors": priors, "bounds": bounds}
    options = Options.of(given)
    Stilt().check(options)
    work = Work(ensemble, options)
    beta = work.beta_site(work.least_squares, np.ones(len(work.terms))) if work.own_beta else None
    sites = work.sites(bounds == "scaled", beta)
    data = replace(work.data, beta="sampled" if beta else "fixed" if fix_trend else "integrated")

    def model() -> None:
        if not jax.enable_x64.value:
            raise InputError("This model needs float64. Call numpyro.enable_x64() first.")
        distributions = {name: site.distribution() for name, site in sites.items()}
        process.stilt_model(jax.device_put(data), distributions)

    return model
