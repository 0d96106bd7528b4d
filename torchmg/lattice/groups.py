"""The gauge groups U(1), SU(2) and SU(3), as complex matrices."""

import re

import torch
from torch import Tensor

from torchmg.runtime.inputs import choice

COLOURS = {"u1": 1, "su2": 2, "su3": 3}


def colours_of(group: str) -> int:
    """N, from a name such as "su2", "SU2" or "SU(2)"."""
    return COLOURS[choice(re.sub(r"[()\s]", "", str(group)).lower(), COLOURS, "group")]


def complete(rows: Tensor) -> Tensor:
    """The SU(2) or SU(3) matrices with these first N - 1 orthonormal rows."""
    if rows.shape[-1] == 2:
        last = torch.stack([-rows[..., 0, 1], rows[..., 0, 0]], dim=-1)
    else:
        last = torch.linalg.cross(rows[..., 0, :], rows[..., 1, :])
    return torch.cat([rows, last.conj()[..., None, :]], dim=-2)


def reunitarise(matrices: Tensor) -> Tensor:
    """The nearby group elements, by Gram-Schmidt on the rows."""
    first = _normalised(matrices[..., :1, :])
    if matrices.shape[-1] < 3:
        return first if matrices.shape[-1] == 1 else complete(first)
    second = matrices[..., 1:2, :]
    second = _normalised(second - (first.conj() * second).sum(dim=-1, keepdim=True) * first)
    return complete(torch.cat([first, second], dim=-2))


def haar(shape: tuple[int, ...], colours: int, generator: torch.Generator) -> Tensor:
    """Uniformly distributed elements, `(*shape, N, N)`."""
    return reunitarise(
        torch.randn((*shape, colours, colours), dtype=torch.complex128, generator=generator, device="cpu")
    )


def quaternion_part(matrices: Tensor) -> Tensor:
    """The quaternion q with Re tr(a q) = Re tr(a matrix) for every a in SU(2), as its first column."""
    a, b = matrices[..., 0, 0] + matrices[..., 1, 1].conj(), matrices[..., 1, 0] - matrices[..., 0, 1].conj()
    return torch.stack([a, b], dim=-1)[..., None] / 2


def _normalised(rows: Tensor) -> Tensor:
    return rows * (rows.real.square() + rows.imag.square()).sum(dim=-1, keepdim=True).rsqrt()
