"""How well a solver's network does, as `fit` and `inspect` report it."""

import torchmg as mg
from torchmg.cli.report import Summary
from torchmg.solving.preconditioned import PreconditionedOperator

MOST_STEPS = 200


def rates_of(solver: mg.Solver) -> Summary:
    """A network for drift or waves may diverge on its own and still serve well. Its ρ then says nothing, so the Krylov
    steps that take noise down by 1e-8 are given too."""
    rate = mg.convergence(solver.network, operator=solver.given)
    steps: float | str | None = None
    if not rate.rho < 1:
        count = PreconditionedOperator.of(solver.network, solver.given, "inspect").probe(MOST_STEPS)
        steps = count if count <= MOST_STEPS else f"over {MOST_STEPS}"
    return {"rho": rate.rho, "tau": rate.tau, "krylov_steps": steps}
