"""Carrying a network over to a nearby operator."""

import torch

from torchmg import inputs
from torchmg.analysis.convergence import probe_iterations
from torchmg.coarsening import bootstrap
from torchmg.inputs import InputError
from torchmg.module import outside_inference
from torchmg.nn import Network
from torchmg.operators import Operator

GOOD_ENOUGH = 16
"""CG steps that an untrained network would not beat."""
PROBE_LIMIT = 60


@torch.no_grad()
@outside_inference()
def updated(network: Network, operator: Operator) -> Network:
    old = network.operator
    if not isinstance(operator, Operator) or _outline(operator) != _outline(old):
        raise InputError(f"update needs an operator with the lattice, group and device of {old!r}; use fit for another")
    operator = operator.constant()
    kept, shift = network.on(operator), operator.mass_above(old)
    if shift is not None and shift >= 0:
        return kept
    smooth = bootstrap.ritz(operator, network.smooth_vectors())
    if bootstrap.working_dtype(operator, "auto", smooth.relative_energy) == operator.exact_dtype:
        kept = network.on(operator, torch.float64)
    steps = probe_iterations(kept, PROBE_LIMIT if shift is not None else 2 * GOOD_ENOUGH)
    if steps <= GOOD_ENOUGH:
        return kept
    fresh = bootstrap.set_up(operator, network.architecture, "auto", inputs.generator(0), smooth.vectors)
    return fresh if probe_iterations(fresh, PROBE_LIMIT) <= steps else kept


def _outline(operator: Operator) -> tuple:
    matrix = operator.matrix(operator.dtype)
    return operator.kind, operator.field_shape, operator.device, operator.dtype.is_complex, matrix.quaternion
