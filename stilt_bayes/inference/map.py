"""The posterior mode: NumPyro's SVI with a Delta guide, driven by L-BFGS-B (Byrd et al. 1995).

With a Delta guide the ELBO is the log joint density in the parameters' own space, so under
uniform priors its maximum is the maximum-likelihood estimate. SciPy takes the steps: a traced
line search would take longer to compile than the whole fit takes to run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.util import log_density
from scipy.optimize import OptimizeResult, minimize

from stilt_bayes.gp.programs import compiled_hot
from stilt_bayes.gp.runtime import Array, Either, Numeric
from stilt_bayes.inference.problem import Problem, Start, TracedModel, Values
from stilt_bayes.support.errors import FitError

# Starts are compared at this tolerance, and only the best is taken to the final one.
_ROUGH = 1e-6
_Program = Callable[[bool], None]  # a NumPyro model or guide
# The climb ends by `Search` alone. A long memory suits few parameters, whose steps cost a factorisation.
_LBFGS = {"ftol": 0, "gtol": 1e-9, "maxcor": 30, "maxls": 12}
# In log-density below the best climb: one that ends nearer found the same top, and one further has no mass.
_SAME_TOP, NO_MASS = 0.3, 30
# A restart matters if it gains this much log-likelihood, or ten times the tolerance, taken as at least this.
_GAIN, _LEAST_TOLERANCE, _RESTARTS = 1e-3, 1e-7, 8


@dataclass(frozen=True)
class Search:
    """How hard to look.

    A climb ends once its last `patience` steps have on average gained less than `tolerance` for
    each number in the data. A loose tolerance needs patience, since any one step may gain little.
    """

    tolerance: float = 1e-12
    max_iterations: int = 1000
    patience: int = 1


@dataclass(frozen=True)
class Mode:
    """The best parameters that were found."""

    values: Values
    log_likelihood: float
    converged: bool
    rivals: tuple[Values, ...] = ()  # where other starts ended, if not far lower


class _OrderedElbo(Trace_ELBO):
    """The ELBO, summed in the model's own order.

    NumPyro's sums over a set of names, whose order changes between processes. The last digits of a
    fit would change with it.
    """

    def loss(
        self, rng_key: Array, param_map: Start, model: _Program, guide: _Program, *args: bool
    ) -> Array:
        guide_density, guide_trace = log_density(guide, args, {}, param_map)
        model = numpyro.handlers.replay(model, guide_trace)
        return guide_density - log_density(model, args, {}, param_map)[0]


def _constrain(target: TracedModel, coordinates: Either, xp: ModuleType = jnp) -> dict[str, Either]:
    # All sites at once, which compiles to far fewer steps than a site at a time.
    scales = np.concatenate([np.full(shape, scale).ravel() for _, shape, scale in target.layout])
    power = xp.where(scales == "linear", 0.0, coordinates)
    curved = xp.where(scales == "log", xp.exp(power), -xp.expm1(power))
    fixed, units = xp.asarray(target.fixed), xp.asarray(target.units)
    values = xp.where(scales == "linear", coordinates * units, curved)
    return target.split(xp.where(xp.isnan(fixed), values, fixed))


@compiled_hot
def _elbo(target: TracedModel, coordinates: Array) -> Array:
    """The negative ELBO, the log prior and the former's gradient, in one vector."""

    def loss(at: Array) -> tuple[Array, Numeric]:
        def model(scored: bool) -> None:
            if scored:  # it declares no `param`, so `init` is spared the tracing
                target.model(target.data, target.priors)

        def guide(scored: bool) -> None:
            for name, value in _constrain(target, numpyro.param("coordinates", at)).items():
                events = len(target.priors[name].event_shape)
                density = -jnp.log(value) if name in target.log_modes else 0.0
                numpyro.sample(name, dist.Delta(value, density, events, validate_args=False))

        # The optimiser only holds the state. Tracing `init` here spares running it eagerly.
        svi = SVI(model, guide, numpyro.optim.SGD(0.0), _OrderedElbo())
        state = svi.init(jax.random.key(0), False)
        values = _constrain(target, at)
        log_prior = sum(target.priors[name].log_prob(values[name]).sum() for name in values)
        log_prior += sum(jnp.log(values[name]).sum() for name in target.log_modes)
        return svi.evaluate(state, True), log_prior

    (value, log_prior), gradient = jax.value_and_grad(loss, has_aux=True)(coordinates)
    return jnp.concatenate([jnp.stack([value, log_prior]), gradient])


def _coordinates(problem: Problem, values: Start) -> np.ndarray:
    inside = {
        n: s.coordinate(np.clip(values[n], s.lower, s.upper)) for n, s in problem.sites.items()
    }
    return np.clip(problem.join(inside), *problem.limits)


def evaluate(problem: Problem, values: Start) -> tuple[float, Values]:
    """The log joint density, and its gradient in each site's search coordinate."""
    result = np.asarray(_elbo(problem.target, _coordinates(problem, values)))
    return -float(result[0]), problem.target.split(-result[2:])


def descend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    size: float,
    search: Search,
    bounds: np.ndarray | None = None,
) -> OptimizeResult:
    """Minimise by L-BFGS-B, and return the best point seen and its value.

    The function is shifted to start at zero and divided by `size`. That frees the tolerance from
    the data's units, and keeps the first step from leaping to a corner of the box.
    """
    best = OptimizeResult(x=start, fun=np.inf, status=2, nit=0)
    origin, heights = None, [0.0]

    def scaled(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal origin
        value, gradient = function(x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # Somewhat worse than the start, so that the line search backs off and goes on.
            return 1.0, np.zeros_like(x)
        if value < best.fun:
            best.x, best.fun = x.copy(), value
        origin = value if origin is None else origin
        return (value - origin) / size, gradient / size

    def stop_when_level(intermediate_result: OptimizeResult) -> None:
        heights.append(intermediate_result.fun)
        if len(heights) > search.patience:
            gain = (heights[-1 - search.patience] - heights[-1]) / search.patience
            if gain <= search.tolerance * max(abs(heights[-1]), 1):
                raise StopIteration

    options = _LBFGS | {"maxiter": search.max_iterations}
    result = minimize(
        scaled,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_when_level,
        options=options,
    )
    best.status, best.nit = result.status, result.nit
    return best


def _descent(problem: Problem, start: np.ndarray, search: Search) -> OptimizeResult:
    """`descend` on the ELBO, with each coordinate counted in its own steps."""
    steps, bounds = problem.steps, np.column_stack(problem.limits)
    program = _elbo.bound(problem.target, np.zeros(len(problem.free)))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        result = np.asarray(program(x * steps))
        return float(result[0]), result[2:] * steps

    result = descend(objective, start / steps, problem.size, search, bounds / steps[:, None])
    result.x = result.x * steps
    return result


def climb(problem: Problem, start: Start, search: Search) -> Values:
    """Where one climb ends, with no check that it is at the top."""
    point = _coordinates(problem, start)
    if problem.free.any():
        point = _descent(problem, point, search).x
    return _constrain(problem.target, point, np)


def maximise(
    problem: Problem, starts: Sequence[Start], search: Search, long_shots: Sequence[Start] = ()
) -> Mode:
    """Climb from every start, and finish the highest climb. A long shot wins only on a higher top."""
    points = [_coordinates(problem, start) for start in [*starts, *long_shots]]
    point, converged, rivals = points[0], True, []
    if problem.free.any():
        if len(points) > 1:
            rough = replace(search, tolerance=max(search.tolerance, _ROUGH))
            climbs = [_descent(problem, x, rough) for x in points]
            losses = [c.fun + _SAME_TOP * (i >= len(starts)) for i, c in enumerate(climbs)]
            highest = climbs[int(np.argmin(losses))]
            point, top = highest.x, highest.fun
            rivals = [c.x for c in climbs if top + _SAME_TOP < c.fun < top + NO_MASS]
        point, converged = _finish(problem, point, search)

    loss, log_prior = np.asarray(_elbo(problem.target, point))[:2]
    if not np.isfinite(loss):
        raise FitError(
            "The likelihood cannot be computed at any start: the covariance between runs is "
            "singular, or a parameter lies outside its prior. Allow a larger nugget (zeta), and "
            "check parameters=, bounds= and priors=."
        )
    best, *others = (_constrain(problem.target, x, np) for x in [point, *rivals])
    return Mode(
        values=best,
        log_likelihood=-float(loss + log_prior),
        converged=converged,
        rivals=tuple(others),
    )


def _finish(problem: Problem, point: np.ndarray, search: Search) -> tuple[np.ndarray, bool]:
    """Climb until a fresh start from the top gains nothing that matters.

    L-BFGS-B's own verdict does not serve: it stops early after a poor step, and on noiseless
    output it reports a failed line search where only rounding is left.
    """
    enough = max(_GAIN, problem.size * 10 * max(search.tolerance, _LEAST_TOLERANCE))
    top = _descent(problem, point, search)
    for _ in range(_RESTARTS):
        if top.status == 1:
            return top.x, False
        last, top = top, _descent(problem, top.x, search)
        if not last.fun - top.fun > enough:
            return top.x, True
    return top.x, False
