"""Wilson's operator with a chemical potential, written as a user would write it."""

import numpy as np
import torch

import torchmg as mg


def blocks_of(links, mass, mu, gammas=None):
    """The hops forward in time carry exp(μ), and those backward exp(-μ)."""
    d, colours = len(links), links.shape[-1]
    gammas = torch.as_tensor(mg.wilson(links.detach(), mass=0.0, gammas=gammas).gammas).to(links)
    unit = torch.eye(d).to(links)
    mu = mu if torch.is_tensor(mu) else torch.tensor(mu, dtype=torch.float64)
    blocks = {(0,) * d: (d + mass) * torch.eye(d * colours).to(links)}
    for axis in range(d):
        for sign, link in ((1, links[axis]), (-1, links[axis].roll(1, axis).mH)):
            block = torch.einsum("st,...ab->...satb", unit - sign * gammas[axis], link).flatten(-4, -3).flatten(-2)
            offset = tuple(sign * (other == axis) for other in range(d))
            blocks[offset] = -0.5 * torch.exp(sign * mu * (axis == d - 1)) * block
    return blocks


def wilson_at(links, mass, mu, like=True, gammas=None):
    model = mg.wilson(links.detach(), mass=0.0, gammas=gammas) if like else None
    return mg.stencil(blocks_of(links, mass, mu, gammas), boundary="antiperiodic", like=model)


def written_out(blocks, lattice, time_phase=-1):
    """The dense matrix of a stencil that is periodic in space, by its definition. It has the blocks' derivatives."""
    sites, total = np.arange(np.prod(lattice)).reshape(lattice), 0
    times = np.indices(lattice)[-1].ravel()
    for offset, block in blocks.items():
        size = block.shape[-1]
        targets = np.roll(sites, [-step for step in offset], range(len(lattice))).ravel()
        phases = float(time_phase) ** ((times + offset[-1]) // lattice[-1])
        shift = torch.from_numpy(np.eye(sites.size)[targets] * phases[:, None]).to(block)
        total = total + torch.einsum("zw,zab->zawb", shift, block.expand(*lattice, size, size).reshape(-1, size, size))
    return total.reshape(sites.size * size, -1)
