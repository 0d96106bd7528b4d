"""Checks and times torchmg on a GPU within a budget of time, and writes one Markdown table."""

import argparse
import json
import math
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace

import yaml

from experiments import tables
from experiments.gpu_report import ROOT, plan
from experiments.gpu_report.pool import Pool
from experiments.gpu_report.results import STATUSES, Results

CONFIG = ROOT / "configs" / "experiments" / "gpu_report.yaml"
CANNOT_RUN = 2
"""The exit status without a GPU, and for bad arguments."""
MOST_CORES = 16
"""A container often sees many more cores than it may use."""
SHOWN_FAILURES = 10


def main(argv: Sequence[str] | None = None) -> int:
    getattr(sys.stdout, "reconfigure", dict)(errors="backslashreplace")  # where the encoding has no Greek
    config = _configured(argv)
    folder = config.output.resolve() / "gpu_report"
    if config.publish_saved:
        return _publish(config.publish_saved)
    try:
        earlier = _set_aside(folder)
        folder.mkdir(parents=True)
    except OSError as error:
        print(f"The report cannot be written to {folder}: {error}", file=sys.stderr)
        return CANNOT_RUN
    results = Results(folder, plan.first_step(config))
    results.write()
    print(f"The report takes up to {config.budget:g} s, and is kept up to date in {folder / 'report.md'}", flush=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, suppress(KeyboardInterrupt):
        _measure(config, results, Pool(config.device, Path(scratch), folder))
    results.write()
    if "absent" in (facts := results.outcome(results.steps[0]).facts):
        print(f"There is no GPU to report on: {facts['absent']}. Nothing was checked.", file=sys.stderr)
        shutil.rmtree(folder)
        if earlier:
            earlier.rename(folder)
        return CANNOT_RUN
    print(f"\n{results.text()}")
    for step in results.failures()[:SHOWN_FAILURES]:
        print(f"{step}: {results.outcome(step).remark}")
    print(results.summary(), flush=True)
    refusal = _publish(folder) if config.publish else 0
    return STATUSES[results.verdict()] or refusal


def _set_aside(folder: Path) -> Path | None:
    """Gives an earlier report the first free name with a number, since its GPU may not be had again."""
    if not folder.exists():
        return None
    names = (folder.with_suffix(f".{number}") for number in count(1))
    return folder.rename(next(name for name in names if not name.exists()))


def _configured(argv: Sequence[str] | None) -> SimpleNamespace:
    parser = argparse.ArgumentParser("python -m experiments.gpu_report", description=__doc__)
    parser.add_argument("--device", choices=["cuda", "sim"], default="cuda", help="sim is the tests' simulated GPU")
    parser.add_argument("--budget", type=float, help="seconds for the whole report; 480 by default")
    parser.add_argument("--workers", type=int, help="processes for the checks; by default one for each core")
    parser.add_argument("--config", type=Path, default=CONFIG, help="settings in place of the usual ones")
    parser.add_argument("--quick", action="store_true", help="small lattices, to see that it runs")
    parser.add_argument("--output", type=Path, default=ROOT / "runs", help="the results go to gpu_report in it")
    parser.add_argument("--publish", action="store_true", help="also replace the table in docs/measurements/gpu.md")
    parser.add_argument("--publish-saved", type=Path, metavar="FOLDER", help="run nothing, and publish these results")
    options = parser.parse_args(argv)
    if options.publish and (options.quick or options.device == "sim"):
        parser.error("a quick or simulated run is not for publishing")
    for name in ("budget", "workers"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            parser.error(f"--{name} must be positive")
    if not options.config.is_file():
        parser.error(f"there is no config {options.config}")
    try:
        settings = _settings(options.config)
    except (OSError, ValueError, yaml.YAMLError) as error:
        parser.error(f"the config {options.config} cannot be used: {error}")
    quick = settings.pop("quick")
    if options.quick or options.device == "sim":  # The interpreter would take days for the real sizes.
        options.quick = True
        settings |= quick
    options.budget = options.budget or settings["budget"]
    return SimpleNamespace(**settings | vars(options))


def _settings(path: Path) -> dict:
    """The project's own, with those in the file in their place."""
    usual, given = (yaml.safe_load(file.read_text("utf-8")) for file in (CONFIG, path))
    if not isinstance(given, dict) or not given.keys() <= usual.keys():
        raise ValueError(f"it must give values for some of {', '.join(usual)}")
    return usual | given


def _measure(config: SimpleNamespace, results: Results, pool: Pool) -> None:
    first = results.steps[0]
    for step, outcome in pool.run([first], 1, 1, results.start + config.budget):
        machine = SimpleNamespace(**outcome.facts)
        if outcome.status == "passed":  # All steps are listed before this one is recorded, or the report would pass.
            steps, rounds = plan.plan(config, machine.forms, machine.scenarios, pool.scratch)
            results.steps += steps
        results.record(step, outcome)
    if results.outcome(first).status != "passed":
        return
    cores = min(len(os.sched_getaffinity(0)), MOST_CORES)
    workers = config.workers or max(1, min(cores, machine.room_for_workers))
    results.machine = f"{machine.description}; {cores} CPU cores"
    results.is_publishable = not config.quick
    for steps, alone, until in rounds:
        processes, threads = (1, cores) if alone else (workers, 1)
        for step, outcome in pool.run(
            results.pending(steps), processes, threads, results.start + until * config.budget
        ):
            results.record(step, outcome)


def _publish(folder: Path) -> int:
    folder = folder / "gpu_report" if (folder / "gpu_report").is_dir() else folder
    try:
        is_publishable, text = itemgetter("publishable", "text")(json.loads((folder / "results.json").read_bytes()))
    except (OSError, ValueError, KeyError, TypeError) as error:
        print(f"{folder} holds no results of a report: {error!r}", file=sys.stderr)
        return CANNOT_RUN
    if not is_publishable:
        print("Only a report from a real GPU, at the full sizes, is for publishing.", file=sys.stderr)
        return CANNOT_RUN
    if not (pages := tables.publish("gpu-report", text, ROOT)):
        print("No page of the manual has the line <!-- gpu-report -->.", file=sys.stderr)
        return CANNOT_RUN
    print(f"The table is in {pages[0]}")
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # It still ends its workers and prints its table.
    sys.exit(main())
