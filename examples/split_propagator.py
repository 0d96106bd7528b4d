"""A clover propagator and its pion, with one lattice split over all ranks along time.

torchrun --standalone --nproc-per-node 2 split_propagator.py [GAUGE FILE]
"""

import sys

import torch.distributed as dist
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

import torchmg as mg


def main(path: str | None = None) -> None:
    dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (dist.get_world_size(),), mesh_dim_names=("t",))
    if path is not None:
        links = mg.load_gauge(path, mesh=mesh)  # Each rank reads its own block.
    else:
        whole = mg.heatbath((4, 4, 4, 16), group="su3", beta=6.0, sweeps=5)
        links = distribute_tensor(whole, mesh, [Shard(4)])  # Time is axis 4 of (mu, x, y, z, t, N, N).

    D = mg.wilson(links, kappa=0.125, csw=1.0)
    solution = mg.fit(D, steps=0).solve(mg.source(D))  # solution.x is a DTensor.
    pion = mg.pion_correlator(D, solution.x)  # Every rank must call this, and every rank gets the result.
    if dist.get_rank() == 0:
        print(solution.explain())
        print(*pion.tolist())
    dist.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
