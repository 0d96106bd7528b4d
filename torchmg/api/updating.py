"""Carrying a network over to a nearby operator."""

import math
from collections.abc import Callable
from functools import partial

import torch

from torchmg import inputs
from torchmg.coarsening import SetUp, fermions, set_up, spectrum
from torchmg.inputs import InputError
from torchmg.module import outside_inference
from torchmg.nn import Network
from torchmg.operators import Dirac, Operator, Staggered

GOOD_ENOUGH = 16
"""CG steps that an untrained network would not beat."""
GOOD_ENOUGH_FOR_FERMIONS = {"wilson": 30, "staggered": 60}
PROBE_LIMIT = 60
UNRELATED = 0.02
"""If the smooth field's relative energy rises by more, neither it nor the kernels are of any use."""


@torch.no_grad()
@outside_inference()
def updated(network: Network, operator: Operator) -> Network:
    old = network.operator
    if not isinstance(operator, Operator) or _outline(operator) != _outline(old) or not operator.has_pattern_of(old):
        raise InputError(
            f"update needs an operator with the lattice or pattern, type and device of {old!r}; use fit for another"
        )
    operator = operator.constant()
    options, shift = SetUp(**network.set_up_options), operator.mass_above(old)

    def fresh(smooth: torch.Tensor | None = None) -> Network:
        return set_up(operator, network.architecture, options, inputs.generator(0), smooth)

    if isinstance(operator, Dirac):
        double = fermions.working_dtype(operator, options.precision) == operator.exact_dtype
        kept = network.on(operator, torch.float64 if double else None)
        if isinstance(operator, Staggered) and shift is not None and abs(operator.mass) >= abs(old.mass2):
            return kept
        enough = GOOD_ENOUGH_FOR_FERMIONS[operator.kind]
        return _better(kept, kept.probe(enough), enough, fresh)
    operator.check_hermitian()
    if operator.matrix(operator.dtype).quaternion != old.matrix(old.dtype).quaternion:
        return fresh()
    if shift is not None and shift >= 0:
        return network.on(operator)
    smooth = spectrum.ritz(operator, network.smooth_vectors())
    if smooth.relative_energy > spectrum.ritz(old, network.smooth_vectors()).relative_energy + UNRELATED:
        return fresh()
    double = spectrum.working_dtype(operator, options.precision, smooth.relative_energy) == operator.exact_dtype
    kept = network.on(operator, torch.float64 if double else None)
    steps = kept.probe(PROBE_LIMIT if shift is not None else 2 * GOOD_ENOUGH)
    return _better(kept, steps, GOOD_ENOUGH, partial(fresh, smooth.vectors))


def _better(kept: Network, steps: float, enough: int, fresh: Callable[[], Network]) -> Network:
    if steps <= enough:
        return kept
    rival = fresh()
    return rival if steps == math.inf or rival.probe(int(steps)) <= steps else kept


def _outline(operator: Operator) -> tuple:
    return operator.kind, operator.field_shape, operator.device, operator.dtype.is_complex
