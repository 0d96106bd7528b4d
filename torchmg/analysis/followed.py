"""The tensors with derivatives that a measurement depends on, so that it can refuse to be differentiated."""

import torch
from torch import Tensor, nn

from torchmg.modules.base import reachable, tensors_in
from torchmg.operators.custom import Adapter
from torchmg.runtime import transforms


def followed_tensors(*modules: nn.Module) -> list[Tensor]:
    """The caller's tensors that these networks and operators follow, as far as they have to be differentiable now.

    A network's own parameters are not among them. They always require a gradient, and a measurement of an ordinary
    network is a plain number.
    """
    everything = nn.ModuleList(modules)
    parts = list(reachable(everything))
    parameters = {id(weight) for part in parts for weight in part._parameters.values()}
    tensors = [tensor for tensor in tensors_in(everything) if id(tensor) not in parameters]
    if any(transforms.mode()[:2]):  # A user's operator may use any tensor, but its image depends on them all.
        tensors += [_image_of_zero(part) for part in parts if isinstance(part, Adapter)]
    return [tensor for tensor in tensors if transforms.tracked(tensor)]


def _image_of_zero(operator: Adapter) -> Tensor:
    with transforms.outside():
        zero = torch.zeros((1, *operator.field_shape), dtype=operator.dtype, device=operator.device)
    return operator(zero)
