"""Rows that travel between ranks.

An *address* names a row of any rank in one integer: the rank in its upper half, and the row in its lower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import inputs, transforms
from torchmg.split.team import Team, linear

Allocator = Callable[[Tensor], Tensor]
"""Gives a contiguous tensor like the one given, to receive into."""


def address(rank: NDArray | int, row: NDArray) -> NDArray:
    return np.asarray(rank, np.int64) << 32 | row


def rank_of(addresses: NDArray) -> NDArray:
    return addresses >> 32


def row_of(addresses: NDArray) -> NDArray:
    return addresses & 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class Exchange:
    """So many rows are `sent` to each rank and `received` from it, in one message. Rows are in the order of ranks."""

    team: Team
    sent: NDArray
    received: NDArray

    @classmethod
    def to(cls, team: Team, ranks: NDArray) -> "Exchange":
        """For rows that go to these ascending ranks."""
        counts = np.bincount(ranks, minlength=team.size)
        return cls(team, counts, team.transposed(counts))

    @cached_property
    def reverse(self) -> "Exchange":
        return Exchange(self.team, self.received, self.sent)

    def __call__(self, rows: Tensor) -> Tensor:
        return linear(lambda x: self._start(x)(), lambda gradient: self.reverse._start(gradient)(), rows)

    def start(self, rows: Tensor, empty_like: Allocator) -> Callable[[], Tensor]:
        """Sends, and gives the function that waits for what arrives. Rows with a derivative are exchanged at once."""
        if not transforms.are_constant(rows):
            arrived = self(rows)
            return lambda: arrived
        return self._start(rows, empty_like)

    def integers(self, values: NDArray) -> NDArray:
        return self._start(self.team.uploaded(values))().numpy(force=True)

    def _start(self, rows: Tensor, empty_like: Allocator = torch.empty_like) -> Callable[[], Tensor]:
        arriving, operations = empty_like(rows.new_empty(()).expand(int(self.received.sum()), *rows.shape[1:])), []
        for operation, tensor, counts in ((dist.irecv, arriving, self.received), (dist.isend, rows, self.sent)):
            peers = np.flatnonzero(counts).tolist()
            pieces = inputs.reals(tensor.contiguous()).split(counts[peers].tolist()) if peers else ()
            for peer, piece in zip(peers, pieces, strict=True):
                operations.append(dist.P2POp(operation, piece, group=self.team.group, group_peer=peer))
        requests = dist.batch_isend_irecv(operations) if operations else []

        def arrived() -> Tensor:
            for request in requests:
                request.wait()
            operations.clear()  # They have kept the rows alive on their way.
            return arriving

        return arrived


class Ghosts:
    """Copies of the rows at these ascending addresses, which other ranks hold. They in turn have `wanted` ours."""

    def __init__(self, team: Team, addresses: NDArray) -> None:
        asking = Exchange.to(team, rank_of(addresses))
        self.team, self.addresses, self.exchange = team, addresses, asking.reverse
        self.wanted = asking.integers(row_of(addresses))
        self._wanted = team.uploaded(self.wanted)

    def __len__(self) -> int:
        return len(self.addresses)

    def start(self, rows: Tensor, empty_like: Allocator) -> Callable[[], Tensor]:
        """As `Exchange.start`, from all of this rank's rows."""
        return self.exchange.start(rows.index_select(0, self._wanted), empty_like)

    def integers(self, values: NDArray) -> NDArray:
        """What the owners have for these rows, of one number for each of theirs."""
        return self.exchange.integers(values[self.wanted])
