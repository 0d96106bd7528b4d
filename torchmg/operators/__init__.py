"""Operators D, as modules that act on fields."""

from torchmg.operators.base import Operator
from torchmg.operators.coupled import CoupledOperator
from torchmg.operators.custom import as_native
from torchmg.operators.dirac import Dirac
from torchmg.operators.dirac_stencil import DiracStencil
from torchmg.operators.fermion_stacks import DiracStencilStack, StaggeredStack, WilsonStack
from torchmg.operators.laplacian import CovariantLaplacian
from torchmg.operators.matrix import MatrixOperator
from torchmg.operators.medium import Medium
from torchmg.operators.native import NativeOperator
from torchmg.operators.offsets import StencilOperator
from torchmg.operators.stack import LaplacianStack, MatrixStack, MediumStack, Stack, StencilStack
from torchmg.operators.staggered import Staggered
from torchmg.operators.wilson import Wilson

_STACKS = LaplacianStack, MediumStack, MatrixStack, StencilStack, WilsonStack, StaggeredStack, DiracStencilStack
STACKS: dict[type[CoupledOperator], type[Stack]] = {stack.member_class: stack for stack in _STACKS}
"""Each class of operator that files can hold, and the class of its batches."""
KINDS: dict[str, type[CoupledOperator]] = {kind.kind: kind for kind in (*STACKS, *STACKS.values())}
