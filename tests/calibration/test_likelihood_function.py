"""`likelihood`, in a user's own NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from conftest import SEEN, TIME, X, Y, calibrated, quietly
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.ensemble.inputs.distributions import Stated, element_of
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.tabulated import distribution_of

POINT = {"a": 0.4, "b": 16.0, "error_factor": 1.0}


def model_of(loglik):
    def model():
        values = {name: numpyro.sample(name, prior) for name, prior in loglik.priors.items()}
        numpyro.factor("observations", loglik(values))

    return model


def test_it_is_what_calibrate_samples(emulator, float64):
    loglik = sb.likelihood(emulator, SEEN)
    found = calibrated()
    draws = {name: column.to_numpy() for name, column in found.to_dataframe().items()}
    assert np.ptp(draws.pop("error_growth")) == 0  # which is held
    assert set(loglik.priors) == set(draws)
    # The sampler's density is that of the priors' normal scores.
    scores = [stats.norm.ppf(prior.cdf(draws[name])) for name, prior in loglik.priors.items()]
    lp = jax.jit(jax.vmap(loglik))(draws) + stats.norm.logpdf(scores).sum(axis=0)
    assert np.ptp(found.data["stat_lp"].values.ravel() - lp) < 1e-6


def test_it_says_what_it_needs(emulator):
    loglik = sb.likelihood(emulator, SEEN, discrepancy=False)
    with pytest.raises(sb.InputError, match=r"float64.*numpyro.enable_x64\(\)"):
        loglik(POINT)
    with jax.enable_x64(True):
        for values, words in (
            ({"a": 0.4, "b": 16.0}, "needs a value of error_factor"),
            (POINT | {"c": 1.0}, "does not take c"),
            (POINT | {"a": np.ones(3)}, "jax.vmap"),
            ([0.4, 16.0], "takes a dict"),
        ):
            with pytest.raises(sb.InputError, match=words):
                loglik(values)
        assert loglik(POINT | {"a": 1.01}) == -np.inf
        beyond = sb.likelihood(emulator, SEEN, discrepancy=False, extrapolate=True)
        assert -np.inf < beyond(POINT | {"a": 1.01}) < beyond(POINT) == loglik(POINT)
    with pytest.raises(sb.InputError, match="second factor"):
        sb.likelihood(emulator, SEEN, priors=SEEN.set_axis(["a", "b", "c"], axis=1))


@pytest.mark.slow
def test_it_keeps_the_inputs_relations(float64):
    design = {"a": X[:, 0], "b": X[:, 1], "rest": 1 - X[:, 0]}
    with quietly():
        emulator = sb.fit(sb.Ensemble(design, Y, TIME, where=["a + rest == 1", "log(b) < 2.5 + a"]))
        loglik = sb.likelihood(emulator, SEEN, discrepancy=False)
    (share,) = {"a", "rest"} & set(loglik.priors)
    found = [
        jax.jit(loglik)({share: a if share == "a" else 1 - a, "b": 16.0, "error_factor": 1.0})
        for a in (0.4, 0.7, 0.2)
    ]
    assert found[0] > found[1] > found[2] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["student", "negative_binomial"])
def test_its_gradient_is_its_slope(emulator, noise, float64):
    seen = SEEN.drop(columns="sd").assign(value=["<6", *np.round(SEEN["value"][1:] + TIME[1:] % 2)])
    with quietly():
        loglik = sb.likelihood(emulator, seen, noise=noise)
    draws = {name: prior.sample(jax.random.key(0), (99,)) for name, prior in loglik.priors.items()}
    point = {name: float(np.quantile(values, 0.6)) for name, values in draws.items()}
    slopes = jax.jit(jax.grad(loglik))(point)
    for name, value in point.items():
        low, high = (loglik(point | {name: value * (1 + step)}) for step in (-1e-5, 1e-5))
        assert slopes[name] * value == pytest.approx(float(high - low) / 2e-5, rel=1e-4, abs=1e-5)


@pytest.mark.slow
def test_nuts_agrees_with_calibrate_and_svi_and_predictive_run(emulator, float64):
    seen = SEEN.assign(value=SEEN["value"] + (TIME == 2004), sd=0.05)
    options = {"noise": "student", "discrepancy": False, "priors": {"b": stats.norm(15.5, 0.5)}}
    model = model_of(sb.likelihood(emulator, seen, **options))
    sampler = MCMC(
        NUTS(model, dense_mass=True), num_warmup=300, num_samples=2000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    ours, draws = sb.calibrate(emulator, seen, **options).to_dataframe(), sampler.get_samples()
    for name, column in ours.items():
        error = np.sqrt(1 / numpyro.diagnostics.effective_sample_size(draws[name][None]) + 1 / 1000)
        for level in (0.1, 0.5, 0.9):
            share = np.mean(draws[name] < column.quantile(level))
            assert abs(share - level) < 3.5 * error * np.sqrt(level * (1 - level))
    guide = autoguide.AutoNormal(model)
    fit = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(
        jax.random.key(0), 1500, progress_bar=False
    )
    assert abs(guide.median(fit.params)["a"] - ours["a"].mean()) < ours["a"].std()
    assert Predictive(model, num_samples=50)(jax.random.key(0))["b"].std() == pytest.approx(
        0.5, abs=0.15
    )


def test_an_inputs_prior_becomes_a_numpyro_distribution(float64):
    cut = distribution_of(Marginal.stated(Stated.of(stats.norm(1, 2), "x"), (0, 5)), "x")
    exact, x = stats.truncnorm(-0.5, 2, 1, 2), np.array([0.1, 2, 4.9, 5.1])
    np.testing.assert_allclose(cut.log_prob(x), exact.logpdf(x), atol=1e-4)
    assert stats.kstest(cut.sample(jax.random.key(0), (2000,)), exact.cdf).pvalue > 0.01
    assert np.exp(distribution_of(Marginal.counting(range(2, 6), "n"), "n").log_prob(3)) == 0.25
    even = distribution_of(Marginal.counting(range(2, 7, 2), "n"), "n")
    np.testing.assert_allclose(even.probs, np.array([0, 0, 1, 0, 1, 0, 1]) / 3)
    with pytest.raises(sb.InputError, match="fixed="):
        distribution_of(Marginal(0.5, 2.0, levels=np.array([0.5, 2.0])), "x")
    for each in (dist.LogNormal(np.arange(2.0), 3.0), dist.LogNormal(1.0, 3.0).expand((2,))):
        one = element_of(each, (2,), (1,))
        assert one.sample(jax.random.key(0)).shape == ()
        assert one.log_prob(2.0) == pytest.approx(each.log_prob(2.0)[1])
