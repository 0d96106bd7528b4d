"""Estimates of the error x - x*, which a small residual does not bound where the operator has soft modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Watch
from torchmg.krylov.stationary import once
from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.runtime import inputs
from torchmg.solving.accuracy import normalised, norms_of
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.request import Request
from torchmg.solving.route import Route
from torchmg.split import Split

LOOSE_FOR_PLAIN_STEPS, LOOSE_FOR_LAYERS = 1e3, 1e5
"""From these contrasts on, an iteration may miss a loose region. Coarse layers find most such regions, but not all."""
PROBES, PLAIN_PROBES = 4, 2
"""With the first, one estimate in 5,000 is ten times too small. Plain steps make each probe dear, so they get fewer."""
PROBE_RESIDUAL = 0.3
"""The norm of the residual that a probe may keep. At worst, it changes an estimate by this share."""
PROBE_STEPS, PLAIN_PROBE_STEPS, LONGER = 200, 1000, 4
"""The probes may take so many steps with coarse layers and without, or so many times those of the solve."""
UNDER_THE_BOUND = 0.01
"""Without coarse layers, this share of the bound that the entries give must be small too. The bound itself is reached
only by a residual that lies wholly in the lowest mode."""
ONE_DIGIT = 0.1
FEW_STEPS, SHARE_OF_STEPS = 10, 0.1
"""The correction that shows an error takes at most so many steps, or this share of those of a longer solve."""
PRODUCT_ROUNDING = 1e-16
"""The rounding of a row of D x, relative to its diagonal term."""
UNCHECKED = (
    "the operator seems to have modes so soft that the residual does not show their error, which could not be "
    "estimated in another way; x may be wrong along them"
)


@dataclass(frozen=True)
class Evidence:
    """What a solve has left for judging its x."""

    residual: Tensor
    steps: int
    """How many steps it took to converge, or 0 if it has not."""
    trail_error: Tensor | None = None
    """A vector like the error, if the iteration's `Trail` has shown that."""


@dataclass(frozen=True)
class ErrorEstimate:
    norms: Tensor
    """‖x - x*‖ for each column, or NaN where it is unknown. Like all numbers for each column, they are on the host."""
    vector: Tensor | None = None
    """A vector that is about as large as the error in each part of the lattice."""
    hidden: Tensor | None = None
    """Norms that the error may have in modes which the iteration has not noticed."""
    doubt: str | None = None
    """Why the user should be warned although the norms are unknown."""
    floor: Tensor | None = None
    """A relative error that rounding leaves in the lowest modes, and which the `norms` do not show."""


class Estimator(Protocol):
    @property
    def needs_trail(self) -> bool:
        """Whether it would have to take steps of its own without one."""

    def __call__(self, route: Route, evidence: Evidence) -> ErrorEstimate: ...


@dataclass(frozen=True)
class Unknown:
    doubt: str | None = None
    needs_trail = False

    def __call__(self, route: Route, evidence: Evidence) -> ErrorEstimate:
        residual = evidence.residual
        return ErrorEstimate(sparse.on_host([math.nan] * residual.shape[2]), doubt=self.doubt)


@dataclass(frozen=True)
class ByIteration:
    """The error as the iteration sees it: by its trail, or else by solving for the last residual to one digit."""

    split: Split
    inverse_bound: Tensor | float | None = None
    """That of the operator, if the iteration may have missed its lowest modes."""
    needs_trail = True

    def __call__(self, route: Route, evidence: Evidence) -> ErrorEstimate:
        vector = self._correction(route, evidence) if evidence.trail_error is None else evidence.trail_error
        if vector is None:
            return Unknown()(route, evidence)
        if route.null_space is not None:
            vector = route.null_space.without_modes(vector)
        norms = norms_of(self.split, vector)
        if self.inverse_bound is None:
            return ErrorEstimate(norms, vector)
        bound = norms_of(self.split, evidence.residual * self.inverse_bound)
        return ErrorEstimate(norms, vector, hidden=UNDER_THE_BOUND * bound)

    def _correction(self, route: Route, evidence: Evidence) -> Tensor | None:
        unit, lengths = normalised(self.split, evidence.residual)
        if not lengths.any():
            return evidence.residual
        targets = torch.full_like(lengths, ONE_DIGIT)
        limit = max(FEW_STEPS, int(SHARE_OF_STEPS * evidence.steps))
        done = route.correction(once if route.is_direct else route.iteration, unit, targets, limit, UNWATCHED)
        # A few plain steps show too little of the error of a start, which has taken many more to find.
        has_seen_enough = evidence.steps > (0 if self.inverse_bound is None else FEW_STEPS)
        is_telling = done.status == "converged" or (done.status == "step_limit" and has_seen_enough)
        return sparse.scale(done.x, lengths.to(unit.device)) if is_telling else None


def _overlaps(probes: Tensor, residual: Tensor) -> Tensor:
    return probes @ residual.flatten(0, 1)


@dataclass(frozen=True)
class ByProbes:
    """For Gaussian vectors g, (g, e) has the variance ‖e‖², and it equals (D†⁻¹ g, r).

    This is Kenney and Laub's small-sample estimate. It sees every mode, whatever the iteration has missed.
    """

    split: Split
    probes: Callable[[int], Tensor | None]
    """Gives the (D†⁻¹ g)† as rows, after a solve of so many steps, or None if they cannot be found."""
    overlaps: Callable[[Tensor, Tensor], Tensor] = _overlaps
    """The products of the probes with each column of a residual."""
    needs_trail = False

    def __call__(self, route: Route, evidence: Evidence) -> ErrorEstimate:
        if (probes := self.probes(evidence.steps)) is None:
            return Unknown(UNCHECKED)(route, evidence)
        samples = self.split.sum(self.overlaps(probes, evidence.residual))
        return ErrorEstimate(torch.linalg.vector_norm(samples, dim=0).cpu() / len(probes) ** 0.5)


def rounding_errors(operator: NativeOperator, x: Tensor, lengths: Tensor, rhs: Tensor, others: Tensor) -> Tensor:
    """The error that a trail cannot show: rounding, amplified by the lowest modes. Zero if it is below the `others`.

    That matters only if x, which has these `lengths`, is mostly such a mode, of the eigenvalue (x, f) / (x, x). Each
    row is rounded by about ε times its diagonal element and x, with a sign of its own.
    """
    if not operator.has_entries:
        return torch.zeros_like(others)
    split = operator.split
    factors = PRODUCT_ROUNDING * lengths / split.sum(sparse.inner(x, rhs)).cpu().abs()
    if not (factors * lengths.square() * operator.largest_diagonal() > others).any():
        return torch.zeros_like(others)
    squares = torch.view_as_complex(inputs.reals(x).square()) if x.is_complex() else x.square()
    if operator.row_weights() is None:
        factors *= operator.largest_diagonal()
    else:
        squares *= operator.diagonal_elements()
    return (factors * norms_of(split, squares)).nan_to_num(0, 0)


def estimator_for(
    preconditioned: PreconditionedOperator, request: Request, dtype: torch.dtype, transposed: Callable[[], Route]
) -> Estimator:
    """The cheapest one that can be trusted with this operator and network. `transposed` solves the adjoint system."""
    operator, has_layers = preconditioned.definite, preconditioned.has_layers
    by_probes = ByProbes(operator.split, partial(_kept_probes, preconditioned, request, dtype, transposed))
    is_loose = operator.has_loose_regions(LOOSE_FOR_LAYERS if has_layers else LOOSE_FOR_PLAIN_STEPS)
    if operator.has_unknown_zero_modes():
        return Unknown(UNCHECKED if is_loose else None)
    can_probe = operator.has_entries and preconditioned.serves_the_adjoint()
    if preconditioned.is_direct or (is_loose and can_probe):  # Another pass would double the time of a direct solve.
        return by_probes
    if is_loose:
        return Unknown(UNCHECKED)
    if operator.unreduced().fermion:  # Its soft modes are not so few and so deep that an iteration overlooks them.
        return ByIteration(operator.split)
    # Probes take about as long as a solve, so they are spent on a mere suspicion only with the default tolerance.
    may_probe = can_probe and request.tolerance.is_default
    if has_layers:
        is_any_matrix = isinstance(operator, CoupledOperator) and operator.has_approximations
        is_suspect = may_probe and is_any_matrix and operator.inverse_bound() is None
        return by_probes if is_suspect else ByIteration(operator.split)
    if (bound := operator.inverse_bound()) is not None:
        return ByIteration(operator.split, bound)
    return by_probes if may_probe else Unknown()


def _kept_probes(
    preconditioned: PreconditionedOperator,
    request: Request,
    dtype: torch.dtype,
    transposed: Callable[[], Route],
    steps: int,
) -> Tensor | None:
    operator, has_layers = preconditioned.definite, preconditioned.has_layers
    gives_up = None if has_layers else request.gives_up  # Layers that have finished a solve will finish these too.
    network = type(preconditioned.network), has_layers, preconditioned.is_direct, gives_up is None
    adjoint = request.adjoint and not preconditioned.operator.is_hermitian()
    key = "probes", dtype, adjoint, network  # Another kind of network may find them where this one fails.
    if key not in (kept := operator.kept()):
        noise = operator.noise(PROBES if has_layers else PLAIN_PROBES, inputs.generator(0), dtype)
        limit = max(LONGER * steps, PROBE_STEPS if has_layers else PLAIN_PROBE_STEPS)
        kept[key] = _probes(operator, transposed(), noise, limit, Watch(gives_up=gives_up))
    return kept[key]


def _probes(operator: NativeOperator, route: Route, noise: Tensor, limit: int, watch: Watch) -> Tensor | None:
    if route.null_space is not None:
        noise = route.null_space.remove(noise)
    rtol = PROBE_RESIDUAL / (operator.layout.size * operator.split.size) ** 0.5
    result = route.refinement().run(noise, None, rtol, limit, watch)
    return result.x.flatten(0, 1).mH.contiguous().resolve_conj() if result.status == "converged" else None
