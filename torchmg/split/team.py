"""The ranks that share one lattice, and their collective operations.

Every rank must make the same calls in the same order. Tensors stay on their device, since NCCL takes no others.

A value that all ranks hold alike also has the same, complete gradient on each. So `sum` and `gathered` pass gradients
back without a message, and `shared` adds up the gradients of a value that each rank has used on its own block.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError

FIRST_ORDER = "on a split lattice torchmg has only first derivatives by backward(), without torch.func or create_graph"


@dataclass(frozen=True, eq=False)
class Team:
    """With one rank, every operation returns what it was given."""

    rank: int = 0
    size: int = 1
    group: "dist.ProcessGroup | None" = None
    device: torch.device | None = None

    def sum(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else linear(lambda x: self.add_up(x.clone()), lambda g: g, values)

    def add_up(self, values: Tensor) -> Tensor:
        """`sum` in place, without a derivative."""
        return self._reduced(values, "SUM")

    def sums(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The `sum` of each of several tensors of one shape, in one reduction."""
        if self.size == 1 or not values:
            return values
        totals = self.sum(torch.stack(values))
        return tuple(t if v.is_complex() else t.real.contiguous() for t, v in zip(totals, values, strict=True))

    def max(self, values: Tensor) -> Tensor:
        """The maximum over the ranks. It has no derivative, unless there is one rank."""
        return values if self.size == 1 else self._reduced(values.detach().clone(), "MAX")

    def all(self, condition: bool | np.bool_ | Tensor) -> bool:
        return bool(condition) if self.size == 1 else bool(self.collected(np.array([bool(condition)])).all())

    def shared(self, values: Tensor) -> Tensor:
        """The same values, whose gradient is summed over the ranks."""
        if self.size == 1 or not transforms.tracked(values):
            return values
        return linear(torch.clone, lambda gradient: self.add_up(gradient.clone()), values)

    def gathered(self, rows: Tensor) -> Tensor:
        """The rows of all ranks, one after the other. Each has equally many."""
        return rows if self.size == 1 else linear(self._gathered, self._own, rows)

    def own(self, rows: Tensor) -> Tensor:
        """The inverse of `gathered`."""
        return rows if self.size == 1 else linear(lambda x: self._own(x).clone(), self._gathered, rows)

    def collected(self, integers: NDArray) -> NDArray:
        """Each rank's array, along a new first axis."""
        if self.size == 1:
            return integers[None]
        return self._gathered(self.uploaded(integers)[None]).numpy(force=True)

    def transposed(self, integers: NDArray) -> NDArray:
        """Each rank gives a number for every rank, and gets the one that each has for it."""
        if self.size == 1:
            return integers
        given = self.uploaded(integers)
        dist.all_to_all_single(found := torch.empty_like(given), given, group=self.group)
        return found.numpy(force=True)

    def text_of(self, rank: int, text: str) -> str:
        """The text that this one rank gives."""
        if self.size == 1:
            return text
        data = np.frombuffer(text.encode(errors="surrogateescape"), np.uint8)
        values = self.uploaded(np.resize(data, self.collected(np.array([len(data)]))[rank]) * (rank == self.rank))
        return self.add_up(values).numpy(force=True).astype(np.uint8).tobytes().decode(errors="surrogateescape")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wraps work that sends no messages and may fail on some ranks. If it does, all raise the first one's error."""
        if self.size == 1:
            yield
            return
        kinds = InputError, OSError
        error = None
        try:
            yield
        except kinds as caught:
            error = caught
        failed = self.collected(np.array([0 if error is None else 1 + isinstance(error, OSError)]))[:, 0]
        if failed.any():
            first = int(np.flatnonzero(failed)[0])
            message = self.text_of(first, str(error))
            raise error if error is not None and str(error) == message else kinds[failed[first] - 1](message)

    def check_finite(self, block: Tensor, name: str) -> None:
        """Raises on all ranks if the block of any rank holds NaN or infinity."""
        with self.together():
            inputs.check_finite(block, name)

    def uploaded(self, integers: NDArray) -> Tensor:
        with transforms.outside():
            return torch.from_numpy(np.array(integers, np.int64)).to(self.device)

    def _reduced(self, values: Tensor, operation: str) -> Tensor:
        if self.size > 1:
            whole = values.contiguous()
            dist.all_reduce(inputs.reals(whole), getattr(dist.ReduceOp, operation), self.group)
            if whole is not values:
                values.copy_(whole)
        return values

    def _gathered(self, rows: Tensor) -> Tensor:
        result = rows.new_empty((self.size, *rows.shape))
        dist.all_gather(list(inputs.reals(result)), inputs.reals(rows.contiguous()), self.group)
        return result.flatten(0, 1)

    def _own(self, rows: Tensor) -> Tensor:
        return rows.chunk(self.size)[self.rank]

    def __deepcopy__(self, memo: dict) -> Self:
        return self


def linear(forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """`forward(values)`, through which autograd passes by `adjoint`."""
    if transforms.active():
        raise NotImplementedError(FIRST_ORDER)
    return _Linear.apply(forward, adjoint, values) if transforms.tracked(values) else forward(values)


class _LinearContext(Protocol):
    adjoint: Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _LinearContext, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], values: Tensor
    ) -> Tensor:
        ctx.adjoint = adjoint
        return forward(values)

    @staticmethod
    def backward(ctx: _LinearContext, gradient: Tensor) -> tuple[None, None, Tensor]:
        if torch.is_grad_enabled():
            raise NotImplementedError(FIRST_ORDER)
        return None, None, ctx.adjoint(gradient.resolve_conj())
