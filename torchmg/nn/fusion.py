"""The one place where a finished network is made fast.

Layers are written on fields. Where a module is one of ours and has no hooks, what it does is known, so it runs on
sorted vectors, fused with its neighbours and without a call to Python. Any other module is called as usual, on fields,
and the rest stays fast around it.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.modules.base import is_ours, is_plain, reachable, with_precision
from torchmg.modules.derived import own_tensors
from torchmg.nn.layer import Layer
from torchmg.nn.smoothers import GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.operators import Operator
from torchmg.operators.layout import Layout
from torchmg.sparse.checks import PRECISIONS
from torchmg.sparse.compaction import is_compacting


def on_vectors(module: nn.Module, layout: Layout, dtype: torch.dtype) -> Callable[..., Tensor]:
    """Any module on fields, as it is now, as a function of the layout's vectors."""
    if isinstance(module, Layer) and is_plain(module):
        return module.operator.layout.seen_from(layout, module.bind(dtype))
    return layout.on_vectors(module, _precision_for(module, dtype))


def are_own(parts: Iterable[nn.Module]) -> bool:
    """Whether all are torchmg's own and have no hooks. An operator counts as the module that its user sees."""
    return all(is_plain(getattr(part, "public", part)) for part in parts)


def called_by(module: nn.Module) -> list[nn.Module]:
    """The module and all that it may call. Operators answer for their own parts."""
    return list(reachable(module, lambda part: not isinstance(part, Operator)))


def is_whole(level: Any) -> bool:
    """Whether a level's whole cycle can run on vectors."""
    others = (getattr(part, "public", part) for part in called_by(level) if part is not level)
    return _has_layouts(level) and all(map(is_plain, others))


def _has_layouts(level: Any) -> bool:
    return isinstance(level.restriction, Restriction) and isinstance(level.interpolation, Interpolation)


def cycle(level: Any, dtype: torch.dtype) -> Map:
    """`Level.forward` on vectors."""
    layout, interpolation = level.operator.layout, level.interpolation
    if not _has_layouts(level):
        return layout.on_vectors(level, dtype)
    splitting: Any = _fused_sweep(level, dtype)
    sites = splitting.open_rows if splitting else layout.sites
    down = _restriction(level.restriction, layout, interpolation.coarse, sites, dtype)
    up = _interpolation(interpolation, layout, sites, dtype)
    coarser = on_vectors(level.coarser, interpolation.coarse, dtype)
    coarser = coarser if interpolation.gathering is None else _replayed(coarser)

    def swept(residual: Tensor) -> Tensor:
        """The sweep leaves no residual on the last colour and the reverse sweep overwrites it, so it is left out."""
        correction, remaining = sparse.sweep_down(splitting, residual)
        return sparse.sweep_up(splitting, residual, up(coarser(down(remaining)), correction[:sites]))

    if splitting:
        return swept
    smooth: Any = None if level.smoother is None else on_vectors(level.smoother, layout, dtype)
    residual_of, (before, after) = level.operator.action(dtype).residual, level.sweep_counts()

    def general(residual: Tensor) -> Tensor:
        correction = None
        for _ in range(before):
            correction = smooth(residual, start=correction, reverse=False)
        remaining = residual if correction is None or level.smoothing == "beside" else residual_of(correction, residual)
        correction = up(coarser(down(remaining)), correction)
        for _ in range(after):
            correction = smooth(residual, start=correction, reverse=True)
        return correction

    return general


def _replayed(function: Map) -> Map:
    """The function, recorded once and then replayed.

    A Krylov step with messages cannot be recorded as a whole, but its pass through the gathered layers sends none.
    """
    recorded: dict[tuple[torch.Size, bool], tuple[Tensor, Callable[[], Tensor]]] = {}

    def call(x: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return function(x)
        if (key := (x.shape, is_compacting())) not in recorded:
            recorded[key] = (own := sparse.empty_like(x)), sparse.replayed(partial(function, own), x)
        own, step = recorded[key]
        own.copy_(x)
        return step()

    return call


def _fused_sweep(level: Any, dtype: torch.dtype) -> sparse.Splitting | None:
    """The splitting, if a sweep down can give the residual too, from the half of the matrix that it has not read."""
    smoother, operator = level.smoother, level.operator
    if type(smoother) is not GaussSeidel or smoother.backward or level.sweep_counts() != (1, 1):
        return None
    same = operator.ungrounded() is smoother.operator.ungrounded() and not operator.is_singular()
    if not (same and is_plain(smoother) and is_plain(operator.public)):
        return None
    splitting = smoother.splitting(dtype)
    return splitting if splitting and splitting.open_rows else None


def _restriction(restriction: Restriction, fine: Layout, coarse: Layout, sites: int, dtype: torch.dtype) -> Map:
    """The restriction of a residual of which only the first `sites` are given, the others being zero."""
    stored_alike = restriction.fine.stores_like(fine) and restriction.coarse.stores_like(coarse)
    if is_plain(restriction) and stored_alike and (restriction.free is None or sites == fine.sites):
        return restriction.bind(dtype, sites)
    call = fine.on_vectors(restriction, dtype, coarse)
    return lambda x: sparse.eagerly(lambda: call(fine.padded(x)))


def _interpolation(interpolation: Interpolation, fine: Layout, sites: int, dtype: torch.dtype) -> Callable:
    """(x, add) ↦ add + A x on the first `sites`."""
    if is_plain(interpolation) and interpolation.fine.stores_like(fine):
        return interpolation.bind(dtype, sites)
    call = interpolation.coarse.on_vectors(interpolation, dtype, fine)
    return lambda x, add: call(x) if add is None else sparse.add(add, call(x)[:sites])


def _precision_for(module: nn.Module, dtype: torch.dtype) -> torch.dtype:
    """Most of torch's layers refuse another precision than that of their weights, so a user's is given its own."""
    users = (part for part in called_by(module) if not (is_ours(part) or isinstance(part, Operator | Layer)))
    sizes = {
        t.dtype.to_real().itemsize for part in users for t in own_tensors(part) if t.ndim and t.dtype in PRECISIONS
    }
    return with_precision(dtype, torch.float64 if 8 in sizes else torch.float32) if sizes else dtype
