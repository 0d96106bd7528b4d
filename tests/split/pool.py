"""Real processes that talk by gloo on the loopback interface, and run the tests that are marked `on_ranks`."""

import atexit
import faulthandler
import inspect
import multiprocessing
import os
import sys
import tempfile
import traceback
from functools import cache, wraps
from importlib import import_module
from multiprocessing.connection import wait

import pytest
import torch
import torch.distributed as dist

PATIENCE = 200
SPLITS = {
    "t": {"t": 2},
    "x": {"x": 2},
    "4t": {"t": 4},
    "xt": {"x": 2, "t": 2},
    "zy": {"z": 2, "y": 2},
    "3": {"t": 3},
    "1": {"t": 1},
}

_pools = {}


class Pool:
    def __init__(self, size, preparation):
        context, self.folder = multiprocessing.get_context("spawn"), tempfile.TemporaryDirectory()
        pipes = [context.Pipe() for _ in range(size)]
        self.pipes, store = [ours for ours, _ in pipes], f"{self.folder.name}/store"
        self.processes = [
            context.Process(target=serve, args=(rank, size, store, theirs, preparation), daemon=True)
            for rank, (_, theirs) in enumerate(pipes)
        ]
        for process, (_, theirs) in zip(self.processes, pipes, strict=True):
            process.start()
            theirs.close()
        atexit.register(self.close)

    def run(self, *request):
        """The first rank's traceback to arrive, if any fails."""
        waiting = list(self.pipes)
        for pipe in waiting:
            pipe.send(request)
        while waiting:
            if not (ready := wait(waiting, PATIENCE + 5)):
                return "the ranks wait for each other"
            waiting.remove(ready[0])
            try:
                if (failure := ready[0].recv()) is not None:
                    return failure
            except EOFError:
                return "a rank has died"
        return None

    def close(self):
        for process in self.processes:
            process.kill()
        self.folder.cleanup()


def serve(rank, size, store, pipe, preparation):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    device = import_module(preparation).prepare() if preparation else "cpu"
    dist.init_process_group("gloo", store=dist.FileStore(store, size), rank=rank, world_size=size)
    while True:
        module, name, split, arguments = pipe.recv()
        faulthandler.dump_traceback_later(PATIENCE)
        try:
            getattr(import_module(module), name).__wrapped__(mesh_for(split, device), **arguments)
            pipe.send(None)
        except BaseException:
            pipe.send(f"on rank {rank}:\n{traceback.format_exc()}")
        faulthandler.cancel_dump_traceback_later()


@cache
def mesh_for(split, device="cpu"):
    from torch.distributed.device_mesh import init_device_mesh

    return init_device_mesh(device, tuple(SPLITS[split].values()), mesh_dim_names=tuple(SPLITS[split]))


def run_on(split, test, preparation=None, **arguments):
    """Runs a function that is marked `on_ranks`."""
    key = torch.Size(SPLITS[split].values()).numel(), preparation
    pool = _pools.get(key) or _pools.setdefault(key, Pool(*key))
    if (failure := pool.run(test.__module__, test.__name__, split, arguments)) is not None:
        _pools.pop(key).close()
        pytest.fail(failure, pytrace=False)


def on_ranks(*splits, preparation=None):
    """Each rank calls the test with its `mesh` for each of these splits, and with the test's other arguments."""

    def decorate(test):
        @wraps(test)
        def run(mesh, **arguments):
            if sys.platform != "linux":
                pytest.skip("needs the interface lo")
            run_on(mesh, test, preparation, **arguments)

        run.__signature__ = inspect.signature(test)
        return pytest.mark.parametrize("mesh", splits)(run) if splits else run

    return decorate


def cut(tensor, mesh, first, dimensions):
    """As a user would distribute a tensor whose lattice axes start at `first`."""
    from torch.distributed.tensor import Shard, distribute_tensor

    axes = [*"xyz"[: dimensions - 1], "t"]
    placements = [Shard(first + axes.index(name)) for name in mesh.mesh_dim_names]
    return distribute_tensor(tensor.detach().clone(), mesh, placements, src_data_rank=None)
