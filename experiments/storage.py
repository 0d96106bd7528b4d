"""A part of `experiments.device`: what 16-bit storage does to iterations and errors, and how much memory it takes.

The CPU sets the networks up, and the reference back end solves with the same packed numbers that a GPU would read.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest import mock

import scipy.sparse.linalg
import torch
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark import fermions, flows, problems
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.operators import NativeOperator, as_native
from torchmg.solving import storage as rules
from torchmg.solving.checked import plain_krylov
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.sparse import compaction

HEADER = [
    *("operator", "change by rounding", "bits chosen", "iterations, 32 bits", "16 bits"),
    *("error, 32 bits", "16 bits", "copies, bytes a site"),
]


def storage(run: harness.Run) -> None:
    run.table("device-storage", HEADER, [[title, *_row(operator)] for title, operator in _operators(run)])


def _operators(run: harness.Run) -> Iterator[tuple[str, NativeOperator]]:
    for case in run.config.storage["lattices"]:
        field, make = case["field"], getattr(mg, case["operator"])
        links = run.links(**field)
        name = f"{harness.lattice_name(field['shape'])} {harness.group_name(field['group'])} `{case['operator']}`"
        for options in case["options"]:
            words = ", ".join(f"{key} {harness.setting(value)}" for key, value in options.items())
            if "distance" in options:
                options = {"mass": fermions.critical_mass(links) + options["distance"]}
            yield f"{name}, {words}", make(links, **options)
    for case in run.config.storage["matrices"]:
        problem = _problem(**case)
        yield problem.title, as_native(problem.operator(), "storage")


def _problem(problem: str, **options: Any) -> problems.Problem:
    if problem != "convection":
        return getattr(problems, problem)(**options)
    title = f"{harness.lattice_name(options['shape'])} convection, Péclet number {options['peclet']:g}"
    return problems.Problem(title, flows.convection(**options))


def _row(operator: NativeOperator) -> list[Any]:
    solver, f = mg.fit(operator, steps=0), harness.noise(operator)
    preconditioned = PreconditionedOperator.of(solver.network, solver.operator, "storage")
    with sparse.torch_backend():
        plain = solver.solve(f)
        with as_on_a_gpu(), _all_matrices(), constants():
            change, copies = rules.change_by_rounding(preconditioned)
            size = sum(_bytes_of(prepared.get(compaction.PACKED)) for prepared in copies.holders)
        with as_on_a_gpu(), constants():
            bits = 16 if rules.is_compact(preconditioned, adjoint=False) else 32
            solver.network.kept()[rules.VERDICT] = True
        with as_on_a_gpu(), _all_matrices():
            rounded = solver.solve(f)
    exact = _exact(operator, f)
    errors = [float((found.x - exact).norm() / exact.norm()) for found in (plain, rounded)]
    return [change, bits, plain.iterations, rounded.iterations, *errors, size / operator.layout.sites]


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Solves follow a GPU's rules, for matrices of any size."""
    with mock.patch.object(rules, "reads_copies", lambda operator: True), mock.patch.object(compaction, "SMALLEST", 1):
        yield


def _all_matrices() -> AbstractContextManager[int]:
    """Those of single real numbers are rounded too."""
    return mock.patch.object(compaction, "SMALLEST", 0)


def _bytes_of(copy: Any) -> int:
    if copy is None:
        return 0
    return copy.nbytes if isinstance(copy, Tensor) else sum(part.nbytes for part in copy)


def _exact(operator: NativeOperator, f: Tensor) -> Tensor:
    """A solution that owes nothing to the network. In four dimensions a factor would be too large."""
    if operator.grid is not None and len(operator.grid.shape) == 4:
        return plain_krylov(operator, f, rtol=1e-13).x
    matrix, rhs = operator.to_scipy().tocsc(), f.flatten().numpy()
    factor = scipy.sparse.linalg.splu(matrix)
    x = factor.solve(rhs)
    return torch.from_numpy(x + factor.solve(rhs - matrix @ x)).view(f.shape)
