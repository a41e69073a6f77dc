"""The observations, and the options that a study passes on to `calibrate` and `fit`."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stilt_bayes.analysis.inputs import Constraint
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.distributions import Stated, is_distribution
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout.observation_table import observation_table
from stilt_bayes.io.layout.paths import expand
from stilt_bayes.io.observed_variable import read_variable
from stilt_bayes.io.reader import is_path, split_missing
from stilt_bayes.models.common.options import to_json_data
from stilt_bayes.study.simulator.identity import digest
from stilt_bayes.support.errors import InputError

# Between rounds the posterior only steers the next runs, for which half the draws are enough.
_BRIEF = {"chains": 2, "draws": 512}


def keywords_of(function: Any) -> list[str]:
    """The names of its options."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


READING = [*keywords_of(read_variable), *SPELLING]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The observations, with the keywords of `calibrate` and of `fit`."""

    observations: Table
    calibrating: dict[str, Any]
    fitting: dict[str, Any]
    withheld: Table = None  # on which the last forecast is scored. No round depends on them

    @property
    def reading(self) -> dict[str, Any]:
        """The options by which the observations are read."""
        return {name: option for name, option in self.calibrating.items() if name in READING}

    def spelling(self) -> Reading:
        """Those of them by which their file is decoded."""
        missing = self.reading.get("missing")
        gaps = split_missing(None if isinstance(missing, Mapping) else missing)[1]
        stated = {name: self.reading[name] for name in SPELLING if name in self.reading}
        return Reading(bounds=True, gaps=gaps, **stated)

    def table(self) -> pd.DataFrame:
        """The observations, as they would be read beside a series of which no time is known."""
        is_bare = not is_path(self.observations) and not hasattr(self.observations, "keys")
        if is_bare and np.ndim(self.observations) < 2:
            return pd.DataFrame()
        series = Ensemble(np.eye(2), np.eye(2, 3), np.arange(3), layout="rows", where=False)
        return observation_table(self.observations, self.spelling(), series)

    def files(self) -> Iterator[Path]:
        """Those that a calibration will read."""
        return _files(_content([self.observations, self.withheld, self.calibrating]))

    def sampling(self, final: bool) -> dict[str, Any]:
        """The options of `calibrate`, for the last round or an earlier one."""
        return self.calibrating if final else self.calibrating | _BRIEF

    def digest(self, given: Runs | None) -> str:
        """Of all that a round's result depends on, beside the study's own runs."""
        runs = None if given is None else [given.x, given.known, given.failed]
        return digest([_content([self.observations, self.calibrating, self.fitting]), runs])


def _content(option: Any) -> Any:
    """An option, with the files, distributions and results in it as what they hold."""
    if isinstance(option, Mapping):
        return {name: _content(item) for name, item in option.items()}
    if isinstance(option, list | tuple):
        return list(map(_content, option))
    if is_path(option):
        with suppress(InputError, OSError):  # it is only a word, such as a column's name
            path = Path(option).expanduser()
            return path if path.is_file() else expand(option) or option
    if isinstance(option, Constraint):
        return option.joint_inputs()
    if is_distribution(option):
        return to_json_data(option) if hasattr(option, "log_prob") else Stated.of(option, "").draws
    return option


def _files(content: Any) -> Iterator[Path]:
    """The files that `_content` found."""
    if isinstance(content, Path):
        yield content
    elif isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _files(item)
