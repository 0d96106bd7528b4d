"""The derivatives of the lowest modes.

By Hellmann and Feynman an eigenvalue changes by (v, dH v), so it has the first derivatives of (v, H v) with its mode v
held constant. Its second derivatives, like the first ones of v, would take a solve for each mode, and are refused.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmg.operators import NativeOperator, Staggered, Wilson
from torchmg.runtime import transforms
from torchmg.runtime.inputs import reals
from torchmg.spectral.modes import Modes

OF_VECTORS = "derivatives of the vectors of lowest_modes, only of its values; use vectors.detach() for constant modes"
SECOND = "second derivatives of lowest_modes"
NOT_CONVERGED = "derivatives of a result of lowest_modes that has not converged"
ROUNDINGS = 16
"""Two values of one level may differ by so many roundings, besides their residuals."""
ALONG_THE_MODE = 1e-6
"""A gradient counts as a multiple of its mode if all but this share of it is."""


def differentiable_modes(operator: NativeOperator, modes: Modes) -> Modes:
    """The same numbers, attached to all that the operator depends on."""
    if not (torch.is_grad_enabled() or transforms.active()):
        return modes
    quotients = _expectations(operator, modes.vectors)
    if not transforms.tracked(quotients):  # Only its result tells what a user's operator depends on.
        return modes
    if modes.converged:
        means = _means_within_levels(modes) @ quotients
        values = transforms.first_order_only(modes.values + (means - means.detach()), SECOND)
    else:
        values = transforms.refusing(modes.values, [quotients], NOT_CONVERGED)
    try:
        vectors = _Vectors.apply(modes.vectors, quotients)
    except NotImplementedError:
        return _InForwardMode(**{**vars(modes), "values": values})
    return replace(modes, values=values, vectors=vectors)


def _expectations(operator: NativeOperator, vectors: Tensor) -> Tensor:
    """(v, H v) for each field v, where H is the Hermitian operator whose modes were sought."""
    images = operator(vectors)
    if isinstance(operator, Wilson):
        images = operator.gamma5(images)
    left = images if isinstance(operator, Staggered) else vectors
    return (left.conj() * images).real.flatten(1).sum(dim=1)


def _means_within_levels(modes: Modes) -> Tensor:
    """The matrix that averages over values which their residuals cannot tell apart.

    The basis within such a level is arbitrary, and so is each (v, dH v). Their mean is not.
    """
    with transforms.outside():
        values, order = modes.values.sort()
        errors = modes.residuals[order] + ROUNDINGS * torch.finfo(values.dtype).eps * values.abs()
        begins_level = values - values.roll(1) > errors + errors.roll(1)
        levels = begins_level.cumsum(0)[order.argsort()]
        same = (levels[:, None] == levels).to(values.dtype)
        return same / same.sum(dim=1, keepdim=True)


class _Vectors(torch.autograd.Function):
    """The modes, which refuse every gradient but a real multiple of themselves.

    That is the gradient of (v, D v). It contributes nothing, since a mode keeps its length.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(vectors: Tensor, quotients: Tensor) -> Tensor:
        return vectors.clone()

    @staticmethod
    def setup_context(ctx: transforms.Context, arguments: tuple[Tensor, Tensor], _: Tensor) -> None:
        ctx.save_for_backward(*arguments)

    @staticmethod
    def backward(ctx: transforms.Context, gradient: Tensor) -> tuple[None, Tensor]:
        vectors, quotients = ctx.saved_tensors
        if transforms.is_legacy_batch(gradient):
            raise NotImplementedError(f"torchmg has no {OF_VECTORS}")
        modes, given = (reals(tensor).flatten(1) for tensor in (vectors, gradient))
        across = given - (modes * given).sum(dim=1, keepdim=True) * modes
        is_across = across.norm(dim=1) > ALONG_THE_MODE * given.norm(dim=1)
        with transforms.outside():
            if transforms.values_of(is_across, any_batch=True).any():
                raise NotImplementedError(f"torchmg has no {OF_VECTORS}")
        return None, transforms.refusing(torch.zeros_like(quotients), [quotients, gradient], SECOND)

    @staticmethod
    def jvp(ctx: transforms.Context, *_: Tensor) -> Tensor:
        raise NotImplementedError(f"torchmg has no {OF_VECTORS}")


class _InForwardMode(Modes):
    """Forward mode takes each derivative at once, wanted or not. So the vectors refuse theirs when they are read."""

    def __getattribute__(self, name: str) -> object:
        if name == "vectors" and transforms.active():
            raise NotImplementedError("torchmg has no derivatives of the vectors of lowest_modes, only of its values")
        return super().__getattribute__(name)
