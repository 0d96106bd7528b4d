"""A process that reads steps from its input, one a line, and answers each with a line."""

import faulthandler
import json
import os
import sys
import tempfile
import traceback
from contextlib import chdir
from dataclasses import asdict
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from pkgutil import resolve_name

from experiments.gpu_report import ROOT
from experiments.gpu_report.steps import Outcome

OPTIONAL = {"cupy", "h5py", "matplotlib", "pytest", "pytorch_lightning", "tensorboard"}
"""A step that needs one of these packages is skipped where it is absent."""


def main(device: str, scratch: str) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a library prints goes to the log.
    faulthandler.enable()
    _find_our_tests()
    for line in sys.stdin:
        request = json.loads(line)
        print(f"\n=== {request['title']}", file=sys.stderr, flush=True)
        # This logs where a step hangs, and ends the process even if the report itself has been killed.
        faulthandler.dump_traceback_later(request["limit"], exit=True)
        with chdir(tempfile.mkdtemp(dir=scratch)):
            outcome = _attempt(request["function"], device, request["arguments"])
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(asdict(outcome)), file=answers, flush=True)


def _find_our_tests() -> None:
    """Our `tests` has no `__init__.py`, so a stray package of that name in site-packages would take its place."""
    if spec := PathFinder.find_spec("tests", [str(ROOT)]):
        spec.submodule_search_locations = [str(ROOT / "tests")]
        sys.modules["tests"] = module_from_spec(spec)


def _attempt(function: str, device: str, arguments: dict[str, object]) -> Outcome:
    try:
        return resolve_name(function)(device, **arguments)
    except BaseException as error:  # The failures of pytest are no Exception.
        traceback.print_exc()
        if package := _missing_package(error):
            return Outcome("skipped", f"needs {package}")
        place = traceback.extract_tb(error.__traceback__)[-1]
        text = str(error).strip().partition("\n")[0] or place.line or ""
        return Outcome("failed", f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {text[:200]}")


def _missing_package(error: BaseException | None) -> str | None:
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL:
            return error.name
        error = error.__context__
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
