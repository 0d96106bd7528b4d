"""Layers whose sites are boxes of finer sites, each with many components: the shape of a multigrid for fermions."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.module import Module, derived
from torchmg.nn.transfer import Interpolation
from torchmg.operators import Wilson
from torchmg.operators.even_odd import EvenOdd
from torchmg.operators.stencil import Stencil
from torchmg.sparse import BlockMatrix, Pattern


@dataclass(frozen=True, eq=False)
class Layer:
    """Sites, given by their C-order index in `shape`, with `width` components for each of their `chiralities`.

    Kernels hold a block in registers, so wide sites are split over several rows of `block` components.
    """

    shape: tuple[int, ...]
    sites: NDArray
    chiralities: int
    width: int
    colours: tuple[int, ...] = ()
    """The sites at which colours start and end."""
    swept: bool = False
    """Whether Gauss-Seidel sweeps the layer. Each of a site's rows is then in a colour of its own."""

    @property
    def block(self) -> int:
        return max(side for side in range(1, sparse.MAX_BLOCK + 1) if self.width % side == 0)

    @property
    def site_rows(self) -> int:
        return self.chiralities * self.width // self.block

    @property
    def rows(self) -> int:
        return len(self.sites) * self.site_rows

    @property
    def even_rows(self) -> int:
        """All of them, unless every extent is even or 1."""
        return self.colours[1] * self.site_rows if len(self.colours) == 3 else self.rows

    @cached_property
    def row_table(self) -> NDArray:
        """The rows of each site."""
        if not self.swept:
            return np.arange(self.rows).reshape(-1, self.site_rows)
        spans = [np.arange(first * self.site_rows, last * self.site_rows) for first, last in pairwise(self.colours)]
        return np.concatenate([span.reshape(self.site_rows, -1).T for span in spans])

    @property
    def row_colours(self) -> tuple[int, ...]:
        return (*self.row_table[list(self.colours[:-1])].ravel().tolist(), self.rows)

    def owners(self, counts: tuple[int, ...]) -> NDArray:
        """The box of each site, in C order, for so many boxes along each axis."""
        places = zip(np.unravel_index(self.sites, self.shape), counts, self.shape, strict=True)
        return np.ravel_multi_index(tuple(place * count // extent for place, count, extent in places), counts)

    def smallest_box(self, counts: tuple[int, ...]) -> int:
        """Its components of one chirality."""
        return int(np.bincount(self.owners(counts), minlength=math.prod(counts)).min()) * self.width

    def coarsened(self, counts: tuple[int, ...], width: int, swept: Pattern | None = None) -> "Boxes":
        """Boxes on a checkerboard, or coloured for Gauss-Seidel if this layer's operator has the pattern `swept`."""
        if swept is None:
            sites, colours = geometry.sort_by_colour(geometry.site_colours(counts))
        else:
            owners = np.empty(self.rows, np.int32)
            owners[self.row_table] = self.owners(counts)[:, None]
            members = Pattern(np.arange(self.rows + 1), owners, math.prod(counts))
            graph = members.transposition[0].times(swept.times(members))
            sites, colours = sparse.graphs.colour_order(graph.to_scipy(), np.arange(graph.height))
        return Boxes(self, Layer(counts, sites, self.chiralities, width, colours, swept is not None))


@dataclass(frozen=True, eq=False)
class Boxes:
    """One step down. A kernel covers one chirality of one box, which is a "group"."""

    fine: Layer
    coarse: Layer

    @cached_property
    def groups(self) -> NDArray:
        """The group of each fine row."""
        fine, boxes = self.fine, geometry.inverse_order(self.coarse.sites)[self.fine.owners(self.coarse.shape)]
        groups = np.empty(fine.rows, np.int64)
        chirality = np.arange(fine.chiralities).repeat(fine.width // fine.block)
        groups[fine.row_table] = boxes[:, None] * fine.chiralities + chirality
        return groups

    @cached_property
    def pattern(self) -> Pattern:
        count = self.coarse.width // self.coarse.block
        columns = self.coarse.row_table.reshape(-1, count)[self.groups]
        return Pattern(np.arange(self.fine.rows + 1) * count, columns.ravel(), self.coarse.rows)

    @cached_property
    def couplings(self) -> Pattern:
        """The coarse pattern of a nearest-neighbour operator."""
        import scipy.sparse

        full = np.ones((self.coarse.site_rows,) * 2, bool)
        return Pattern.of(scipy.sparse.kron(Stencil(self.coarse.shape, (1,)).pattern.to_scipy(), full, "csr"))

    def __deepcopy__(self, memo: dict) -> "Boxes":
        return self


class CoarseDirac(Module):
    """The effective operator A† D A. A keeps the chiralities apart, so this is γ₅-hermitian like D."""

    finer: Any
    interpolation: Interpolation

    def __init__(self, finer: nn.Module, interpolation: Interpolation, boxes: Boxes) -> None:
        super().__init__()
        self.refer(finer=finer, interpolation=interpolation)
        self.boxes = boxes

    @derived
    def matrix(self, dtype: torch.dtype) -> BlockMatrix:
        kernel, pattern = self.interpolation.matrix(dtype), self.boxes.couplings
        restriction = sparse.adjoint(kernel)

        def galerkin(term: BlockMatrix) -> Tensor:
            half = kernel.pattern.derived(("half", term.pattern), lambda: term.pattern.times(kernel.pattern))
            return sparse.product(restriction, sparse.product(term, kernel, half), pattern).blocks

        if not isinstance(self.finer, Wilson):
            return BlockMatrix(pattern, galerkin(self.finer.matrix(dtype)))
        forward = BlockMatrix(pattern, sum(map(galerkin, self.finer.forward_terms(dtype))))  # type: ignore[arg-type]
        half_site = self.boxes.coarse.site_rows // 2
        signs = pattern.derived(
            "signs", lambda: 1 - 2 * ((pattern.rows() // half_site + pattern.columns // half_site) % 2)
        )
        signs = sparse.uploaded(pattern, "signs", signs, forward.blocks)[:, None, None]
        return forward.with_blocks(forward.blocks + signs * sparse.adjoint(forward).blocks)

    @derived
    def even_odd(self, dtype: torch.dtype) -> EvenOdd:
        return EvenOdd.of(self.matrix(dtype), self.boxes.coarse.site_rows, self.boxes.coarse.even_rows)
