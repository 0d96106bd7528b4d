"""A command's help, made from the docstrings of its options. Each class of options is a topic."""

import inspect
import shutil
import textwrap
from dataclasses import Field, fields
from typing import get_args

import docstring_parser

COLUMN = 26
GENERAL = {
    "--config FILE": "A YAML file with any of these options.",
    "--json": "Print the result as JSON.",
    "-h, --help": "Print this help.",
}


def help_for(name: str, options: type) -> str:
    known = {field.name: field for field in fields(options)}
    files = " [FILE ...]" if "more_inputs" in known else " [FILE]" if "input" in known else ""
    topics = [docstring_parser.parse(inspect.getdoc(kind) or "") for kind in options.__mro__[:-1]]
    parts = [f"usage: torchmg {name}{files} [options]", topics[0].short_description, topics[0].long_description]
    for topic in topics:
        described = [(known.pop(one.arg_name), one.description or "") for one in topic.params if one.arg_name in known]
        title = "Options" if topic is topics[0] else (topic.short_description or "").rstrip(".")
        parts.append(_section(title, {_flag(field): _meaning(field, text) for field, text in described}))
    return "\n\n".join(filter(None, [*parts, _section("General", GENERAL)]))


def _choices(field: Field[object]) -> list[str]:
    if field.type is bool:
        return ["true", "false"]
    words = [word for part in get_args(field.type) for word in get_args(part) or [part] if isinstance(word, str)]
    return ["true", "false", *words] if bool in get_args(field.type) else words


def _flag(field: Field[object]) -> str:
    kinds = get_args(field.type) or (field.type,)
    value = "N" if int in kinds else "X" if float in kinds else field.name.split("_")[-1].upper()
    short = "-o, " if field.name == "output" else ""
    return f"{short}--{field.name} {'CHOICE' if _choices(field) else value}"


def _meaning(field: Field[object], text: str) -> str:
    choices = f" One of {', '.join(_choices(field))}." if _choices(field) else ""
    default = str(field.default).lower() if isinstance(field.default, bool) else field.default
    usually = "" if default is None else f" By default {default}."
    return " ".join(text.split()) + choices + usually


def _section(title: str, entries: dict[str, str]) -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), 120)
    lines = (
        textwrap.fill(text, width, initial_indent=f"  {flag} ".ljust(COLUMN), subsequent_indent=" " * COLUMN)
        for flag, text in entries.items()
    )
    return "\n".join([f"{title}:", *lines]) if entries else ""
