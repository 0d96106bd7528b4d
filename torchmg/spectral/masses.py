"""The same right-hand sides at one mass after another, each solve with the help of those before it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.derived import constants, entry_point, is_tracked
from torchmg.nn import Network
from torchmg.operators import CoupledOperator
from torchmg.runtime import inputs, transforms
from torchmg.setup import policy
from torchmg.setup.policy import updates
from torchmg.solving.request import Request
from torchmg.solving.solution import Solution
from torchmg.spectral import mass_shifts
from torchmg.spectral.shared_space import Reached

DEPENDENT = 1e-14
"""Earlier solutions that differ by less than the square root of this count as linearly dependent."""
FirstNetwork = Callable[[CoupledOperator, int | None], Network]
"""Sets up for an operator and a number of solves. Without a number the full set-up is wanted."""


class Chain:
    """Solves one mass after another, each with the network of the first and the solutions of those before."""

    def __init__(self, f: Tensor, request: Request, first_network: FirstNetwork) -> None:
        self.f = f
        self.request = request
        self.first_network = first_network
        self.network: Network | None = None
        self.earlier: list[tuple[float, Tensor]] = []
        self.overlaps: dict[tuple[int, int], Tensor] = {}

    def solutions(self, operators: list[CoupledOperator], name: str, by_shifts: bool) -> Iterator[tuple[int, Solution]]:
        """The index and the solution of each of the operators, which differ in the argument `name`.

        It empties the list, so that each operator's derived matrices, which are large, are freed once it is solved.
        Multi-shift CG is tried first if `by_shifts` allows it.
        """
        order = sorted(range(len(operators)), key=lambda index: operators[index].heaviness(name))
        waiting = {index: operators[index] for index in order}
        operators.clear()
        # Derivatives take solves of their own, which need a network.
        is_constant = transforms.are_constant(self.f) and not any(map(is_tracked, waiting.values()))
        found = None
        if by_shifts and is_constant:
            found = mass_shifts.by_shifts(list(waiting.values()), self.f, self.request.tolerance, self.request.adjoint)
        reached = dict(zip(order, found, strict=True)) if found else {}
        solves = None if reached else len(order) * self.f.numel() // waiting[order[0]].layout.size
        # After the lightest they go downwards: a heavier solution tells more about a lighter one than the reverse.
        for index in (order[0], *reversed(order[1:])):
            term = waiting[index].diagonal_term(name)
            yield index, self._solve(waiting.pop(index), term, reached.get(index), solves)

    def _solve(
        self, operator: CoupledOperator, mass_value: float, start: Reached | None, solves: int | None
    ) -> Solution:
        x0 = start.x if start else self._guess(operator, mass_value)
        if start and start.converged:  # This recomputes the residual, and takes further steps if rounding needs them.
            solution = self._by(policy.untrained(operator, solves=1), self.request, x0)
        elif self.network is None:
            solution, self.network = self._checked(self.first_network(operator, solves), self.request, x0)
        else:
            solution = updates.solve_at_mass(self.network, operator, self.request, self._by, x0)
        if solution.converged and not (start or transforms.active()):
            self.earlier.append((mass_value, solution.x.detach()))
        if not start:
            return solution
        choice = "multi-shift CG" if start.converged else "multi-shift CG, which was given up for one set-up"
        steps = len(start.history) + solution.iterations
        history = [1.0, *start.history[:-1], *solution.history]
        return replace(solution, iterations=steps, history=history[-steps - 1 :], choice=choice)

    def _by(self, network: Network, request: Request, x0: Tensor | None) -> Solution:
        return self._checked(network, request, x0)[0]

    @entry_point
    def _checked(self, network: Network, request: Request, x0: Tensor | None) -> tuple[Solution, Network]:
        solution, network = policy.solve(network, request, self.f, x0)
        for fallback in solution.fallbacks:
            inputs.warn(f"for {network.operator!r}, {fallback}")
        fallbacks = network.fallbacks + sparse.fallbacks_on(self.f.device) + solution.fallbacks
        return replace(solution, fallbacks=tuple(dict.fromkeys(fallbacks)), choice=network.choice), network

    @entry_point
    @constants()
    def _guess(self, operator: CoupledOperator, mass_value: float) -> Tensor | None:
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
