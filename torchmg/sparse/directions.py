"""The directions that GCR keeps, at addresses that a replayed step can find."""

from collections.abc import Callable

import torch
from torch import Tensor

GROUP = 4
"""Room is made for so many at a time, so that a solve of few steps takes little memory."""


class Directions:
    """Up to `capacity` directions, each in a slot with its image. Call `open_slot` before each `orthogonalise`."""

    def __init__(self, like: Tensor, capacity: int, empty_like: Callable[[Tensor, None], Tensor]) -> None:
        self.capacity, self.opened = capacity, 0
        self._allocate = lambda: empty_like(like.expand(2 * GROUP, *like.shape), None).view(GROUP, 2, *like.shape)
        self.groups: list[Tensor] = []
        self.squares: list[Tensor] = []
        # A graph cannot ask Python, so the device has the address of each group, and counts the slots itself.
        self.table = torch.zeros(-(-capacity // GROUP), dtype=torch.int64, device=like.device)
        self.used = torch.zeros(1, dtype=torch.int32, device=like.device)

    @property
    def nbytes(self) -> int:
        return sum(group.nbytes for group in self.groups)

    def clear(self) -> None:
        self.opened, self.squares = 0, []
        self.used.zero_()

    def release(self) -> None:
        """Gives up the slots' memory. `clear` must come before the next use."""
        self.groups.clear()

    def open_slot(self) -> None:
        if self.opened == self.capacity:
            raise ValueError(f"there is room for {self.capacity} directions")
        if self.opened == GROUP * len(self.groups):
            self.groups.append(self._allocate())
            self.table[len(self.groups) - 1].fill_(self.groups[-1].data_ptr())
        self.opened += 1

    def slot(self, index: int) -> Tensor:
        return self.groups[index // GROUP][index % GROUP]

    def in_turn(
        self, dot: Callable, combine: Callable, direction: Tensor, image: Tensor, of_group: Callable | None = None
    ) -> Tensor:
        """`orthogonalise` by a back end's dot and combine, real or complex: modified Gram-Schmidt.

        `of_group(slots, squares, direction, image)` may do the same for a whole group at once.
        """
        earlier = self.opened - 1
        for index in range(len(self.squares), earlier):
            self.squares.append(dot(self.slot(index)[1], self.slot(index)[1]).real)
        done = 0
        while of_group is not None and done + GROUP <= earlier:
            of_group(self.groups[done // GROUP], torch.stack(self.squares[done : done + GROUP], 1), direction, image)
            done += GROUP
        for index in range(done, earlier):
            self._remove(combine, index, dot(self.slot(index)[1], image), direction, image)
        return self._keep(direction, image)

    def all_at_once(self, dot: Callable, combine: Callable, sums: Callable, direction: Tensor, image: Tensor) -> Tensor:
        """Classical Gram-Schmidt, for which one call of `sums` adds up all the products over the ranks."""
        images = [self.slot(index)[1] for index in range(self.opened - 1)]
        totals = sums(*(dot(old, image) for old in images), *(dot(old, old) for old in images[len(self.squares) :]))
        self.squares += [square.real for square in totals[len(images) :]]
        for index in range(len(images)):
            self._remove(combine, index, totals[index], direction, image)
        return self._keep(direction, image)

    def _remove(self, combine: Callable, index: int, overlap: Tensor, direction: Tensor, image: Tensor) -> None:
        factors = (-overlap / self.squares[index]).where(self.squares[index] > 0, 0)
        for new, old in zip((direction, image), self.slot(index), strict=True):
            combine(new, factors, old, out=new)

    def _keep(self, direction: Tensor, image: Tensor) -> Tensor:
        for kept, new in zip(self.slot(self.opened - 1), (direction, image), strict=True):
            kept.copy_(new)
        return image
