"""Gauge fields: links `(d, *lattice, N, N)`, where `links[mu][z]` multiplies the field at z + mu."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torchmg.lattice import groups
from torchmg.lattice.geometry import MAX_DIMENSIONS, Extents, parse_shape
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import InputError
from torchmg.split import Split, local, shaped_like


def as_links(links: inputs.Array) -> Tensor:
    links = inputs.as_tensor(links, "links")
    check_shape(links)
    inputs.check_finite(links, "links")
    return links


def block_of(links: inputs.Array) -> tuple[Tensor, Split]:
    """`as_links` for links that may be a `DTensor`: this rank's block, and the split."""
    if isinstance(links, Tensor) and inputs.is_distributed(links):
        check_shape(links)
    split = Split.of(links, "links", 1, 2)
    block = inputs.as_tensor(local(links), "links")
    check_shape(block)
    split.check_finite(block, "links")
    return block, split


def check_shape(links: Tensor) -> None:
    dimensions = links.ndim - 3
    square = 1 <= dimensions <= MAX_DIMENSIONS and links.shape[-1] == links.shape[-2]
    if not square or links.shape[0] != dimensions or not links.numel():
        raise InputError(f"links must have shape (d, *lattice, N, N) with d from 1 to 4, not {tuple(links.shape)}")


def require_memory(extents: tuple[int, ...], colours: int, copies: int, device: torch.device | None = None) -> None:
    size = 16 * len(extents) * math.prod(extents) * colours**2
    limits.require(copies * size, f"a gauge field on {'×'.join(map(str, extents))} sites", device)


def cold(shape: Extents, *, group: str = "su2", device: torch.device | str = "cpu") -> Tensor:
    """The free field: every link is 1."""
    extents = parse_shape(shape)
    device = inputs.device(device)
    require_memory(extents, groups.colours_of(group), 1, device)
    return torch.eye(groups.colours_of(group), dtype=torch.complex128, device=device).repeat(
        len(extents), *extents, 1, 1
    )


def hot(shape: Extents, *, group: str = "su2", seed: int = 0, device: torch.device | str = "cpu") -> Tensor:
    """Independent, uniformly distributed links: β = 0. A seed gives the same ones on every device."""
    extents = parse_shape(shape)
    device = inputs.device(device)
    require_memory(extents, groups.colours_of(group), 4)
    require_memory(extents, groups.colours_of(group), 1, device)
    return groups.haar((len(extents), *extents), groups.colours_of(group), inputs.generator(seed)).to(device)


def gauge_transform(links: inputs.Array, rotation: inputs.Array) -> Tensor:
    """g(z) U_μ(z) g(z + μ)†, for `rotation` g of shape `(*lattice, N, N)`. Fields go to g(z) ψ(z)."""
    block, split = block_of(links)
    given = rotation
    rotation = inputs.as_tensor(split.part(rotation, "rotation", 0), "rotation")
    if isinstance(given, Tensor) and rotation.device != block.device:
        raise InputError(f"rotation is on {rotation.device} but the links are on {block.device}; move one with .to()")
    if rotation.shape != block.shape[1:]:
        wanted = (
            f"be a DTensor of shape {split.whole(block.shape[1:])}" if split else f"have shape {tuple(block.shape[1:])}"
        )
        raise InputError(f"rotation must {wanted}, not {tuple(rotation.shape)}")
    split.check_finite(rotation, "rotation")
    dtype = torch.promote_types(block.dtype, rotation.dtype)
    block, rotation = block.to(dtype), rotation.to(block.device, dtype)
    rotated = [rotation @ link @ split.roll(rotation, -1, mu).mH for mu, link in enumerate(block)]
    return shaped_like(torch.stack(rotated), links)


def plaquette(links: inputs.Array) -> float | Tensor:
    """The mean of Re tr P / N over all plaquettes P: a float, or a tensor if the links are being differentiated."""
    links, split = block_of(links)
    links = links.to(torch.complex128)
    if len(links) < 2:
        raise InputError("a one-dimensional lattice has no plaquettes")

    def corner(mu: int, nu: int) -> Tensor:
        return (links[mu] @ split.roll(links[nu], -1, mu)).flatten()

    planes = [torch.vdot(corner(nu, mu), corner(mu, nu)).real for mu, nu in combinations(range(len(links)), 2)]
    mean = split.sum(torch.stack(planes).mean()) / (split.size * links[0, ..., 0].numel())
    return mean if transforms.tracked(links) or transforms.is_tracing() else float(mean)


def link_trace(links: Tensor) -> float:
    """The mean of Re tr U / N."""
    split = Split.of(links, "links", 1, 2)
    return float(split.sum(local(links).diagonal(dim1=-2, dim2=-1).real.double().mean())) / split.size
