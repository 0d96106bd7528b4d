"""Estimates of the error x - x*, which a small residual does not bound where the operator has soft modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED
from torchmg.krylov.stationary import once
from torchmg.operators import NativeOperator
from torchmg.operators.definite import elements
from torchmg.runtime import inputs
from torchmg.solving.accuracy import norms_of
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.route import Route
from torchmg.split import Split

LOOSE_FOR_PLAIN_STEPS, LOOSE_FOR_LAYERS = 1e3, 1e5
"""From these contrasts on, an iteration may miss a loose region. Coarse layers find most such regions, but not all."""
PROBES = 4
"""With so many, one estimate in 5,000 is ten times too small."""
PROBE_RESIDUAL = 0.3
"""The norm of the residual that a probe may keep. At worst, it changes an estimate by this share."""
PROBE_LIMIT = 1000
UNDER_THE_BOUND = 0.01
"""Without coarse layers, this share of the bound that the entries give must be small too. The bound itself is reached
only by a residual that lies wholly in the lowest mode."""
ONE_DIGIT = 0.1
FEW_STEPS, SHARE_OF_STEPS = 10, 0.1
"""The correction that shows an error takes at most so many steps, or this share of those of a longer solve."""
ROW_ROUNDING = 1e-16
"""The rounding of a row of D x, relative to its diagonal term."""
UNCHECKED = (
    "some regions of the operator are joined so weakly that the residual does not show their error, and it could not "
    "be estimated in another way; x may be wrong there"
)


@dataclass(frozen=True)
class Error:
    norms: Tensor
    """‖x - x*‖ for each column, or NaN where it is unknown."""
    vector: Tensor | None = None
    """A vector that is about as large as the error in each part of the lattice."""
    feared: Tensor | None = None
    """Norms that the error may have in modes which the estimate has missed."""


class Estimator(Protocol):
    @property
    def needs_trail(self) -> bool: ...

    def __call__(self, route: Route, residual: Tensor, remaining: Tensor | None, steps: int) -> Error:
        """For an x with this true residual. It has converged in so many `steps`, whose trail has shown `remaining`."""


@dataclass(frozen=True)
class Unknown:
    doubt: str | None = None
    """Why the user should be warned, if there is a reason to expect a large error."""
    needs_trail = False

    def __call__(self, route: Route, residual: Tensor, remaining: Tensor | None, steps: int) -> Error:
        return Error(residual.new_full(residual.shape[2:], math.nan, dtype=torch.float64))


@dataclass(frozen=True)
class ByIteration:
    """The error as the iteration sees it: by its trail, or else by solving for the last residual to one digit."""

    split: Split
    inverse_bound: Tensor | float | None = None
    """That of the operator, if the iteration may have missed its lowest modes."""
    needs_trail = True

    def __call__(self, route: Route, residual: Tensor, remaining: Tensor | None, steps: int) -> Error:
        if remaining is None and (remaining := self._correction(route, residual, steps)) is None:
            return Unknown()(route, residual, None, steps)
        if route.null_space is not None:
            remaining = route.null_space.remove(remaining)
        norms = norms_of(self.split, remaining)
        if self.inverse_bound is None:
            return Error(norms, remaining)
        return Error(norms, remaining, UNDER_THE_BOUND * norms_of(self.split, residual * self.inverse_bound))

    def _correction(self, route: Route, residual: Tensor, steps: int) -> Tensor | None:
        lengths = norms_of(self.split, residual)
        if not lengths.any():
            return residual
        unit = sparse.scale(residual, 1 / lengths.where(lengths > 0, 1))  # A network may work in single precision.
        targets = torch.full_like(lengths, ONE_DIGIT)
        limit = max(FEW_STEPS, int(SHARE_OF_STEPS * steps))
        done = route.correction(once if route.is_direct else route.iteration, unit, targets, limit, UNWATCHED)
        is_telling = done.status == "converged" or (done.status == "step_limit" and steps > FEW_STEPS)
        return sparse.scale(done.x, lengths) if is_telling else None


@dataclass(frozen=True)
class ByProbes:
    """For Gaussian vectors g, (g, e) has the variance ‖e‖², and it equals (D†⁻¹ g, r).

    This is Kenney and Laub's small-sample estimate. It sees every mode, whatever the iteration has missed.
    """

    split: Split
    probes: Tensor
    """(D†⁻¹ g)†, as rows."""
    needs_trail = False

    def __call__(self, route: Route, residual: Tensor, remaining: Tensor | None, steps: int) -> Error:
        samples = self.split.sum(self.probes @ residual.flatten(0, 1))
        return Error(torch.linalg.vector_norm(samples, dim=0) / PROBES**0.5)


def with_rounding(operator: NativeOperator, errors: Tensor, x: Tensor, lengths: Tensor, rhs: Tensor) -> Tensor:
    """The errors that a trail has shown, and what it cannot show: rounding, amplified by the lowest modes.

    That matters only if x itself is mostly such a mode, of the eigenvalue (x, f) / (x, x). Each row is rounded by
    about ε times its diagonal element and x, with a sign of its own.
    """
    if not operator.has_entries:
        return errors
    split = operator.split
    factors = ROW_ROUNDING * lengths / split.sum(sparse.dot(x, rhs)).abs()
    if not (factors * lengths.square() * operator.largest_diagonal() > errors).any():
        return errors
    squares = torch.view_as_complex(inputs.reals(x).square()) if x.is_complex() else x.square()
    if operator.row_weights() is None:
        factors *= operator.largest_diagonal()
    else:
        squares *= elements(operator.matrix(operator.exact_dtype, grounded=False))[..., None]
    return errors.hypot((factors * norms_of(split, squares)).nan_to_num(0, 0))


def estimator_for(
    preconditioned: PreconditionedOperator, dtype: torch.dtype, adjoint: bool, transposed: Callable[[], Route]
) -> Estimator:
    """The cheapest one that can be trusted with this operator and network. `transposed` solves the adjoint system."""
    operator, split = preconditioned.definite, preconditioned.operator.split
    is_loose = operator.has_loose_regions(LOOSE_FOR_LAYERS if preconditioned.has_layers else LOOSE_FOR_PLAIN_STEPS)
    unknown = Unknown(UNCHECKED if is_loose else None)
    if operator.has_unknown_zero_modes():
        return unknown
    if is_loose or preconditioned.is_direct:  # Another pass would double the time of a direct solve.
        network = type(preconditioned.network), preconditioned.has_layers, preconditioned.is_direct
        key = "probes", dtype, adjoint, network  # Another kind of network may find them where this one fails.
        if key not in (kept := operator.kept()):
            kept[key] = _probes(operator, transposed(), dtype)
        return unknown if kept[key] is None else ByProbes(split, kept[key])
    # A fermion's soft modes are not so few and so deep that plain steps overlook them.
    if preconditioned.has_layers or operator.unreduced().fermion:
        return ByIteration(split)
    bound = operator.inverse_bound()
    return unknown if bound is None else ByIteration(split, bound)


def _probes(operator: NativeOperator, route: Route, dtype: torch.dtype) -> Tensor | None:
    noise = operator.noise(PROBES, inputs.generator(0), dtype)
    if route.null_space is not None:
        noise = route.null_space.remove(noise)
    rtol = PROBE_RESIDUAL / (operator.layout.size * operator.split.size) ** 0.5
    result = route.refinement().run(noise, None, rtol, PROBE_LIMIT)
    return result.x.flatten(0, 1).mH.contiguous().resolve_conj() if result.status == "converged" else None
