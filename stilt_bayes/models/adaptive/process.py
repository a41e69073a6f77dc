"""The adaptive model as a NumPyro function, and the surrogate that predicts from it."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Bool, Float, Int, PyTree

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, NewPoints, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Features, covariance
from stilt_bayes.gp.likelihood import Scatter, compress, log_likelihood, solve, whitener
from stilt_bayes.gp.runtime import Array, Numeric, from_arrays, mapped, module_of, pytree, static
from stilt_bayes.models.adaptive.kernel import GUIDES, IGNORED, Anchors, Flexible, rows
from stilt_bayes.models.adaptive.regimes import Regimes
from stilt_bayes.models.common.error_size import ErrorSize
from stilt_bayes.models.common.narrowing import Narrowing, padded, padded_size
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.views.cycles import Cycles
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
    "cycles_amplitudes": "amplitude_term column",
    "cycles_phases": "phase_term column",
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
PREFIXES: dict[type, str] = {Registration: "clock", Cycles: "cycles"}  # of each way to align runs
_LEAST_VARIANCE = 1e-30  # so that its root has a derivative


def registration_of(constants: xr.Dataset) -> Registration | Cycles | None:
    """The way in which the runs were aligned, if they were."""
    for kind, prefix in PREFIXES.items():
        if names := [name for name in constants if str(name).startswith(f"{prefix}_")]:
            return from_arrays(kind, prefix, archive.values_of(constants[names]))
    return None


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
        directions=values["direction"].reshape(-1, len(features.width))[:, owner] * numeric,
        growth=module_of(values["growth"]).concatenate(
            [values["growth"][owner] * numeric, values["guide_growth"]]
        ),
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


def leave_one_out(block: Block, solved: Array, groups: Array | None) -> tuple[Array, Array]:
    """The errors (p, k) and the variances (p,) of left-out runs, from K⁻¹ times their columns.

    An ignored run's own nugget is taken out of its variance.
    """
    xp, white = module_of(block.white), block.white
    if groups is None:
        spread = 1 / xp.einsum("ij,ij->j", white, white)
        errors = solved * spread[:, None]
    else:
        root = whitener(xp.where(groups[:, None] == groups, white.T @ white, 0.0))[0]
        spread, errors = xp.einsum("ij,ij->j", root, root), root.T @ (root @ solved)
    return errors, xp.maximum(spread - block.z[:, -1], ROUNDING * block.z[:, -1])


@pytree
class _State:
    """The blocks, conditioned. All but `solved` is led by the block."""

    kernels: Flexible  # and then by its two kernels
    anchors: Anchors  # and so are these
    leads: Block  # the kernel with the larger weight, which gives the variance
    usual: Float[Array, " block"]  # that variance, for a typical left-out run
    solved: tuple[Float[Array, "kernel run block_column"], ...]


@pytree
class AdaptiveSurrogate:
    """Predicts from the adaptive model, in one regime. Parameters are led by (block, kernel)."""

    parameters: ClassVar[tuple[str, ...]] = tuple(DIMS)
    in_numpy: ClassVar[bool] = True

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
    registration: Registration | Cycles | None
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
            return Regimes.build(
                [cls.build(ensemble, regime) for regime in regimes], features, constants
            )
        saved = archive.values_of(constants)
        parts: dict[str, Any] = saved | {
            "features": features,
            "x": x,
            "patterns": compress(saved["patterns"].T).T if len(x) > _MANY else saved["patterns"],
            "groups": saved.get("groups"),
            "size": from_arrays(ErrorSize, "size", saved),
            "scores": tuple(np.split(saved["scores"], saved["cuts"][1:], axis=1)),
            "registration": registration_of(constants),
            "dof": float(saved["dof"]) if np.isfinite(saved["dof"]) else None,
        }
        return cls(**{field.name: parts[field.name] for field in fields(cls)})

    def _features(self, x: Array) -> Array:
        return self.features(x) * self.live[self.features.owner]

    def condition(self, values: Parameters) -> _State:
        xp, z, scores = module_of(self.x), self._features(self.x), self.scores
        edges, every = np.cumsum([score.shape[1] for score in scores[:-1]]), xp.hstack(scores)

        def block(part: tuple[Parameters, Array, Array]) -> PyTree:
            values, known, blend = part
            at = rows(z, self.guides * known, ~self.trusted)

            def kernel(parameters: Parameters) -> tuple[Block, Anchors, Array]:
                block = Block.condition(kernel_of(self.features, parameters), at)
                anchors = cast(Flexible, block.kernel).anchors(at)
                return block, anchors, block.white.T @ (block.white @ every)

            pair, anchors, solved = mapped(kernel, values)
            lead = jax.tree.map(lambda leaf: leaf[blend.argmax()], pair)
            logs = xp.log(leave_one_out(lead, every[:, :0], self.groups)[1])
            usual = xp.exp(xp.sum(logs * self.trusted) / self.trusted.sum())
            return pair.kernel, anchors, lead, usual, solved

        known = np.arange(GUIDES) < np.arange(len(scores))[:, None]
        kernels, anchors, leads, usual, solved = mapped(block, (dict(values), known, self.blend))
        by_block = (xp.split(each, edges.astype(int), axis=-1)[i] for i, each in enumerate(solved))
        return _State(kernels, anchors, leads, usual, tuple(by_block))

    def _krige(self, state: _State, query: Query) -> tuple[Array, Array, Array]:
        """The table (q, entry), its relative variance or covariance, and the noise in that."""
        z, new = self._features(query.x), isinstance(query, NewPoints)
        columns = state.solved if new else [jnp.stack([scores] * 2) for scores in self.scores]

        def link(kernel: Flexible, anchors: Anchors, runs: Array, at: Array) -> Array:
            if new:
                return kernel.towards(at, anchors)
            return query.krige(Block.condition(kernel, runs), at).weights

        def step(guides: jax.Array, block: PyTree) -> tuple[jax.Array, PyTree]:
            pair, anchors, lead, blend, first, fills = block
            at = rows(z, guides, jnp.zeros(len(z)))
            links = jax.vmap(link, (0, 0, None, None))(pair, anchors, lead.z, at)
            weights = blend[:, None, None] * links
            if isinstance(query, NewPoints):
                lead_link = jnp.where(blend[0] >= blend[1], links[0], links[1])
                _, spread, noise = query.krige(lead, at, link=lead_link)
            else:
                _, spread, noise = query.krige(lead, at)
                spread = jnp.maximum(spread - IGNORED * ~self.trusted[query.rows], noise)
            guides += jnp.einsum("kqp,kp->q", weights, first)[:, None] * fills
            return guides, (weights, spread, noise)

        firsts = jnp.stack([each[..., 0] for each in columns])
        fills = np.eye(len(columns), GUIDES) / self.guide_scale
        blocks = state.kernels, state.anchors, state.leads, self.blend, firsts, fills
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

    def narrowing(self, columns: np.ndarray, products: Sequence[Array]) -> Narrowing | None:
        if self.registration is not None:  # any column may then come from any entry
            return None
        read = np.r_[columns, np.ravel(np.asarray(self.size.neighbours)[..., columns])]
        return Narrowing.keeping(read, [*products, self.size.axes])

    def narrowed(self, states: _State, narrowing: Narrowing | None) -> tuple[Self, _State]:
        """Arrays may be led by regimes and draws, so their axes are counted from the last."""
        narrower, width = self, padded_size(self.basis.shape[-2])
        if narrowing is not None:
            narrower = replace(
                self,
                centre=narrowing.series(self.centre),
                basis=narrowing.series(self.basis),
                series_centre=narrowing.series(self.series_centre),
                size=self.size.at(narrowing.each(np.arange(self.size.level.shape[-1]))).narrowed(
                    narrowing
                ),
                patterns=narrowing.each(self.patterns),
            )
        last = width - sum(each.shape[-1] for each in states.solved[:-1])
        solved = (*states.solved[:-1], padded(states.solved[-1], -1, size=last))
        leads = states.leads
        leads = replace(
            leads,
            z=padded(leads.z, -2),
            white=padded(leads.white, -1, -2),
            trend=padded(leads.trend, -2),
        )
        # What only conditioning and withheld runs read is dropped.
        dropped: dict[str, Any] = dict.fromkeys(("x", "trusted", "groups", "scores", "guides"))
        narrower = replace(
            narrower,
            basis=padded(narrower.basis, -2),
            size=narrower.size.padded(),
            patterns=np.linalg.norm(narrower.patterns, axis=-2, keepdims=True),
            dof=None,
            **dropped,
        )
        anchors = Anchors(*(padded(x, -1) for x in states.anchors))
        solved = tuple(padded(x, -2) for x in solved)
        return narrower, replace(states, anchors=anchors, leads=leads, solved=solved)
