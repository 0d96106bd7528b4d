"""Functions of an operator: shifted inverses, powers, the determinant and the trace of the inverse."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchmg.api.fitting import fit
from torchmg.api.operators import operator_for
from torchmg.api.solver import Solver
from torchmg.modules.base import detached
from torchmg.modules.derived import constants, entry_point
from torchmg.nn import Network
from torchmg.operators import NativeOperator, OperatorLike, as_native
from torchmg.operators.conversion import to_be_solved
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.setup.policy import cores
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.request import Request
from torchmg.solving.solution import ConvergenceError, Solution
from torchmg.spectral import shifts as shifted
from torchmg.spectral.powers import Power, Range, power_of
from torchmg.spectral.shifts import Resources
from torchmg.spectral.traces.estimates import Job, Trace
from torchmg.split import shaped_like


@entry_point
def solve_shifts(
    operator: OperatorLike | Solver,
    f: Array,
    shifts: Sequence[float | Tensor] | Tensor,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iterations: int = 1000,
    seed: int = 0,
    throw: bool = True,
) -> list[Solution]:
    """(D + s)⁻¹ f for each shift s, in the order given. Each is checked and differentiable, as by `Solver.solve`.

    Multi-shift CG solves all at once. Shifts at which it is slower than a network get one, and each solution's `choice`
    says which it was. The solves for derivatives choose in the same way.

    Args:
        operator: A Hermitian D for which each D + s is positive, such as `normal()` of a fermion or of its `reduced()`.
            It may be matrix-free. Or its solver from `fit`, whose set-up is then used.
        f: Fields `(*batch, *field_shape)`.
        shifts: Real numbers, which may require a gradient.
        rtol: As for `Solver.solve`.
        atol: An absolute tolerance.
        max_iterations: The most passes of a network for each shift. A limit below the default also applies, separately,
            to the steps of multi-shift CG before them.
        seed: Fixes a set-up.
        throw: Raise `ConvergenceError` if a tolerance is missed. If False, return the best solutions instead.
    """
    own, resources = _positive(operator, seed, "solve_shifts")
    values = _checked_shifts(shifts)
    request = Request(None, Tolerance.checked(rtol, atol), inputs.integer(max_iterations, "max_iterations"))
    request = replace(request, may_fall_short=not throw)
    solutions = shifted.solutions(own, _checked_field(own, f), values, request, resources)
    solutions = [replace(solution, x=shaped_like(solution.x, f)) for solution in solutions]
    for shift, solution in zip(transforms.as_list(values), solutions, strict=True):
        if throw and not solution.converged:
            raise ConvergenceError(solution, f"at the shift {shift:g}, ")
        for fallback in solution.fallbacks:
            inputs.warn(f"at the shift {shift:g}, {fallback}")
    return solutions


@entry_point
def power(
    operator: OperatorLike | Solver,
    f: Array,
    exponent: float,
    *,
    spectrum: Sequence[float] | None = None,
    rtol: float | None = None,
    max_iterations: int = 1000,
    seed: int = 0,
) -> Power:
    """D^exponent f, as the `.x` of the result, by a rational approximation and `solve_shifts`.

    x can be differentiated with respect to f and D's couplings. For f from `torch.randn`, the exponent -1/2 gives a
    sample of the Gaussian field with the covariance D⁻¹. A medium's fixed sites are no unknowns, and x is 0 there.

    Args:
        operator: A positive definite D, or its solver, as for `solve_shifts`.
        f: Fields `(*batch, *field_shape)`.
        exponent: Any real number.
        spectrum: (lowest, highest): a range that holds D's eigenvalues. An eigenvalue that shows up outside it is an
            error. It fixes the approximation, as a reversible trajectory needs. By default the range is estimated,
            which takes up to a few solves.
        rtol: The relative error of the approximation, and the tolerance of the solves. By default 1e-8, or the
            rounding of single precision if D and f are in that.
        max_iterations: As for `solve_shifts`.
        seed: Fixes the estimate of the range, and a set-up.
    """
    own, resources = _positive(operator, seed, "power")
    request = Request(None, Tolerance.checked(rtol, 0), inputs.integer(max_iterations, "max_iterations"))
    exponent = inputs.number(exponent, "exponent")
    result = power_of(own, _checked_field(own, f), exponent, _checked_range(spectrum), request, resources)
    for fallback in result.fallbacks:
        inputs.warn(fallback)
    return replace(result, x=shaped_like(result.x, f))


@entry_point
def logdet(operator: OperatorLike | Solver, *, probes: int = 32, rtol: float | None = None, seed: int = 0) -> Trace:
    """log |det D|, as the `.value` of the result, with its standard `.error`.

    It is exact, with an exact gradient, up to 1024 unknowns and wherever D is solved by a factorisation. Otherwise the
    value and the gradient are unbiased estimates, each from noise of its own. The gradient takes `probes` solves.
    A medium's fixed sites are left out.

    Args:
        operator: D, or its solver. It need not be Hermitian. A batch of operators gets a value for each member.
        probes: The work, as so many probes that are followed to convergence. From 16 on, most of it goes to many more
            probes with fewer steps.
        rtol: That of the solves for the gradient, which go to 1e-4 at least.
        seed: Fixes the noise and a set-up. Give each step of a training another.
    """
    return _job(operator, probes, rtol, seed, "logdet").log_determinant()


@entry_point
def trace_inverse(
    operator: OperatorLike | Solver, *, probes: int = 32, rtol: float | None = None, seed: int = 0
) -> Trace:
    """tr D⁻¹, as the `.value` of the result, with its standard `.error`. It is real if a symmetry of D makes it so.

    It is exact where `logdet` is. Otherwise the value and the gradient are unbiased estimates, each from noise of its
    own. The gradient takes twice `probes` solves.

    Args:
        operator: Any D that `solve` takes, or its solver, or a batch of operators.
        probes: The work, as so many solves. From 16 on, most of it goes to single passes of the network, which serve
            as control variates, and to the lowest modes if those dominate.
        rtol: That of the solves. They go to 1e-4 at least, since their error would be a bias.
        seed: As for `logdet`.
    """
    return _job(operator, probes, rtol, seed, "trace_inverse").trace_of_inverse()


def _job(given: OperatorLike | Solver, probes: int, rtol: float | None, seed: int, user: str) -> Job:
    operator = _operator_of(given, user)
    probes, seed = inputs.integer(probes, "probes", 1), inputs.integer(seed, "seed")

    @cache
    def solver() -> Solver:
        return given if isinstance(given, Solver) else fit(operator.public, solves=probes, steps=0, seed=seed)

    return Job(operator, solver, Solver, probes, Tolerance.checked(rtol, 0).rtol, seed)


def _operator_of(given: OperatorLike | Solver, user: str) -> NativeOperator:
    return as_native(given.operator if isinstance(given, Solver) else to_be_solved(operator_for(given, user)), user)


def _positive(given: OperatorLike | Solver, seed: int, user: str) -> tuple[NativeOperator, Resources]:
    """The operator, which must be Hermitian, and what its solves start with."""
    operator = _operator_of(given, user)
    with constants():
        if not detached(operator).is_nearly_hermitian():
            raise InputError(
                f"{user} needs a Hermitian, positive operator, and {operator.public!r} is none; D.normal() is"
            )
        resources = Resources(None, inputs.integer(seed, "seed"))
        if not isinstance(given, Solver):
            return operator, resources
        if cores.serves(given.network, operator):
            return operator, replace(resources, network=cores.for_core(given.network, operator))
        if not isinstance(given.network, Network) or given.given is not None:
            raise InputError(f"{user} needs a solver from fit, or an operator")
        return operator, replace(resources, network=detached(given.network))


def _checked_field(operator: NativeOperator, f: Array) -> Tensor:
    field = operator.as_field(f, "f")
    operator.split.check_finite(field, "f")
    return field


def _checked_shifts(shifts: Sequence[float | Tensor] | Tensor) -> Tensor:
    if not inputs.is_list(shifts) or not len(shifts):
        raise InputError(f"shifts must be a list of numbers, not {shifts!r}")
    for shift in shifts:
        inputs.number(inputs.constant(shift), "each shift")
    if isinstance(shifts, Tensor):
        return shifts.double() if transforms.carries_derivative(shifts) else transforms.values_of(shifts).double()
    return torch.stack([torch.as_tensor(shift, dtype=torch.float64, device="cpu").reshape(()) for shift in shifts])


def _checked_range(spectrum: Sequence[float] | None) -> Range | None:
    if spectrum is None:
        return None
    inputs.refuse_derivative(spectrum, "spectrum")
    if not inputs.is_list(spectrum) or len(spectrum) != 2:
        raise InputError(f"spectrum must be two numbers, the lowest and the highest eigenvalue, not {spectrum!r}")
    lowest, highest = (inputs.number(end, "each end of spectrum", positive=True) for end in spectrum)
    if lowest > highest:
        raise InputError(f"spectrum must have the lowest eigenvalue first, not {spectrum!r}")
    return lowest, highest
