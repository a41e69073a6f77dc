"""Fitting stilt's model: its prior box, its starts, and the treatment of β."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.estimates import FIXED, ON_BOUND, estimate, mode_status
from stilt_bayes.inference.map import Mode, evaluate, maximise
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import Site, box
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.overrides import Overrides, named
from stilt_bayes.models.common.trends import choose_trend
from stilt_bayes.models.stilt.process import StiltSurrogate, stilt_model
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import FitError, InputError

_NEGLIGIBLE_NUGGET = 1e-4  # of kappa
_WORTHWHILE_GAIN = 1.0  # in log-likelihood
_DIMS = {"rho": (), "kappa": (), "zeta": (), "phi": ("input",), "beta": ("term",)}
# R stilt's box: variances in spans of the output, ranges in widths of their input, and rho.
_VARIANCES, _RANGES, _MOST_RHO = (1e-5, 30), (1e-4, 10), 1 - 1e-7
_LEAST_SCALED = 1e-12  # the least variance of the scaled box, in squared spans
_FLAT = 1e3  # times its size: a range of β that is too wide to matter
# Of neighbouring times that give a start for 1 − rho, and its range.
_PAIRS, _ROUGHNESS = 500, (1e-6, 0.9)
# Starts are screened over ranges and ratios of nugget to sill; with many runs, over fewer.
_REACHES, _RATIOS = (0.05, 0.125, 0.25, 0.5, 1.0), (1e-5, 1e-2, 1.0)
_FEW_RUNS, _MANY_RUNS = 300, 1000  # up to which three of them are climbed from, and two

Starts = list[dict[str, Numeric]]


def variance_box(span: float, scaled: bool) -> tuple[float, float]:
    """The bounds of kappa and zeta for output of this range: R stilt's, or free of its unit."""
    least, most = _VARIANCES
    return (_LEAST_SCALED * span**2, most * span**2) if scaled else (least * span, most * span)


class Work:
    """One ensemble and one set of options, on their way to an emulator."""

    def __init__(self, ensemble: Runs, options: Options) -> None:
        self.ensemble, self.options = ensemble, options
        columns, timed, self.notes = choose_trend(
            ensemble, options.of_model.get("trend"), spare_runs=2
        )
        axis, inputs = ensemble.axis, ensemble.space.active_names
        gaps = np.empty(0) if axis is None else axis.gaps(options.of_model.get("time_step"))
        self.constants = xr.Dataset(
            {"trend_inputs": ("trend_input", columns), "trend_time": timed, "gaps": ("gap", gaps)}
        )
        self.terms = ["intercept", *(inputs[i] for i in columns)]
        if timed:
            self.terms.append("time")
        self.surrogate = StiltSurrogate.build(ensemble, self.constants)
        self.data = self.surrogate.data()
        self.least_squares = self.data.to_raw @ self.data.least_squares
        self.span = float(np.ptp(ensemble.y))
        self.overrides = Overrides(options, {"phi": inputs, "beta": self.terms})

        self.own_beta = any("beta" in named(o) for o in (options.priors, options.bounds))
        if self.own_beta and options.of_model.get("fix_trend"):
            raise InputError(
                "A fixed trend takes no prior or bounds on beta. Pass fix_trend=False."
            )
        self.own_beta |= "beta" in named(options.parameters)
        fixed = options.of_model.get("fix_trend", options.method == "map")
        self.fixed_beta = fixed and not self.own_beta

    def sites(self, scaled: bool, beta: Site | None = None) -> dict[str, Site]:
        """stilt's box, or the one whose variances scale with the output; then the user's choices."""
        width = self.surrogate.features.width
        variances = variance_box(self.span, scaled)
        defaults = {
            "rho": box(0, _MOST_RHO, scale="log1m", fixed=np.nan if self.data.times > 1 else 0.0),
            "kappa": box(*variances),
            "zeta": box(*variances),
            "phi": box(_RANGES[0] * width, _RANGES[1] * width, width.shape),
        }
        return self.overrides.apply(defaults | ({"beta": beta} if beta else {}), ["beta"])

    def problem(self, sites: dict[str, Site], beta: str) -> Problem:
        return Problem(stilt_model, replace(self.data, beta=beta), sites, self.ensemble.y.size)

    def beta_site(self, centre: Array, unit: np.ndarray) -> Site:
        """β as a parameter of its own, under a prior so wide that it is flat."""
        reach = _FLAT * (np.abs(centre) + unit)
        return box(centre - reach, centre + reach, centre.shape, scale="linear", unit=unit)

    def _variance_and_roughness(self) -> tuple[float, float]:
        """Of what the trend leaves. The roughness is 1 less its correlation over one step."""
        residuals, order = self.surrogate.residuals, self.surrogate.order
        pairs = np.unique(np.linspace(0, residuals.shape[1] - 2, _PAIRS).astype(int).clip(0))
        now = residuals[:, order[pairs]]
        then = residuals[:, order[np.minimum(pairs + 1, len(order) - 1)]]
        variance = max(np.mean(now**2), _LEAST_SCALED * self.span**2)
        roughness = np.mean((then - now) ** 2) / (2 * variance)
        return variance, np.clip(roughness, *_ROUGHNESS) if len(order) > 1 else 1.0

    def candidates(
        self, problem: Problem, variance: float, roughness: float, ratios: Sequence[float]
    ) -> Starts:
        """For each of several ranges its best ratio of nugget to sill, best first."""
        width, size = self.surrogate.features.width, variance * roughness * (2 - roughness)
        best = []
        for reach in _REACHES[2::2] if len(self.ensemble) > _MANY_RUNS else _REACHES:
            tried = []
            for ratio in ratios:
                phi = width * reach * np.sqrt(len(width))
                start = {"rho": 1 - roughness, "kappa": size, "zeta": ratio * size, "phi": phi}
                start["beta"] = self.least_squares
                density, slope = evaluate(problem, start)
                # The slope in a common factor of both variances tells that factor's best value.
                half = problem.size / 2
                factor = max(1 + (slope["kappa"] + slope["zeta"]) / half, ROUNDING)
                if np.isfinite(density + factor):
                    start |= {"kappa": factor * size, "zeta": factor * ratio * size}
                    tried.append((density + half * (factor - 1 - np.log(factor)), start))
            best += [max(tried, key=lambda pair: pair[0])] if tried else []
        best.sort(key=lambda pair: -pair[0])
        return [start for _, start in best] or [start]

    def starts(self) -> tuple[Starts, Starts]:
        """Where to climb from, and a long shot.

        Smooth output with some noise can have two peaks. At one, rho is the output's own. At the
        other it is the noise's, and the nugget is that noise. Only a climb shows which is higher.
        """
        options, runs = self.options, len(self.ensemble)
        screen = self.problem(self.sites(True), "fixed" if self.fixed_beta else "profiled")
        variance, roughness = self._variance_and_roughness()
        ratios = _RATIOS[1:2] if runs > _MANY_RUNS else _RATIOS
        starts = self.candidates(screen, variance, roughness, ratios)
        count = options.starts or (3 if runs <= _FEW_RUNS else 2 if runs <= _MANY_RUNS else 1)
        starts = (starts + _scattered(starts[0], count - len(starts), options.seed))[:count]
        if options.starts == 1 or roughness >= (roughest := _ROUGHNESS[1]):
            return starts, []
        # If all change from step to step is noise, the roughness is its share of the variance.
        return starts, self.candidates(screen, variance, roughest, [roughness])[:1]

    def climb(self, scaled: bool, candidates: Starts, long_shots: Starts) -> tuple[Problem, Mode]:
        """The mode in one box."""
        search, sites = self.options.search(), self.sites(scaled)
        problem = self.problem(sites, "fixed" if self.fixed_beta else "profiled")
        starts = self.overrides.starts(sites, candidates)
        if not self.own_beta:
            return problem, maximise(problem, starts, search, long_shots)
        held = self.sites(
            scaled, self.beta_site(self.least_squares, np.ones(len(self.terms)) * self.span)
        )
        if not np.isnan(held["beta"].held).any():
            problem = self.problem(held, "sampled")
            return problem, maximise(problem, starts, search, long_shots)
        # A flat prior first shows where β lies and how wide it is.
        flat = maximise(problem, starts, search, long_shots).values
        derived = problem.derived({name: value[None] for name, value in flat.items()})
        centre, unit = derived["beta_mean"][0], np.linalg.norm(derived["beta_root"][0], axis=1)
        problem = self.problem(self.sites(scaled, self.beta_site(centre, unit)), "sampled")
        return problem, maximise(problem, [flat | {"beta": centre}], search)

    def cramped(self, problem: Problem, mode: Mode) -> bool:
        """Whether a variance ends on one of stilt's bounds in a way that may matter."""
        values, chosen = mode.values, {*named(self.options.bounds), *named(self.options.priors)}
        negligible = values["zeta"] < _NEGLIGIBLE_NUGGET * values["kappa"]
        for name in {"kappa", "zeta"} - chosen:
            status = mode_status(problem.sites[name], values[name]).item()
            if status in ON_BOUND and not (name == "zeta" and negligible and status == ON_BOUND[0]):
                return True
        return False

    def mode(self) -> tuple[Problem, Mode]:
        """The mode in stilt's box, or in the scaled one where stilt's does harm."""
        options, (starts, long_shots) = self.options, self.starts()
        if isinstance(options.bounds, str):
            return self.climb(options.bounds == "scaled", starts, long_shots)
        try:
            problem, mode = self.climb(False, starts, long_shots)
        except FitError:
            mode = None
        if mode is not None and not self.cramped(problem, mode):
            return problem, mode
        wider, better = self.climb(True, starts, long_shots)
        gain = np.inf if mode is None else better.log_likelihood - mode.log_likelihood
        if mode is not None and gain <= _WORTHWHILE_GAIN:
            return problem, mode
        self.notes.append(
            "A variance ended on one of R stilt's bounds, which depend on the output's unit. The "
            f"fit uses wider, scaled bounds, which gain {gain:.4g} in log-likelihood "
            '(bounds="stilt" keeps R\'s).'
        )
        return wider, better


def _scattered(best: dict[str, Numeric], count: int, seed: int) -> Starts:
    """Further starts, with each range drawn around the best start's."""
    factors = np.exp(np.random.default_rng(seed).normal(size=(max(count, 0), np.size(best["phi"]))))
    return [best | {"phi": best["phi"] * factor} for factor in factors]


def fit(options: Options, ensemble: Runs, *lower: Runs) -> Outcome:
    """Fit stilt's model."""
    work = Work(ensemble, options)
    problem, mode = work.mode()
    free = problem.target.data.beta == "profiled"
    if free and options.method == "nuts":
        problem = work.problem(problem.sites, "integrated")
    result = estimate(problem, mode, options.sampling)
    shape = (*result.lead, len(work.terms))
    if free:
        derived = problem.derived(result.flat())
        beta = derived["beta_mean"]
        if options.method == "nuts":
            noise = np.random.default_rng(options.seed).standard_normal(beta.shape)
            beta = beta + np.einsum("dij,dj->di", derived["beta_root"], noise)
        result.add("beta", beta.reshape(shape), "")
    elif work.fixed_beta:
        result.add("beta", np.broadcast_to(work.least_squares, shape).copy(), FIXED)
    coords = {"term": work.terms}
    return Outcome(
        estimate=result,
        dims=_DIMS,
        coords=coords,
        constants=work.constants,
        notes=work.notes,
        surrogate=work.surrogate,
    )
