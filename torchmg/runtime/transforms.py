"""Working beside PyTorch's transforms: autograd in both modes, `torch.func` and `torch.compile`.

Compiled kernels read raw memory, which a transform cannot see through. Code here tells when one is watching, so that
torch formulas can be used instead, and steps outside it for work that has no derivative. PyTorch offers no public way
to ask these questions, so every use of its private interface is kept in this file.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from operator import itemgetter
from typing import Any, Protocol, TypeVar, cast
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves
from torch.utils.data._utils.collate import default_collate_fn_map

F = TypeVar("F", bound=Callable)
T = TypeVar("T")

HOOKS = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")
_own_hooks = itemgetter(*(f"_{name}" for name in HOOKS))
_global_hooks = itemgetter(*(f"_global_{name}" for name in HOOKS))

is_legacy_batch = _functorch.is_legacy_batchedtensor
"""Whether a tensor is a batch of gradients, as `torch.autograd.functional.jacobian(vectorize=True)` makes them."""
forward_mode = forward_ad._set_fwd_grad_enabled


class Context(Protocol):
    """The `ctx` of an autograd `Function`. PyTorch's `FunctionCtx` does not declare what `backward` reads from it."""

    @property
    def saved_tensors(self) -> tuple[Tensor, ...]: ...
    @property
    def needs_input_grad(self) -> tuple[bool, ...]: ...
    def save_for_backward(self, *tensors: Tensor | None) -> None: ...
    def save_for_forward(self, *tensors: Tensor) -> None: ...


def active() -> bool:
    """Whether `torch.func` or forward-mode differentiation is watching."""
    return torch._C._are_functorch_transforms_active() or (
        forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()
    )


def is_tracing() -> bool:
    """Whether torch's operations are being recorded into a graph, by `torch.jit.trace` or by `make_fx`."""
    if torch._C._get_tracing_state() is not None:
        return True
    if not (torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()):
        return False
    proxy = torch._C._TorchDispatchModeKey.PROXY
    return (torch._C._get_dispatch_mode(proxy) or torch._ops._get_dispatch_mode_pre_dispatch(proxy)) is not None


def refuse_tracing() -> None:
    """A trace would miss the compiled kernels, and take cached matrices and the number of iterations for constants."""
    if is_tracing():
        raise NotImplementedError(
            "torchmg cannot be traced into a graph, as torch.func.linearize, make_fx, torch.export and torch.jit.trace "
            "do. Use torch.func.jvp or vjp instead of linearize, and torch.compile instead of a trace"
        )


def mode() -> tuple:
    """Equal for two calls that are differentiated in the same way."""
    return torch.is_grad_enabled(), active(), _functorch.maybe_current_level()


def carries_derivative(tensor: Tensor) -> bool:
    """Whether anything could follow this tensor, even if autograd is switched off at the moment."""
    return tensor.requires_grad or _functorch.is_functorch_wrapped_tensor(tensor) or _has_tangent(tensor)


def tracked(*tensors: object) -> bool:
    """Whether what is computed from these tensors now has to be differentiable. Other values are passed over."""
    if active():
        return any(isinstance(tensor, Tensor) and carries_derivative(tensor) for tensor in tensors)
    return torch.is_grad_enabled() and any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)


def are_constant(*tensors: object) -> bool:
    """Whether no transform is `active` and none of these is `tracked`, so that any kernel or write in place will do."""
    return not (active() or tracked(*tensors))


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` runs over it, at any level."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    return False


def values_of(tensor: Tensor, *, any_batch: bool = False) -> Tensor:
    """The numbers in a tensor, which share its memory and have no derivative. `vmap`'s axes need `any_batch`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor) and not any_batch:
            raise NotImplementedError(
                "torchmg cannot vmap this over an operator's couplings or a network's weights. Only fit and a solve "
                "can be mapped over the couplings of torchmg's own operators, and not with delta_m2. Use a batch of "
                "operators, or a loop"
            )
        tensor = _functorch.get_unwrapped(tensor)
    if not active():
        return tensor.detach()
    with outside():
        return tensor.detach()


def readable(tensor: Tensor) -> Tensor:
    """A tensor of a transform that we have stepped `outside` of, as its numbers. Any other tensor as it is."""
    return values_of(tensor) if _functorch.is_functorch_wrapped_tensor(tensor) and not active() else tensor


def as_list(tensor: Tensor) -> list:
    """`tolist`, which older releases of torch refuse inside `torch.func`."""
    if not active():
        return tensor.tolist()
    with outside():
        return values_of(tensor).tolist()


@contextmanager
def outside() -> Iterator[None]:
    """Tensors made here are ordinary ones: they can be kept, reach a kernel, and enter autograd later."""
    if not (active() or torch.is_inference_mode_enabled() or torch._C._is_any_autocast_enabled()):
        yield
        return
    gradients = torch.is_grad_enabled()
    with temporarily_clear_interpreter_stack(), torch.inference_mode(False), without_autocast():  # noqa: SIM117
        with forward_mode(False), torch.set_grad_enabled(gradients):
            yield


@contextmanager
def without_autocast() -> Iterator[None]:
    enabled = [device for device in ("cpu", "cuda") if torch.is_autocast_enabled(device)]
    for device in enabled:
        torch.set_autocast_enabled(device, False)
    try:
        yield
    finally:
        for device in enabled:
            torch.set_autocast_enabled(device, True)


def uncompiled(function: F) -> F:
    """`torch.compile` calls this function as it is, between two graphs, and other tracers are refused.

    The compiler is slow to import, so that waits until someone else has done it.
    """
    disabled: list[Callable] = []

    @wraps(function)
    def untraced(*arguments: object, **options: object) -> object:
        refuse_tracing()
        return function(*arguments, **options)

    @wraps(function)
    def call(*arguments: object, **options: object) -> object:
        if not (torch.compiler.is_compiling() or "torch._dynamo" in sys.modules):
            return untraced(*arguments, **options)
        if not disabled:
            reason = (
                "torchmg runs its own kernels between two graphs, so compile without fullgraph=True; torch.export "
                "cannot capture it"
            )
            disabled.append(torch.compiler.disable(untraced, reason=reason))
        return disabled[0](*arguments, **options)

    return cast(F, call)


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its class's `forward`."""
    own, everyones = vars(module), vars(nn.modules.module)
    return "forward" in own or any(_own_hooks(own)) or any(_global_hooks(everyones))


def collate_as_list(kind: type) -> None:
    """Lets a `DataLoader` put items of this class into a list, where it would refuse them for not being tensors."""
    default_collate_fn_map[kind] = lambda items, *, collate_fn_map=None: list(items)


def for_each_of_batch(function: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """`function(tensor)`, also for the batches that `jacobian(vectorize=True)` makes.

    Those ignore a Function's `vmap` rule. PyTorch does loop over such a batch for a library operator, so the function
    is wrapped in one.
    """
    if not is_legacy_batch(tensor):
        return function(tensor)
    _waiting[id(function)] = function
    return torch.ops.torchmg.each_of_batch(tensor, id(function))


_waiting: WeakValueDictionary[int, Callable[[Tensor], Tensor]] = WeakValueDictionary()
torch.library.define("torchmg::each_of_batch", "(Tensor field, int function) -> Tensor")
torch.library.impl("torchmg::each_of_batch", "CompositeImplicitAutograd", lambda field, key: _waiting[key](field))


def first_order_only(tensor: Tensor, what: str) -> Tensor:
    """The same tensor, for one whose own second derivative would be wrong: asking for that raises."""
    return _FirstOrder.apply(tensor, what)


def no_derivative(tensor: Tensor, what: str) -> Tensor:
    """A zero that depends on the tensor, and raises if it is differentiated."""
    return _Refusal.apply(tensor, what)


def refusing(result: Tensor, sources: Iterable[object], what: str) -> Tensor:
    """A result that was computed from the values of the `sources`. A derivative with respect to one of them raises."""
    for source in sources:
        if isinstance(source, Tensor) and tracked(source):
            result = result + no_derivative(source, what).to(result.device, result.dtype.to_real())
    return result


def refusing_number(result: float, sources: Sequence[object], what: str) -> float:
    """`refusing` for a number. It becomes a tensor without axes if a source has to be differentiable."""
    if not tracked(*sources):
        return result
    return cast(float, refusing(torch.tensor(result, dtype=torch.float64, device="cpu"), sources, what))


class _RefusalContext(Context, Protocol):
    what: str


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, what: str) -> Tensor:
        return torch.zeros((), dtype=tensor.dtype.to_real(), device=tensor.device)

    @staticmethod
    def setup_context(ctx: _RefusalContext, arguments: tuple[Tensor, str], _: Tensor) -> None:
        ctx.what = arguments[1]
        ctx.save_for_backward(arguments[0])
        ctx.save_for_forward(arguments[0])

    @staticmethod
    def backward(ctx: _RefusalContext, *_: Any) -> Any:
        raise NotImplementedError(f"torchmg has no {ctx.what}")

    jvp = backward


class _FirstOrder(_Refusal):
    @staticmethod
    def forward(tensor: Tensor, what: str) -> Tensor:
        return tensor.clone()

    @staticmethod
    def backward(ctx: _RefusalContext, gradient: Tensor) -> tuple:
        return gradient + no_derivative(ctx.saved_tensors[0], ctx.what), None

    @staticmethod
    def jvp(ctx: _RefusalContext, tangent: Tensor, _: None) -> Tensor:
        with forward_mode(True):  # PyTorch switches it off here, which would hide an outer derivative.
            return tangent + no_derivative(forward_ad.unpack_dual(ctx.saved_tensors[0]).primal, ctx.what)


def reads_derivatives(function: Callable[[], object]) -> bool:
    """Whether the function, which is run, reads any tensor that carries a derivative."""
    found: list[Tensor] = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(
            self,
            operation: Callable[..., T],
            _: Sequence[type],
            arguments: Sequence[object] = (),
            options: Mapping[str, object] | None = None,
        ) -> T:
            found.extend(
                x for x in tree_leaves((arguments, options)) if isinstance(x, Tensor) and carries_derivative(x)
            )
            return operation(*arguments, **options or {})

    with torch.no_grad(), outside(), Watch():
        function()
    return bool(found)


def _has_tangent(tensor: Tensor) -> bool:
    if forward_ad._current_level < 0 or tensor.layout != torch.strided:
        return False
    with temporarily_clear_interpreter_stack(), forward_mode(True):  # Either would hide it.
        return forward_ad.unpack_dual(tensor).tangent is not None
