"""A smoother on small overlapping patches."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmg.modules.base import detached, with_precision
from torchmg.modules.derived import constants, derived, entry_point
from torchmg.nn.smoothers import Smoother
from torchmg.operators import OperatorLike
from torchmg.operators.coarse import Galerkin
from torchmg.runtime import inputs, transforms
from torchmg.sparse import BlockMatrix
from torchmg.sparse.patches import patches_of
from torchmg.sparse.schwarz import Plan, Sweep

LOST_MODES = 0.5
"""With so many modes of each patch lost to rounding, curl-curl takes about 1.4 times the iterations."""
TOO_SOFT = (
    "the operator is singular in single precision on most patches, which slows convergence; "
    "run the network in double precision, as fit(precision='double') does"
)


class Patches(Smoother):
    """One sweep through small overlapping patches, each solving its own equations; `reverse` takes them backward.

    It is for operators whose slow errors are not smooth, such as curl-curl and nearly incompressible elasticity. The
    patches are found from the entries alone: the support of each vector on a few sites that has hardly any energy,
    and elsewhere the neighbourhoods of enough sites to hold every coupling. It has no weights, follows D, and can be
    differentiated.

    Args:
        operator: D, which must be Hermitian and positive, and have entries.
    """

    def __init__(self, operator: OperatorLike) -> None:
        super().__init__(operator)
        self.operator.split.refuse("a smoother on patches")
        if not self.operator.has_entries:
            raise self.operator._no_entries()
        self.operator.check_hermitian()

    @property
    def hermitian(self) -> bool:
        return len(self._plan().colours) == 1

    @entry_point
    def numbers_read(self) -> int:
        """How many numbers of D and of the patches' inverses one call reads. A product reads each of D's once."""
        with constants():
            return self._plan().numbers_read(detached(self.operator).matrix(self.operator.dtype))

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        return self._sweep(dtype)

    @derived
    def _plan(self) -> Plan:
        with constants():
            operator = detached(self.operator)
            operator.check_hermitian()
            matrix = operator.matrix(operator.dtype)
            return Plan.of(matrix, patches_of(matrix))

    @derived
    def _sweep(self, dtype: torch.dtype) -> Sweep:
        matrix, plan = self.operator.matrix(dtype), self._plan()
        sweep = Sweep.of(matrix, plan)
        # A coarse layer may have dependent channels, which are singular in any precision and do no harm.
        is_finest = not isinstance(self.operator.ungrounded(), Galerkin)
        is_checked = is_finest and dtype.to_real() == torch.float32 and not transforms.active()
        if is_checked and _is_too_soft(sweep, matrix, plan):
            inputs.warn(TOO_SOFT, RuntimeWarning)
        return sweep

    @constants()
    def _needs_double(self) -> bool:
        matrix, plan = self.operator.matrix(with_precision(self.operator.dtype, torch.float32)), self._plan()
        return _is_too_soft(Sweep.of(matrix, plan), matrix, plan)


@constants()
def _is_too_soft(sweep: Sweep, matrix: BlockMatrix, plan: Plan) -> bool:
    return sweep.lost_modes(matrix) > LOST_MODES * plan.patch_count
