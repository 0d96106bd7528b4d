"""Multi-shift CG on an operator's fields, and how long it is worth going on with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.multishift import ShiftedPass, multishift
from torchmg.krylov.patience import Patience
from torchmg.krylov.problem import Map, Status
from torchmg.krylov.refine import DEEPEST
from torchmg.modules.base import with_precision
from torchmg.operators import NativeOperator, Staggered
from torchmg.operators.cores import Core, core_of
from torchmg.operators.even_odd import EVEN, ODD
from torchmg.setup.costs import Work
from torchmg.setup.families import family_of
from torchmg.setup.options import SetUp
from torchmg.setup.planning import Planner
from torchmg.setup.policy import LONGEST
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.checked import sizes_of
from torchmg.solving.side_by_side import columns_of, on_columns

MARGIN = 0.8
"""The running residuals are taken this far below the tolerance, so that the recomputed ones meet it too."""
FIELDS_OF_A_SHIFT = 6
"""Each shift updates its solution and its direction in a step, and each update reads two fields and writes one."""
NEW_COARSE_OPERATORS = 0.2
"""The share of a set-up that it takes to use its weights at another shift."""


@dataclass(frozen=True)
class Rival:
    """What networks would cost instead, in steps of CG for one shift and all columns."""

    set_up: int
    each: int
    """For one shift."""
    further: float = 0
    """What each further shift adds to a step of multi-shift CG, in the same unit."""

    @classmethod
    def of(cls, core: Core, columns: int, is_set_up: bool) -> "Rival | None":
        """In plain Krylov steps with the core itself. None if no network suits it."""
        if (cost := family_of(core.operator).cost(core.operator, SetUp())) is None:
            return None
        planner = Planner(core.operator, cost, columns * core.solves)
        way = min(planner.multigrids(), key=lambda way: way.total)
        total = core.solves * planner.in_plain_steps(way)  # The planner counts for one solve, and we for one column.
        share = way.set_up / way.total
        each = total * (1 - share + NEW_COARSE_OPERATORS * share)
        operator = core.operator
        field_bytes = operator.layout.size * operator.split.size * operator.exact_dtype.itemsize
        moving = Work(FIELDS_OF_A_SHIFT * field_bytes / cost.application, 0)
        further = planner.seconds(moving) / planner.seconds(cost.plain_step)
        return cls(0 if is_set_up else math.ceil(total * share), math.ceil(each), further)

    def for_normal(self, is_whole: bool) -> "Rival":
        """The same in steps with B† B. One on all sites takes as long as two plain steps, and one on a parity as one.

        A further shift weighs half as much either way: the step is twice as long, or the vectors half as long.
        """
        steps = 2 if is_whole else 1
        return Rival(math.ceil(self.set_up / steps), math.ceil(self.each / steps), self.further / 2)

    def worth(self, unfinished: int) -> int:
        """The steps of multi-shift CG that take as long as the network for one shift."""
        return self._in_shared_steps(self.each, unfinished)

    def patience(self, unfinished: int) -> Patience:
        return Patience(self._in_shared_steps(self.set_up + unfinished * self.each, unfinished), guessing=True)

    def _in_shared_steps(self, steps: int, unfinished: int) -> int:
        return math.ceil(steps / (1 + (unfinished - 1) * self.further))


@dataclass
class Reached:
    """How far multi-shift CG got for one shift."""

    x: Tensor
    status: Status = "converged"
    history: list[float] = field(default_factory=list)
    """The largest relative residual after each step."""
    gains: Tensor = field(default_factory=lambda: sparse.on_host([0.0]))
    """The error over the residual, as CG's coefficients show it, for each member of a batch."""
    conditions: Tensor = field(default_factory=lambda: sparse.on_host([0.0]))
    """The condition number that they show, likewise."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def include(self, done: ShiftedPass, by_member: bool) -> None:
        """Takes in the figures of a pass for further columns, and keeps the worst of each."""
        divisors = [first or 1 for first in done.first_norms]
        history = [max(norm / divisor for norm, divisor in zip(row, divisors, strict=True)) for row in done.norms]
        self.history = [*map(max, zip_longest(self.history, history, fillvalue=0.0))]
        columns = done.tridiagonals()
        gains = sparse.on_host([column.gain() for column in columns])
        conditions = sparse.on_host([column.condition() for column in columns])
        self.gains = self.gains.maximum(gains if by_member else gains.max())
        self.conditions = self.conditions.maximum(conditions if by_member else conditions.max())
        if done.status != "converged":
            self.status = done.status

    def skip(self) -> None:
        """Further columns are not tried, so their relative residual has been 1 in every step."""
        self.history = [max(residual, 1.0) for residual in self.history]


@dataclass(frozen=True)
class SharedSpace:
    """Multi-shift CG for operators that differ by their ascending `shifts`, while it is quicker than the `rival`."""

    operators: Sequence[NativeOperator]
    shifts: Sequence[float]
    rival: Rival | None
    limit: int
    watch: Callable[[float, ShiftedPass], None] = lambda *_: None
    """It is called after each run with the lowest shift and its pass, and may raise."""

    def solve(self, f: Tensor, tolerance: Tolerance) -> list[Reached]:
        """It takes a few columns at a time. A shift that is given up for some is not tried for the later ones."""
        operator = self.operators[0]
        layout = columns_of(operator)
        given = torch.promote_types(operator.dtype, f.dtype)
        dtype = with_precision(given, torch.float64)
        results = [Reached(f.new_zeros(f.shape, dtype=dtype)) for _ in self.shifts]
        pieces = layout.batches(f)
        places = [result.x.view(-1, *layout.field_shape).split([*map(len, pieces)]) for result in results]
        for batch, piece in enumerate(pieces):
            indices = [index for index, result in enumerate(results) if result.converged]
            for result in results:
                if not result.converged:
                    result.skip()
            if not indices:
                break
            sizes = sizes_of(piece, operator.split)
            factors = sizes.to(f.device)
            rhs = layout.pack(piece, dtype, 1 / factors)
            rtol = torch.as_tensor(tolerance.for_columns(given, rhs, sizes, operator.split), device="cpu")
            targets = (MARGIN * rtol).clamp(min=DEEPEST) * sparse.norms(rhs, operator.split)
            lowest = self.shifts[indices[0]]
            above = [self.shifts[index] - lowest for index in indices]
            passes = shared_passes(self.operators[indices[0]], above, rhs, targets, self.rival, self.limit)
            self.watch(lowest, passes[0])
            for index, done in zip(indices, passes, strict=True):
                places[index][batch].copy_(layout.unpack(done.x, dtype, factors))
                results[index].include(done, by_member=bool(operator.layout.members))
        return results


def shared_passes(
    lightest: NativeOperator, above: Sequence[float], rhs: Tensor, targets: Tensor, rival: Rival | None, limit: int
) -> list[ShiftedPass]:
    """For the operator and for so much `above` it. `rhs` has the layout `columns_of(lightest)`, and is overwritten."""
    rows, times = _part_with(lightest, rhs)
    times = on_columns(columns_of(lightest), times)
    is_whole = rows == slice(None)
    if rival is None:
        passes = multishift(times, above, rhs[rows], targets, limit, split=lightest.split)
    else:
        core = core_of(lightest)
        if core is not None and core.is_normal:
            rival = rival.for_normal(is_whole)
        # This only ends a run that the guesses have misjudged, so it allows for the cheapest steps.
        limit = min(LONGEST * (rival.set_up + len(above) * rival.each), limit)
        passes = multishift(times, above, rhs[rows], targets, limit, rival, lightest.split)
    return passes if is_whole else [_on_all_rows(done, rows, rhs) for done in passes]


def _part_with(operator: NativeOperator, rhs: Tensor) -> tuple[slice, Map]:
    """The rows on which the solution lives, and the operator there.

    For staggered fermions D† D = m² (1 - F F) keeps the even and the odd sites apart, and pseudofermions live on one.
    """
    core = core_of(operator)
    if core is None or not (core.is_normal and isinstance(core.operator, Staggered)) or operator.layout.members:
        return slice(None), operator.action(rhs.dtype).times
    fermion = core.operator
    hops, factor = fermion.hops(rhs.dtype), core.scale * fermion.mass**2
    factors = torch.full(rhs.shape[2:], factor, dtype=torch.float64, device=rhs.device)

    def on_parity(parity: int, y: Tensor) -> Tensor:
        hopped = sparse.multiply(hops[1 - parity], y)
        return sparse.scale(sparse.multiply(hops[parity], hopped, add=y, sign=-1), factors)

    rows = {EVEN: slice(fermion.evens), ODD: slice(fermion.evens, None)}
    for parity in (EVEN, ODD):
        if operator.split.all(not rhs[rows[1 - parity]].any()):
            return rows[parity], partial(on_parity, parity)
    return slice(None), lambda y: sparse.concatenate(on_parity(EVEN, y[rows[EVEN]]), on_parity(ODD, y[rows[ODD]]))


def _on_all_rows(done: ShiftedPass, rows: slice, like: Tensor) -> ShiftedPass:
    x = sparse.zeros_like(like)
    x[rows] = done.x
    return replace(done, x=x)
