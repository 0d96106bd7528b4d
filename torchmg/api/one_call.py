"""`solve`: a set-up and a solve in one call, with matrices and right-hand sides as SciPy takes them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchmg.api.fitting import fit
from torchmg.api.operators import operator_for
from torchmg.nn import Network
from torchmg.operators import Operator, as_native
from torchmg.operators.conversion import adjoint_of
from torchmg.operators.dirac import as_fermion
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup.policy.growth import growing_when_slow
from torchmg.solving.request import Request
from torchmg.solving.solution import ConvergenceError, Solution


@transforms.uncompiled
def solve(
    A: Any,
    f: Any,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    x0: Any = None,
    max_iterations: int = 1000,
    callback: Callable[[Any], object] | None = None,
    block_size: int = 1,
    near_null: Any = None,
    seed: int = 0,
    throw: bool = True,
    project: bool = False,
) -> Solution:
    """Solve A x = f in the cheapest way, until ‖f - A x‖ ≤ max(rtol ‖f‖, atol) holds for each right-hand side.

    It takes plain CG or BiCGStab, a network or a factorisation, switches if plain steps turn out slow, and grows a
    network that is slow; `solution.choice` tells. To solve again with the same A, keep the solver of
    `fit(A, solves=...)` instead.

    Args:
        A: A matrix that `as_operator` takes, SciPy's `LinearOperator`, or an operator.
        f: For a matrix, `(n,)` or `(n, k)` with a column for each right-hand side; for an operator, its fields. x is a
            NumPy array unless f is a tensor or x has derivatives.
        rtol: As for `Solver.solve`.
        atol: An absolute tolerance.
        x0: Where to start, shaped like f.
        max_iterations: The most passes of the network. Below the default, it is set up at once.
        callback: Called with the present x, shaped like f, after each iteration.
        block_size: As for `as_operator`.
        near_null: As for `as_operator`.
        seed: Fixes the set-up.
        throw: Raise `ConvergenceError` if the tolerance is missed. If False, return the best solution instead.
        project: If A is singular, drop the part of f along its zero modes, which gives the least-squares solution.
    """
    inputs.callback(callback, "callback")
    original = adjoint_of(as_fermion(A))  # D's own network serves D† best.
    operator = operator_for(A if original is None else original, "solve", block_size, near_null)
    in_columns = not isinstance(A, Operator)
    f, x0 = (given.toarray() if hasattr(given, "toarray") else given for given in (f, x0))
    if in_columns and isinstance(f, Tensor) and not isinstance(A, Tensor):
        operator = operator.to(f.device)
    rhs, start = (_as_fields(operator, given, name, in_columns) for given, name in ((f, "f"), (x0, "x0")))

    def as_given(x: Tensor) -> Any:
        x = x.mT.contiguous() if in_columns and x.ndim == 2 else x
        return x if isinstance(f, Tensor) or transforms.carries_derivative(x) else x.numpy(force=True)

    columns = math.prod(rhs.shape[: -len(operator.field_shape)])
    solver = fit(operator, seed=seed, **effort(columns, inputs.integer(max_iterations, "max_iterations")))
    if isinstance(solver.network, Network):
        growing_when_slow(solver.network, max(columns, 1))
    observe = callback and (lambda x: callback(as_given(x)))
    try:
        solution = solver.solve(
            rhs,
            rtol=rtol,
            atol=atol,
            x0=start,
            max_iterations=max_iterations,
            callback=observe,
            throw=throw,  # It also says whether the solves for derivatives may fall short.
            adjoint=original is not None,
            project=project,
        )
    except ConvergenceError as error:
        if not throw:  # The solve itself does not raise it then, so it came from the callback.
            raise
        solution = error.solution
    x, fallbacks = as_given(solution.x), tuple(dict.fromkeys(solver.fallbacks + solution.fallbacks))
    solution = replace(solution, x=x, fallbacks=fallbacks)
    if not isinstance(x, Tensor):
        figures = {name: getattr(solution, name).numpy(force=True) for name in ("residuals", "errors")}
        solution = replace(solution, **figures)
    if throw and not solution.converged:
        raise ConvergenceError(solution)
    return solution


def effort(columns: int, max_iterations: int) -> dict[str, Any]:
    """The arguments of `fit` for one solve. Few iterations can be met only by the full set-up."""
    return {"solves": max(columns, 1)} if max_iterations >= Request.limit else {"steps": 0}


def _as_fields(operator: Any, values: Any, name: str, in_columns: bool) -> Any:
    """The values as a batch of fields. They are checked here, so that bad input is found before the set-up is made."""
    if values is None and name == "x0":
        return None
    if (native := as_native(operator, "solve")).split:
        with native.split.together():
            inputs.check_finite(native.as_field(values, name), name)
        return values
    tensor = inputs.as_tensor(values, name)
    inputs.check_finite(tensor, name)
    tensor = tensor if isinstance(values, Tensor) else tensor.to(operator.device)
    if not in_columns:
        return tensor
    (size,) = operator.field_shape
    if tensor.ndim not in (1, 2) or len(tensor) != size:
        hint = f"; its right-hand sides are rows, so pass its transpose {name}.T" * (tensor.shape[1:] == (size,))
        raise InputError(f"{name} must have shape ({size},) or ({size}, k), not {tuple(tensor.shape)}{hint}")
    return tensor.mT if tensor.ndim == 2 else tensor
