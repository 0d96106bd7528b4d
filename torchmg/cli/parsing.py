"""From flags and YAML files to a command's options. A file's keys are the flags' names, and flags win."""

import difflib
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from decimal import Decimal
from pathlib import Path
from typing import Any, NoReturn, get_args

import yaml
from jsonargparse import ArgumentParser

import torchmg
from torchmg.cli.help import help_for
from torchmg.cli.options.checks import Numbers
from torchmg.cli.report import Lines, Summary
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

MAX_CONFIG_BYTES = 2**20
LONGEST_WORD = 100
"""The parser reads each value as YAML, some of whose forms take far longer than their length suggests."""
SHORT = {"-h": "--help", "-o": "--output"}
SEVERAL = ("shape", "split", "site", "betas", "momentum", "sink_momentum")
"""The options whose numbers may be separate words, as in --shape 16 16."""
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([deDE][-+]?\d{1,4})?")


@dataclass(frozen=True)
class Command:
    """`options` is a dataclass, whose docstrings are the help. Its `input` and `more_inputs` are positional."""

    options: type
    run: Callable[[Any], Summary]

    @property
    def summary(self) -> str:
        return (self.options.__doc__ or "").splitlines()[0]


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # A failed conversion comes as a tree of every type that was tried; its key and value say enough.
        key, value = re.search(r'Parser key "(\w+)"', message), re.search(r"(?:Got|Given) value: (.*)", message)
        if key and value:
            choices = re.search(r"Literal\[(.*?)\]", message)
            is_integer = re.search(r"Expected .*\bint\b", message)
            kind = f"one of {choices[1]}" if choices else "an integer" if is_integer else "a number"
            message = f"{key[1]} must be {'true or false' if 'bool' in message else kind}, not {value[1]!r}"
        raise InputError(" ".join(message.split()))


def parse(argv: list[str], commands: Mapping[str, Command]) -> tuple[str, Any, bool, Path | None]:
    """The command's name, its options, whether to report in JSON, and the config file."""
    if not argv or argv[0] in ("-h", "--help", "--version"):
        listing = "".join(f"\n  {name:10}{command.summary}" for name, command in commands.items())
        usage = f"usage: torchmg COMMAND [--config FILE.yaml] [--json] [--help] ...\n{listing}"
        if not argv:
            raise InputError(Lines(f"no command given\n{usage}"))
        print(f"torchmg {torchmg.__version__}" if argv[0] == "--version" else usage)
        raise SystemExit(0)
    name = inputs.choice(argv[0], commands, "the command")
    types = {field.name: field.type for field in fields(commands[name].options)}
    several = types.pop("more_inputs", None) is not None
    parser = _Parser(prog=f"torchmg {name}")
    parser.add_class_arguments(commands[name].options, as_group=False, skip={"more_inputs"} if several else None)
    lists = [key for key, kind in types.items() if kind == Numbers]
    typed, names = _typed(argv[1:], [*types, "config", "json", "help"], lists)
    if "help" in typed:
        print(help_for(name, commands[name].options))
        raise SystemExit(0)
    as_json = "json" in typed
    config = Path(typed.pop("config")) if "config" in typed else None
    typed.pop("json", None)
    typed = ({} if config is None else _typed_in(config, list(types), lists)) | typed
    if len(names) > (math.inf if several else "input" in types):
        raise InputError(f"{name} takes {'one file' if 'input' in types else 'no file'}, and {names[-1]!r} is one more")
    # Text stays as it was typed: a file may be named 1e3, null or [a].
    texts: dict[str, str | Numbers | tuple[str, ...]] = {
        key: text for key, text in typed.items() if types[key] in (str, str | None)
    }
    texts |= {key: _numbers(key, text) for key, text in typed.items() if key in lists}
    words = {key: _spelt(typed[key], types[key]) for key in typed.keys() - texts.keys()}
    for key, word in words.items():
        if len(word) > LONGEST_WORD:
            raise InputError(f"{key} must be one number or word, and {word[:40]!r} goes on for {len(word)} characters")
    given = parser.parse_args([f"--{key}={word}" for key, word in words.items()])
    if names:
        texts |= {"input": names[0]} | ({"more_inputs": tuple(names[1:])} if several else {})
    return name, commands[name].options(**{key: given[key] for key in typed} | texts), as_json, config


def _typed(words: list[str], keys: list[str], lists: list[str]) -> tuple[dict[str, str], list[str]]:
    """The text after each flag, which may be like -1e-3, and the other words."""
    names: list[str] = []
    typed: dict[str, list[str]] = {}
    key, rest = "", iter(words)
    for word in rest:
        word = SHORT.get(word, word)
        if key and _continues(key, typed[key][-1], word, lists):
            typed[key].append(word)
        elif word == "--":
            names += rest
        elif word.startswith("--"):
            flag, equals, value = word[2:].partition("=")
            key = _known(flag, keys, "option")
            typed[key] = [value if equals or key in ("json", "help") else next(rest, "--")]
            if typed[key][0].startswith("--") and not equals:
                raise InputError(f"--{key} needs a value")
        else:
            key = ""
            names.append(word)
    return {key: " ".join(parts) for key, parts in typed.items()}, names


def _continues(key: str, previous: str, word: str, lists: list[str]) -> bool:
    """Whether the word is one more number of this option, rather than a file."""
    is_extent = key in SEVERAL and re.fullmatch(r"([\d\s,.x×]|-(?=[\d.]))+", previous + word)
    is_number = key in lists and NUMBER.fullmatch(word.strip(","))
    return bool(is_extent or is_number) and not os.path.exists(word)


def _spelt(text: str, kind: object) -> str:
    """A choice in any case, and a number in any notation, as the parser wants them."""
    words = [word for part in get_args(kind) for word in get_args(part) or [part] if isinstance(word, str)]
    if NUMBER.fullmatch(text := text.strip()) and not words:
        number = Decimal(text.lower().replace("d", "e"))
        return (
            str(int(number)) if number.adjusted() < 30 and number == number.to_integral() else f"{float(number):.17e}"
        )
    if (infinite := re.fullmatch(r"([-+]?)(\.?inf|infinity|∞)", text.lower())) and not words:
        return f"{infinite[1]}.inf"
    return next((word for word in words if word.lower() == text.lower().replace("-", "_")), text)


def _numbers(key: str, text: str) -> float | tuple[float, ...]:
    """One number, or several with commas or blanks between them."""
    words = re.split(r"\s*[,;]\s*|\s+", text.strip(" \t[](),"))
    if not all(map(NUMBER.fullmatch, words)):
        raise InputError(f"{key} must be a number, or several with commas between them, not {text!r}")
    if (comma := re.search(r"(?<![\d.])(?<![deDE][-+])(?<![deDE])\d+,\d+(?![\d.])", text)) and "." not in text:
        raise InputError(
            f"{key} {comma[0]} may have a decimal comma; write a point, as in 0.5, or in a list as in 1.0,5.0"
        )
    numbers = tuple(float(word.lower().replace("d", "e")) for word in words)
    return numbers if len(numbers) > 1 else numbers[0]


def _known(key: str, keys: list[str], what: str) -> str:
    name = key.strip().lower().replace("-", "_")
    if name not in keys:
        close = difflib.get_close_matches(name, keys, n=1)
        raise InputError(f"unknown {what} {key!r}; " + (f"did you mean {close[0]!r}?" if close else "see --help"))
    return name


def _typed_in(path: Path, keys: list[str], lists: list[str]) -> dict[str, str]:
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
    typed, seen = {}, set()
    for key, value in root.value if root else ():
        where = f"{path}, line {key.start_mark.line + 1}"
        items = value.value if isinstance(value, yaml.SequenceNode) else [value]
        if not all(isinstance(node, yaml.ScalarNode) for node in (key, *items)):
            raise InputError(f"{where}: a value must be a number, a word or a list of them")
        name = _known(key.value, keys, f"key in {where}:")
        if name in seen:
            raise InputError(f"{where}: {name} is given twice")
        seen.add(name)
        if sum(len(node.value) for node in items) > len(data):  # YAML's aliases can repeat a long value many times.
            raise InputError(f"{where}: the value of {name} is longer than the file")
        if not value.tag.endswith(":null"):
            typed[name] = (" " if name in lists else ",").join(node.value.strip() for node in items)
    return typed
