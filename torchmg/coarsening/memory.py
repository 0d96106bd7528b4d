"""The memory that a set-up needs: about half of the benchmark's peaks, so that nothing that fits is refused."""

import math

import torch

from torchmg import limits
from torchmg.operators import CoupledOperator, NativeOperator


def require(operator: NativeOperator) -> None:
    components = operator.layout.components
    if operator.fermion:
        return require_for_fermions(operator.grid.shape, components, operator.device)  # type: ignore[union-attr]
    count = (
        operator.block_count
        if isinstance(operator, CoupledOperator)
        else operator.matrix(operator.dtype).pattern.entries
    )
    return require_for_blocks(count, components, operator.dtype.is_complex, operator.device)


def require_for_blocks(entries: int, components: int, is_complex: bool, device: torch.device) -> None:
    reals = 4 if components == 2 else components**2 * (1 + is_complex)  # SU(2) blocks are quaternions
    limits.require(40 * entries * reals, "the set-up", device)


def require_for_fermions(shape: tuple[int, ...], components: int, device: torch.device) -> None:
    limits.require(math.prod(shape) * components * (1000 if len(shape) == 4 else 200), "the set-up", device)
