"""How observations scatter around the true value: one class for each kind of noise."""

from stilt_bayes.observations.noise.counts import NegativeBinomialNoise, PoissonNoise
from stilt_bayes.observations.noise.kind import Noise
from stilt_bayes.observations.noise.lognormal import LogNormalNoise
from stilt_bayes.observations.noise.normal import NormalNoise, StudentNoise

# By name. Files hold a kind's position, so new ones go last.
KINDS: dict[str, type[Noise]] = {
    noise.kind: noise
    for noise in (NormalNoise, StudentNoise, LogNormalNoise, PoissonNoise, NegativeBinomialNoise)
}
# The name of the further parameter, for each kind that has one.
SHAPES = {kind: noise.shape_name for kind, noise in KINDS.items() if noise.shape_name}

__all__ = [
    "KINDS",
    "SHAPES",
    "LogNormalNoise",
    "NegativeBinomialNoise",
    "Noise",
    "NormalNoise",
    "PoissonNoise",
    "StudentNoise",
]
