"""Systems with the same solution as D x = f, on which a Krylov method does better. They can be chained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from torch import Tensor

from torchmg.operators.definite import Reformulation

Inner_co = TypeVar("Inner_co", covariant=True)


class Equivalent(Protocol[Inner_co]):
    """If `inner` y = rhs(f), then x = solution(y, f) solves D x = f. All of these are vectors.

    The two residuals have about the same norm, so that a target for one serves for the other. Where rows are
    scaled they do not, and the `System` is told so.
    """

    @property
    def inner(self) -> Inner_co: ...

    def rhs(self, f: Tensor) -> Tensor:
        """It may be f itself, which an iteration will overwrite. `solution` must then not read f."""

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        """Without f, it gives the change of x for a change of y."""


@dataclass(frozen=True)
class Unchanged(Generic[Inner_co]):
    """The same right-hand side and solution, as for a singular operator that is grounded."""

    inner: Inner_co

    def rhs(self, f: Tensor) -> Tensor:
        return f

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        return y


@dataclass(frozen=True)
class Definite(Generic[Inner_co]):
    """Signs, scales and Dirichlet rows: A⁻¹ = G⁻¹ t (1 - C d⁻¹), in the terms of `operators.definite`."""

    inner: Inner_co
    form: Reformulation
    adjoint: bool
    """Whether the outer system is that of A†."""

    def rhs(self, f: Tensor) -> Tensor:
        return f if self.adjoint else self.form.eliminated(f) * self.form.factors

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        return self.form.eliminated(y * self.form.factors.conj(), adjoint=True) if self.adjoint else y


@dataclass(frozen=True)
class Gamma5(Generic[Inner_co]):
    """D† x = f is (γ₅ D† γ₅) γ₅ x = γ₅ f, and γ₅ D† γ₅ is a fermion operator again."""

    inner: Inner_co
    gamma5: Callable[[Tensor], Tensor]

    def rhs(self, f: Tensor) -> Tensor:
        return self.gamma5(f)

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        return self.gamma5(y)
