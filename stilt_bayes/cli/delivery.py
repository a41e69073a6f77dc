"""Where a command's words and results go."""

import json
import math
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stilt_bayes.support import protection
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.progress import working

if TYPE_CHECKING:
    from stilt_bayes.ensemble.runs import Runs

FIGURES = (".png", ".pdf", ".svg")


def tell(text: str) -> None:
    """Write a line to standard error."""
    print(speech.respell(text), file=sys.stderr)


@dataclass
class _Speech:
    """How this command speaks."""

    words: Sequence[str] = ()  # of the command, as it was typed
    verbose: bool = False
    respell: Callable[[str], str] = str  # turns Python's keywords into this command's words
    said: set[str] = field(default_factory=set)  # its notes and warnings so far
    held: list[str] = field(default_factory=list)  # warnings that wait for the answer
    saved: list[Path] = field(default_factory=list)  # the files that hold its result so far
    closing: Callable[[], None] = lambda: None  # tells the next step, once all files are written

    def begin(self, words: Sequence[str]) -> None:
        """Forget any earlier command of this process."""
        vars(self).update(vars(_Speech(words)))


speech = _Speech()


def remark(label: str, texts: Iterable[str]) -> None:
    """Tell each "Note" or "Warning" that this command has not yet told."""
    for text in texts:
        if text not in speech.said:
            speech.said.add(text)
            tell(f"{label}: {text}")


def show(
    result: Any,
    json: bool = False,
    paths: Sequence[Path] = (),
    *,
    beside: bool = False,
    emulator: object = None,
) -> None:
    """Tell a result's summary, or any `Summary`. Its notes and warnings go to standard error.

    Args:
        json: Standard output is for JSON, so only those are told.
        paths: The files that the result is written to, which its next step may need.
        beside: Standard output is for a table, so all of it goes to standard error.
        emulator: The file of its emulator.
    """
    from stilt_bayes.support import printing
    from stilt_bayes.support.summary import Summary, summary_of

    summary = result if isinstance(result, Summary) else summary_of(result)
    if (verdict := summary.verdict) is not None:
        words, evidence = map(speech.respell, (verdict.words, verdict.evidence))
        summary = replace(summary, verdict=replace(verdict, words=words, evidence=evidence))
    stream, width = sys.stderr if beside else sys.stdout, printing.WIDTH
    if stream.isatty():
        width = min(shutil.get_terminal_size().columns, width)
    if not json:
        print(*summary.opening(speech.verbose, width), sep="\n", file=stream, flush=True)
    remark("Warning", [*summary.warnings, *speech.held])
    remark("Note", summary.told(None if speech.verbose or json else "--verbose"))
    if json or summary.step is None:
        return
    files = {path.suffix.lower(): path for path in paths}
    purpose, command = summary.step.purpose, summary.step.command
    if ".html" in files and "report" in command:
        purpose, command = f"Open {files['.html']} in a browser", ""
    text = printing.next_step(purpose, _typed(command, emulator, files.get(".nc")), width)
    if summary.details and not speech.verbose:
        text += "\nMore: --verbose shows the details."
    speech.closing = lambda: print(text, file=stream, flush=True)


def _typed(template: str, emulator: object, result: Path | None) -> str:
    """A next step as it can be typed. A result that it needs is saved first."""
    if "{result}" in template and result is None:
        template, result = f"{{again}} -o result.nc && {template}", Path("result.nc")
    return template.format(
        again=shlex.join(["stilt-bayes", *speech.words]),
        arguments=shlex.join(_without_output(speech.words[1:])),
        emulator=shlex.quote(str(emulator)),
        result=shlex.quote(str(result)),
    )


def _without_output(words: Sequence[str]) -> list[str]:
    """A command's words without -o and its file, whether those are two words or one."""
    flags = "-o", "--output"
    return [
        word
        for before, word in zip(["", *words], words)
        if before not in flags and not word.startswith(flags)
    ]


def _json_ready(value: Any) -> object:
    if hasattr(value, "columns"):
        value = value.to_dict("index")
    elif hasattr(value, "to_numpy") or hasattr(value, "tolist"):
        value = getattr(value, "values", value).tolist()
    if isinstance(value, dict):
        return {str(key): _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def output_facts(runs: "Runs") -> dict[str, object]:
    """The variables with their units. Where there is only one, its unit and times stand alone too."""
    first, *others = variables = runs.columns.variables
    return {
        "variable": listing(runs.variables),
        "units": "" if others else first.unit,
        "variables": {variable.name: variable.unit for variable in variables},
        "times": None if others else first.axis and first.axis.text,
    }


def print_json(value: object) -> None:
    """Print strict JSON: what is not a finite number becomes null."""
    print(json.dumps(_json_ready(value), indent=2, default=str))


def check_outputs(paths: Sequence[Path] | None, suffixes: Sequence[str]) -> list[Path]:
    """Refuse, before any work, a path that cannot be written. No input can then be read from one."""
    from stilt_bayes.support.archive import check_destination

    for path in paths or []:
        protection.will_write(check_destination(path))
        if path.suffix.lower() not in suffixes:
            raise InputError(f"Cannot write {path}: its suffix must be one of {listing(suffixes)}.")
    return list(paths or [])


def default_output(name: str, kind: str | None = None) -> Path:
    """Where to write if the user gave no name. `kind` is that of a NetCDF file."""
    path = next(path for path in protection.names_like(name) if protection.is_free(path, kind))
    if path != Path(name):
        remark("Note", [f"{name} is a file of yours, so {path} is written instead."])
    return path


@contextmanager
def keeping(result: Any, paths: Sequence[Path]) -> Iterator[None]:
    """Save a costly result before anything else is done with it.

    If no NetCDF file was asked for and a later step ends early, it is saved under a new name.
    """
    files = [path for path in paths if path.suffix.lower() == ".nc"]
    try:
        for path in files:
            with working(f"Writing {path}"):
                result.save(path)
            speech.saved.append(path)
        yield
    except BaseException as error:
        if not speech.saved and not isinstance(error, BrokenPipeError):  # as of `| head`
            spare = next(x for x in protection.names_like(f"{result.kind}.nc") if not x.exists())
            with suppress(OSError):
                result.save(spare)
                speech.saved.append(spare)
        for path in speech.saved:
            tell(f"The {result.kind.replace('_', ' ')} is saved in {path}.")
        raise


def write(
    paths: Sequence[Path],
    table: Callable[[], Any] | None = None,
    netcdf: Callable[[Path], object] | None = None,
    figure: Callable[..., Any] | None = None,
    page: Callable[[Path], object] | None = None,
) -> None:
    """Write a result to each path, in the form that its suffix names. `figure` gets `sb.plots`."""
    from stilt_bayes.io.writing import text_file, write_csv

    # What is quick and sure comes first, so that a figure which fails costs nothing else.
    for path in sorted(paths, key=lambda path: path.suffix.lower() in (*FIGURES, ".html")):
        suffix = path.suffix.lower()
        if suffix in FIGURES and figure is not None:
            from stilt_bayes.report import plots, style

            with working(f"Drawing {path}"), style.offscreen():
                style.save(figure(plots), path)
        elif suffix == ".csv" and table is not None:
            with working(f"Writing {path}"), text_file(path) as file:
                write_csv(table(), file)
        elif (save := page if suffix == ".html" else netcdf) is not None:
            with working(f"Writing {path}"):
                save(path)
        tell(f"Wrote {path}")


def as_netcdf(data: Callable[[], Any]) -> Callable[[Path], None]:
    """A function that writes a plain dataset as NetCDF."""

    def save(path: Path) -> None:
        from stilt_bayes.support.archive import write_bytes

        write_bytes(path, data().to_netcdf(engine="h5netcdf"))

    return save


def as_rows(data: Any) -> Any:
    """A dataset as a table."""
    from stilt_bayes.io.writing import tabulate

    return tabulate(data)
