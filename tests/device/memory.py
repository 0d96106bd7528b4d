"""Tensors of the simulated device. They are plain tensors on torch's spare device type, over memory of the host."""

import gc
import weakref

import torch

DEVICE_TYPE = "sim"
CPU = torch.device("cpu")
GRANULE = 512
"""CUDA's caching allocator rounds every size up to this."""
COMPRESSED = (torch.sparse_csr, torch.sparse_bsr), (torch.sparse_csc, torch.sparse_bsc)

aten, Key = torch.ops.aten, torch._C.DispatchKey
_DENSE = torch._C.DispatchKeySet(Key.CPU)


class Usage:
    def __init__(self):
        self.now = self.peak = 0
        self.capacity = 80 * 2**30

    def take(self, size):
        if self.now + size > self.capacity:
            raise torch.OutOfMemoryError(f"the simulated device is out of memory: tried to allocate {size} bytes")
        self.now += size
        self.peak = max(self.peak, self.now)

    def release(self, size):
        self.now -= size

    def baseline(self):
        """The memory in use, without garbage, which could be freed during a measurement and hide as much."""
        gc.collect()
        return self.now


usage = Usage()


def is_simulated(tensor):
    return isinstance(tensor, torch.Tensor) and tensor.device.type == DEVICE_TYPE


def storage_over(host):
    """The device's storage does not own its memory. It holds the host's, which torch keeps for as long as it lives."""
    storage = torch._C._construct_storage_from_data_pointer(
        host.data_ptr(), torch.device(DEVICE_TYPE, 0), host.nbytes()
    )
    size = -(-host.nbytes() // GRANULE) * GRANULE
    usage.take(size)
    weakref.finalize(storage, usage.release, size).atexit = False
    storage.host = host
    return storage


def point_at(tensor, storage, offset, shape, strides):
    return aten.set_.source_Storage_storage_offset.redispatch(_DENSE, tensor, storage, offset, shape, strides)


def to_device(host, storage=None):
    """The same memory, seen from the device."""
    if host.layout != torch.strided:
        return _rebuilt(host, to_device)
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    storage = storage_over(host.untyped_storage()) if storage is None else storage
    return _flagged(point_at(tensor, storage, host.storage_offset(), host.shape, host.stride()), host)


def to_host(tensor):
    """The same memory, seen from the host."""
    if tensor.layout != torch.strided:
        return _rebuilt(tensor, to_host)
    host, storage = torch.empty(0, dtype=tensor.dtype, device=CPU), tensor.untyped_storage()
    memory = storage.host if storage.nbytes() else host.untyped_storage()
    return _flagged(point_at(host, memory, tensor.storage_offset(), tensor.shape, tensor.stride()), tensor)


def _flagged(tensor, like):
    if like.is_conj():
        torch._C._set_conj(tensor, True)
    if like.is_neg():
        torch._C._set_neg(tensor, True)
    return tensor


def _rebuilt(sparse, move):
    if sparse.layout == torch.sparse_coo:
        indices, values = move(sparse._indices()), move(sparse._values())
        return torch.sparse_coo_tensor(
            indices,
            values,
            sparse.shape,
            device=values.device,
            is_coalesced=sparse.is_coalesced(),
            check_invariants=False,
        )
    by_rows = sparse.layout in COMPRESSED[0]
    indices = (
        (sparse.crow_indices(), sparse.col_indices()) if by_rows else (sparse.ccol_indices(), sparse.row_indices())
    )
    parts = [move(part) for part in (*indices, sparse.values())]
    return torch.sparse_compressed_tensor(
        *parts, sparse.shape, layout=sparse.layout, device=parts[0].device, check_invariants=move is to_host
    )


def register():
    """Copies and files reach storages directly, and would ask for an allocator, which Python cannot give."""
    clone = torch.UntypedStorage.clone

    def cloned(storage):
        return storage_over(clone(storage.host)) if storage.device.type == DEVICE_TYPE else clone(storage)

    def on_cpu(storage):
        return clone(storage.host) if storage.device.type == DEVICE_TYPE else to_cpu(storage)

    to_cpu, torch.UntypedStorage.cpu, torch.UntypedStorage.clone = torch.UntypedStorage.cpu, on_cpu, cloned
    torch.serialization.register_package(
        5,
        lambda storage: str(storage.device) if storage.device.type == DEVICE_TYPE else None,
        lambda storage, place: storage_over(storage) if place.startswith(DEVICE_TYPE) else None,
    )
