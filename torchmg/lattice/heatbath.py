"""Gauge fields distributed with the Wilson action, S = -β Σ_P Re tr P / N."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import gauge, geometry, groups
from torchmg.lattice.chain import Chain
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError

MAX_BETA = 1e8


@transforms.uncompiled
def heatbath(
    shape: Any,
    *,
    group: str = "su2",
    beta: float = 1.0,
    seed: int = 0,
    sweeps: int = 50,
    overrelaxation: int = 2,
    start: str | inputs.Array = "cold",
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], None] | None = None,
) -> Tensor:
    """Links `(d, *shape, N, N)` in complex128, after heat-bath sweeps with the Wilson action.

    Args:
        shape: One to four extents.
        group: "u1", "su2" or "su3".
        beta: The coupling: 0 is complete disorder, `math.inf` the free field.
        seed: Fixes the result on one kind of processor. Over-relaxation amplifies the rounding in which they differ.
        sweeps: Heat-bath sweeps. The default equilibrates the plaquette, but not the topology at weak coupling.
        overrelaxation: Sweeps at constant action after each of them, which decorrelate large scales.
        start: "cold", "hot", or links to continue from (with a new seed).
        device: Where the sweeps run, and the links end up. The random numbers come from the host.
        progress: Called with (done, total) after each sweep.
    """
    extents = geometry.parse_shape(shape)
    colours = groups.colours_of(group)
    generator = inputs.generator(seed)
    inputs.integer(sweeps, "sweeps")
    inputs.integer(overrelaxation, "overrelaxation")
    inputs.callback(progress, "progress")
    device = inputs.device(device)
    inputs.refuse_derivative(beta, "beta")
    if beta == math.inf:
        return gauge.cold(extents, group=group, device=device)
    if not 0 <= inputs.number(beta, "beta") <= MAX_BETA:
        raise InputError(f"beta must lie between 0 and {MAX_BETA:g}, or be infinite, not {beta}")
    gauge.require_memory(extents, colours, 8, device)
    independent = sweeps > 0 and (beta == 0 or len(extents) == 1)
    with torch.no_grad(), transforms.outside():
        if not isinstance(start, str):
            links = _continued(start, (len(extents), *extents, colours, colours), device)
        elif inputs.choice(start, ("cold", "hot"), "start") == "cold":
            links = gauge.cold(extents, group=group, device=device)
        else:
            links = groups.haar((len(extents), *extents), colours, generator).to(device)
        if independent:
            return groups.haar((len(extents), *extents), colours, generator).to(device)
        chain = _chain_for(links)(links, float(beta), generator)
        for done in range(1, sweeps + 1):
            chain.sweep(reflect=False)
            for _ in range(overrelaxation):
                chain.sweep(reflect=True)
            if progress is not None:
                progress(done, sweeps)
        links = chain.links()
    return transforms.refusing(links, [start], "derivatives of heatbath with respect to start; detach it")


def _continued(start: inputs.Array, shape: tuple[int, ...], device: torch.device) -> Tensor:
    given = transforms.values_of(gauge.as_links(start)).to(device, torch.complex128)
    if given.shape != shape:
        raise InputError(f"start must have shape {shape}, not {tuple(given.shape)}")
    links = groups.reunitarise(given)
    if not (links - given).abs().max() < 1e-4:
        raise InputError("the links of start are not elements of the group")
    return links


def _chain_for(links: Tensor) -> type[Chain]:
    if not sparse.is_compiled(links):
        return Chain
    from torchmg.lattice.compiled import CompiledChain

    return CompiledChain
