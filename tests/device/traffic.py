"""Watches the loads and stores of Triton's interpreter: it checks their bounds and counts their bytes."""

import weakref
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import InterpreterBuilder

from tests.device import memory
from torchmg.sparse.forms import WARP

SECTOR = 32
"""The bytes in which a GPU reads and writes memory."""

_extents = []
"""Of the arguments of the kernel that is running."""
_running = [None]


class Address:
    """A kernel's argument, which does not keep its memory."""

    def __init__(self, tensor):
        self.storage, self.dtype = weakref.ref(tensor.untyped_storage()), tensor.dtype
        self.place = tensor.storage_offset(), tensor.shape, tensor.stride()

    def on_host(self):
        if (storage := self.storage()) is None:
            raise RuntimeError("an illegal memory access: a graph's argument has been freed")
        return torch.empty(0, dtype=self.dtype, device=memory.CPU).set_(storage.host, *self.place)


def launch(kernel, arguments, options):
    """Tells apart the launches that need different binaries."""
    constants = {name: value for name, value in options.items() if name not in ("grid", "warmup")}
    return kernel.__name__, repr(constants), tuple(value.dtype for value in arguments if hasattr(value, "dtype"))


def run(interpret, kernel, arguments, options):
    _running[0] = launch(kernel, arguments, options)
    hosted = [argument.on_host() if isinstance(argument, Address) else argument for argument in arguments]
    _extents[:] = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in hosted if isinstance(t, torch.Tensor)]
    with np.errstate(all="ignore"):  # Threads beyond the end compute with anything.
        interpret(kernel, *hosted, **options)


@contextmanager
def watched(further=list):
    """Counts "loaded" and "stored" bytes, and those of the "sectors" that hold them.

    An instruction of one warp counts an address once, however many of its threads use it. No cache between instructions
    is assumed. Under the key of each kind of `launch` are the bytes that its threads have asked for, shared or not.

    An access fails if it is outside the kernel's arguments and the `further()` tensors, or if it is not aligned.
    """
    traffic = Counter()
    load, store = InterpreterBuilder.create_masked_load, InterpreterBuilder.create_masked_store

    def note(kind, pointers, mask):
        size, live = pointers.get_element_ty().primitive_bitwidth // 8, np.broadcast_to(mask.data, pointers.data.shape)
        addresses = np.where(live, pointers.data, np.uint64(0)).reshape(len(np.atleast_1d(live)), -1)
        _check(kind, addresses, size, _extents + [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in further()])
        traffic.update({kind: size * _distinct(addresses), "sectors": SECTOR * _distinct(addresses // SECTOR)})
        if kind == "loaded":
            traffic[_running[0]] += size * np.count_nonzero(addresses)

    def loading(builder, pointers, mask, *rest):
        note("loaded", pointers, mask)
        return load(builder, pointers, mask, *rest)

    def storing(builder, pointers, values, mask, *rest):
        note("stored", pointers, mask)
        return store(builder, pointers, values, mask, *rest)

    with mock.patch.multiple(InterpreterBuilder, create_masked_load=loading, create_masked_store=storing):
        yield traffic


def _check(kind, addresses, size, extents):
    """A row of addresses is one thread's access, and those of masked threads are zero."""
    used = addresses[addresses != 0]
    inside = sum((used >= first) & (used + size <= last) for first, last in extents)
    assert np.all(inside), f"a kernel has {kind} outside its arguments"
    assert not np.any(addresses[:, 0] % (size * addresses.shape[1])), f"a kernel has {kind} at a misaligned address"


def _distinct(addresses):
    """The sum over the warps of how many addresses each has."""
    by_warp = np.pad(addresses, ((0, -len(addresses) % WARP), (0, 0))).reshape(-1, WARP * addresses.shape[1])
    return np.count_nonzero(np.diff(np.sort(by_warp, axis=1), axis=1, prepend=np.uint64(0)))
