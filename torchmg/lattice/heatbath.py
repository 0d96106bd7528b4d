"""Gauge fields distributed with the Wilson action, S = -β Σ_P Re tr P / N."""

import math
from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.lattice import distributions, gauge, geometry, groups

MAX_BETA = 1e8


@torch.no_grad()
def heatbath(
    shape: Any,
    *,
    group: str = "su2",
    beta: float = 1.0,
    seed: int = 0,
    sweeps: int = 50,
    overrelaxation: int = 2,
    start: Any = "cold",
    device: torch.device | str = "cpu",
    progress: Callable[[int, int], None] | None = None,
) -> Tensor:
    """Links `(d, *shape, N, N)` in complex128, after heat-bath sweeps with the Wilson action.

    Args:
        shape: One to four extents.
        group: "u1", "su2" or "su3".
        beta: The coupling: 0 is complete disorder, `math.inf` the free field.
        seed: Fixes the result on one kind of processor. Over-relaxation amplifies the rounding in which they differ.
        sweeps: Heat-bath sweeps. The default equilibrates the plaquette, but not the topology at weak coupling.
        overrelaxation: Sweeps at constant action after each of them, which decorrelate large scales.
        start: "cold", "hot", or links to continue from (with a new seed).
        device: Where the sweeps run, and the links end up. The random numbers come from the host.
        progress: Called with (done, total) after each sweep.
    """
    extents, colours, generator = geometry.parse_shape(shape), groups.colours_of(group), inputs.generator(seed)
    inputs.integer(sweeps, "sweeps")
    inputs.integer(overrelaxation, "overrelaxation")
    inputs.callback(progress, "progress")
    device = inputs.device(device)
    if beta == math.inf:
        return gauge.cold(extents, group=group, device=device)
    if not 0 <= inputs.number(beta, "beta") <= MAX_BETA:
        raise InputError(f"beta must lie between 0 and {MAX_BETA:g}, or be infinite, not {beta}")
    gauge.require_memory(extents, colours, 3, device)
    independent = sweeps > 0 and (beta == 0 or len(extents) == 1)
    if not isinstance(start, str):
        links = _continued(start, (len(extents), *extents, colours, colours), device)
    elif inputs.choice(start, ("cold", "hot"), "start") == "cold":
        links = gauge.cold(extents, group=group, device=device)
    else:
        links = groups.haar((len(extents), *extents), colours, generator).to(device)
    if independent:
        return groups.haar((len(extents), *extents), colours, generator).to(device)
    chain = _Chain(links, float(beta), generator)
    for done in range(1, sweeps + 1):
        chain.sweep(reflect=False)
        for _ in range(overrelaxation):
            chain.sweep(reflect=True)
        if progress is not None:
            progress(done, sweeps)
    return chain.links()


def _continued(start: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    given = gauge.as_links(start).to(device, torch.complex128)
    if given.shape != shape:
        raise InputError(f"start must have shape {shape}, not {tuple(given.shape)}")
    links = groups.reunitarise(given)
    if not (links - given).abs().max() < 1e-4:
        raise InputError("the links of start are not elements of the group")
    return links


class _Chain:
    """Links with their sites sorted by colour. Those of one direction and colour share no plaquette."""

    def __init__(self, links: Tensor, beta: float, generator: torch.Generator) -> None:
        self.shape, self.colours = tuple(links.shape[1:-2]), links.shape[-1]
        self.coupling, self.generator = beta / self.colours, generator
        self.quaternion = self.colours == 2
        order, bounds = geometry.sort_by_colour(geometry.site_colours(self.shape))
        self.rows, self.spans = geometry.inverse_order(order), [slice(*span) for span in pairwise(bounds)]
        self.hops = {
            (axis, step): torch.from_numpy(self.rows[geometry.neighbours(self.shape, axis, step)[order]]).to(
                links.device
            )
            for axis in range(len(self.shape))
            for step in (1, -1)
        }
        self.field = links.flatten(1, -3)[:, order, :, : 1 if self.quaternion else None].contiguous()

    def links(self) -> Tensor:
        matrices = sparse.blocks.full(self.field[:, self.rows], self.quaternion)
        return groups.reunitarise(matrices).unflatten(1, self.shape)

    def sweep(self, reflect: bool) -> None:
        """Update every link: U(1) at once, SU(N) by each of its SU(2) subgroups (Cabibbo and Marinari)."""
        subgroups = [list(rows) for rows in combinations(range(self.colours), 2)] or [[0]]
        for mu, field in enumerate(self.field):
            for span in self.spans:
                width = field.shape[2]
                both = torch.cat([field[span], self._times(field[span], self._staple(mu, span))], dim=2)
                for rows in subgroups:
                    moved, part = both.clone(), both[:, rows]
                    loops = part[..., width:] if self.colours < 3 else groups.quaternion_part(part[..., 3:][..., rows])
                    moved[:, rows] = sparse.blockwise(self._rotation(loops, reflect), part, self.colours > 1)
                    both = self._filtered(mu, span, both, moved)
                link = both[..., :width]
                if not reflect:
                    link = groups.reunitarise(sparse.blocks.full(link, self.quaternion))[..., :width]
                field[span] = link

    def _rotation(self, loops: Tensor, reflect: bool) -> Tensor:
        """The phase or quaternion that turns a link, from the part `loops` of U × staples that it couples to."""
        size = torch.view_as_real(loops).square().sum(dim=(1, 2, 3)).sqrt()
        quaternion, one = self.colours > 1, torch.eye(loops.shape[1], 1, dtype=loops.dtype, device=loops.device)
        back = torch.where(size[:, None, None] > 0, loops * size.reciprocal()[:, None, None], one)
        back = sparse.blocks.adjoint(back, quaternion)
        if reflect:
            return sparse.blockwise(back, back, quaternion)
        draw = distributions.su2_element if quaternion else distributions.von_mises
        return sparse.blockwise(draw(size * (self.coupling * loops.shape[1]), self.generator), back, quaternion)

    def _staple(self, mu: int, span: slice) -> Tensor:
        """S such that Re tr U_μ(z) S sums the plaquettes that hold this link once."""
        u, ahead = self.field, self.hops[mu, 1]
        total = torch.zeros_like(u[mu, span])
        for nu, extent in enumerate(self.shape):
            if nu != mu and extent > 1:
                up, down = self.hops[nu, 1][span], self.hops[nu, -1][span]
                upper = self._times(u[nu, span], u[mu].index_select(0, up))
                total += self._times(u[nu].index_select(0, ahead[span]), self._dagger(upper))
                lower = self._times(u[mu].index_select(0, down), u[nu].index_select(0, ahead[down]))
                total += self._times(self._dagger(lower), u[nu].index_select(0, down))
        return total

    def _filtered(self, mu: int, span: slice, old: Tensor, new: Tensor) -> Tensor:
        """A Metropolis step for the plaquettes across an extent of 1, which hold the link twice."""
        thin = [nu for nu, extent in enumerate(self.shape) if extent == 1 and nu != mu]
        if not thin:
            return new
        gain = torch.zeros(len(old), dtype=torch.float64, device=old.device)
        for nu in thin:
            here, there = self.field[nu, span], self.field[nu][self.hops[mu, 1][span]]
            for sign, both in ((1, new), (-1, old)):
                link = both[..., : here.shape[2]]
                gain += sign * (self._times(link, there) * self._times(here, link).conj()).real.sum(dim=(1, 2))
        odds = (gain * self.coupling * (2 if self.quaternion else 1)).exp()
        accept = torch.rand(len(old), dtype=torch.float64, generator=self.generator, device="cpu").to(old.device) < odds
        return torch.where(accept[:, None, None], new, old)

    def _times(self, a: Tensor, b: Tensor) -> Tensor:
        return sparse.blockwise(a, b, self.quaternion)

    def _dagger(self, a: Tensor) -> Tensor:
        return sparse.blocks.adjoint(a, self.quaternion)
