"""A series of hops for a single column, folded as `compiler.folds` describes. Unfolded, it would leave most of each
register unused."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse import compaction
from torchmg.sparse.compiled import kernels
from torchmg.sparse.compiled.halves import Halves, as_read
from torchmg.sparse.compiled.memory import empty, for_result
from torchmg.sparse.compiler.folds import FOLDS
from torchmg.sparse.compiler.launch import Pointer, launch
from torchmg.sparse.hopping import Hopping
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.recording import plain


class Folded(NamedTuple):
    """A hopping term for the first slab's even sites and then its odd ones."""

    neighbours: Pointer
    links: Halves


def term_of(hopping: Hopping, links: Halves) -> Folded | None:
    """None unless the lattice has four dimensions, and its first axis can be cut into slabs of an even extent."""
    return compaction.kept(hopping, compaction.FOLDED, lambda: _folded_term(hopping, links))


def column(x: Tensor) -> Tensor:
    """x, folded and packed."""
    count, colours = len(x) // FOLDS, x.shape[1] // 4
    y = for_result((count, colours, 2 * FOLDS), x.dtype)
    launch(kernels.fold_spinors, False, [(0, count)], x.numel(), plain(x).view(len(x), 2 * colours, 2), count, y)
    return y.view(torch.int32)


def hop(
    term: Folded, parity: int, x: Tensor, base: Tensor | None, factors: tuple[float, float], clover: BlockMatrix | None
) -> Tensor:
    """The hop of a folded x, times the `clover` term. It is folded too, unless it is added to a base that is not."""
    count, colours = x.shape[:2]
    spinors, unfolds = x.view(torch.complex64), base is not None and base.dtype != x.dtype
    y = for_result((FOLDS * count, 2 * colours, 2) if unfolds else spinors.shape, spinors.dtype)
    # The kernel takes both forms of a result, and both stand in for whatever is absent.
    folded_y, unfolded_y = (spinors, y) if unfolds else (y, y.view(-1, 2 * colours, 2))
    folded_base = spinors if base is None or unfolds else base.view(spinors.dtype)
    numbers = torch.tensor(factors, dtype=spinors.dtype, device="cpu").view(2, 1, 1)
    blocks = _as_clover(term.links.parts, colours) if clover is None else _folded_clover(clover)
    launch(
        kernels.folded_hop, False, [(0, count)], 100 * x.numel(),
        *term, parity * count, spinors, count, numbers, blocks, clover is not None,
        folded_base, base is not None and not unfolds, folded_y, unfolded_y, unfolds,
    )  # fmt: skip
    return y.view(FOLDS * count, -1, 1) if unfolds else y.view(torch.int32)


def _folded_term(hopping: Hopping, links: Halves) -> Folded | None:
    evens, colours = hopping.evens, hopping.links.shape[-1]
    if hopping.dimensions != 4 or evens % FOLDS or 2 * evens != len(hopping.links):
        return None
    if (neighbours := _first_slab(np.asarray(hopping.neighbours).reshape(2, FOLDS, -1, 8) % evens)) is None:
        return None
    parts = _permuted(links.parts, (2, FOLDS, evens // FOLDS, -1), (0, 2, 3, 1))
    return Folded(Pointer(neighbours), Halves(parts, torch.Size((len(neighbours), 8 * colours, colours * FOLDS))))


def _first_slab(rows: NDArray) -> NDArray | None:
    """The neighbours as `folded_hops` takes them, from those by parity, slab, site and step. None if slabs differ."""
    count = rows.shape[2]
    slabs, places = np.divmod(rows, count)
    shifts = (slabs - np.arange(FOLDS)[:, None, None]) % FOLDS
    is_alike = (places == places[:, :1]).all() and (shifts == shifts[:, :1]).all()
    if not (is_alike and ((shifts == 0) | (shifts == np.array([1, 0, 0, 0, FOLDS - 1, 0, 0, 0]))).all()):
        return None
    return (places[:, 0] + count * (shifts[:, 0] > 0)).reshape(-1, 8).astype(np.int32)


def _folded_clover(matrix: BlockMatrix) -> Halves:
    def fold() -> Halves:
        blocks = as_read(plain(matrix.blocks), matrix)
        assert isinstance(blocks, Halves)
        colours = blocks.shape[1] // 2
        return _as_clover(_permuted(blocks.parts, (FOLDS, -1, colours, 2, colours, 2), (1, 2, 4, 5, 3, 0)), colours)

    return compaction.kept(matrix, compaction.FOLDED, fold)


def _as_clover(parts: Tensor, colours: int) -> Halves:
    return Halves(parts, torch.Size((-1, 4 * colours**2, 2 * FOLDS)))


def _permuted(parts: Tensor, shape: tuple[int, ...], order: tuple[int, ...]) -> Tensor:
    """Complex numbers in 16 bits, as an array of this shape with its axes in another order. Each moves as one word."""
    words = parts.view(torch.float32).view(shape).permute(order)
    return empty(words.shape, words.dtype).copy_(words)
