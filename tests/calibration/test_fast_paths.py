"""What makes a fit and a calibration fast changes none of their results."""

import habits
import numpy as np
import pandas as pd
import pytest
from conftest import BRIEF, SEEN, SHORT, fitted, labelled, make, quietly

import stilt_bayes as sb
from stilt_bayes.gp import programs
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.support.threads import share_of_cores


@pytest.mark.slow
@pytest.mark.parametrize(
    "habit",
    [habits.tipping, habits.melting, habits.growing, habits.pulse, habits.cycling],
    ids=lambda habit: habit.__name__,
)
def test_a_narrowed_emulator_predicts_as_the_whole_one(habit):
    predictive, columns = habits.adaptive(habit).predictive.regressed, np.array([41, 7, 30, 31, 59])
    x = habits.square(9, 3)
    narrow, whole = (predictive.predictor_of(chosen) for chosen in (columns, None))
    found, wanted = (
        Batches.points(predictor, x, len(x)).mean_and_std() for predictor in (narrow, whole)
    )
    for narrowed, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(narrowed, other[:, columns], rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_an_adaptive_emulator_of_more_runs_calibrates_with_nothing_compiled(monkeypatch):
    with quietly():
        sb.calibrate(fitted("adaptive"), SEEN, **BRIEF)
        larger = sb.fit(labelled(*make(23, seed=1)), model="adaptive")
        monkeypatch.setattr(programs._Program, "_compiled", lambda *_: pytest.fail("It compiled."))
        assert sb.calibrate(larger, SEEN, **BRIEF).summary().loc["a", "narrowed"] < 0.5


@pytest.mark.slow
def test_adaptive_results_do_not_depend_on_the_cores(runs):
    found = []
    for count in (1, 3):
        with share_of_cores(count), quietly():
            emulator = sb.fit(runs, model="adaptive")
            calibration = sb.calibrate(emulator, SEEN, **BRIEF | {"chains": 2})
            scores = pd.Series(sb.cross_validate(emulator, folds=2).scores())
            found.append([emulator.summary(), calibration.to_dataframe(), scores])
            found[-1].append(sb.fit(runs, **SHORT).summary())
    for one, several in zip(*found, strict=True):
        assert one.equals(several)
