"""The heat bath's sweeps over the links, on any device."""

from itertools import combinations, pairwise

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import distributions, geometry, groups


class Chain:
    """Links with their sites sorted by colour. Those of one direction and colour share no plaquette."""

    def __init__(self, links: Tensor, beta: float, generator: torch.Generator) -> None:
        self.shape, self.colours = tuple(links.shape[1:-2]), links.shape[-1]
        self.coupling, self.generator = beta / self.colours, generator
        self.quaternion = self.colours == 2
        self.subgroups = [list(rows) for rows in combinations(range(self.colours), 2)] or [[0]]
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
        for mu in range(len(self.shape)):
            for span in self.spans:
                self._update(mu, span, reflect)

    def _update(self, mu: int, span: slice, reflect: bool) -> None:
        both, width = torch.cat([self.field[mu, span], self._loops(mu, span)], dim=2), self.field.shape[3]
        for rows in self.subgroups:
            moved, part = both.clone(), both[:, rows]
            loops = part[..., width:] if self.colours < 3 else groups.quaternion_part(part[..., 3:][..., rows])
            moved[:, rows] = sparse.blockwise(self._rotation(loops, reflect), part, self.colours > 1)
            both = self._filtered(mu, span, both, moved)
        link = both[..., :width]
        if not reflect:
            link = groups.reunitarise(sparse.blocks.full(link, self.quaternion))[..., :width]
        self.field[mu, span] = link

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

    def _loops(self, mu: int, span: slice) -> Tensor:
        """U_μ(z) times its staples: the sum of the plaquettes that hold this link once."""
        u, ahead = self.field, self.hops[mu, 1]
        total = torch.zeros_like(u[mu, span])
        for nu, extent in enumerate(self.shape):
            if nu != mu and extent > 1:
                up, down = self.hops[nu, 1][span], self.hops[nu, -1][span]
                upper = self._times(u[nu, span], u[mu].index_select(0, up))
                total += self._times(u[nu].index_select(0, ahead[span]), self._dagger(upper))
                lower = self._times(u[mu].index_select(0, down), u[nu].index_select(0, ahead[down]))
                total += self._times(self._dagger(lower), u[nu].index_select(0, down))
        return self._times(u[mu, span], total)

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
