"""The memory that a set-up needs. The coefficients are fitted to the peaks of the benchmark's `estimates`."""

import math

import torch

from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.runtime import limits

PER_BLOCK, PER_REAL = 45, 45
"""Bytes for each block of the operator, and for each real number in it."""
PER_COMPONENT = {("wilson", 4): 1300, ("wilson", 2): 800, ("staggered", 4): 3200, ("staggered", 2): 1100}
IF_IMPROVED = {("wilson", 4): 360, ("wilson", 2): 180, ("staggered", 4): 5000, ("staggered", 2): 600}
"""Bytes for each component of a fermion field, and what a clover term, a twisted mass or long links add."""


def require(operator: NativeOperator, assembled: bool = True) -> None:
    components = operator.layout.components
    if operator.fermion:
        improved = any(getattr(operator, name, 0) for name in ("csw", "mu", "has_long_links"))
        return require_for_fermions(operator.kind, operator.grid.shape, components, operator.device, improved)  # type: ignore[union-attr]
    count = block_count(operator)
    if assembled and getattr(operator, "has_approximations", False):  # Its checks have taken a quarter of the whole.
        count = count * 3 // 4
    return require_for_blocks(count, components, operator.dtype.is_complex, operator.device)


def block_count(operator: NativeOperator) -> int:
    """The number of blocks, found without assembling the matrix where that is possible."""
    if isinstance(operator, CoupledOperator):
        return operator.block_count
    return operator.matrix(operator.dtype).pattern.entries


def require_for_blocks(entries: int, components: int, is_complex: bool, device: torch.device) -> None:
    reals = 4 if components == 2 else components**2 * (1 + is_complex)  # SU(2) blocks are quaternions
    limits.require(entries * (PER_BLOCK + PER_REAL * reals), "the set-up", device)


def require_for_fermions(
    kind: str, shape: tuple[int, ...], components: int, device: torch.device, improved: bool = False
) -> None:
    key = kind, 4 if len(shape) == 4 else 2
    each = PER_COMPONENT[key] + IF_IMPROVED[key] * improved
    limits.require(math.prod(shape) * components * each, "the set-up", device)
