"""The report's opening, and its paragraph of methods."""

import re
from dataclasses import replace

import jax
import numpyro.distributions as dist
import pytest
from conftest import BRIEF, MODELS, ROOT, SEEN, fitted, quietly
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.ensemble.inputs.distributions import name_of
from stilt_bayes.report import methods
from stilt_bayes.report.opening import opening
from stilt_bayes.support.summary import Grade

CITATION = r"[A-Z][\w' ]+(?: et al\.)? (?:19|20)\d\d(?=[;)])"


def checked(emulator, **results):
    """The paragraph, once it is seen that all that it cites is listed."""
    text = methods.paragraph(emulator, results)
    assert len(methods.references(text)) == len(set(re.findall(CITATION, text))) > 1
    return text


@pytest.fixture(scope="module")
def calibration():
    priors = {"a": dist.Normal(0.4, 0.1), "b": (12, 18)}
    with quietly():
        return sb.calibrate(fitted(), SEEN, priors=priors, seed=7, **BRIEF)


@pytest.mark.parametrize("model", MODELS)
def test_each_model_is_named_with_its_paper(model):
    papers = ["Olson", "unpublished", "Oakley", "2 regions (Volodina", "O'Hagan 2000"]
    text = checked(fitted(model))
    assert [paper in text for paper in papers] == [other == model for other in MODELS]


def test_nuts_gives_its_settings_and_admits_its_failure():
    text = checked(fitted("stilt", "nuts"))
    for words in ("No-U-Turn", "2 chains × 25 draws", "warmup=50", "did not converge"):
        assert words in text


def test_it_describes_this_very_analysis_also_from_files(emulator, calibration, tmp_path):
    results = {
        "validation": sb.cross_validate(emulator, folds=4, seed=3),
        "calibration": calibration,
        "history_match": sb.history_match(emulator, SEEN, discrepancy=0.25, cutoff=4),
        "sensitivity": sb.sensitivity(emulator, fixed={"b": 15}, samples=64),
    }
    text = checked(emulator, **results)
    for words in (
        "20 runs",
        "4 folds",
        f"{results['validation'].coverage:.1%}",
        "12 observations, with normal noise",
        "a Normal(loc=0.4, scale=0.1)",
        "b (m) uniform from 12 to 18",
        "exceeded 4",
        "was 0.25",
        "b (m) held at 15",
        "3 for the validation; 7 for the calibration",
        f"JAX {jax.__version__}",
        "The sampler did not converge",
    ):
        assert words in text
    assert "99% of held-out" not in text  # the cutoff was the user's
    for kind, result in results.items():
        result.save(tmp_path / f"{kind}.nc")
    loaded = {kind: sb.load(tmp_path / f"{kind}.nc") for kind in results}
    assert methods.paragraph(loaded["calibration"].emulator, loaded) == text


def test_versions_are_those_that_made_each_result(emulator, calibration):
    made = {**calibration.settings["provenance"], "versions": {"JAX": "0.0.1"}}
    earlier = replace(calibration, settings={**calibration.settings, "provenance": made})
    assert "JAX 0.0.1 for the calibration" in checked(emulator, calibration=earlier)


@pytest.mark.parametrize(
    "path",
    [  # all that were saved before priors and versions were recorded
        *sorted(ROOT.glob("tests/samples/format[12]/*calibration*.nc")),
        ROOT / "tests/samples/format3/joint_calibration.nc",
        ROOT / "tests/samples/format3/two_series_calibration.nc",
    ],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_what_an_earlier_format_lacks_is_not_made_up(path):
    found = sb.load(path)
    text = checked(found.emulator, calibration=found)
    assert "priors were not recorded" in text
    assert "not recorded for the calibration" in text
    assert jax.__version__ not in text


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (stats.loguniform(1e-3, 1), "scipy.stats.loguniform(0.001, 1)"),
        (stats.norm(3, scale=2), "scipy.stats.norm(3, scale=2)"),
        (stats.Normal(mu=3, sigma=2), "Normal(mu=3.0, sigma=2.0)"),
        (dist.LogNormal(1, 0.5), "LogNormal(loc=1, scale=0.5)"),
        (dist.TruncatedNormal(3, 2, low=1), "(base_dist=Normal(loc=3, scale=2), low=1)"),
    ],
)
def test_a_distribution_is_spelled_with_its_parameters(given, words):
    assert words in name_of(given)


def test_the_verdict_is_the_worst_of_all_results(emulator, calibration):
    validation = sb.cross_validate(emulator)
    assert opening(emulator, {"validation": validation}).verdict.grade > Grade.BAD
    top = opening(emulator, {"validation": validation, "calibration": calibration})
    assert top.verdict.grade is Grade.BAD
    assert top.verdict.words.startswith("Do not rely on the calibration yet")
    assert set(calibration.warnings) <= set(top.warnings)
    assert "best constrained" in top.answer
