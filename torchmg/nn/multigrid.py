"""The networks whose connections join neighbouring layers: the V-cycle family and the paper's feed-forward network."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.inputs import InputError
from torchmg.krylov.problem import Map
from torchmg.module import GRADIENTS, presume, restored
from torchmg.nn import levels, saved
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import Constraint
from torchmg.nn.network import Network
from torchmg.nn.smoothers import DampedJacobi, GaussSeidel, Smoother
from torchmg.nn.transfer import CoarseOperator, Interpolation, Restriction, SmoothField
from torchmg.operators import Operator

JACOBI_DAMPING = 0.8
REVISITED_SITES = 64
"""W- and K-cycles visit smaller layers once: a second visit there gains nothing, and doubles the number of calls."""


@dataclass(frozen=True)
class Coarsening:
    """One step down: the kernels A, the colours of the coarse sites, and fields with A `coarse` = `smooth`."""

    kernel: sparse.BlockMatrix
    colours: tuple[int, ...]
    smooth: Tensor
    coarse: Tensor
    omega: Tensor | None = None
    """The damping of a feed-forward network on the finer layer, if not the usual one."""

    def constraint(self) -> Constraint:
        return Constraint.of(self.kernel.pattern, self.kernel.quaternion, self.smooth, self.coarse)


Formed = list[tuple[sparse.BlockMatrix, sparse.BlockMatrix]]
"""For each step down, the kernels as the network applies them and the coarse operator that they give."""


class Multigrid(Network):
    """`levels[j]` holds the weights of layer j, down to a last layer of one point, or of uncoupled points."""

    def __init__(
        self, operator: Operator, coarsenings: list[Coarsening], architecture: Architecture, precision: torch.dtype
    ) -> None:
        super().__init__(operator, architecture, precision)
        cyclic = architecture.method == "vcycle"
        operators: list[nn.Module] = [operator]
        interpolations = []
        for step in coarsenings:
            smooth = SmoothField(step.kernel, step.smooth, step.coarse)
            interpolations.append(Interpolation(step.kernel, smooth, constrained=architecture.constrained))
            operators.append(CoarseOperator(operators[-1], interpolations[-1], step.colours))
        self.coarse_operators: Any = nn.ModuleList(operators[1:])
        omega = torch.tensor(JACOBI_DAMPING, dtype=self.dtype.to_real(), device=operator.device)
        omegas = [(omega if step.omega is None else step.omega).detach().clone() for step in coarsenings]
        smoothers = [GaussSeidel(a) if cyclic else DampedJacobi(a, b) for a, b in zip(operators, omegas, strict=False)]

        stack: list[Any] = [levels.LastLevel(GaussSeidel(operators[-1]))]
        for smoother, interpolation in zip(smoothers[::-1], interpolations[::-1], strict=True):
            coarser = stack[0]
            if interpolation.pattern.width >= REVISITED_SITES and len(stack) > 1:
                coarser = levels.visit(coarser, architecture.cycle)
            source = interpolation if architecture.tied else _tied_restriction(smoother, interpolation)
            kind = levels.CycleLevel if cyclic else levels.FeedForwardLevel
            stack.insert(0, kind(smoother, Restriction(source), interpolation, coarser))
        self.levels: Any = nn.ModuleList(stack)

    def correct(self, residual: Tensor) -> Tensor:
        return self.levels[0](residual)

    @torch.no_grad()
    def adopt(self, formed: Formed) -> Self:
        """Keep the matrices that the set-up has formed from these weights, instead of forming them again."""
        self._presume(self.assembly(), formed)
        return self

    def cycle_through(self, coarsenings: list[Coarsening], formed: Formed) -> Map:
        """The network, with gradients that pass its weights by and reach whatever they were computed from."""
        store: dict = {GRADIENTS: True}
        self._presume(store, formed)
        for level, step in zip(self.levels, coarsenings, strict=False):
            if isinstance(level.smoother, DampedJacobi) and step.omega is not None:
                presume(store, level.smoother.damping, value=step.omega)
        return self._bound(self.correct, store)

    def _presume(self, store: dict, formed: Formed) -> None:
        for layer, (kernel, matrix) in zip(self.coarse_operators, formed, strict=True):
            presume(store, layer.interpolation.matrix, self.dtype, value=kernel)
            presume(store, layer.matrix, self.dtype, value=matrix)

    def smooth_vectors(self) -> Tensor:
        if len(self.levels) == 1:
            return super().smooth_vectors()
        return restored(self.levels[0].interpolation.smooth.fine)

    def fundamental_kernels(self, dtype: torch.dtype) -> list[tuple[sparse.BlockMatrix, tuple[int, ...]]]:
        result: list = []
        for layer in self.coarse_operators:
            kernel = layer.interpolation.matrix(dtype)
            if result:
                kernel = sparse.product(above := result[-1][0], kernel, above.pattern.times(kernel.pattern))
            result.append((kernel, layer.colours))
        return result

    @torch.no_grad()
    def layer_table(self) -> list[dict[str, int]]:
        patterns = [self.operator.matrix(self.operator.dtype).pattern]
        for layer in self.coarse_operators:
            patterns.append(sparse.galerkin_patterns(patterns[-1], layer.interpolation.pattern, layer.colours)[1])
        return [self._table_row(*pair) for pair in zip(patterns, self.levels, strict=True)]

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {name: weight.detach() for name, weight in self._optional_weights().items()}
        for j, level in enumerate(self.levels[:-1]):
            layer = level.interpolation
            tensors |= saved.kernel_tensors(j, layer)
            tensors[f"{j}.smooth"], tensors[f"{j}.coarse"] = layer.smooth.fine, layer.smooth.coarse
        colours = [list(layer.colours) for layer in self.coarse_operators]
        return {**asdict(self.architecture), "colours": colours, "bits": torch.finfo(self.dtype).bits}, tensors

    @classmethod
    def restore(cls, operator: Operator, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        architecture = Architecture(*(settings[name] for name in ("method", "cycle", "tied", "constrained")))
        dtype, above, coarsenings = saved.saved_dtype(operator, settings), operator.matrix(operator.dtype), []
        for j, colours in enumerate(settings["colours"]):
            kernel, above = saved.checked_kernel(j, tensors, colours, above, dtype)
            smooth, coarse = restored(tensors[f"{j}.smooth"]), restored(tensors[f"{j}.coarse"])
            shapes = (kernel.pattern.height, *kernel.blocks.shape[1:]), (colours[-1], *above.blocks.shape[1:])
            if (smooth.shape, coarse.shape) != shapes or not smooth.dtype == coarse.dtype == dtype:
                raise InputError(f"the smooth fields of layer {j} do not fit its weights")
            coarsenings.append(Coarsening(kernel, tuple(colours), smooth, coarse))
        network = cls(operator, coarsenings, architecture, dtype)
        saved.fill(network._optional_weights(), tensors)
        return network

    def _optional_weights(self) -> dict[str, Tensor]:
        weights: dict[str, Tensor] = {}
        for j, level in enumerate(self.levels[:-1]):
            if isinstance(level.smoother, DampedJacobi):
                weights[f"{j}.omega"] = level.smoother.omega
            if level.restriction.free is not None:
                weights[f"{j}.restriction"] = level.restriction.free.weight
        return weights


@torch.no_grad()
def _tied_restriction(smoother: Smoother, interpolation: Interpolation) -> sparse.BlockMatrix:
    """A† (1 - D ω d⁻¹), written out."""
    dtype = restored(interpolation.weight).dtype
    operator, kernel, splitting = (
        smoother.operator.matrix(dtype),
        interpolation.matrix(dtype),
        smoother.splitting(dtype),
    )
    damped = sparse.product(splitting.matrix.with_blocks(-splitting.inverses), operator, operator.pattern)
    diagonal = sparse.uploaded(operator.pattern, "diagonal", operator.pattern.diagonal, damped.blocks)
    damped.blocks[diagonal] += torch.eye(*damped.blocks.shape[1:], dtype=dtype, device=diagonal.device)
    return sparse.adjoint(sparse.product(damped, kernel, operator.pattern.times(kernel.pattern)))
