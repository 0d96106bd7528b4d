"""Shape checks that stand between callers and kernels that follow raw pointers."""

import torch
from torch import Tensor


def expect(tensor: Tensor, shape: tuple[int, ...], like: Tensor, *, any_precision: bool = False) -> None:
    """Refuse a tensor that has not this shape, or not the device and number type of `like`."""
    same_type = tensor.dtype == like.dtype or (
        any_precision and tensor.dtype in PRECISIONS and tensor.is_complex() == like.is_complex()
    )
    if tensor.shape != shape or tensor.device != like.device or not same_type or like.dtype not in PRECISIONS:
        raise ValueError(
            f"expected {like.dtype} of shape {tuple(shape)} on {like.device}, "
            f"got {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}"
        )


PRECISIONS = (torch.float32, torch.float64, torch.complex64, torch.complex128)
