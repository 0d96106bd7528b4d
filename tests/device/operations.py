"""PyTorch's operations on the simulated device. The CPU computes them, under CUDA's rules.

Each operation for which the CPU has a kernel of its own gets one here, so composite operations decompose as they do on
a GPU. The rules: devices do not mix, a generator must be the device's, a capture allows no operation, single-precision
products are rounded while TF32 is on, and `eigh` refuses a large batch.
"""

from collections import Counter
from functools import partial
from numbers import Number

import torch

from tests.device import memory
from tests.device.clock import clock
from tests.device.memory import CPU, DEVICE_TYPE, Key, aten, is_simulated, to_device, to_host

counts = Counter()
"""Of "kernels" that ran, "launches" of one by the host, "graphs" replayed, "waits" and "uploads"."""
crossed = Counter()
"""The bytes that were copied "up" to the device and "down" from it."""
seen = Counter()
"""The operations and Triton kernels, by name."""
capturing = []
"""The graph that is being captured."""

EIGH_LIMIT = 30_000
INDEXING = {"index", "index_put_", "_index_put_impl_", "index_put"}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
WAITING = {
    "_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_dim", "unique_consecutive",
    "bincount", "repeat_interleave", "_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals",
}  # fmt: skip
WITHOUT_KERNEL = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}
METADATA = {"set_", "is_set_to", "_reshape_alias", "_efficientzerotensor"}
SPARSE_METADATA = {
    "sparse_dim", "dense_dim", "_dimI", "_dimV", "_nnz", "is_coalesced", "_coalesced_", "_indices", "_values",
    "indices", "values", "crow_indices", "col_indices", "ccol_indices", "row_indices", "_sparse_coo_tensor_with_dims",
    "_sparse_coo_tensor_with_dims_and_tensors", "empty", "empty_like", "resize_", "resize_as_sparse_", "clone", "copy_",
    "sparse_resize_", "sparse_resize_and_clear_", "copy_sparse_to_sparse_",
}  # fmt: skip
BACKENDS = {"PrivateUse1": Key.CPU, "SparsePrivateUse1": Key.SparseCPU, "SparseCsrPrivateUse1": Key.SparseCsrCPU}

_library = torch.library.Library("aten", "IMPL")


def register():
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = name.partition("::")
        packet, _, overload = rest.partition(".")
        for key, theirs in BACKENDS.items() if namespace == "aten" else ():
            if torch._C._dispatch_has_kernel_for_dispatch_key(name, theirs):
                operation = getattr(getattr(aten, packet), overload or "default")
                dense = theirs == Key.CPU
                as_it_is = operation.is_view or packet in METADATA if dense else packet in SPARSE_METADATA
                own = partial(_as_on_cpu, operation, torch._C.DispatchKeySet(theirs))
                _library.impl(operation, own if as_it_is else partial(run, operation), key)
    _library.impl("_copy_from", _copy, "PrivateUse1")
    for key in ("Conjugate", "Negative"):  # A copy resolves these flags, so it must be given them.
        _library.impl("_copy_from", torch.library.fallthrough_kernel, key)


def launched(name):
    counts.update(("kernels", "launches"))
    seen[name] += 1


def _as_on_cpu(operation, keys, *arguments, **options):
    """For what touches no number."""
    if operation is aten.set_.default:
        return memory.point_at(arguments[0], memory.storage_over(torch.UntypedStorage(0)), 0, (0,), (1,))
    return operation.redispatch(keys, *arguments, **options)


@clock.operation
def _copy(source, target, non_blocking=False):
    _refuse_in_capture("copy_")
    if is_simulated(source) and is_simulated(target):
        launched("copy_")
    else:
        counts["uploads" if is_simulated(target) else "waits"] += 1
        clock.moved["uploaded" if is_simulated(target) else "downloaded"] += target.nbytes
    with _flags_resolved():
        (to_host(target) if is_simulated(target) else target).copy_(to_host(source) if is_simulated(source) else source)
    if is_simulated(source) != is_simulated(target):
        crossed["up" if is_simulated(target) else "down"] += source.nbytes
    return target


@clock.operation
def run(operation, *arguments, **options):
    name, given, pairs = operation.overloadpacket.__name__, _leaves((*arguments, *options.values())), {}
    _refuse_in_capture(name)
    _check(operation, name, arguments, given)

    def hosted(value):
        if not is_simulated(value):
            return CPU if isinstance(value, torch.device) else value
        host = to_host(value)
        pairs[id(host)] = host, value
        return host

    inputs = _mapped(hosted, list(arguments))
    if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        inputs[-2:] = map(_as_tf32, inputs[-2:])
    # Python is handed a number where the caller gave one for a tensor. Another overload takes it as it is.
    slots = zip(operation._schema.arguments, arguments, strict=False)
    numbers = any(isinstance(value, Number) and str(slot.type) == "Tensor" for slot, value in slots)
    with _flags_resolved():
        result = (operation.overloadpacket if numbers else operation)(
            *inputs, **{key: _mapped(hosted, value) for key, value in options.items()}
        )
    if name in ("empty", "empty_strided") and (result.is_floating_point() or result.is_complex()):
        result.fill_(torch.nan)  # Recycled memory holds anything.
    if name not in WITHOUT_KERNEL:
        launched(name)
    counts["waits"] += name in WAITING
    for host, tensor in pairs.values() if operation._schema.is_mutable else ():
        _follow(tensor, host)

    def returned(value):
        if not isinstance(value, torch.Tensor):
            return value
        return pairs[id(value)][1] if id(value) in pairs else to_device(value)

    return _mapped(returned, result)


def _mapped(function, value):
    """A closure that called itself instead would form a cycle, and keep its tensors until a collection."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, part) for part in value])
    return function(value)


def _check(operation, name, arguments, given):
    if any(isinstance(value, torch.Generator) for value in given):
        raise RuntimeError(f"Expected a '{DEVICE_TYPE}' device type for generator but found 'cpu'")
    strangers = [value for value in given if isinstance(value, torch.Tensor) and not is_simulated(value)]
    if name in INDEXING and is_simulated(arguments[0]):
        indices = [index for index in arguments[1] if index is not None]
        counts["uploads"] += sum(not is_simulated(index) for index in indices)
        clock.moved["uploaded"] += sum(index.nbytes for index in indices if not is_simulated(index))
        counts["waits"] += sum(index.dtype == torch.bool for index in indices)
        strangers = [value for value in strangers if not any(value is index for index in indices)]
    written = operation._schema.is_mutable and arguments and any(arguments[0] is value for value in strangers)
    if any(value.ndim for value in strangers) or (written and name.endswith("_")):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but found {DEVICE_TYPE} and cpu in {operation}"
        )
    if name == "_linalg_eigh" and arguments[0].shape[:-2].numel() > EIGH_LIMIT:
        raise torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")


def _refuse_in_capture(name):
    if capturing:
        raise RuntimeError(f"{name} is not permitted in the simulated capture, which takes Triton's kernels alone")


def _follow(tensor, host):
    """An operation may have resized its output."""
    if tensor.layout != torch.strided:
        return
    storage, now = tensor.untyped_storage(), host.untyped_storage()
    moved = (storage.data_ptr(), storage.nbytes()) != (now.data_ptr(), now.nbytes())
    if moved or (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        storage = memory.storage_over(now) if moved else storage
        memory.point_at(tensor, storage, host.storage_offset(), host.shape, host.stride())


def _leaves(values):
    return [leaf for value in values for leaf in (_leaves(value) if isinstance(value, list | tuple) else [value])]


def _flags_resolved():
    return torch._C._ForceDispatchKeyGuard(
        torch._C._dispatch_tls_local_include_set(),
        torch._C._dispatch_tls_local_exclude_set().remove(Key.Conjugate).remove(Key.Negative),
    )


def _as_tf32(matrix):
    """With ten bits of mantissa."""
    if matrix.layout != torch.strided or matrix.dtype.to_real() != torch.float32:
        return matrix
    with _flags_resolved():
        flat = matrix.resolve_conj().resolve_neg().flatten().clone()
    return (flat.view(torch.int32) & ~0x1FFF).view(matrix.dtype).view(matrix.shape)
