"""R stilt's functions, for porting a script: the same arguments, fields and 1-based indices.

Dots in names become underscores, and an R list is a dict. Results allow both `emul.kappa` and
`emul["kappa"]`, and R's spelling too, as in `emul["phi.vec"]`. Fields of an emulator that are
changed take effect in later calls, as in R.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.fitting.fit import fit
from stilt_bayes.gp.kernels import Stationary, covariance
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.models.common.options import ByName
from stilt_bayes.models.stilt.ar1 import AR1
from stilt_bayes.models.stilt.fitting import variance_box
from stilt_bayes.models.stilt.process import StiltSurrogate
from stilt_bayes.support import archive
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError, check_count, listing, warn
from stilt_bayes.validation.cross_validate import CrossValidation, cross_validate

__all__ = [
    "emul_predict",
    "emulator",
    "predict",
    "rsurface_plot",
    "sep_cov",
    "test_all",
    "test_csv",
]

_BAND = 1.96  # R counts coverage within this many sd
_START_RHO, _STARTS = 0.9, 4  # R's own start, and how many are climbed from in all
_BETA_BOUND = 10  # R keeps each coefficient within so many times its least-squares value


class _List(dict[str, Any]):
    """An R list."""

    def __missing__(self, name: str) -> Any:
        if "." not in name:
            raise KeyError(name)
        return self[name.replace(".", "_")]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(str(name).replace(".", "_"))

    def __setitem__(self, name: str, value: object) -> None:
        super().__setitem__(name.replace(".", "_"), value)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    __setattr__ = __setitem__


def _part(value: object, name: str, owner: str, default: object = ...) -> Any:
    part = value.get(name, default) if isinstance(value, Mapping) else getattr(value, name, default)
    if part is ...:
        raise InputError(f"{owner} needs the part {name!r}, as in R stilt's manual.")
    return part


def _words(value: ArrayLike) -> list[str]:
    return [str(word) for word in np.ravel(value)]


def _ensemble(mpars: Mapping[str, object], moutput: Mapping[str, object]) -> Ensemble:
    design = np.atleast_2d(np.asarray(_part(mpars, "par", "mpars"))).T
    output = np.asarray(_part(moutput, "out", "moutput"))
    if output.ndim != 2 or output.shape[1] != len(design):
        raise InputError(
            f"mpars['par'] has {len(design)} columns and moutput['out'] the shape {output.shape}. "
            "Both need a column for each run."
        )
    default = [f"Parameter {i + 1}" for i in range(design.shape[1])]
    names = _words(_part(mpars, "parnames", "mpars", default))
    units = dict(zip(names, _words(_part(mpars, "parunits", "mpars", []))))
    for key, part in (("time", "tunits"), ("output", "outunits")):
        units[key] = "".join(_words(_part(moutput, part, "moutput", "")))
    name = "".join(_words(_part(moutput, "outname", "moutput", "output")))
    times = np.ravel(_part(moutput, "t", "moutput"))
    ensemble = Ensemble(
        design, output.T, times, inputs=names, variable=name, units=units, missing=False
    )
    if ensemble.y.shape != output.T.shape or len(ensemble.space.active) < len(names):
        raise InputError(
            "stilt needs complete output, and parameters that all vary. Use stilt_bayes.fit instead."
        )
    return ensemble


def _options(ensemble: Ensemble, par_reg: Table, time_reg: bool) -> dict[str, Any]:
    chosen = np.atleast_1d(np.asarray(par_reg, dtype=bool))
    if chosen.shape != (len(ensemble.inputs),):
        raise InputError(f"par_reg needs True or False for each of {listing(ensemble.inputs)}.")
    terms = zip([*ensemble.inputs, "time"], [*chosen, time_reg])
    trend = [name for name, used in terms if used]
    return {"trend": trend, "time_step": 1.0, "bounds": "stilt"}


def emulator(
    mpars: Mapping[str, object],
    moutput: Mapping[str, object],
    par_reg: Table,
    time_reg: bool,
    kappa0: float,
    zeta0: float,
    myrel_tol: float | None = None,
    twice: bool = False,
    fix_betas: bool = True,
    *,
    parameters: ByName | None = None,
) -> _List:
    """Fit stilt's emulator, within R's bounds and from R's start.

    Automatic starts join R's, since one start often ends in a poor optimum, and `twice` adds more.
    `parameters`, which R lacks, holds any of rho, kappa, zeta, phi and
    beta at given values. The result has R's fields, and `log_likelihood`.
    """
    ensemble = _ensemble(mpars, moutput)
    options = _options(ensemble, par_reg, time_reg)
    start = {
        "rho": _START_RHO,
        "kappa": kappa0,
        "zeta": zeta0,
        "phi": np.ptp(ensemble.x, axis=0) / 2,
    }
    options |= {"start": start, "starts": 2 * _STARTS if twice else _STARTS}
    options |= {"tolerance": myrel_tol, "parameters": parameters}
    fitted = fit(ensemble, fix_trend=fix_betas, **options)
    if not fix_betas and "beta" not in (parameters or {}):
        trend = cast(StiltSurrogate, fitted.fit.surrogate).trend
        limit = _BETA_BOUND * np.abs(trend.to_raw @ trend.least_squares)
        if (np.abs(fitted.parameters["beta"].values) > limit).any():
            limit = np.maximum(limit, TINY)
            options["bounds"] = dict.fromkeys(
                ("kappa", "zeta"), variance_box(np.ptp(ensemble.y), scaled=False)
            )
            options["bounds"]["beta"] = -limit, limit
            fitted = fit(ensemble, fix_trend=False, **options)
    values = archive.values_of(fitted.parameters)
    theta, times, output = ensemble.x.copy(), ensemble.output["time"].values, ensemble.y
    (runs, length), terms = output.shape, fitted.parameters["term"].values
    columns = {"time": np.repeat(times, runs)} | dict(
        zip(ensemble.inputs, np.tile(theta.T, length))
    )
    regressors = np.column_stack([np.ones(output.size), *(columns[term] for term in terms[1:])])
    stacked = output.T.reshape(-1, 1)
    rho, kappa, zeta = (float(values[name]) for name in ("rho", "kappa", "zeta"))
    matrices = sep_cov(theta, times, rho, kappa, values["phi"], zeta)
    result = _List(
        Theta_mat=theta,
        t_vec=times,
        Y_mat=stacked,
        X_mat=regressors,
        beta_vec=values["beta"].copy(),
        kappa=kappa,
        phi_vec=values["phi"].copy(),
        zeta=zeta,
        n=length,
        rho=rho,
        p=runs,
        vecC=stacked - regressors @ values["beta"][:, None],
        par_reg=np.atleast_1d(np.asarray(par_reg, dtype=bool)),
        time_reg=bool(time_reg),
        Sigma_mats=matrices,
        Sigma_theta_inv_mat=np.linalg.inv(matrices["Sigma_theta_mat"]),
        log_likelihood=fitted.log_likelihood,
    )
    result.__dict__["native"] = fitted
    return result


def _native(emul: object) -> Emulator:
    """The emulator that a list describes, whether `emulator` made it or R did."""
    if isinstance(emul, Emulator):
        return emul
    if not isinstance(emul, Mapping):
        raise InputError("This needs the result of compat.emulator.")
    fields = _List({str(name).replace(".", "_"): value for name, value in emul.items()})
    keys = {"rho": "rho", "kappa": "kappa", "zeta": "zeta", "phi": "phi_vec", "beta": "beta_vec"}
    held = {name: np.squeeze(_part(fields, key, "The emulator")) for name, key in keys.items()}
    known = getattr(emul, "__dict__", {}).get("native")
    if known is not None and all(
        np.array_equal(np.squeeze(known.parameters[k].values), v) for k, v in held.items()
    ):
        return known
    if known is None:
        times = np.ravel(fields["t_vec"])
        output = np.reshape(fields["Y_mat"], (len(times), -1))
        ensemble = _ensemble(
            {"par": np.transpose(fields["Theta_mat"])}, {"t": times, "out": output}
        )
    else:
        ensemble = known.ensemble
    return fit(
        ensemble, parameters=held, **_options(ensemble, fields["par_reg"], fields["time_reg"])
    )


def predict(object: Mapping[str, object], theta_star: Table) -> _List:
    """Predict at one setting: `mean` (n, 1) and `covariance` (n, n).

    At a run's own setting the mean is that run, and the covariance is zero.
    """
    fitted = _native(object)
    ensemble, theta = fitted.ensemble, np.ravel(np.asarray(theta_star, dtype=float))
    if len(theta) != len(ensemble.inputs):
        raise InputError(f"theta_star needs one value for each of {listing(ensemble.inputs)}.")
    if (same := np.flatnonzero((ensemble.x == theta).all(axis=1))).size:
        series = ensemble.y[same[0], :, None].copy()
        return _List(mean=series, covariance=np.zeros((len(series), len(series))))
    prediction = fitted.predict(theta[None])
    return _List(mean=prediction.mean.values.T, covariance=prediction.covariances()[0])


def emul_predict(emul: Mapping[str, object], theta_star: Table) -> _List:
    """The older name of `predict`."""
    return predict(emul, theta_star)


def _index(value: int, count: int, name: str) -> int:
    if value not in range(1, count + 1):
        raise InputError(f"{name} counts from 1 to {count}, as in R, and cannot be {value}.")
    return int(value) - 1


def test_csv(
    final_emul: Mapping[str, object],
    num_test: int,
    plot_std: bool,
    theseed: int | None = None,
    test_runind: Table = None,
    make_plot: bool = True,
) -> _List:
    """Withhold runs and predict them. A run outside the range of the rest gets rows of NaN.

    `theseed` seeds NumPy, so it picks other runs than R does; `test_runind` names them.
    """
    fitted = _native(final_emul)
    runs = len(fitted.ensemble)
    if check_count("num_test", num_test) > runs / 2:
        raise InputError(f"At most half of the {runs} runs can be withheld. Lower num_test.")
    if test_runind is None:
        rows = np.sort(np.random.default_rng(theseed).choice(runs, num_test, replace=False))
    else:
        rows = np.array([_index(i, runs, "test_runind") for i in np.ravel(test_runind)])
        if len(rows) != num_test or (np.diff(rows) <= 0).any():
            raise InputError(f"test_runind needs {num_test} increasing run numbers.")
    if plot_std and not make_plot:
        warn("plot_std is True but make_plot is False, so nothing is drawn.")
    tables, coverage = np.full((3, num_test, fitted.ensemble.y.shape[1]), np.nan), np.nan
    rest = np.delete(fitted.ensemble.x, rows, axis=0)
    x = fitted.ensemble.x[rows]
    kept = ((x >= rest.min(axis=0)) & (x <= rest.max(axis=0))).all(axis=1)
    if kept.any():
        validation = cross_validate(fitted, holdout=rows, refit=False, extrapolate=False)
        tables[:, kept] = validation.actual, validation.mean, validation.std
        coverage = float(np.mean(np.abs(validation.standardized_errors.values) <= _BAND))
        if make_plot:
            from stilt_bayes.report import plots

            plots.withheld(validation, runs=validation.mean["run"].values, band=plot_std)
    names = ("model_out_test", "emul_out_test", "emul_std_test")
    return _List(zip(names, tables), coverage=coverage, test_runind=rows + 1)


def test_all(final_emul: Mapping[str, object], t_plot: int) -> CrossValidation:
    """Leave each run out in turn, and draw the predictions and errors at one time index.

    R returns nothing; this returns the `CrossValidation`.
    """
    from stilt_bayes.report import plots

    fitted = _native(final_emul)
    times = fitted.ensemble.output["time"].values
    time = times[_index(t_plot, len(times), "t_plot")]
    validation = cross_validate(fitted, refit=False, extrapolate=False)
    plots.predicted_vs_actual(validation, time=time)
    return validation


def rsurface_plot(
    emul: Mapping[str, object],
    parind: Table,
    parvals: Sequence[float | None],
    tind: int,
    n1: int,
    n2: int,
    zlim: tuple[float, float] | None = None,
) -> Any:
    """Draw the mean over two parameters, with the others at `parvals`. Returns the axes."""
    from stilt_bayes.report import plots

    fitted = _native(emul)
    names, times = fitted.ensemble.inputs, fitted.ensemble.output["time"].values
    pair = [names[_index(i, len(names), "parind")] for i in np.ravel(parind)]
    if len(pair) != 2 or len(parvals) != len(names):
        raise InputError(
            f"parind needs two indices, and parvals {len(names)} values with None at those."
        )
    at = {name: value for name, value in zip(names, parvals) if name not in pair}
    time = times[_index(tind, len(times), "tind")]
    return plots.surface(fitted, *pair, time=time, at=at, std=False, points=(n1, n2), limits=zlim)


def sep_cov(
    Theta_mat: Table, t_vec: Table, rho: float, kappa: float, phi_vec: Table, zeta: float
) -> _List:
    """The covariance along time, `Sigma_t_mat`, and between runs, `Sigma_theta_mat`."""
    theta, times, phi = np.asarray(Theta_mat, float), np.ravel(t_vec) * 1.0, np.ravel(phi_vec) * 1.0
    theta = theta.reshape(len(theta), -1)
    if len(phi) != theta.shape[1] or not (
        (phi > 0).all() and 0 <= rho < 1 and min(kappa, zeta) >= 0
    ):
        raise InputError(
            "sep_cov needs a positive range for each column of Theta_mat, rho from 0 to below 1, "
            "and kappa and zeta of zero or more."
        )
    order = np.argsort(times)
    with numerics():
        along = AR1(np.float64(rho), np.diff(times[order]), order).matrix()
        between = covariance(Stationary(kappa, phi, zeta), theta)
        return _List(Sigma_t_mat=np.array(along), Sigma_theta_mat=np.array(between))


# These are R's names, and no tests of this package's.
test_csv.__test__ = test_all.__test__ = False  # type: ignore[attr-defined]
