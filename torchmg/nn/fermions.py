"""Networks for fermions. Their layers are boxes of sites, and they precondition the system on the even sites."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.krylov.gcr import gcr
from torchmg.krylov.problem import Map, System
from torchmg.module import assembled, derived, restored
from torchmg.nn import levels, reduction, saved
from torchmg.nn.aggregates import Boxes, CoarseDirac, Layer
from torchmg.nn.architecture import Architecture
from torchmg.nn.network import Network
from torchmg.nn.normal_levels import Chebyshev, Normal
from torchmg.nn.reduced_levels import Polynomial, ReducedLevel, Visit
from torchmg.nn.smoothers import Exact, GaussSeidel
from torchmg.nn.transfer import CoarseOperator, Interpolation, Restriction
from torchmg.operators import Dirac, Operator, Staggered
from torchmg.operators.even_odd import EvenOdd

MAX_DEGREE, MAX_WIDTH, MAX_DENSE = 64, 256, 4096


@dataclass(frozen=True)
class Smoothing:
    """The polynomials' `degrees` on the fundamental and on coarser layers, and the Krylov `steps` of a K-cycle's visit.

    `top` bounds the spectrum of a staggered D† D - m².
    """

    degrees: tuple[int, int]
    steps: int
    top: float = 0.0


def stacked_boxes(operator: Dirac, plan: Callable[[Layer], tuple[tuple[int, ...], int] | None]) -> list[Boxes]:
    """The steps down from the operator's lattice. `plan` gives a layer's boxes along each axis and their width."""
    components, pattern = math.prod(operator.field_shape) // operator.order.height, None
    if isinstance(operator, Staggered):
        layer = Layer(operator.grid.shape, operator.order.columns[: operator.evens], 1, components)
        pattern = operator.normal(operator.exact_dtype).pattern
    else:
        layer = Layer(operator.grid.shape, operator.order.columns, 2, components // 2)
    steps = []
    while choice := plan(layer):
        steps.append(layer.coarsened(*choice, swept=pattern))
        layer = steps[-1].coarse
        pattern = pattern and sparse.galerkin_patterns(pattern, steps[-1].pattern, layer.row_colours)[1]
    return steps


class FermionNetwork(Network):
    """`levels[j]` holds the weights of layer j. The last layer is solved exactly."""

    operator: Dirac
    levels: Any
    coarse_operators: Any

    def __init__(
        self,
        operator: Dirac,
        boxes: list[Boxes],
        kernels: list[sparse.BlockMatrix],
        architecture: Architecture,
        smoothing: Smoothing,
    ) -> None:
        super().__init__(operator, architecture, kernels[0].blocks.dtype)
        self.boxes, self.smoothing, self.hermitian = boxes, smoothing, False
        self.linear = self.linear or len(boxes) == 1
        operators, stack = self._layers([Interpolation(kernel) for kernel in kernels])
        self.coarse_operators, self.levels = nn.ModuleList(operators[1:]), nn.ModuleList(stack)

    def _layers(self, interpolations: list[Interpolation]) -> tuple[list, list]:
        """The operator and the level of each layer."""
        raise NotImplementedError

    def on_even_sites(self, residual: Tensor) -> Tensor:
        """An approximate S⁻¹."""
        return self.levels[0](residual)

    @derived
    def even_odd(self, dtype: torch.dtype) -> EvenOdd:
        return self.operator.even_odd(dtype)

    def correct(self, residual: Tensor) -> Tensor:
        even_odd = self.even_odd(residual.dtype)
        return even_odd.expand(self.on_even_sites(even_odd.reduce(residual)), residual)

    def cycle(self) -> Map:
        return self._bound(self.on_even_sites)

    def system(self, dtype: torch.dtype | None = None, *, fast: bool = True) -> System:
        return reduction.reduced_system(self.operator, self.cycle(), self.dtype if fast else self.operator.exact_dtype)

    def full_system(self, dtype: torch.dtype, *, fast: bool) -> System:
        return reduction.on_even_sites(self.operator, self.system(fast=fast))

    @property
    def system_sites(self) -> int:
        return self.operator.evens

    def as_fields(self, vectors: Tensor) -> Tensor:
        rows = vectors.reshape(-1, math.prod(self.operator.field_shape) // self.operator.order.height, vectors.shape[2])
        odd = rows.new_zeros((self.operator.order.height - len(rows), *rows.shape[1:]))
        return super().as_fields(torch.cat([rows, odd]))

    def layer_components(self, layer: int) -> int:
        return self.boxes[layer - 1].coarse.block

    def layer_rows(self, layer: int) -> int:
        return self.boxes[layer - 1].coarse.rows

    @torch.no_grad()
    def layer_table(self) -> list[dict[str, int]]:
        """Blocks are counted as if each had a fundamental site's size, so that they measure work."""
        unit = (math.prod(self.operator.field_shape) // self.operator.order.height) ** 2
        with assembled(self.assembly()):
            counts = [layer.matrix(self.dtype).blocks.numel() // unit for layer in self.coarse_operators]
        layers = [self.boxes[0].fine, *(step.coarse for step in self.boxes)]
        counts.insert(0, self.operator.order.height * (1 + self.operator.neighbours))
        colours = [1 + (self.operator.evens < self.operator.order.height), *(len(a.colours) - 1 for a in layers[1:])]
        return [
            {"sites": math.prod(layer.shape), "blocks": blocks, "colours": count, "weights": self._count(level)}
            for layer, blocks, count, level in zip(layers, counts, colours, self.levels, strict=True)
        ]

    @torch.no_grad()
    def step_sizes(self) -> dict[nn.Parameter, float]:
        """Kernels move by less the lower the lowest mode is: the optimiser's noise would otherwise lose it."""
        cycle, vector = self.cycle(), self.smooth_vectors()
        for _ in range(5):
            vector = cycle(sparse.scale(vector, sparse.dot(vector, vector).rsqrt()))
        share = self._tolerable_noise(float(sparse.dot(vector, vector).rsqrt()))
        return {weight: size * (share if weight.ndim > 1 else 0.5) for weight, size in super().step_sizes().items()}

    def _tolerable_noise(self, lowest: float) -> float:
        """As a share of the usual step, from an estimate of the lowest eigenvalue of S."""
        return min(20 * lowest, 1.0)

    def on(self, operator: Operator, precision: torch.dtype | None = None) -> Self:
        twin = super().on(operator, precision)
        twin.even_odd(twin.dtype)  # refuses a singular mass
        return twin

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {
            "method": "vcycle",
            "cycle": self.architecture.cycle,
            "boxes": [[list(step.coarse.shape), step.coarse.width] for step in self.boxes],
            "degrees": list(self.smoothing.degrees),
            "visit_steps": self.smoothing.steps,
            "top": self.smoothing.top,
            "bits": torch.finfo(self.dtype).bits,
        }
        return settings, {name: weight.detach() for name, weight in self._weights().items()}

    @classmethod
    def restore(cls, operator: Any, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        choices = iter(settings["boxes"])

        def plan(layer: Layer) -> Any:
            if (choice := next(choices, None)) is None:
                return None
            counts = tuple(inputs.integer(count, "a number of boxes", 1) for count in choice[0])
            fits = all(count <= extent for count, extent in zip(counts, layer.shape, strict=True))
            if not fits or inputs.integer(choice[1], "a width", 1) > min(layer.smallest_box(counts), MAX_WIDTH):
                raise InputError("the boxes of a layer do not fit the layer above")
            return counts, choice[1]

        boxes, dtype = stacked_boxes(operator, plan), saved.saved_dtype(operator, settings)
        fine, coarse, steps = (
            inputs.integer(n, "a degree", 1) for n in (*settings["degrees"], settings["visit_steps"])
        )
        if max(fine, coarse, steps) > MAX_DEGREE or boxes[-1].coarse.rows * boxes[-1].coarse.block > MAX_DENSE:
            raise InputError("the network's degrees or its last layer are too large")
        kernels = [restored(tensors[f"{j}.kernel"], dtype) for j in range(len(boxes))]
        if any(k.shape[1:] != (step.fine.block, step.coarse.block) for k, step in zip(kernels, boxes, strict=True)):
            raise InputError("the weights of a layer do not fit its boxes")
        matrices = [sparse.BlockMatrix(step.pattern, blocks) for step, blocks in zip(boxes, kernels, strict=True)]
        smoothing = Smoothing((fine, coarse), steps, inputs.number(settings["top"], "top"))
        network = cls(operator, boxes, matrices, Architecture(cycle=settings["cycle"]), smoothing)
        saved.fill(network._weights(), tensors)
        return network

    def _weights(self) -> dict[str, Tensor]:
        weights = {}
        for j, level in enumerate(self.levels[:-1]):
            weights[f"{j}.kernel"] = level.interpolation.weight
            weights |= {f"{j}.{name}": weight for name, weight in level.smoother.named_parameters()}
        return weights


class WilsonNetwork(FermionNetwork):
    """Galerkin coarsening of D itself, with even-odd polynomials on every layer."""

    iteration = staticmethod(gcr)

    def _layers(self, interpolations: list[Interpolation]) -> tuple[list, list]:
        operators: list[Any] = [self.operator]
        for interpolation, step in zip(interpolations, self.boxes, strict=True):
            operators.append(CoarseDirac(operators[-1], interpolation, step))
        coarser: nn.Module = levels.LastLevel(Exact(operators[-1]))
        stack = [coarser]
        for j in reversed(range(len(interpolations))):
            smoother = Polynomial(self.marker.new_ones(self.smoothing.degrees[j > 0] + 1))
            level = ReducedLevel(operators[j], smoother, interpolations[j], coarser)
            stack.insert(0, level)
            coarser = Visit(level, self.architecture.cycle, self.smoothing.steps)
        return operators, stack


class StaggeredNetwork(FermionNetwork):
    """Galerkin coarsening of D has spurious small eigenvalues, so this is a Hermitian cycle for D† D = m² S."""

    def _layers(self, interpolations: list[Interpolation]) -> tuple[list, list]:
        operators: list[Any] = [Normal(self.operator)]  # type: ignore[arg-type]
        for interpolation, step in zip(interpolations, self.boxes, strict=True):
            operators.append(CoarseOperator(operators[-1], interpolation, step.coarse.row_colours))
        coarser: nn.Module = levels.LastLevel(Exact(operators[-1]))
        stack, finest = [coarser], Chebyshev(operators[0], self.smoothing.degrees[0], self.smoothing.top, self.marker)
        for j in reversed(range(len(interpolations))):
            smoother: Any = GaussSeidel(operators[j]) if j else finest
            level = levels.CycleLevel(smoother, Restriction(interpolations[j]), interpolations[j], coarser)
            stack.insert(0, level)
            coarser = levels.visit(level, self.architecture.cycle)
        return operators, stack

    def _tolerable_noise(self, lowest: float) -> float:
        return min(10 * abs(self.operator.mass) * lowest**0.5, 0.15)

    def on_even_sites(self, residual: Tensor) -> Tensor:
        return sparse.scale(self.levels[0](residual), self.operator.mass**2)
