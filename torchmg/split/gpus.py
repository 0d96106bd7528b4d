"""The refusal of two ranks on one GPU. NCCL cannot connect them, and fails at its first message."""

import json
import os
import socket
from weakref import WeakSet

import torch
import torch.distributed as dist

from torchmg.runtime import devices, groups
from torchmg.runtime.inputs import InputError

SHARING = "NCCL_MULTI_RANK_GPU_ENABLE"
"""With this environment variable, recent releases of NCCL do connect them."""

_checked: "WeakSet[dist.ProcessGroup]" = WeakSet()


def check_group(group: "dist.ProcessGroup", device: torch.device) -> None:
    """`check_ranks`, once for a group whose messages NCCL carries."""
    if devices.is_gpu(device) and group not in _checked and "nccl" in dist.get_backend_config(group):
        check_ranks(groups.store_of(group), dist.get_process_group_ranks(group), dist.get_rank(), device)
        _checked.add(group)


def check_ranks(store: "dist.Store", ranks: list[int], own: int, device: torch.device) -> None:
    """All these ranks call it, and all raise if two have the same GPU.

    GPUs are told apart by their UUIDs, since a launcher may show each rank another one as "cuda:0".
    """
    if os.environ.get(SHARING, "0") != "0":
        return
    properties = devices.runtime(device).get_device_properties(device)
    mine = [socket.gethostname(), str(properties.uuid), f"{device} ({properties.name})"]
    users: dict[tuple[str, str], int] = {}
    for rank, text in zip(ranks, _from_all(store, ranks, own, json.dumps(mine)), strict=True):
        host, uuid, name = json.loads(text)
        if (first := users.setdefault((host, uuid), rank)) != rank:
            raise InputError(
                f"ranks {first} and {rank} both use the GPU {name} of {host}, and NCCL needs one for each rank; start "
                "no more ranks on a machine than it has GPUs, and give each its own"
            )


def _from_all(store: "dist.Store", ranks: list[int], own: int, text: str) -> list[bytes]:
    # Each call has keys of its own, so that none reads what an earlier one has left.
    call = store.add(f"torchmg/gpus/calls/{own}", 1)
    shared = dist.PrefixStore(f"torchmg/gpus/{call}", store)
    shared.set(f"text/{own}", text)
    keys = [f"text/{rank}" for rank in ranks]
    shared.wait(keys)
    texts = shared.multi_get(keys)
    shared.set(f"left/{own}", "")
    if own == ranks[0]:  # It may hold the store.
        shared.wait([f"left/{rank}" for rank in ranks])
    return texts
