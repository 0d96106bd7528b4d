import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torchmg as mg
from experiments import harness
from torchmg.storage import files

MEASURES = ("iterations", "set-up", "solve")


def main(argv: Sequence[str] | None = None) -> list[list[Any]]:
    """The two versions take turns, each in its own process, and who goes first alternates."""
    run = harness.start("beside", argv)
    roots, rows = (_checkout(run.config.commit, run.folder), harness.ROOT), []
    with ExitStack() as stack:
        workers = [stack.enter_context(_worker(root, run.config.threads)) for root in roots]
        for name, case in run.config.cases.items():
            results: list[list[dict]] = [[], []]
            for side in (0, 1):  # to compile
                _ask(workers[side], roots[side], _request(run, case, small=True))
            request = _request(run, case, small=False)
            for turn in range(case["turns"]):
                for side in (0, 1)[:: 1 - 2 * (turn % 2)]:
                    results[side].append(_ask(workers[side], roots[side], request))
            for measure in (measure for measure in MEASURES if measure in results[0][0]):
                then, now = ([result[measure] for result in side] for side in results)
                ratios = [b / a for a, b in zip(then, now, strict=True)]
                rows.append([name, measure, *map(statistics.median, (then, now, ratios)), min(ratios), max(ratios)])
                harness.note(" ".join(map(harness.cell, rows[-1])))
    run.table("beside", ["case", "measure", run.config.commit, "now", "median ratio", "least", "greatest"], rows)
    return rows


def _checkout(commit: str, folder: Path) -> Path:
    def git(*arguments: str) -> bytes:
        return subprocess.run(["git", *arguments], cwd=harness.ROOT, check=True, stdout=subprocess.PIPE).stdout

    root = folder.resolve() / git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    if not root.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", root.name, "torchmg"))) as archive:
            archive.extractall(root, filter="data")
    return root


def _worker(root: Path, threads: int) -> subprocess.Popen:
    command, pipe = [sys.executable, str(Path(__file__).with_name("worker.py")), str(threads)], subprocess.PIPE
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(root)}, stdin=pipe, stdout=pipe, text=True)


def _request(run: harness.Run, case: dict[str, Any], *, small: bool) -> dict[str, Any]:
    field, options = dict(case["field"]), dict(case["options"])
    if small:
        field |= {"shape": [min(extent, 8) for extent in field["shape"]], "sweeps": 3}
        options = {name: 0.1 if name == "kappa" else 0.3 for name in options}
    links, path = run.links(**field), run.folder / "links.pt"
    if "delta_m2" in options:
        options = {"mass2": options["delta_m2"] - mg.covariant_laplacian(links, **options).epsilon0}
    files.write_torch(links, path)
    passed = {name: case[name] for name in ("operator", "fit", "solves")}
    return {"links": str(path), "options": options, "point": case.get("point", False), **passed}


def _ask(worker: Any, root: Path, request: dict[str, Any]) -> dict[str, Any]:
    print(json.dumps(request), file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        raise RuntimeError(f"the version in {root} failed on {request}")
    if not Path((answer := json.loads(line))["from"]).is_relative_to(root):
        raise RuntimeError(f"{answer['from']} was measured in place of the version in {root}")
    return answer


if __name__ == "__main__":
    main()
