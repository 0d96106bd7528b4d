"""A user's own lattice operator, given by a block for each offset."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, Protocol, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import boundary as boundaries
from torchmg.lattice import geometry
from torchmg.lattice.boundary import Boundary
from torchmg.modules.base import restored
from torchmg.modules.derived import constants
from torchmg.operators import tiles
from torchmg.operators.coupled import CoupledOperator, Settings
from torchmg.operators.definite import coupling_sums
from torchmg.operators.layout import Layout
from torchmg.operators.matrix import Entries, MatrixOperator
from torchmg.operators.native import Sorting
from torchmg.operators.stencil import contrast_of
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import Array, InputError

NOTICEABLE = 1e-4
"""The relative change of a mass by rounding that deserves a warning."""
BLOCK_COPIES = 3
"""So many copies of all blocks exist while the matrix is assembled: those that are held, in a row, and in place."""

_alive: WeakValueDictionary[tuple, Entries] = WeakValueDictionary()


class OffsetOperator(CoupledOperator):
    """An operator that holds a field of blocks for each offset."""

    grid: geometry.Grid
    boundary: tuple[str, ...]
    offsets: tuple[tuple[int, ...], ...]
    _entries: Entries

    def _hold_blocks(self, blocks: Mapping, boundary: Boundary, shape: geometry.Extents | None) -> int:
        """Initialises all but the layout, and returns N."""
        offsets = checked_offsets(blocks)
        tensors = [inputs.as_tensor(values, f"the blocks at {offset}") for offset, values in blocks.items()]
        full = common_shape(offsets, tensors, shape)
        typed = [tensor for tensor, given in zip(tensors, blocks.values(), strict=True) if hasattr(given, "dtype")]
        like = max(typed or tensors, key=lambda tensor: tensor.dtype.to_real().itemsize)
        lattice = full[:-2]
        conditions = boundaries.parse(boundary, len(lattice), neumann=True)
        is_complex = self.fermion or any(tensor.is_complex() for tensor in tensors) or boundaries.is_complex(conditions)
        dtype = like.dtype.to_complex() if is_complex else like.dtype
        device = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), like.device)
        what = f"a stencil on {lattice} sites"
        limits.require(BLOCK_COPIES * len(offsets) * math.prod(full) * dtype.itemsize, what, device)
        CoupledOperator.__init__(self, like.new_empty(0, dtype=dtype, device=device))
        self.__dict__.update(boundary=conditions, offsets=offsets)
        self.grid = geometry.Grid(lattice, boundaries.wraps(conditions))
        for index, (offset, given) in enumerate(blocks.items()):
            inputs.check_finite(tensors[index], f"the stencil at {offset}")
            self._hold(f"block_{index}_parts", given, partial(_as_blocks, full))
        return full[-1]

    def blocks_at(self, offset: tuple[int, ...]) -> Tensor:
        """`(*lattice, N, N)`, without the boundary's phases."""
        return self._held(f"block_{self.offsets.index(offset)}_parts")

    def _shared_entries(self, key: Hashable, make: Callable[[], Entries]) -> Entries:
        """All stencils with the same offsets on one lattice share their indices, if they have the same key."""
        key = key, self.grid, self.offsets, tuple(condition == "neumann" for condition in self.boundary)
        return _alive.get(key) or _alive.setdefault(key, make())

    def _targets(self, offset: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The site z + offset for each z, and the phase that the boundary gives that coupling."""
        positions = np.indices(self.grid.shape).reshape(len(offset), -1) + np.array(offset)[:, None]
        places, factors = zip(*map(boundaries.reached, self.boundary, positions, self.grid.shape), strict=True)
        phases = np.prod(factors, axis=0)
        phases = phases if boundaries.is_complex(self.boundary) else phases.astype(np.int8)
        return np.asarray(np.ravel_multi_index(places, self.grid.shape)), phases

    def _coordinates(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each part of the blocks, if each is cut into `size` × `size` parts."""
        sites = np.arange(self.grid.sites)
        limits.require(50 * len(self.offsets) * len(sites) * size**2, f"a stencil on {self.grid.shape} sites")
        # A coupling that the boundary cuts is kept as a zero on the diagonal, so that it joins no sites.
        targets = np.stack([np.where(signs, target, sites) for target, signs in map(self._targets, self.offsets)])
        within = np.arange(size)
        rows, columns = np.broadcast_arrays(
            sites[:, None, None] * size + within[:, None], targets[..., None, None] * size + within
        )
        return rows.ravel(), columns.ravel()

    def _with_phases(self, dtype: torch.dtype) -> Tensor:
        """The blocks of all offsets and sites, `(count, N, N)`, times the phases of the boundary."""
        blocks = torch.stack([*map(self.blocks_at, self.offsets)]).to(dtype)
        signs = self._entries.pattern.derived(
            self.boundary, lambda: np.stack([self._targets(o)[1] for o in self.offsets])
        )
        phases = torch.as_tensor(signs, device=self.device).view(*blocks.shape[:-2], 1, 1)
        return (blocks * (phases.to(blocks.dtype) if phases.is_complex() else phases)).flatten(0, -3)

    def _placed(self, blocks: Tensor) -> sparse.BlockMatrix:
        """The matrix with one of these blocks for each of the `_entries`."""
        pattern = self._entries.pattern
        slots = sparse.uploaded(pattern, "slots", self._entries.slots, blocks)
        zeros = blocks.new_zeros((pattern.entries, *blocks.shape[1:]))
        put = zeros.index_put if transforms.active() else zeros.index_put_
        return sparse.BlockMatrix(pattern, put((slots,), blocks, accumulate=not self._entries.distinct))

    def _lattice_repr(self, size: int) -> str:
        lattice, boundary = "×".join(map(str, self.grid.shape)), "/".join(dict.fromkeys(self.boundary))
        return f"{lattice}, N={size}, {len(self.offsets)} offsets, {self._mass_repr()}, {boundary}"


class StencilOperator(OffsetOperator, MatrixOperator):
    """(D ψ)(z) = Σ_offset blocks[offset][z] ψ(z + offset), on fields `(*lattice, N)`.

    A site that is too wide for the kernels takes several rows of a vector, and its blocks are cut into tiles. Each of
    the `_entries` is then a whole tile, and not one number.
    """

    kind = "stencil"

    def __init__(
        self, blocks: Mapping, boundary: Boundary, shape: geometry.Extents | None, near_null: Array | None
    ) -> None:
        size = self._hold_blocks(blocks, boundary, shape)
        side = tiles.side_for(size)
        self.geometric = side == size and max(abs(step) for offset in self.offsets for step in offset) <= 1
        self._entries = self._shared_entries(size, partial(self._new_entries, size, side))
        self.layout = Layout((*self.grid.shape, size), side, self._entries.order)
        self._hold_near_null(near_null)
        self._check_rounding(blocks.get((0,) * len(self.grid.shape), blocks.get(0)))

    @property
    def _is_tiled(self) -> bool:
        return self.field_shape[-1] > sparse.MAX_BLOCK and len(self.field_shape) > 1

    @constants()
    def _check_rounding(self, on_site: Array | None) -> None:
        """A number such as 4 + m² takes the precision of the other blocks, which may be too low to hold m²."""
        if self.dtype == self.exact_dtype or not isinstance(on_site, float):
            return
        lost = abs(on_site - float(np.float32(on_site)))
        if not lost or self.follows_couplings:
            return
        couplings = float(coupling_sums(self.matrix(self.exact_dtype, grounded=False)).max())
        margin = abs(abs(on_site) - couplings)
        if lost > NOTICEABLE * margin:
            inputs.warn(
                f"the stencil's blocks are {self.dtype}, which changes the number {on_site!r} on its diagonal by "
                f"{lost:.0e}, and that differs from the sum of the couplings by only {margin:.0e}. Give the blocks in "
                "double precision, or add the small part by with_mass"
            )

    def _new_entries(self, size: int, side: int) -> Entries:
        if side == size:
            return Entries(self.grid.sites * size, *self._coordinates(size), size)
        return Entries(self.grid.sites * size // side, *self._coordinates(size // side), 1)

    def _numbers(self, dtype: torch.dtype) -> Tensor:
        return self._with_phases(dtype).flatten()

    def _blocks(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        if not self._is_tiled:
            return super()._blocks(dtype)
        return self._placed(tiles.cut(self._with_phases(dtype), self.block_size))

    def in_order(self, sorting: Sorting | None) -> Self:
        return self if self._is_tiled else super().in_order(sorting)

    def in_natural_blocks(self) -> Self:
        return self if self._is_tiled else super().in_natural_blocks()

    def contrast(self) -> Tensor | float:
        axes = [tuple(row) for row in np.eye(len(self.grid.shape), dtype=int).tolist()]
        if not self.geometric or not set(axes) <= set(self.offsets):
            return math.inf
        return contrast_of([self.blocks_at(axis).norm(dim=(-2, -1)) for axis in axes])

    def _structure(self) -> Settings:
        return {**super()._structure(), "boundary": list(self.boundary)}

    def describe_couplings(self) -> tuple[Settings, dict[str, Tensor]]:
        return described(self)

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        blocks = saved_blocks(settings, tensors)
        shape = next(iter(blocks.values())).shape[:-1]
        near_null = restored(tensors["near_null"]).view(-1, *shape) if "near_null" in tensors else None
        return cls(blocks, settings["boundary"], None, near_null)

    def extra_repr(self) -> str:
        return self._lattice_repr(self.field_shape[-1])


class ByOffsets(Protocol):
    """A stencil operator, on a whole lattice or on a split one."""

    boundary: tuple[str, ...]
    offsets: tuple[tuple[int, ...], ...]

    def _couplings(self) -> dict[str, Tensor]: ...


def described(stencil: ByOffsets) -> tuple[Settings, dict[str, Tensor]]:
    tensors = {name.removesuffix("_parts"): tensor for name, tensor in stencil._couplings().items()}
    return {"boundary": list(stencil.boundary), "offsets": [list(offset) for offset in stencil.offsets]}, tensors


def saved_blocks(settings: dict[str, Any], tensors: dict[str, Tensor]) -> dict[tuple, Tensor]:
    return {tuple(offset): restored(tensors[f"block_{i}"]) for i, offset in enumerate(settings["offsets"])}


def checked_offsets(blocks: object) -> tuple[tuple[int, ...], ...]:
    if not isinstance(blocks, Mapping) or not blocks:
        raise InputError("a stencil is a dictionary from offsets, such as (0, 1), to blocks")
    return tuple(map(_offset, blocks))


def _offset(offset: object) -> tuple[int, ...]:
    steps = offset if isinstance(offset, tuple) else (offset,)
    return tuple(inputs.integer(step, "each step of an offset", -(2**20), 2**20) for step in steps)


def common_shape(offsets: tuple, tensors: list[Tensor], shape: geometry.Extents | None) -> tuple[int, ...]:
    """`(*lattice, N, N)`"""
    dimensions = len(offsets[0])
    if any(len(offset) != dimensions for offset in offsets) or len(set(offsets)) < len(offsets):
        raise InputError("a stencil's offsets must differ, and each have one step for each axis")
    given = (1,) * dimensions if shape is None else geometry.parse_shape(shape)
    try:
        full = np.broadcast_shapes((*given, 1, 1), *(tensor.shape for tensor in tensors))
    except ValueError:
        full = ()
    if len(full) != dimensions + 2 or len(given) != dimensions or full[-1] != full[-2]:
        found = ", ".join(str(tuple(tensor.shape)) for tensor in tensors)
        raise InputError(f"a stencil's blocks must broadcast to (*lattice, N, N) with {dimensions} axes, not {found}")
    if shape is None and all(tensor.ndim < len(full) for tensor in tensors):
        raise InputError("these blocks do not tell the size of the lattice; give shape=")
    if full[-1] > 1 and any(not tensor.ndim for tensor in tensors):
        raise InputError(f"a number would fill a whole block of the stencil; multiply it by torch.eye({full[-1]})")
    return (*geometry.parse_shape(full[:-2]), *full[-2:])


def _as_blocks(shape: tuple[int, ...], values: Array) -> Tensor:
    return inputs.as_tensor(values, "blocks").expand(shape)
