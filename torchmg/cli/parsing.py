"""From flags and YAML files to a command's options. A file's keys are the flags' names, and flags win."""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser

import torchmg
from torchmg import inputs
from torchmg.inputs import InputError

MAX_CONFIG_BYTES = 2**20


@dataclass(frozen=True)
class Command:
    """`options` is a dataclass, whose docstrings are the help. Its field `input` is the positional argument."""

    options: type
    run: Callable[[Any], dict[str, Any]]

    @property
    def summary(self) -> str:
        return (self.options.__doc__ or "").splitlines()[0]


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # A failed conversion comes as a tree of every type that was tried; its key and value say enough.
        key, value = re.search(r'Parser key "(\w+)"', message), re.search(r"(?:Got|Given) value: (.*)", message)
        if key and value:
            choices = re.search(r"Literal\[(.*?)\]", message)
            kind = f"one of {choices[1]}" if choices else "an integer" if "'int'" in message else "a number"
            message = f"{key[1]} must be {'true or false' if 'bool' in message else kind}, not {value[1]!r}"
        raise InputError(" ".join(message.split()))


def parse(argv: list[str], commands: Mapping[str, Command]) -> tuple[str, Any, bool]:
    """The command's name, its options, and whether to report in JSON."""
    if not argv or argv[0] in ("-h", "--help", "--version"):
        listing = "".join(f"\n  {name:10}{command.summary}" for name, command in commands.items())
        usage = f"usage: torchmg COMMAND [--config FILE.yaml] [--json] [--help] ...\n{listing}"
        if not argv:
            raise InputError(f"no command given\n{usage}")
        print(f"torchmg {torchmg.__version__}" if argv[0] == "--version" else usage)
        raise SystemExit(0)
    name = inputs.choice(argv[0], commands, "the command")
    keys = [field.name for field in fields(commands[name].options)]
    parser = _Parser(prog=f"torchmg {name}", description=commands[name].summary)
    if "input" in keys:
        parser.add_argument("file", nargs="?", type=str, help="The same as --input.")
    parser.add_argument("--config", type=str, help="A YAML file with any of the options below.")
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    parser.add_class_arguments(commands[name].options, as_group=False)

    flags = _normalised(argv[1:], [*keys, "config", "json", "help"])
    given = parser.parse_args(flags)
    if given.config is not None:
        given = parser.parse_args([*_flags_in(Path(given.config), keys), *flags])
    if given.get("file") is not None:
        given.input = given.file
    return name, commands[name].options(**{key: given[key] for key in keys}), given.json


def _normalised(words: list[str], keys: list[str]) -> list[str]:
    """Flags with underscores for hyphens, and joined to values such as -1e-3 that would pass for flags."""
    flags: list[str] = []
    for word in words:
        if word.startswith("--"):
            key, equals, value = word[2:].partition("=")
            word = f"--{_known(key, keys, 'option')}{equals}{value}"
        elif re.match(r"-[\d.]", word) and flags and re.fullmatch(r"--\w+", flags[-1]):
            word = f"{flags.pop()}={word}"
        flags.append(word)
    return flags


def _known(key: str, keys: list[str], what: str) -> str:
    name = key.strip().replace("-", "_")
    if name not in keys:
        close = difflib.get_close_matches(name.lower(), keys, n=1)
        raise InputError(f"unknown {what} {key!r}; " + (f"did you mean {close[0]!r}?" if close else "see --help"))
    return name


def _flags_in(path: Path, keys: list[str]) -> list[str]:
    """Values are passed on as they were typed, so that 1e-6 is a number and 64,64 a shape whatever YAML would say."""
    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise InputError(f"{path} is larger than the {MAX_CONFIG_BYTES} bytes that a config may have")
    try:
        root = yaml.compose(inputs.decoded(data).replace("\t", " "), yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is not None and not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold lines of 'key: value'")
    flags, seen = [], set()
    for key, value in root.value if root else ():
        where = f"{path}, line {key.start_mark.line + 1}"
        items = value.value if isinstance(value, yaml.SequenceNode) else [value]
        if not all(isinstance(node, yaml.ScalarNode) for node in (key, *items)):
            raise InputError(f"{where}: a value must be a number, a word or a list of them")
        name = _known(key.value, keys, f"key in {where}:")
        if name in seen:
            raise InputError(f"{where}: {name} is given twice")
        seen.add(name)
        if not value.tag.endswith(":null"):
            flags.append(f"--{name}={','.join(node.value.strip() for node in items)}")
    return flags
