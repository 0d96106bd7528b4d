"""Weights that a module does not store, since they are computed from other tensors.

PyTorch has two ways to make one. `torch.nn.utils.parametrize` computes it whenever it is read. `prune` and the older
`weight_norm` and `spectral_norm` keep it as a plain attribute, which a hook renews whenever the module is called. But a
coarse operator or a tied restriction reads an interpolation's weight without calling it, so those hooks are run here.
"""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm


def computed_names(module: nn.Module) -> list[str]:
    """Those of the module's `weight_names` that are neither parameters nor buffers."""
    names = getattr(type(module), "weight_names", ())
    return [name for name in names if name not in module._parameters and name not in module._buffers]


def renewing_hooks(module: nn.Module) -> list[Callable[..., None]]:
    """Its hooks that are known to compute a weight, and to need no input for that."""
    hooks = module._forward_pre_hooks.values()
    return [hook for hook in hooks if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm)]


def renew(module: nn.Module) -> None:
    """Brings the weights of a user's module and its parts up to date, as calling each would."""
    for part in module.modules():
        for hook in renewing_hooks(part):
            hook(part, ())


def evaluated(module: nn.Module, name: str) -> Tensor:
    """The weight as it is now, in memory of its own. The hooks write to a copy, since threads may share the module."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module))
    for hook in renewing_hooks(module):
        hook(copy, ())
    return getattr(copy, name).clone()
