"""Watches the loads and stores of Triton's interpreter: it checks their bounds and counts their bytes."""

import weakref
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import InterpreterBuilder

from tests.device import memory

SECTOR = 32
"""The bytes in which a GPU reads and writes memory."""

_extents = []
"""Of the arguments of the kernel that is running."""


class Address:
    """A kernel's argument, which does not keep its memory."""

    def __init__(self, tensor):
        self.storage, self.dtype = weakref.ref(tensor.untyped_storage()), tensor.dtype
        self.place = tensor.storage_offset(), tensor.shape, tensor.stride()

    def on_host(self):
        if (storage := self.storage()) is None:
            raise RuntimeError("an illegal memory access: a graph's argument has been freed")
        return torch.empty(0, dtype=self.dtype, device=memory.CPU).set_(storage.host, *self.place)


def run(interpret, kernel, arguments, options):
    hosted = [argument.on_host() if isinstance(argument, Address) else argument for argument in arguments]
    _extents[:] = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in hosted if isinstance(t, torch.Tensor)]
    with np.errstate(all="ignore"):  # Threads beyond the end compute with anything.
        interpret(kernel, *hosted, **options)


@contextmanager
def watched(further=list, by_site=False):
    """Counts "loaded" and "stored" bytes, and those of the "sectors" that hold them.

    An instruction of one program counts an address once, however many of its threads use it, or `by_site` once for each
    site that uses it. No cache between instructions is assumed.

    An access outside the kernel's arguments and the `further()` tensors fails.
    """
    traffic = Counter()
    load, store = InterpreterBuilder.create_masked_load, InterpreterBuilder.create_masked_store

    def note(kind, pointers, mask):
        addresses, size = np.unique(pointers.data[mask.data]), pointers.get_element_ty().primitive_bitwidth // 8
        extents = _extents + [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in further()]
        inside = sum((addresses >= first) & (addresses + size <= last) for first, last in extents)
        assert np.all(inside), f"a kernel has {kind} outside its arguments"
        count = len(addresses)
        if by_site and pointers.data.ndim > 1:
            rows = np.sort(np.where(mask.data, pointers.data, 0).reshape(len(pointers.data), -1), axis=1)
            count = int(np.count_nonzero(np.diff(rows, axis=1, prepend=np.uint64(0))))
        traffic.update({kind: size * count, "sectors": SECTOR * len(np.unique(addresses // SECTOR))})

    def loading(builder, pointers, mask, *rest):
        note("loaded", pointers, mask)
        return load(builder, pointers, mask, *rest)

    def storing(builder, pointers, values, mask, *rest):
        note("stored", pointers, mask)
        return store(builder, pointers, values, mask, *rest)

    with mock.patch.multiple(InterpreterBuilder, create_masked_load=loading, create_masked_store=storing):
        yield traffic
