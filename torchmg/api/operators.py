"""The functions that make operators, and set their mass."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

import torch
from torch import Tensor

from torchmg.api.batches import Couplings, is_batched, of_links, of_media, of_stencils, stack
from torchmg.api.borrowing import stencils_like
from torchmg.io import matrix_file
from torchmg.io.petsc import ScalarType
from torchmg.lattice.boundary import Boundary
from torchmg.modules.derived import constants
from torchmg.operators import (
    CoupledOperator,
    CovariantLaplacian,
    MatrixOperator,
    Medium,
    Operator,
    Stack,
    StencilOperator,
    as_native,
    conversion,
    given,
)
from torchmg.operators.entries import Entries, sorted_entries
from torchmg.operators.mass import LANCZOS_LIMIT, differentiable_lowest, lowest_level, settled_lowest
from torchmg.operators.split_stencil import SplitStencil
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.storage import files

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

Kind = TypeVar("Kind", bound=CoupledOperator)


@transforms.uncompiled
def covariant_laplacian(
    links: Array,
    *,
    mass2: float | Tensor | None = None,
    delta_m2: float | Tensor | None = None,
    boundary: Boundary = "periodic",
    batched: bool = False,
) -> CovariantLaplacian:
    """-Δ + m² in a gauge field, or the paper's D₀ = -Δ - ε₀ + δm², whose lowest eigenvalue is δm².

    Args:
        links: `(d, *lattice, N, N)`.
        mass2: m², which may be negative.
        delta_m2: δm², instead of `mass2`. ε₀, the lowest eigenvalue of -Δ, is found to δm² / 100 and kept as
            `.epsilon0`; for further masses on the same links, `mass2=δm² - D.epsilon0` saves that work.
        boundary: "periodic", "antiperiodic" (in time), "dirichlet", or for each axis one of them or a phase, as in
            `[1, 1j, -1]`: a field that goes round the axis is multiplied by it.
        batched: Whether the first axis of the links counts independent operators, as in `stack`. The mass may then be
            a tensor with a number for each.
    """
    if mass2 is None and delta_m2 is None:
        raise InputError("give exactly one of mass2, for -Δ + m², and delta_m2, for -Δ - ε₀ + δm²")
    if is_batched(batched):
        batch = of_links(lambda first: CovariantLaplacian(first, boundary), links)
        return cast(CovariantLaplacian, with_mass(batch, mass2, delta_m2))
    return with_mass(CovariantLaplacian(links, boundary), mass2, delta_m2)


@transforms.uncompiled
def epsilon0(links: Array, *, boundary: Boundary = "periodic") -> float | Tensor:
    """ε₀, the lowest eigenvalue of -Δ, to 1e-10. It measures the disorder: only a pure gauge has ε₀ = 0.

    It is a float, or a tensor with first derivatives if the links are being differentiated.
    """
    laplacian = CovariantLaplacian(links, boundary)
    if transforms.tracked(links):
        return differentiable_lowest(laplacian, "second derivatives of epsilon0")
    return lowest_level(laplacian, 1e-10, LANCZOS_LIMIT)[0]


@transforms.uncompiled
def medium(
    bonds: Array,
    *,
    potential: Array = 0.0,
    fixed: Array | None = None,
    boundary: Boundary = "periodic",
    mass2: float | Tensor | None = None,
    delta_m2: float | Tensor | None = None,
    batched: bool = False,
) -> Medium:
    """The weighted or signed Laplacian of a lattice, on fields `(*lattice, 1)`.

    Args:
        bonds: `(d, *lattice)`, real: `bonds[mu][z]` couples z and z + mu.
        potential: Added to the diagonal: a number, or `(*lattice)`.
        fixed: A mask `(*lattice)` of sites with given values: 0, or those passed to the operator's `source`.
        boundary: As for `covariant_laplacian`, but without complex phases. "neumann" drops the bonds across the edge.
        mass2: Added to the diagonal.
        delta_m2: Instead of `mass2`: shift the diagonal so that this is the lowest eigenvalue.
        batched: Whether the first axis of the bonds counts independent operators, as in `stack`. The potential, the
            mask and the mass may have that axis too; without it, all members share them.
    """
    if is_batched(batched):
        return cast(Medium, with_mass(of_media(bonds, potential, fixed, boundary), mass2, delta_m2))
    return with_mass(Medium(bonds, potential, fixed, boundary), mass2, delta_m2)


@overload
def as_operator(
    matrix: Callable[[Tensor], Tensor], *, field_shape: Sequence[int] | None = None, dtype: torch.dtype | None = None
) -> Operator: ...
@overload
def as_operator(
    matrix: Array | sparray | spmatrix,
    *,
    block_size: int = 1,
    near_null: Array | None = None,
    indices: Array | None = None,
    size: int | Sequence[int] | None = None,
) -> MatrixOperator: ...
@transforms.uncompiled
def as_operator(
    matrix: Array | sparray | spmatrix | LinearOperator | Callable[[Tensor], Tensor],
    *,
    block_size: int = 1,
    near_null: Array | None = None,
    field_shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    indices: Array | None = None,
    size: int | Sequence[int] | None = None,
) -> Operator:
    """A square matrix as an operator on fields `(*batch, n)`, or a linear function as a matrix-free operator.

    Args:
        matrix: SciPy sparse, torch sparse, or dense. A tensor that requires a gradient is followed, and each entry of
            a dense one gets a gradient. Or SciPy's `LinearOperator`, or a function of fields `(batch, *field_shape)`.
            With `indices` it is the values of the entries, `(entries,)`, or `(members, entries)` for a batch of
            matrices as in `stack`. These have derivatives of any order, which torch's sparse tensors do not.
        block_size: How many consecutive unknowns belong to one site, such as 3 in elasticity.
        near_null: `(k, n)` or `(n, k)`: vectors of low energy, such as rigid-body modes. By default they are sought.
        field_shape: The shape of a matrix-free operator's fields. A `LinearOperator` has `(n,)` by default.
        dtype: Their number type: by default a `LinearOperator`'s own, or else float64.
        indices: `(2, entries)`: the row and the column of each value. Values at the same place are added.
        size: With `indices`, the number of rows.
    """
    if indices is not None or size is not None:
        if field_shape is not None or dtype is not None:
            raise InputError("field_shape and dtype apply to a matrix-free operator, not to a matrix")
        return _on_a_pattern(cast(Array, matrix), sorted_entries(*given.pattern(indices, size), block_size), near_null)
    if isinstance(matrix, str | PurePath):
        raise InputError("as_operator takes a matrix; load_matrix reads one from a file")
    if callable(matrix):
        if block_size != 1 or near_null is not None:
            raise InputError("block_size and near_null apply to a matrix, not to a matrix-free operator")
        return matrix if isinstance(matrix, Operator) else conversion.of_function(matrix, field_shape, dtype)
    if field_shape is not None or dtype is not None:
        raise InputError("field_shape and dtype apply to a matrix-free operator, not to a matrix")
    return conversion.of_matrix(matrix, block_size, near_null)


def _on_a_pattern(values: Array, entries: Entries, near_null: Array | None) -> CoupledOperator:
    numbers = inputs.as_tensor(values, "the values")
    shape = tuple(numbers.shape)
    if len(shape) not in (1, 2) or shape[-1] != len(entries.rows):
        count = len(entries.rows)
        raise InputError(f"for these indices the values must have shape ({count},) or (members, {count}), not {shape}")
    read = partial(inputs.as_tensor, name="the values")
    if len(shape) == 1:
        return MatrixOperator(entries, values if isinstance(values, Tensor) else numbers, read, near_null)
    couplings = Couplings()
    first = couplings.first_of(values, "the values", "value_parts")
    return couplings.batch(lambda: MatrixOperator(entries, first, read, near_null))


def operator_for(value: Any, user: str, block_size: int = 1, near_null: Array | None = None) -> Operator:
    """`value`, which a caller passed to `user`, as an operator if it is a matrix."""
    if conversion.is_matrix(value) or isinstance(value, list):
        return as_operator(value, block_size=block_size, near_null=near_null)
    as_native(value, user)
    if block_size != 1 or near_null is not None:
        raise InputError("block_size and near_null apply to a matrix, not to an operator")
    return conversion.with_entries(value)


@transforms.uncompiled
def stencil(
    blocks: Mapping,
    *,
    boundary: Boundary = "periodic",
    shape: Sequence[int] | int | str | None = None,
    near_null: Array | None = None,
    batched: bool = False,
    like: Operator | None = None,
) -> CoupledOperator:
    """(D ψ)(z) = Σ_offset `blocks[offset][z]` ψ(z + offset): any local operator, on fields `(*lattice, N)`.

    Args:
        blocks: For each offset, such as (0, 1), an array that broadcasts to `(*lattice, N, N)`, for any N. Tensors
            that require a gradient are followed.
        boundary: As for `covariant_laplacian`, or "neumann", which mirrors the field at the edge: ψ(-1 - z) = ψ(z).
        shape: The lattice, if the blocks do not tell it.
        near_null: `(k, *lattice, N)`: fields of low energy. By default they are searched for.
        batched: Whether blocks of shape `(members, *lattice, N, N)` belong to independent operators, as in `stack`.
            All members share those with fewer axes, and `near_null`.
        like: A Wilson or clover operator on the same lattice, whose γ₅ and multigrid the stencil borrows, and not its
            couplings or its boundary. Fields are then `(*lattice, spin, N)`, and row N s + c of a block is spin s and
            colour c. The stencil need not be γ₅-hermitian.
    """
    is_split = isinstance(blocks, Mapping) and any(map(inputs.is_distributed, blocks.values()))
    make: Callable[[Mapping], CoupledOperator]
    if like is None:
        make = partial(StencilOperator, boundary=boundary, shape=shape, near_null=near_null)
    elif is_split or near_null is not None:
        raise InputError("like goes neither with near_null nor with blocks on a split lattice")
    else:
        make = stencils_like(like, boundary, shape)
    if is_batched(batched):
        return of_stencils(make, blocks)
    if is_split:
        if near_null is not None:
            raise InputError("near_null is for the set-up, and a stencil on a split lattice has none")
        return SplitStencil(blocks, boundary, shape)
    return make(blocks)


def load_matrix(
    path: files.PathLike,
    *,
    block_size: int = 1,
    near_null: Array | None = None,
    variable: str | None = None,
    scalar_type: ScalarType | None = None,
) -> MatrixOperator:
    """`as_operator` of the matrix in a file. What the file leaves open, and has to be assumed, gets a warning.

    Args:
        path: A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB or PETSc file, or a bare list of entries, each
            of which may be gzipped; or a SciPy `.npz` file. The content tells which.
        block_size: As for `as_operator`.
        near_null: As for `as_operator`.
        variable: In a MATLAB file with several square matrices, the name of one, such as "K" or "Problem.aux.M".
        scalar_type: The numbers of a PETSc file, which does not state them: "float32", "float64", "complex64" or
            "complex128".
    """
    with files.reading(Path(path)):
        matrix = matrix_file.read(Path(path), matrix_file.Hints(variable, scalar_type))
        return as_operator(matrix, block_size=block_size, near_null=near_null)


def with_mass(operator: Kind, mass2: float | Tensor | None, delta_m2: float | Tensor | None) -> Kind:
    """The operator with this m², or with the m² that makes δm² its lowest eigenvalue."""
    if mass2 is not None and delta_m2 is not None:
        raise InputError("give exactly one of mass2 and delta_m2")
    if delta_m2 is None:
        return operator if mass2 is None else operator.with_mass(mass2)
    if isinstance(operator, Stack):  # Each member has a lowest eigenvalue of its own.
        gaps = zip(operator, operator.members.one_for_each(delta_m2, "delta_m2"), strict=True)
        members = [with_mass(member, None, gap) for member, gap in gaps]
        is_followed = operator.follows_couplings or any(member.followed_mass is not None for member in members)
        return cast(Kind, operator.with_rule("gap", delta_m2, "delta_m2") if is_followed else stack(members))
    lowest = operator.epsilon0
    massless = operator.with_mass(0.0)
    gap = inputs.number(inputs.constant(delta_m2), "delta_m2", positive=True)
    with constants():
        resolution = 1e-13 * massless.norm_bound()
    if gap < resolution:
        raise InputError(f"delta_m2={gap:g} is below the {resolution:.0e} that double precision resolves")
    if operator.follows_couplings:  # ε₀ then follows them too.
        return operator.with_rule("gap", delta_m2, "delta_m2")
    if lowest is None or gap < min(operator.mass2 + lowest, 1e-5) / 2:  # It is not known, or not well enough.
        lowest = settled_lowest(massless, gap)
    result = operator.with_rule("gap", delta_m2, "delta_m2", lowest)
    return result if result.followed_mass is not None else operator.with_mass(gap - lowest, lowest)
