"""Options that several commands share, and the parsing of their values."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from stilt_bayes.cli.delivery import speech
from stilt_bayes.support.errors import InputError

EmulatorPath = Annotated[Path, Argument(metavar="EMULATOR", help="The file that `fit` wrote.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]
SeedOption = Annotated[int, Option(min=0, help="The seed of all random choices.")]
LevelOption = Annotated[float, Option(help="The probability of the interval.")]
Extrapolate = Annotated[bool, Option("--extrapolate", help="Allow inputs outside the runs' range.")]
Jobs = Annotated[int | None, Option(help="The number of local processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
_HEADER = "Whether tables have a header; for fit also DESIGN,OUTPUT as in yes,no."
WHERE = "What the inputs keep to, such as 'base < top' or 'sand + clay == 1'. Repeatable."
Warmup = Annotated[int, Option(help="Iterations for each chain to tune itself.")]
Fix = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a value. Repeatable.")]
Prior = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=DISTRIBUTION",
        help="A distribution, such as 'a=Normal(3,0.5)', a range a=1:4, or whole numbers a=1..4. Repeatable.",
    ),
]
OneVariable = Annotated[
    str | None, Option("--variable", metavar="NAME", help="Take one of several variables.")
]
At = Annotated[
    list[str] | None, Option(metavar="INPUT=VALUE", help="An input's value. Repeatable.")
]
Settings = Annotated[
    list[str] | None,
    Option(
        metavar="INPUT=VALUE",
        help="A control's setting in the projection, or several as a,b. Repeatable.",
    ),
]
_VERBOSE = inspect.Parameter(
    "verbose",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, Option("--verbose", "-v", help="Show every detail, row and note.")],
)

Group = dict[str, Any]  # the values of a group of options, by name


def spelling(
    header: str | None = Option(None, metavar="yes|no", help=_HEADER),
    delimiter: str | None = Option(None, help="The separator: one character, tab or space."),
    decimal: str | None = Option(None, help="The decimal mark, . or ,"),
    encoding: str | None = Option(None, help="The encoding of text files."),
    sheet: str | None = Option(None, help="The sheet of a workbook."),
) -> Group:
    """How a table is spelled."""
    return locals() | {"header": yes_or_no(header)}


def naming(
    time: str | None = Option(
        None, "--time", metavar="NAME", help="The time column or dimension, or none."
    ),
    variable: str | None = Option(
        None, metavar="NAME", help="The variable; or several as a,b, or all."
    ),
    missing: list[str] | None = Option(
        None, metavar="VALUE", help="Marks a gap, or none. Repeatable."
    ),
    date_format: str | None = Option(None, help="The format of dates, such as %d/%m/%Y."),
) -> Group:
    """Where a table's times and values are."""
    several = variable is not None and "," in re.sub(r"\(.*?\)|\[.*?\]", "", variable)
    return {
        "time": time != "none" and time,
        "missing": missing != ["none"] and missing,
        "date_format": date_format,
        "variable": words(variable) if several else variable,
    }


def arrangement(
    design_variable: str | None = Option(
        None, metavar="NAME", help="The design among a file's variables."
    ),
    inputs: str | None = Option(
        None, metavar="A,B", help="The inputs to use, or names for unnamed columns."
    ),
    select: list[str] | None = Option(
        None, metavar="NAME=VALUE", help="One value of a further dimension. Repeatable."
    ),
    units: list[str] | None = Option(
        None, metavar="NAME=UNIT", help="The unit of an input, output or time. Repeatable."
    ),
    layout: str | None = Option(
        None, help="rows or columns, whichever a run takes up, long, or times for a file each."
    ),
    id_column: str | None = Option(None, metavar="NAME", help="The column of run ids, or none."),
    id_pattern: str | None = Option(
        None, metavar="REGEX", help="Captures the id in a run file's path."
    ),
    match: str = Option("id", help="Match runs by id or by position."),
    incomplete: str = Option("auto", help="At gaps leave out: auto, runs or times; or fill."),
    where: list[str] | None = Option(None, metavar="RELATION", help=WHERE + " Or none."),
) -> Group:
    """Where the design and the runs are, and how they pair."""
    return locals() | {
        "inputs": words(inputs),
        "where": where != ["none"] and (where or None),
        "select": pairs(select, "--select", str) or None,
        "units": pairs(units, "--units", str),
        "id_column": False if id_column == "none" else id_column,
    }


def comparing(
    noise: list[str] | None = Option(
        None,
        metavar="[VARIABLE=]KIND",
        help="normal, student, lognormal, poisson or negative_binomial. Repeatable.",
    ),
    baseline: str | None = Option(
        None, metavar="FIRST:LAST", help="Compare anomalies from the mean over this period."
    ),
    average: bool | None = Option(
        None, "--average/--no-average", help="Compare means over periods, and not moments."
    ),
    total: bool | None = Option(
        None, "--total/--no-total", help="Each observation is the total over its period."
    ),
    statistic: str | None = Option(
        None, help="What each is over its period: mean, maximum, minimum or median."
    ),
    ignore: str | None = Option(
        None, metavar="A,B", help="Columns that make no difference to what a row means."
    ),
) -> Group:
    """How observations are set beside the output."""
    if baseline is not None and baseline.count(":") != 1:
        raise InputError(f"--baseline takes a period such as 1961:1990, not {baseline!r}.")
    ends = baseline and tuple(value(end) for end in baseline.split(":"))
    kinds = (
        noise[0]
        if noise and len(noise) == 1 and "=" not in noise[0]
        else pairs(noise, "--noise", str)
    )
    options = {"noise": kinds or None, "baseline": ends, "average": average, "total": total}
    return options | {"statistic": statistic, "ignore": words(ignore)}


def views(
    log_inputs: str | None = Option(None, metavar="A,B", help="Inputs on a log scale, or none."),
    transform: str | None = Option(
        None, help="The output's scale: log, sqrt, asinh, logit or none."
    ),
    limits: str | None = Option(
        None, metavar="FLOOR:CEILING", help="The output's limits, such as 0: or 0:1, or none."
    ),
    regimes: bool | None = Option(None, help="Let the adaptive model look for regimes."),
    align: bool | None = Option(None, help="Let the adaptive model align the runs in time."),
    switch_off: bool | None = Option(None, help="Let the adaptive model switch idle inputs off."),
) -> Group:
    """How the model sees the runs."""
    options = locals() | {"log_inputs": log_inputs != "none" and words(log_inputs)}
    if limits is not None:
        options["limits"] = limits != "none" and _ends(limits)
    return options


def _ends(text: str) -> list[float | None]:
    try:
        floor, ceiling = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"--limits takes FLOOR:CEILING, such as 0: or 0:1, not {text!r}."
        ) from None
    return [floor, ceiling]


def sampler(
    chains: int = Option(4, help="The number of chains."),
    draws: int | None = Option(None, help="Draws for each chain. By default 500, more if needed."),
    target_accept: float | None = Option(None, help="The acceptance rate, such as 0.95."),
    seed: SeedOption = 0,
) -> Group:
    """The settings of a sampler."""
    return locals()


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """The command with each parameter whose default is a function replaced by that one's options.

    It also gains --verbose, and ends by telling its next step.
    """
    parameters = inspect.signature(command).parameters
    groups = {name: p.default for name, p in parameters.items() if inspect.isfunction(p.default)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(verbose: bool, **given: object) -> None:
        speech.verbose = verbose
        for name, group in groups.items():
            given[name] = group(**{key: given.pop(key) for key in members[name]})
        command(**given)
        speech.closing()

    flat = [p for name in parameters for p in members.get(name, {name: parameters[name]}).values()]
    flat.append(_VERBOSE)
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def group(options: Callable[..., Group]) -> Group:
    """The default that makes a command's parameter stand for a group of options."""
    return cast(Group, options)


def outputs(text: str) -> Any:
    """The repeatable option -o."""
    return Option(
        None, "--output", "-o", metavar="FILE", help=f"Write {text}, by suffix. Repeatable."
    )


def value(text: str) -> object:
    """A number, a list a,b,c, a range a:b, whole numbers a..b, a distribution Normal(a,b), or text."""
    text = text.strip()
    try:
        if call := re.fullmatch(r"([A-Z][A-Za-z]+)\((.*)\)", text):
            return _distribution(call[1], call[2])
        if whole := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", text):
            return range(int(whole[1]), int(whole[2]) + 1)
        if ":" in text:
            return tuple(float(end) for end in text.split(":"))
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except InputError:
        raise
    except ValueError:
        return text


def _distribution(name: str, inside: str) -> object:
    import numpyro.distributions as dist

    from stilt_bayes.gp.runtime import numerics
    from stilt_bayes.models.common.options import distribution_class

    family = dist.TruncatedNormal if name == "TruncatedNormal" else distribution_class(name)
    if family is None:
        raise InputError(
            f"NumPyro has no distribution {name}. Try Normal, LogNormal, Uniform, Gamma or Beta."
        )
    parts = [part.strip().rpartition("=") for part in inside.split(",")]
    try:
        with numerics():
            named = {key: float(number) for key, _, number in parts if key}
            return family(*(float(number) for key, _, number in parts if not key), **named)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}({inside}) is not a valid distribution: {error}") from None


def pairs(
    items: Sequence[str] | None,
    option: str,
    parse: Callable[[str], object] = value,
    runs: Any = None,
) -> dict[str, Any]:
    """NAME=VALUE options as a dict.

    A name may hold an = sign, and so may a distribution. A category of the `runs` is taken as it
    stands, though it may look like something else, as 1:2 and >=5 do.
    """
    categories = {} if runs is None else runs.categories
    chosen = {f"{name}={x}": (name, x) for name, each in categories.items() for x in each}
    by_name = {}
    for item in items or []:
        if item in chosen:
            name, given = chosen[item]
        elif match := re.fullmatch(r"(.+?)=(\s*[A-Z][A-Za-z]+\(.*\)|[^=]+)", item):
            name, given = match[1].strip(), parse(match[2])
        else:
            raise InputError(f"{option} takes NAME=VALUE, not {item!r}.")
        by_name[name] = given
    return by_name


def settings(items: Sequence[str] | None, runs: Any, option: str = "--at") -> dict[str, Any]:
    """INPUT=VALUE options, under the inputs' own names. Categories may be a list too."""
    space, by_name = runs.space, {}
    for name, text in pairs(items, option, str.strip, runs).items():
        name = space.names[space.index(name)]
        if name not in space.categories:
            by_name[name] = value(text)
        else:
            by_name[name] = (
                words(text) if "," in text and text not in space.categories[name] else text
            )
    return by_name


def controls(items: Sequence[str] | None, runs: Any) -> dict[str, Any] | None:
    """The option --controls: names, as a,b or one by one, each of which may have a value."""
    items = items or []
    bare = (item for item in items if "=" not in item)
    names = [
        name for item in bare for name in ([item] if item in runs.inputs else words(item) or ())
    ]
    stated = settings([item for item in items if "=" in item], runs, "--controls")
    unset = (name for name, x in stated.items() if x == "None")  # as a message respells it
    unset = (name for name in unset if "None" not in runs.categories.get(name, ()))
    return stated | dict.fromkeys([*names, *unset]) or None


def by_parameter(items: Sequence[str] | None, option: str) -> dict[str, Any] | None:
    """As `pairs`, with phi[depth]=2 gathered under phi."""
    gathered: dict[str, Any] = {}
    for name, item in pairs(items, option).items():
        if part := re.fullmatch(r"(\w+)\[(.*)\]", name):
            if not isinstance(gathered.setdefault(part[1], {}), dict):
                raise InputError(f"{option} gives {part[1]} both whole and in part. Choose one.")
            gathered[part[1]][part[2]] = item
        else:
            gathered[name] = item
    return gathered or None


def words(text: str | None) -> list[str] | None:
    """A comma-separated list."""
    return None if text is None else [word.strip() for word in text.split(",")]


def yes_or_no(text: str | None) -> bool | tuple[bool | None, ...] | None:
    """The answer to --header: one, or a pair for a design and its output."""
    if text is None:
        return None
    answers = {"yes": True, "true": True, "no": False, "false": False, "auto": None}
    given = [word.strip().lower() for word in text.split(",")]
    if len(given) > 2 or not set(given) <= set(answers):
        raise InputError(f"--header takes yes or no, not {text!r}.")
    return answers[given[0]] if len(given) == 1 else tuple(answers[word] for word in given)


def open_emulator(path: Path, grid: bool = False, variable: str | None = None) -> Any:
    """The emulator in a file, which may be any saved result. With `grid`, a folder of them too."""
    from stilt_bayes.emulator.core import Emulator
    from stilt_bayes.store.load import load

    saved = load(path)
    if isinstance(saved, dict) and not grid:
        raise InputError(f"{path} holds a grid of emulators. Give the file of one of its cells.")
    if getattr(saved, "kind", "") == "derived":
        raise InputError(f"{path} holds samples and no emulator. Give the file that `fit` wrote.")
    if not isinstance(saved, dict):
        saved = Emulator(saved.predictive)
    return saved if variable is None else saved[variable]


def open_calibration(path: Path) -> Any:
    """The one in a file, or in a study's folder."""
    from stilt_bayes.store.load import load

    if getattr(saved := load(path), "kind", "") != "calibration":
        raise InputError(f"{path} holds no calibration. Give the file that `calibrate` wrote.")
    return saved


FORMULA = (
    "A quantity of the series, such as 'mean(2081:2100) - mean(1995:2014)' or 'first(above=2)'."
)


def asking(
    derive: str | None = Option(None, metavar="FORMULA", help=FORMULA),
    above: float | None = Option(None, help="Give the chance of a value above this."),
    below: float | None = Option(None, help="Give the chance of a value below this."),
) -> Any:
    """What is asked of a distribution."""
    from stilt_bayes.predictive.question import Question

    return Question(derive, above, below)
