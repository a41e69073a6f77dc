"""A simulator's runs: from arrays, tables and labelled data to one checked `Ensemble`."""

from stilt_bayes.ensemble.core import Ensemble

__all__ = ["Ensemble"]
