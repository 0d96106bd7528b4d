"""The networks that `fit` builds, from the same parts that users have."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.modules.base import Module, reachable, rebuilt, with_precision
from torchmg.modules.derived import Kept, constants, derived, entry_point
from torchmg.nn import fusion
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp, Hierarchy
from torchmg.nn.layer import Layer, checked_part, is_hermitian
from torchmg.nn.levels import EvenOdd, KrylovSteps, Level, Sequence, Unpreconditioned
from torchmg.nn.smoothers import DampedJacobi, Exact, GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.operators import NativeOperator, Operator
from torchmg.operators.even_odd import Schur
from torchmg.runtime.inputs import InputError
from torchmg.split import keeps_split

REVISITED_SITES = 64
"""W- and K-cycles visit smaller layers once: a second visit there gains nothing, and doubles the number of calls."""


class Levels(nn.ModuleList):
    def __setitem__(self, index: int, module: nn.Module) -> None:
        raise TypeError("the levels are linked to each other; replace a level's smoother or coarser instead")


class Network(Layer):
    """δξ = network(r), computed in the precision of r or of the weights if higher. It owns its operator.

    `levels[j]` holds the weights of layer j, down to the last smoother. In a unigrid, `levels[j - 1]` is layer j.
    """

    precision: Tensor
    root: nn.Module
    levels: Any
    coarse_operators: Any
    for_earlier_state: Callable[..., "Network | None"] | None = None
    """If an earlier release set this network up differently, it gives the one that such a `state_dict` belongs to."""
    choice: str | None = None
    """What `fit` chose for the number of solves, and why."""
    seed = 0
    _reserve: FallbackSetUp | None = None

    def __init__(self, hierarchy: Hierarchy, root: nn.Module, levels: list[nn.Module]) -> None:
        Module.__init__(self)
        operator = self.operator = hierarchy.operator
        precision = torch.empty(0, dtype=hierarchy.dtype.to_real(), device=operator.device)
        self.register_buffer("precision", precision, persistent=False)  # It follows casts, even without weights.
        self.architecture, self.visit_steps = hierarchy.architecture, hierarchy.visit_steps
        self.set_up_options: dict[str, Any] = {}
        """The options with which `update` sets up again."""
        self.written_by, self.fallbacks = hierarchy.written_by, tuple(hierarchy.fallbacks)
        # Each level is listed once, by its index, instead of ever deeper inside the one above.
        for module in list(root.modules()):
            Module.link(module, **{name: child for name, child in module._modules.items() if child in levels})  # type: ignore[arg-type]
        self.levels, self.coarse_operators = Levels(levels), nn.ModuleList(hierarchy.coarse)
        if root in levels:
            self.link(root=root)
        else:
            self.root = root
        self.wiring_as_built = self.wiring()

    @staticmethod
    def given(value: Any, user: str) -> "Network":
        """`value`, which a caller passed to `user`, who needs to know its layers."""
        if not isinstance(value, Network):
            remedy = "pass its .network" if hasattr(value, "network") else "a solver from fit(D) has one"
            raise InputError(f"{user} needs a network that fit has built, not {type(value).__name__}; {remedy}")
        value.operator.split.refuse(user)
        return value

    @property
    def dtype(self) -> torch.dtype:
        """The number type in which the solver runs this network: the operator's, in the precision of the weights."""
        return with_precision(self.operator.dtype, self.precision.dtype)

    @property
    def hermitian(self) -> bool:
        return is_hermitian(self.root)

    @property
    def interpolations(self) -> list[Interpolation]:
        return [layer.interpolation for layer in self.coarse_operators]

    def bind(self, dtype: torch.dtype) -> Map:
        return fusion.on_vectors(self.root, self.operator.layout, dtype)

    @keeps_split
    @entry_point
    def forward(self, residual: Any) -> Tensor:
        field = self.operator.as_field(residual, "residual")
        field = field.to(torch.promote_types(self.dtype, field.dtype))
        return self.root(field).to(field.dtype)

    def _adapt_to(self, state: dict[str, Any], prefix: str, structures: dict[str, Any], path: str) -> None:
        own = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}

        def fits(network: Network) -> bool:
            shapes = [
                {k: v.shape for k, v in weights if k.endswith("interpolation.weight")}
                for weights in (own.items(), network.named_parameters())
            ]
            same = (structures.get(path + name) in (None, here) for name, here in network._structures().items())
            return shapes[0] == shapes[1] and all(same)

        if self.for_earlier_state and (other := self.for_earlier_state(self, own, fits)):
            other.set_up_options, other.written_by = self.set_up_options, self.written_by
            for name in ("operator", "root", "levels", "coarse_operators"):
                self._modules.pop(name, None), vars(self).pop(name, None)
            self._modules.update(other._modules)
            vars(self).update({name: value for name, value in vars(other).items() if not name.startswith("_")})
            self._kept, self.for_earlier_state = Kept(), None

    @derived
    def kept(self) -> dict[str, Any]:
        """A cache that is emptied whenever a weight or a coupling changes."""
        return {}

    @property
    def krylov_alone(self) -> bool:
        return isinstance(self.levels[0], Unpreconditioned) if self.levels else False

    @constants()
    def set_fallback(self, reserve: FallbackSetUp | None) -> None:
        self._reserve = reserve
        if reserve is not None and not self.krylov_alone:
            self.kept()["on trial"] = True

    def fallback_set_up(self) -> FallbackSetUp | None:
        """What may replace this network. Weights that anyone has changed since the set-up are never replaced."""
        if self._reserve is None:
            return None
        with constants():
            return self._reserve if self.krylov_alone or self.kept().get("on trial") else None

    def wiring(self) -> list[str]:
        """A description of its parts and their settings, apart from the smoothers, which shows whether it is still as
        built."""
        skipped = [getattr(level, "smoother", None) for level in self.levels]
        parts = reachable(self.root, lambda part: not (isinstance(part, Operator) or part in skipped))
        listed = [part for part in parts if not (isinstance(part, Operator) or part in skipped)]
        unused = [part for part in self.interpolations if part not in listed]
        return sorted(f"{type(part).__module__} {type(part).__name__} {part.extra_repr()}" for part in listed + unused)

    def on(self, operator: NativeOperator, precision: torch.dtype | None = None, *, shared: bool = False) -> Self:
        """A copy of these weights, or if `shared` the same weights, for another operator on the same lattice."""
        swaps = {id(self.operator): operator, id(self.operator.public): operator.public}
        twin = rebuilt(self, swaps) if shared else copy.deepcopy(self, swaps)
        if precision is not None:
            twin.levels.to(precision.to_real())
            twin.precision = twin.precision.to(precision.to_real())
        return twin

    def near_null_vectors(self) -> Tensor | None:
        """Vectors near the lowest modes, as far as the network knows them."""
        if self.architecture.method == "unigrid" and self.interpolations:
            last = self.interpolations[-1].matrix(self.dtype)
            units = torch.eye(last.block_shape[1], last.blocks.shape[2], dtype=self.dtype, device=self.operator.device)
            return sparse.multiply(last, units.repeat(last.pattern.width, 1, 1))
        known = self.interpolations[0].near_null if self.interpolations else None
        return None if known is None else known.vectors()[0]

    def fundamental_weights(self, dtype: torch.dtype) -> list[tuple[sparse.BlockMatrix, Any]]:
        """The paper's A^[0j] for each coarse layer, with the colours of its sites."""
        result: list = []
        for interpolation in self.interpolations:
            matrix = interpolation.matrix(dtype)
            if result and self.architecture.method != "unigrid":
                matrix = sparse.product(above := result[-1][0], matrix, above.pattern.times(matrix.pattern))
            result.append((matrix, interpolation.colours))
        return result

    @constants()
    def kernel(self, layer: int, site: int = 0) -> Tensor:
        """The first column of the paper's kernel A^[0j]_zx for one x, as a field in z."""
        self.operator.split.refuse("kernel")
        path, layout = self.interpolations[: max(layer, 0)], self.operator.layout
        if not (0 < layer == len(path) and 0 <= site < path[-1].coarse.sites):
            raise InputError(f"there is no site {site} on a coarse layer {layer}")
        vector = self.precision.new_zeros((path[-1].coarse.sites, path[-1].coarse.components, 1), dtype=self.dtype)
        vector[site, 0] = 1
        for interpolation in reversed(path[-1:] if self.architecture.method == "unigrid" else path):
            vector = sparse.multiply(interpolation.matrix(self.dtype), vector)
        return layout.unpack(layout.padded(vector))[0]

    @constants()
    def layer_table(self) -> list[dict[str, int]]:
        """For each layer its "sites", the "blocks" of its operator, its "colours" and its real "weights".

        A fermion's blocks are counted as if each had a fundamental site's size, so that they measure work.
        """
        holders = self.root.stages if isinstance(self.root, Sequence) else self.levels
        return [
            dict(zip(("sites", "blocks", "colours"), self._counts(operator), strict=True))
            | {"weights": sum(map(_weights_in, holder.modules()))}
            for operator, holder in zip((self.operator, *self.coarse_operators), holders, strict=True)
        ]

    def _counts(self, operator: Any) -> tuple[int, int, int]:
        """The sites, blocks and colours of a layer on all ranks. No message is needed, so one rank alone can print
        them."""
        sites = operator.layout.sites * operator.split.size
        if self.operator.fermion and operator in self.coarse_operators:
            step = operator.interpolation.aggregates
            blocks = (
                step.couplings.entries
                * step.fine.split.size
                * step.coarse.block**2
                // self.operator.layout.components**2
            )
            return len(step.coarse.sites) * operator.split.size, blocks, len(step.coarse.colours) - 1
        if self.operator.fermion:
            return sites, sites * (1 + operator.neighbours), 1 + (operator.evens < operator.layout.sites)
        if not operator.has_entries:
            return sites, 0, 0
        pattern = operator._stencil.pattern if operator.split else operator.matrix(self.dtype).pattern
        return sites, pattern.entries * operator.split.size, len(pattern.colours or ()) - 1

    def extra_repr(self) -> str:
        method, cycle, tied = self.architecture.method, self.architecture.cycle, self.architecture.tied
        if self.krylov_alone:
            krylov = "CG" if not self.operator.fermion or self.operator.reduced().is_hermitian() else "BiCGStab"
            return f"{'Jacobi-preconditioned' if self.levels[0].jacobi else 'plain'} {krylov}"
        if not self.operator.has_entries and not self.coarse_operators:
            return type(self.root).__name__
        return f"{cycle}-cycle" if method == "vcycle" else method + ("" if tied else ", free weights")


def _weights_in(module: nn.Module) -> int:
    """The number of weights that the module itself holds, on all ranks together."""
    ranks = module.split.size if isinstance(module, Interpolation) else 1
    return ranks * sum(weight.numel() for weight in module.parameters(recurse=False))


def build(hierarchy: Hierarchy) -> Network:
    """The network of the hierarchy's architecture."""
    architecture, fine = hierarchy.architecture, hierarchy.operator

    def smoother_for(operator: NativeOperator, j: int) -> nn.Module:
        if architecture.smoother is not None:
            return checked_part(architecture.smoother(operator.public), "what smoother returns")
        if hierarchy.smoothers is not None:
            return hierarchy.smoothers(operator, j).to(hierarchy.dtype.to_real())
        if architecture.method != "feedforward":
            return GaussSeidel(operator)
        jacobi, omega = DampedJacobi(operator).to(hierarchy.dtype.to_real()), hierarchy.steps[j].omega
        return jacobi if omega is None else jacobi.with_damping(omega)

    if hierarchy.krylov_alone:
        alone = Unpreconditioned(fine.reduced(), fine.row_weights() is not None)
        return Network(hierarchy, EvenOdd(fine, alone) if fine.fermion else alone, [alone])
    if architecture.method == "unigrid":
        pairs = zip(hierarchy.interpolations, hierarchy.coarse, strict=True)
        levels: list[Any] = [Level(fine, None, up, GaussSeidel(coarse, backward=True)) for up, coarse in pairs]
        for level in levels[-1:]:
            level.requires_grad_(False)  # Its weights are the lowest mode, which an optimiser's noise would only spoil.
        return Network(hierarchy, Sequence(fine, GaussSeidel(fine, backward=True), *levels), levels)

    # A fermion's last layer is small, and any other has only uncoupled sites, which one sweep solves.
    last = hierarchy.coarsest
    coarser = Exact(last) if fine.fermion else GaussSeidel(last) if last.has_entries else smoother_for(last, 0)
    levels = [coarser]
    for j, operator in reversed(list(enumerate(hierarchy.relaxed))):
        coarser = _level(architecture, operator, smoother_for(operator, j), hierarchy.interpolations[j], coarser)
        levels.insert(0, coarser)
        cycle = architecture.cycle if j and (fine.fermion or operator.layout.sites >= REVISITED_SITES) else "V"
        if cycle == "W":
            coarser = Sequence(operator, coarser, coarser)
        elif cycle == "K":
            coarser = KrylovSteps(operator, coarser, hierarchy.visit_steps)
        if isinstance(operator, Schur):
            coarser = EvenOdd(operator.parent, coarser)
    return Network(hierarchy, coarser, levels)


def _level(architecture: Architecture, operator: Any, smoother: Any, interpolation: Any, coarser: nn.Module) -> Level:
    options: dict[str, Any] = {"sweeps": architecture.sweeps}
    if architecture.method == "feedforward":
        options["smoothing"] = "before" if architecture.tied else "beside"
    elif not operator.is_hermitian():
        options["smoothing"] = "after"  # Without symmetry to keep, smoothing once is the better use of the work.
    if not architecture.tied:
        options["restriction"] = free = Restriction(_tied_restriction(operator, smoother, interpolation))
        free.fine, free.coarse = interpolation.fine, interpolation.coarse
    return Level(operator, smoother, interpolation, coarser, **options)


@torch.no_grad()
def _tied_restriction(operator: NativeOperator, smoother: Any, interpolation: Interpolation) -> sparse.BlockMatrix:
    """A† (1 - D ω d⁻¹) written out, which is what tied weights amount to with damped Jacobi."""
    matrix, weights = operator.matrix(interpolation.dtype), interpolation.matrix(interpolation.dtype)
    omega = float(smoother.omega) if isinstance(smoother, DampedJacobi) else 0.0
    jacobi = sparse.block_diagonal(-omega * sparse.Splitting.of(matrix).inverses, matrix.quaternion)
    left = sparse.product(jacobi, matrix, matrix.pattern).shifted(1.0)
    if left.quaternion != weights.quaternion:
        left, weights = left.expanded(), weights.expanded()
    return sparse.adjoint(sparse.product(left, weights, matrix.pattern.times(weights.pattern)))
