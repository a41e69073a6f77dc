"""Results say what was found, whether to trust it, and what to do next, on one screen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from choices import calibration_of_warming
from conftest import (
    MODELS,
    ROOT,
    SEEN,
    TIME,
    X,
    Y,
    calibrated,
    fitted,
    labelled,
    make,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import stilt_bayes as sb
from stilt_bayes.cli import summaries
from stilt_bayes.report.emulator_plots import surface_data
from stilt_bayes.support import printing
from stilt_bayes.support.notes import left_out
from stilt_bayes.support.summary import (
    Grade,
    Summary,
    Verdict,
    spelt_out,
    summary_of,
    together,
    with_care,
)

SCREEN = 24  # lines


def check(result, opening):
    lines = str(result).splitlines()
    trust, after = (
        next(i for i, line in enumerate(lines) if line.startswith(label))
        for label in ("Trust:", "Next:")
    )
    assert opening in lines[0]
    assert 0 < trust < after >= len(lines) - 3
    assert len(lines) <= SCREEN
    assert max(map(len, lines)) <= printing.WIDTH


def test_every_kind_of_result_leads_with_its_answer(emulator, runs, points):
    prediction = emulator.predict(points)
    calibration = calibrated()
    check(runs, "20 runs")
    check(prediction, "Prediction of heat")
    check(prediction.derive("max()"), "max()")
    check(sb.cross_validate(emulator), "of the variance is explained")
    check(calibration, "The best constrained input")
    check(calibration.predict(), "heat (K) at 2011")
    check(sb.history_match(emulator, SEEN), "is not ruled out")
    check(sb.sensitivity(emulator, samples=64), "matters most")
    check(sb.propagate(emulator, samples=64), "95% interval")
    # So few draws cannot converge, and nothing that is built on them may hide it.
    for result in (calibration, calibration.predict(), calibration.predict().derive("max()")):
        assert "Do not rely on it yet: the sampler did not converge" in str(result)


@pytest.mark.parametrize("model", MODELS)
def test_an_emulator_leads_with_its_accuracy(model):
    check(emulator := fitted(model), "of the variance between runs")
    x, y, _ = make(200, seed=1)
    x, y = x[inside := ~emulator.ensemble.space.outside(x).any(axis=1)], y[inside]
    true = np.sqrt(np.mean((emulator.predict(x).mean.values - y) ** 2))
    assert true / 3 < emulator.fit.accuracy.rmse < 3 * true


def test_the_accuracy_is_that_of_leave_one_out(emulator):
    found, wanted = emulator.fit.accuracy, sb.cross_validate(emulator)
    assert found[:3] == pytest.approx((wanted.explained, wanted.rmse, wanted.coverage))


def test_the_adaptive_model_keeps_its_parameters_for_the_details():
    summary = summary_of(fitted("adaptive"))
    assert "kappa" not in summary.text()
    lines = summary.opening(verbose=True)
    assert all(any(name in line for line in lines) for name in fitted("adaptive").summary().index)
    assert "intervals hold" not in summary.text()  # they were sized on these errors, so they must


def test_few_runs_and_noise_are_not_passed_off_as_accuracy():
    emulator = sb.fit(labelled(*make(8)))
    assert "cross_validate" in summary_of(sb.sensitivity(emulator, samples=4096)).step.python
    few = summary_of(emulator)
    assert "at best" in few.answer
    assert "cross_validate" in few.step.python
    noise = np.random.default_rng(0).standard_normal(Y.shape)
    assert summary_of(sb.fit(labelled(X, noise, TIME))).verdict.grade is Grade.CARE


def test_an_extrapolation_says_so_also_in_what_is_derived_and_saved(emulator, tmp_path):
    outside = emulator.predict([[0.5, 15], [3, 15]], extrapolate=True)
    outside.derive("max()").save(tmp_path / "peak.nc")
    for found in (outside, sb.load(tmp_path / "peak.nc")):
        assert summary_of(found).verdict.grade is Grade.BAD
        assert "1 of 2 points" in str(found)


def test_separate_modes_are_shown_in_place_of_their_mean(points):
    calibration = sb.load(ROOT / "tests" / "samples" / "format2" / "calibration.nc")
    assert "mode" not in str(calibration).split()
    two = calibration.data.drop_dims("mode").assign(
        modes=(("mode", "input"), points[:2]), mode_share=("mode", [0.6, 0.4])
    )
    text = str(replace(calibration, data=two))
    assert text.startswith("2 separate sets of inputs")
    assert "95% interval" not in text


def test_only_plain_remarks_are_cut_short():
    remarks, doubts = [f"Remark {i}." for i in range(20)], [f"Doubt {i}." for i in range(20)]
    summary = Summary("An answer.", notes=[*remarks, left_out("run 7")], warnings=doubts)
    assert all(text in summary.text() for text in (*doubts, "Left out run 7", "14 more notes"))
    assert summary.told(None) == summary.notes


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e6, 1e6), st.integers(-12, 12), st.floats(1, 10))
def test_rounding_loses_nothing_of_an_interval(offset, power, size):
    width = size * 10.0**power
    ends = offset * width, (offset + 1) * width
    shown = list(map(float, printing.to_width(ends, width)))
    np.testing.assert_allclose(shown, ends, rtol=0, atol=width / 59)


def test_a_skewed_interval_keeps_its_small_end():
    assert printing.to_width([104.2, 1.63, 553.0], 551) == ["100", "1.6", "550"]


@pytest.mark.parametrize("part", [pd.DataFrame(np.full((60, 60), 1)), list(map(str, range(60)))])
def test_many_variables_and_inputs_still_fit_on_a_screen(part):
    summary = Summary("An answer.", [part])
    assert len(summary.opening()) < SCREEN
    assert max(map(len, summary.opening())) <= 120
    assert "59" not in summary.text()
    assert summary.opening(verbose=True)[-1].split()[0] == "59"


def test_a_notebook_gets_tables_and_names_stay_text():
    runs = sb.Ensemble(X, Y, TIME, inputs=["<b>a</b>", "b"])
    emulator = sb.fit(runs, parameters=dict(fitted().parameters[["rho", "kappa", "zeta"]]))
    for found in (runs, emulator, sb.sensitivity(emulator, samples=64)):
        page = found._repr_html_()
        assert "&lt;b&gt;a" in page
        assert "<b>" not in page
    assert "<table" in page


def test_a_verdict_names_its_faults_and_leaves_their_remedies_to_the_warnings():
    warnings = [f"Run {i}.5 is odd, so it weighs on all. Leave it out." for i in range(5)]
    assert with_care(warnings[:1]).words == "Use it with care. Run 0.5 is odd."
    assert with_care(warnings).words.endswith("Run 2.5 is odd. It has 2 more faults.")
    assert spelt_out(warnings[:1]).evidence == "So it weighs on all. Leave it out."
    both = together(with_care(warnings[:1]), Verdict(Grade.BAD, "Do not rely on it: it is far."))
    assert str(both) == "Do not rely on it: it is far. Also: Run 0.5 is odd."


def test_wherever_uneven_intervals_spoil_a_verdict_it_says_so():
    emulator = sb.fit(sb.datasets.toy())
    for summary in (
        summary_of(emulator),
        summary_of(sb.cross_validate(emulator)),
        summary_of(emulator.predict(point := {"theta": 2.5})),
        summaries.of_predictions(emulator, point, held_out=False),
        summaries.of_surface(surface_data(emulator, None, None, None, None, 4)[0], emulator),
    ):
        assert summary.verdict.grade is Grade.CARE
        assert "times wider in one quarter than in another" in summary.verdict.words
    # Held-out errors are sized for each time, so what has them is not spoilt.
    assert emulator.predict(point, held_out=True).verdict().grade is Grade.GOOD
    assert emulator.predict(point).derive("max()").verdict().grade is Grade.GOOD


def test_the_answers_of_an_emulator_without_skill_say_so():
    emulator = sb.fit(sb.Ensemble(X, np.random.default_rng(0).normal(size=Y.shape), TIME))
    inside, outside = emulator.predict(X[:2]), emulator.predict(X[:2] + 1, extrapolate=True)
    for answer, grade in [
        (inside, Grade.CARE),
        (inside.derive("max()"), Grade.CARE),
        (outside, Grade.BAD),
    ]:
        assert answer.verdict().grade is grade
        assert "the output is mostly noise" in str(answer.verdict())


def test_poor_skill_that_is_the_models_own_fault_names_the_model_that_mends_it():
    time = np.linspace(0, 1, 400)
    exact = np.sin(6 * time + 4 * X[:, :1])
    runs = sb.Ensemble(X, exact + np.random.default_rng(0).normal(0, 0.1, exact.shape), time)
    emulator = sb.fit(runs)
    for summary in (summary_of(emulator), summary_of(sb.cross_validate(emulator))):
        assert 'model="adaptive" may do far better' in summary.verdict.words
    assert emulator.fit.accuracy.explained < 0.5
    assert sb.fit(runs, model="adaptive").fit.accuracy.explained > 0.9


def test_choices_name_the_fault_of_their_calibration():
    calibration = calibration_of_warming()
    doubted = replace(
        calibration, settings=calibration.settings | {"warnings": ["It leans. Prop it."]}
    )
    projection = doubted.predict({"cut": 0.5, "scenario": "low"})
    for result in (
        doubted,
        projection,
        projection.derive("max()"),
        sb.decide(doubted, minimize="cut", limit="max() > 5"),
    ):
        assert "It leans." in result.verdict().words
    assert "Prop it." in str(projection)


def test_an_input_is_not_printed_as_the_samplers_statistic_that_its_name_begins_with():
    assert printing.cell("essential_flow", 0.34) == "0.34"
