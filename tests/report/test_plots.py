"""Figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import fitted, make, quietly, saved
from matplotlib.collections import PolyCollection

import stilt_bayes as sb
from stilt_bayes.report import images, maps, style
from stilt_bayes.study.result import Study


def check_legends(figure):
    """None covers a panel or a title."""
    figure.draw_without_rendering()
    shown = [ax for ax in figure.axes if ax.get_visible()]
    others = [ax.bbox for ax in shown] + [
        ax.title.get_window_extent() for ax in shown if ax.get_title()
    ]
    for legend in filter(None, (ax.get_legend() for ax in shown)):
        assert not legend.get_window_extent().count_overlaps(others)


@pytest.mark.parametrize("scalar", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_figure_names_its_axes_and_can_be_read_on_a_phone(scalar, points):
    emulator = fitted(scalar=scalar)
    runs, check = emulator.ensemble, sb.cross_validate(emulator)
    if scalar:
        with quietly():
            calibration = sb.calibrate(
                emulator, runs.output[0], sd=0.1, chains=1, draws=25, warmup=100
            )
    else:
        calibration = saved("calibration")
    with quietly():
        score = calibration.score(runs.output[1], sd=0.1)
    indices = sb.sensitivity(emulator, samples=64)
    rounds = {"runs": 20, "emulator_share": 0.1, "a 2.5%": 0.1, "a 50%": 0.2, "a 97.5%": 0.3}
    subjects = {
        "ensemble": runs,
        "prediction": emulator.predict(points),
        "surface": emulator,
        "pit": check,
        "regions": fitted("mixture", scalar=True) if scalar else saved("mixture"),
        **dict.fromkeys(
            ["withheld", "predicted_vs_actual", "errors_by_input", "coverage", "validation"], check
        ),
        **dict.fromkeys(["calibration", "projection", "pairs", "predictive_check"], calibration),
        **dict.fromkeys(["residuals", "informed"], calibration),
        "forecast": score,
        **dict.fromkeys(["sensitivity", "main_effects"], indices),
        "history_match": sb.history_match(emulator, runs.output[0], sd=0.1),
        "propagation": sb.propagate(emulator, samples=64),
        "design": pd.DataFrame(points, columns=["a", "b"]),
        "study": Study(
            calibration, None, runs, pd.DataFrame([rounds]), "spent", {}, {}, None, [], {}
        ),
    }
    assert {*subjects, "regimes", "crossing", "decision"} == set(sb.plots.__all__)
    for name, subject in subjects.items():
        given = plt.subplots()[1]
        axes = np.ravel(getattr(sb.plots, name)(subject, ax=given))
        assert axes[0] is given, name
        assert axes[-1].get_xlabel(), name
        assert axes[0].get_ylabel(), name
        given.figure.canvas.draw()
        figure = style.figure_of(getattr(sb.plots, name)(subject))
        check_legends(figure)
        images.stack(figure)
        check_legends(figure)
        assert figure.get_tightbbox().width < 4.5, name
        for ax in (ax for ax in figure.axes if ax.get_label() != "<colorbar>"):
            assert ax.get_xlabel(), name
            assert ax.xaxis.label.get_visible(), name
        plt.close("all")
    ax = sb.plots.surface(emulator, "b", "a")[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b (m)", "a")
    assert np.ravel(sb.plots.ensemble(runs))[0].get_ylabel() == "heat (K)"


def test_a_surface_does_not_blend_categories():
    x, y, time = make()
    design = {"a": x[:, 0], "b": x[:, 1], "bed": ["ice", "rock"] * 10}
    emulator = sb.fit(sb.Ensemble(design, y + np.arange(20)[:, None] % 2, time))
    mesh = sb.plots.surface(emulator, "a", "bed", at={"b": 15}, limits=(0, 9))[0].collections[0]
    wanted = emulator.predict({"a": x[:, 0].min(), "b": 15, "bed": ["ice", "rock"]}).mean[:, -1]
    np.testing.assert_allclose(mesh.get_array()[:, 0], wanted)
    assert mesh.get_clim() == (0, 9)


@pytest.mark.parametrize("name", ["pit", "coverage"])
def test_percentages_are_labelled_with_the_values_of_their_ticks(name, emulator):
    ax = getattr(sb.plots, name)(sb.cross_validate(emulator))
    ax.set_ylim(0, 0.19)  # which Matplotlib would divide in steps of 2.5%
    labels = [
        float(label.get_text().rstrip("%").replace("−", "-")) for label in ax.get_yticklabels()
    ]
    np.testing.assert_allclose(labels, 100 * ax.get_yticks(), atol=1e-9)


def test_a_prediction_at_one_time_shows_its_mean_and_its_interval(emulator, points):
    prediction = emulator.predict(points[0], time=2003.5)
    ax = sb.plots.prediction(prediction)
    assert ax.lines[-1].get_marker() == "o"
    ends = [(2003.5, end.item()) for end in prediction.interval()]
    np.testing.assert_allclose(ax.collections[-1].get_segments()[0], ends)


def test_a_curve_between_two_times_shows_the_runs_at_that_time():
    x, y, time = make()
    with quietly():
        emulator = sb.fit(sb.Ensemble(x[:, :1], y, time))
    shown = np.ravel(sb.plots.surface(emulator, time=2003.25))[0].collections[-1].get_offsets()
    np.testing.assert_allclose(shown[:, 1], 0.75 * y[:, 3] + 0.25 * y[:, 4])


def test_a_projections_legend_names_its_line_and_has_its_bands_colour():
    ax = sb.plots.projection(saved("calibration"))
    legend = ax.get_legend()
    keys = dict(zip((text.get_text() for text in legend.texts), legend.legend_handles))
    (band,) = (x for x in ax.collections if isinstance(x, PolyCollection))
    assert keys["its interval"].get_facecolor() == tuple(band.get_facecolor()[0])
    (line,) = (line for line in ax.lines if line.get_label() == "projection")
    np.testing.assert_allclose(line.get_ydata(), saved("calibration").predict().mean)


def test_only_a_map_with_a_long_tail_gets_a_log_scale():
    assert maps.is_logarithmic(maps.norm_of(np.geomspace(1, 1e4, 200), maps.VALUE))
    ice_cap = np.r_[np.full(90, 0.01), np.linspace(1, 800, 110)]
    assert not maps.is_logarithmic(maps.norm_of(ice_cap, maps.VALUE))
