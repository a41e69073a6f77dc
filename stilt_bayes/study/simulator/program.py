"""The `Program`: a simulator that is an executable, which reads arguments and files and writes a file."""

import fnmatch
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from stilt_bayes.io.single_run import RunReading
from stilt_bayes.study.simulator import placeholders, schedulers
from stilt_bayes.study.simulator.identity import FILE, Identity, digest, files_among
from stilt_bayes.study.simulator.supervisor import KILLED
from stilt_bayes.support import protection
from stilt_bayes.support.archive import PathLike
from stilt_bayes.support.errors import (
    InputError,
    MissingFileError,
    RunError,
    check_positive,
    listing,
)

LOG, VERDICT, _STANDARD_OUTPUT = "log.txt", ".verdict", "stdout.txt"
_SUPERVISOR = Path(__file__).with_name("supervisor.py")
_SCRIPTS = (".py", ".r", ".jl", ".m", ".sh", ".pl", ".js", ".jar")
_TAIL_LINES, _TAIL_BYTES = 15, 2000  # of a log, in a message
_MOST_SCRIPT = 1_000_000  # bytes. A longer executable is compiled, and is not read as text
_FULL_PATH = re.compile(r"(?<![\w.}])/[\w.+@/-]+|(?<=[\"'])/[^\"'\n\0]+(?=[\"'])")
_TEXT = "utf-8", "surrogateescape"  # which gives back every byte of a template, in any encoding


def tail(log: Path) -> str:
    """The end of a log, for a message."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        if lines := file.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]:
            return f" Its log {log} ends:\n" + "\n".join(f"    {line}" for line in lines)
    return ""


class Program:
    """An executable as the simulator of a `study`. Each run has a folder of its own to work in.

    In the command and the templates, `{depth}` stands for that input's value, `{depth:.3e}` formats
    it, `{run}` is the run's number and `{seed}` its random seed. `${depth}` is left to a shell. The
    command itself goes through none, so a value is only ever text.

    Args:
        command: The executable and its arguments, as a list. Files that it names are looked for in
            the current folder.
        templates: Text files that are filled in and copied to each run's folder. A dict gives them
            other names there, as in `{"params.nml": "params.template"}`.
        output: The file that a run writes in its folder, in any format that `read_ensemble` reads;
            or a dict with a file for each variable. By default it is the standard output.
        timeout: The seconds after which a run is ended, and counts as failed.
        **reading: `variable`, `select`, `time`, `missing`, `date_format`, `header`, `delimiter`,
            `decimal`, `encoding` and `sheet`, as for `read_ensemble`. By default all variables are read.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] | Mapping[str, PathLike] = (),
        output: PathLike | Mapping[str, PathLike] | None = None,
        timeout: float | None = None,
        **reading: Any,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError(
                'Give the command as a list, as in ["./model", "--depth", "{depth}"]. No shell is '
                "there to split it."
            )
        check_positive("timeout", timeout)
        self.timeout, self.reading = timeout, RunReading.of(reading)
        self._templates = _read_templates(templates)
        self._printed = output is None
        named = output if isinstance(output, Mapping) else {"": output or _STANDARD_OUTPUT}
        self._outputs = {key: _inside(path, "output=") for key, path in named.items()}
        self.command = [str(word) for word in command]
        self._files = {i: path for i in range(len(command)) if (path := self._file(i)) is not None}
        for path in self._files.values():
            protection.reads(path)
        schedulers.check_followable(self._shell_texts())

    def __repr__(self) -> str:
        return f"Program({self.command!r})"

    def _file(self, i: int) -> Path | None:
        """The file that a word of the command names, unless that belongs to each run."""
        word = os.path.normpath(self.command[i])
        if word in self._templates or any(fnmatch.fnmatch(word, x) for x in self._outputs.values()):
            return None
        path = (
            Path(self.command[i]).expanduser() if word.startswith("~/") else Path(self.command[i])
        )
        if i > 0:
            return path.absolute() if os.path.isfile(path) else None  # noqa: PTH113 (any text is safe)
        if executable := shutil.which(self.command[0]) or shutil.which(path.absolute()):
            return Path(executable).absolute()
        if path.is_file():
            raise InputError(
                f"{path} is not executable. Run `chmod +x` on it, or name its interpreter."
            )
        raise MissingFileError(
            f"There is no program {path}, here or on the PATH. Check the command."
        )

    def _scripts(self) -> dict[str, str]:
        """The text of each script that the command names, by its file's name."""
        short = (path for path in self._code_files().values() if path.stat().st_size < _MOST_SCRIPT)
        contents = {path.name: path.read_bytes() for path in short if os.access(path, os.R_OK)}
        return {name: raw.decode(*_TEXT) for name, raw in contents.items() if b"\0" not in raw}

    def _code_files(self) -> dict[int, Path]:
        """The executables and the scripts, by their position in the command."""
        files = self._files.items()
        return {i: x for i, x in files if os.access(x, os.X_OK) or x.suffix.lower() in _SCRIPTS}

    def _shell_texts(self) -> list[str]:
        """The words of the command, and its shell scripts."""
        texts = self._scripts() | {name: text for name, (text, _) in self._templates.items()}
        named = {Path(word).name for word in self.command}
        return self.command + [
            text
            for name, text in texts.items()
            if name in named and (name.endswith(".sh") or re.match(r"#!.*sh\b", text))
        ]

    def formats(self, names: Sequence[str]) -> dict[str, list[str]]:
        """For each input that the program is told, the formats in which it is."""
        formats: dict[str, list[str]] = {}
        for text in [*self.command, *(text for text, _ in self._templates.values())]:
            for name, spec in placeholders.pattern(names).findall(text):
                formats.setdefault(name, []).append(spec)
        return formats

    def is_seeded(self, names: Sequence[str]) -> bool:
        """Whether it is told each run's seed. An input of that name comes first."""
        return "seed" not in names and bool(self.formats(["seed"]))

    def check(self, names: Sequence[str]) -> None:
        """Refuse inputs that the program would never be told."""
        told = self.formats(names)
        if untold := [name for name in names if name not in told]:
            raise InputError(
                f"Neither the command nor a template has the input {listing(untold)}. Write "
                f"{{{untold[0]}}} where its value belongs. With a $ in front, it is left to the shell."
            )

    def files(self) -> dict[str, Path]:
        """Those that the command names, and any that its scripts and templates name by a full path."""
        texts = [
            *self.command,
            *self._scripts().values(),
            *(x for x, _ in self._templates.values()),
        ]
        paths = [*self._files.values(), *(x for text in texts for x in _FULL_PATH.findall(text))]
        return {
            k: path for k, path in files_among(paths).items() if not path.is_relative_to("/usr")
        }

    def identity(self) -> Identity:
        """By which a folder tells it from another program."""
        runnable = self._code_files()
        words = [runnable[i].name if i in runnable else x for i, x in enumerate(self.command)]
        code = {"the command": digest(words)}
        code |= {f"the template {k}": digest(x) for k, (x, _) in self._templates.items()}
        code |= {FILE + path.name: digest(path) for path in runnable.values()}
        data = {name: digest(path) for name, path in self.files().items() if name not in code}
        return Identity(code, data, digest([self._outputs, vars(self.reading)]))

    def __call__(self, inputs: Mapping[str, object]) -> xr.Dataset:
        """The output of one run, to try the program out. The folder of a run that fails is kept."""
        self.check(list(inputs))
        folder = Path(tempfile.mkdtemp(prefix="stilt-bayes-run-"))
        try:
            output = self.output(inputs, 1, 1, folder)
        except RunError as error:
            raise RunError(f"The run {error}.{tail(folder / LOG)}") from None
        shutil.rmtree(folder)
        return output

    def output(
        self,
        inputs: Mapping[str, Any],
        run: int,
        seed: int,
        folder: Path,
        token: Path | None = None,
    ) -> xr.Dataset:
        """Run in a new folder, unless that has been done there; and read the output.

        The run is abandoned if the file `token` is deleted.
        """
        values = {"run": run, "seed": seed, **inputs}
        if not (folder / VERDICT).exists():
            self._execute(values, folder, token)
        if failure := (folder / VERDICT).read_text("utf-8"):
            raise RunError(failure)
        paths = {key: self._written(name, values, folder) for key, name in self._outputs.items()}
        try:
            return self.reading.read(paths)
        except InputError as error:
            raise RunError(f"wrote output that cannot be read: {str(error).rstrip('.')}") from None

    def _copies(self, values: Mapping[str, object]) -> dict[str, bytes]:
        """The templates, filled in. An old output or log among them is left behind."""
        outputs = [placeholders.filled(name, values) for name in self._outputs.values()]
        return {
            name: content.encode(*_TEXT)
            for name, (text, _) in self._templates.items()
            if (content := placeholders.filled(text, values)) != text or name not in outputs
            if name not in (LOG, VERDICT)
        }

    def _written(self, name: str, values: Mapping[str, object], folder: Path) -> Path:
        """The one file of a name or a pattern that the run itself wrote."""
        pattern, copies = placeholders.filled(name, values), self._copies(values)

        def is_copy(path: Path) -> bool:
            copy = copies.get(str(path.relative_to(folder)))
            return copy is not None and path.is_file() and path.read_bytes() == copy

        matches = [folder / pattern] if (folder / pattern).exists() else folder.glob(pattern)
        if len(written := [path for path in matches if not is_copy(path)]) != 1:
            present = listing(sorted(x.name for x in folder.iterdir() if x.name != VERDICT))
            raise RunError(f"wrote {len(written) or 'no'} {pattern} (its folder has {present})")
        return written[0]

    def _execute(self, values: Mapping[str, object], folder: Path, token: Path | None) -> None:
        environment = schedulers.environment(self._shell_texts(), self.timeout)
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in self._copies(values).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            (folder / name).chmod(self._templates[name][1])
        command = [
            str(self._files.get(i) or placeholders.filled(word, values))
            for i, word in enumerate(self.command)
        ]
        order = {"command": command, "timeout": self.timeout, "verdict": VERDICT}
        order["token"] = None if token is None else str(token)
        printed = folder / (_STANDARD_OUTPUT if self._printed else LOG)
        with (folder / LOG).open("ab") as log, printed.open("ab") as out:
            supervisor = subprocess.Popen(
                [sys.executable, "-P", _SUPERVISOR, json.dumps(order)],
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=log,
                start_new_session=True,
            )
        assert supervisor.stdin is not None
        try:
            supervisor.wait()
        finally:
            supervisor.stdin.close()  # on which it ends the command
            supervisor.wait()
            with suppress(AttributeError, OSError):  # in case that it was killed itself
                os.killpg(supervisor.pid, signal.SIGKILL)
        if token is not None and not token.exists() and not (folder / VERDICT).exists():
            raise InterruptedError("The study that asked for this run has ended.")
        if not (folder / VERDICT).exists():
            raise RunError(f"{KILLED}, with the process that watched it")


def _inside(path: PathLike, option: str) -> str:
    name = os.path.normpath(path)
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(
            f"{option} names {path}, which all runs would share. Give a name inside a run's own "
            f'folder, such as "{Path(name).name}".'
        )
    return name


def _read_templates(
    given: Sequence[PathLike] | Mapping[str, PathLike],
) -> dict[str, tuple[str, int]]:
    """Each one's text and permissions, by its name in a run's folder."""
    given = [given] if isinstance(given, str | os.PathLike) else given
    sources = given if isinstance(given, Mapping) else {Path(path).name: path for path in given}
    if len(sources) < len(given):
        raise InputError("Two templates have the same name. Give a dict, with a name for each.")
    contents = {}
    for name, source in sources.items():
        if not (path := Path(source).expanduser()).is_file():
            raise MissingFileError(f"There is no template {source}. Check the path.")
        protection.reads(path)
        mode = path.stat().st_mode & 0o777 | 0o200
        contents[_inside(name, "templates=")] = path.read_bytes().decode(*_TEXT), mode
    return contents
