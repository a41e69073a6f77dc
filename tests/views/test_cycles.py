"""Cycles as a phase and its harmonics."""

import habits
import jax.numpy as jnp
import numpy as np
import pytest

from stilt_bayes.views import cycles

U = habits.square(12)


def test_a_table_is_the_sum_of_its_harmonics(float64):
    random = np.random.default_rng(0)
    registration = cycles.Cycles(random.standard_normal((3, 20)), random.standard_normal((2, 20)))
    rest, parts, phase = (random.standard_normal((4, *shape)) for shape in ([20], [5, 2, 3], [2]))
    table = np.hstack([rest, parts.reshape(4, -1), phase])
    amplitudes = (parts[:, :, 0] + 1j * parts[:, :, 1]) @ registration.amplitudes
    turns = np.exp(1j * np.arange(1, 6)[:, None] * (phase @ registration.phases)[:, None])
    wanted = rest + np.sum(amplitudes * turns, axis=1).real
    np.testing.assert_allclose(registration.series(table), wanted, atol=1e-12)
    np.testing.assert_allclose(registration.series(jnp.asarray(table), jnp), wanted, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_lost_of_noisy_runs_at_shuffled_times(seed):
    random = np.random.default_rng(seed)
    order = random.permutation(60)[:55]
    y = habits.cycling(U)[:, order] + 0.1 * random.standard_normal((12, 55))
    found = list(cycles.tables(y, habits.TIME[order]))
    assert found
    for registration, table in found:
        np.testing.assert_allclose(registration.series(table), y, atol=1e-9)


def test_each_runs_period_is_found_beside_a_stronger_season():
    time = np.linspace(0, 1, 240)
    count = 4 + 3 * U[:, 0]
    y = np.sin(2 * np.pi * count[:, None] * time) + (2 + U[:, 1:]) * np.cos(2 * np.pi * 19.9 * time)
    registration, table = next(cycles.tables(y, time))
    phase = table[:, -len(registration.phases) :] @ registration.phases
    np.testing.assert_allclose((phase[:, -1] - phase[:, 0]) / (2 * np.pi), count, atol=0.01)


def test_a_trend_with_noise_has_no_cycles():
    noise = 0.05 * np.random.default_rng(0).standard_normal((12, 60))
    assert not list(cycles.tables(habits.smooth(U) + noise, habits.TIME))
