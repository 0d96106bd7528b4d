"""From a user's `DeviceMesh` to the process group that its ranks talk in."""

import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch.distributed as dist

from torchmg.runtime import groups

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh


def group_of(mesh: "DeviceMesh") -> "dist.ProcessGroup":
    """One process group of all the mesh's ranks. The mesh keeps it, so that it ends with the program's other groups."""
    group = _found_or_made(mesh)
    if mesh.device_type == "cpu":
        _keep_gloo_from_preempting()
    return group


def _found_or_made(mesh: Any) -> Any:
    if mesh.ndim == 1:
        return mesh.get_group()
    if (members := sorted(mesh.mesh.flatten().tolist())) == list(range(dist.get_world_size())):
        return dist.group.WORLD
    if not hasattr(mesh, "torchmg_group"):
        timeout = groups.timeout_of(groups.world())  # A new group would not inherit it.
        mesh.torchmg_group = dist.new_group(members, timeout, use_local_synchronization=True)
    return mesh.torchmg_group


def _keep_gloo_from_preempting() -> None:
    """Under Linux, gloo's threads get the policy SCHED_BATCH, so that on waking they wait for their turn.

    Otherwise one often displaces the thread that has just sent, which still holds the connection's lock, and spins on
    that lock until its time is up. With a rank on every core, that delays every message.
    """
    for name in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if "gloo" in name.read_text() and os.sched_getscheduler(thread := int(name.parent.name)) == os.SCHED_OTHER:
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
