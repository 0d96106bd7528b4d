"""Coulomb's and Landau's gauge, and the derivative of the fixed links."""

from collections.abc import Callable
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchmg.api.operators import as_operator
from torchmg.api.solver import Solver
from torchmg.lattice import colour, fixing, gauge
from torchmg.modules.derived import constants, entry_point
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.solving.solution import ConvergenceError

Gauge = Literal["coulomb", "landau"]

TOLERANCE, MAX_ITERATIONS = 1e-14, 20_000
COPIES = 10
"""About how many gauge fields the search holds at once."""
DERIVATIVE_RTOL = 1e-10


@entry_point
def fix_gauge(
    links: Array, kind: Gauge, *, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Tensor:
    """The same gauge field, rotated so that its links are as near to one as a local search can bring them.

    The search ends in one of many maxima (Gribov copies), and the rotation is one at the origin of the lattice, or in
    Coulomb's gauge of each time slice. The result has first derivatives with respect to the links, within that copy.

    Args:
        links: `(d, *lattice, N, N)`, of U(1), SU(2) or SU(3).
        kind: "landau" maximises Σ Re tr U over all links, and "coulomb" over the spatial ones. Time is the last axis.
        tolerance: Stop when θ, the mean of ‖div A‖² / N, is below this; in Coulomb's gauge, on every time slice. A is
            the traceless anti-Hermitian part of U.
        max_iterations: Raise `ConvergenceError` after so many.
    """
    links = gauge.as_links(links)
    axes = checked_axes(kind, len(links))
    if not links.is_complex() or links.shape[-1] > 3:
        raise InputError(
            f"gauge fixing needs complex links of at most 3 colours, not {links.dtype} of {links.shape[-1]}"
        )
    tolerance = inputs.number(tolerance, "tolerance", positive=True)
    limit = inputs.integer(max_iterations, "max_iterations")
    gauge.require_memory(links.shape[1:-2], links.shape[-1], COPIES, links.device)
    values = transforms.values_of(links)
    with constants():
        found = fixing.search(values.to(torch.complex128), axes, tolerance, limit)
    if not found.converged:
        raise ConvergenceError(found)
    fixed = torch.stack(fixing.rotated(links.to(torch.complex128), found.rotation))
    return (_kept_in_gauge(fixed, axes) if transforms.tracked(links) else fixed).to(links.dtype)


def checked_axes(kind: str, dimensions: int) -> int:
    """How many axes the gauge condition sums over."""
    axes = dimensions - (inputs.choice(kind, get_args(Gauge), "the gauge") == "coulomb")
    if not axes:
        raise InputError("Coulomb's gauge needs a spatial axis, and a one-dimensional lattice has only time")
    return axes


def _kept_in_gauge(fixed: Tensor, axes: int) -> Tensor:
    """The same links. A change of them calls for the small rotation that restores div A = 0, which a solve finds."""
    with constants():
        links = transforms.values_of(fixed)
        condition = fixing.Condition(links, axes)
        left, sites = condition.matrices(condition.divergence(links)), links.shape[1 : axes + 1].numel()
        shape = (*links.shape[1:-2], len(condition.generators))
        # The first call caches tensors, which must be made here, outside any transform of torch.func.
        condition.accelerated(links.new_zeros(shape, dtype=torch.float64))

    def definite(rotation: Tensor) -> Tensor:
        """The response without its unsymmetric part, which vanishes with div A, and with 1 for its constant modes."""
        small = condition.matrices(rotation)
        unsymmetric = condition.coefficients(colour.times(small, left) - colour.times(left, small)) / 2
        return (
            condition.response(links, rotation) - unsymmetric + rotation.sum(tuple(range(axes)), keepdim=True) / sites
        )

    operator = as_operator(_EachField(definite), field_shape=shape).to(links.device)
    change = condition.divergence(fixed - fixed.detach())
    rotation = Solver(_EachField(condition.accelerated), operator=operator)(-change, rtol=DERIVATIVE_RTOL)
    small = condition.matrices(rotation - condition.at_origin(rotation))
    result = fixed + torch.stack(fixing.variation(links, small))
    return transforms.first_order_only(result, "second derivatives of fix_gauge")


class _EachField(nn.Module):
    """A Hermitian map of one field, as one of a batch."""

    hermitian = True

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, fields: Tensor) -> Tensor:
        return torch.stack([*map(self.function, fields)])
