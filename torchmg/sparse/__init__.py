"""One block-sparse matrix type and its primitives, on a torch and a Numba back end."""

from torchmg.sparse import blocks
from torchmg.sparse.backends import torch_backend
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern, diagonal_pattern
from torchmg.sparse.products import (
    adjoint,
    blockwise,
    galerkin,
    galerkin_patterns,
    multiply,
    needs_gradient,
    product,
    residual,
    sample,
)
from torchmg.sparse.relaxation import relax, relax_with_residual
from torchmg.sparse.vectors import advance, batch_size, combine, dot, permute, replayed

__all__ = [
    "BlockMatrix",
    "Pattern",
    "Splitting",
    "adjoint",
    "advance",
    "batch_size",
    "blocks",
    "blockwise",
    "combine",
    "diagonal_pattern",
    "dot",
    "galerkin",
    "galerkin_patterns",
    "multiply",
    "needs_gradient",
    "permute",
    "product",
    "relax",
    "relax_with_residual",
    "replayed",
    "residual",
    "sample",
    "torch_backend",
]
