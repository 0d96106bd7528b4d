"""The step from a layer that is divided among ranks to a small one, of which every rank has a copy."""

from typing import cast

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse import BlockMatrix, Pattern, SplitPattern
from torchmg.split import Split
from torchmg.split.exchange import rank_of, row_of


class Gathering:
    """Row i of rank r is row `rows[r, i]` of the whole layer, whose rows have these `colours`."""

    def __init__(self, split: Split, rows: NDArray, colours: tuple[int, ...]) -> None:
        self.split, self.rows, self.colours = split, rows, colours
        self._places, self._sources = split.uploaded(rows.ravel()), split.uploaded(np.argsort(rows.ravel()))

    def whole(self, own: Tensor) -> Tensor:
        return self.split.gathered(own).index_select(0, self._sources)

    def own(self, whole: Tensor) -> Tensor:
        return self.split.own(whole.index_select(0, self._places))

    def matrix(self, own: BlockMatrix) -> BlockMatrix:
        pattern, order = self.pattern(own.pattern)
        return BlockMatrix(pattern, self.split.gathered(own.blocks).index_select(0, order), hermitian=own.hermitian)

    def pattern(self, own: Pattern) -> tuple[Pattern, Tensor]:
        """The whole pattern, and where each of its entries is among those of all ranks."""

        def compute() -> tuple[Pattern, Tensor]:
            addresses, size = cast(SplitPattern, own).addresses(), self.rows.size
            rows, columns = self.rows[self.split.rank, own.rows()], self.rows[rank_of(addresses), row_of(addresses)]
            keys = self.split.collected(rows.astype(np.int64) * size + columns).ravel()
            keys = keys[order := np.argsort(keys)]
            offsets = np.searchsorted(keys // size, np.arange(size + 1))
            return Pattern(offsets, keys % size, size, self.colours), self.split.uploaded(order)

        return own.derived(("gathered", self.colours), compute)
