"""The adaptive model as a NumPyro function, and the surrogate that predicts from it."""

from dataclasses import fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Bool, Float, Int, PyTree

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, Points, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Features, covariance
from stilt_bayes.gp.likelihood import Scatter, compress, log_likelihood, solve
from stilt_bayes.gp.runtime import Array, Numeric, from_arrays, pytree, static
from stilt_bayes.models.adaptive.kernel import GUIDES, IGNORED, Flexible, rows
from stilt_bayes.models.adaptive.regimes import Regimes
from stilt_bayes.models.common.error_size import ErrorSize
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.views.registration import Registration

_MANY = 1000  # runs, whose patterns are worth compressing
_EACH = ("block", "kernel")
DIMS = {
    **dict.fromkeys(("kappa", "zeta"), _EACH),
    "phi": (*_EACH, "input"),
    "guide_phi": (*_EACH, "guide"),
    "roughness": _EACH,
    **dict.fromkeys(("warp", "direction", "growth"), (*_EACH, "input")),
    "guide_growth": (*_EACH, "guide"),
    **dict.fromkeys(("linear", "additive"), _EACH),
    **dict.fromkeys(("additive_share", "linear_share", "noise_growth"), (*_EACH, "input")),
}
# What a file holds beside the parameters, with its dimensions. A prefix marks the fields of a record.
CONSTANTS = {
    **dict.fromkeys(("scale", "series_scale", "dof", "size_bandwidth"), ""),
    **dict.fromkeys(("series_centre", "size_drift", "size_steepness", "size_level"), "column"),
    **dict.fromkeys(("errors", "patterns", "size_relative"), "run column"),
    **dict.fromkeys(("cuts", "shares"), "block"),
    **dict.fromkeys(("trusted", "size_trusted", "groups"), "run"),
    **dict.fromkeys(("clock_span", "clock_weights"), "side"),
    "spread": "run",
    "clock_rank": "column",
    "centre": "entry",
    "basis": "component entry",
    "scores": "run component",
    "blend": "block kernel",
    "live": "input",
    "guides": "run guide",
    "guide_scale": "guide",
    "size_axes": "axis column",
    "size_anchors": "run axis",
    "size_neighbours": "side column",
    "size_coefficients": "covariate",
}
_LEAST_VARIANCE = 1e-30  # so that its root has a derivative


def kernel_of(features: Features, values: Parameters) -> Flexible:
    """The kernel for one block's parameters. A text input is neither warped nor combined."""
    owner, numeric = features.owner, ~features.text
    return Flexible(
        variance=values["kappa"],
        ranges=features.ranges(values["phi"]),
        guide_ranges=values["guide_phi"],
        roughness=values["roughness"],
        nugget=values["zeta"],
        warp=values["warp"][owner] * numeric,
        direction=values["direction"][owner] * numeric,
        growth=jnp.concatenate([values["growth"][owner] * numeric, values["guide_growth"]]),
        linear=values["linear"] * values["linear_share"][owner],
        additive=values["additive"] * values["additive_share"][owner] * numeric + _LEAST_VARIANCE,
        noise_growth=values.get("noise_growth", 0 * values["warp"])[owner]
        * numeric,  # format 1 has none
    )


@pytree
class AdaptiveData:
    """One block."""

    features: Features
    rows: Float[Array, "run feature+guide+1"]
    columns: Float[Array, "run block_column"]  # with a mean square of `weight` in a row
    weight: Numeric  # how many independent columns they are worth


def adaptive_model(data: AdaptiveData, priors: Priors) -> None:
    """Each of a block's columns ~ N(0, K), with K the flexible kernel."""
    matrix = covariance(kernel_of(data.features, draw(priors)), data.rows)
    solved = solve(matrix, Scatter(columns=data.columns), data.columns[:, :0])
    ignored = jnp.sum(data.rows[:, -1] > 0) * 0.5 * data.weight * np.log(2 * np.pi * IGNORED)
    numpyro.factor("output", log_likelihood(solved, data.weight, len(matrix)) + ignored)


def leave_one_out(block: Block, groups: Array | None = None) -> tuple[Array, Array]:
    """Weights (p, p) and variances (p,). An ignored run's own nugget is taken out of its variance."""
    weights, spread, _ = Withheld(block.z, jnp.arange(len(block.z)), groups).krige(block, block.z)
    if groups is None:  # the same, but far cheaper where the weights are not used
        spread = 1 / jnp.sum(block.white**2, axis=0)
    return weights, jnp.maximum(spread - block.z[:, -1], ROUNDING * block.z[:, -1])


@pytree
class _State:
    """The blocks, conditioned. All but `solved` is led by the block."""

    pairs: Block  # and then by its two kernels
    leads: Block  # the kernel with the larger weight, which gives the variance
    usual: Float[Array, " block"]  # that variance, for a typical left-out run
    solved: tuple[Float[Array, "kernel run block_column"], ...]


@pytree
class AdaptiveSurrogate:
    """Predicts from the adaptive model, in one regime. Parameters are led by (block, kernel)."""

    parameters: ClassVar[tuple[str, ...]] = tuple(DIMS)

    features: Features
    live: Bool[Array, " input"]
    x: Float[Array, "run input"]
    trusted: Bool[Array, " run"]
    groups: Int[Array, " run"] | None  # of runs that were left out together
    centre: Float[Array, " entry"]
    scale: Numeric
    scores: tuple[Array, ...]  # (run, k) for each block
    basis: Float[Array, "component entry"]
    guides: Float[Array, "run guide"]  # the leading scores as predicted for held-out runs
    guide_scale: Float[Array, " guide"]
    blend: Float[Array, "block kernel"]
    registration: Registration | None
    series_centre: Float[Array, " column"]
    series_scale: Numeric
    shares: Float[Array, " block"]  # of the variance
    size: ErrorSize
    patterns: Float[Array, "run column"]
    dof: float | None = static()

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Any:
        """`constants` holds the basis, the blends and the size of errors, for each regime."""
        x, features = design_of(ensemble)
        if "regime" in constants.dims:
            regimes = (constants.isel(regime=i) for i in range(constants.sizes["regime"]))
            return Regimes.build([cls.build(ensemble, own) for own in regimes], features, constants)
        saved = archive.values_of(constants)
        parts: dict[str, Any] = saved | {
            "features": features,
            "x": x,
            "patterns": compress(saved["patterns"].T).T if len(x) > _MANY else saved["patterns"],
            "groups": saved.get("groups"),
            "size": from_arrays(ErrorSize, "size", saved),
            "scores": tuple(np.split(saved["scores"], saved["cuts"][1:], axis=1)),
            "registration": from_arrays(Registration, "clock", saved)
            if "clock_span" in saved
            else None,
            "dof": float(saved["dof"]) if np.isfinite(saved["dof"]) else None,
        }
        return cls(**{field.name: parts[field.name] for field in fields(cls)})

    def _features(self, x: Array) -> Array:
        return self.features(x) * self.live[self.features.owner]

    def condition(self, values: Parameters) -> _State:
        z = self._features(self.x)

        def kernel(own: Parameters, known: Array) -> Block:
            at = rows(z, self.guides * known, ~self.trusted)
            return Block.condition(kernel_of(self.features, own), at)

        def block(part: tuple[Parameters, Array, Array]) -> tuple[Block, Block, Array]:
            pair = jax.lax.map(lambda own: kernel(own, part[1]), part[0])
            lead = jax.tree.map(lambda leaf: leaf[part[2].argmax()], pair)
            logs = jnp.log(leave_one_out(lead, self.groups)[1])
            return pair, lead, jnp.exp(jnp.sum(logs * self.trusted) / self.trusted.sum())

        known = np.arange(GUIDES) < np.arange(len(self.scores))[:, None]
        pairs, leads, usual = jax.lax.map(block, (dict(values), known, self.blend))
        solved = (white.mT @ (white @ scores) for white, scores in zip(pairs.white, self.scores))
        return _State(pairs, leads, usual, tuple(solved))

    def _krige(self, state: _State, query: Query) -> tuple[Array, Array, Array]:
        """The table (q, entry), its relative variance or covariance, and the noise in that."""
        z, new = self._features(query.x), isinstance(query, Points)
        columns = state.solved if new else [jnp.stack([scores] * 2) for scores in self.scores]

        def link(block: Block, at: Array) -> Array:
            return block.kernel.between(at, block.z) if new else query.krige(block, at).weights

        def step(guides: jax.Array, block: PyTree) -> tuple[jax.Array, PyTree]:
            pair, lead, blend, first, fills = block
            at = rows(z, guides, jnp.zeros(len(z)))
            links = jax.vmap(link, (0, None))(pair, at)
            weights = blend[:, None, None] * links
            if isinstance(query, Points):
                own = jnp.where(blend[0] >= blend[1], links[0], links[1])
                _, spread, noise = query.krige(lead, at, link=own)
            else:
                _, spread, noise = query.krige(lead, at)
                spread = jnp.maximum(spread - IGNORED * ~self.trusted[query.rows], noise)
            guides += jnp.einsum("kqp,kp->q", weights, first)[:, None] * fills
            return guides, (weights, spread, noise)

        firsts = jnp.stack([each[..., 0] for each in columns])
        fills = np.eye(len(columns), GUIDES) / self.guide_scale
        blocks = state.pairs, state.leads, self.blend, firsts, fills
        weights, spread, noise = jax.lax.scan(step, jnp.zeros((len(z), GUIDES)), blocks)[1]
        scores = [jnp.einsum("kqp,kpc->qc", *pair) for pair in zip(weights, columns)]
        shares = self.shares / state.usual
        table = jnp.hstack(scores) @ self.basis
        return table, jnp.tensordot(shares, spread, 1), shares @ noise

    def forecast(self, state: _State, query: Query) -> Forecast:
        table, spread, noise = self._krige(state, query)
        mean = self.centre + self.scale * table
        if self.registration is not None:
            mean = jnp.where(
                self.size.level > 0, self.registration.series(mean, jnp), self.series_centre
            )
        variances = spread if spread.ndim == 1 else jnp.diagonal(spread)
        allowed: Numeric = 1.0
        if isinstance(query, Withheld):
            groups = jnp.arange(len(self.x)) if query.groups is None else query.groups
            allowed = groups[query.rows, None] != groups
        # The sd carries the size of errors, so the term carries only their correlations.
        series = (mean - self.series_centre) / self.series_scale
        sd, root = self.series_scale * self.size(series, variances, allowed), jnp.sqrt(variances)
        between = jnp.ones(len(root)) if spread.ndim == 1 else spread / jnp.outer(root, root)
        term = Term(between, noise / variances, Patterns(self.patterns))
        return Forecast(mean, (term,), sd, self.dof)
