"""Results go to stdout; progress and complaints go to stderr."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from torch import Tensor

from torchmg.io import files


class Table(dict):
    """Named columns of equal length."""


class Described(dict):
    """Named values for JSON, and a sentence for people."""

    def __init__(self, values: dict[str, Any], text: str) -> None:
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
    columns = TextColumn("{task.description:<24}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=4) as bar:
        task, start = bar.add_task(title, total=None), time.perf_counter()
        current = Stage(lambda done, total: bar.update(task, completed=done, total=total))
        try:
            yield current
        except BaseException:
            bar.remove_task(task)
            raise
        current.seconds = time.perf_counter() - start
        current(1, 1)


def show(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_finite(result), indent=1))
        return
    width = max(map(len, result))
    for key, value in result.items():
        if isinstance(value, str) and "\n" in value:
            print(value, end="\n\n")
        elif isinstance(value, Table):
            rows = [[name.replace("_", " ") for name in value], *zip(*value.values(), strict=True)]
            print("", *("".join(f"{_text(cell):>16}" for cell in row) for row in rows), sep="\n")
        elif value is not None and key != "history":
            print(f"{key.replace('_', ' '):{width}}  {_text(value)}")


def outcome(result: Any, fields: Tensor, output: str | None, seconds: float) -> dict[str, Any]:
    """Writes the fields of a `Solution` or `Modes` that converged, or else says why it did not."""
    if not result.converged:
        complain(result.explain())
    elif output is not None:
        files.write_tensor(fields, output)
    summary = {name: getattr(result, name) for name in ("converged", "status", "iterations")}
    return {**summary, "seconds": seconds, "output": output if result.converged else None}


def complain(message: str) -> None:
    print(f"torchmg: {message}", file=sys.stderr)


def _text(value: Any) -> str:
    if isinstance(value, Described):
        return value.text
    if isinstance(value, list):
        return "  ".join(map(_text, value))
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(item)}" for key, item in value.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
