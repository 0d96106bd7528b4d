"""Carrying a network over to a nearby operator."""

import math

import torch

from torchmg import inputs
from torchmg.analysis.convergence import probe_iterations
from torchmg.coarsening import SetUp, set_up, spectrum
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
    if not isinstance(operator, Operator) or _outline(operator) != _outline(old) or not operator.has_pattern_of(old):
        raise InputError(
            f"update needs an operator with the lattice or pattern, type and device of {old!r}; use fit for another"
        )
    operator = operator.constant()
    operator.check_hermitian()

    def fresh(smooth: torch.Tensor | None) -> Network:
        return set_up(operator, network.architecture, SetUp(), inputs.generator(0), smooth)

    if operator.matrix(operator.dtype).quaternion != old.matrix(old.dtype).quaternion:
        return fresh(None)
    shift = operator.mass_above(old)
    if shift is not None and shift >= 0:
        return network.on(operator)
    smooth = spectrum.ritz(operator, network.smooth_vectors())
    double = spectrum.working_dtype(operator, "auto", smooth.relative_energy) == operator.exact_dtype
    kept = network.on(operator, torch.float64 if double else None)
    steps = probe_iterations(kept, PROBE_LIMIT if shift is not None else 2 * GOOD_ENOUGH)
    if steps <= GOOD_ENOUGH:
        return kept
    rival = fresh(smooth.vectors)
    return rival if steps == math.inf or probe_iterations(rival, int(steps)) <= steps else kept


def _outline(operator: Operator) -> tuple:
    return operator.kind, operator.field_shape, operator.device, operator.dtype.is_complex
