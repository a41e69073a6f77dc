"""A model that is added through the registry alone works everywhere."""

import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from conftest import ROOT, make, quietly, simulate

import stilt_bayes as sb
from stilt_bayes.gp.conditioning import Block
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Stationary
from stilt_bayes.gp.runtime import pytree, static
from stilt_bayes.inference.estimates import estimate
from stilt_bayes.inference.map import maximise
from stilt_bayes.inference.problem import Problem
from stilt_bayes.inference.sites import log_normal
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import Model, Outcome
from stilt_bayes.models.common.surrogate import design_of
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.validation.compare_models import compare_models


def powers(x, degree):
    return jnp.hstack([jnp.ones((len(x), 1)), *(x**k for k in range(1, degree + 1))])


def tiny_model(residuals, priors):
    sd = numpyro.sample("sd", priors["sd"])
    numpyro.factor("output", dist.Normal(0, sd).log_prob(residuals).sum())


@pytree
class TinySurrogate:
    """A polynomial in each input, as a Gaussian process whose kernel is all noise."""

    parameters = ("sd",)

    features: object
    x: object
    y: object
    degree: int = static()

    @classmethod
    def build(cls, ensemble, constants):
        x, features = design_of(ensemble)
        return cls(features, x, ensemble.y, int(constants["degree"]))

    def condition(self, values):
        z = self.features(self.x)
        kernel = Stationary(0.0, jnp.ones(z.shape[1]), values["sd"] ** 2)
        return Block.condition(kernel, z, powers(z, self.degree))

    def forecast(self, block, query):
        z = self.features(query.x)
        weights, spread, noise = query.krige(block, z, powers(z, self.degree))
        along = Patterns(jnp.eye(self.y.shape[1]))
        return Forecast(weights @ self.y, (Term(spread, noise, along),))


class Tiny(Model):
    name = "tiny"
    surrogate = TinySurrogate
    options = ("degree",)
    if_narrow = "Raise degree=."

    def fit(self, options, ensemble):
        degree, (x, features) = options.of_model.get("degree", 1), design_of(ensemble)
        terms = np.asarray(powers(features(x), degree))
        residuals = ensemble.y - terms @ np.linalg.lstsq(terms, ensemble.y)[0]
        problem = Problem(tiny_model, residuals, {"sd": log_normal(0.1, 2.0)}, residuals.size)
        mode = maximise(problem, [{"sd": 0.1}], options.search())
        result = estimate(problem, mode, options.sampling)
        return Outcome(result, {"sd": ()}, {}, xr.Dataset({"degree": degree}), [])


@pytest.fixture
def tiny(runs, monkeypatch):
    monkeypatch.setitem(REGISTRY, "tiny", Tiny())
    return sb.fit(runs, model="tiny", degree=3)


def test_its_own_option_is_taken_and_refused_elsewhere(tiny, runs):
    assert tiny.parameters["sd"] < 0.5 * sb.fit(runs, model="tiny").parameters["sd"]
    with pytest.raises(sb.InputError, match="only of: tiny"):
        sb.fit(runs, degree=3)
    with pytest.raises(sb.InputError, match="Did you mean 'degree'"):
        sb.fit(runs, model="tiny", degre=3)


@pytest.mark.slow
def test_it_is_validated_and_compared(tiny, runs):
    for refit in (False, True):
        assert sb.cross_validate(tiny, folds=4, refit=refit).explained > 0.9
    assert set(compare_models(runs, ["tiny", "stilt"]).index) == {"tiny", "stilt"}
    narrow = sb.Emulator(Predictive(runs, (replace(tiny.fit, parameters=tiny.parameters / 10),)))
    assert sb.cross_validate(narrow).warnings[0].endswith("Raise degree=.")


def test_it_is_saved(tiny, points, tmp_path, monkeypatch):
    tiny.save(path := tmp_path / "e.nc")
    loaded = sb.load(path)
    assert loaded.fit.options.of_model == {"degree": 3}
    xr.testing.assert_identical(loaded.predict(points).std, tiny.predict(points).std)
    monkeypatch.delitem(REGISTRY, "tiny")
    with pytest.raises(sb.InputError, match="no model 'tiny'"):
        sb.load(path)


@pytest.mark.slow
def test_it_is_calibrated_and_reported(tiny, points, tmp_path):
    time = make()[2]
    seen = {"time": time, "value": simulate(points[:1], time)[0], "sd": 0.05}
    with quietly():
        found = sb.calibrate(tiny, seen, discrepancy=False, chains=1, draws=100, warmup=100)
    assert found.best["a"] == pytest.approx(0.3, abs=0.1)
    page = sb.report(tiny, tmp_path / "r.html", calibration=found).read_text("utf-8")
    assert "the tiny model" in page
    assert "<h2>Calibration" in page


def test_no_file_outside_the_models_tests_a_name():
    names = "|".join(REGISTRY)
    test = re.compile(rf"""(==|!=| in) [(\[{{]?["']({names})["']""")
    assert test.search('if emulator.model in ("stilt", "mixture"):')
    sources = set((ROOT / "stilt_bayes").rglob("*.py")) - set(ROOT.glob("*/models/**/*.py"))
    assert [path.name for path in sources if test.search(path.read_text("utf-8"))] == []
