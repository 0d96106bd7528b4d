"""Runs kernels on threads.

Kernels are serial functions, which compile in a fraction of the time that a parallel one takes. One parallel function,
compiled once, runs a program: a table with a kernel's address, its rows and its arguments on each line.
"""

import struct
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from torchmg.runtime import forks
from torchmg.sparse.compiler import crowding, specialise
from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.recording import recording

ADDRESS, FIRST, LAST, WORK, ARITY, ARGUMENTS = range(6)
MAX_ARITY = 18
WORDS = ARGUMENTS + MAX_ARITY
LINE = struct.Struct(f"{WORDS}q")
KINDS = {"l": "scratch", "q": "scratch", "d": "numbers", "f": "floats", "D": "complexes", "F": "complex floats"}
KINDS |= {"?": "flags", "B": "flags"}
CHUNKS = 4  # per thread, dealt in turn, because rows of different colours differ in length
THREADED_WORK = 20_000  # multiply-adds; below this, waking the threads costs more than they save


def threads() -> int:
    """Kernels use as many threads as torch does."""
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


class Pointer:
    """An array as a kernel's argument. Asking NumPy for the address takes as long as a small kernel."""

    __slots__ = ("address", "array", "kind")

    def __init__(self, array: NDArray) -> None:
        self.array, self.address = array, array.ctypes.data
        self.kind = "indices" if array.dtype == np.int32 else KINDS[array.dtype.char]


def launch(
    kernel: Callable[..., None], quaternion: bool, spans: Sequence[tuple[int, int]], work: int, *arguments: Any
) -> None:
    """Run `kernel` over each span of rows in turn: about `work` multiply-adds in all. Tensors must be plain."""
    kinds: list[specialise.Kind] = []
    values = []
    for argument in arguments:
        if type(argument) is Pointer:
            kinds.append(argument.kind)
            values.append(argument.address)
        elif type(argument) in (int, bool):
            kinds.append("integer")
            values.append(argument)
        else:
            shape = argument.shape
            kinds.append((argument.dtype, shape[1], shape[2]) if len(shape) == 3 else "numbers")
            values.append(argument.data_ptr())
    address = specialise.address(kernel, quaternion, tuple(kinds))
    work //= len(spans)
    values += [0] * (MAX_ARITY - len(values))
    program = b"".join([LINE.pack(address, *span, work, len(arguments), *values) for span in spans])
    if (tape := recording.get()) is not None:
        tape.program += program
        tape.hold(arguments)
    run(np.frombuffer(program, np.int64), threads() if work >= THREADED_WORK else 1)


def run(program: NDArray[np.int64], count: int) -> None:
    """The rows are divided into `count` parts, which fixes the order of sums, whether or not each gets a thread."""
    runner, guard = _runner()
    if count == 1 or _inherited:
        return runner(program, count, False)
    if getattr(_team, "size", None) != count:
        numba.set_num_threads(count)
        _team.size = count
    with guard:
        started, used = time.perf_counter(), time.thread_time()
        runner(program, count, True)
        _watch.record(time.perf_counter() - started, time.thread_time() - used)


@cache
def _runner() -> tuple[Callable, AbstractContextManager]:
    before = torch.get_num_threads()
    signature = types.void(types.Array(types.int64, 1, "C", readonly=True), types.int64, types.boolean)
    runner = specialise.cached(numba.njit, _run, signature, parallel=True, nogil=True)
    numba.get_num_threads()  # starts Numba's threads, which resets the count of the OpenMP it shares with torch
    torch.set_num_threads(before)
    # Numba's fallback without OpenMP or TBB aborts the process when two threads enter it.
    return runner, _one_at_a_time if numba.threading_layer() == "workqueue" else nullcontext()


def _start_team() -> None:
    """A parallel loop over no rows. The team of a thread that has not chosen its size has a thread for each core."""
    if numba.threading_layer() == "omp":
        _runner()[0](np.frombuffer(LINE.pack(0, 0, 0, THREADED_WORK, *[0] * (1 + MAX_ARITY)), np.int64), 2**10, True)


def _note_fork() -> None:
    """Numba ends a process that uses threads which its parent started."""
    global _inherited
    _inherited = _inherited or _runner.cache_info().currsize > 0


_one_at_a_time = forks.lock()
_team = threading.local()
_watch = crowding.Watch(_start_team)
_inherited = False
forks.in_each_child(_note_fork)


def _run(program: NDArray[np.int64], count: int, threaded: bool) -> None:
    chunks = count * CHUNKS
    for step in range(0, len(program), WORDS):
        first, size = program[step + FIRST], program[step + LAST] - program[step + FIRST]
        line = program.ctypes.data + 8 * step
        if count == 1 or program[step + WORK] < THREADED_WORK:
            _call(line, first, first + size, 0)
        elif threaded:
            for thread in numba.prange(count):
                for chunk in range(np.int64(thread), chunks, count):
                    _call(line, first + size * chunk // chunks, first + size * (chunk + 1) // chunks, thread)
        else:
            for chunk in range(chunks):
                _call(line, first + size * chunk // chunks, first + size * (chunk + 1) // chunks, chunk % count)


@intrinsic
def _call(
    typing: Context, line: types.Integer, first: types.Integer, last: types.Integer, thread: types.Integer
) -> Lowering:
    """Call the kernel on the program line at this address."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        long = ir.IntType(64)
        words = builder.inttoptr(arguments[0], long.as_pointer())
        loaded = [builder.load(builder.gep(words, [long(index)])) for index in range(WORDS)]
        done = builder.append_basic_block()
        switch = builder.switch(loaded[ARITY], done)
        for arity in range(1, MAX_ARITY + 1):
            block = builder.append_basic_block()
            switch.add_case(long(arity), block)
            builder.position_at_end(block)
            kernel = builder.inttoptr(
                loaded[ADDRESS], ir.FunctionType(ir.VoidType(), [long] * (3 + arity)).as_pointer()
            )
            builder.call(kernel, [*arguments[1:], *loaded[ARGUMENTS : ARGUMENTS + arity]])
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64, types.int64), generate
