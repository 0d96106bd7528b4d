"""`stencil(like=)`: which operators have a recipe to lend, and the checks that the stencil fits it."""

from collections.abc import Callable, Mapping

from torchmg.lattice import geometry
from torchmg.lattice.boundary import Boundary
from torchmg.operators import DiracStencil, Staggered, Wilson
from torchmg.operators.dirac import as_fermion
from torchmg.operators.dirac_stencil import Spinors
from torchmg.operators.offsets import checked_offsets
from torchmg.runtime.inputs import InputError


def stencils_like(
    like: object, boundary: Boundary, shape: geometry.Extents | None
) -> Callable[[Mapping], DiracStencil]:
    """The function that makes such a stencil from its blocks."""
    model = _checked_model(as_fermion(like))
    lattice = model.grid.shape
    if shape is not None and geometry.parse_shape(shape) != lattice:
        raise InputError(f"like is on a lattice of shape {lattice}, and shape is {geometry.parse_shape(shape)}")
    assert model.layout.basis is not None
    spinors = Spinors(model.layout.basis, model.gamma_matrices())

    def make(blocks: Mapping) -> DiracStencil:
        if (steps := len(checked_offsets(blocks)[0])) != len(lattice):
            raise InputError(f"like is on a lattice of {len(lattice)} dimensions, and the offsets have {steps} steps")
        try:
            stencil = DiracStencil(blocks, boundary, lattice, spinors)
        except InputError as error:
            raise InputError(f"with like on a lattice of shape {lattice}, {error}") from None
        if stencil.grid.shape != lattice:  # An extent of one has been broadcast.
            raise InputError(f"like is on a lattice of shape {lattice}, and the blocks on {stencil.grid.shape}")
        return stencil

    return make


def _checked_model(like: object) -> Wilson | DiracStencil:
    if isinstance(like, Staggered):
        raise InputError(
            "like cannot be a staggered operator, whose multigrid relies on anti-Hermitian hops; leave it out, and the "
            "stencil is solved as any other matrix"
        )
    if not isinstance(like, Wilson | DiracStencil):
        raise InputError(
            f"like must be a Wilson operator, not {type(like).__name__}; a Hermitian stencil gets the multigrid of a "
            "Laplacian without it"
        )
    like.split.refuse("like")
    return like
