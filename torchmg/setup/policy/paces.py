"""What solves have shown about a network, by which `update` can often do without a test of its own.

A *pace* is the iterations that a solve takes for a gain of 1e-8.
"""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch

from torchmg.krylov.patience import DECADES
from torchmg.nn import Network
from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.solving.solution import Solution

FEWEST_EVER = 6
"""No multigrid needs fewer iterations."""
LEAST_DECADES = 0.1
"""A solve that gains less, or nothing, counts as having gained so many powers of ten."""
SLOWER = 1.4
"""Couplings that drift get a new set-up once solves take so many times their first count. The margin below 2 is for
the drift of one more step, and for the scatter between set-ups."""
SMALL_CHANGE = 0.2
"""The relative change of the couplings, as a root mean square, after which a network is likely to do as before. A step
of molecular dynamics stays below it, and a sweep of the heat bath is far above."""


@dataclass(frozen=True)
class Paces:
    first: float | None = None
    """That of the first solve with these weights, on the operator that they were set up for."""
    last: float | None = None
    is_carried: bool = False
    """Whether the weights come from another operator, and no test on noise has been made since."""


_paces: WeakKeyDictionary[Network, Paces] = WeakKeyDictionary()


def pace_of(solution: Solution) -> float | None:
    """None if the solve shows nothing."""
    first, least = solution.history[0], min(solution.history)
    if not (solution.iterations and 0 < first < math.inf):
        return None
    decades = math.log10(first / least) if least > 0 else math.inf
    return max(solution.iterations * DECADES / max(decades, LEAST_DECADES), FEWEST_EVER)


def known(network: Network) -> Paces:
    return _paces.get(network, Paces())


def note(network: Network, solution: Solution) -> None:
    if (pace := pace_of(solution)) is None:
        return
    paces = known(network)
    is_first = paces.first is None and paces.last is None and not paces.is_carried and solution.converged
    _paces[network] = replace(paces, first=pace if is_first else paces.first, last=pace)


def hand_on(network: Network, successor: Network, is_tested: bool) -> None:
    """For a successor with the same weights."""
    _paces[successor] = Paces(known(network).first, is_carried=not is_tested)


def acceptable(network: Network, good_enough: float) -> float:
    """The pace up to which a new set-up would gain too little."""
    return max(good_enough, SLOWER * (known(network).first or 0))


def vouch_for(network: Network, operator: NativeOperator, good_enough: float) -> bool:
    """Whether the weights did well when they were last used, and the operator is so near that they will again."""
    paces = known(network)
    did_well = not paces.is_carried if paces.last is None else paces.last <= acceptable(network, good_enough)
    return did_well and _is_small_change(network.operator, operator)


def _is_small_change(old: NativeOperator, new: NativeOperator) -> bool:
    """A lighter mass is never one, since it may be many times nearer to the critical one."""
    if not (isinstance(old, CoupledOperator) and isinstance(new, CoupledOperator)) or old.layout.members:
        return False
    gaps = [operator.mass2 + (operator.epsilon0 or 0) for operator in (old, new)]
    before, after = old._couplings(), new._couplings()
    is_alike = old.describe_couplings()[0] == new.describe_couplings()[0] and before.keys() == after.keys()
    is_near = is_alike and all(_is_near(before[name], after[name]) for name in before)
    return old.split.all(is_near and (gaps[1] >= gaps[0] or math.isclose(*gaps, rel_tol=1e-3)))


def _is_near(old: torch.Tensor, new: torch.Tensor) -> bool:
    if (old.shape, old.dtype) != (new.shape, new.dtype):
        return False
    if not old.is_floating_point():
        return torch.equal(old, new)
    a, b = old.flatten(), new.flatten()
    square = a @ a
    return bool(square - 2 * (a @ b) + b @ b <= SMALL_CHANGE**2 * square)  # This takes no memory for a - b.
