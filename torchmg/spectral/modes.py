"""The lowest modes of an operator."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.columns import Columns, KramersPairs, with_partners
from torchmg.krylov.lanczos import lowest_eigenvalue
from torchmg.krylov.lobpcg import Eigenpairs
from torchmg.krylov.problem import Status
from torchmg.nn.architecture import Architecture
from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.operators.definite import elements, magnitudes, off_diagonal, row_sums
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.runtime.results import Result
from torchmg.setup import policy
from torchmg.setup.options import SetUp
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.spectral import fermion_modes
from torchmg.spectral.lowest import LowestModes

FLOOR = 1e-13
"""The smallest eigen-residual asked for, against the size of a usual row: rounding leaves little less."""
ROUNDINGS, USEFUL = 20, 1e-4
"""Where a mode lies on large rows, so many ε of |D| |v| are allowed, up to this share of the eigenvalues looked at."""
WALL = 1e3
"""A diagonal element that exceeds its row's couplings by so many usual rows is a wall, which low modes do not enter."""
SEMIDEFINITE = 1e-13
"""The shift, against a usual row, that makes a singular operator definite. Levels below it count as one."""
SHIFT_STEPS = 300
"""The most Lanczos steps that are spent on estimating the lowest eigenvalue, from which the shift is chosen."""
ROUGH, ROUGH_STEPS = 0.03, 30
"""Each solve of the inverse iteration stops at this relative residual, or after so many steps."""
SETTLED = 0.05
"""The extra vectors of the block must reach this relative residual, or a lower mode could still emerge."""
BLOCK_COPIES = 13
"""The search holds about so many copies of its block at its peak, as the benchmark's suite `estimates` checks."""


@dataclass(frozen=True)
class Modes(Result):
    """`vectors` `(k, *field_shape)` are orthonormal, and `residuals` are the true ‖D v - λ v‖.

    `values` ascend, for a Wilson fermion in modulus. `fallbacks` are as for a `Solution`.
    """

    values: Tensor
    vectors: Tensor = field(repr=False)
    residuals: Tensor = field(repr=False)
    iterations: int
    converged: bool
    status: Status
    fallbacks: tuple[str, ...] = ()

    def explain(self) -> str:
        reached = f"eigen-residual {float(self.residuals.max()):.2g} after {self.iterations} iterations"
        remedy = "Raise max_iterations or rtol, or go on from x0=modes.vectors"
        return f"converged: {reached}" if self.converged else f"not converged ({self.status}), {reached}. {remedy}"


@dataclass(frozen=True)
class Scales:
    """The typical sizes of an operator's entries, measured so that a few huge ones do not change them."""

    sizes: sparse.BlockMatrix
    usual: float
    """The size of a usual row. It is twice the median sum of a row's couplings, plus the mass that all rows share."""
    without_walls: sparse.BlockMatrix
    """The matrix with its walls lowered to `WALL`. Its eigenvalues are below those of D, and the low ones near them."""
    weights: Tensor | None
    """If it has walls, factors `(sites, components, 1)` that keep noise out of them."""

    @classmethod
    def of(cls, matrix: sparse.BlockMatrix) -> "Scales":
        couplings, diagonal = row_sums(off_diagonal(matrix))[..., 0], elements(matrix).real
        coupled = couplings[couplings > 0]
        usual = 2 * float(coupled.median()) if len(coupled) else 0.0
        usual = usual + abs(float((diagonal - couplings).min().clamp(min=-usual))) or 1.0
        excess = (diagonal - couplings - WALL * usual).clamp(min=0)
        if not excess.any():
            return cls(magnitudes(matrix), usual, matrix, None)
        full = matrix.expanded()
        blocks, entries = (
            full.blocks.clone(),
            sparse.uploaded(full.pattern, "diagonal", full.pattern.diagonal, diagonal),
        )
        blocks.diagonal(dim1=1, dim2=2)[entries] = diagonal.where(excess == 0, couplings + WALL * usual).to(
            blocks.dtype
        )
        weights = usual / (diagonal - couplings).clamp(min=usual)
        return cls(magnitudes(matrix), usual, full.with_blocks(blocks), weights[..., None])


def search(
    target: NativeOperator,
    preconditioned: PreconditionedOperator | None,
    k: int,
    rtol: float,
    method: str,
    x0: inputs.Array | None,
    max_iterations: int,
    seed: int,
) -> Modes:
    fermion_search = fermion_modes.search_for(target)
    if fermion_search is None and not target.is_nearly_hermitian():
        target.check_hermitian()
    inputs.choice(method, ("lobpcg", "inverse"), "method")
    rtol, limit = inputs.number(rtol, "rtol", positive=True), inputs.integer(max_iterations, "max_iterations")
    start = _start(target, inputs.integer(k, "k", 1), x0, seed)
    guessed = 0 if x0 is None else target.as_field(x0, "x0").numel() // target.layout.size
    if fermion_search is not None:
        run = fermion_search(target, preconditioned, k, rtol, start, guessed, limit, seed, method == "lobpcg")
        return replace(_modes(target, run.run()), fallbacks=tuple(run.fallbacks))
    matrix, sites = target.matrix(start.dtype, grounded=False), target.layout.sites
    # SU(2) levels come in pairs, of which one vector each is enough. A guess may hold both, so it needs the full block.
    paired = matrix.quaternion and x0 is None and start.shape[2] < 2 * sites
    algebra = KramersPairs() if paired else Columns()
    wanted_levels, start = -(-k // algebra.span), start[..., : -(-start.shape[2] // algebra.span)]
    scales = Scales.of(matrix)
    # The network of a singular operator is that of its grounded form, which can hide a zero mode from the search.
    if preconditioned is None or preconditioned.definite.is_reformulated() or preconditioned.definite.is_singular():
        network, shift = _shifted_network(target, scales, seed)
    else:
        network, shift = preconditioned, 0.0
    affordable_block(k, target.layout.size, start.dtype, start.device)  # again, now that the set-up has its share
    system = network.system()

    def apply(columns: Tensor) -> Tensor:
        return sparse.multiply(matrix, columns.unflatten(0, (sites, -1))).flatten(0, 1) if columns.numel() else columns

    def invert(residuals: Tensor) -> Tensor:
        if method == "lobpcg":
            return system.precondition(residuals.to(network.dtype)).to(residuals.dtype)
        # (D - σ)⁻¹ X is X less the same inverse of its residual, and that needs only a rough solve.
        targets = ROUGH * sparse.dot(residuals, residuals).sqrt()
        return conjugate_gradients(system, sparse.copy(residuals), targets, ROUGH_STEPS).x

    def improve(columns: Tensor) -> Tensor:
        pieces = columns.unflatten(0, (sites, -1)).split(sparse.batch_size(columns), dim=2)
        return torch.cat([invert(piece.contiguous()) for piece in pieces], dim=2).flatten(0, 1)

    def allowed(values: Tensor, vectors: Tensor, count: int, rtol: float) -> Tensor:
        # The extra vectors speed up the last wanted one. They must settle roughly, or a lower mode could still emerge.
        wanted = torch.cat([rtol * values[:count].abs(), SETTLED * (values[count:] - shift)])
        floor = torch.full_like(values, max(FLOOR * scales.usual, 1e-300))
        if large_rows:
            terms = sparse.multiply(scales.sizes, vectors.abs().unflatten(0, (sites, -1))).flatten(0, 1)
            rounding = ROUNDINGS * torch.finfo(values.dtype).eps * torch.linalg.vector_norm(terms, dim=0)
            floor = floor.maximum(rounding.minimum(USEFUL * values.abs().max()))
        return wanted.maximum(floor)

    def outside_walls(vectors: Tensor) -> Tensor:
        """Rounding of a wall's energy would drown the low levels, so noise must keep out too."""
        return vectors if scales.weights is None else vectors * scales.weights

    def noise(count: int) -> Tensor:
        return outside_walls(target.noise(count, generator, start.dtype)).flatten(0, 1)

    large_rows = float(row_sums(scales.sizes).max()) > 10 * scales.usual
    generator = inputs.generator(inputs.derived_seed(seed, 1))
    start[..., guessed:] = outside_walls(start[..., guessed:])
    lowest = LowestModes(apply, improve, noise, allowed, wanted_levels, rtol, algebra, method == "lobpcg")
    found = lowest.run(start.flatten(0, 1), guessed, limit)
    columns = (with_partners(found.vectors) if paired else found.vectors)[:, :k]
    values, residuals = (part.repeat_interleave(algebra.span)[:k] for part in (found.values, found.residuals))
    return _modes(target, replace(found, values=values, vectors=columns, residuals=residuals))


def _modes(operator: NativeOperator, found: Eigenpairs) -> Modes:
    vectors = operator.layout.unpack(found.vectors.unflatten(0, (operator.layout.sites, -1))).contiguous()
    return Modes(found.values, vectors, found.residuals, found.iterations, found.status == "converged", found.status)


def affordable_block(k: int, unknowns: int, dtype: torch.dtype, device: torch.device) -> int:
    """How many vectors the search for k modes iterates. It is refused if they cannot fit in memory."""
    block = k + max(3, k // 2)
    limits.require(BLOCK_COPIES * min(block, unknowns) * unknowns * dtype.itemsize, f"the search for {k} modes", device)
    return block


def _start(operator: NativeOperator, k: int, x0: inputs.Array | None, seed: int) -> Tensor:
    """Noise for the wanted vectors and a few more, the first replaced by x0."""
    generator, dtype = inputs.generator(seed), operator.exact_dtype
    unknowns = operator.noise(0, generator, dtype).shape[:2].numel()
    if k > unknowns:
        raise InputError(f"k={k} is more than the operator's {unknowns} unknowns")
    block = affordable_block(k, unknowns, dtype, operator.device)
    start = operator.noise(unknowns if 3 * block > unknowns else block, generator, dtype)
    if x0 is not None:
        guess = transforms.values_of(operator.as_field(x0, "x0")).reshape(-1, *operator.field_shape)
        inputs.check_finite(guess, "x0")
        if not 0 < len(guess) <= k or (guess.is_complex() and not dtype.is_complex):
            raise InputError(f"x0 must be 1 to k={k} fields, and real if the operator is")
        # QR turns repeated guesses and zeros into other directions.
        basis = torch.linalg.qr(operator.layout.pack(guess, dtype).flatten(0, 1)).Q
        start[..., : len(guess)] = basis.view(*start.shape[:2], -1)
    return start


def _shifted_network(operator: NativeOperator, scales: Scales, seed: int) -> tuple[PreconditionedOperator, float]:
    """An untrained network for D - σ, with σ as close below the lowest eigenvalue as a short Lanczos run can tell."""
    if not isinstance(operator, CoupledOperator):  # It has no mass to shift.
        return PreconditionedOperator(policy.untrained(operator, seed), operator), 0.0
    start = operator.noise(1, inputs.generator(0), operator.exact_dtype)
    lowest, error = lowest_eigenvalue(
        partial(sparse.multiply, scales.without_walls), start, 1e-5 * scales.usual, SHIFT_STEPS
    )
    margin = 2 * error + 1e-5 * scales.usual
    # Lanczos cannot resolve the bottom of an ill-conditioned positive operator, but that needs next to no shift.
    nearly_none = [-SEMIDEFINITE * scales.usual * operator.is_singular(), -SEMIDEFINITE * scales.usual]
    shifts = nearly_none * (-1e-12 * scales.usual < lowest < margin) + [
        lowest - margin * 8**power for power in range(7)
    ]
    for shift in dict.fromkeys(shifts):
        shifted = operator.with_mass(operator.mass2 - shift).double()  # Single precision would round the shift away.
        shifted = shifted if shifted.is_hermitian() else shifted.definite_approximation(0.0)
        try:
            if shifted.is_reformulated():
                raise IndefiniteError("no shift makes the matrix positive definite")
            return PreconditionedOperator(
                policy.set_up_as_it_is(shifted, Architecture(), SetUp(), inputs.generator(seed)), shifted
            ), shift
        except IndefiniteError as error:
            refusal = error
    raise refusal
