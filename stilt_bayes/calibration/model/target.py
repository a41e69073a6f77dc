"""What a calibration samples: its prior and its likelihood, as functions of the sampler's places."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from stilt_bayes.calibration.model.joint_prior import CalibrationPrior
from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, log_likelihood
from stilt_bayes.calibration.model.transform import InputTransform, ParameterTransform
from stilt_bayes.gp.programs import compiled_hot
from stilt_bayes.gp.runtime import Array, in_batches, numerics, picked, pytree, to_numpy
from stilt_bayes.inference.density import Density
from stilt_bayes.inference.hamiltonian import UNIFORM_PRECISION
from stilt_bayes.inference.problem import Values
from stilt_bayes.inference.sites import Site
from stilt_bayes.support.arrays import Points, power_of_two

# The particles of one call may hold so many numbers; but they are neither fewer nor more than this.
_BATCH, _LEAST_BATCH, _MOST_BATCH = 4_000_000, 16, 64
_COPIES = 6  # of the rows' loadings, that are held while they are filtered
_FEW_VALUES = 20  # a whole number that takes more is as good as continuous, for a gradient
_JOINT_DRAWS = 2048  # of a joint prior, which give the normal that stands for it


@pytree
class _Posterior:
    """All that the compiled programs need."""

    data: CalibrationData
    inputs: InputTransform
    parameters: ParameterTransform
    # The linear and the quadratic term of a normal that stands for a joint prior.
    joint: tuple[Array, Array] | None

    def log_likelihood(self, place: Float[Array, " coordinate"], rounded: Array | bool) -> Array:
        count = len(self.inputs.marginals)
        values = {name: x[0] for name, x in self.parameters(place[None, count:]).items()}
        theta = picked(self.inputs(place[:count], rounded), self.data.free)
        return log_likelihood(self.data, values | {"theta": theta})

    def __call__(self, place: Float[Array, " coordinate"]) -> tuple[Array, Array]:
        """As a `Differentiable`."""
        count = len(self.inputs.marginals)
        prior = self.parameters.log_prior(place[None, count:])[0]
        if self.joint is not None:
            pull, precision = self.joint
            prior += place[:count] @ (pull - precision @ place[:count] / 2)
        return prior, self.log_likelihood(place, False)


@compiled_hot
def _evaluate(shared: tuple[_Posterior, Array], places: Array) -> Array:
    posterior, rounded = shared
    return jax.vmap(posterior.log_likelihood, (0, None))(places, rounded)


@dataclass(frozen=True, eq=False)
class Target:
    """A calibration's posterior. Its methods take the sampler's normal scores z."""

    data: CalibrationData
    prior: CalibrationPrior
    sites: dict[str, Site]  # of the model's own parameters
    warnings: list[str]  # that the model may not suit the simulator
    rounded: bool = True  # False lets whole numbers vary smoothly, which shows the true valleys

    @cached_property
    def _count(self) -> int:
        return len(self.prior.inputs.drawn)

    @cached_property
    def _bounded(self) -> np.ndarray:
        """A mask of the drawn inputs whose prior is a range."""
        inputs = self.prior.inputs
        return np.array([inputs.marginals[i].table is None for i in inputs.drawn], dtype=bool)

    @cached_property
    def _parameters(self) -> ParameterTransform:
        return ParameterTransform.of(self.sites, self.data.latent)

    def inputs(self, z: np.ndarray) -> Points:
        """All the inputs."""
        return self.prior.inputs.transform(special.ndtr(z[:, : self._count]), self.rounded)

    def parameters(self, z: np.ndarray) -> Values:
        """The model's own parameters, each led by the points."""
        return to_numpy(self._parameters(z[:, self._count :]))

    @cached_property
    def _batch(self) -> int:
        width = self.data.emulator.width + math.prod(self.data.maps.shape[1:])
        latent = self.data.latent
        of_rows = 0 if latent is None else _COPIES * latent.loadings.on_summaries.size
        return power_of_two(
            _BATCH / (len(self.data.points) * width + of_rows), _LEAST_BATCH, _MOST_BATCH
        )

    def _start(self, prior: CalibrationPrior, draws: int, seed: int) -> np.ndarray:
        cube = prior.cube(draws, seed)
        of_inputs = np.where(self._bounded, cube, special.ndtri(cube))
        return np.hstack([of_inputs, self._parameters.sample(draws, seed)])

    def _log_prior(self, places: np.ndarray) -> np.ndarray:
        of_inputs, of_parameters = np.split(places, [self._count], axis=1)
        cube = np.where(self._bounded, of_inputs, special.ndtr(of_inputs))
        log_prior = self.prior.log_density(cube, self.prior.inputs.transform(cube))
        return log_prior + self._parameters.log_prior(of_parameters)

    def _reported(self, z: np.ndarray) -> np.ndarray:
        """The numbers that `Calibration.checks` judges, and the scores that stand for discrete inputs."""
        inputs = self.prior.inputs
        smooth = [i for i in inputs.free if i not in inputs.levels]
        parameters = (x.reshape(len(z), -1) for x in self.parameters(z).values())
        table = np.hstack([z[:, : self._count], self.inputs(z)[:, smooth], *parameters])
        return table[:, np.ptp(table, axis=0) > 0]

    def _joint(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The linear and the quadratic term of a normal that stands for any joint prior."""
        if (joint := self.prior.joint) is None:
            return None
        draws = self._start(self.prior, _JOINT_DRAWS, 0)[:, : self._count]
        precision = np.zeros((self._count,) * 2)
        precision[np.ix_(joint, joint)] = np.linalg.pinv(np.atleast_2d(np.cov(draws[:, joint].T)))
        # A range's own width is no pull towards its middle, and a score's counts already.
        ends = joint * np.where(self._bounded, UNIFORM_PRECISION, 1.0)
        pull = precision @ draws.mean(axis=0) - ends * self._bounded / 2
        return pull, precision - np.diag(ends)

    @cached_property
    def _posterior(self) -> _Posterior:
        inputs = InputTransform.of(self.prior.inputs)
        with numerics():
            return jax.device_put(_Posterior(self.data, inputs, self._parameters, self._joint()))

    @cached_property
    def _program(self) -> Callable[[np.ndarray], Array]:
        places = np.zeros((self._batch, len(self.density.bounded)))
        return _evaluate.bound((self._posterior, np.bool_(self.rounded)), places)

    @cached_property
    def density(self) -> Density:
        """As the sampler takes it."""
        inputs, parameters = self.prior.inputs, np.zeros(len(self._parameters.tables), dtype=bool)
        discrete = [
            x.levels is not None or (x.whole and x.upper - x.lower < _FEW_VALUES)
            for x in (inputs.marginals[i] for i in inputs.drawn)
        ]
        return Density(
            log_prior=self._log_prior,
            log_likelihood=lambda places: in_batches(
                lambda batch: self._program(batch), places, self._batch
            ),
            start=partial(self._start, self.prior),
            smooth=self._posterior,
            bounded=np.r_[self._bounded, parameters],
            discrete=np.r_[np.array(discrete, dtype=bool), parameters],
            searched=np.r_[np.ones(self._count, dtype=bool), parameters],
            reported=self._reported,
            batch=self._batch,
        )

    def prior_sample(self, draws: int, seed: int) -> np.ndarray:
        """Normal scores from the whole prior, even where a local emulator confines the sampler."""
        whole = replace(self.prior, inputs=self.prior.inputs.unconfined)
        return self.density.scores(self._start(whole, draws, seed))

    def scores_of(self, x: Points, parameters: Values) -> np.ndarray:
        """The inverse of `inputs` and `parameters`. Any of the latter that are missing are drawn."""
        within = np.random.default_rng(0).random((len(x), self._count))
        of_inputs = special.ndtri(np.clip(self.prior.inputs.to_cube(x, within), 0, 1))
        return np.hstack([of_inputs, self._parameters.sample(len(x), 0, parameters)])

    def height(self, z: np.ndarray) -> np.ndarray:
        """The log-density of the inputs themselves, and of the others' normal scores."""
        inputs, x = self.prior.inputs, self.inputs(z)
        log_prior = sum(inputs.marginals[i].log_density(x[:, i]) for i in inputs.drawn)
        return self.density(z) + 0.5 * np.sum(z[:, : self._count] ** 2, axis=1) + log_prior

    def smooth(self, z: np.ndarray) -> tuple[Density, np.ndarray]:
        """The density without rounding, and the normal scores that give it the same inputs."""
        whole = [self.prior.inputs.marginals[i].whole for i in self.prior.inputs.drawn]
        if not any(whole):
            return self.density, z
        centres = self.prior.inputs.to_cube(self.inputs(z))
        moved = np.where(whole, special.ndtri(centres), z[:, : self._count])
        return replace(self, rounded=False).density, np.hstack([moved, z[:, self._count :]])
