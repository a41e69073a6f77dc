"""The errors between a simulator and its observations. Each term is one class, in a file of its own."""

from stilt_bayes.calibration.model.errors.factors import FieldScatter, OutputScale, ScatterOfRuns
from stilt_bayes.calibration.model.errors.growth import Growth
from stilt_bayes.calibration.model.errors.memory import Memory
from stilt_bayes.calibration.model.errors.noise import UnknownNoise
from stilt_bayes.calibration.model.errors.size import Size
from stilt_bayes.calibration.model.errors.slow import Slow
from stilt_bayes.calibration.model.errors.term import ErrorTerm
from stilt_bayes.calibration.model.errors.variability import Variability

TERMS: tuple[ErrorTerm, ...] = (
    OutputScale(),
    Slow(),
    Memory(),
    Variability(),
    Size(),
    Growth(),
    UnknownNoise(),
    FieldScatter(),
    ScatterOfRuns(),
)
# The parameters that a user may hold, or give a prior; and those of them that need `discrepancy=True`.
ERROR_PARAMETERS = tuple(name for term in TERMS for name in term.idle)
DISCREPANCY_PARAMETERS = tuple(name for term in TERMS if term.of_simulator for name in term.idle)
