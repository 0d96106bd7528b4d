"""A network maps the residual of a field to its correction."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Iteration, Map, System
from torchmg.module import Module, assembled, with_precision, without_autocast
from torchmg.nn.architecture import Architecture
from torchmg.operators.base import Operator

DIRECTIONS = 20
"""What CG remembers for a network that is not Hermitian. With one direction, a single slow mode would stall it."""


class Network(Module):
    """δξ = network(r), for fields `(*batch, *field_shape)`, computed in the precision of r or of the weights if higher.

    A subclass gives the methods that are not implemented here.
    """

    marker: Tensor
    iteration: Iteration = staticmethod(conjugate_gradients)
    """The Krylov method that suits `system`."""

    def __init__(self, operator: Operator, architecture: Architecture, precision: torch.dtype) -> None:
        super().__init__()
        # Follows casts, so that the precision is known even without weights.
        self.register_buffer("marker", torch.empty(0, dtype=precision.to_real(), device=operator.device), False)
        self.operator, self.architecture = operator, architecture
        self.set_up_options: dict[str, Any] = {}
        """With which `update` sets up again."""
        self.written_by: str | None = None
        """The name of the learner that wrote the kernels, if one did."""
        self.linear = architecture.cycle != "K"
        self.hermitian = self.linear and architecture.method == "vcycle"

    @staticmethod
    def given(value: Any, user: str) -> "Network":
        """`value`, which a caller passed to `user` as the network."""
        if not isinstance(value, Network):
            remedy = "pass its .network" if hasattr(value, "network") else "fit(D) makes a solver, which has one"
            raise InputError(f"{user} needs a network, not {type(value).__name__}; {remedy}")
        return value

    @property
    def dtype(self) -> torch.dtype:
        """The number type in which the solver runs this network: the operator's, in the precision of the weights."""
        return with_precision(self.operator.dtype, self.marker.dtype)

    @property
    def system_sites(self) -> int:
        """`system` works on so many of the operator's sites, which come first."""
        return self.operator.order.height

    def correct(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def smooth_vectors(self) -> Tensor:
        """Vectors near the lowest modes, as far as the network knows them."""
        return self.noise(1, inputs.generator(0), self.dtype)

    def first_kernel(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        """A¹"""
        return self.get_submodule("levels.0.interpolation").matrix(dtype)  # type: ignore[operator]

    def fundamental_kernels(self, dtype: torch.dtype) -> list[tuple[sparse.BlockMatrix, tuple[int, ...]]]:
        """A^[0j] for each coarse layer, with the colours of its sites."""
        raise inputs.InputError(f"a {self.extra_repr()} network has no sparse kernels")

    def step_sizes(self) -> dict[nn.Parameter, float]:
        """The scale on which each weight should move. A single damping factor acts everywhere, so it moves slowly."""
        weights = (weight for weight in self.parameters() if weight.requires_grad)
        return {
            weight: float(weight.detach().square().mean().sqrt()) * (1 if weight.ndim else 0.2) for weight in weights
        }

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Plain values and tensors from which `restore` builds this network again."""
        raise inputs.InputError(f"a {self.extra_repr()} network cannot be saved")

    @classmethod
    def restore(cls, operator: Operator, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """The inverse of `describe`, for untrusted arguments."""
        raise NotImplementedError

    def layer_table(self) -> list[dict[str, int]]:
        """For each layer its "sites", the "blocks" of its operator, its "colours" and its real "weights"."""
        raise NotImplementedError

    @staticmethod
    def _table_row(pattern: sparse.Pattern, level: nn.Module) -> dict[str, int]:
        return {
            "sites": pattern.height,
            "blocks": pattern.entries,
            "colours": len(pattern.colours or ()) - 1,
            "weights": Network._count(level),
        }

    @staticmethod
    def _count(level: nn.Module) -> int:
        return sum(weight.numel() for weight in level.parameters())

    def layer_rows(self, layer: int) -> int:
        return self.layer_table()[layer]["sites"]

    def layer_components(self, layer: int) -> int:
        return max(self.smooth_vectors().shape[1:])

    def interpolate(self, layer: int, vectors: Tensor) -> Tensor:
        """A^[0j]: vectors on layer j, carried to the fundamental lattice."""
        for j in reversed(range(layer)):
            vectors = self.get_submodule(f"levels.{j}.interpolation")(vectors)
        return vectors

    @torch.no_grad()
    def kernel(self, layer: int, site: int = 0) -> Tensor:
        """The first column of A^[0j]_zx for one x, as a field in z."""
        if not (0 < layer < len(self.layer_table()) and 0 <= site < self.layer_rows(layer)):
            raise inputs.InputError(f"there is no site {site} on a coarse layer {layer}")
        source = self.marker.new_zeros((self.layer_rows(layer), self.layer_components(layer), 1), dtype=self.dtype)
        source[site, 0] = 1
        return self.as_fields(self.interpolate(layer, source))[0]

    def noise(self, batch: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
        """Gaussian vectors of `system`."""
        return self.operator.noise(batch, generator, dtype)[: self.system_sites]

    def as_fields(self, vectors: Tensor) -> Tensor:
        return self.operator.unpack(vectors).reshape(-1, *self.operator.field_shape)

    def on(self, operator: Operator, precision: torch.dtype | None = None) -> Self:
        """A copy of these weights for another operator on the same lattice, which is not cast."""
        twin = copy.deepcopy(self, {id(self.operator): operator})
        if precision is not None:
            del twin.operator
            twin.to(precision.to_real()).operator = operator
        return twin

    def extra_repr(self) -> str:
        method, cycle, tied = self.architecture.method, self.architecture.cycle, self.architecture.tied
        return f"{cycle}-cycle" if method == "vcycle" else method + ("" if tied else ", free weights")

    def system(self, dtype: torch.dtype | None = None, *, fast: bool = True) -> System:
        """What Krylov methods work on: the operator in double precision, preconditioned by this network."""
        dtype = dtype or self.operator.exact_dtype
        precision = with_precision(dtype, self.dtype) if fast else dtype
        memory = 1 if self.hermitian or not self.linear else DIRECTIONS
        return System.of(self.operator.matrix(dtype), self.cycle(), precision, memory)

    @torch.no_grad()
    def probe(self, limit: int) -> float:
        """The Krylov steps that take noise down by 1e-8, or infinity if `limit` steps do not."""
        noise = self.noise(1, inputs.generator(0), self.operator.exact_dtype)
        done = self.iteration(self.system(), noise, 1e-8 * sparse.dot(noise, noise).sqrt(), limit)
        return len(done.norms) if done.status == "converged" else math.inf

    def full_system(self, dtype: torch.dtype, *, fast: bool) -> System:
        """D x = f itself, which for fermions `system` is not."""
        return self.system(dtype, fast=fast)

    def forward(self, residual: Any) -> Tensor:
        field = self.operator.as_field(residual, "residual")
        return self.operator.on_fields(self.on_vectors(), field, torch.promote_types(self.dtype, field.dtype))

    def on_vectors(self) -> Map:
        """The network as it is now, on vectors `(sites, components, batch)`."""
        return self._bound(self.correct)

    def cycle(self) -> Map:
        """The same on the vectors of `system`."""
        return self.on_vectors()

    def _bound(self, function: Map, store: dict | None = None) -> Map:
        store = self.assembly() if store is None else store

        def apply(residual: Tensor) -> Tensor:
            with assembled(store), without_autocast():
                return function(residual)

        return apply
