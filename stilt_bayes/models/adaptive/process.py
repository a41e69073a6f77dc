"""The adaptive model as a NumPyro function, and the surrogate that predicts from it."""

from dataclasses import fields
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, Points, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Features, covariance
from stilt_bayes.gp.likelihood import Scatter, log_likelihood, solve
from stilt_bayes.gp.runtime import Array, Numeric, pytree, static
from stilt_bayes.models.adaptive.kernel import GUIDES, IGNORED, Flexible, rows
from stilt_bayes.models.common.error_size import ErrorSize
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw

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
# What a file holds beside the parameters, with its dimensions. `size_` marks a field of `ErrorSize`.
CONSTANTS = {
    **dict.fromkeys(("scale", "size_bandwidth"), ""),
    **dict.fromkeys(("centre", "size_drift", "size_steepness", "size_level"), "column"),
    **dict.fromkeys(("errors", "patterns", "size_relative"), "run column"),
    "basis": "component column",
    "cuts": "block",
    "blend": "block kernel",
    "main": "block_and_kernel",
    "guides": "run guide",
    "guide_scale": "guide",
    "size_axes": "axis column",
    "size_anchors": "run axis",
    "size_trusted": "run",
    "size_neighbours": "side column",
    "size_coefficients": "clue",
}


def kernel_of(features: Features, values: Parameters) -> Flexible:
    """The kernel for one block's parameters. A text input is neither warped nor combined."""
    owner, numeric = features.owner, ~features.text
    return Flexible(
        values["kappa"],
        features.ranges(values["phi"]),
        values["guide_phi"],
        values["roughness"],
        values["zeta"],
        values["warp"][owner] * numeric,
        values["direction"][owner] * numeric,
        jnp.concatenate([values["growth"][owner] * numeric, values["guide_growth"]]),
        values["linear"] * values["linear_share"][owner],
        values["additive"] * values["additive_share"][owner] * numeric + 1e-30,
        values.get("noise_growth", 0 * values["warp"])[owner] * numeric,  # format 1 has none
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
    found = Withheld(block.z, jnp.arange(len(block.z)), groups).krige(block, block.z)
    return found.weights, jnp.maximum(found.spread - block.z[:, -1], 1e-9 * block.z[:, -1])


@pytree
class AdaptiveSurrogate:
    """Predicts from the adaptive model. Parameters have the leading axes (block, kernel)."""

    parameters: ClassVar[tuple[str, ...]] = tuple(DIMS)

    features: Features
    x: Float[Array, "run input"]
    centre: Float[Array, " column"]
    scale: Numeric
    scores: tuple[Array, ...]  # (p, k) for each block
    basis: tuple[Array, ...]  # (k, n) for each block
    guides: Float[Array, "run guide"]  # the leading scores as predicted for held-out runs
    guide_scale: Float[Array, " guide"]
    blend: Float[Array, "block kernel"]
    size: ErrorSize
    patterns: Float[Array, "run column"]
    main: tuple[int, int] = static()  # the block and kernel that give the variance

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """`constants` holds the basis, the blends, and the fitted size of errors."""
        x, features = design_of(ensemble)
        saved = {str(name): array.values for name, array in constants.items()}
        size = ErrorSize(*(saved[f"size_{field.name}"] for field in fields(ErrorSize)))
        scores = (ensemble.y - saved["centre"]) / saved["scale"] @ saved["basis"].T
        scores = scores * size.trusted[:, None]
        return cls(
            features,
            x,
            saved["centre"],
            saved["scale"],
            tuple(np.split(scores, saved["cuts"][1:], axis=1)),
            tuple(np.split(saved["basis"], saved["cuts"][1:])),
            saved["guides"],
            saved["guide_scale"],
            saved["blend"],
            size,
            saved["patterns"],
            (int(saved["main"][0]), int(saved["main"][1])),
        )

    def condition(self, values: Parameters) -> tuple[list[tuple[Block, Array]], Array]:
        z = self.features(self.x)

        def one(own: Parameters, known: Array) -> Block:
            return Block.condition(
                kernel_of(self.features, own), rows(z, self.guides * known, ~self.size.trusted)
            )

        known = np.arange(GUIDES) < np.arange(len(self.scores))[:, None]
        stacked = jax.lax.map(lambda part: jax.vmap(one, (0, None))(*part), (dict(values), known))
        blocks = []
        for i, scores in enumerate(self.scores):
            pair = jax.tree.map(lambda leaf, i=i: leaf[i], stacked)
            blocks.append((pair, pair.white.mT @ (pair.white @ scores)))
        main = jax.tree.map(lambda leaf: leaf[self.main], stacked)
        logs = jnp.log(leave_one_out(main)[1])
        return blocks, jnp.exp(jnp.sum(logs * self.size.trusted) / self.size.trusted.sum())

    def forecast(self, state: tuple[list[tuple[Block, Array]], Array], query: Query) -> Forecast:
        z, new = self.features(query.x), isinstance(query, Points)

        def link(block: Block, at: Array) -> Array:
            return block.kernel.between(at, block.z) if new else query.krige(block, at).weights

        guides, series = jnp.zeros((len(z), GUIDES)), jnp.zeros(())
        for i, (pair, solved) in enumerate(state[0]):
            at = rows(z, guides, jnp.zeros(len(z)))
            weights = jax.vmap(link, (0, None))(pair, at)
            scores = jnp.tensordot(self.blend[i], weights @ (solved if new else self.scores[i]), 1)
            series += scores @ self.basis[i]
            if i == self.main[0]:
                _, spread, noise = query.krige(
                    jax.tree.map(lambda leaf: leaf[self.main[1]], pair), at
                )
            if i < GUIDES:
                guides = guides.at[:, i].set(scores[:, 0] / self.guide_scale[i])

        variances = spread if spread.ndim == 1 else jnp.diagonal(spread)
        allowed: Numeric = 1.0
        if isinstance(query, Withheld):
            variances = jnp.maximum(variances - IGNORED * ~self.size.trusted[query.rows], noise)
            groups = jnp.arange(len(self.x)) if query.groups is None else query.groups
            allowed = groups[query.rows, None] != groups
        # The sd carries the size of errors, so the term carries only their correlations.
        sd = self.scale * self.size(series, variances / state[1], allowed)
        root = jnp.sqrt(variances)
        between = jnp.ones(len(z)) if spread.ndim == 1 else spread / jnp.outer(root, root)
        term = Term(between, noise / variances, Patterns(self.patterns))
        return Forecast(self.centre + self.scale * series, (term,), sd)
