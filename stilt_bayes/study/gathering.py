"""From the stored runs of a study to one ensemble."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io import single_run
from stilt_bayes.io.combine import combine
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.layout import run_files
from stilt_bayes.io.layout.columns import time_column
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.time_parts import with_one_time
from stilt_bayes.io.single_run import UNTIMED
from stilt_bayes.study import checks
from stilt_bayes.study.options import Analysis
from stilt_bayes.study.plan import Plan
from stilt_bayes.study.run import Run
from stilt_bayes.support.errors import InputError, StiltBayesWarning, listing, warn
from stilt_bayes.support.notes import Kind, left_out, of_kind

# The first run may have ended early. So observations are refused only once two runs have given the longest
# record so far, or once there are so many.
_SHOWN = 5


@dataclass(eq=False)
class Gathering:
    """Sets the runs side by side, and beside the observations."""

    plan: Plan
    analysis: Analysis
    times: np.ndarray | None  # of output that has none of its own
    notes: list[str] = field(default_factory=list)  # what was guessed of them, or left out
    _decoded: dict[bytes, xr.Dataset] = field(default_factory=dict)  # by their files' digests

    def _output(self, run: Run) -> xr.Dataset:
        content = run.output()
        if (key := hashlib.sha256(content).digest()) not in self._decoded:
            self._decoded[key] = single_run.decode(content)
        return self._decoded[key]

    def ensemble(self, planned: Sequence[Run]) -> Runs:
        """The user's runs and all that have ended, with the prior of the ranges."""
        ended = [run for run in planned if run.ended]
        outputs = {run.id: self._output(run) for run in ended if run.succeeded}
        waves = [self._new(ended, outputs)] if outputs else []
        waves = waves if self.plan.given is None else [self.plan.given, *waves]
        runs = waves[0] if len(waves) == 1 else combine(waves)
        stated = zip(self.plan.names, self.plan.prior.marginals, self.plan.prior.space.text)
        ranges = {
            runs.inputs[runs.space.index(k)]: marginal for k, marginal, text in stated if not text
        }
        where = tuple(dict.fromkeys([*runs.table.where, *map(self._bare, self.plan.where)]))
        table = replace(runs.table, ranges=ranges, where=where, infer=False, near=None)
        return Ensemble.of(table, runs.y, runs.columns, runs.notes, runs.gaps)

    def _bare(self, relation: str) -> str:
        """Without the units in the inputs' names, as an ensemble has them."""
        for name in self.plan.names:
            relation = relation.replace(name, spelling.split_unit(name)[0])
        return relation

    def _new(self, planned: Sequence[Run], outputs: Mapping[int, xr.Dataset]) -> Runs:
        ids = pd.Index([run.id for run in planned], name="run")
        design = pd.DataFrame([run.inputs for run in planned], ids)[self.plan.names]
        design = design.astype(dict.fromkeys(self.plan.prior.space.categories, "category"))
        hints = Hints()
        output = single_run.stacked(outputs, hints).reindex(run=ids.to_numpy())
        options: dict[str, Any] = {"inputs": self.plan.names, "id_column": False, "where": False}
        names = [str(name) for name in single_run.variables_of(output)]
        varying = [
            name for name in names if (output[name].max("run") > output[name].min("run")).any()
        ]
        if varying and (steady := [name for name in names if name not in varying]):
            if output.get("time", output).attrs.get(single_run.GUESSED):
                others = (output[name].max("run").to_series() for name in steady)
                run_files.check_no_counter(output["time"].to_series(), others)
            hints.notes.append(left_out(f"{listing(steady)}, which all runs have alike"))
            names = varying
        options["variable"] = names if len(names) > 1 else names[0]
        if UNTIMED in output.dims:
            times = self._times(output.sizes[UNTIMED], design, hints.notes)
            output = output.assign_coords({UNTIMED: times}).rename({UNTIMED: "time"})
        runs = Ensemble(design, _without_short_runs(output, names), **options)
        for message in hints.doubts:
            warn(message)
        self.notes = [*hints.notes, *of_kind(runs.notes, Kind.LEFT_OUT)]
        runs.notes += hints.notes + hints.doubts
        return runs

    def _times(self, count: int, design: pd.DataFrame, notes: list[str]) -> np.ndarray:
        """For a bare array: those that are stated, or else those of what it is to be set beside."""
        if self.times is not None:
            if len(self.times) != count:
                raise InputError(
                    f"time= has {len(self.times)} times, but the simulator gives {count} values. Give a "
                    "time for each."
                )
            return self.times
        for variable in () if self.plan.given is None else self.plan.given.columns.variables:
            if variable.axis is not None and len(variable.axis) == count:
                return variable.axis.labels
        observed = self._observed_times(design)
        times = pd.unique(observed)
        if count == len(times) and (times[:-1] < times[1:]).all():
            notes.append(
                "The simulator gives as many values as there are observed times, so they are "
                "taken to be at those (time= overrides)."
            )
            return times
        if count in (len(times), len(observed)):
            raise InputError(
                f"The simulator gives {count} values without times, and the observations are not listed "
                "once each in order of time. Do the values follow their rows, or the order of time? Give "
                "each value's time with time=, or return a Series with the times as its index."
            )
        notes.append("No times were given, so they count 0, 1, 2, ... (time= gives them).")
        return np.arange(count)

    def _observed_times(self, design: pd.DataFrame) -> np.ndarray:
        """Each row's, as they are listed. There are none if the observations have no plain table."""
        reading = self.analysis.reading
        with suppress(InputError, ValueError, TypeError):
            table = self.analysis.table()
            table = table[[name for name in table if spelling.locate(name, list(design)) is None]]
            hints = Hints(reading.get("time"), date_format=reading.get("date_format"))
            table = with_one_time(table, hints)
            if (at := time_column(table, hints, table.shape[1])) is not None:
                return parse_times(table.iloc[:, at].dropna(), hints.date_format)
        return np.arange(0)

    def sizes(self, planned: Sequence[Run]) -> dict[Run, int]:
        """The number of values of each run that has any."""
        outputs = {run: self._output(run) for run in planned if run.succeeded}
        return {
            run: sum(int(x.count()) for x in output.values()) for run, output in outputs.items()
        }

    def check_observations(self, planned: Sequence[Run]) -> bool:
        """Refuse observations that cannot be set beside the first output, before more runs are spent.

        Returns whether they can be.
        """
        if self.plan.given is not None or len(planned) < self.plan.least:
            return True
        if not (sizes := self.sizes(planned)):
            return False
        longest = [run for run in sizes if sizes[run] == max(sizes.values())]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", StiltBayesWarning)  # that all these runs are alike
                alike = dict.fromkeys((run.id for run in planned), self._output(longest[0]))
                checks.beside(self.analysis, self._new(planned, alike))
        except InputError as error:
            if len(longest) < 2 and len(sizes) < _SHOWN:
                return False
            shown = listing(run.id for run in longest)
            raise type(error)(f"{error} The output is that of run {shown}.") from None
        return True


def _without_short_runs(output: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Where most runs reach the end of the record, any that does not has failed, however near it came."""
    short = xr.zeros_like(output["run"], bool)
    for array in (output[name] for name in names if "time" in output[name].dims):
        present = array.notnull().any([dim for dim in array.dims if dim not in ("run", "time")])
        last = present["time"].values[present.any("run").values].max()
        at_end, ran = present.sel(time=[last]).any("time"), present.any("time")
        if 2 * at_end.sum() > ran.sum():
            short |= ran & ~at_end
    return (
        output.assign({name: output[name].where(~short) for name in names})
        if short.any()
        else output
    )
