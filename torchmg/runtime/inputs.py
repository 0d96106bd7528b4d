"""Checks and conversions of what users pass in."""

import difflib
import math
import numbers
import re
import sys
import traceback
import warnings
from collections.abc import Collection
from itertools import takewhile
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmg.runtime import devices, transforms

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

T = TypeVar("T")

Array = Tensor | ArrayLike
"""What users may pass as a field, as links or as couplings: a tensor, or anything that NumPy makes an array of."""


class InputError(ValueError):
    """Something passed in, or read from a file, cannot be used. The message names the cause."""


class IndefiniteError(InputError):
    """The operator is not positive definite."""


class StateError(InputError, RuntimeError):
    """A `state_dict` does not fit, and nothing has been loaded. PyTorch's own complaints are `RuntimeError`s too."""


class FallbackWarning(UserWarning):
    """Something that was asked for did not work, and something else was done. The result's `fallbacks` list it."""


def warn(message: str, category: type[Warning] = FallbackWarning) -> None:
    """Warns at the line of the user's program, however many wrappers lie between."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = takewhile(lambda module: module.partition(".")[0] in ("torchmg", "torch", "contextlib", "functools"), frames)
    warnings.warn(message, category, stacklevel=1 + len([*ours]))


@overload
def constant(tensor: Tensor) -> Tensor: ...
@overload
def constant(tensor: T) -> T: ...
def constant(tensor: object) -> object:
    """One value of a tensor that may carry derivatives, for checks. Under `vmap` that is the batch's least."""
    if not isinstance(tensor, Tensor):
        return tensor
    with transforms.outside():
        values = transforms.values_of(tensor, any_batch=True)
        return values.min() if tensor.numel() == 1 and not values.is_complex() else values


def is_distributed(values: object) -> bool:
    """Whether it is a `DTensor`, without importing that."""
    return isinstance(values, getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ()))


def as_tensor(values: object, name: str) -> Tensor:
    """A real or complex tensor of single or double precision, which may share memory with `values`."""
    if is_distributed(values):
        raise InputError(f"{name} is a DTensor, and this call does not work on a split lattice; pass the whole tensor")
    if not isinstance(values, Tensor):
        if transforms.active():  # NumPy refuses a tensor that requires a gradient, but drops a tangent.
            _refuse_nested_derivative(values, name)
        try:
            array = np.asarray(values)
        except (ValueError, TypeError, RuntimeError) as error:
            _refuse_nested_derivative(values, name)
            raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must be a tensor or an array of numbers, not {type(values).__name__}")
        single = array.dtype.kind in "fc" and np.finfo(array.dtype).bits <= 32
        dtype = np.result_type(np.float32 if single else np.float64, np.complex64 if array.dtype.kind == "c" else bool)
        return torch.from_numpy(np.require(array, dtype, ["C", "W", "A"]))
    if values.layout != torch.strided:
        raise InputError(f"{name} must be a dense tensor")
    if not (values.is_floating_point() or values.is_complex()):
        return values.double()
    return values.to(torch.promote_types(values.dtype, torch.float32)).resolve_conj().resolve_neg()


def _refuse_nested_derivative(values: object, name: str) -> None:
    if _holds_derivative(values):
        raise InputError(f"{name} is a list of tensors, which gets no gradient; join them with torch.stack")


def _holds_derivative(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_derivative, value))
    return isinstance(value, Tensor) and transforms.carries_derivative(value)


def reals(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def check_finite(tensor: Tensor, name: str) -> None:
    if transforms.is_tracing():  # A graph is for other numbers than these, and `make_fx` forbids reading them.
        return
    with transforms.outside():
        values = reals(transforms.values_of(tensor, any_batch=True))
        if values.numel() and not all(math.isfinite(extreme) for extreme in values.aminmax()):
            raise InputError(f"{name} contains NaN or infinity")


def choice(value: object, options: Collection[object], name: str) -> Any:
    if value not in list(options):
        close = difflib.get_close_matches(str(value), [str(option) for option in options], n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}{hint}")
    return value


def integer(value: object, name: str, minimum: int = 0, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not minimum <= int(value) <= maximum:
        bounds = f"of at least {minimum}" + f" and at most {maximum}" * (maximum < math.inf)
        raise InputError(f"{name} must be an integer {bounds}, not {value!r}")
    return int(value)


def number(value: object, name: str, *, positive: bool = False) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        refuse_derivative(value, name)
        value = value.item()
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or (positive and value <= 0):
        raise InputError(f"{name} must be a finite {'positive ' if positive else ''}number, not {value!r}")
    return float(value)


def is_list(value: object) -> bool:
    """Whether it can stand for a list of numbers, as a tuple, a range and an array with one axis do."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def refuse_derivative(value: object, name: str) -> None:
    if _holds_derivative(value):
        raise InputError(f"{name} is a constant, which gets no gradient; detach it")


def callback(value: object, name: str) -> None:
    if not (value is None or callable(value)):
        raise InputError(f"{name} must be a function, not {value!r}")


def device(name: torch.device | str | int) -> torch.device:
    try:
        found = torch.device(name)
    except (RuntimeError, TypeError):
        found = None
    is_gpu = found is not None and devices.is_gpu(found)
    gpus = devices.runtime(found if found and is_gpu else torch.device("cuda")).device_count()
    if found is None or not (found.type == "cpu" or (is_gpu and (found.index or 0) < gpus)):
        raise InputError(f"there is no device {name!r} here; the CPU and {gpus} CUDA devices are")
    return found


def check_device_of(mesh: "DeviceMesh | None", given: torch.device) -> None:
    kind = getattr(mesh, "device_type", given.type)
    if given.type not in ("cpu", kind):
        raise InputError(f"device is {given}, but the mesh, which decides, is on {kind}")


def decoded(data: bytes) -> str:
    """Text as editors save it: UTF-8, or UTF-16 with a byte-order mark, or else Latin-1; with plain line ends."""
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = re.sub("[\x80-\x9f]", "\ufffd", data.decode("latin-1"))  # other code pages' letters are its controls
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u2212", "-")


def generator(seed: object) -> torch.Generator:
    """A generator of its own. Numbers are drawn on the host, so that a seed means the same on every device."""
    return torch.Generator().manual_seed(integer(seed, "seed") % 2**64)


def derived_seed(seed: object, *keys: int) -> int:
    """One of many independent seeds that follow from this one."""
    return int(np.random.SeedSequence([integer(seed, "seed"), *keys]).generate_state(1)[0])
