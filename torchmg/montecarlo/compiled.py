"""`embedding` for CPU tensors. Each kernel does one chain, and chains share the threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.montecarlo import kernels
from torchmg.montecarlo.supports import Moves
from torchmg.runtime import forks
from torchmg.sparse.compiled.memory import empty
from torchmg.sparse.compiler import specialise

THREADED_WORK = 30_000


def bonds(state: Tensor, frame: Tensor, ahead: Tensor, places: Tensor, factor: float, projective: bool) -> Tensor:
    w = empty((len(state), ahead.numel()), torch.complex128)
    amplitudes = empty((*state.shape[:2], frame.shape[1], state.shape[3]), torch.complex128)
    _each_chain("bonds", [state, frame, amplitudes, w], ahead.numpy(), places.numpy(), factor, projective)
    return w


def metropolis(moves: Moves, w: Tensor, proposals: Tensor, allowances: Tensor, volume: int) -> tuple[Tensor, Tensor]:
    angles, counts = empty((len(w), volume), torch.float64).zero_(), empty((len(w), len(moves.table)), torch.float64)
    _each_chain("metropolis", [w, proposals, allowances, angles, counts], moves.table, moves.indices, moves.heights)
    return angles, counts


def turned(state: Tensor, frame: Tensor, angles: Tensor, places: Tensor) -> Tensor:
    result, phases = empty(state.shape, state.dtype), empty((2, *angles.shape), angles.dtype)
    torch.cos(angles, out=phases[0])
    torch.sin(angles, out=phases[1])
    _each_chain("turned", [state, frame, phases[0], phases[1], result], places.numpy())
    return result


def sums(state: Tensor, ahead: Tensor, extent: int, projective: bool) -> tuple[Tensor, Tensor]:
    chains, _, size, columns, _ = state.shape
    slices = state.new_zeros((chains, extent, size * (size if projective else columns)), dtype=torch.complex128)
    total = state.new_empty((chains, 1))
    _each_chain("sums", [state.flatten(2, 3), total, slices], ahead.numpy(), projective)
    return total[:, 0], slices


def _each_chain(name: str, tensors: list[Tensor], *shared: NDArray | float) -> None:
    kernel = _kernel(name)
    arguments = list(zip(*(tensor.numpy() for tensor in tensors), strict=True))
    count = min(torch.get_num_threads(), len(arguments)) if tensors[0].numel() >= THREADED_WORK else 1

    def run(first: int) -> None:
        for own in arguments[first::count]:
            kernel(*own, *shared)

    list((map if count == 1 else _pool(count).map)(run, range(count)))


@cache
def _kernel(name: str) -> Callable:
    return specialise.sequential(getattr(kernels, name), kernels.SIGNATURES[name])


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


forks.in_each_child(_pool.cache_clear)
