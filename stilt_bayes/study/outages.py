"""Telling runs that fail for their inputs from those that a kill or an outage has struck.

A failure counts only once it has come again, while a run that had succeeded succeeds again beside it.
"""

from collections import Counter
from collections.abc import Sequence

from stilt_bayes.study.folder import Folder
from stilt_bayes.study.run import Run
from stilt_bayes.study.running import Engine
from stilt_bayes.support.errors import RunError, counted

# If so many of the first runs fail, the fault is hardly in their inputs. The first is the most central.
_FIRST = 5
_CONTROLS = (
    3  # that must fail in a row to show an outage, since a simulator may also fail by chance
)
_MOST_TRIES = (
    3  # after which a run is given up, if it is always killed or always fails in a new way
)


def check_first(planned: Sequence[Run]) -> None:
    """Stop if the first runs have all failed, and none has succeeded."""
    first = planned[:_FIRST]
    if first and all(run.failed for run in first) and not any(run.succeeded for run in planned):
        remedy = "Mend the simulator or its ranges"
        if first[0].exited:
            remedy = "The program itself ended well, so check output= and how it is read"
        raise RunError(
            f"The first {counted(len(first), 'run')} all failed, so the study has stopped. {remedy}, "
            f"and call again. {first[0].explanation()}"
        )


def outage(folder: Folder, control: Run, original: Run) -> RunError:
    """The error that stops a study in an outage."""
    folder.state.in_outage = True
    folder.save()
    return RunError(
        f"The simulator now fails even with the inputs of run {original.id}, which succeeded before. So "
        "something else is down, such as a licence server, a disk or a node. The study has stopped, and "
        "these failures cost none of its runs. Mend that, and the same call makes them again. That "
        f"check {control.explanation().removeprefix(f'Run {control.id} ')}"
    )


def judge(folder: Folder, engine: Engine, planned: Sequence[Run]) -> None:
    """Make failed runs again, until each has succeeded or is known to fail for its inputs.

    Every killed run is made again. Of others that fail alike one stands for all, unless it recovers.
    """
    doubtful = [run for run in planned if run.failed and run.id not in folder.state.failed]
    good = [run for run in reversed(planned) if run.succeeded]
    passing: set[str] = set()  # the symptoms that have gone away in some run
    tries, failed_controls = Counter[Run](), 0
    while doubtful:
        symptoms = {run: run.symptom() for run in doubtful}
        stand_ins = {symptom: run for run, symptom in reversed(symptoms.items())}
        again = [
            run
            for run, symptom in symptoms.items()
            if run.killed or symptom in passing or run is stand_ins[symptom]
        ]
        original, controls = good[failed_controls % len(good)], []
        if not all(run.killed and not tries[run] for run in again):
            controls = [folder.control(original, failed_controls)]
        for run in again:
            run.start_afresh()
        engine.run([*controls, *again])
        recovered = {symptoms[run] for run in again if run.succeeded}
        passing |= recovered
        doubtful = [run for run in doubtful if run.failed]
        if any(control.failed for control in controls):
            if (failed_controls := failed_controls + 1) == _CONTROLS:
                raise outage(folder, controls[0], original)
            continue
        failed_controls = 0
        tries.update(run for run in again if symptoms[run] not in recovered or run.killed)
        repeated = (run for run in again if run.failed and not run.killed and controls)
        lasting = {symptoms[run] for run in repeated if run.symptom() == symptoms[run]} - recovered
        doubtful = [x for x in doubtful if x.symptom() not in lasting and tries[x] < _MOST_TRIES]
    folder.state.failed = [run.id for run in folder.runs if run.failed]
    folder.state.in_outage = False
    folder.save()
