"""Iterates on a system whose rows have been scaled, until the residual is small enough without the scales."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Iteration, Pass, System, Watch


def judged_unscaled(
    iteration: Iteration, system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED
) -> Pass:
    """The `iteration`, with targets and norms in the units of `system.unscaled` residuals.

    It first aims at the same relative fall of its own residual. If that is too little, CG goes on without a restart.
    """
    if (unscaled := system.unscaled) is None:
        return iteration(system, residual, targets, limit, watch)

    norms = partial(sparse.norms, split=system.split)
    last: list[Tensor] = []

    def shortfall(running: Tensor) -> Tensor:
        outer = unscaled(running)
        last[:] = [norms(outer)]
        plain = (last[0] / targets).nan_to_num(0)
        return plain if watch.shortfall is None else torch.maximum(plain, watch.shortfall(outer))

    gains = (norms(residual) / norms(unscaled(residual))).nan_to_num(1)
    listed = gains.tolist()
    if watch.trail is not None:
        watch.trail.rescale(listed)
    done = iteration(system, residual, targets * gains, limit, replace(watch, shortfall=shortfall))
    history = [[norm / gain for norm, gain in zip(row, listed, strict=True)] for row in done.norms]
    if last and done.status == "converged":
        history[-1] = last[0].tolist()
    return replace(done, norms=history)
