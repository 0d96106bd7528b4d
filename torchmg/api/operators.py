"""The functions that make operators, and set their mass."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.io import matrix_file
from torchmg.krylov.lanczos import lowest_eigenvalue
from torchmg.operators import CovariantLaplacian, MatrixOperator, Medium, Operator
from torchmg.storage import files

Boundary = str | Sequence[str]
Kind = TypeVar("Kind", bound=Operator)

LANCZOS_LIMIT = 100_000


def covariant_laplacian(
    links: Any, *, mass2: float | None = None, delta_m2: float | None = None, boundary: Boundary = "periodic"
) -> CovariantLaplacian:
    """-Δ + m² in a gauge field, or the paper's D₀ = -Δ - ε₀ + δm², whose lowest eigenvalue is δm².

    Args:
        links: `(d, *lattice, N, N)`.
        mass2: m², which may be negative.
        delta_m2: δm², instead of `mass2`. ε₀, the lowest eigenvalue of -Δ, is found to δm² / 100 and kept as
            `.epsilon0`; for further masses on the same links, `mass2=δm² - D.epsilon0` saves that work.
        boundary: "periodic", "antiperiodic" (in time), "dirichlet", or one of them for each axis.
    """
    if mass2 is None and delta_m2 is None:
        raise InputError("give exactly one of mass2, for -Δ + m², and delta_m2, for -Δ - ε₀ + δm²")
    return with_mass(CovariantLaplacian(links, boundary), mass2, delta_m2)


def epsilon0(links: Any, *, boundary: Boundary = "periodic") -> float:
    """ε₀, the lowest eigenvalue of -Δ, to 1e-10. It measures the disorder: only a pure gauge has ε₀ = 0."""
    return lowest_level(CovariantLaplacian(links, boundary), 1e-10, LANCZOS_LIMIT)[0]


def medium(
    bonds: Any,
    *,
    potential: Any = 0.0,
    fixed: Any = None,
    boundary: Boundary = "periodic",
    mass2: float | None = None,
    delta_m2: float | None = None,
) -> Medium:
    """The weighted or signed Laplacian of a lattice, on fields `(*lattice, 1)`.

    Args:
        bonds: `(d, *lattice)`, real: `bonds[mu][z]` couples z and z + mu.
        potential: Added to the diagonal: a number, or `(*lattice)`.
        fixed: A mask `(*lattice)` of sites with given values: 0, or those passed to the operator's `source`.
        boundary: As for `covariant_laplacian`.
        mass2: Added to the diagonal.
        delta_m2: Instead of `mass2`: shift the diagonal so that this is the lowest eigenvalue.
    """
    return with_mass(Medium(bonds, potential, fixed, boundary), mass2, delta_m2)


def as_operator(matrix: Any, *, block_size: int = 1, near_null: Any = None) -> MatrixOperator:
    """A square matrix as an operator on fields `(*batch, n)`.

    Args:
        matrix: SciPy sparse, torch sparse, or dense. Gradients reach the values of a torch matrix.
        block_size: How many consecutive unknowns belong to one site, such as 3 in elasticity.
        near_null: `(k, n)`: vectors of low energy, such as rigid-body modes. By default they are searched for.
    """
    if isinstance(matrix, str | PurePath):
        raise InputError("as_operator takes a matrix; load_matrix reads one from a file")
    shape, rows, columns, values = _coordinates(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the matrix is not square: its shape is {tuple(shape)}")
    return MatrixOperator(shape[0], rows, columns, inputs.as_tensor(values, "the matrix"), block_size, near_null)


def load_matrix(path: files.PathLike, *, block_size: int = 1, near_null: Any = None) -> MatrixOperator:
    """`as_operator` of a Matrix Market file, which may be gzipped, or of a SciPy `.npz` file."""
    with files.reading(Path(path)):
        return as_operator(matrix_file.read(Path(path)), block_size=block_size, near_null=near_null)


def with_mass(operator: Kind, mass2: float | None, delta_m2: float | None) -> Kind:
    """The operator with this m², or with the m² that makes δm² its lowest eigenvalue."""
    if mass2 is not None and delta_m2 is not None:
        raise InputError("give exactly one of mass2 and delta_m2")
    if delta_m2 is None:
        return operator if mass2 is None else operator.with_mass(mass2)
    gap, lowest = inputs.number(delta_m2, "delta_m2", positive=True), operator.epsilon0
    massless = operator.with_mass(0.0).constant()
    norm = massless.norm_bound()
    resolution = max(torch.finfo(operator.dtype).eps, 1e-13) * norm
    if gap < resolution:
        remedy = "" if operator.dtype == operator.exact_dtype else "; give the couplings in double precision"
        raise InputError(f"delta_m2={gap:g} is below the {resolution:.0e} that {operator.dtype} resolves{remedy}")
    if lowest is None or gap < min(operator.mass2 + lowest, 1e-5) / 2:  # not known, or not well enough
        tolerance = max(min(gap / 100, 1e-7), 1e-14 * norm)
        lowest, error = lowest_level(massless, tolerance, LANCZOS_LIMIT)
        if error > tolerance:
            raise InputError(
                f"the lowest eigenvalue did not settle in {LANCZOS_LIMIT} Lanczos steps; give mass2 instead"
            )
    return operator.with_mass(gap - lowest, lowest)


@torch.no_grad()
def lowest_level(operator: Operator, tolerance: float, limit: int) -> tuple[float, float]:
    """The lowest eigenvalue, from above, and a bound on its error."""
    operator.check_hermitian()
    start = operator.noise(1, inputs.generator(0), operator.exact_dtype)
    return lowest_eigenvalue(
        partial(sparse.multiply, operator.matrix(start.dtype, pinned=False)), start, tolerance, limit
    )


def _coordinates(matrix: Any) -> tuple[tuple[int, ...], Any, Any, Any]:
    import scipy.sparse

    if isinstance(matrix, Tensor):
        if matrix.ndim != 2:
            return tuple(matrix.shape), None, None, None
        if matrix.layout == torch.strided:
            where = matrix.nonzero(as_tuple=True)
            return tuple(matrix.shape), where[0].numpy(force=True), where[1].numpy(force=True), matrix[where]
        _check_indices(matrix)
        entries = (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()
        rows, columns = entries.indices().numpy(force=True)
        return tuple(matrix.shape), rows, columns, entries.values()
    if not scipy.sparse.issparse(matrix):
        return _coordinates(inputs.as_tensor(matrix, "the matrix"))
    if matrix.ndim != 2:
        return matrix.shape, None, None, None
    entries = matrix_file.checked(matrix).tocoo()
    return matrix.shape, entries.row, entries.col, entries.data


@torch.no_grad()
def _check_indices(matrix: Tensor) -> None:
    """torch builds sparse tensors unchecked, and its conversions follow whatever indices they hold."""
    try:
        if matrix.is_sparse:
            torch.sparse_coo_tensor(matrix._indices(), matrix._values(), matrix.shape, check_invariants=True)
        else:
            by_rows = matrix.layout in (torch.sparse_csr, torch.sparse_bsr)
            parts = (matrix.crow_indices, matrix.col_indices) if by_rows else (matrix.ccol_indices, matrix.row_indices)
            offsets, indices = (part().numpy(force=True) for part in parts)
            sides = matrix.values().shape[1:] or (1, 1)
            lines, width = (matrix.shape[axis] // sides[axis] for axis in ((0, 1) if by_rows else (1, 0)))
            sparse.Pattern.check_bounds(offsets, indices, width)
            if (len(offsets), len(indices)) != (lines + 1, len(matrix.values())):
                raise ValueError("its indices and values differ in number")
    except (RuntimeError, ValueError) as error:
        raise InputError(f"the sparse matrix is inconsistent: {error}") from None
