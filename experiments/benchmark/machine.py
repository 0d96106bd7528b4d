"""Measurements of torchmg alone: bandwidth, and threads."""

import statistics
from collections.abc import Callable
from functools import partial

import torch

from experiments import harness
from torchmg import sparse
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs


def ratio(slow: Callable[[], object], fast: Callable[[], object], runs: int) -> float:
    """The median ratio of times over alternating calls, which a drifting clock or a busy neighbour hits alike."""
    slow(), fast()
    return statistics.median(harness.timed(slow)[1] / harness.timed(fast)[1] for _ in range(runs))


def bandwidth_share(operator: NativeOperator, runs: int) -> float:
    """The operator's bytes a second over those of a triad a = b + 2c of as many bytes."""
    matrix, x = operator.matrix(operator.dtype), operator.noise(1, inputs.generator(0), operator.dtype)
    size = matrix.blocks.nbytes + matrix.pattern.columns.nbytes + matrix.pattern.offsets.nbytes + 2 * x.nbytes
    return triad_share(partial(sparse.multiply, matrix, x), size, x.device, 5 * runs)


def triad_share(function: Callable[[], object], size: int, device: torch.device, runs: int) -> float:
    a, b, c = torch.ones((3, size // 24), dtype=torch.float64, device=device)
    triad = partial(torch.add, b, c, alpha=2, out=a)
    return ratio(triad, function, runs)


def thread_gain(solve: Callable[[], object], runs: int) -> float:
    threads = torch.get_num_threads()

    def alone() -> None:
        torch.set_num_threads(1)
        solve()
        torch.set_num_threads(threads)

    return ratio(alone, solve, runs)
