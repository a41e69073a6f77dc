"""The NumPyro models, one a file, each with the surrogate that predicts from it."""

from __future__ import annotations

import importlib

from stilt_bayes.models.base import Surrogate

SINGLE_LEVEL = ("stilt", "adaptive", "conjugate", "mixture")
MODELS = (*SINGLE_LEVEL, "levels")


def surrogate_class(model: str) -> type[Surrogate]:
    """The class that predicts from the model of this name."""
    return getattr(importlib.import_module(f"{__name__}.{model}"), f"{model.title()}Surrogate")
