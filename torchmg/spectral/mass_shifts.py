"""Several masses by multi-shift CG, for operators whose Hermitian form depends on the mass through a shift alone."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor

from torchmg.modules.derived import constants
from torchmg.operators import CoupledOperator, NativeOperator, Staggered
from torchmg.operators.composite import Normal
from torchmg.operators.cores import Core
from torchmg.operators.staggered import LIGHTEST
from torchmg.setup.policy import PLAIN_LIMIT
from torchmg.solving.accuracy import Tolerance
from torchmg.spectral.shared_space import Reached, Rival, SharedSpace

HEAVIEST = 1e100
"""The solution for D† D falls as 1 / m², which must stay well within the range of double precision."""


@constants()
def by_shifts(operators: list[CoupledOperator], f: Tensor, tolerance: Tolerance, adjoint: bool) -> list[Reached] | None:
    """For operators in ascending order of mass. None if multi-shift CG does not apply, or would be slower than CG.

    It stops early, at whatever it has reached, once it seems that a set-up and its solves would cost less.
    """
    lightest = operators[0]
    if len(operators) < 2 or not f.numel() or not lightest.reduced().is_hermitian():
        return None
    if isinstance(lightest, Staggered):
        return _staggered(cast(list[Staggered], operators), f, tolerance, adjoint)
    if lightest.is_singular() or lightest.row_weights() is not None:  # These need more than plain CG.
        return None
    return _shared(lightest, operators, [operator.mass2 for operator in operators], f, tolerance)


def _staggered(operators: list[Staggered], f: Tensor, tolerance: Tolerance, adjoint: bool) -> list[Reached] | None:
    """x = D† y, where D† D y = f. With the hops H that operator is m² - H², so the shifts are the m²."""
    lightest = operators[0]
    masses = [operator.mass for operator in operators]
    if abs(masses[0]) < LIGHTEST or abs(masses[-1]) > HEAVIEST:  # A set-up solves these, or says why it cannot.
        return None
    signed = lightest.gamma5(f)
    parities = sum(not lightest.split.all(not part.any()) for part in (f + signed, f - signed))
    # CG's steps go as 1 / m, and cost twice as much for a source on both parities as after the even-odd reduction.
    if sum(abs(lightest.mass / mass) for mass in masses) <= parities:
        return None
    results = _shared(lightest, [*map(Normal, operators)], [mass**2 for mass in masses], f, tolerance)
    if results is None:
        return None
    # Each D differs from the lightest by a number, which spares assembling its matrices.
    times = lightest if adjoint else lightest.public.adjoint
    for result, mass in zip(results, masses, strict=True):
        result.x = times(result.x).add_(result.x, alpha=mass - lightest.mass)
    return results


def _shared(
    lightest: CoupledOperator, hermitian: Sequence[NativeOperator], shifts: list[float], f: Tensor, tolerance: Tolerance
) -> list[Reached] | None:
    """None if the Hermitian forms turn out not to be positive. The set-up will then name the cause."""
    layout = lightest.layout
    columns = f.numel() // layout.size
    lightest.require_memory(len(shifts) * (columns + 2 * layout.batch_size(f)), "solving for these masses")
    rival = Rival.of(Core(lightest), columns, is_set_up=False)
    results = SharedSpace(hermitian, shifts, rival, PLAIN_LIMIT).solve(f, tolerance)
    return None if any(result.status in ("breakdown", "indefinite") for result in results) else results
