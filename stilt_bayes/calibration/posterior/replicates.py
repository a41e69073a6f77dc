"""The posterior predictive: what the observations might have been (Gelman, Meng and Stern 1996)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Float, PyTree

from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, discrepancy_covariance
from stilt_bayes.calibration.model.latent import Sampled
from stilt_bayes.calibration.model.parameters import SCATTER
from stilt_bayes.calibration.posterior import conditional, saved
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import ROUNDING, stratified


@compiled
def _true_values(
    data: CalibrationData, sampled: Sampled, places: Locations, draws: Parameters, normals: PyTree
) -> Float[Array, "draw observation"]:
    """By Matheron's rule, as `conditional.paths`; but at the observations of all settings at once."""

    def one(draw: tuple[Parameters, PyTree]) -> Array:
        values, (for_errors, for_noise) = draw
        model, each = conditional.case(data, values)
        forecast = jax.tree.map(lambda leaf: leaf[0], each)

        def errors(standard: PyTree) -> tuple[Array, Array]:
            """Those of the summaries and of the true values: linear in the standard normals."""
            series = forecast.errors(standard[0])
            summaries, true = jnp.einsum("qrn,qn->r", model.maps, series), sampled(series)
            if "discrepancy_sd" in values:
                matrix = discrepancy_covariance(values, model.knots, model.knots)
                root = jnp.linalg.cholesky(matrix + ROUNDING * matrix * jnp.eye(len(matrix)))
                summaries += model.knot_maps @ (root @ standard[1])
                weights = solve_triangular(root, standard[1], lower=True, trans=1)
                true += discrepancy_covariance(values, places, model.knots) @ weights
            return summaries, true

        mean, covariance, _ = model.moments(values, each)
        drawn, transposed = jax.vjp(lambda standard: errors(standard)[0], for_errors)
        drawn += mean + model.noise(values, model.summary_owners) * for_noise
        (moves,) = transposed(cho_solve(cho_factor(covariance), model.summaries - drawn))
        return sampled(forecast.mean) + errors(jax.tree.map(jnp.add, for_errors, moves))[1]

    return jax.lax.map(one, (draws, normals))


def replicates(
    predictive: Predictive, seen: ObservationModel, data: xr.Dataset, chosen: np.ndarray
) -> Float[np.ndarray, "draw observation"]:
    """New observations of the same things, for the draws at some positions.

    One that would have been reported as the same bound holds that bound's value.
    """
    count, random = len(chosen), np.random.default_rng(0)
    emulator = predictive.regressed.predictor_of(seen.columns)
    model = saved.model_of(data, seen, emulator, seen.columns)
    draws = {name: x[chosen] for name, x in saved.draws_of(data).items()}
    shapes = (len(model.points), emulator.outline.rank), model.knots.time.shape
    for_errors = tuple(random.standard_normal((count, *shape)) for shape in shapes)
    normals = for_errors, random.standard_normal((count, len(model.summaries)))
    places = np.vstack([seen.discrepancies[i].at(part).matrix() for i, part in seen.parts.items()])
    sampled = Sampled.of(seen, seen.columns, np.arange(len(seen)))
    with numerics():
        values = draws | {"uniform": stratified(count, random)}
        true = np.asarray(_true_values(model, sampled, Locations.of(places), values, normals))
    typical_sd = predictive.regressed.typical_sd[0]
    return np.hstack(
        [
            _observed(seen, i, true[:, seen.owners == i], draws, typical_sd, random)
            for i in seen.parts
        ]
    )


def _observed(
    seen: ObservationModel,
    i: int,
    true: np.ndarray,
    draws: Values,
    typical_sd: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """One variable's true values, with a field's fine errors and with noise."""
    part, discrepancy, noise = seen.parts[i], seen.discrepancies[i], saved.noise_of(seen, i, draws)
    if SCATTER in discrepancy.parameters(part):
        fine = part.weights @ discrepancy.fine_sd(typical_sd)
        unit = part.normal_noise.plus(fine).sd
        sd = np.hypot(fine, saved.of_variable(draws, SCATTER, i) * unit)
        true = true + sd * random.standard_normal(true.shape)
    if noise.sd is None and not noise.counted:  # for which the scatter stands in
        noise = replace(noise, sd=np.zeros(len(part)))
    noisy = noise.sample(true, random)
    if part.anchor is not None:
        noisy -= (noisy * part.anchor) @ part.levels().T @ part.levels()
    (lower, upper), room = part.ends, noise.unit / 2 if noise.counted else 0.0
    return np.where(
        part.bounded & (lower - room <= noisy) & (noisy <= upper + room), part.value, noisy
    )
