"""The paper's measures of size: the trace norm of §4 and the smoothness of §3."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.analysis.followed import followed_tensors
from torchmg.modules.derived import constants
from torchmg.operators import NativeOperator, OperatorLike, as_native
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.runtime.results import Result
from torchmg.solving.preconditioned import PreconditionedOperator

EXACT_UP_TO = 1024
"""Unknowns up to which a trace is summed over a complete basis."""


@dataclass(frozen=True)
class Estimate(Result):
    """A value with its standard error, which is 0 if it is exact."""

    value: float
    error: float

    def refusing(self, sources: list[Tensor], function: str) -> "Estimate":
        """The same numbers, which raise if they are differentiated with respect to one of the `sources`."""
        what = f"derivatives of {function}; call it under torch.no_grad() for plain numbers"
        return Estimate(*(transforms.refusing_number(number, sources, what) for number in (self.value, self.error)))


@transforms.uncompiled
def trace_norm(
    network: nn.Module, *, operator: OperatorLike | None = None, samples: int = 32, seed: int = 0
) -> Estimate:
    """The cost functional E = tr ρρ† of the iteration matrix ρ = 1 - network ∘ D."""
    preconditioned = PreconditionedOperator.of(network, operator, "trace_norm")
    found = _trace_norm(preconditioned.constant() if transforms.active() else preconditioned, samples, seed)
    return found.refusing(followed_tensors(network, preconditioned.operator), "trace_norm")


@constants()
def _trace_norm(preconditioned: PreconditionedOperator, samples: int, seed: int) -> Estimate:
    if not preconditioned.is_linear():
        raise InputError("a K-cycle, like any network that is not linear, has no iteration matrix")
    preconditioned.operator.split.refuse("trace_norm")
    system = preconditioned.system(fast=False)
    return squared_norm(
        lambda xi: xi - system.precondition(system.operator(xi)), preconditioned.iterated, samples, seed
    )


def squared_norm(apply: Callable[[Tensor], Tensor], operator: NativeOperator, samples: int, seed: int) -> Estimate:
    """tr M M† of a linear map on vectors: exact when small, else the mean of ‖M ξ‖² over random phases ξ."""
    generator = inputs.generator(seed)
    count = inputs.integer(samples, "samples", 2)
    dtype = operator.exact_dtype
    like = operator.noise(0, generator, dtype)
    unknowns = like.shape[0] * like.shape[1]
    batch = sparse.batch_size(like)
    if unknowns <= EXACT_UP_TO:
        probes: Iterable[Tensor] = (
            torch.eye(unknowns, dtype=dtype, device=like.device).view(*like.shape[:2], -1).split(batch, dim=2)
        )
    else:
        probes = (operator.noise(min(batch, count - done), generator, dtype).sgn() for done in range(0, count, batch))
    squares = torch.cat([sparse.dot(image, image) for image in map(apply, probes)])
    if unknowns <= EXACT_UP_TO:
        return Estimate(float(squares.sum()), 0.0)
    return Estimate(float(squares.mean()), float(squares.std()) / count**0.5)


def smoothness(operator: OperatorLike, field: Array) -> Tensor:
    """‖D ξ‖² / ‖ξ‖² for each field ξ of a batch. A field is smooth where this is far below 1."""
    native = as_native(operator, "smoothness")
    native.split.refuse("smoothness")
    field = native.as_field(field, "field")
    axes = tuple(range(-len(native.field_shape), 0))
    image = native.public(field)
    return (torch.linalg.vector_norm(image, dim=axes) / torch.linalg.vector_norm(field, dim=axes)).square()
