"""A user's own lattice operator on a split lattice."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import boundary as boundaries
from torchmg.lattice.boundary import Boundary
from torchmg.modules.derived import constants, derived, entry_point
from torchmg.operators.coupled import Settings
from torchmg.operators.definite import HARMLESS
from torchmg.operators.offsets import checked_offsets, common_shape, described, saved_blocks
from torchmg.operators.stencil import LatticeOperator, Stencil
from torchmg.runtime import inputs
from torchmg.runtime.inputs import Array, InputError
from torchmg.split import Split, is_distributed, keeps_split


class SplitStencil(LatticeOperator):
    """As `StencilOperator`, where some of the blocks are `DTensor`s and the others are the same on every site."""

    kind = "stencil"
    offsets: tuple[tuple[int, ...], ...]

    def __init__(self, blocks: Mapping, boundary: Boundary, shape: Sequence[int] | int | str | None = None) -> None:
        offsets = checked_offsets(blocks)
        like = next(filter(is_distributed, blocks.values()))
        split = Split.of(like, "the blocks", 0, 2)
        names = [f"the blocks at {offset}" for offset in blocks]
        given = [
            b if is_distributed(b) else inputs.as_tensor(b, n) for b, n in zip(blocks.values(), names, strict=True)
        ]
        whole = common_shape(offsets, given, shape)
        if whole[-1] > sparse.MAX_BLOCK:
            raise InputError(
                f"on a split lattice a stencil's blocks have at most {sparse.MAX_BLOCK} rows, not {whole[-1]}"
            )
        for name, tensor in zip(names, given, strict=True):
            if tensor.shape != whole if is_distributed(tensor) else tensor.shape[:-2].numel() > 1:
                raise InputError(f"{name} must be a DTensor of shape {whole}, or one block for all sites")
        self.__dict__["offsets"] = offsets
        converters = [partial(_as_blocks, split, whole, name) for name in names]
        dtype = like.dtype.to_complex() if any(tensor.is_complex() for tensor in given) else like.dtype
        super().__init__(like.to_local().new_empty(0, dtype=dtype), split.block(whole[:-1]), boundary, split=split)
        with split.together():
            for index, (tensor, convert) in enumerate(zip(given, converters, strict=True)):
                inputs.check_finite(convert(tensor.detach()), names[index])
                self._hold(f"block_{index}_parts", tensor, convert)

    def _new_stencil(self, reaches: tuple[int, ...]) -> Stencil:
        return Stencil(self.grid.shape, (), self.split, self.offsets)

    def assemble(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        couplings, whole = [], self.split.whole(self.grid.shape)
        for index, offset in enumerate(self.offsets):
            places = zip(self.boundary, self.split.coordinates(self.grid.shape), offset, whole, strict=True)
            phases = np.prod(
                np.broadcast_arrays(*(boundaries.factors(b, (z + step) // n) for b, z, step, n in places)), 0
            )
            blocks = self._held(f"block_{index}_parts").to(dtype)
            couplings.append(blocks * torch.as_tensor(phases[..., None, None]).to(blocks))
        return sparse.BlockMatrix(
            self._stencil.pattern, self._stencil.blocks([torch.zeros_like(couplings[0]), *couplings])
        )

    @keeps_split
    @entry_point
    def adjoint(self, field: Array) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        return self.layout.on_fields(partial(sparse.multiply, sparse.adjoint(self.matrix(dtype))), field, dtype)

    @derived
    def is_hermitian(self) -> bool:
        """On noise, D and D† must agree to the rounding of the largest element."""
        with constants():
            matrix = self.matrix(self.exact_dtype)
            noise = self.noise(1, inputs.generator(0), self.exact_dtype)
            image, other = (sparse.multiply(a, noise) for a in (matrix, sparse.adjoint(matrix)))
            difference, size = self.split.max(torch.stack([(image - other).abs().max(), image.abs().max()])).tolist()
        return difference <= (HARMLESS + 8 * torch.finfo(self.dtype).eps) * size

    def check_hermitian(self) -> None:
        if not self.is_hermitian():
            raise InputError("the stencil is not Hermitian (not symmetric, if real), and this method needs one that is")

    def describe_couplings(self) -> tuple[Settings, dict[str, Tensor]]:
        return described(self)

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        return cls(saved_blocks(settings, tensors), settings["boundary"])


def _as_blocks(split: Split, whole: tuple[int, ...], name: str, values: Tensor) -> Tensor:
    values = split.part(values, name, 0) if is_distributed(values) else split.shared(values.to(split.device))
    return inputs.as_tensor(values, name).expand(split.block(whole))
