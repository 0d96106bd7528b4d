"""What torchmg reads of a process group. The oldest torch that it supports has no public way to ask."""

from datetime import timedelta

import torch
import torch.distributed as dist


def world() -> "dist.ProcessGroup":
    """The default group, which must have been started."""
    return dist.distributed_c10d._get_default_group()


def store_of(group: "dist.ProcessGroup") -> "dist.Store":
    """Keys that the group's ranks share, which takes no message of its back end."""
    return dist.distributed_c10d._get_process_group_store(group)


def timeout_of(group: "dist.ProcessGroup") -> timedelta | None:
    """None if its back end does not tell."""
    backend = group._get_backend(torch.device(group._device_types[0]))
    return getattr(getattr(backend, "options", None), "_timeout", None)
