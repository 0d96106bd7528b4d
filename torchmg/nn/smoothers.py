"""Local relaxation on one layer. Every smoother is called as `smoother(rhs, start=None, reverse=False)`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.krylov.problem import Map
from torchmg.modules.base import Following, detached, set_weight
from torchmg.modules.derived import constants, derived, entry_point, weight_of
from torchmg.nn.layer import Layer
from torchmg.operators import OperatorLike
from torchmg.operators.layout import join
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.split import keeps_split

JACOBI_DAMPING = 0.8
"""The best damping for smoothing the two-dimensional Laplacian, 4/5."""
MAX_DEGREE = 64
ESTIMATE_STEPS, ESTIMATE_MARGIN = 16, 1.1
"""Arnoldi's estimate of the largest eigenvalue is from below, and after so many steps within a few percent."""
FOLLOWED = "followed_"


class Smoother(Layer):
    @property
    def hermitian(self) -> bool:
        return True

    def options(self) -> dict[str, int | bool]:
        """The keywords that make a smoother of the same shape."""
        return {}

    @keeps_split
    @entry_point
    def forward(self, rhs: Array, start: Array | None = None, reverse: bool = False) -> Tensor:
        """One step on D x = rhs, from `start` or from zero. With `reverse` it is the adjoint step."""
        rhs, layout = self._as_field(rhs, "rhs"), self.operator.layout
        if start is None:
            return layout.on_fields(partial(self.bind(rhs.dtype), reverse=reverse), rhs, rhs.dtype)
        start = self._as_field(start, "start")
        if start.shape != rhs.shape:
            raise InputError(f"start must be shaped like rhs, {tuple(rhs.shape)}, not {tuple(start.shape)}")
        dtype = torch.promote_types(rhs.dtype, start.dtype)
        step = self.bind(dtype)
        pairs = zip(layout.batches(rhs), layout.batches(start, like=rhs), strict=True)
        pieces = [step(layout.pack(b, dtype), start=layout.pack(x, dtype), reverse=reverse) for b, x in pairs]
        return join([*map(layout.unpack, pieces)], rhs, dtype, rhs.shape)

    def _weight(self, values: Array) -> Tensor:
        with transforms.outside():
            return torch.as_tensor(values, dtype=self.operator.dtype.to_real(), device=self.operator.device)

    def _stepwise(
        self, correct: Callable[[Tensor, Tensor | None], Tensor], dtype: torch.dtype
    ) -> Callable[..., Tensor]:
        """The step that is `correct(residual, start)` in either direction."""
        residual = self.operator.grounded().action(dtype).residual
        return lambda rhs, start=None, reverse=False: correct(rhs if start is None else residual(start, rhs), start)

    def _require_diagonal(self) -> None:
        if not self.operator.has_diagonal():
            raise self.operator._no_entries()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.options().items())


class FollowingSmoother(Smoother, Following):
    """A smoother with a positive number that the caller may give as a tensor which requires a gradient."""

    def _follows(self, name: str, given: float | Tensor) -> bool:
        """If it is such a tensor, the attribute `name` is read from it from now on."""
        if not (isinstance(given, Tensor) and transforms.carries_derivative(given)):
            return False
        inputs.number(inputs.constant(given), name, positive=True)
        self.register_buffer(FOLLOWED + name, given, persistent=False)
        return True

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        if (followed := vars(self).get("_buffers", {}).get(FOLLOWED + name)) is None:
            return super().__getattr__(name)
        return transforms.readable(followed).reshape(()).to(self.operator.device, torch.float64)

    def _callers_tensors(self) -> dict[str, Tensor]:
        return {name: t for name, t in self._buffers.items() if name.startswith(FOLLOWED) and t is not None}


class DampedJacobi(FollowingSmoother):
    """x ← x + ω d⁻¹ (rhs - D x), where d is the part of D within sites.

    Args:
        operator: D.
        omega: Where the damping ω starts. It is a parameter, so training adjusts it. A tensor that requires a
            gradient is followed instead, and gets the gradient.
    """

    weight_names = ("omega",)
    omega: Tensor

    def __init__(self, operator: OperatorLike, omega: float | Tensor = JACOBI_DAMPING) -> None:
        super().__init__(operator)
        self._require_diagonal()
        if not self._follows("omega", omega):
            self.omega = nn.Parameter(self._weight(inputs.number(omega, "omega", positive=True)))

    def with_damping(self, omega: Tensor) -> "DampedJacobi":
        del self.omega
        set_weight(self, "omega", omega)
        return self

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        inverse, omega = self.operator.inverse_diagonal(dtype), self.operator.split.shared(self.omega)
        return self._stepwise(lambda residual, start: _added(start, omega, inverse(residual)), dtype)


class GaussSeidel(Smoother):
    """One sweep through the colours of the sites, each solving its own equations; `reverse` takes them backward.

    It has no weights: a learned over-relaxation stays near 1 and gains nothing.

    Args:
        operator: D.
        backward: Swaps the two directions.
    """

    def __init__(self, operator: OperatorLike, *, backward: bool = False) -> None:
        super().__init__(operator)
        self._require_diagonal()
        self.backward = bool(inputs.choice(backward, (True, False), "backward"))

    @property
    def hermitian(self) -> bool:
        return (self.operator.layout.sites == 1 and not self.operator.split) or len(self._masks()) == 1

    def options(self) -> dict[str, int | bool]:
        return {"backward": self.backward}

    @derived
    def splitting(self, dtype: torch.dtype) -> sparse.Splitting | None:
        """What the compiled sweeps need, if they apply: a matrix of whole sites that is sorted by colour."""
        matrix = self.operator.matrix(dtype) if self.operator.has_entries and not self.operator.split else None
        is_swept = matrix is not None and (matrix.hermitian or not self.operator.fermion)
        return sparse.Splitting.of(matrix) if matrix and is_swept and matrix.pattern.colours else None

    @derived
    def _masks(self) -> list[Tensor]:
        with constants():
            colours = torch.from_numpy(self.operator.colours()).to(self.operator.device)
            return [colours == colour for colour in range(int(self.operator.split.max(colours.max())) + 1)]

    @derived
    def _stages(self, dtype: torch.dtype) -> list[sparse.split_relaxation.Stage]:
        return sparse.split_relaxation.stages_of(self.operator.matrix(dtype), self.operator.stages() or ())

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        if self.operator.stages():
            stages = self._stages(dtype)
            return lambda rhs, start=None, reverse=False: sparse.split_relaxation.sweep(
                stages, rhs, start, reverse != self.backward
            )
        splitting, residual = self.splitting(dtype), self.operator.grounded().action(dtype).residual
        if splitting is None:
            return partial(self._by_masks, residual, self.operator.inverse_diagonal(dtype), self._masks())

        def sweep(rhs: Tensor, start: Tensor | None = None, reverse: bool = False) -> Tensor:
            if reverse != self.backward:
                return sparse.sweep_up(splitting, rhs, start)
            if start is None:
                return sparse.sweep_down(splitting, rhs)[0]
            return sparse.add(start, sparse.sweep_down(splitting, residual(start, rhs))[0])

        return sweep

    def _by_masks(
        self,
        residual: Callable,
        inverse: Map,
        masks: list,
        rhs: Tensor,
        start: Tensor | None = None,
        reverse: bool = False,
    ) -> Tensor:
        def sweep() -> Tensor:
            x, way = torch.zeros_like(rhs) if start is None else start, -1 if reverse != self.backward else 1
            return sparse.sweep_by_masks(lambda x: residual(x, rhs), inverse, masks[::way], x)

        return sparse.eagerly(sweep)


class Chebyshev(FollowingSmoother):
    """A polynomial in d⁻¹ D, by a two-term recurrence whose `steps` and `momenta` are parameters.

    They start from Lottes' Chebyshev smoother of the fourth kind, which needs only the top of the spectrum.

    Args:
        operator: D, which may be matrix-free.
        degree: Products with D in a step from a start.
        top: A bound on the spectrum. By default it is estimated, once. A tensor that requires a gradient is
            followed, and gets the gradient.
        jacobi: Whether to divide by the diagonal d. By default yes, if the operator has one.
    """

    weight_names = ("steps", "momenta", "top")
    top: Tensor

    def __init__(
        self, operator: OperatorLike, degree: int = 3, *, top: float | Tensor | None = None, jacobi: bool | None = None
    ) -> None:
        super().__init__(operator)
        index = np.arange(inputs.integer(degree, "degree", 1, MAX_DEGREE))
        self.jacobi = (
            self.operator.has_diagonal()
            if inputs.choice(jacobi, (None, True, False), "jacobi") is None
            else bool(jacobi)
        )
        if self.jacobi:
            self._require_diagonal()
        self.steps = nn.Parameter(self._weight((8 * index + 4) / (2 * index + 3)))
        self.momenta = nn.Parameter(self._weight((2 * index - 1) / (2 * index + 3))[1:].clone())
        if top is None:
            self.register_buffer("top", self._weight(self._estimate()))
        elif not self._follows("top", top):
            self.register_buffer("top", self._weight(inputs.number(top, "top", positive=True)))

    def options(self) -> dict[str, int | bool]:
        return {"degree": len(self.steps), "jacobi": self.jacobi}

    def estimate_top(self) -> None:
        """Finds the top of the spectrum again, for an operator that has become another. A computed one stays."""
        if "top" in self._buffers:
            self.top.copy_(self._weight(self._estimate()))

    def _estimate(self) -> float:
        with constants():
            operator = detached(self.operator)
            start = operator.noise(1, inputs.generator(0), operator.exact_dtype)
            times = operator.grounded().action(start.dtype).times
            inverse = operator.inverse_diagonal(start.dtype) if self.jacobi else sparse.copy
            top = dominant_mode(lambda x: inverse(times(x)), lambda x: x, start, ESTIMATE_STEPS, operator.split)[0]
            slope, offset = (1.0, 0.0) if self.jacobi else operator.mass_dependence()
        if not 0 < top < np.inf:
            raise InputError(
                "Chebyshev finds no top of the spectrum: the operator or its diagonal is zero, or not finite"
            )
        return (ESTIMATE_MARGIN * top - offset) / float(slope)

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        slope, offset = (1.0, 0.0) if self.jacobi else self.operator.mass_dependence()
        shared = self.operator.split.shared
        first, *steps = shared(self.steps).double() / (slope * shared(self.top).double() + offset)
        scaled = self.operator.inverse_diagonal(dtype) if self.jacobi else lambda residual: residual
        residual_of, momenta = self.operator.grounded().action(dtype).residual, shared(self.momenta).unbind()

        def correct(residual: Tensor, start: Tensor | None) -> Tensor:
            move = sparse.scale(scaled(residual), first)
            x = move if start is None else sparse.add(start, move)
            for step, momentum in zip(steps, momenta, strict=True):
                residual = residual_of(move, residual)
                move = sparse.combine(sparse.scale(scaled(residual), step), momentum, move)
                x = sparse.add(x, move)
            return x

        return self._stepwise(correct, dtype)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        if f"{prefix}steps" in state and "top" in self._buffers:
            state.setdefault(f"{prefix}top", self.top)  # The first release kept it outside the state_dict.
        super()._load_from_state_dict(state, prefix, *others)


class Polynomial(Smoother):
    """z ← z + Σ_i c_i K^i r for a Schur complement S = 1 - K. With all c_i = 1 it is red-black Gauss-Seidel."""

    weight_names = ("coefficients",)

    def __init__(self, operator: OperatorLike, degree: int) -> None:
        super().__init__(operator)
        self.coefficients = nn.Parameter(self._weight(np.ones(inputs.integer(degree, "degree", 1, MAX_DEGREE) + 1)))

    def options(self) -> dict[str, int | bool]:
        return {"degree": len(self.coefficients) - 1}

    @derived
    def _constants(self) -> list[float]:
        return transforms.as_list(weight_of(self, "coefficients"))

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        reduction = self.operator.parent.reduction(dtype)  # type: ignore[union-attr,operator]
        if reduction.similar is not None and transforms.are_constant(self.coefficients):
            return self._stepwise(partial(reduction.polynomial, self._constants()), dtype)
        return self._stepwise(partial(reduction.weighted_powers, self.operator.split.shared(self.coefficients)), dtype)


def _added(start: Tensor | None, factor: Tensor, step: Tensor) -> Tensor:
    return sparse.scale(step, factor) if start is None else sparse.combine(start, factor, step)
