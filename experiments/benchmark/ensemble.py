"""Many configurations: along a Markov chain, and on two ranks."""

import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchmg as mg
from experiments import harness


def chain(run: harness.Run) -> None:
    """`update` beside a new set-up, from one SU(2) configuration to the next."""
    config, rows = run.config.chain, []
    moves: dict[str, Callable[[Tensor, int], Tensor]] = {
        **{f"every link turns by {angle:g}": partial(_turned, angle) for angle in config["angles"]},
        "a heat-bath sweep": _swept,
    }
    for title, move in moves.items():
        operator = run.laplacian(config["shape"]).to(run.config.device)
        f, solver = harness.noise(operator), mg.fit(operator, steps=0)
        steps: list[list[float]] = []
        for seed in range(1, config["length"] + 1):
            operator = mg.covariant_laplacian(move(operator.links.cpu(), seed), delta_m2=1e-6).to(run.config.device)
            operator(f)
            solver, updating = harness.timed(partial(_updated, solver, operator, f))
            fresh, fitting = harness.timed(partial(harness.ready_solver, operator, f, steps=0))
            steps.append([updating, solver.solve(f).iterations, fitting, fresh.solve(f).iterations])
        updating, updated_count, fitting, fitted_count = map(statistics.fmean, zip(*steps, strict=True))
        rows.append([title, f"{updating / fitting:.1f}", updated_count, fitted_count])
    header = ["from one field to the next", "time of `update` / `fit`", "iterations after `update`", "after `fit`"]
    run.table("chain", header, rows)


def _updated(solver: mg.Solver, operator: Any, f: Tensor) -> mg.Solver:
    solver = solver.update(operator)
    solver.solve(f, max_iterations=1, throw=False)
    return solver


def _swept(links: Tensor, seed: int) -> Tensor:
    return mg.heatbath(links.shape[1:-2], start=links, sweeps=1, seed=seed)


def _turned(angle: float, links: Tensor, seed: int) -> Tensor:
    """About random axes, as in a step of molecular dynamics."""
    random = mg.hot(links.shape[1:-2], seed=seed)
    axes = random - random.mH
    axes = axes * (2**0.5 / torch.linalg.matrix_norm(axes, keepdim=True))
    return torch.linalg.matrix_exp(angle * axes) @ links


def ranks(run: harness.Run) -> None:
    """The whole command, from the start of `torchrun` to its exit."""
    config, folder = run.config.ranks, run.folder / "ensemble"
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "fields").mkdir(parents=True)
    links = run.laplacian(config["shape"]).links
    for seed in range(1, config["files"] + 1):
        mg.save_gauge(links := _swept(links, seed), folder / "fields" / f"{seed}.npy")
    options = ["--delta_m2", "1e-6", "--device", run.config.device, "--json"]

    def solve(count: int, inputs: str) -> dict[str, Any]:
        shutil.rmtree(folder / "solutions", ignore_errors=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = ["--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
        launch = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}", *address, "-m", "torchmg"]
        command = [*launch, "solve", inputs, "--output", "solutions/", *options]
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True).stdout)

    solve(1, "fields/1.npy")  # compiles the kernels
    results = {count: harness.timed(partial(solve, count, "fields")) for count in (1, 2)}
    rows = [[count, result["solved"], seconds, result["seconds"]] for count, (result, seconds) in results.items()]
    run.table("ranks", ["ranks of one thread", "files solved", "seconds in all", "after the start-up"], rows)
    shutil.rmtree(folder)
