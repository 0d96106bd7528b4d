"""A status for each member of a batch of operators, so that one that fails does not take the others with it.

A Krylov method stops for all columns when one breaks down. The members are then solved in smaller and smaller groups,
with zeros in the other columns, until each group converges or is one member.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmg.krylov.problem import Status, Watch
from torchmg.solving.batch import Batch, Outcome
from torchmg.solving.verdict import Verdict

SEVERITY: Sequence[Status] = ("converged", "stagnation", "step_limit", "breakdown", "indefinite")

Solve = Callable[[Batch, Tensor | None], tuple[Tensor, Outcome]]
"""Solves a batch from a start."""


def solved_apart(solve: Solve, batch: Batch, start: Tensor | None) -> tuple[Tensor, Outcome]:
    """The batch has a column for each member."""
    return _solved(solve, batch, start, [*range(batch.rhs.shape[2])])


def _solved(solve: Solve, batch: Batch, start: Tensor | None, group: list[int]) -> tuple[Tensor, Outcome]:
    x, outcome = solve(batch, start)
    if outcome.status == "converged":
        return x, outcome
    spent = outcome.history
    outcome = replace(outcome, verdict=_without_warnings(outcome.verdict, len(outcome.residuals)))
    failed = [member for member in group if outcome.statuses[member] != "converged"]
    passed = [member for member in group if outcome.statuses[member] == "converged"]
    steps_left = batch.request.limit + 1 - len(spent)
    if len(group) == 1:
        return x, replace(outcome, statuses=[outcome.status] * len(outcome.statuses))
    if not failed:  # The result could not be rounded, and nothing tells for which member.
        failed, passed = passed, []
    groups = [passed]  # They go on alone, since their errors have yet to be judged.
    if outcome.status != "step_limit":
        groups += [failed] if passed else [failed[: len(failed) // 2], failed[len(failed) // 2 :]]
    request = replace(batch.request, limit=max(steps_left, 0), improves_the_start=False)
    for members in filter(None, groups):
        is_taken = torch.zeros(x.shape[2], dtype=torch.bool, device=x.device)
        is_taken[members] = True
        part = replace(batch, rhs=batch.rhs * is_taken, request=request, watch=_filling_in(batch, x, is_taken))
        found, result = _solved(solve, part, x, members)
        x = found.where(is_taken, x)
        outcome = _merged(outcome, result, is_taken, spent)
    status = max((outcome.statuses[member] for member in group), key=SEVERITY.index)
    return x, replace(outcome, status=status, history=[*outcome.history[:-1], float(outcome.residuals.max())])


def _filling_in(batch: Batch, x: Tensor, is_taken: Tensor) -> Watch:
    """A callback sees the members outside the group as they were."""
    return batch.watch.through(lambda part: part.where(is_taken, x))


def _without_warnings(verdict: Verdict | None, count: int) -> Verdict:
    """A member that has not converged needs no warning about its error."""
    return Verdict([torch.nan] * count if verdict is None else verdict.errors, [])


def _merged(whole: Outcome, part: Outcome, is_taken: Tensor, spent: list[float]) -> Outcome:
    """With the columns of a group that has gone on after the steps `spent`."""
    taken = is_taken.tolist()

    def chosen(own: list, others: list) -> list:
        return [new if takes else old for takes, new, old in zip(taken, own, others, strict=True)]

    assert whole.verdict is not None
    old, new = whole.verdict, part.verdict or _without_warnings(None, len(taken))
    verdict = Verdict(
        chosen(new.errors, old.errors),
        old.excessive + new.excessive,
        [*old.untrusted_times, *new.untrusted_times],
        old.doubt or new.doubt,
    )
    history = max(whole.history, spent + part.history[1:], key=len)
    residuals = part.residuals.where(is_taken.cpu(), whole.residuals)
    statuses = chosen(part.statuses, whole.statuses)
    return Outcome(residuals, whole.status, history, whole.fallbacks + part.fallbacks, verdict, statuses)
