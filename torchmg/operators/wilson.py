"""Wilson fermions, with the clover term and the twisted mass."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import spin
from torchmg.lattice.boundary import Boundary
from torchmg.modules.base import restored
from torchmg.modules.derived import constants, derived, entry_point
from torchmg.operators import site_terms
from torchmg.operators.coupled import Settings
from torchmg.operators.even_odd import EVEN, ODD, Reduction, Similar
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action
from torchmg.operators.wilson_hops import WilsonHops
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.matrix import to_device
from torchmg.sparse.tables import worker
from torchmg.split import keeps_split, local
from torchmg.split.exchange import address, rank_of, row_of

if TYPE_CHECKING:
    import scipy.sparse

Face = tuple[Tensor, Pattern]
"""Some sites, and the pattern that couples both their halves to both of one neighbour, if the lattice is not split."""


class Wilson(WilsonHops):
    """(d + m) + i μ γ₅ - H / 2 - (csw / 2) Σ_{μ>ν} γ_μ γ_ν F_μν on fields `(*lattice, spin, N)`.

    Vectors are in the basis and order of `sparse.Hopping`, whatever the user's gammas are. Each chirality of a site is
    a "half": a row of the block matrices here.
    """

    kind = "wilson"
    mass_names = ("mass", "kappa", "mu")
    csw: float
    mu: float
    gammas: NDArray
    has_site_term = False
    """Whether the user has given one."""

    def __init__(
        self,
        links: Array,
        csw: float,
        boundary: Boundary,
        gammas: Array | None,
        mu: float = 0.0,
        hopping: Sequence[float] | None = None,
        site_term: Array | None = None,
    ) -> None:
        super().__init__(links, boundary)
        checked = None if gammas is None else spin.checked_gammas(gammas, len(self.grid.shape))
        self.__dict__.update(csw=inputs.number(csw, "csw"), mu=inputs.number(mu, "mu"), **self._in_basis(checked))
        self.__dict__["hopping"] = _checked_hopping(hopping, len(self.grid.shape))
        if site_term is not None:
            self._hold_site_term(site_term)

    def _hold_site_term(self, given: Array) -> None:
        convert = partial(site_terms.as_site_term, self.grid.shape, self.layout.components)
        with self.split.together():
            term = convert(self.split.part(given, "site_term", 0))
            if isinstance(given, Tensor) and term.device != self.device:
                raise InputError(
                    f"site_term is on {term.device} but the links are on {self.device}; move one with .to()"
                )
            inputs.check_finite(term, "site_term")
        self.has_site_term = True
        self._hold("site_term_parts", given, convert)
        with constants():  # A term without the symmetries is refused at once.
            values = transforms.values_of(term, any_batch=True).flatten(0, -3)
            site_terms.on_halves(values.to(values.dtype.to_complex()), self._basis, self.split)

    model: Wilson | None = None
    """An operator that differs in the mass and twist alone, from whose matrices this one's are then found quickly."""
    _own_gammas: bool
    _rotation: NDArray
    _basis: NDArray

    def _in_basis(self, gammas: NDArray | None) -> dict[str, NDArray | Layout | bool]:
        """The attributes that follow from the gamma matrices, which by default are the chiral ones."""
        spins, colours = len(self.grid.shape), self.field_shape[-1]
        rotation = np.eye(spins) if gammas is None else spin.to_chiral(gammas)
        rows = np.kron(rotation, np.eye(colours)).reshape(2, spins // 2, colours, -1)
        basis = rows.swapaxes(1, 2).reshape(spins * colours, -1)
        return {
            "gammas": spin.chiral_gammas(spins) if gammas is None else gammas,
            "layout": Layout((*self.grid.shape, spins, colours), len(basis), self._stencil.order, basis, self.split),
            "_own_gammas": gammas is not None,
            "_rotation": rotation,
            "_basis": basis,
        }

    @property
    def has_site_blocks(self) -> bool:
        """Whether A differs from site to site."""
        return bool(self.csw) or self.has_site_term

    def _massless_diagonal(self) -> float:
        return len(self.grid.shape) if self.hopping is None else sum(self.hopping)

    def with_twist(self, mu: float | Tensor) -> Self:
        """A copy with another twisted mass."""
        return self._changed(mu=inputs.number(mu, "mu"))

    def at_mass(self, name: str, value: float | Tensor) -> Self:
        if name == "mu":
            return self.with_twist(value)
        if name == "mass":
            return super().at_mass(name, value)
        operator = self.with_rule("kappa", value, name)
        return operator if operator.followed_mass is not None else operator.with_mass(operator.mass)

    def diagonal_term(self, name: str) -> float:
        return self.mu if name == "mu" else self.mass

    def heaviness(self, name: str) -> float:
        return abs(self.mu) if name == "mu" else self.mass

    def modelled_on(self, model: Wilson) -> Self:
        return self._changed(model=model)

    def beyond_model(self, dtype: torch.dtype) -> Tensor:
        """What D adds to its `model` on each of the two halves of a site."""
        assert self.model is not None
        mass, twist = self.mass - self.model.mass, 1j * (self.mu - self.model.mu)
        return torch.tensor([mass + twist, mass - twist], dtype=dtype, device=self.device)

    def mirrored(self) -> Self:
        return self._changed(mu=-self.mu, _kept=self._kept.mirrored) if self.mu else self

    def _settings(self) -> Hashable:
        return super()._settings(), self.mu

    def dagger(self) -> Self:
        """The adjoint of the hops has the opposite gamma matrices, which leave γ₅ and the clover term as they are."""
        return self._changed(mu=-self.mu + 0, **self._in_basis(-self.gammas))

    @keeps_split
    @entry_point
    def adjoint(self, field: Array) -> Tensor:
        """γ₅ D γ₅ has +i μ γ₅ where D† has -i μ γ₅."""
        field = self.as_field(field, "field")
        image = super().adjoint(field)
        return image - 2j * self.mu * self.gamma5(field.to(image.dtype)) if self.mu else image

    def _action(self, dtype: torch.dtype) -> Action:
        hopping, scalar = self._hopping(dtype), self._scalar_site_term()
        clover, within = (sparse.Clover(self._site_term(dtype)), 1.0) if scalar is None else (None, scalar)

        def apply(x: Tensor, rhs: Tensor | None = None) -> Tensor:
            sign = 1 if rhs is None else -1
            image = sparse.hop(hopping, x, -sign / 2, add=x, add_factor=sign * within, clover=clover)
            return image if rhs is None else sparse.add(rhs, image)

        return Action.of(apply, dtype, apply)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        raise InputError("a Wilson operator stores links, not a matrix; coarsen gives its interpolation")

    def has_diagonal(self) -> bool:
        return True

    @entry_point
    def diagonal(self) -> Tensor:
        """Hops add nothing to it, unless an extent is 1."""
        if 1 in self.split.whole(self.grid.shape):
            raise InputError("the diagonal of a Wilson operator needs extents of at least 2")
        half = len(self._basis) // 2
        blocks = self._site_blocks(self.dtype).view(-1, 2, half, half)
        rows = torch.as_tensor(self._basis, device=self.device).to(self.dtype).view(2, half, -1)
        elements = torch.einsum("hia,zhij,hja->za", rows.conj(), blocks, rows)
        in_c_order = torch.as_tensor(self.neighbourly_order(), device=self.device).long()
        return self.layout.distributed(elements[in_c_order].view(self.layout.field_shape))

    def log_site_determinants(self) -> Tensor:
        return torch.linalg.slogdet(self._site_blocks(self.exact_dtype)).logabsdet.view(-1, 2).sum(dim=1)

    def gamma_matrices(self) -> NDArray:
        return self.gammas

    @property
    def gamma5_matrix(self) -> NDArray:
        return self._rotation.conj().T * np.repeat([1, -1], len(self.gammas) // 2) @ self._rotation

    @keeps_split
    def gamma5(self, field: Tensor) -> Tensor:
        field = local(field)
        matrix = torch.as_tensor(self.gamma5_matrix).to(field.device, field.dtype.to_complex())
        return matrix @ field.to(matrix.dtype) if self._own_gammas else field * matrix.diagonal()[:, None]

    def gamma5_times(self, vectors: Tensor) -> Tensor:
        return sparse.gamma5(sparse.copy(vectors))

    def has_terms(self) -> bool:
        return True

    def terms(self, dtype: torch.dtype) -> list[BlockMatrix]:
        """A, and T and γ₅ T† γ₅ for each direction, as in `forward_hops`."""
        terms = [sparse.block_diagonal(self._site_blocks(dtype), False)]
        for mu in range(len(self.grid.shape)):
            forward = self.forward_hops(dtype, mu)
            flips_chirality = (forward.pattern.rows() + forward.pattern.columns) % 2
            signs = torch.as_tensor(1 - 2 * flips_chirality, device=self.device)
            terms += [forward, sparse.adjoint(forward.with_blocks(forward.blocks * signs[:, None, None]))]
        return terms

    def forward_hops(self, dtype: torch.dtype, mu: int, face: Face | None = None) -> BlockMatrix:
        """The hops from z + μ onto all sites z or onto a face, on halves. With T their sum, D = A + T + γ₅ T† γ₅."""
        hopping, unit, count = self._hopping(dtype), np.eye(self.field_shape[-1]), self.layout.sites
        sites, pattern = face or self._face(mu, None)
        gamma = spin.chiral_gammas(hopping.dimensions)[mu]
        spins = ((gamma - np.eye(len(gamma))) / 2).reshape(2, len(gamma) // 2, 2, -1)
        spread = np.einsum("ac,bd,hsgt->abhgcsdt", unit, unit, spins).reshape(unit.size, -1)
        links = hopping.all_links(mu).index_select(0, sites.to(self.device))
        blocks = links.flatten(1) @ torch.as_tensor(spread).to(links)
        blocks = blocks.reshape(-1, hopping.components // 2, hopping.components // 2)
        if self.split:
            own = sparse.Table.of(sites).host.astype(np.int64)
            there = self._stencil.addresses[own, mu, None]
            halves = address(rank_of(there), 2 * row_of(there) + np.array([0, 1, 0, 1]))
            rows = 2 * own[:, None] + np.array([0, 0, 1, 1])
            found, slots = sparse.SplitPattern.at(self.split, rows.ravel(), halves.ravel(), (2 * count, 2 * count))
            return BlockMatrix(found, blocks.index_select(0, self.split.uploaded(np.argsort(slots))))
        return BlockMatrix(pattern, blocks)

    def hops_between(self, boxes: Pattern, dtype: torch.dtype) -> Iterator[BlockMatrix]:
        """The `forward_hops` that join the boxes of an interpolation with this pattern, one direction at a time."""
        for mu in range(len(self.grid.shape)):
            face = boxes.derived(("face", mu, worker(self.device)), partial(self._face, mu, boxes))
            if len(face[0]):
                yield self.forward_hops(dtype, mu, face)

    @transforms.outside()
    def _face(self, mu: int, boxes: Pattern | None) -> Face:
        """For the sites whose neighbour along μ is in another box. Without `boxes` those are all."""
        device, count = worker(self.device), self.layout.sites
        ahead, apart = self._stencil.neighbours.on(device)[:, mu], torch.ones(count, dtype=torch.bool, device=device)
        if boxes is not None:
            owners = boxes.indices("columns", device).view(count, -1)[:, 0]
            apart = owners != owners.index_select(0, ahead)
        if self.split:
            apart[to_device((crossings := self._stencil.crossings).rows[crossings.steps == mu], device)] = True
        sites, halves = apart.nonzero().flatten().int(), sparse.indexing.counting(2, device)
        offsets = 2 * sparse.indexing.offsets((2 * sites[:, None] + halves).flatten(), 2 * count)
        columns = 2 * ahead.index_select(0, sites)[:, None] + halves.repeat(2)
        return sites, Pattern.of_tensors(offsets, columns.flatten(), 2 * count)

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        self.split.refuse("to_scipy")
        with torch.no_grad():
            within = sparse.block_diagonal(self._site_blocks(self.dtype), False).to_scipy()
            forward: scipy.sparse.csr_array = sum(
                self.forward_hops(self.dtype, mu).to_scipy() for mu in range(len(self.grid.shape))
            )
        sites, dtype = self.layout.sites, forward.dtype
        signs = scipy.sparse.diags_array(np.tile(np.repeat([1, -1], len(self._basis) // 2), sites).astype(dtype))
        order = Pattern.permutation(self.layout.site_order).to_scipy()
        change = scipy.sparse.kron(order, scipy.sparse.csr_array(self._basis.astype(dtype)), "csr")
        result = (change.conj().T @ (within + forward + signs @ forward.conj().T @ signs) @ change).tocsr()
        result.eliminate_zeros()
        result.sort_indices()
        return result

    def _structure(self) -> Settings:
        gammas = zlib.crc32(self.gammas.astype(complex).tobytes())
        twist = {"mu": self.mu} if self.mu else {}
        return {**super()._structure(), "csw": self.csw, "gammas": gammas, **twist, **self._unusual()}

    def _unusual(self) -> Settings:
        """The settings that a plain Wilson or clover operator does not have."""
        hopping: Settings = {} if self.hopping is None else {"hopping": ",".join(map(repr, self.hopping))}
        return hopping | ({"site_term": "the user's own"} if self.has_site_term else {})

    def action_parameters(self) -> Settings:
        name = "clover" if self.csw else "wilson"
        if self.mu:
            name = f"twisted {name}"
        kappa = {"kappa": 0.5 / diagonal} if (diagonal := self._massless_diagonal() + self.mass) else {}
        return {
            "action": name,
            **super().action_parameters(),
            **kappa,
            "csw": self.csw,
            "mu": self.mu,
            **self._unusual(),
        }

    def describe_couplings(self) -> tuple[Settings, dict[str, Tensor]]:
        tensors = {"gammas": torch.view_as_real(torch.from_numpy(self.gammas))} if self._own_gammas else {}
        settings: Settings = {"boundary": list(self.boundary), "csw": self.csw, "mu": self.mu}
        settings["hopping"] = self.hopping and list(self.hopping)
        couplings = self._couplings()
        tensors["links"] = couplings["link_parts"]
        if self.has_site_term:
            tensors["site_term"] = couplings["site_term_parts"]
        return settings, tensors

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        gammas = restored(tensors["gammas"]) if "gammas" in tensors else None
        links = restored(tensors["links"])
        site_term = restored(tensors["site_term"]) if "site_term" in tensors else None
        hopping = settings.get("hopping")  # Files before version 10 have none.
        return cls(links, settings["csw"], settings["boundary"], gammas, settings["mu"], hopping, site_term)

    def _mass_repr(self) -> str:
        clover = f", csw={self.csw:g}" if self.csw else ""
        twist = f", μ={self.mu:g}" if self.mu else ""
        hopping = "" if self.hopping is None else f", hopping {'/'.join(f'{weight:g}' for weight in self.hopping)}"
        return super()._mass_repr() + clover + twist + hopping + ", with a site term" * self.has_site_term

    def _scalar_site_term(self) -> float | None:
        """A, if it is a plain number, which the hopping kernel can apply as it goes."""
        if self.has_site_blocks or self.mu or isinstance(shift := self.shift(), Tensor):
            return None
        return self._massless_diagonal() + shift

    def _hopping(self, dtype: torch.dtype) -> sparse.Hopping:
        return super()._hopping(dtype) if self.model is None else self.model._hopping(dtype)

    def _site_blocks(self, dtype: torch.dtype) -> Tensor:
        """A, a block for each half."""
        if self.has_site_blocks:
            return self._site_term(dtype).blocks
        return self._diagonal(dtype).repeat(self.grid.sites, 1, 1)

    def _diagonal(self, dtype: torch.dtype) -> Tensor:
        """A without the terms that differ between sites, for the two halves of a site."""
        unit = torch.eye(len(self._basis) // 2, dtype=dtype, device=self.device)
        return torch.stack([(self._massless_diagonal() + self.shift() + twist * self.mu) * unit for twist in (1j, -1j)])

    @derived
    def _site_term(self, dtype: torch.dtype) -> BlockMatrix:
        """The part A of D within sites, as a matrix. The clover term is computed in double precision, and then
        rounded."""
        if not self.has_site_blocks:
            return sparse.block_diagonal(self._site_blocks(dtype), False)
        if dtype != self.exact_dtype:
            return sparse.block_diagonal(self._site_term(self.exact_dtype).blocks.to(dtype), False)
        size = len(self._basis) // 2
        if self.model is not None:
            change = torch.diag_embed(self.beyond_model(dtype)[:, None].expand(2, size))
            blocks = self.model._site_term(dtype).blocks.view(-1, 2, size, size) + change
            return sparse.block_diagonal(blocks.flatten(0, 1), False)
        blocks = self._beyond_the_diagonal(dtype).reshape(self.grid.sites, -1, size, size)
        blocks = blocks + self._diagonal(dtype) if transforms.active() else blocks.add_(self._diagonal(dtype))
        return sparse.block_diagonal(blocks.flatten(0, 1), False)

    def _beyond_the_diagonal(self, dtype: torch.dtype) -> Tensor:
        """The clover term and the user's own, as the numbers of the two blocks of each row, in a new tensor."""
        if not self.has_site_term:
            return self._clover_term(dtype)
        term = self._in_order(self._held("site_term_parts").to(dtype))
        blocks = site_terms.on_halves(term, self._basis, self.split).flatten(1)
        return blocks + self._clover_term(dtype) if self.csw else blocks

    def _clover_term(self, dtype: torch.dtype) -> Tensor:
        links, spins = self.own_links.to(dtype), len(self.grid.shape)
        products = self.csw * site_terms.spin_matrices(spin.chiral_gammas(spins)).reshape(
            -1, 2, spins // 2, 2, spins // 2
        )
        unit = torch.eye(links.shape[-1], dtype=dtype, device=links.device)
        spread = torch.einsum("ac,bd,phsht->pabhcsdt", unit, unit, torch.as_tensor(products).to(links))
        strengths = site_terms.field_strengths(links, self.split)
        by_row = sparse.stacked(map(self._in_order, strengths), len(products)).flatten(1)
        return by_row @ spread.reshape(by_row.shape[1], -1)

    @derived
    def _site_inverse(self, dtype: torch.dtype) -> Tensor:
        if dtype != self.exact_dtype:
            return self._site_inverse(self.exact_dtype).to(dtype)
        blocks = self._site_blocks(dtype) if self.has_site_blocks else self._diagonal(dtype)
        inverses = torch.linalg.inv_ex(blocks.mT).inverse.mT.contiguous()  # LAPACK stores by columns.
        with transforms.outside():
            values = torch.view_as_real(transforms.values_of(inverses, any_batch=True))
            if not (values.is_meta or self.split.all(torch.linalg.vector_norm(values, torch.inf) < 1e6)):
                raise InputError(f"at mass {self.mass:g} the operator's site term, which even-odd inverts, is singular")
        return inverses

    @derived
    def reduction(self, dtype: torch.dtype) -> Reduction:
        hopping, inverses, bipartite = self._hopping(dtype), self._site_inverse(dtype), self.evens < self.layout.sites
        if (scalar := self._scalar_site_term()) is not None:

            def plain(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
                return sparse.hop(hopping, z, -0.5 / scalar * sign, parity=parity, add=base)

            def plain_twice(u: Tensor, base: Tensor | None, a: float, b: float, _: bool) -> Tensor:
                odd = plain(u, ODD, None, 1)
                return sparse.hop(hopping, odd, -0.5 / scalar * b, parity=EVEN, add=base, add_factor=a)

            times, divide = (partial(sparse.scale, factors=a) for a in (scalar, 1 / scalar))
            similar = (
                Similar(lambda z: z, plain_twice, partial(sparse.for_a_series, hopping, ())) if bipartite else None
            )
            return Reduction(self.evens, bipartite, plain, times, divide, similar)
        cut, inverses = 2 * self.evens, inverses if self.has_site_blocks else inverses.repeat(self.grid.sites, 1, 1)
        pieces = {None: inverses, EVEN: inverses[cut:], ODD: inverses[:cut]}
        before = {parity: sparse.block_diagonal(blocks, False) for parity, blocks in pieces.items()}

        def hop(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
            return sparse.hop(hopping, _on_halves(before[parity], z), -sign / 2, parity=parity, add=base)

        def twice(u: Tensor, base: Tensor | None, a: float, b: float, back: bool) -> Tensor:
            """Each hop applies A⁻¹ of the sites that it leads to, as it goes."""
            odd = sparse.hop(hopping, u, -0.5, parity=ODD, clover=sparse.Clover(before[EVEN], True))
            clover = None if back else sparse.Clover(before[ODD], True)
            return sparse.hop(hopping, odd, -b / 2, parity=EVEN, add=base, add_factor=a, clover=clover)

        diagonal = sparse.block_diagonal(self._site_term(dtype).blocks[:cut], False)
        for_a_series = partial(sparse.for_a_series, hopping, (before[EVEN], before[ODD]))
        similar = Similar(partial(_on_halves, before[ODD]), twice, for_a_series) if bipartite else None
        return Reduction(
            self.evens, bipartite, hop, partial(_on_halves, diagonal), partial(_on_halves, before[None]), similar
        )


def _checked_hopping(given: Sequence[float] | None, dimensions: int) -> tuple[float, ...] | None:
    if given is None:
        return None
    inputs.refuse_derivative(given, "hopping")
    if not inputs.is_list(given) or len(given) != dimensions:
        raise InputError(f"hopping must have a weight for each of the {dimensions} axes, not {given!r}")
    weights = tuple(inputs.number(weight, "each weight of hopping") for weight in given)
    if min(weights) < 0:
        raise InputError(f"the weights of hopping must not be negative, and are {given!r}")
    return None if set(weights) == {1} else weights


_on_halves = partial(sparse.on_halves, sparse.multiply)
