"""What a calibration samples: its prior and its likelihood, as functions on the unit cube.

The cube's first coordinates are the inputs that are drawn, and the rest the model's own parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy import special

from stilt_bayes.calibration.model.joint_prior import CalibrationPrior
from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, log_likelihood
from stilt_bayes.calibration.model.shear import Shear
from stilt_bayes.gp.programs import compiled_hot
from stilt_bayes.gp.runtime import Array, numerics
from stilt_bayes.inference.population import Density
from stilt_bayes.inference.problem import Values
from stilt_bayes.inference.proposal import FARTHEST, log_normal_density
from stilt_bayes.inference.sites import Site
from stilt_bayes.support.arrays import Points, power_of_two

# The particles of one call may hold so many numbers; but they are neither fewer nor more than this.
_BATCH, _LEAST_BATCH, _MOST_BATCH = 4_000_000, 16, 128
_COPIES = 6  # of the rows' loadings, that are held while they are filtered


@compiled_hot
def _evaluate(data: CalibrationData, values: Values) -> Array:
    return jax.vmap(log_likelihood, (None, 0))(data, values)


@dataclass(frozen=True, eq=False)
class Target:
    """A calibration's posterior."""

    data: CalibrationData
    prior: CalibrationPrior
    sites: dict[str, Site]  # of the model's own parameters
    warnings: list[str]  # that the model may not suit the simulator
    rounded: bool = True  # False lets whole numbers vary smoothly, which shows the true valleys

    @cached_property
    def _count(self) -> int:
        return len(self.prior.inputs.drawn)

    def inputs(self, cube: np.ndarray) -> Points:
        """All the inputs."""
        return self.prior.inputs.transform(cube[:, : self._count], self.rounded)

    @cached_property
    def _shears(self) -> list[Shear]:
        return list(Shear.all_of(self.sites, self.data.latent))

    def _scores(self, cube: np.ndarray) -> np.ndarray:
        """The model's own parameters, as their priors' normal scores."""
        scores = special.ndtri(cube[:, self._count :])
        for shear in self._shears:
            scores = shear.back(scores)
        return scores

    def parameters(self, cube: np.ndarray) -> Values:
        """The model's own parameters, each led by the points."""
        values, start = {}, 0
        cube = special.ndtr(np.clip(self._scores(cube), -FARTHEST, FARTHEST))
        for name, site in self.sites.items():
            free, shares = np.isnan(site.held), np.full((len(cube), *site.shape), 0.5)
            shares.reshape(len(cube), -1)[:, free.ravel()] = cube[:, start : start + free.sum()]
            values[name] = np.where(
                free, site.quantile(shares) if free.any() else shares, site.held
            )
            start += free.sum()
        return values

    @cached_property
    def _batch(self) -> int:
        width = self.data.emulator.width + math.prod(self.data.maps.shape[1:])
        latent = self.data.latent
        of_rows = 0 if latent is None else _COPIES * latent.loadings.on_summaries.size
        return power_of_two(
            _BATCH / (len(self.data.points) * width + of_rows), _LEAST_BATCH, _MOST_BATCH
        )

    def _values(self, cube: np.ndarray) -> Values:
        return self.parameters(cube) | {"theta": self.inputs(cube)[:, self.prior.inputs.free]}

    @cached_property
    def _program(self) -> Callable[[Values], Array]:
        middle = np.full((self._batch, len(self.density.bounded)), 0.5)
        return _evaluate.bound(self.data, self._values(middle))

    def _log_likelihood(self, cube: np.ndarray) -> np.ndarray:
        count, size = len(cube), self._batch
        values = self._values(cube[np.arange(math.ceil(count / size) * size) % count])
        batches = ({k: x[i : i + size] for k, x in values.items()} for i in range(0, count, size))
        with numerics():
            return np.concatenate([np.asarray(self._program(batch)) for batch in batches])[:count]

    @cached_property
    def density(self) -> Density:
        """As the sampler takes it."""
        inputs, count = self.prior.inputs, self._count
        parameters = sum(int(np.isnan(site.held).sum()) for site in self.sites.values())

        def start(draws: int, seed: int) -> np.ndarray:
            scores = special.ndtri(np.random.default_rng(seed).random((draws, parameters)))
            for shear in self._shears:
                scores = shear.forward(scores)
            return np.hstack([self.prior.cube(draws, seed), special.ndtr(scores)])

        def log_prior(cube: np.ndarray) -> np.ndarray:
            of_inputs = self.prior.log_density(cube[:, :count], inputs.transform(cube[:, :count]))
            if not self._shears:
                return of_inputs
            sheared = log_normal_density(special.ndtri(cube[:, count:]))
            return of_inputs + log_normal_density(self._scores(cube)) - sheared

        bounded = [inputs.marginals[i].table is None for i in inputs.drawn] + [False] * parameters
        return Density(log_prior, self._log_likelihood, start, np.array(bounded))

    def height(self, z: np.ndarray) -> np.ndarray:
        """The log-density of the inputs themselves, and of the others' normal scores."""
        inputs, x = self.prior.inputs, self.inputs(special.ndtr(z))
        log_prior = sum(inputs.marginals[i].log_density(x[:, i]) for i in inputs.drawn)
        return self.density(z) + 0.5 * np.sum(z[:, : self._count] ** 2, axis=1) + log_prior

    def smooth(self, z: np.ndarray) -> tuple[Density, np.ndarray]:
        """The density without rounding, and the normal scores that give it the same inputs."""
        centres = self.prior.inputs.to_cube(self.inputs(special.ndtr(z)))
        whole = [self.prior.inputs.marginals[i].whole for i in self.prior.inputs.drawn]
        moved = np.where(whole, special.ndtri(centres), z[:, : self._count])
        return replace(self, rounded=False).density, np.hstack([moved, z[:, self._count :]])
