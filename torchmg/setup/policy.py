"""Solves with a network that is on trial, and gives way to a fuller set-up if it turns out too slow."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchmg.krylov.patience import Patience
from torchmg.modules.derived import constants, is_tracked
from torchmg.nn import Network
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.runtime import inputs, transforms
from torchmg.setup import updating
from torchmg.solving import gradients
from torchmg.solving.checked import Request
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.solution import Solution, joined

TELLING = 1e-5
"""A solve that reduces the residual by this factor has shown what the network is worth."""
LONGEST = 4
"""With restarts or a tight tolerance, a solve on trial may take at most so many times its allowance of iterations."""
PROBE_LIMIT = 200
PLAIN_LIMIT = 100_000
"""In place of the default limit, for plain Krylov steps that `fit` has chosen because it has no network to offer."""


def solution_of(solver: Any, request: Request, rhs: Tensor, start: Tensor | None) -> Solution:
    """As `gradients.solution_of`. It may replace the solver's network, and then goes on from the x that it has."""
    network, preconditioned = solver.network, solver._preconditioned()
    watched = isinstance(network, Network) and solver.given is None and request.iteration is None
    if (
        watched
        and network.krylov_alone
        and network.fallbacks
        and preconditioned.operator.split
        and request.limit == Request.limit
    ):
        request = replace(request, limit=PLAIN_LIMIT)
    if not watched or preconditioned.network is not network or (reserve := network.fallback_set_up()) is None:
        return gradients.solution_of(preconditioned, request, rhs, start)
    if network.krylov_alone and (transforms.active() or transforms.tracked(rhs) or is_tracked(preconditioned.operator)):
        solver.network = _replacement(network, reserve, "derivatives take solves of their own")
        return solution_of(solver, request, rhs, start)
    # Plain steps are no passes of a network, so they count only against a limit that the caller has lowered.
    uncounted = network.krylov_alone and request.limit >= Request.limit
    limit = LONGEST * reserve.allowance if uncounted else request.limit
    patient = replace(request, limit=limit, gives_up=Patience(reserve.allowance, reserve.guessing))
    first = gradients.solution_of(preconditioned, patient, rhs, start)
    if first.converged:
        if first.history[-1] < TELLING * first.history[0]:
            network.set_fallback(reserve.settled() if network.krylov_alone else None)
        return first
    left = request.limit - (0 if uncounted else first.iterations)
    if not left or (first.status == "stagnation" and not network.krylov_alone):
        return first
    ended = "was given up" if first.status == "step_limit" else f"ended with {first.status!r}"
    solver.network = _replacement(network, reserve, f"a solve {ended} after {first.iterations:,} iterations")
    usable = math.isfinite(first.residual) and first.status == "step_limit"
    rest = solution_of(solver, replace(request, limit=left), rhs, first.x.detach() if usable else start)
    return joined(first, rest)


@constants()
def _replacement(network: Network, reserve: FallbackSetUp, cause: str) -> Network:
    better = updating.set_up_again(network, reserve.changes, inputs.generator(network.seed))
    if "learner" in reserve.changes and not network.krylov_alone:
        steps = PreconditionedOperator(better, better.operator).probe(PROBE_LIMIT)
        if PreconditionedOperator(network, network.operator).probe(int(min(steps, PROBE_LIMIT))) < steps:
            network.set_fallback(None)
            return network
        better.fallbacks += (f"what the {network.written_by} learner wrote was discarded, because {cause}",)
        better.choice = network.choice
        return better
    before = network.extra_repr() if network.krylov_alone else "the quick set-up"
    after = "quick" if better.set_up_options["start"] == "quick" else "full"
    better.choice = f"the {after} set-up has taken the place of {before}, because {cause}"
    return better
