"""Metropolis moves θ(z) → θ(z) + λ A_zx for the action -Σ Re w_μ(z), where w turns with θ(z + μ) - θ(z).

Every spin model becomes this one once a generator is chosen. A kernel's slope is 0 or ±1, so the action of a move is
-Re W exp(iλ) with one number W, and further hits on a support cost next to nothing.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.montecarlo.supports import Pass

THREADED_SITES = 20_000


def update(step: Pass, bonds: Tensor, angles: Tensor, proposals: Tensor, allowances: Tensor) -> Tensor:
    """Changes `bonds` `(chains, d V)` and `angles` `(chains, V)` in place, and returns the share of accepted hits.

    The random numbers are `(chains, supports, hits)`.
    """
    if not sparse.is_compiled(bonds):
        return _update_in_torch(step, bonds, angles, proposals, allowances)
    arrays = [tensor.numpy() for tensor in (bonds, angles, proposals, allowances)]

    def run(chains: range) -> int:
        part = (array[chains.start : chains.stop] for array in arrays)
        return _compiled()(step.sites, step.heights, step.rising, step.falling, *part)

    count = min(torch.get_num_threads(), len(bonds)) if angles.numel() >= THREADED_SITES else 1
    shares = [range(len(bonds) * i // count, len(bonds) * (i + 1) // count) for i in range(count)]
    accepted = run(shares[0]) if count == 1 else sum(_pool(count).map(run, shares))
    return torch.tensor(accepted / proposals.numel(), dtype=torch.float64)


def _update_in_torch(step: Pass, bonds: Tensor, angles: Tensor, proposals: Tensor, allowances: Tensor) -> Tensor:
    if bonds.device not in step.uploaded:
        arrays = step.sites.astype(np.int64), step.heights, step.rising.astype(np.int64), step.falling.astype(np.int64)
        step.uploaded[bonds.device] = [torch.as_tensor(array, device=bonds.device) for array in arrays]
    sites, heights, rising, falling = step.uploaded[bonds.device]
    total = bonds[:, rising].sum(dim=2) + bonds[:, falling].sum(dim=2).conj()
    size, first = total.abs(), total.angle()
    angle, accepted = torch.zeros_like(first), torch.zeros_like(first)
    for proposal, allowance in zip(proposals.unbind(2), allowances.unbind(2), strict=True):
        accept = size * ((first + angle).cos() - (first + angle + proposal).cos()) < allowance
        angle, accepted = angle + proposal * accept, accepted + accept
    turn = torch.polar(torch.ones_like(angle), angle)[..., None]
    bonds[:, rising] *= turn
    bonds[:, falling] *= turn.conj()
    angles[:, sites] += angle[..., None] * heights
    return accepted.mean() / proposals.shape[2]


def _kernel(
    sites: Any, heights: Any, rising: Any, falling: Any, bonds: Any, angles: Any, proposals: Any, allowances: Any
) -> int:
    accepted = 0
    for chain in range(len(bonds)):
        w, theta = bonds[chain], angles[chain]
        for x in range(len(sites)):
            total, turn, angle = 0j, 1 + 0j, 0.0
            for i in range(rising.shape[1]):
                total += w[np.uint32(rising[x, i])] + w[np.uint32(falling[x, i])].conjugate()
            for hit in range(proposals.shape[2]):
                trial = angle + proposals[chain, x, hit]
                turned = complex(math.cos(trial), math.sin(trial))
                if (total * (turn - turned)).real < allowances[chain, x, hit]:
                    angle, turn, accepted = trial, turned, accepted + 1
            if angle != 0:
                for i in range(rising.shape[1]):
                    w[np.uint32(rising[x, i])] *= turn
                    w[np.uint32(falling[x, i])] *= turn.conjugate()
                for i in range(len(heights)):
                    theta[np.uint32(sites[x, i])] += angle * heights[i]
    return accepted


@cache
def _compiled() -> Any:
    from torchmg.sparse.compiled import specialise

    table, numbers = "int32[:, ::1]", "float64[:, :, ::1]"
    arguments = f"{table}, float64[::1], {table}, {table}, complex128[:, ::1], float64[:, ::1], {numbers}, {numbers}"
    return specialise.sequential(_kernel, f"int64({arguments})")


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)
