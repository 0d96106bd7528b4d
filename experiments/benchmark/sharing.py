"""How much two processes slow each other down when they want the same cores."""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch

from experiments import harness


def main(run: harness.Run) -> None:
    config, context = run.config.sharing, multiprocessing.get_context("spawn")
    operator = run.laplacian(config["shape"])
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:

        def mean_times(count: int) -> list[float]:
            job = partial(_times, operator, run.config.threads, config["seconds"], manager.Barrier(count))
            results = [future.result() for future in [pool.submit(job) for _ in range(count)]]
            return [statistics.mean(times) for times in zip(*results, strict=True)]

        alone, together = mean_times(1), mean_times(2)
    ratios = [shared / single for single, shared in zip(alone, together, strict=True)]
    run.table("sharing", ["SU(2) Laplacian", "set-up", "solve"], [[harness.lattice_name(config["shape"]), *ratios]])


def _times(operator: Any, threads: int, seconds: float, barrier: Any) -> list[float]:
    torch.set_num_threads(threads)
    f, means = harness.noise(operator), []
    set_up = partial(harness.ready_solver, operator, f, steps=0, learner=None)
    for job in (set_up, partial(set_up().solve, f)):
        barrier.wait()
        begin, count = time.perf_counter(), 0
        while time.perf_counter() < begin + seconds:
            job()
            count += 1
        means.append((time.perf_counter() - begin) / count)
    return means
