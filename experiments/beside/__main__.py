import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy.sparse

import torchmg as mg
from experiments import harness
from experiments.benchmark.direct import problem_of
from torchmg.runtime import inputs
from torchmg.storage import files


def main(argv: Sequence[str] | None = None) -> list[list[Any]]:
    """The two versions take turns, each turn in a fresh process, and who goes first alternates."""
    run = harness.start("beside", argv)
    roots = _checkout(run.config.commit, run.folder), harness.ROOT
    rows = []
    for name in run.config.only or run.config.cases:
        case = run.config.cases[inputs.choice(name, run.config.cases, "a case")]
        requests = [_request(run, case, small) for small in (True, False)]  # The first loads or compiles the kernels.
        if None in requests:
            continue
        results: list[list[dict]] = [[], []]
        for turn in range(case["turns"]):
            for side in (0, 1)[:: 1 - 2 * (turn % 2)]:
                results[side].append(_ask(roots[side], requests, run.config.threads))
        for measure in results[0][0]:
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


def _request(run: harness.Run, case: dict[str, Any], small: bool) -> dict[str, Any] | None:
    """None if the case needs a file that is absent."""
    if "field" not in case:
        return _for_a_matrix(run, case)
    field, options = dict(case["field"]), dict(case["options"])
    if small:
        field |= {"shape": [min(extent, 8) for extent in field["shape"]], "sweeps": 3}
        options = {name: 0.1 if name == "kappa" else 0.3 for name in options}
    links = run.links(**field)
    if "delta_m2" in options:
        options = {"mass2": options["delta_m2"] - mg.covariant_laplacian(links, **options).epsilon0}
    path = run.folder / ("small-links.pt" if small else "links.pt")
    files.write_torch(links, path)
    passed = {name: case[name] for name in ("operator", "fit", "solves")}
    return {"links": str(path), "options": options, "point": case.get("point", False), **passed}


def _for_a_matrix(run: harness.Run, case: dict[str, Any]) -> dict[str, Any] | None:
    """What `solves=` chooses depends on the size, so the same matrix serves to load the kernels."""
    if (problem := problem_of(run, case)) is None:
        return None
    scipy.sparse.save_npz(path := run.folder / "matrix.npz", problem.matrix)
    medium = None
    if problem.on_lattice is not None:
        medium = str(run.folder / "medium.pt")
        operator = problem.on_lattice()
        files.write_torch((operator.bonds, operator.potential, operator.mass2), Path(medium))
    return {"matrix": str(path), "medium": medium, "counts": case["counts"]}


def _ask(root: Path, requests: list, threads: int) -> dict[str, float]:
    """What a new process with the version in `root` measures for the last of the requests."""
    command = [sys.executable, str(Path(__file__).with_name("worker.py")), str(threads)]
    lines = "".join(json.dumps(request) + "\n" for request in requests)
    environment = os.environ | {"PYTHONPATH": str(root)}
    done = subprocess.run(command, env=environment, input=lines, stdout=subprocess.PIPE, text=True, check=True)
    answer = json.loads(done.stdout.splitlines()[-1])
    if not Path(source := answer.pop("from")).is_relative_to(root):
        raise RuntimeError(f"{source} was measured in place of the version in {root}")
    return answer


if __name__ == "__main__":
    main()
