"""`DTensor`s, as which users hold a split lattice. Inside the library, each rank works on its block as a plain tensor.

Importing `DTensor` takes a second, so it is left to programs that use it.
"""

from collections.abc import Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.runtime.inputs import is_distributed

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import Placement


def local(values: Any) -> Any:
    """This rank's block of a `DTensor`. Anything else stays as it is."""
    return values.to_local() if is_distributed(values) else values


def sharded_axes(values: Any) -> list[int]:
    """The axis that each dimension of a `DTensor`'s mesh cuts into blocks, or -1 if it does anything else."""
    from torch.distributed.tensor import Shard

    return [placement.dim % values.ndim if type(placement) is Shard else -1 for placement in values.placements]


def from_block(
    block: Tensor, mesh: "DeviceMesh | None", placements: "Sequence[Placement]", shape: tuple[int, ...]
) -> Tensor:
    from torch.distributed.tensor import DTensor

    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(block.contiguous(), mesh, placements, shape=torch.Size(shape), stride=stride)


def shaped_like(block: Tensor, given: Any) -> Tensor:
    """The block as a `DTensor` like `given`, if that is one."""
    if not is_distributed(given) or is_distributed(block):
        return block
    return from_block(block, given.device_mesh, given.placements, given.shape)


def keeps_split(method: transforms.F) -> transforms.F:
    """For a method from a field to one of the same shape: a `DTensor` gives a `DTensor`."""

    @wraps(method)
    def call(self: object, *arguments: object, **options: object) -> Tensor:
        given = next(filter(is_distributed, (*arguments, *options.values())), None)
        return shaped_like(method(self, *arguments, **options), given)

    return cast(transforms.F, call)
