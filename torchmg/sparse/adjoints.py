"""Products with the adjoint of a tall matrix, such as the interpolation from large aggregates.

That matrix is the largest thing in its network. The CPU's kernels can read it where it is, and need no second copy.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse.backends import compiled_backend, is_compiled
from torchmg.sparse.checks import expect
from torchmg.sparse.distributed import split_products
from torchmg.sparse.distributed.split_pattern import SplitPattern
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.products import adjoint, multiply, product

TALL = 32
"""Each thread adds into a result of its own. That costs little if each column has so many numbers for each thread."""


def is_read_in_place(matrix: BlockMatrix) -> bool:
    """Whether `Adjoint` does without a copy of this matrix, as long as nothing is differentiated."""
    pattern, blocks = matrix.pattern, matrix.blocks
    if matrix.quaternion or isinstance(pattern, SplitPattern) or not is_compiled(blocks):
        return False
    is_tall = pattern.entries * blocks.shape[1] >= TALL * torch.get_num_threads() * pattern.width
    return is_tall and blocks.shape[2] >= compiled_backend().WIDE_BLOCK and transforms.are_constant(blocks)


class Adjoint:
    """A†. It is written out only when a product needs that, and then kept."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self.matrix = matrix
        self.is_in_place = is_read_in_place(matrix)

    @cached_property
    def written_out(self) -> BlockMatrix:
        return adjoint(self.matrix.uncached())

    def multiply(self, x: Tensor) -> Tensor:
        if not self._serves(x):
            return multiply(self.written_out, x)
        expect(x, (self.matrix.pattern.height, self.matrix.blocks.shape[1], x.shape[-1]), self.matrix.blocks)
        return compiled_backend().multiply_adjoint(self.matrix, x)

    def product(self, right: BlockMatrix, pattern: Pattern) -> BlockMatrix:
        """The entries of A† right that lie on the pattern."""
        own = self.matrix.pattern
        fits = (own.width, own.height, right.pattern.width) == (pattern.height, right.pattern.height, pattern.width)
        if not (fits and self._serves(right.blocks)) or right.quaternion:
            return product(self.written_out, right, pattern)
        shape = right.pattern.entries, self.matrix.blocks.shape[1], right.blocks.shape[2]
        expect(right.blocks, shape, self.matrix.blocks)

        def local(left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> BlockMatrix:
            return BlockMatrix(pattern, compiled_backend().adjoint_product(own.transposition[1], left, right, pattern))

        # The split product looks at the pattern of A† alone, and passes the blocks on to `local` as they are.
        left = BlockMatrix(own.transposed, self.matrix.blocks)
        if isinstance(pattern, SplitPattern):
            return split_products.product(local, left, right, pattern)
        return local(left, right, pattern)

    def _serves(self, values: Tensor) -> bool:
        return self.is_in_place and values.dtype == self.matrix.blocks.dtype and transforms.are_constant(values)
