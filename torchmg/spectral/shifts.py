"""(A + s)⁻¹ f for several shifts s, with derivatives.

The shifted systems count as one, whose fields have an axis for the shifts. Its derivatives are then solves of the same
kind, which pass through A's couplings only once. They mostly have right-hand sides that are multiples of each other,
so they share a Krylov space too. For an action (f, x) they are multiples of f, and their solutions are known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import torch
from torch import Tensor

from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.multishift import ShiftedPass
from torchmg.modules.base import detached, with_precision
from torchmg.modules.derived import constants, entry_point
from torchmg.nn import Network
from torchmg.operators import NativeOperator
from torchmg.operators.composite import Composite, Shifted
from torchmg.operators.cores import Core, core_of
from torchmg.runtime import transforms
from torchmg.runtime.inputs import Array, IndefiniteError
from torchmg.setup import policy
from torchmg.setup.families import family_of
from torchmg.setup.policy import cores, updates
from torchmg.solving import checked
from torchmg.solving.accuracy import norms_of
from torchmg.solving.errors import PRODUCT_ROUNDING, ErrorEstimate, Estimator, Evidence, Unknown
from torchmg.solving.gradients import differentiable_solution
from torchmg.solving.members import SEVERITY
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.request import Request
from torchmg.solving.route import Route, system_of
from torchmg.solving.side_by_side import columns_of
from torchmg.solving.solution import Solution
from torchmg.spectral.shared_space import Reached, Rival, SharedSpace

ASKEW = 0.1
"""Fields count as multiples of each other if they miss that by this share of the tolerance."""
BY_SHIFTS = "multi-shift CG"
BY_NETWORK = "multi-shift CG does not suit this shift, so it was solved on its own ({})"

Sighting = Callable[[float, float], None]
"""It is shown the lowest and the highest of the operator's eigenvalues that a Krylov space has revealed."""


@dataclass
class Resources:
    """What the solves for one operator share."""

    network: Network | None
    """One for the operator or its core, if it has been given or has become necessary."""
    seed: int
    sighting: Sighting | None = None


def solutions(
    operator: NativeOperator, f: Tensor, shifts: Tensor, request: Request, resources: Resources
) -> list[Solution]:
    """One for each shift, whose x has all derivatives."""
    each = PreconditionedOperator(torch.nn.Identity(), EachShift(operator, shifts))
    axis = f.ndim - len(operator.field_shape)
    rhs = f.unsqueeze(axis).expand(*f.shape[:axis], len(shifts), *f.shape[axis:])
    with constants():
        server = Server(detached(operator), transforms.values_of(shifts).tolist(), resources)
    whole = differentiable_solution(each, request, rhs, None, server)
    assert whole.errors is not None
    parts = (tensor.unbind(axis) for tensor in (whole.x, whole.residuals, whole.errors))
    return [
        replace(solution, x=x, residuals=residuals, errors=errors)
        for solution, x, residuals, errors in zip(server.first, *parts, strict=True)
    ]


class EachShift(Composite):
    """A + s on fields `(*batch, shifts, *field_shape)`. It can only be applied."""

    has_entries = False
    shifts: Tensor

    def __init__(self, parent: NativeOperator, shifts: Tensor) -> None:
        super().__init__(parent)
        self.register_buffer("shifts", shifts, False)

    @entry_point
    def forward(self, field: Array) -> Tensor:
        field = self.as_field(field, "field")
        return self._plus_the_shifts(self.parent(field), field)

    @entry_point
    def adjoint(self, field: Array) -> Tensor:
        """A general change of a matrix's entries is not Hermitian."""
        field = self.as_field(field, "field")
        return self._plus_the_shifts(self.parent.public.adjoint(field), field)

    def _plus_the_shifts(self, image: Tensor, field: Tensor) -> Tensor:
        shifts = self.split.shared(transforms.readable(self.shifts).to(field.device, image.dtype.to_real()))
        return image + shifts.view(-1, *[1] * len(self.field_shape)) * field


@dataclass(frozen=True)
class _Start:
    """What is known for one shift before its solution is checked."""

    x: Tensor
    history: list[float]
    has_converged: bool
    estimator: Estimator = field(default_factory=Unknown)


@dataclass(frozen=True)
class _ByGain:
    """The error is the residual times a factor, for each member of a batch, that CG's coefficients have shown."""

    gains: Tensor
    floors: Tensor
    needs_trail = False

    def __call__(self, route: Route, evidence: Evidence) -> ErrorEstimate:
        return ErrorEstimate(self.gains * norms_of(route.system.split, evidence.residual), floor=self.floors)


class Server:
    """It makes the solve and those for its derivatives, on constant values."""

    def __init__(self, operator: NativeOperator, shifts: list[float], resources: Resources) -> None:
        self.operator = operator
        self.shifts = shifts
        self.resources = resources
        self.shifted = [Shifted(operator, shift) for shift in shifts]
        self.order = sorted(range(len(shifts)), key=shifts.__getitem__)
        self.irregular = set(takewhile(self._needs_a_network, self.order))
        self.slow = set(self.irregular)
        """The shifts that get a network."""
        self.first: list[Solution] = []
        """The user's own solutions, which are for `first_rhs`."""
        self.first_rhs: Tensor | None = None

    @property
    def preconditioned(self) -> PreconditionedOperator:
        return PreconditionedOperator(torch.nn.Identity(), self.shifted[0])

    @constants()
    def solve(self, request: Request, rhs: Tensor, start: Tensor | None) -> Solution:
        axis = rhs.ndim - len(self.operator.field_shape) - 1
        fields = rhs.unbind(axis)
        request = replace(request, adjoint=False)
        starts = self._starts(fields, request)
        found = {index: self._finished(index, request, fields[index], starts.pop(index, None)) for index in self.order}
        results = [found[index] for index in range(len(fields))]
        whole = _joined(results, axis)
        if not self.first:
            self.first = [replace(result, x=x) for result, x in zip(results, whole.x.unbind(axis), strict=True)]
            self.first_rhs = fields[0].clone()
            return replace(whole, x=whole.x.clone())  # The user may change it in place.
        return whole

    def _core(self, index: int) -> Core | None:
        shifted = self.shifted[index]
        return core_of(shifted) or (Core(shifted) if shifted.has_entries else None)

    def is_singular(self, index: int) -> bool:
        core = self._core(index)
        return core is not None and core.operator.is_singular()

    def _needs_a_network(self, index: int) -> bool:
        """Plain steps cannot be trusted with zero modes, or with regions that are held loosely."""
        core = self._core(index)
        return core is not None and (self.is_singular(index) or policy.is_too_loose(core.operator))

    # Multi-shift CG

    def _starts(self, fields: Sequence[Tensor], request: Request) -> dict[int, _Start]:
        quick = [index for index in self.order if index not in self.slow]
        if not fields[0].numel():
            return {}
        if self.first_rhs is None:
            return self._shared(quick, fields[0], request)
        rtol = request.tolerance.relative(fields[0].dtype)
        if factors := self._multiples(fields, self.first_rhs, rtol):
            return {
                index: _Start(factors[index] * solution.x, [], solution.converged and index not in self.irregular)
                for index, solution in enumerate(self.first)
            }
        common = max(fields, key=lambda field: float(self.operator.split.max(field.abs().max())))
        if factors := self._multiples(fields, common, rtol):
            starts = self._shared(quick, common, request)
            return {index: replace(start, x=factors[index] * start.x) for index, start in starts.items()}
        return {index: start for one in quick for index, start in self._shared([one], fields[one], request).items()}

    def _multiples(self, fields: Sequence[Tensor], common: Tensor, rtol: float) -> list[Tensor]:
        """For each of the fields, the factor by which each of its columns is the common one. Empty if one is not."""
        if fields[0].shape[fields[0].ndim - common.ndim :] != common.shape:
            return []
        axes = tuple(range(bool(self.operator.layout.members) - len(self.operator.field_shape), 0))
        common = common.to(with_precision(common.dtype, torch.float64))

        def overlap(a: Tensor, b: Tensor) -> Tensor:
            return self.operator.split.sum((a.conj() * b).sum(dim=axes, keepdim=True))

        factors, square = [], overlap(common, common).real
        for given in fields:
            factor = overlap(common, given) / square.where(square > 0, 1)
            rest = given - factor * common
            if not (overlap(rest, rest).real <= (ASKEW * rtol * factor.abs()) ** 2 * square).all():
                return []
            factors.append(factor)
        return factors

    def _shared(self, indices: list[int], f: Tensor, request: Request) -> dict[int, _Start]:
        """Multi-shift CG for these ascending shifts, for as long as it is quicker than their networks would be."""
        if not indices:
            return {}
        layout = self.operator.layout
        columns = f.numel() // layout.size
        self.operator.require_memory(len(indices) * (3 * columns + 2 * layout.batch_size(f)), "these shifts")
        operators = [self.shifted[index] for index in indices]
        shifts = [self.shifts[index] for index in indices]
        space = SharedSpace(operators, shifts, self._rival(indices, columns), _plain_limit(request), self._watch)
        reached = dict(zip(indices, space.solve(f, request.tolerance), strict=True))
        self.slow.update(index for index, one in reached.items() if not one.converged)
        return {index: self._start_from(one) for index, one in reached.items()}

    def _start_from(self, reached: Reached) -> _Start:
        """Rounding spreads over all the modes of a member, and the lowest amplifies its share."""
        modes = columns_of(self.operator).size * self.operator.split.size
        floors = PRODUCT_ROUNDING * reached.conditions / modes**0.5
        return _Start(reached.x, reached.history, reached.converged, _ByGain(reached.gains, floors))

    def _rival(self, indices: list[int], columns: int) -> Rival | None:
        """None unless each of these shifts could have a network."""
        lightest, *others = map(self._core, indices)
        if lightest is None or not all(others):
            return None
        return Rival.of(lightest, columns, is_set_up=self.resources.network is not None)

    def _watch(self, shift: float, done: ShiftedPass) -> None:
        if done.status == "indefinite":
            raise IndefiniteError(f"the operator + {shift:g} is not positive definite: a field has negative energy")
        if self.resources.sighting is not None:
            for column in done.tridiagonals():
                if len(column.steps):
                    self.resources.sighting(*(value - shift for value in column.extremes()))

    # Each shift on its own

    def _finished(self, index: int, request: Request, f: Tensor, start: _Start | None) -> Solution:
        """It recomputes the residual, and goes on where multi-shift CG has fallen short."""
        core = self._core(index)
        x0 = None if start is None else start.x
        if core is None or not f.numel() or (start is not None and start.has_converged):
            request = replace(request, limit=_plain_limit(request) - (len(start.history) if start else 0))
            solution = self._by_plain_steps(index, request, f, x0, start.estimator if start else Unknown())
        else:
            solution = self._by_a_network(index, core, request, f, x0)
        if start is None or not start.history:
            return solution
        history = [1.0, *start.history[:-1], *solution.history]
        return replace(solution, iterations=len(history) - 1, history=history)

    def _by_plain_steps(
        self, index: int, request: Request, f: Tensor, x0: Tensor | None, estimator: Estimator
    ) -> Solution:
        operator = self.shifted[index]
        dtype = torch.promote_types(operator.exact_dtype, f.dtype)
        route = Route(operator.action(dtype).residual, [], system_of(operator, dtype), conjugate_gradients)
        return replace(checked.solve(operator, lambda: route, request, f, x0, (), lambda: estimator), choice=BY_SHIFTS)

    def _by_a_network(self, index: int, core: Core, request: Request, f: Tensor, x0: Tensor | None) -> Solution:
        """The lightest shift's network lends its weights to the others."""
        first = self.resources.network
        if first is None or not first.operator.is_like(core.operator):
            solves = len(self.slow) * core.solves * f.numel() // self.operator.layout.size
            network = policy.untrained(core.operator, self.resources.seed, max(solves, 1))
        elif updates.is_for(first, core.operator):
            network = first
        else:
            network = family_of(core.operator).at_mass(first, core.operator) or updates.updated(first, core.operator)
        by_core = cores.ByCore(self.shifted[index], core, network)
        solution = by_core.solve(request, f, x0)
        if first is None or network is first:
            self.resources.network = by_core.network
        choice = BY_NETWORK.format(by_core.network.extra_repr())
        return replace(solution, choice=choice, fallbacks=by_core.network.fallbacks + solution.fallbacks)


def _plain_limit(request: Request) -> int:
    """Plain steps are no passes of a network, so they count only against a limit that the caller has lowered."""
    return max(request.limit, policy.PLAIN_LIMIT) if request.limit >= Request.limit else request.limit


def _joined(results: list[Solution], axis: int) -> Solution:
    """The solutions as one, with an axis for the shifts."""
    worst = max(results, key=lambda result: (SEVERITY.index(result.status), result.residual))
    x, residuals, errors = (
        torch.stack([getattr(result, name) for result in results], dim=axis) for name in ("x", "residuals", "errors")
    )
    fallbacks = tuple(dict.fromkeys(text for result in results for text in result.fallbacks))
    return replace(worst, x=x, residuals=residuals, errors=errors, fallbacks=fallbacks)
