"""Which commands there are, their help, and the parsing of their arguments."""

import importlib
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxad import __version__
from jaxad.cli import flags, options
from jaxad.errors import JaxadError
from jaxad.models import METHODS, method_class
from jaxad.settings import suggestion

_LEVELS = (
    "The model's other scoring settings are flags too, such as --alpha for usad. Values separated"
    " by commas give a result for each combination, from one pass."
)
# The words that count as the value of a method's switch when they follow it.
_METHOD_ANSWERS = ("true", "false", "t", "f", "1", "0")


class Command(NamedTuple):
    """One command. Its code is the function of its name in `module`."""

    module: str
    usage: str
    summary: str
    own: tuple[type, ...]
    paths: tuple[int, int | None]  # the fewest and the most
    more: str = ""
    reads_tables: bool = True

    @property
    def classes(self) -> tuple[type, ...]:
        """The settings classes of all its flags."""
        return (*self.own, options.Reading) if self.reads_tables else self.own


_DETECTING = (options.Sensitivity, options.Alarms, options.Explaining)

COMMANDS = {
    "scan": Command(
        "scoring",
        "DATA.csv [--report=report.html]",
        "Find the faults in one file, with no training file.",
        (options.Scanning, options.Output, options.Merging, *_DETECTING),
        (1, 1),
        "It prints what detect does, comparing each stretch with the rest of the file. The settings"
        " of auto_offline are flags too: `jaxad fit --model=auto_offline --help` lists them.",
    ),
    "fit": Command(
        "training",
        "TRAIN.csv [MORE.csv ...] --out=MODEL",
        "Learn what is normal, and save a detector.",
        (options.Fitting,),
        (1, None),
        "Several files are separate runs of one system. Every setting of the method is a flag too,"
        " such as --window, --epochs and --risk: `jaxad fit --model=NAME --help` lists them.",
    ),
    "score": Command(
        "scoring",
        "MODEL DATA.csv",
        "Print each row's score, alarm and the channels behind it.",
        (options.Output, *_DETECTING, options.Resuming),
        (2, 2),
        _LEVELS,
    ),
    "detect": Command(
        "scoring",
        "MODEL DATA.csv",
        "Print when it went wrong, and which channels did.",
        (options.Output, options.Merging, *_DETECTING, options.Resuming),
        (2, 2),
        _LEVELS,
    ),
    "stream": Command(
        "streaming",
        "MODEL < rows",
        "As score, a line for each line of standard input.",
        (*_DETECTING, options.Resuming),
        (1, 1),
        _LEVELS,
    ),
    "watch": Command(
        "watching",
        "MODEL --prometheus=URL --query=PROMQL",
        "Score a Prometheus query as it goes, and serve the alarms at /metrics.",
        (options.Watching, options.Series, options.Resuming, options.Sensitivity, options.Alarms),
        (1, 1),
        "A wrong URL or query ends it at its start. Later failures are retried, and the rows that"
        " were missed are filled in. SIGTERM ends it with status 0.",
        reads_tables=False,
    ),
    "evaluate": Command(
        "evaluation",
        "MODEL DATA.csv --label_column=NAME",
        "Measure a detector against labels, beside random scores.",
        (options.Evaluation, options.Output, options.Sensitivity, options.Alarms),
        (2, 2),
        _LEVELS,
    ),
    "report": Command(
        "scoring",
        "MODEL DATA.csv --out=report.html",
        "Write one HTML file that shows and explains the alarms.",
        (options.Page, options.Merging, *_DETECTING),
        (2, 2),
        "The model's other scoring settings are flags too, such as --alpha for usad.",
    ),
    "example": Command(
        "example",
        "[--out=FOLDER]",
        "Write generated readings to try it on.",
        (options.Example,),
        (0, 0),
        reads_tables=False,
    ),
}


class Request(NamedTuple):
    """What the user typed."""

    command: str
    paths: list[Path]
    given: dict[str, Any]  # the command's own flags
    rest: list[str]  # flags that only the method can know

    def settings(self, kinds: Mapping[str, type], model: str) -> dict[str, Any]:
        """The values of the remaining flags, which must all be among `kinds`."""
        values, unknown = flags.parse_kinds(self.rest, kinds)
        if unknown:
            known = {*kinds, *flags.kinds(*COMMANDS[self.command].classes)}
            name = flags.flag_name(unknown[0]) or unknown[0]
            raise flags.unknown_flag(name, known, model and f" for {model}")
        return values


def dispatch(arguments: list[str]) -> None:
    """Run the command that the arguments name."""
    if arguments[:1] == ["help"]:
        arguments = [*arguments[1:], "--help"]
    if not arguments:
        raise JaxadError(f"give a command: one of {', '.join(COMMANDS)}; see jaxad --help")
    name, *arguments = arguments
    if name == "--version":
        print(f"jaxad {__version__}")
    elif flags.wants_help([name]):
        print(_overview())
    elif name not in COMMANDS:
        raise JaxadError(f"unknown command {name!r}: {suggestion(name, COMMANDS)}")
    elif flags.wants_help(arguments):
        print(_help(name, arguments))
    else:
        request = parse(name, arguments)
        getattr(importlib.import_module(f"jaxad.cli.{COMMANDS[name].module}"), name)(request)


def parse(name: str, arguments: Sequence[str]) -> Request:
    """The paths and flags of a command. What a word means never depends on which files exist."""
    command = COMMANDS[name]
    end = arguments.index("--") if "--" in arguments else len(arguments)
    own = flags.kinds(*command.classes)
    words = flags.respell(arguments[:end], own)
    theirs = _method_flags(words, own, command)
    values, rest = flags.parse_kinds(flags.respell(words, theirs, _METHOD_ANSWERS), own | theirs)
    given = {flag: value for flag, value in values.items() if flag in own}
    rest += [f"--{flag}={value}" for flag, value in values.items() if flag in theirs]
    paths = [word for word in rest if not flags.flag_name(word)] + list(arguments[end + 1 :])
    fewest, most = command.paths
    if len(paths) < fewest:
        raise JaxadError(f"too few arguments: write jaxad {name} {command.usage}")
    if most is not None and len(paths) > most:
        raise JaxadError(f"unexpected {paths[most]!r}: write jaxad {name} {command.usage}")
    for cls in command.own:
        flags.build(cls, given)  # checks the limits before any slow work
    return Request(
        name,
        [Path(path).expanduser() for path in paths],
        given,
        [word for word in rest if flags.flag_name(word)],
    )


def _method_flags(words: list[str], own: dict[str, type], command: Command) -> dict[str, type]:
    """The methods' flags, as switches or text, if they are needed to tell values from paths."""
    unknown = set(filter(flags.flag_name, flags.parse_kinds(words, own)[1]))
    in_doubt = [
        word.removeprefix("--")
        for word, following in itertools.pairwise(words)
        if word in unknown and "=" not in word and not flags.flag_name(following)
    ]
    if not in_doubt:
        return {}
    # A saved detector names its method, but finding the detector takes the paths. So ask all the
    # methods, which agree on which settings are switches.
    kinds = flags.kinds(*map(method_class, METHODS)) if command.paths[0] else {}
    for name in in_doubt:
        if name not in kinds and kinds.get(name.removeprefix("no")) is not bool:
            raise flags.unknown_flag(name, {*kinds, *own})
    return {name: bool if kinds[name] is bool else str for name in kinds if name not in own}


def _overview() -> str:
    lines = [f"  {name:<10}{command.summary}" for name, command in COMMANDS.items()]
    return "\n".join(
        [
            "Find when a table of readings went wrong, and which channels did.",
            "",
            "  jaxad scan readings.csv",
            "",
            "or, with a period that was mostly healthy:",
            "",
            "  jaxad fit normal.csv --out=model",
            "  jaxad detect model new.csv",
            "",
            "Commands:",
            *lines,
            "",
            "`jaxad COMMAND --help` lists a command's flags.",
        ]
    )


def _help(name: str, arguments: Sequence[str]) -> str:
    command = COMMANDS[name]
    parts = [
        f"jaxad {name} {command.usage}",
        textwrap.fill(f"{command.summary} {command.more}", 96),
        flags.describe(*command.own),
    ]
    if command.reads_tables:
        parts.append(
            f"Reading the file. Each is detected unless given.\n{flags.describe(options.Reading)}"
        )
    if name == "fit" and (model := flags.parse_kinds(arguments, {"model": str})[0].get("model")):
        parts.append(f"Settings of {model}:\n{flags.describe(method_class(model))}")
    return "\n\n".join(parts)
