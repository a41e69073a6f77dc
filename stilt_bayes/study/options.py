"""The options that a study passes on, checked before any run is spent."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stilt_bayes.analysis.inputs import Constraint
from stilt_bayes.calibration.calibrate import calibrate
from stilt_bayes.calibration.model.parameters import ERROR_PARAMETERS
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.distributions import Stated, is_distribution
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.inference.nuts import Sampling
from stilt_bayes.io.formats.sheet import SPELLING
from stilt_bayes.io.layout.paths import expand
from stilt_bayes.io.observed_variable import read_variable
from stilt_bayes.io.reader import is_path
from stilt_bayes.models import make_options
from stilt_bayes.models.common.options import to_json_data
from stilt_bayes.observations.noise import KINDS
from stilt_bayes.study.identity import digest
from stilt_bayes.support import protection
from stilt_bayes.support.errors import InputError, MissingFileError, check_choice

_SAMPLER = ("chains", "draws", "warmup", "target_accept", "seed")
# Between rounds the posterior only steers the next runs, for which two populations are enough.
_BRIEF = {"chains": 2, "draws": 512}


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


_READING = [*_keywords(read_variable), *SPELLING]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The observations, with the keywords of `calibrate` and of `fit`."""

    observations: Table
    calibrating: dict[str, Any]
    fitting: dict[str, Any]

    def check(self, inputs: list[str]) -> None:
        """Refuse what can be seen to be wrong without any output."""
        options, defaults = self.calibrating, inspect.signature(calibrate).parameters
        for name in options:
            check_choice("option named", name, dict.fromkeys([*_keywords(calibrate), *_READING]))
        sampler = {name: options.get(name, defaults[name].default) for name in _SAMPLER}
        Sampling(**sampler).check_size(len(inputs))
        noise = options.get("noise")
        for kind in noise.values() if isinstance(noise, Mapping) else [noise]:
            check_choice("noise", kind, [None, *KINDS])
        for given in (options.get("priors"), options.get("fixed")):
            for name in given if isinstance(given, Mapping) else ():
                spelling.position("input or parameter", name, [*inputs, *ERROR_PARAMETERS])
        if self.observations is None:
            raise InputError(
                "A study needs observations: a file, or a table of time, value and sd."
            )
        for path in (self.observations, options.get("covariance")):
            if is_path(path) and not expand(path) and not Path(path).expanduser().exists():
                raise MissingFileError(f"There is no file {path}. Check the path.")
        for path in _files(_content([self.observations, options])):
            protection.reads(path)  # now, and not once the first runs are spent
        if not any(isinstance(option, Mapping) for option in self.fitting.values()):
            make_options(self.fitting)

    @property
    def reading(self) -> dict[str, Any]:
        """The options by which the observations are read."""
        return {name: option for name, option in self.calibrating.items() if name in _READING}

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
