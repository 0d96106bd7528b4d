"""The set-up for matrices that are not quite positive definite as they stand."""

from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import IndefiniteError
from torchmg.setup import memory

LIFTS = {torch.float64: (1e-12, 1e-10, 1e-8), torch.float32: (1e-12, 1e-10, 1e-8, 1e-6)}
"""Shares of the diagonal that are added in turn. The last covers what the entries' rounding can do to a zero mode."""
NOT_UNIQUE = (
    "the matrix is singular or nearly so, beyond the zero modes that are known, so the network is set up with its "
    "diagonal raised by {:.0e}. A solution may hold any part along such modes; near_null can name them"
)


@constants()
def definite_set_up(operator: NativeOperator, set_up: Callable[[NativeOperator], Network]) -> Network:
    """The network for the operator itself if that is definite, or else for the first stand-in whose set-up succeeds."""
    if getattr(operator, "has_approximations", False):
        memory.require(operator, assembled=False)
    for candidate in _candidates(operator):
        try:
            network = set_up(candidate)
        except IndefiniteError as error:
            refusal = error
            continue
        null_space = candidate.null_space()  # Modes that are rounded need a lift too, but they are known.
        if candidate.diagonal_shift and (null_space is None or null_space.exact):
            network.fallbacks += (NOT_UNIQUE.format(candidate.diagonal_shift),)
        return network
    raise refusal


def first_candidate(operator: Any) -> NativeOperator:
    if not getattr(operator, "has_approximations", False):
        return operator
    operator.check_reformulation()
    return (
        operator
        if operator.is_hermitian() and operator.reformulation().changes_nothing
        else operator.definite_approximation(0.0)
    )


def _candidates(operator: Any) -> Iterator[NativeOperator]:
    yield first_candidate(operator)
    # A mass that leaves the operator singular or indefinite is the user's to change.
    if getattr(operator, "has_approximations", False) and not operator.mass2:
        yield from map(operator.definite_approximation, LIFTS[operator.dtype.to_real()])
