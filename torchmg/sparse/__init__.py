"""One block-sparse matrix type and its primitives, on a torch, a Numba and a Triton back end."""

from torchmg.sparse import blocks, graphs, indexing, parts, structure
from torchmg.sparse.adjoints import Adjoint
from torchmg.sparse.backends import fallbacks_on, is_compiled, name_for, torch_backend, using
from torchmg.sparse.directions import Directions
from torchmg.sparse.distributed import split_relaxation
from torchmg.sparse.distributed.faces import Crossings, SplitHopping
from torchmg.sparse.distributed.split_pattern import SplitPattern
from torchmg.sparse.hopping import SIGMAS, Clover, Hopping, gamma5, on_halves
from torchmg.sparse.matrix import MAX_BLOCK, BlockMatrix, Splitting, selected, uploaded
from torchmg.sparse.pattern import LazyPattern, Pattern, diagonal_pattern, renumbered
from torchmg.sparse.products import (
    adjoint,
    block_diagonal,
    blockwise,
    constant_adjoint,
    for_a_series,
    galerkin,
    galerkin_pattern,
    hop,
    multiply,
    petrov_galerkin,
    product,
    residual,
    sampled_product,
)
from torchmg.sparse.recording import eagerly, held_bytes, off_the_tape, recording_to
from torchmg.sparse.relaxation import sweep_by_masks, sweep_down, sweep_up
from torchmg.sparse.tables import Table
from torchmg.sparse.vectors import (
    Projection,
    add,
    advance,
    batch_size,
    combine,
    concatenate,
    copy,
    directions_like,
    dot,
    dots,
    empty_like,
    energy,
    fingerprints,
    inner,
    norms,
    on_host,
    orthogonalise,
    permute,
    quotient,
    ratio,
    replayed,
    scale,
    stacked,
    subtract,
    zeros_like,
)
