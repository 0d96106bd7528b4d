"""The steps of a spin model's cycle in torch: the path of CUDA tensors, and the reference for `compiled`.

Once a generator T is chosen, s → exp(iθT) s changes a bond's s·s' by that of Re w exp(i(θ' - θ)), so every model
becomes one of angles θ with complex bonds w. A kernel's slope is 0 or ±1, so the action of a move θ → θ + λ A is
-Re W exp(iλ) with one number W, and further hits on a support cost next to nothing.

A state is `(chains, V, N, columns, 1 or 2)` reals. `frame` `(chains, K, N)` gives the amplitudes that T turns: the
first row's by θ and a second's by -θ. `ahead` is `(d, V)`, and `places` translates the sites of bonds and angles.
"""

import torch
from torch import Tensor

from torchmg.modules.base import restored, stored
from torchmg.montecarlo.supports import Moves


def bonds(state: Tensor, frame: Tensor, ahead: Tensor, places: Tensor, factor: float, projective: bool) -> Tensor:
    """The bonds w times the factor, `(chains, d V)`."""
    spins = restored(state, frame.dtype)
    amplitudes = frame[:, None] @ spins
    products = (amplitudes[:, None].conj() * amplitudes[:, ahead]).sum(dim=4)
    w = products[..., 0] if frame.shape[1] == 1 else products[..., 0] + products[..., 1].conj()
    if projective:
        w = (_overlaps(spins, ahead) - w).conj() * w
    return torch.empty_like(w).index_copy_(2, places.long(), factor * w).flatten(1)


def metropolis(moves: Moves, w: Tensor, proposals: Tensor, allowances: Tensor, volume: int) -> tuple[Tensor, Tensor]:
    """The angles `(chains, V)`, and the accepted hits of each pass `(chains, passes)`. `w` is overwritten.

    `proposals` is `(chains, 3, hits)`: each λ, its cosine and its sine.
    """
    angles, counts = w.new_zeros((len(w), volume), dtype=torch.float64), []
    for first, hits, sites, heights, rising, falling in moves.on(w.device):
        total = w[:, rising].sum(dim=2) + w[:, falling].sum(dim=2).conj()
        span, size, phase = slice(first, first + hits * len(sites)), total.abs(), total.angle()
        angle, accepted = torch.zeros_like(phase), torch.zeros_like(phase)
        for hit in range(hits):
            proposal, allowance = proposals[:, 0, span][:, hit::hits], allowances[:, span][:, hit::hits]
            accept = size * ((phase + angle).cos() - (phase + angle + proposal).cos()) < allowance
            angle, accepted = angle + proposal * accept, accepted + accept
        turn = torch.polar(torch.ones_like(angle), angle)[..., None]
        w[:, rising] *= turn
        w[:, falling] *= turn.conj()
        angles[:, sites] += angle[..., None] * heights
        counts.append(accepted.sum(dim=1))
    return angles, torch.stack(counts, dim=1) if counts else angles[:, :0]


def turned(state: Tensor, frame: Tensor, angles: Tensor, places: Tensor) -> Tensor:
    """The spins exp(iθT) s, turned by the angles."""
    change = (1j * angles[:, places]).exp() - 1
    factors = torch.stack([change, change.conj()][: frame.shape[1]], dim=2)[..., None]
    moves = frame[:, None].mH @ (frame[:, None] @ restored(state, frame.dtype) * factors)
    return state + stored(moves)[..., : state.shape[4]]


def sums(state: Tensor, ahead: Tensor, extent: int, projective: bool) -> tuple[Tensor, Tensor]:
    """Σ Re tr s† s' over bonds, and Σ s over each slice of the first axis, `(chains, extent, components)`.

    If `projective`, Σ |s† s'|² and Σ s s†.
    """
    spins = restored(state, torch.complex128)
    overlaps, slices = _overlaps(spins, ahead), spins.flatten(2).unflatten(1, (extent, -1))
    if projective:
        return overlaps.abs().square().sum(dim=(1, 2)), (slices.mT @ slices.conj()).flatten(2)
    return overlaps.real.sum(dim=(1, 2)), slices.sum(dim=2)


def _overlaps(spins: Tensor, ahead: Tensor) -> Tensor:
    return (spins[:, None].conj() * spins[:, ahead]).sum(dim=(3, 4))
