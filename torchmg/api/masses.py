"""The same right-hand sides at several masses, for much less than a solve at each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchmg.api.fitting import fit
from torchmg.api.one_call import effort
from torchmg.api.solver import Solver
from torchmg.nn import Network
from torchmg.operators import CoupledOperator, NativeOperator, OperatorLike, as_native
from torchmg.operators.base import Adjoint
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.request import Request
from torchmg.solving.solution import ConvergenceError, Solution
from torchmg.spectral.masses import Chain
from torchmg.split import shaped_like

Values = Sequence[float | Tensor] | Tensor | None


@transforms.uncompiled
def solve_masses(
    operator: OperatorLike | Solver,
    f: inputs.Array,
    *,
    mass: Values = None,
    kappa: Values = None,
    mu: Values = None,
    mass2: Values = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iterations: int = 1000,
    seed: int = 0,
    throw: bool = True,
    adjoint: bool = False,
    project: bool = False,
) -> list[Solution]:
    """A solution for each mass, in the order given. Each is checked, and can be differentiated, as by `Solver.solve`.

    Staggered and Hermitian operators are solved by multi-shift CG, unless a set-up costs less. Otherwise one set-up at
    the lightest mass serves all, and each solve starts from the best combination of the earlier solutions.

    Args:
        operator: D, whose own mass is replaced. Or a solver from `fit`, whose set-up is then used.
        f: Fields `(*batch, *field_shape)`.
        mass: A fermion's masses.
        kappa: Or a Wilson fermion's hopping parameters.
        mu: Or its twisted masses.
        mass2: Or, for any other operator, what is added to its diagonal.
        rtol: As for `Solver.solve`.
        atol: An absolute tolerance.
        max_iterations: The most passes of the network for each mass. Below the default, it is set up at once.
        seed: Fixes the set-up.
        throw: Raise `ConvergenceError` if a tolerance is missed. If False, return the best solutions instead.
        adjoint: Solve with D† instead.
        project: At a mass that makes D singular, drop the part of f along its zero modes.
    """
    solver = operator if isinstance(operator, Solver) else None
    if solver is not None and (not isinstance(solver.network, Network) or solver.given is not None):
        raise InputError("solve_masses needs a solver from fit, or an operator")
    inputs.choice(adjoint, (True, False), "adjoint")
    if isinstance(operator, Adjoint):  # The masses are those of D itself.
        operator, adjoint = operator.original, not adjoint
    own = as_native(operator if solver is None else solver.operator, "solve_masses")
    own.refuse_batch("solve_masses")
    given = {"mass": mass, "kappa": kappa, "mu": mu, "mass2": mass2}
    name, operators = varied(own, {name: values for name, values in given.items() if values is not None})
    rhs, tolerance = own.as_field(f, "f"), Tolerance.checked(rtol, atol)
    own.split.check_finite(rhs, "f")
    inputs.integer(max_iterations, "max_iterations")

    def first_network(D: CoupledOperator, solves: int | None) -> Network:
        if solver is None:
            options = {"steps": 0} if solves is None else effort(solves, max_iterations)
            return fit(D, seed=seed, **options).network
        return solver.network if D.mass_above(solver.operator) == 0 else solver.update(D).network

    projects = bool(inputs.choice(project, (True, False), "project"))
    request = Request(None, tolerance, max_iterations, adjoint=bool(adjoint), projects=projects)
    request = replace(request, may_fall_short=not throw)
    chain = Chain(rhs, request, first_network)
    solutions = {}
    for index, solution in chain.solutions(operators, name, solver is None and max_iterations >= Request.limit):
        solutions[index] = replace(solution, x=shaped_like(solution.x, f))
        if throw and not solution.converged:
            raise ConvergenceError(solutions[index], f"at {name} = {float(inputs.constant(given[name][index])):g}, ")  # type: ignore[index]
    return [solutions[index] for index in sorted(solutions)]


def varied(operator: NativeOperator, given: dict[str, Any]) -> tuple[str, list[CoupledOperator]]:
    """The name of the one quantity that is `given`, and a copy of the operator for each of its values."""
    if not isinstance(operator, CoupledOperator):
        raise InputError(f"solve_masses needs an operator with a mass, and {type(operator.public).__name__} has none")
    names = operator.mass_names
    if len(given) != 1 or not given.keys() <= set(names):
        raise InputError(
            f"give the values of {'exactly one of ' * (len(names) > 1)}{', '.join(names)} for {operator!r}"
        )
    ((name, values),) = given.items()
    if not inputs.is_list(values) or not len(values):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    return name, [operator.at_mass(name, value) for value in values]
