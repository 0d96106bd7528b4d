"""The back end itself. A kernel serves on a device only after it has agreed with the reference there."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse import forms, health, reference
from torchmg.sparse.gpu import primitives
from torchmg.sparse.gpu.tape import Tape
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.recording import off_the_tape, recording_to
from torchmg.sparse.selftest import comparison

BATCH = reference.BATCH
empty_like = reference.empty_like

trusted: set[tuple[forms.Form, torch.device]] = set()


def _checked(name: str) -> Callable[..., Any]:
    def primitive(*arguments: object) -> object:
        form = getattr(forms, name)(*arguments)
        device = next(_tensors_in(arguments)).device
        if (form, device) in trusted or _passes(form, device):
            return getattr(primitives, name)(form, *arguments)
        off_the_tape()
        return getattr(reference, name)(*arguments)

    primitive.unchecked = getattr(primitives, name)  # type: ignore[attr-defined]
    return primitive


def _tensors_in(arguments: tuple) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, Tensor | BlockMatrix):
            yield argument if isinstance(argument, Tensor) else argument.blocks
        elif isinstance(argument, tuple):
            yield from _tensors_in(argument)


def _passes(form: forms.Form, device: torch.device) -> bool:
    if health.failure(device):
        return False
    with recording_to(None), torch.no_grad(), transforms.outside():
        flaw = comparison.run(form, partial(getattr(primitives, form.primitive), form), device).flaw
    if flaw is None:
        trusted.add((form, device))
    else:
        health.give_up(device, f"the Triton kernel {form} {flaw}")
    return flaw is None


multiply = _checked("multiply")
hop = _checked("hop")
sweep_down = _checked("sweep_down")
sweep_up = _checked("sweep_up")
sampled_product = _checked("sampled_product")
sampled_triangles = _checked("sampled_triangles")
product = _checked("product")
mirror = _checked("mirror")
gather = _checked("gather")
scale = _checked("scale")
concatenate = _checked("concatenate")
dot = _checked("dot")
dots = _checked("dots")
complex_dot = _checked("complex_dot")
complex_dots = _checked("complex_dots")
combine = _checked("combine")
complex_combine = _checked("complex_combine")
quotient = _checked("quotient")
advance = _checked("advance")
orthogonalise = _checked("orthogonalise")
fingerprint = _checked("fingerprint")


def replayed(function: Callable, device: torch.device) -> Callable:
    return Tape(device).replayed(function)
