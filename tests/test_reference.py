"""Agreement with R stilt and R emulator, and results on other people's ensembles."""

import decimal
import json

import numpy as np
import pandas as pd
import pytest

import stilt_bayes as sb
from stilt_bayes import compat

CASES = [
    "toy_paper",
    "toy_constant",
    "toy_linear",
    "korea_paper",
    "korea_fixed",
    "sicopolis_paper",
    "toy_step_five",
    "uvic_given",
]


@pytest.fixture
def cases(shared):
    return json.loads((shared / "reference" / "stilt.json").read_text())


def r_lists(runs, stretch=1):
    return {"par": runs.design.values.T, "parnames": runs.inputs}, {
        "t": runs.output["time"].values * stretch,
        "out": runs.output.values.T,
    }


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_compat_agrees_with_r_at_its_parameters(name, cases, real):
    case = cases[name]
    lists = r_lists(real(case["ensemble"]), case.get("time_multiplier", 1))
    held = {key: case[key] for key in ("rho", "kappa", "zeta", "phi", "beta")}
    emul = compat.emulator(*lists, case["par_reg"], case["time_reg"], 1, 1, parameters=held)
    at = case["time_index"]
    assert emul.log_likelihood == pytest.approx(case["log_likelihood"], rel=1e-6)
    # In toy_paper a variance of 0.004 is left of 1,076, and R's own figures carry rounding of 1e-5.
    # The next test holds ours to the exact ones there.
    spread = 5e-5 if name == "toy_paper" else 1e-6
    for wanted in case["predictions"]:
        found = compat.predict(emul, wanted["theta"])
        np.testing.assert_allclose(found.mean[at, 0], wanted["mean"], rtol=1e-6)
        np.testing.assert_allclose(
            np.sqrt(np.diag(found.covariance))[at], wanted["std"], rtol=spread
        )
        assert found.covariance[0, -1] == pytest.approx(wanted["covariance_first_last"], rel=spread)
    wanted = case["holdout"]
    numbers = np.add(wanted["run_index"], 1)
    found = compat.test_csv(emul, len(numbers), False, test_runind=numbers, make_plot=False)
    np.testing.assert_allclose(
        found.emul_out_test[:, at], np.array(wanted["mean"], float), rtol=1e-6
    )
    np.testing.assert_allclose(
        found["emul.std.test"][:, at], np.array(wanted["std"], float), rtol=spread
    )
    assert found.coverage == pytest.approx(wanted["coverage"], rel=1e-6)


def test_toy_variances_equal_those_of_50_digit_arithmetic(cases):
    case, theta = cases["toy_paper"], [*range(21), 2.5]
    held = {key: case[key] for key in ("rho", "kappa", "zeta", "phi", "beta")}
    found = sb.fit(sb.datasets.toy(), trend=["time"], parameters=held).predict(theta[-1])
    with decimal.localcontext(prec=50):
        rho, kappa, zeta, phi = (decimal.Decimal(np.ravel(held[k])[0]) for k in list(held)[:4])
        rows = np.array(
            [
                [
                    kappa * (-((decimal.Decimal(a - b) / phi) ** 2)).exp() + zeta * (a == b)
                    for b in theta
                ]
                for a in theta
            ]
        )
        while len(rows) > 1:
            rows = rows[1:, 1:] - np.outer(rows[1:, 0], rows[0, 1:]) / rows[0, 0]
        exact = float((rows[0, 0] / (1 - rho**2)).sqrt())
    np.testing.assert_allclose(found.std, exact, rtol=1e-7)
    assert case["predictions"][0]["std"][0] != pytest.approx(exact, rel=5e-6)


@pytest.mark.parametrize("name", CASES[:6])
def test_compat_fits_at_least_as_well_as_r(name, cases, real):
    case = cases[name]
    arguments = [case[key] for key in ("par_reg", "time_reg", "kappa0", "zeta0")]
    emul = compat.emulator(
        *r_lists(real(case["ensemble"])), *arguments, fix_betas=case["fix_betas"]
    )
    assert emul.log_likelihood >= case["log_likelihood"] - 1e-3


@pytest.mark.slow
def test_korea_and_uvic(real):
    assert (
        sb.fit(real("korea"), trend=["sigma", "time"], fix_trend=False).log_likelihood >= -858.4463
    )
    uvic = sb.fit(real("uvic"))
    assert uvic.converged
    assert "scaled bounds" in uvic.notes[0]


@pytest.mark.slow
def test_sicopolis_gives_the_papers_answer_in_any_units(real, cases):
    runs = real("sicopolis")
    emulator = sb.fit(runs)
    assert emulator.log_likelihood == pytest.approx(-485611.17, abs=0.005)
    paper = [0.999989, 5829746.77, 41528.99, 13.476403, 20.100261, 199.578404, 5.723128, 10.901509]
    np.testing.assert_allclose(emulator.summary()["value"][:8], paper, rtol=1e-3)
    withheld = cases["sicopolis_paper"]["holdout"]["run_index"]
    assert sb.cross_validate(
        emulator, holdout=withheld, extrapolate=False
    ).coverage == pytest.approx(0.9768, abs=5e-5)
    assert 'model="adaptive"' in str(emulator)
    assert "adaptive" in sb.cross_validate(emulator).warnings[0]

    x, y, time = runs.design.values, runs.output.values, runs.output["time"].values
    points, stretch = (x[:8] + x[8:16]) / 2, np.array([1e-6, 1, 1e6, 86400, 0.01])
    wanted = emulator.predict(points)
    for factor in (1e-9, 1 / 361800, 1e12):
        found = sb.fit(sb.Ensemble(x * stretch + 7 * stretch, y * factor, time * 3.156e7)).predict(
            (points + 7) * stretch
        )
        assert (
            np.abs((found.mean.values / factor - wanted.mean.values) / wanted.std.values).max()
            < 0.02
        )
        np.testing.assert_allclose(found.std / factor, wanted.std, rtol=0.02)


def test_conjugate_agrees_with_bacco(shared, real):
    wanted = json.loads((shared / "reference" / "bacco.json").read_text())
    runs = real("goldstein", "scalar_outputs.csv", variable=wanted["output"])
    x, y = runs.design.values, runs.output.values
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    train = sb.Ensemble(x[:27], y[:27])
    emulator = sb.fit(
        train, model="conjugate", parameters={"phi": np.power(wanted["B_diagonal"], -0.5)}
    )
    for ours, theirs in (("beta", "beta"), ("beta_std", "beta_std"), ("sigma2", "sigma_squared")):
        np.testing.assert_allclose(emulator.parameters[ours], wanted[theirs], rtol=1e-6)
    assert emulator.log_likelihood == pytest.approx(wanted["log_scales_likelihood"], rel=1e-6)
    table = pd.DataFrame(wanted["predictions"])
    found = emulator.predict(x[table["row_index"]], extrapolate=True)
    np.testing.assert_allclose(found.mean, table["mean"], rtol=1e-6)
    np.testing.assert_allclose(found.std[1:], table["std"][1:], rtol=1e-6)
    assert found.std[0] < 1e-6  # at a run, where R's figure is rounding too
    mean = sb.fit(train, model="conjugate").predict(x[27:], extrapolate=True).mean.values
    assert np.sqrt(np.mean((mean - y[27:]) ** 2)) <= 0.159


@pytest.mark.slow
def test_cheap_levels_help_on_genie(real):
    levels = [real("genie", "scalar_outputs.csv", variable=f"level{i}") for i in (1, 2, 3)]
    alone = sb.cross_validate(sb.fit(levels[-1]), refit=True).rmse
    assert sb.cross_validate(sb.fit_levels(levels), refit=True).rmse < alone / 2


@pytest.mark.slow
def test_the_mixture_beats_its_peers_on_the_wavy_designs(shared):
    def wavy(x):
        return np.sin(1 / np.prod(0.7 * x + 0.3, axis=1))

    grid, scores = (np.argwhere(np.ones((30, 30))) + 0.5) / 30, []
    truth = wavy(grid)
    designs = pd.read_csv(shared / "reference" / "wavy_designs.csv")
    for _, x in designs.groupby("design")[["x1", "x2"]]:
        for model in ("mixture", "stilt"):
            found = sb.fit(sb.Ensemble(x.to_numpy(), wavy(x.to_numpy())), model=model).predict(
                grid, extrapolate=True
            )
            lower, upper = (end.values for end in found.interval())
            miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
            scores.append(
                [
                    np.mean(upper - lower + 40 * miss),
                    np.sqrt(np.mean((found.mean.values - truth) ** 2)),
                ]
            )
    mixture, stationary = np.reshape(scores, (10, 2, 2)).mean(axis=0)
    assert mixture[0] < min(0.927, stationary[0])
    assert mixture[1] <= 0.21


ORIGINALS = {
    "toy": (["Data.1D.par.RData", "Data.1D.model.RData"], {}),
    "korea": (["Data.AR1Korea.par.RData", "Data.AR1Korea.model.RData"], {}),
    "sicopolis": (["Data.Sicopolis.par.RData", "Data.Sicopolis.model.RData"], {}),
    "uvic": (["Data.UVic.par.RData", "Data.UVic.model.RData"], {}),
    "diamond": (
        ["humanity_model.rda"],
        {"design_variable": "humanity.X", "variable": "humanity.Y"},
    ),
    "neddermeyer": (["neddTemp.mat"], {"design_variable": "Xlhs", "variable": "ye"}),
    "pism_hindcast": (
        ["gris_ragis_ocean_simple_lhs_50_w_posterior.csv", "ts_*.nc"],
        {"variable": "grounding_line_flux"},
    ),
    "copper": (["Cu-Cu_Thomas.design.ptw.1000.txt", "../output.csv"], {}),
    "pism_sea_level": (["lhs_samples_500.csv", "../output.csv"], {}),
}


@pytest.mark.parametrize("name", ORIGINALS)
def test_published_files_read_as_their_clean_copies(name, shared, real):
    files, options = ORIGINALS[name]
    found = sb.read_ensemble(
        *(shared / "ensembles" / name / "original" / file for file in files), **options
    )
    clean = real(name)
    np.testing.assert_allclose(found.design, clean.design, rtol=1e-12)
    np.testing.assert_allclose(found.output, clean.output, rtol=1e-12, atol=1e-14)
    if name != "diamond":  # its file has no times
        np.testing.assert_allclose(found.axis.values, clean.axis.values, rtol=1e-12)


def test_the_hindcasts_long_table_and_its_run_that_stops_early(shared, real):
    folder = shared / "ensembles" / "pism_hindcast" / "original"
    files = folder / ORIGINALS["pism_hindcast"][0][0], folder / "test_scalar_YM.csv"
    with pytest.raises(sb.InputError, match="grounding_line_flux.*limnsw.*variable="):
        sb.read_ensemble(*files)
    long = sb.read_ensemble(*files, variable="grounding_line_flux")
    assert long.output.shape == (24, 3)
    assert long.output.attrs["units"] == "Gt year-1"
    assert long.output.values[1, 0] == -621.2099698962929
    monthly = real("pism_hindcast", "output_mass_monthly.csv")
    assert len(monthly) == 23
    assert "early end" in str(monthly)
    assert (monthly.axis.gaps() == 1).all()
    assert np.isfinite(sb.cross_validate(sb.fit(monthly)).crps)
