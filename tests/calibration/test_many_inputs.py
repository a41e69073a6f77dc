"""Tens of inputs: learnt directions, moves by gradients under every kind of prior, and what is informed."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import quietly
from scipy import stats

import stilt_bayes as sb
from stilt_bayes.calibration.posterior.informed import Informed
from stilt_bayes.gp.cholesky import inverse_and_log_det, root_and_whitened
from stilt_bayes.gp.runtime import numerics, picked
from stilt_bayes.inference import hamiltonian
from stilt_bayes.models.adaptive import blocks

TIMES = np.linspace(0, 1, 12)
RANGES = {f"x{i}": (0, 1) for i in range(14)}
SEEN = {"time": TIMES, "value": 1.2 + 0.3 * TIMES, "sd": 0.03}


def line(x):
    """Its level tells a sum of three inputs, and its slope a fourth. The others hardly matter."""
    x = np.asarray(x, dtype=float)
    return (
        x[:, :3].sum(axis=1, keepdims=True)
        + x[:, 3:4] * TIMES
        + 0.01 * x[:, 4:].mean(axis=1, keepdims=True)
    )


@functools.cache
def emulator():
    design = sb.latin_hypercube(RANGES, 60, seed=0)
    with quietly():
        return sb.fit(sb.Ensemble(design, line(design), TIMES), model="adaptive", switch_off=False)


def weighted(prior):
    """Draws of the exact posterior, by resampling those of a prior."""
    logs = -0.5 * np.sum((line(prior) - SEEN["value"]) ** 2, axis=1) / SEEN["sd"] ** 2
    weights = np.exp(logs - logs.max())
    return prior[np.random.default_rng(0).choice(len(prior), 4000, p=weights / weights.sum())]


def assert_alike(calibration, exact):
    assert calibration.converged
    drawn = calibration.drawn_inputs
    np.testing.assert_allclose(
        (drawn.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), 0, atol=0.15
    )
    np.testing.assert_allclose(drawn.std(axis=0) / exact.std(axis=0), 1, atol=0.12)


@functools.cache
def calibration():
    with quietly():
        return sb.calibrate(emulator(), SEEN, discrepancy=False)


def uniform():
    """The prior, within five posterior sds of the slope. So several thousand of its draws count."""
    prior = np.random.default_rng(1).random((1_500_000, 14))
    prior[:, 3] = 0.15 + 0.3 * prior[:, 3]
    return prior


@pytest.mark.slow
def test_the_posterior_of_many_inputs_is_the_exact_one():
    assert_alike(calibration(), weighted(uniform()))


@pytest.mark.slow
def test_gradients_keep_a_distribution_and_a_joint_prior():
    prior = uniform()
    prior[:, 0] = stats.beta(2, 4).ppf(prior[:, 0])
    with quietly():
        stated = sb.calibrate(emulator(), SEEN, discrepancy=False, priors={"x0": stats.beta(2, 4)})
    assert_alike(stated, weighted(prior))

    prior = uniform()
    prior[:, :2] = np.random.default_rng(2).multivariate_normal(
        [0.5, 0.5], [[0.01, 0.009], [0.009, 0.01]], len(prior)
    )
    samples = pd.DataFrame(prior[:3000, :2], columns=["x0", "x1"]).clip(0.05, 0.95)
    with quietly():
        joint = sb.calibrate(emulator(), SEEN, discrepancy=False, priors=samples)
    assert_alike(joint, weighted(prior))


@pytest.mark.slow
def test_gradients_keep_relations_whole_numbers_and_categories():
    ranges = RANGES | {"x4": range(4), "x5": ["a", "b", "c"]}
    where = ["x0 < x1", "x6 + x7 == 1"]
    design = sb.latin_hypercube(ranges, 70, where=where, seed=0)
    numbers = design.assign(x5=design["x5"].map({"a": 0, "b": 1, "c": 2}))
    with quietly():
        runs = sb.Ensemble(design, line(numbers), TIMES, where=where)
        result = sb.calibrate(sb.fit(runs), SEEN, discrepancy=False)
    prior = uniform()
    prior[:, 4:6], prior[:, 7] = np.floor(prior[:, 4:6] * [4, 3]), 1 - prior[:, 6]
    prior[:, :2].sort(axis=1)
    lower, upper = numbers.min().to_numpy(), numbers.max().to_numpy()
    assert_alike(result, weighted(prior[((lower <= prior) & (prior <= upper)).all(axis=1)]))


@pytest.mark.slow
def test_the_gradient_is_that_of_the_density_with_a_learnt_error():
    density = sb.likelihood(emulator(), SEEN, priors={"x1": stats.norm(0.5, 0.1)})._target.density
    with numerics():
        places, steps = density.start(4, 0), 1e-4 * np.eye(len(density.bounded))

        def height(places):
            unbounded = np.sum(places[:, ~density.bounded] ** 2, axis=1) / 2
            return density.log_prior(places) + 0.5 * density.log_likelihood(places) - unbounded

        differences = np.transpose([height(places + h) - height(places - h) for h in steps]) / 2e-4
        np.testing.assert_allclose(
            hamiltonian.gradients(density, places, 0.5), differences, rtol=0.02, atol=0.02
        )


@pytest.mark.slow
def test_the_summary_and_the_figure_say_what_is_informed():
    alone, together, rest = calibration().informed.groups()
    assert alone[0] == "x3"
    assert {*alone, *together} == {"x0", "x1", "x2", "x3"}
    assert len(rest) == 10
    assert "Left as they were: x4, x5, x6, x7, x8, x9 and 4 more." in " ".join(
        str(calibration()).split()
    )
    assert len(calibration().combinations) == 2
    bars, weights = sb.plots.informed(calibration())
    assert bars.get_yticklabels()[0].get_text() == "x3"
    assert weights.images[0].get_array().shape == (14, 2)


def test_a_combination_is_found_among_inputs_of_any_unit_that_keep_an_equality():
    random = np.random.default_rng(0)
    prior, posterior = random.standard_normal((2, 4000, 9))
    posterior[:, 1] = posterior[:, 0] + 0.1 * posterior[:, 1]  # a - b is known
    posterior[:, 2] = 0.3 * posterior[:, 2]
    posterior[:, 3] += 1
    for draws in (prior, posterior):
        draws[:, 8] = -draws[:, 7]
        draws *= np.geomspace(1e-6, 1e6, 9)
    informed = Informed(list("abcdefghi"), prior, posterior)
    alone, together, rest = informed.groups()
    assert (alone, set(together), rest) == (["c", "d"], {"a", "b"}, list("efghi"))
    best = informed.combinations.loc[1]
    np.testing.assert_allclose(
        [best["narrowed"], best["a"] * best["b"], best["e"]], [0.07, -1, 0], atol=0.04
    )


def test_sampling_alone_informs_nothing():
    prior, posterior = np.random.default_rng(0).random((2, 1000, 50))
    informed = Informed([f"x{i}" for i in range(50)], prior, posterior)
    assert informed.combinations.empty
    assert informed.words() == ["Left as they were: x0, x1, x2, x3, x4, x5 and 44 more."]


@pytest.mark.slow
def test_several_directions_beat_one_where_the_inputs_act_through_them(monkeypatch, tmp_path):
    weights = np.random.default_rng(0).standard_normal((16, 3)) / 2

    def waves(x):
        a, b, c = ((np.asarray(x) - 0.5) @ weights).T[..., None]
        return np.sin(a + 3 * TIMES) * np.exp(b * TIMES) + np.tanh(c) * a

    ranges = {f"x{i}": (0, 1) for i in range(16)}
    design, new = (sb.latin_hypercube(ranges, 128, seed=seed) for seed in range(2))
    runs, errors = sb.Ensemble(design, waves(design), TIMES), []
    for count in (1, blocks._DIRECTIONS):
        monkeypatch.setattr(blocks, "_DIRECTIONS", count)
        with quietly():
            sb.fit(runs, model="adaptive").save(path := tmp_path / f"{count}.nc")
            predicted = sb.load(path).predict(new, extrapolate=True)
        errors.append(np.abs(predicted.mean.values - waves(new)).mean())
    assert errors[1] < errors[0] / 2
    lower, upper = map(np.asarray, predicted.interval(0.95))
    assert np.mean((lower <= waves(new)) & (waves(new) <= upper)) > 0.9


@pytest.mark.slow
def test_a_start_from_an_earlier_posterior_ends_at_the_new_one():
    shifted = SEEN | {"value": SEEN["value"] + 0.05}
    with quietly():
        earlier = sb.calibrate(emulator(), shifted, discrepancy=False, chains=1, draws=300)
        assert_alike(
            sb.calibrate(emulator(), SEEN, discrepancy=False, start=earlier), weighted(uniform())
        )
    with pytest.raises(sb.InputError, match="start= takes the result of calibrate"):
        sb.calibrate(emulator(), SEEN, start={"x0": 0.5})


def test_derivatives_of_cholesky_factors_and_of_picked_columns_are_the_plain_ones():
    random = np.random.default_rng(0)
    halves, errors, at = (
        random.standard_normal((3, 5, 8)),
        random.standard_normal(4),
        np.array([3, 3, 0]),
    )

    def ours(half):
        root, white = root_and_whitened(half @ half.T, errors * half[0, 0])
        return root, white, *inverse_and_log_det(half @ half.T), picked(half, at)

    def plain(half):
        root = jax.numpy.linalg.cholesky(half @ half.T)
        inverse = jax.numpy.linalg.inv(root)
        log_det = jax.numpy.linalg.slogdet(half @ half.T)[1]
        return root, inverse[:4, :4] @ errors * half[0, 0], inverse.T, log_det, half[:, at]

    with numerics():
        both = (jax.jit(jax.vmap(jax.jacrev(function)))(halves) for function in (ours, plain))
        for a, b in zip(*both):
            np.testing.assert_allclose(a, b, atol=1e-10)
