"""From the stored runs of a study to one ensemble."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io import single_run
from stilt_bayes.io.combine import combine
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout.columns import time_column
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.layout.observation_table import observation_table
from stilt_bayes.io.observations import read_observations
from stilt_bayes.io.single_run import UNTIMED
from stilt_bayes.study.plan import Plan
from stilt_bayes.study.run_files import RunFiles
from stilt_bayes.support.errors import InputError, StiltBayesWarning, listing, warn
from stilt_bayes.support.notes import Kind, left_out, of_kind

Planned = Mapping[RunFiles, dict[str, Any]]  # each run's inputs


@dataclass(eq=False)
class Gathering:
    """Reads each run once."""

    plan: Plan
    observations: Table
    reading: dict[str, Any]  # the options by which they are read
    times: Table  # of output that has none of its own
    outputs: dict[int, xr.Dataset] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was guessed of them, or left out

    def _output(self, files: RunFiles) -> xr.Dataset:
        if files.run not in self.outputs:
            self.outputs[files.run] = single_run.decode(files.output())
        return self.outputs[files.run]

    def ensemble(self, planned: Planned) -> Runs:
        """The user's runs and all that have ended, with the prior of the ranges."""
        ended = {files: inputs for files, inputs in planned.items() if files.ended}
        outputs = {files.run: self._output(files) for files in ended if files.succeeded}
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

    def _new(self, planned: Planned, outputs: Mapping[int, xr.Dataset]) -> Runs:
        ids = pd.Index([files.run for files in planned], name="run")
        design = pd.DataFrame(list(planned.values()), ids)[self.plan.names]
        design = design.astype(dict.fromkeys(self.plan.prior.space.categories, "category"))
        hints = Hints()
        output = single_run.stacked(outputs, hints).reindex(run=ids.to_numpy())
        options: dict[str, Any] = {"inputs": self.plan.names, "id_column": False, "where": False}
        names = [str(name) for name in single_run.variables_of(output)]
        varying = [
            name for name in names if (output[name].max("run") > output[name].min("run")).any()
        ]
        if varying and (steady := [name for name in names if name not in varying]):
            hints.notes.append(left_out(f"{listing(steady)}, which all runs have alike"))
            names = varying
        options["variable"] = names if len(names) > 1 else names[0]
        if UNTIMED in output.dims:
            times = self._times(output.sizes[UNTIMED], design, hints.notes)
            output = output.assign_coords({UNTIMED: times}).rename({UNTIMED: "time"})
        runs = Ensemble(design, output, **options)
        for message in hints.doubts:
            warn(message)
        self.notes = [*hints.notes, *of_kind(runs.notes, Kind.LEFT_OUT)]
        runs.notes += hints.notes + hints.doubts
        return runs

    def _times(self, count: int, design: pd.DataFrame, notes: list[str]) -> np.ndarray:
        """For a bare array: those that are stated, or else those of what it is to be set beside."""
        if self.times is not None:
            if len(times := parse_times(self.times)) != count:
                raise InputError(
                    f"time= has {len(times)} times, but the simulator gives {count} values. Give a "
                    "time for each."
                )
            return np.asarray(times)
        for variable in () if self.plan.given is None else self.plan.given.columns.variables:
            if variable.axis is not None and len(variable.axis) == count:
                return variable.axis.labels
        with suppress(InputError, ValueError, TypeError):
            if len(times := self._observed_times(count, design)) == count:
                notes.append(
                    "The simulator gives as many values as there are observed times, so they are "
                    "taken to be at those (time= overrides)."
                )
                return times
        notes.append("No times were given, so they count 0, 1, 2, ... (time= gives them).")
        return np.arange(count)

    def _observed_times(self, count: int, design: pd.DataFrame) -> np.ndarray:
        counting = Ensemble(
            np.eye(2), np.eye(2, count), np.arange(count), layout="rows", where=False
        )
        text_options = {name: self.reading[name] for name in SPELLING if name in self.reading}
        table = observation_table(self.observations, Reading(bounds=True, **text_options), counting)
        table = table[[name for name in table if spelling.locate(name, list(design)) is None]]
        at = time_column(table, Hints(self.reading.get("time")), table.shape[1])
        times = table.iloc[:0, 0] if at is None else table.iloc[:, at].dropna().drop_duplicates()
        return np.sort(parse_times(times, self.reading.get("date_format")))

    def check_observations(self, planned: Planned, first: RunFiles) -> None:
        """Refuse observations that cannot be set beside the first output, before more runs are spent."""
        if self.plan.given is not None or len(planned) < self.plan.least:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StiltBayesWarning)  # that all these runs are alike
            runs = self._new(planned, {files.run: self._output(first) for files in planned})
            read_observations(self.observations, runs, **self.reading)
