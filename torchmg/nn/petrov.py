"""The steps down of a non-Hermitian operator, from the untrusted entries of a file or a `state_dict`.

Indices and colourings are checked here, since compiled kernels follow them without looking.
"""

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import restored
from torchmg.modules.state import State, to_indices
from torchmg.nn.hierarchy import StepDown
from torchmg.nn.transfer import (
    COLOURS,
    COLUMNS,
    FINE_COLOURS,
    FINE_ORDER,
    KEPT_COLUMNS,
    KEPT_OFFSETS,
    OFFSETS,
    UPWINDED,
)
from torchmg.operators.native import Sorting
from torchmg.runtime.inputs import InputError
from torchmg.sparse import BlockMatrix, Pattern

RESTRICTION = "restriction."
WEIGHT = RESTRICTION + "weight"
RESTRICTION_KEYS = WEIGHT, RESTRICTION + OFFSETS, RESTRICTION + COLUMNS


def ideal_step(state: State, above: Pattern, components: int, dtype: torch.dtype, device: torch.device) -> StepDown:
    """One with a sparsity. The operator `above` it has sites of so many components."""
    size = above.height * components
    colours = tuple(to_indices(state[COLOURS]).tolist())
    sparsity = sparsity_in(state, colours)
    if components > 1 and FINE_ORDER not in state:
        raise InputError("the weights of a layer do not fit the layer above")
    return StepDown(
        _numbers(state, "", (size, sparsity.height), dtype, device),
        colours,
        restriction=_numbers(state, RESTRICTION, (sparsity.height, size), dtype, device),
        sparsity=sparsity,
        sorting=sorting_in(state, size) if FINE_ORDER in state else None,
        upwinded=UPWINDED in state,
    )


def sparsity_in(state: State, colours: tuple[int, ...]) -> Pattern:
    offsets = to_indices(state[KEPT_OFFSETS])
    pattern = Pattern.checked(offsets, to_indices(state[KEPT_COLUMNS]), len(offsets) - 1)
    pattern = Pattern(pattern.offsets, pattern.columns, pattern.width, colours)
    pattern.check_colours()
    return pattern


def sorting_in(state: State, size: int) -> Sorting:
    """Its colours are checked by the operator that is sorted so."""
    order = to_indices(state[FINE_ORDER])
    if order.shape != (size,) or not np.array_equal(np.sort(order), np.arange(size)):
        raise InputError("the order of the unknowns is not a permutation")
    return order, tuple(to_indices(state[FINE_COLOURS]).tolist())


def mirrored_restriction(state: State, weights: BlockMatrix) -> BlockMatrix:
    """One that has the pattern of the adjoint of these weights."""
    model = sparse.adjoint(weights.uncached())
    return model.with_blocks(_blocks(state[WEIGHT], model.blocks.shape, model.blocks.dtype).to(model.blocks.device))


def _numbers(
    state: State, prefix: str, shape: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> BlockMatrix:
    pattern = Pattern.checked(to_indices(state[prefix + OFFSETS]), to_indices(state[prefix + COLUMNS]), shape[1])
    if pattern.height != shape[0]:
        raise InputError("the weights of a layer do not fit the layer above")
    return BlockMatrix(pattern, _blocks(state[prefix + "weight"], (pattern.entries, 1, 1), dtype).to(device))


def _blocks(weight: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if weight.shape != (*shape, 1 + dtype.is_complex):
        raise InputError("the weights of a layer do not fit its pattern")
    return restored(weight.detach().clone(), dtype)
