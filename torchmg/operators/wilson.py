"""Wilson fermions, with the clover term."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.lattice import gauge, spin
from torchmg.module import assembled, derived, outside_inference, restored, with_precision
from torchmg.operators.base import Action
from torchmg.operators.dirac import Dirac
from torchmg.operators.even_odd import EvenOdd
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.blocks import adjoint

if TYPE_CHECKING:
    import scipy.sparse


class Wilson(Dirac):
    """(d + m) - H / 2 - (csw / 2) Σ_{μ>ν} γ_μ γ_ν F_μν on fields `(*lattice, spin, N)`.

    Vectors are in the basis and order of `sparse.Hopping`, whatever the user's gammas are. Each chirality of a site is
    a "half": a row of the block matrices here.
    """

    kind = "wilson"

    @outside_inference()
    def __init__(self, links: Any, csw: float, boundary: str | Sequence[str], gammas: Any) -> None:
        super().__init__(gauge.as_links(links), boundary)
        dimensions, colours = len(self.links), self.links.shape[-1]
        self.field_shape, self.csw = (*self.grid.shape, dimensions, colours), inputs.number(csw, "csw")
        self.gammas = spin.chiral_gammas(dimensions) if gammas is None else spin.checked_gammas(gammas, dimensions)
        self._rotation = np.eye(dimensions) if gammas is None else spin.to_chiral(self.gammas)
        rows = np.kron(self._rotation, np.eye(colours)).reshape(2, dimensions // 2, colours, -1)
        self._basis = rows.swapaxes(1, 2).reshape(dimensions * colours, -1)
        self.mixes_components = gammas is not None

    def action(self, dtype: torch.dtype) -> Action:
        with assembled(self.assembly()):
            hopping, site_term = self._hopping(dtype), self._site_term(dtype) if self.csw else None

        def apply(x: Tensor, rhs: Tensor | None = None) -> Tensor:
            x, sign = x if x.dtype == dtype else sparse.scale(x, 1.0, dtype), 1 if rhs is None else -1
            local, factor = (x, self._diagonal) if site_term is None else (_on_halves(site_term, x), 1.0)
            image = sparse.hop(hopping, x, -sign / 2, add=local, add_factor=sign * factor)
            return image if rhs is None else sparse.add(rhs, image)

        return Action(apply, apply)

    def gamma5(self, field: Tensor) -> Tensor:
        signs = np.repeat([1, -1], len(self.gammas) // 2)
        return torch.as_tensor(self._rotation.conj().T * signs @ self._rotation).to(field) @ field

    def forward_terms(self, dtype: torch.dtype) -> Iterator[BlockMatrix]:
        """Matrices on halves whose sum T gives D = T + γ₅ T† γ₅. They are made one at a time, to save memory."""
        with assembled(self.assembly()):
            hopping = self._hopping(dtype)
            yield sparse.block_diagonal(self._site_blocks(dtype) / 2, False)
        halves, unit = 2 * self.order.height, np.eye(self.field_shape[-1])
        for mu, gamma in enumerate(spin.chiral_gammas(hopping.dimensions)):
            spins = ((gamma - np.eye(len(gamma))) / 2).reshape(2, len(gamma) // 2, 2, -1)
            spread = np.einsum("ac,bd,hsgt->abhgcsdt", unit, unit, spins).reshape(unit.size, -1)
            blocks = hopping.links[:, mu].flatten(1) @ torch.as_tensor(spread).to(hopping.links)
            columns = (2 * hopping.neighbours[:, mu, None] + np.array([0, 1, 0, 1])).ravel()
            pattern = self.order.derived(("forward", mu), partial(Pattern, 2 * np.arange(halves + 1), columns, halves))
            yield BlockMatrix(pattern, blocks.reshape(2 * halves, hopping.components // 2, -1))

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        with torch.no_grad():
            forward = sum(term.to_scipy() for term in self.forward_terms(self.dtype))
        sites, dtype = self.order.height, forward.dtype  # type: ignore[union-attr]
        signs = scipy.sparse.diags_array(np.tile(np.repeat([1, -1], len(self._basis) // 2), sites).astype(dtype))
        change = scipy.sparse.kron(self.order.to_scipy(), scipy.sparse.csr_array(self._basis.astype(dtype)), "csr")
        result = (change.conj().T @ (forward + signs @ forward.conj().T @ signs) @ change).tocsr()  # type: ignore[union-attr]
        result.eliminate_zeros()
        result.sort_indices()
        return result

    def pack(self, piece: Tensor, dtype: torch.dtype, factors: Tensor | None = None) -> Tensor:
        if self.mixes_components:
            vectors = super().pack(piece, dtype, factors)
            return torch.as_tensor(self._basis).to(vectors) @ vectors
        numbers = piece.to(with_precision(dtype, piece.dtype)).flatten(1).T[:, None]
        return sparse.permute(self._component_order(), numbers, factors, dtype).view(*piece.shape[1:], len(piece))

    def unpack(self, vectors: Tensor, dtype: torch.dtype | None = None, factors: Tensor | None = None) -> Tensor:
        if self.mixes_components:
            return super().unpack(torch.as_tensor(self._basis.conj().T).to(vectors) @ vectors, dtype, factors)
        numbers = sparse.permute(
            self._component_order().transposition[0], vectors.flatten(0, 1)[:, None], factors, dtype
        )
        return numbers.view(vectors.shape).permute(2, 0, 1)

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {"gammas": torch.view_as_real(torch.from_numpy(self.gammas))} if self.mixes_components else {}
        return {"boundary": list(self.boundary), "csw": self.csw}, {"links": self.link_parts, **tensors}

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        gammas = restored(tensors["gammas"]) if "gammas" in tensors else None
        return cls(restored(tensors["links"]), settings["csw"], settings["boundary"], gammas)

    def _mass_repr(self) -> str:
        return super()._mass_repr() + f", csw={self.csw:g}" * bool(self.csw)

    @property
    def _diagonal(self) -> float:
        return len(self.grid.shape) + self.mass

    def _component_order(self) -> Pattern:
        """Where the basis only reorders the components, one gather does that and sorts the sites too."""

        def compute() -> Pattern:
            columns = (size * self.order.columns.astype(np.int64)[:, None] + self._basis.argmax(axis=1)).ravel()
            return Pattern.permutation(columns)

        size = len(self._basis)
        return self.order.derived(("components", size), compute)

    def _in_order(self, blocks: Tensor) -> Tensor:
        sites = sparse.uploaded(self.order, "columns", self.order.columns, blocks)
        return blocks.flatten(0, len(self.grid.shape) - 1).index_select(0, sites)

    @derived
    def _hopping(self, dtype: torch.dtype) -> sparse.Hopping:
        forward = self._with_boundary(self.links.to(dtype))
        backward = [adjoint(link.roll(1, mu), False) for mu, link in enumerate(forward)]
        links = self._in_order(torch.stack([*forward, *backward], dim=-3))
        return sparse.Hopping(self._stencil.neighbours, links, self.evens)

    def _site_blocks(self, dtype: torch.dtype) -> Tensor:
        """A, a block for each half. It is computed in double precision."""
        size, halves = len(self._basis) // 2, 2 * self.order.height
        blocks = (self._diagonal * torch.eye(size, dtype=dtype, device=self.device)).expand(halves, size, size)
        return self._site_term(dtype).blocks if self.csw else blocks

    @derived
    def _site_term(self, dtype: torch.dtype) -> BlockMatrix:
        if dtype != self.exact_dtype:
            return sparse.block_diagonal(self._site_term(self.exact_dtype).blocks.to(dtype), False)
        links, size = self.links.to(dtype), len(self._basis) // 2
        gammas, planes = spin.chiral_gammas(len(links)), [pair[::-1] for pair in combinations(range(len(links)), 2)]
        products = np.array([gammas[mu] @ gammas[nu] for mu, nu in planes]).reshape(
            len(planes), 2, len(links) // 2, 2, -1
        )
        strengths = self._in_order(torch.stack([spin.field_strength(links, *plane) for plane in planes], dim=-3))
        clover = torch.einsum("zpab,phsht->zhasbt", strengths, torch.as_tensor(-self.csw / 2 * products).to(links))
        unit = torch.eye(size, dtype=dtype, device=self.device)
        return sparse.block_diagonal(clover.reshape(-1, size, size) + self._diagonal * unit, False)

    @derived
    def _site_inverse(self, dtype: torch.dtype) -> Tensor:
        if dtype != self.exact_dtype:
            return self._site_inverse(self.exact_dtype).to(dtype)
        return torch.linalg.inv_ex(self._site_blocks(dtype)[: None if self.csw else 1]).inverse.contiguous()

    @derived
    def _even_odd(self, dtype: torch.dtype) -> EvenOdd:
        hopping, inverses, bipartite = self._hopping(dtype), self._site_inverse(dtype), self.evens < self.order.height
        if not (inverses.is_meta or torch.view_as_real(inverses).abs().max() < 1e6):
            raise InputError(f"at mass {self.mass:g} the operator's site term, which even-odd inverts, is singular")
        if not self.csw:
            weigh, unweigh = (partial(sparse.scale, factors=factor) for factor in (self._diagonal, 1 / self._diagonal))
            factor = -0.5 / self._diagonal

            def plain(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
                return sparse.hop(hopping, z, sign * factor, parity=parity, add=base)

            return EvenOdd(self.evens, bipartite, plain, weigh, unweigh)
        cut = 2 * self.evens
        pieces = {None: inverses, 0: inverses[cut:], 1: inverses[:cut]}
        before = {parity: sparse.block_diagonal(blocks, False) for parity, blocks in pieces.items()}

        def couple(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
            return sparse.hop(hopping, _on_halves(before[parity], z), -sign / 2, parity=parity, add=base)

        weight = self._site_term(dtype).blocks[:cut]
        maps = (partial(_on_halves, matrix) for matrix in (sparse.block_diagonal(weight, False), before[None]))
        return EvenOdd(self.evens, bipartite, couple, *maps)


def _on_halves(matrix: BlockMatrix, x: Tensor) -> Tensor:
    return sparse.multiply(matrix, x.reshape(2 * len(x), -1, x.shape[2])).view(x.shape)
