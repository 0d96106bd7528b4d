"""A lattice that is cut into equal blocks, one for each rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices
from torchmg.runtime.inputs import InputError, is_distributed
from torchmg.split.exchange import Exchange, address
from torchmg.split.gpus import check_group
from torchmg.split.meshes import group_of
from torchmg.split.refusals import refusal
from torchmg.split.team import Team
from torchmg.split.tensors import from_block, sharded_axes

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import Shard

Fits = Callable[[int, int], bool]
"""Whether an axis can be cut into so many blocks."""


@dataclass(frozen=True, eq=False)
class Split(Team):
    """There are `counts` blocks along the axes, and this rank's is at `place`. It is false for an unsplit lattice.

    Shapes and fields that its methods take are those of one block, with the lattice's axes from `first` on.
    """

    mesh: Any = None
    """The `DeviceMesh` that the lattice is split over."""
    axes: tuple[int, ...] = ()
    """The lattice axis that each dimension of the mesh cuts."""
    ranks: Any = None
    """The rank that has each block, as an array of shape `counts`."""

    def __bool__(self) -> bool:
        return self.mesh is not None

    def __str__(self) -> str:
        return "x".join(map(str, self.counts))

    def __reduce__(self) -> str:
        if self:
            raise TypeError("an object on a split lattice cannot be pickled; solver.save writes it from all ranks")
        return "WHOLE"

    @classmethod
    def on(cls, mesh: "DeviceMesh | None", dimensions: int, axes: Sequence[int] | None = None) -> "Split":
        """By default a mesh cuts the axes that it names as x, y, z and t, or else the last ones."""
        if mesh is None:
            return WHOLE
        if not hasattr(mesh, "get_coordinate") or mesh.get_coordinate() is None:
            raise InputError(f"mesh must be a DeviceMesh that this rank belongs to, not {mesh!r}")
        letters = axis_names(dimensions)
        names = mesh.mesh_dim_names or ()
        if axes is None and set(names) & set("xyzt"):
            axes = [letters.index(name) if name in letters else -1 for name in names]
        axes = tuple(range(dimensions - mesh.ndim, dimensions) if axes is None else axes)
        if min(axes) < 0 or len(set(axes)) < len(axes):
            raise InputError(f"each dimension of {mesh!r} must cut another of the axes {', '.join(letters)}")
        members = mesh.mesh.numpy(force=True)
        group = group_of(mesh)
        ranks = np.vectorize(lambda rank: dist.get_group_rank(group, int(rank)))(members)
        ranks = np.moveaxis(ranks.reshape(*ranks.shape, *[1] * (dimensions - ranks.ndim)), range(len(axes)), axes)
        device = devices.numbered(torch.device(mesh.device_type))
        check_group(group, device)
        return cls(dist.get_rank(group), members.size, group, device, mesh, axes, ranks)

    @classmethod
    def of(cls, values: Any, name: str, first: int, last: int) -> "Split":
        """The split of a `DTensor` whose lattice has `first` axes before it and `last` after it. Any other value is
        unsplit."""
        if not is_distributed(values):
            return WHOLE
        shape = tuple(values.shape[first : values.ndim - last])
        axes = [axis - first for axis in sharded_axes(values)]
        if not all(0 <= axis < len(shape) for axis in axes):
            raise InputError(
                f"{name} must have Shard(axis) of a lattice axis, from {first} to {first + len(shape) - 1}, on each "
                f"dimension of its mesh, not {values.placements}"
            )
        split = cls.on(values.device_mesh, len(shape), axes)
        split.require_equal_blocks(shape)
        return split

    @property
    def counts(self) -> tuple[int, ...]:
        return self.ranks.shape

    @property
    def place(self) -> tuple[int, ...]:
        return tuple(np.argwhere(self.ranks == self.rank)[0].tolist())

    @property
    def cut_axes(self) -> list[int]:
        return [axis for axis in self.axes if self.counts[axis] > 1]

    def whole(self, shape: Sequence[int], first: int = 0) -> tuple[int, ...]:
        """The shape of all blocks together."""
        return tuple(extent * count for extent, count in zip(shape, self._counts(shape, first), strict=True))

    def block(self, whole: Sequence[int], first: int = 0) -> tuple[int, ...]:
        """The inverse of `whole`."""
        return tuple(extent // count for extent, count in zip(whole, self._counts(whole, first), strict=True))

    def window(self, shape: Sequence[int], first: int = 0) -> tuple[slice, ...]:
        """Where this rank's block lies in the whole."""
        places = (0,) * first + (self.place if self else ()) + (0,) * len(shape)
        return tuple(slice(place * extent, (place + 1) * extent) for extent, place in zip(shape, places, strict=False))

    def coordinates(self, shape: Sequence[int]) -> tuple[NDArray, ...]:
        """The coordinates of the block's sites in the whole lattice, as arrays that broadcast to its shape."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.window(shape)))

    def site_numbers(self, shape: Sequence[int]) -> NDArray:
        """The index of each of the block's sites in the C order of the whole lattice."""
        return np.ravel_multi_index(self.coordinates(shape), self.whole(shape)).ravel()

    def neighbours(self, shape: Sequence[int], offset: Sequence[int], rows: NDArray) -> NDArray:
        """The address of z + offset for each site z, where every rank keeps its sites in these `rows`."""
        moved = [
            np.divmod(axis + step, n) for axis, step, n in zip(self.coordinates(shape), offset, shape, strict=True)
        ]
        blocks, within = zip(*moved, strict=True)
        ranks = self.ranks[tuple(block % count for block, count in zip(blocks, self.counts, strict=True))]
        return address(ranks, rows[np.ravel_multi_index(within, shape)]).ravel()

    def roll(self, field: Tensor, shift: int, axis: int, first: int = 0) -> Tensor:
        """`torch.roll` of the whole field, by at most a block's extent."""
        if not self or self.counts[axis] == 1:
            return field.roll(shift, first + axis)
        pieces = field.tensor_split([-shift], first + axis)
        leaving, staying = pieces[::-1] if shift > 0 else pieces
        arrived = self._passed_on(leaving, axis, 1 if shift > 0 else -1)
        return torch.cat([arrived, staying] if shift > 0 else [staying, arrived], first + axis)

    def with_halo(self, links: Tensor, depth: int) -> Tensor:
        """Links with so many more sites on each cut side. Later axes pass on the halo of earlier ones, for corners."""
        for axis in self.cut_axes:
            below = self._passed_on(links.narrow(1 + axis, -depth, depth), axis, 1)
            links = torch.cat([below, links, self._passed_on(links.narrow(1 + axis, 0, depth), axis, -1)], 1 + axis)
        return links

    def without_halo(self, field: Tensor, depth: int, first: int = 1) -> Tensor:
        for axis in self.cut_axes:
            field = field.narrow(first + axis, depth, field.shape[first + axis] - 2 * depth)
        return field

    def distributed(self, block: Tensor, first: int) -> Tensor:
        """The `DTensor` of which this is the rank's block."""
        if not self:
            return block
        return from_block(block, self.mesh, self.placements(first), self.whole(block.shape, first))

    def placements(self, first: int) -> "tuple[Shard, ...]":
        from torch.distributed.tensor import Shard

        return tuple(Shard(first + axis) for axis in self.axes)

    def part(self, values: Any, name: str, first: int) -> Any:
        """This rank's block of a `DTensor`, which must be split in this way. Other values stay as they are."""
        if not (self and is_distributed(values)):
            return values
        if values.device_mesh != self.mesh or sharded_axes(values) != [first + axis for axis in self.axes]:
            raise InputError(
                f"{name} must be split like the lattice, by {self.placements(first)} on {self.mesh!r}, and not by "
                f"{values.placements} on {values.device_mesh!r}"
            )
        return values.to_local()

    def require_equal_blocks(self, whole: Sequence[int]) -> None:
        self.require(whole, lambda axis, count: True, "does not divide")

    def require(self, whole: Sequence[int], fits: Fits, flaw: str) -> None:
        """Refuses a split that does not divide the lattice, or that has the `flaw` of an axis which it does not fit."""

        def suits(counts: Sequence[int]) -> bool:
            return all(
                count == 1 or (whole[axis] % count == 0 and fits(axis, count)) for axis, count in enumerate(counts)
            )

        if self and not suits(self.counts):
            raise refusal(self.counts, tuple(whole), suits, flaw)

    def refuse(self, what: str) -> None:
        if self:
            raise InputError(f"{what} does not work on a split lattice; run it on one rank, with the whole lattice")

    def _counts(self, shape: Sequence[int], first: int) -> tuple[int, ...]:
        return ((1,) * first + (self.counts if self else ()) + (1,) * len(shape))[: len(shape)]

    def _passed_on(self, slab: Tensor, axis: int, way: int) -> Tensor:
        """Each rank gives a slab to the next along the axis, and gets that of the one before."""
        peers = (np.roll(self.ranks, step, axis)[self.place] for step in (-way, way))
        return Exchange(self, *(np.bincount([peer], minlength=self.size) for peer in peers))(slab[None])[0]


WHOLE = Split()


def axis_names(dimensions: int) -> list[str]:
    return [*"xyz"[: dimensions - 1], "t"]
