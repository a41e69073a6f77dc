"""Factors on what the runs give: on the output itself, on a field's fine errors, and on a run's scatter."""

from typing import ClassVar

from stilt_bayes.calibration.model.errors.term import Circumstances, ErrorTerm, LogNormalPrior

SCATTER, RUN_SCATTER = "scatter", "run_scatter"
RUN_SCATTER_SPREAD = 0.15  # the runs have measured that scatter, so its factor is near 1
_SCALE_SPREAD, _SCATTER_SPREAD = 0.5, 1.0
_ABSENT = 1e-9  # the scatter of a variable that has none


class OutputScale(ErrorTerm):
    """A factor between the simulator and the observations."""

    of_simulator = False
    idle: ClassVar = {"scale": 1.0}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        return {"scale": LogNormalPrior(1.0, _SCALE_SPREAD)} if case.is_scaled else {}


class FieldScatter(ErrorTerm):
    """Further noise of a field, in units of its own: whatever misfit is finer than the slow error."""

    of_simulator = False
    idle: ClassVar = {SCATTER: _ABSENT}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        return (
            {SCATTER: LogNormalPrior(1.0, _SCATTER_SPREAD)} if case.discrepancy.has_places else {}
        )


class ScatterOfRuns(ErrorTerm):
    """A factor on the sd of a stochastic simulator's scatter."""

    of_simulator = False
    idle: ClassVar = {RUN_SCATTER: 1.0}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        return {RUN_SCATTER: LogNormalPrior(1.0, RUN_SCATTER_SPREAD)} if case.is_stochastic else {}
