"""Results go to stdout; progress and complaints go to stderr."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import torch
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from torchmg.api.modes import Modes
from torchmg.runtime.inputs import InputError
from torchmg.solving.solution import ConvergenceError, Solution
from torchmg.split.ranks import Ranks

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

Value = str | float | Sequence["Value"] | Mapping[str, "Value"] | None
Summary = dict[str, Value]
"""What a command reports, by name."""

_within_stage = ContextVar("within_stage", default=False)


class Voice:
    is_muted = False
    """Whether another rank makes this one's complaints."""


class Table(dict):
    """Named columns of equal length."""


class Lines(str):
    """Text of our own that is laid out in lines."""


class Described(dict):
    """Named values for JSON, and a sentence for people."""

    def __init__(self, values: Summary, text: str) -> None:
        super().__init__(values)
        self.text = text


class Stage:
    """Call it with (done, total) to move the bar. `seconds` is set when the stage ends."""

    seconds = 0.0

    def __init__(self, advance: Callable[[int, int], None]) -> None:
        self._advance = advance

    def __call__(self, done: int, total: int) -> None:
        self._advance(done, total)


@contextmanager
def stage(title: str) -> Iterator[Stage]:
    """A progress bar, which only the outermost stage of the first rank shows."""
    columns = TextColumn("{task.description:<24}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console, hidden = Console(stderr=True), _within_stage.get() or Ranks.here().index > 0
    bar = Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=4)
    with nullcontext() if hidden else bar:
        task, start, token = bar.add_task(title, total=None), time.perf_counter(), _within_stage.set(True)
        current = Stage(lambda done, total: bar.update(task, completed=done, total=total))
        try:
            yield current
        except BaseException:
            bar.remove_task(task)
            raise
        finally:
            _within_stage.reset(token)
        current.seconds = time.perf_counter() - start
        current(1, 1)


def show(result: Summary, as_json: bool) -> None:
    if as_json:
        print(json.dumps(plain(result), indent=1))
        return
    width = max(map(len, result))
    for key, value in result.items():
        if isinstance(value, Lines):
            print(value, end="\n\n")
        elif isinstance(value, Table):
            columns = [[name.replace("_", " "), *map(_text, cells)] for name, cells in value.items()]
            padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
            print("", *map("   ".join, zip(*padded, strict=True)), sep="\n")
        elif value is not None and key != "history":
            print(f"{key.replace('_', ' '):{width}}  {_text(value)}")


def outcome(result: Solution | Modes, seconds: float, subject: str | None) -> Summary:
    """The summary of a `Solution` or `Modes`, before any output is written. It says why one did not converge."""
    if not result.converged:
        complain(f"{subject}: {result.explain()}" if subject else result.explain())
    summary = {name: getattr(result, name) for name in ("converged", "status", "iterations")}
    return {**summary, "seconds": seconds, "output": None}


def complain(message: str) -> None:
    lines = message if isinstance(message, Lines) else _text(message)
    if not Voice.is_muted:
        print(f"torchmg: {lines}\n", end="", file=sys.stderr, flush=True)  # in one piece, since ranks share the stream


def note(message: str) -> None:
    """What a user may want to know, although nothing is wrong."""
    print(message, file=sys.stderr)


def cause(error: Exception) -> str | None:
    """The message for an error that comes from the input or the machine, or None for a fault of ours."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        return f"out of memory ({error})".removesuffix(" ()")
    if isinstance(error, ConvergenceError):
        return str(error)
    if isinstance(error, InputError):
        return error.args[0]
    return str(error) if isinstance(error, OSError) else None


def fatal_cause(error: Exception) -> str | None:
    """As `cause`, for an error that ends a command. A numerical failure then has a message too."""
    return str(error) if isinstance(error, ArithmeticError) else cause(error)


def status_of(error: Exception) -> int:
    return NOT_CONVERGED if isinstance(error, ArithmeticError | ConvergenceError) else BAD_INPUT


def _text(value: Value) -> str:
    if isinstance(value, Described):
        return value.text
    if isinstance(value, list):
        return "  ".join(map(_text, value))
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(item)}" for key, item in value.items())
    text = f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    # A file's name may hold line ends, a terminal's escapes, and bytes that are no characters.
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def plain(value: Value) -> Value:
    """The value as JSON can hold it: tuples become lists, and numbers that are not finite become None."""
    if isinstance(value, dict):
        return plain_summary(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain_summary(summary: Summary) -> Summary:
    return {key: plain(value) for key, value in summary.items()}
