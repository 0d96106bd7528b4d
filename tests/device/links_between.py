"""Messages between simulated devices. Like NCCL, they refuse tensors of the host. Gloo carries them unseen."""

import torch
import torch.distributed as dist

from tests.device import memory, simulated


def hosted(value):
    if isinstance(value, list):
        return [*map(hosted, value)]
    if isinstance(value, dist.P2POp):
        return dist.P2POp(value.op, hosted(value.tensor), group=value.group, group_peer=value.group_peer)
    if not isinstance(value, torch.Tensor):
        return value
    if not memory.is_simulated(value):
        raise RuntimeError("No backend type associated with device type cpu")
    if not value.is_contiguous():
        raise ValueError("Tensors must be contiguous")
    return memory.to_host(value)


def prepare():
    for name in ("all_reduce", "all_gather", "all_to_all_single", "batch_isend_irecv"):
        setattr(dist, name, lambda *given, own=getattr(dist, name), **options: own(*map(hosted, given), **options))  # noqa: B008
    simulated.Runtime.set_device = lambda self, device: None
    simulated.register_with_lightning()
    return memory.DEVICE_TYPE
