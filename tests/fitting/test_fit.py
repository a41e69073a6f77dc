"""The options of a fit."""

import dense
import numpyro.distributions as dist
import pytest

import stilt_bayes as sb


def test_holding_bounding_starting_and_priors(runs, emulator):
    part = sb.fit(runs, parameters={"phi": {"A": 0.9}, "rho": 0.0})
    assert part.parameters["phi"].values[0] == 0.9
    assert part.parameters["rho"] == 0
    assert list(part.summary()["status"][["phi[a]", "phi[b]"]]) == ["fixed", ""]
    bounded = sb.fit(runs, bounds={"rho": (0.1, 0.2)})
    assert bounded.summary().loc["rho", "status"] == "on its upper bound"
    restarted = sb.fit(runs, start=dense.values_of(emulator), starts=1)
    assert restarted.log_likelihood == pytest.approx(emulator.log_likelihood, abs=1e-4)
    again = sb.fit(runs, parameters=emulator.parameters)
    assert again.log_likelihood == pytest.approx(emulator.log_likelihood, rel=1e-9)
    assert sb.fit(runs, priors={"rho": dist.Beta(3e4, 7e4)}).parameters["rho"] == pytest.approx(
        0.3, abs=0.01
    )
    level = sb.fit(runs, parameters={"beta": {"time": 0.0}})
    assert level.parameters["beta"].sel(term="time") == 0
    assert level.converged


def test_a_fit_that_stops_early_says_so(runs):
    with pytest.warns(sb.StiltBayesWarning, match="max_iterations"):
        assert not sb.fit(runs, max_iterations=1).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"method": "mcmc"}, "map, nuts"),
        ({"trend": ["c"]}, "trend term"),
        ({"parameters": {"rho": 1.0}}, "between 0 and 1"),
        ({"parameters": {"kappa": -1}}, "kappa"),
        ({"parameters": {"phi": [1, 2, 3]}}, "one for each of a, b"),
        ({"parameters": {"sigma": 1}}, "rho, kappa"),
        ({"bounds": {"rho": (0.5, 0.2)}}, "below the upper"),
        ({"bounds": "wide"}, "stilt, scaled"),
        ({"priors": {"kappa": dist.Normal(0, 1)}}, "truncate"),
        ({"priors": {"kappa": 3}}, "NumPyro distribution"),
        ({"regions": 2}, "only of: mixture"),
        ({"chains": 0}, "at least 1"),
        ({"tolerance": -1}, "positive"),
    ],
)
def test_bad_options_are_refused(runs, options, words):
    with pytest.raises(sb.InputError, match=words):
        sb.fit(runs, **options)
