"""Kernels as named tensors, and back from untrusted ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.module import restored, with_precision
from torchmg.nn.transfer import Interpolation
from torchmg.operators import Operator


def kernel_tensors(j: int, interpolation: Interpolation) -> dict[str, Tensor]:
    return {
        f"{j}.offsets": torch.from_numpy(interpolation.pattern.offsets),
        f"{j}.columns": torch.from_numpy(interpolation.pattern.columns),
        f"{j}.kernel": interpolation.weight.detach(),
    }


def saved_dtype(operator: Operator, settings: dict[str, Any]) -> torch.dtype:
    return with_precision(operator.dtype, {32: torch.float32, 64: torch.float64}[settings["bits"]])


def checked_kernel(
    j: int, tensors: dict[str, Tensor], bounds: Sequence[int], above: sparse.BlockMatrix, dtype: torch.dtype
) -> tuple[sparse.BlockMatrix, sparse.BlockMatrix]:
    """Kernel j, which interpolates to the layer `above`, and its coarse operator's shape, without values."""
    colours = tuple(inputs.integer(bound, "a colour bound") for bound in bounds)
    offsets, columns = tensors[f"{j}.offsets"].numpy(), tensors[f"{j}.columns"].numpy()
    blocks = restored(tensors[f"{j}.kernel"])
    rows, size = above.blocks.shape[1], blocks.shape[-1]
    fits = blocks.shape == (len(columns), rows, size) and blocks.dtype == dtype and 0 < size <= sparse.MAX_BLOCK
    if not fits or len(offsets) != above.pattern.height + 1 or colours[-1] > len(columns):
        raise InputError(f"the weights of layer {j} do not fit the layer above")
    kernel = sparse.BlockMatrix(sparse.Pattern.checked(offsets, columns, colours[-1]), blocks, above.quaternion)
    pattern = sparse.galerkin_patterns(above.pattern, kernel.pattern, colours)[1]
    pattern.check_colours()
    outline = torch.empty((pattern.entries, kernel.block_shape[1], size), dtype=dtype, device="meta")
    return kernel, sparse.BlockMatrix(pattern, outline, above.quaternion)


def fill(weights: dict[str, Tensor], tensors: dict[str, Tensor]) -> None:
    for name, weight in weights.items():
        if tensors[name].shape != weight.shape:
            raise InputError(f"{name} has shape {tuple(tensors[name].shape)}, not {tuple(weight.shape)}")
        weight.detach().copy_(tensors[name])
