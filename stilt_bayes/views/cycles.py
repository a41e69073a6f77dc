"""Cycles whose period differs between runs, as a phase and the harmonics that ride on it.

A run is  rest(t) + Re Σₕ cₕ(t) exp(i h θ(t)).  The phase θ and the amplitudes cₕ are polynomials in
time, found by complex demodulation (Bloomfield 2000). They change slowly with the inputs even where
the series does not. The rest holds all else, such as a trend or the seasons, so nothing is lost.
"""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from jaxtyping import Float
from scipy import linalg, ndimage

from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.support.arrays import TINY, strided

_MOST_TIMES = 2000  # from which cycles are found
_FINER = 8  # frequencies of the periodogram, for each cycle in the record
_LEAST_CYCLES = 2.0  # in a record: fewer cannot be told from a trend
_LEAST_SHARE = 0.25  # of a typical run's variance about its trend, that its cycle must hold
_TREND = 3  # the degree of the polynomial that is set aside while cycles are sought
# A peak above this share of a run's highest is real. One that this share of runs have is a season.
_REAL, _SHARED = 0.02, 0.6
_MOST_SEASONS = 4  # frequencies, such as the year and its harmonics
_HARMONICS = 16  # enough for a sharp pulse
_BELOW_NYQUIST = 0.45  # cycles for each time step, at which harmonics end
# The degrees of the amplitudes and of the phase, for a steady cycle and for ones that change.
_DEGREES = ((0, 1), (2, 1), (4, 2))
_STEPS = 4  # of demodulation, each of which gains digits
_RIDGE = 1e-8  # keeps terms apart that a short record confounds


@pytree
class Cycles:
    """Maps between series and tables. A table holds the rest, the amplitudes, and the phase.

    The polynomials are scaled so that each entry of a table changes a series about equally.
    """

    amplitudes: Float[Array, "amplitude_term column"]
    phases: Float[Array, "phase_term column"]

    def series(self, table: Array, xp: ModuleType = np) -> Array:
        """Tables as series."""
        (terms, columns), last = self.amplitudes.shape, len(self.phases)
        parts = table[:, columns:-last].reshape(len(table), -1, 2, terms)
        phase = table[:, -last:] @ self.phases
        cos, sin = xp.cos(phase), xp.sin(phase)
        real = imaginary = xp.zeros_like(phase)
        for harmonic in reversed(range(parts.shape[1])):  # Horner's rule, in exp(i θ)
            real = real + parts[:, harmonic, 0] @ self.amplitudes
            imaginary = imaginary + parts[:, harmonic, 1] @ self.amplitudes
            real, imaginary = real * cos - imaginary * sin, real * sin + imaginary * cos
        return table[:, :columns] + real


def _polynomials(times: np.ndarray, degree: int) -> Float[np.ndarray, "term time"]:
    """Legendre's, with a mean square of 1 over times from 0 to 1."""
    sizes = np.sqrt(2 * np.arange(degree + 1) + 1)
    return (np.polynomial.legendre.legvander(2 * times - 1, degree) * sizes).T


def _waves(phase: np.ndarray, harmonics: int, amplitudes: np.ndarray) -> np.ndarray:
    """The terms (term, time) of which a cycle is a sum, in the order of a table."""
    turns = np.cumprod(np.broadcast_to(np.exp(1j * phase), (harmonics, len(phase))), axis=0)
    waves = np.stack([turns.real, -turns.imag], axis=1)
    return (waves[:, :, None] * amplitudes).reshape(-1, len(phase))


def _regress(terms: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = terms * weights
    gram = weighted @ terms.T
    gram += _RIDGE * np.trace(gram) * np.eye(len(gram)) / len(gram)
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), weighted @ y)


def _periodogram(y: np.ndarray, times: np.ndarray, aside: np.ndarray) -> np.ndarray:
    """The share of each run's variance that a sine explains, by frequency, with some terms set aside."""
    even, window = np.linspace(0, 1, len(times)), np.hanning(len(times))
    rest = y - _regress(aside, y.T, np.interp(times, even, window)).T @ aside
    rest = np.stack([np.interp(even, times, run) for run in rest])
    power = np.abs(np.fft.rfft(rest * window, _FINER * (len(times) - 1))) ** 2
    return 2 * power / (window.sum() * (rest**2 @ window)[:, None] + TINY)


def _seasons(power: np.ndarray) -> np.ndarray:
    """The frequencies at which most runs have a peak, in cycles over the record."""
    peaks = power == ndimage.maximum_filter1d(power, _FINER, axis=1)
    peaks &= power > _REAL * power.max(axis=1, keepdims=True)
    shared = ndimage.maximum_filter1d(peaks, 3, axis=1).mean(axis=0) > _SHARED
    shared[: int(_LEAST_CYCLES * _FINER)] = False
    mean, (labels, count) = power.mean(axis=0), ndimage.label(shared)
    places = np.ravel(ndimage.maximum_position(mean, labels, range(1, count + 1))).astype(int)
    places = places[np.argsort(-mean[places])][:_MOST_SEASONS]
    # A peak lies between the frequencies, at the top of a parabola through three of them.
    before, at, after = np.log(mean.take(places + np.c_[-1:2], mode="clip") + TINY)
    shifts = (after - before) / np.maximum(2 * (2 * at - before - after), TINY)
    return (places + np.clip(shifts, -1, 1)) / _FINER


def _frequencies(y: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each run's own frequency, and the terms of the trend and the seasons; if the runs have cycles."""
    aside = _polynomials(times, _TREND)
    power = _periodogram(y, times, aside)
    if len(seasons := _seasons(power)):
        waves = (_waves(2 * np.pi * season * times, 1, aside[:2]) for season in seasons)
        aside = np.vstack([aside, *waves])
        power = _periodogram(y, times, aside)
    frequencies = power.argmax(axis=1) / _FINER
    if np.median(frequencies) < _LEAST_CYCLES or np.median(power.max(axis=1)) < _LEAST_SHARE:
        return None
    return frequencies, aside


def _demodulated(
    y: np.ndarray, frequency: float, times: np.ndarray, aside: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """One run's amplitudes and phase, as coefficients. The phase is that of the first harmonic."""
    harmonics, amplitude_degree, phase_degree = shape
    # A taper keeps what the terms leave out, such as a start-up, from leaking into them.
    weights, phases = np.sin(np.pi * times) ** 2, _polynomials(times, phase_degree)

    def fitted(phase: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        waves = _waves(phase @ phases, harmonics, amplitudes)
        return _regress(np.vstack([waves, aside]), y, weights)[: len(waves)]

    phase = _regress(phases, 2 * np.pi * frequency * times, weights)
    for _ in range(_STEPS):
        real, imaginary = fitted(phase, phases).reshape(-1, 2, len(phases))[0] @ phases
        lag = np.unwrap(np.arctan2(imaginary, real))
        phase = phase + _regress(phases, lag, weights * (real**2 + imaginary**2 + TINY))
    return fitted(phase, _polynomials(times, amplitude_degree)), phase


def _whole_turns(phases: Float[np.ndarray, "run time"]) -> Float[np.ndarray, " run"]:
    """What makes the runs' phases continuous. They are cut at the widest gap that any time has."""
    angles = np.sort(phases % (2 * np.pi), axis=0)
    gaps = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi)
    run, time = np.unravel_index(gaps.argmax(), gaps.shape)
    cut = angles[run, time] + gaps[run, time] / 2
    return -2 * np.pi * np.floor((phases[:, time] - cut) / (2 * np.pi))


def tables(
    y: Float[np.ndarray, "run column"], elapsed: Float[np.ndarray, " column"]
) -> Iterator[tuple[Cycles, Float[np.ndarray, "run entry"]]]:
    """The runs as cycles, in each way that is worth a try. There is none if they have no cycles."""
    every = (elapsed - elapsed.min()) / np.ptp(elapsed)
    some = np.argsort(every)[strided(len(every), _MOST_TIMES)]
    times, sample = every[some], y[:, some]
    if (cycling := _frequencies(sample, times)) is None:
        return
    frequencies, aside = cycling
    harmonics = int(np.clip(_BELOW_NYQUIST * len(times) / frequencies.max(), 1, _HARMONICS))
    for degrees in _DEGREES:
        shape = harmonics, *degrees
        each = (_demodulated(*run, times, aside, shape) for run in zip(sample, frequencies))
        parts, phase = (np.stack(part) for part in zip(*each))
        amplitudes, phases = (_polynomials(every, degree) for degree in degrees)
        phase[:, 0] += _whole_turns(phase @ phases[:, some])
        parts = parts * np.sqrt(len(every) / 2)
        powers = np.mean(parts**2, axis=0).reshape(harmonics, -1).sum(axis=1)
        steepness = np.sqrt(powers @ np.arange(1, harmonics + 1) ** 2) + TINY
        cycles = Cycles(amplitudes / np.sqrt(len(every) / 2), phases / steepness)
        table = np.hstack([np.zeros(y.shape), parts, phase * steepness])
        table[:, : len(every)] = y - cycles.series(table)
        yield cycles, table
