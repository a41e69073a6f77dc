"""Figures, and the HTML page that gathers them."""

from stilt_bayes.report import plots
from stilt_bayes.report.page import report

__all__ = ["plots", "report"]
