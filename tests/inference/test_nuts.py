"""The posterior: against quadrature, by simulation, and its diagnostics."""

import dense
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from conftest import HELD, ROOT, SHORT, fitted, labelled, make, quietly
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.inference import arviz, diagnostics


@pytest.mark.slow
def test_the_posterior_agrees_with_quadrature():
    x, y, time = make(runs=5, times=3, noise=0.3)
    held, bounds = {"zeta": 0.1, "phi": HELD["phi"]}, {"rho": (0, 0.9), "kappa": (0.01, 3)}
    with quietly():
        emulator = sb.fit(
            labelled(x, y, time), method="nuts", parameters=held, bounds=bounds, draws=2000
        )
    terms, rows = dense.regressors(x, time), []
    for rho in (np.arange(45) + 0.5) * 0.02:
        for kappa in 0.01 + (np.arange(100) + 0.5) * 0.0299:
            sigma = dense.covariance(x, time, held | {"rho": rho, "kappa": kappa})
            weighted = np.linalg.solve(sigma, terms).T
            inverse = np.linalg.inv(weighted @ terms)
            beta = inverse @ weighted @ y.ravel()
            error = y.ravel() - terms @ beta
            deviance = (
                np.linalg.slogdet(sigma)[1]
                - np.linalg.slogdet(inverse)[1]
                + error @ np.linalg.solve(sigma, error)
            )
            rows.append([-deviance / 2, rho, kappa, beta[1], inverse[1, 1]])
    log_weight, *columns, extra = np.transpose(rows)
    weights, table = np.exp(log_weight - log_weight.max()), emulator.summary()
    for name, values, more in zip(("rho", "kappa", "beta[a]"), columns, (0, 0, extra)):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2 + more, weights=weights))
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.07 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.06)


@pytest.mark.slow
def test_ranks_are_uniform(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    from posterior import ranks

    with quietly():
        found = ranks(60)
    for values in found.values():
        assert stats.chisquare(np.bincount(values // 10, minlength=5)).pvalue > 0.002


def test_predictions_are_the_mixture_of_the_draws(points):
    emulator, (x, y, time) = fitted("stilt", "nuts"), make()
    each = [
        dense.predict(x, y, time, dense.values_of(emulator, chain=c, draw=d), points[0])
        for c, d in np.ndindex(2, 25)
    ]
    means, covariances = map(np.array, zip(*each))
    found, between = emulator.predict(points), np.cov(means.T, bias=True)
    np.testing.assert_allclose(found.mean[0], means.mean(axis=0), rtol=1e-7)
    np.testing.assert_allclose(found.covariance()[0], covariances.mean(axis=0) + between, rtol=1e-4)
    np.testing.assert_allclose(
        found.parameter_share[0], np.diag(between) / found.std[0] ** 2, rtol=1e-3
    )
    law = stats.norm(means, np.einsum("dii->di", covariances) ** 0.5)
    np.testing.assert_allclose(law.cdf(found.quantile(0.9)[0].values).mean(axis=0), 0.9, atol=1e-4)


def test_chains_are_seeded_and_short_ones_warn(runs):
    with pytest.warns(sb.StiltBayesWarning) as caught:
        again = sb.fit(runs, **SHORT)
    assert any(
        "ESS" in str(warning.message) and "draws=" in str(warning.message) for warning in caught
    )
    assert not again.converged
    xr.testing.assert_identical(again.parameters, fitted("stilt", "nuts").parameters)
    with quietly():
        assert not sb.fit(runs, **SHORT, seed=1).parameters.equals(again.parameters)


@pytest.mark.slow
def test_toy_converges_with_defaults_and_says_that_its_nugget_piles_up():
    with pytest.warns(sb.StiltBayesWarning, match=r"bound of zeta \(lower\)"):
        emulator = sb.fit(sb.datasets.toy(), method="nuts")
    table, data = emulator.summary(), emulator.to_arviz()
    assert emulator.converged
    assert table["r_hat"].max() < 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() > 400
    assert {"energy", "diverging", "tree_depth"} <= set(data["sample_stats"].data_vars)
    assert data["posterior"]["phi"].dims == ("chain", "draw", "input")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on new pandas
def test_arviz_compares_fits(runs):
    with quietly():
        poor = sb.fit(runs, **SHORT, parameters={"phi": [0.01, 0.1]})
    table = arviz.library().compare(
        {"poor": poor.to_arviz(), "good": fitted("stilt", "nuts").to_arviz()}
    )
    assert table.index[0] == "good"


def test_a_prior_on_beta_is_sampled_and_saved(runs, tmp_path):
    prior = dist.Normal(np.array([0, 1, 0, 0.0]), np.array([1e3, 1e-3, 1, 1]))
    with quietly():
        emulator = sb.fit(runs, **SHORT, priors={"beta": prior})
    assert emulator.parameters["beta"].sel(term="a").mean() == pytest.approx(1, abs=2e-3)
    assert emulator.parameters["beta"].sel(term="a").std() == pytest.approx(1e-3, rel=0.5)
    emulator.save(tmp_path / "e.nc")
    np.testing.assert_array_equal(
        sb.load(tmp_path / "e.nc").fit.options.priors["beta"].scale, prior.scale
    )


@pytest.mark.parametrize("fault", [None, "R-hat", "ESS", "divergence", "BFMI"])
def test_each_fault_has_its_own_warning(fault):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "r_hat": [1.05 if fault == "R-hat" else 1.0],
            "ess_bulk": 900,
            "ess_tail": 90 if fault == "ESS" else 900,
        }
    )
    energy = random.standard_normal((4, 500))
    columns = {
        "energy": energy.cumsum(axis=1) if fault == "BFMI" else energy,
        "diverging": energy > (2 if fault == "divergence" else 9),
    }
    found = diagnostics.problems(
        table, xr.Dataset({k: (("chain", "draw"), v) for k, v in columns.items()})
    )
    assert [fault in text and "=" in text for text in found] == [True] * (fault is not None)
