"""The posterior: NumPyro's NUTS (Hoffman and Gelman 2014), started from the mode, a chain a core.

The sampler runs in coordinates in which the Laplace approximation is a standard normal, so a
short warm-up is enough. Chains are threads that share one compiled program.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, Numeric, Seed, pytree, side_by_side, static, to_numpy
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.peaks import Hops, Peak, constrain, evaluator, potential
from stilt_bayes.inference.problem import Problem, TracedModel, Values
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_count
from stilt_bayes.support.progress import task

_CHUNK = 25  # iterations between two reports of progress
# The first meets the ESS that is asked for in four sound chains.
DEFAULT_DRAWS, MOST_DRAWS = 500, 4000
_RATES = (0.85, 0.95, 0.99)  # of acceptance: each is tried where the one before it diverges
_MAX_DEPTH = 9  # in whitened coordinates a longer path means trouble, which should not take all day
_Drawn = tuple[Array, Mapping[str, Array], Mapping[str, Array]]  # z, the parameters, the statistics
# A start is halved, at most so often, until it is no further below the peak than this for each
# coordinate, and this in all.
_HALVINGS, _BELOW_EACH, _BELOW = 30, 3, 10
# That give a covariance; and the share of the old one that steadies it.
_DRAWS_A_COORDINATE, _KEPT_SHAPE = 20, 0.05


@dataclass(frozen=True)
class Sampling:
    """The sampler's settings. What is None is raised until the diagnostics are met."""

    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    target_accept: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        check_count("draws", DEFAULT_DRAWS if self.draws is None else self.draws, 4)
        check_count("warmup", self.warmup, 0)
        check_count("seed", self.seed, 0)
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError("target_accept must lie between 0 and 1, such as 0.95.")
        self.check_size(1)

    def check_size(self, parameters: int) -> None:
        """Refuse a sample that would not fit in memory. Each draw has its density too."""
        shape = self.chains, self.draws or DEFAULT_DRAWS, parameters + 1
        limits.check_values(shape, "The sample", "Lower chains= or draws=.")


@dataclass(frozen=True)
class Draws:
    """Parameters and sampler statistics, each with the leading axes (chain, draw)."""

    values: Values
    stats: Values
    z: np.ndarray  # the unconstrained coordinates
    widened: np.ndarray | None = None  # (draw, coordinate): those of a tempered posterior


@pytree
class _Setup:
    """The target in whitened coordinates w: z = centre + root @ w."""

    target: TracedModel
    centre: Array
    root: Array
    accept: Numeric
    hops: Hops | None
    warmup: int = static()

    def potential(self, w: Array) -> Array:
        return potential(self.target, self.centre + self.root @ w)

    def hop(self, state: HMCState) -> HMCState:
        assert self.hops is not None
        key, choice, chance = jax.random.split(state.rng_key, 3)
        onward = jax.random.randint(choice, (), 1, self.hops.count)
        z, log_factor = self.hops.carry(self.centre + self.root @ state.z, onward)
        w = jnp.linalg.solve(self.root, z - self.centre)
        value, gradient = jax.value_and_grad(self.potential)(w)
        accept = jnp.log(jax.random.uniform(chance)) < state.potential_energy - value + log_factor
        return state._replace(
            z=jnp.where(accept, w, state.z),
            z_grad=jnp.where(accept, gradient, state.z_grad),
            potential_energy=jnp.where(accept, value, state.potential_energy),
            rng_key=key,
        )

    def begin(
        self, start: ParamInfo, key: Array
    ) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
        init, step = hmc(self.potential)
        state = init(
            start,
            self.warmup,
            step_size=0.5,
            # Draws from several peaks would teach it their distance, and not their shape.
            adapt_mass_matrix=self.hops is None,
            target_accept_prob=self.accept,
            trajectory_length=None,
            max_tree_depth=_MAX_DEPTH,
            rng_key=key,
        )
        return state, step


@compiled
def _begin(setup: _Setup, start: ParamInfo, key: Array) -> HMCState:
    return setup.begin(start, key)[0]


@compiled
def _advance(setup: _Setup, state: HMCState) -> tuple[HMCState, _Drawn]:
    # NumPyro builds its step function inside `init`; the state that this returns is not used.
    step = setup.begin(ParamInfo(state.z, state.potential_energy, state.z_grad), state.rng_key)[1]

    def iterate(state: HMCState, _: None) -> tuple[HMCState, _Drawn]:
        state = step(state if setup.hops is None else setup.hop(state))
        stats = {
            "energy": state.energy,
            "lp": -state.potential_energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        z = setup.centre + setup.root @ state.z
        return state, (z, constrain(setup.target, z)[0], stats)

    return jax.lax.scan(iterate, state, length=_CHUNK)


class _Chains:
    """Running chains, and all that they have drawn."""

    def __init__(self, problem: Problem, setup: _Setup, sampling: Sampling, seed: Seed) -> None:
        self.problem, self.setup, self.sampling = problem, setup, sampling
        self.history: list[list[_Drawn]] = [[] for _ in range(sampling.chains)]
        self.states = []
        evaluate, random = evaluator(problem), np.random.default_rng(seed)
        peak = evaluate(setup.centre)[0]
        for _ in self.history:
            w = random.standard_normal(len(setup.centre))
            for _ in range(_HALVINGS):
                value, gradient = evaluate(setup.centre + setup.root @ w)
                if value < peak + _BELOW_EACH * len(w) + _BELOW:
                    break
                w = w / 2
            start = ParamInfo(w, np.float64(value), gradient @ setup.root)
            self.states.append(_begin(setup, start, random.integers(2**32, size=2, dtype="uint32")))

    def run(self, draws: int, title: str) -> Draws:
        """Go on until each chain has `draws` after warm-up."""
        warmup, chains = self.sampling.warmup, range(len(self.states))
        chunks = math.ceil((warmup + draws) / _CHUNK) - len(self.history[0])

        def work(chain: int) -> None:
            for _ in range(chunks):
                self.states[chain], drawn = _advance(self.setup, self.states[chain])
                self.history[chain].append(to_numpy(drawn))
                advance(1)

        with task(title, chunks * len(chains)) as advance:
            side_by_side(work, chains)
        joined = [jax.tree.map(lambda *x: np.concatenate(x), *chain) for chain in self.history]
        z, values, stats = jax.tree.map(lambda *x: np.stack(x)[:, warmup:][:, :draws], *joined)
        stats["tree_depth"] = np.floor(np.log2(np.maximum(stats["n_steps"], 1))).astype(int) + 1
        return Draws({name: values[name] for name in self.problem.sites}, stats, z)


def _too_many_divergences(draws: Draws) -> bool:
    return bool(draws.stats["diverging"].mean() >= diagnostics.MOST_DIVERGENT)


def sample(
    problem: Problem,
    peaks: list[Peak],
    sampling: Sampling,
    title: str = "Sampling",
    stream: int = 0,
) -> Draws:
    """Draw from the posterior. Problems that are sampled side by side each take a `stream`."""
    centre, root = peaks[0].centre, peaks[0].root
    sampling.check_size(len(centre))
    hops = Hops.between(peaks) if len(peaks) > 1 else None
    rates = _RATES if sampling.target_accept is None else (sampling.target_accept,)
    for attempt, rate in enumerate(rates):
        setup = _Setup(problem.target, centre, root, np.float64(rate), hops, sampling.warmup)
        chains = _Chains(problem, setup, sampling, (sampling.seed, stream, attempt))
        count, last = sampling.draws or DEFAULT_DRAWS, attempt == len(rates) - 1
        draws = chains.run(count, title + (", with smaller steps" if attempt else ""))
        while sampling.draws is None and count < MOST_DRAWS:
            if (_too_many_divergences(draws) and not last) or _mixed(problem, draws):
                break
            count *= 2
            draws = chains.run(count, f"{title}, up to {count} draws a chain")
        if not _too_many_divergences(draws):
            break
        # The draws know the posterior's shape better than its curvature at the mode does.
        flat = draws.z.reshape(-1, len(centre))
        if hops is None and len(flat) > _DRAWS_A_COORDINATE * len(centre):
            covariance = np.atleast_2d(np.cov(flat.T))
            centre = np.median(flat, axis=0)
            root = np.linalg.cholesky(covariance + _KEPT_SHAPE * root @ root.T)
    return draws


def _mixed(problem: Problem, draws: Draws) -> bool:
    columns = [part.reshape(*part.shape[:2], -1) for part in draws.values.values()]
    return diagnostics.mixed(np.concatenate(columns, axis=-1)[..., problem.free])
