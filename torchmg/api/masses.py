"""The same right-hand sides at several masses, for much less than a solve at each."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torchmg.api.fermions import with_fermion_mass
from torchmg.api.fitting import fit
from torchmg.api.one_call import effort
from torchmg.api.solver import Solver
from torchmg.modules.base import rebuilt
from torchmg.modules.derived import Kept, constants, entry_point, is_tracked
from torchmg.nn import Network
from torchmg.operators import CoupledOperator, as_native
from torchmg.operators.base import Adjoint
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup.updating import GOOD_ENOUGH
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.checked import Request
from torchmg.solving.solution import ConvergenceError, Solution, joined
from torchmg.spectral import shifts
from torchmg.split import shaped_like

TAKES = {"wilson": ("mass", "kappa", "mu"), "staggered": ("mass",)}
"""The arguments that can be varied for each kind of fermion. Any other operator takes mass2."""
DEPENDENT = 1e-14
"""Earlier solutions that differ by less than the square root of this count as linearly dependent."""

Values = Sequence[float | Tensor] | Tensor | None


@transforms.uncompiled
def solve_masses(
    operator: Any,
    f: Any,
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
    """
    solver = operator if isinstance(operator, Solver) else None
    if solver is not None and (not isinstance(solver.network, Network) or solver.given is not None):
        raise InputError("solve_masses needs a solver from fit, or an operator")
    inputs.choice(adjoint, (True, False), "adjoint")
    if isinstance(operator, Adjoint):  # The masses are those of D itself.
        operator, adjoint = operator.original, not adjoint
    own = as_native(operator if solver is None else solver.operator, "solve_masses")
    given = {"mass": mass, "kappa": kappa, "mu": mu, "mass2": mass2}
    name, operators = varied(own, {name: values for name, values in given.items() if values is not None})
    rhs, tolerance = own.as_field(f, "f"), Tolerance.checked(rtol, atol)
    own.split.check_finite(rhs, "f")
    inputs.integer(max_iterations, "max_iterations")
    options = {"rtol": rtol, "atol": atol, "max_iterations": max_iterations, "adjoint": adjoint}
    mass_values = [D.mu if name == "mu" else D.mass2 for D in operators]
    either_sign = name == "mu" or own.kind == "staggered"
    order = sorted(
        range(len(mass_values)), key=lambda index: abs(mass_values[index]) if either_sign else mass_values[index]
    )
    ascending, columns = [operators[index] for index in order], rhs.numel() // own.layout.size

    # Derivatives take solves of their own, which need a network.
    constant = not (transforms.active() or transforms.tracked(rhs) or any(map(is_tracked, operators)))
    plain = solver is None and constant and max_iterations >= Request.limit
    reached: Any = (shifts.by_shifts(ascending, rhs, tolerance, adjoint) if plain else None) or [None] * len(order)
    unfinished = sum(not (one and one.converged) for one in reached)

    def first_solver(D: CoupledOperator) -> Solver:
        if solver is not None:
            return solver if D.mass_above(own) == 0 else solver.update(D)  # type: ignore[arg-type]
        return fit(D, seed=seed, **{"steps": 0} if reached[0] else effort(columns * unfinished, max_iterations))

    chain, solutions = _Chain(rhs, options, first_solver), {}
    # After the lightest they go downwards: a heavier solution tells more about a lighter one than the reverse.
    for rank in (0, *range(len(order) - 1, 0, -1)):
        index = order[rank]
        solution = chain.solve(operators[index], mass_values[index], reached[rank])
        solution = solutions[index] = replace(solution, x=shaped_like(solution.x, f))
        operators[index] = ascending[rank] = None  # This frees its derived matrices, which are large.
        if throw and not solution.converged:
            raise ConvergenceError(solution, f"at {name} = {float(inputs.constant(given[name][index])):g}, ")  # type: ignore[index]
    return [solutions[index] for index in range(len(order))]


def varied(operator: Any, given: dict[str, Any]) -> tuple[str, list[Any]]:
    """The name of the one quantity that is `given`, and a twin of the operator for each of its values."""
    if not isinstance(operator, CoupledOperator):
        raise InputError(f"solve_masses needs an operator with a mass, and {type(operator.public).__name__} has none")
    names = TAKES.get(operator.kind, ("mass2",))
    if len(given) != 1 or not given.keys() <= set(names):
        raise InputError(
            f"give the values of {'exactly one of ' * (len(names) > 1)}{', '.join(names)} for {operator!r}"
        )
    ((name, values),) = given.items()
    if not (isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) == 1) or not len(values):
        raise InputError(f"{name} must be a list of numbers, not {values!r}")
    make: dict[str, Callable] = {
        "mass": lambda value: with_fermion_mass(operator, value, None),
        "kappa": lambda value: with_fermion_mass(operator, None, value),
        "mu": lambda value: operator.with_twist(value),  # type: ignore[operator]
        "mass2": operator.with_mass,
    }
    return name, [make[name](value) for value in values]


def _at_mass_of(operator: Any, network: Network) -> Network:
    """The same weights. Unless derivatives are wanted, its largest matrices are found from those that it has."""
    if transforms.active() or is_tracked(operator) or is_tracked(network.operator):
        return network.on(operator.own_copy(), shared=True)
    swaps: dict[int, Any] = {id(network.operator): operator.modelled_on(network.operator)}
    swaps |= {id(coarse._kept): Kept() for coarse in network.coarse_operators}
    twin = rebuilt(network, swaps)
    twin.coarse_operators[0].link(model=network.coarse_operators[0])
    return twin


class _Chain:
    """Solves one mass after another, each with the network of the first and the solutions of those before."""

    def __init__(self, f: Tensor, options: dict[str, Any], first_solver: Callable[[Any], Solver]) -> None:
        self.f, self.options, self.first_solver = f, options, first_solver
        self.solver: Solver | None = None
        self.earlier: list[tuple[float, Tensor]] = []
        self.overlaps: dict[tuple[int, int], Tensor] = {}

    def solve(self, operator: Any, mass_value: float, start: shifts.Reached | None) -> Solution:
        x0 = start.x if start else self._guess(operator, mass_value)
        if start and start.converged:  # This recomputes the residual, and takes further steps if rounding needs them.
            solution = self._by(fit(operator, solves=1), x0)
        elif self.solver is None:
            self.solver = self.first_solver(operator)
            solution = self._by(self.solver, x0)
        else:
            solution = self._by_earlier_network(self.solver, operator, x0)
        if solution.converged and not (start or transforms.active()):
            self.earlier.append((mass_value, solution.x.detach()))
        if not start:
            return solution
        choice = "multi-shift CG" + ", which was given up for one set-up" * (not start.converged)
        steps, history = len(start.history) + solution.iterations, [1.0, *start.history[:-1], *solution.history]
        return replace(solution, iterations=steps, history=history[-steps - 1 :], choice=choice)

    def _by(self, solver: Solver, x0: Tensor | None, **changes: Any) -> Solution:
        solution = solver.solve(self.f, x0=x0, throw=False, **self.options | changes)
        return replace(solution, fallbacks=tuple(dict.fromkeys(solver.fallbacks + solution.fallbacks)))

    def _by_earlier_network(self, solver: Solver, operator: Any, x0: Tensor | None) -> Solution:
        """`update` would try a Wilson network on noise first. Here the solve itself shows whether it will do."""
        limit, network = self.options["max_iterations"], solver.network
        if operator.kind != "wilson" or network.krylov_alone:
            return self._by(solver.update(operator), x0)
        first = self._by(Solver(_at_mass_of(operator, network)), x0, max_iterations=min(limit, GOOD_ENOUGH["wilson"]))
        if first.converged or first.iterations >= limit:
            return first
        rest = self._by(solver.update(operator), first.x.detach(), max_iterations=limit - first.iterations)
        return joined(first, rest)

    @entry_point
    @constants()
    def _guess(self, operator: Any, mass_value: float) -> Tensor | None:
        """Σ c_i x_i with Σ c_i = 1 leaves the residual Σ c_i (m_i - m) x_i, times i γ₅ for a twisted mass.

        So the overlaps of the x_i tell which c leaves the least, without a product with D.
        """
        if not self.earlier or not self.f.numel():
            return None
        size, count = operator.layout.size, len(self.earlier)

        def overlap(a: Tensor, b: Tensor) -> Tensor:
            rows = (inputs.reals(field.reshape(-1, size)).flatten(1).double() for field in (a, b))
            return operator.split.sum(torch.stack([*map(torch.dot, *rows)]))

        for i, j in combinations_with_replacement(range(count), 2):
            if (i, j) not in self.overlaps:
                self.overlaps[i, j] = self.overlaps[j, i] = overlap(self.earlier[i][1], self.earlier[j][1]).cpu()
        gram = torch.stack([self.overlaps[i, j] for i in range(count) for j in range(count)], dim=1)
        distances = gram.new_tensor([other - mass_value for other, _ in self.earlier])
        if not distances.all():
            return self.earlier[int(distances.abs().argmin())][1]
        gram = gram.view(-1, count, count) * distances * distances[:, None]
        gram.diagonal(dim1=1, dim2=2).mul_(1 + DEPENDENT)
        weights = torch.linalg.solve_ex(gram, torch.ones_like(gram[..., :1])).result[..., 0]
        left = 1 / weights.sum(dim=1)  # The square of the residual.
        useful = (left.abs() < overlap(self.f, self.f).cpu()) & weights.isfinite().all(dim=1)
        weights = (weights * left[:, None]).where(useful[:, None], 0).to(self.f.device)
        guess = torch.zeros_like(self.earlier[0][1], dtype=torch.promote_types(self.earlier[0][1].dtype, weights.dtype))
        for (_, x), weight in zip(self.earlier, weights.T, strict=True):
            guess.view(-1, size).addcmul_(x.reshape(-1, size), weight[:, None])
        return guess
