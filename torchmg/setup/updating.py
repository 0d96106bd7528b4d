"""Carrying a network over to a nearby operator."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchmg.modules.base import detached
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.operators import CoupledOperator, as_native
from torchmg.operators.dirac import as_fermion
from torchmg.runtime import inputs
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup.coarsening import fermions, spectrum
from torchmg.setup.lifting import definite_set_up, first_candidate
from torchmg.setup.networks import SetUp, set_up
from torchmg.solving.preconditioned import PreconditionedOperator

GOOD_ENOUGH = {"wilson": 30, "staggered": 60, "hermitian": 16}
"""A network that needs at most so many Krylov steps is kept, since a new set-up would rarely need fewer."""
PROBE_LIMIT = 60
UNRELATED = 0.02
"""If the near-null vectors' relative energy rises by more, neither they nor the weights are of any use."""


@constants()
def updated(network: Network, operator: Any) -> Network:
    old, new = network.operator, as_native(as_fermion(operator), "update").approximated().own_copy()
    new = new.ordered_like(old)  # A solver from a file may have its sites in another order.
    alike = _outline(new) == _outline(old)
    same_pattern = alike and isinstance(new, CoupledOperator) and new.has_pattern_of(old)  # type: ignore[arg-type]
    # A dense matrix has no pattern of its own, and a user's operator none that is known.
    patternless = not isinstance(new, CoupledOperator) or any(getattr(d, "from_dense", False) for d in (old, new))
    if not (same_pattern or (alike and patternless)):
        raise InputError(
            f"update needs an operator with the lattice or pattern, type and device of {old!r}; use fit for another"
        )
    values = detached(new)

    def fresh(guess: torch.Tensor | None = None) -> Network:
        return _set_up_like(network, values, {}, inputs.generator(0), guess)

    result = None
    if network.krylov_alone:
        result = fresh()
        result.choice = network.choice
        result.set_fallback(network.fallback_set_up())
    elif same_pattern:
        candidate = first_candidate(values)
        try:
            result = _carried_over(
                network, values.definite_approximation(old.diagonal_shift or candidate.diagonal_shift), fresh
            )
        except IndefiniteError:
            # The old near-null vectors have negative energy. A new set-up either finds a definite stand-in, or raises
            # an error that names the remedy.
            result = None
    result = result or fresh()
    return result.on(new.definite_approximation(result.operator.diagonal_shift), shared=True)


def set_up_again(network: Network, changes: dict[str, Any], generator: torch.Generator) -> Network:
    """A network for the same operator, with these changes to the options of its set-up."""
    own = network.operator.approximated()
    result = _set_up_like(network, detached(own), changes, generator)
    return result.on(own.definite_approximation(result.operator.diagonal_shift), shared=True)


def _set_up_like(
    network: Network, operator: Any, changes: dict[str, Any], generator: torch.Generator, guess: Any = None
) -> Network:
    options, architecture = SetUp(**network.set_up_options | changes), network.architecture
    if network.krylov_alone and operator.fermion:
        architecture = replace(architecture, cycle="K")
    return definite_set_up(operator, lambda D: set_up(D, architecture, options, generator, guess))


def _carried_over(network: Network, operator: Any, fresh: Callable[..., Network]) -> Network:
    old: Any = detached(network.operator)
    shift, precision = operator.mass_above(old), network.set_up_options["precision"]
    if operator.fermion:
        double = fermions.working_dtype(operator, precision) == operator.exact_dtype
        kept, enough = network.on(operator, torch.float64 if double else None), GOOD_ENOUGH[operator.kind]
        operator.reduction(kept.dtype)  # This refuses a singular mass.
        if operator.reduced().is_hermitian() and shift is not None and abs(operator.mass) >= abs(old.mass2):
            return kept
        return _better(kept, _probe(kept, enough), enough, fresh)
    operator.check_hermitian()
    if operator.matrix(operator.dtype).quaternion != old.matrix(old.dtype).quaternion:
        return fresh()
    if shift is not None and shift >= 0 and not (old.is_approximation or operator.is_approximation):
        return network.on(operator)
    vectors = PreconditionedOperator(network, old).near_null_vectors()
    low, enough = spectrum.ritz(operator, vectors), GOOD_ENOUGH["hermitian"]
    if low.relative_energy > spectrum.ritz(old, vectors).relative_energy + UNRELATED:
        return fresh()
    double = spectrum.working_dtype(operator, precision, low.relative_energy) == operator.exact_dtype
    kept = network.on(operator, torch.float64 if double else None)
    steps = _probe(kept, PROBE_LIMIT if shift is not None else 2 * enough)
    return _better(kept, steps, enough, partial(fresh, low.vectors))


def _probe(network: Network, limit: int) -> float:
    return PreconditionedOperator(network, network.operator).probe(limit)


def _better(kept: Network, steps: float, enough: int, fresh: Callable[[], Network]) -> Network:
    if steps <= enough:
        return kept
    rival = fresh()
    return rival if steps == math.inf or _probe(rival, int(steps)) <= steps else kept


def _outline(operator: Any) -> tuple:
    return (
        operator.kind,
        operator.field_shape,
        operator.split.mesh,
        operator.split.axes,
        operator.device,
        operator.dtype.is_complex,
    )
