"""One lattice over several ranks: speed, memory and messages, and an estimate for lattices that do not fit here."""

import math
import multiprocessing
import os
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.tensor import init_device_mesh

import torchmg as mg
from experiments import harness
from experiments.benchmark import traffic as model
from experiments.benchmark.memory import Gauge
from torchmg.setup.coarsening import fermions
from torchmg.setup.families.wilson import FACTS
from torchmg.split.refusals import splits_of

BATCH = 4


def speed(run: harness.Run) -> None:
    """The operator, the set-up and a point source's columns, from links that each rank has read."""
    config, path = run.config.split, _field(run)
    problem, timed, count = (_propagator, path, config["options"]), _name(config["timed"]), math.prod(config["timed"])
    together = f"none, {count} programs at once"
    ways = {"none": ((), 1), timed: (config["timed"], 1), together: ((), count)}
    runs: dict[str, list] = {name: [] for name in ways}
    for _, (name, (ranks, copies)) in product(range(config["runs"]), ways.items()):
        runs[name].append(_on_ranks(ranks, *problem, copies=copies))
        harness.note(f"{name}: {runs[name][-1]}")
    runs |= {_name(ranks): [_on_ranks(ranks, *problem)] for ranks in config["others"]}

    def median(name: str, *keys: str) -> float:
        return statistics.median(max(sum(rank[key] for key in keys) for rank in ranks) for ranks in runs[name])

    rows = []
    for name in runs:
        gain = (
            median("none", "set-up", "columns") / median(name, "set-up", "columns") * (count if name == together else 1)
        )
        times = (
            [f"{median(name, 'set-up'):.0f}", f"{median(name, 'columns'):.0f}", f"{gain:.1f}"]
            if name in ways
            else [""] * 3
        )
        share = median(name, "peak") / max(median("none", "peak"), 1e-3)
        rows.append(
            [name, round(median(name, "iterations")), *times, f"{median(name, 'peak') / 1e3:.1f}", f"{share:.2f}"]
        )
    run.table(
        "split", ["split", "iterations", "set-up, s", "12 columns, s", "speed-up", "peak of a rank, GB", "share"], rows
    )


def traffic(run: harness.Run) -> None:
    config, path, rows = run.config.split, _field(run), []
    for ranks in (config["timed"], *config["others"]):
        counted = _on_ranks(ranks, _counted, path, config["options"])
        expected = model.wilson(config["field"]["shape"], ranks, 3, BATCH)
        rows.append(
            [
                _name(ranks),
                *(f"{counted[0][kind]:,}" for kind in model.KINDS),
                "yes" if all(one == expected for one in counted) else "no",
            ]
        )
    run.table("split-traffic", ["split", *model.KINDS, "as the model says"], rows)


def estimate(run: harness.Run) -> None:
    config, rows = run.config.split_estimate, []
    for lattice, count in product(config["lattices"], config["ranks"]):
        boxes = fermions.first_boxes(tuple(lattice), FACTS[4].recipe, None)
        splits = [s for s in splits_of(count, 4) if not any(b % n for b, n in zip(boxes, s, strict=True))]
        ranks = min(splits, key=lambda s: sum(_seconds(lattice, s, **config["machine"]).values()))
        parts = _seconds(lattice, ranks, **config["machine"])
        size = math.prod(lattice) * 12 * (FACTS[4].memory + FACTS[4].memory_if_improved) / count
        shares = (f"{part / sum(parts.values()):.0%}" for part in parts.values())
        rows.append(
            [
                harness.lattice_name(lattice),
                count,
                _name(ranks),
                f"{size / 1e9:.2g}",
                1e3 * sum(parts.values()),
                *shares,
            ]
        )
    run.table("split-estimate", ["lattice", "ranks", "split", "set-up, GB a rank", "ms an iteration", *parts], rows)


def _seconds(
    lattice: Sequence[int], ranks: Sequence[int], memory_bandwidth: float, bandwidth: float, latency: float, host: float
) -> dict[str, float]:
    """An iteration's time, by what the rank waits for. A hop takes as long as the slowest of its three parts."""
    parts, count = dict.fromkeys(("own work", "network", "Python", "gathered layers"), 0.0), math.prod(ranks)
    unknowns = 2 * FACTS[4].recipe.widths[0]
    for index, layer in enumerate(layers := model.wilson_layers(lattice, ranks, 3, BATCH)):
        # A hop reads the links, the clover term and three spinors, or on a coarse layer eight blocks.
        numbers = 8 * unknowns**2 + 3 * unknowns * BATCH if index else 8 * 9 + 72 + 3 * 12 * BATCH
        work = math.prod(layer.shape) / 2 * numbers * model.SINGLE / memory_bandwidth
        if not layer.is_split:
            parts["gathered layers"] += layer.hops * max(work, latency)
            size = math.prod(layer.shape) * unknowns * BATCH * model.SINGLE
            parts["network"] += (
                layers[index - 1].is_split * layer.visits * (latency * math.log2(count) + size / bandwidth)
            )
            continue
        times = {
            "own work": work / count,
            "network": latency * layer.messages + layer.bytes / bandwidth,
            "Python": host,
        }
        parts[max(times, key=times.__getitem__)] += layer.hops * max(times.values())
        parts["network"] += layer.reductions * 2 * latency * math.log2(count)
    transfers = math.prod(lattice) * 12 * unknowns / 2 * model.SINGLE  # The even sites' weights, down and up.
    parts["own work"] += transfers / count / memory_bandwidth
    return parts


def _field(run: harness.Run) -> Path:
    mg.save_gauge(run.links(**run.config.split["field"]), path := run.folder / "split.npy")
    return path


def _name(ranks: Sequence[int]) -> str:
    return "x".join(map(str, ranks))


def _on_ranks(ranks: Sequence[int], work: Any, *arguments: Any, copies: int = 1) -> list:
    """In new processes of one thread and one core. Without `ranks` the `copies` are programs of their own."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(size := copies * math.prod(ranks), multiprocessing.get_context("spawn")) as pool,
    ):
        jobs = [pool.submit(_as_rank, rank, ranks, folder, work, arguments) for rank in range(size)]
        return [job.result() for job in jobs]


def _as_rank(rank: int, ranks: Sequence[int], folder: str, work: Any, arguments: tuple) -> Any:
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # as srun does
        os.sched_setaffinity(0, [(cores := sorted(os.sched_getaffinity(0)))[rank % len(cores)]])
    if not ranks:
        return work(None, *arguments)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=math.prod(ranks))
    try:
        return work(init_device_mesh("cpu", tuple(ranks)), *arguments)
    finally:
        dist.barrier(), dist.destroy_process_group()


def _propagator(mesh: Any, path: Path, options: dict) -> dict[str, float]:
    from torch.distributed.tensor import Shard, distribute_tensor

    small = mg.hot([8, 8, 8, 16], group="su3")
    small = small if mesh is None else distribute_tensor(small, mesh, [Shard(1 + axis) for axis in range(4)])
    _timed(mg.wilson(small, **options))  # It loads the kernels, which count as imports.
    gauge = Gauge()
    return _timed(mg.wilson(mg.load_gauge(path, mesh=mesh), **options)) | {"peak": gauge.peak() or math.nan}


def _timed(operator: Any) -> dict[str, float]:
    solver, set_up = harness.timed(lambda: mg.fit(operator, steps=0))
    begin, solution = time.perf_counter(), solver.solve(mg.source(operator))
    return {"set-up": set_up, "columns": time.perf_counter() - begin, "iterations": solution.iterations}


def _counted(mesh: Any, path: Path, options: dict) -> Counter:
    operator = mg.wilson(mg.load_gauge(path, mesh=mesh), **options)
    return model.of_one_iteration(mg.fit(operator, steps=0), mg.source(operator)[:BATCH])
