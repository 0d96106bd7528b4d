"""The connections between neighbouring layers of the multigrid."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.modules.base import Following, Module, reachable, restored, set_weight, stored, with_precision
from torchmg.modules.computed import renewing_hooks
from torchmg.modules.derived import Kept, constants, derived, entry_point, once_per_call, weight_of
from torchmg.modules.state import Loading, State, from_indices, holds_indices, to_indices, under, untrusted
from torchmg.nn.aggregates import Aggregates
from torchmg.nn.constraint import Constraint, NearNull
from torchmg.nn.gathering import Gathering
from torchmg.nn.given import GivenMatrix
from torchmg.operators import NativeOperator
from torchmg.operators.coarse import Galerkin, galerkin_of
from torchmg.operators.even_odd import Schur
from torchmg.operators.layout import Layout
from torchmg.operators.native import Sorting
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError, StateError
from torchmg.split import WHOLE, Split

if TYPE_CHECKING:
    import scipy.sparse


PATTERN_KEYS = OFFSETS, COLUMNS, COLOURS, GROWN = "pattern_offsets", "pattern_columns", "coarse_colours", "grown"
SPARSITY_KEYS = KEPT_OFFSETS, KEPT_COLUMNS = "sparsity_offsets", "sparsity_columns"
SORTING_KEYS = FINE_ORDER, FINE_COLOURS = "sorted_order", "sorted_colours"
UPWINDED = "upwinded"
IDEAL_KEYS = *SPARSITY_KEYS, *SORTING_KEYS, UPWINDED


class SparseWeights(Following):
    """A learned block on each entry of a pattern: `weight` is `(entries, rows, columns, 1 or 2)`.

    It is a parameter, unless it was given as a matrix that requires a gradient. That matrix is then `followed`.
    """

    weight_names = ("weight",)
    weight: Tensor
    followed: Tensor
    precision: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if isinstance(matrix, sparse.BlockMatrix):
            self.pattern, self.quaternion = matrix.pattern, matrix.quaternion
            set_weight(self, "weight", stored(matrix.blocks))
            return
        given, source = GivenMatrix.of(matrix)
        self.pattern, self.quaternion = given.pattern, False
        weight = stored(given.blocks(source))
        if not (isinstance(source, Tensor) and transforms.carries_derivative(source)):
            set_weight(self, "weight", weight)
            return
        self._given = given
        self.register_buffer("followed", source, persistent=False)
        with transforms.outside():  # By this buffer, the weight follows casts and moves.
            self.register_buffer("precision", torch.empty(0, dtype=weight.dtype, device=weight.device), False)

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        if name == "weight" and "_given" in vars(self):
            return stored(self._given.blocks(transforms.readable(self.followed))).to(self.precision)
        return super().__getattr__(name)

    def _callers_tensors(self) -> dict[str, Tensor]:
        return {"followed": self.followed} if "_given" in vars(self) else {}

    @property
    def dtype(self) -> torch.dtype:
        return self.weight.dtype.to_complex() if self.weight.shape[-1] == 2 else self.weight.dtype

    @derived
    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        if self.dtype.is_complex and not dtype.is_complex:
            raise InputError("these weights are complex, so the operator that they serve must be too")
        return sparse.BlockMatrix(self.pattern, self._blocks(dtype), self.quaternion)

    def _blocks(self, dtype: torch.dtype) -> Tensor:
        self.check_unchanged()
        return restored(weight_of(self, "weight"), dtype)

    def check_unchanged(self) -> None:
        """Refuses a weight that a hook of the user's has replaced after other layers have read it in this call."""
        present = vars(self).get("weight")
        if present is None or renewing_hooks(self):
            return
        if once_per_call(self, "assigned weight", lambda: present) is not present:
            raise InputError(
                "a hook has replaced an interpolation's weight during a pass, after its coarse operator had read it; "
                "compute the weight with torch.nn.utils.parametrize, or assign it before the pass"
            )

    def _structure(self) -> object:
        return self.pattern.checksum

    def _patterns(self) -> State:
        return {OFFSETS: from_indices(self.pattern.offsets), COLUMNS: from_indices(self.pattern.columns)}

    def holds_patterns(self, state: State) -> bool:
        """Whether those of its patterns that a `state_dict` has are the present ones."""
        own = self._patterns()
        keys = [key for key in own if key in state and holds_indices(state[key])]
        return all(np.array_equal(to_indices(state[key]), own[key].numpy()) for key in keys)

    def _adapt_to(self, loading: Loading, name: str) -> None:
        if not self.holds_patterns(loading.take(name, PATTERN_KEYS)):
            raise StateError(f"size mismatch: in the state_dict {loading.prefix_of(name)}weight has another pattern")

    def extra_repr(self) -> str:
        return f"{self.pattern.width} → {self.pattern.height} sites, {self.pattern.entries} blocks"


class Interpolation(SparseWeights):
    """A, from coarse fields `(*batch, m)` to those of the next finer layer. Its `weight` is a parameter.

    `coarsen` makes one for an operator. Its weights are projected in each pass so that A keeps reproducing the
    near-null vectors; otherwise the noise of an optimiser loses the lowest mode.

    Args:
        matrix: `(n, m)`, SciPy sparse, torch sparse or dense, with a row for each number of a fine field in C order.
            Its stored entries are copied, and are the weights. A tensor that requires a gradient is followed instead,
            and gets the gradient; of a dense one, every entry counts as stored.
        field_shape: The shape of the fine fields, by default `(n,)`.
    """

    near_null: NearNull | None
    restriction: SparseWeights | None
    """For a non-Hermitian operator, the weights of the R that takes the place of A†."""
    sparsity: sparse.Pattern | None = None
    """The entries that the coarse operator keeps, if the set-up has dropped small ones."""
    sorting: Sorting | None = None
    """The order and the colours that the set-up has given the finer operator's unknowns, if it has changed them."""
    upwinded = False
    """Whether it was made for the finer operator's `Upwinded` form."""
    colours: tuple[int, ...] | None = None
    """The colours of the coarse sites, which hold for the operator that the set-up made this for."""
    aggregates: Aggregates | None = None
    constrained = False
    grown = False
    """Whether its columns are channels that were grown from slow errors. Those are too many to be constrained, and may
    be so soft that the coarse operator has to be computed in double precision."""
    onto_even_sites = False
    further: list | None = None
    """The later steps of the set-up that made this one, from which `coarsen` takes the next."""

    def __init__(self, matrix: Any, *, field_shape: tuple[int, ...] | None = None) -> None:
        super().__init__(matrix)
        self.register_module("near_null", None)
        self.register_module("restriction", None)
        rows, columns = (2, 2) if self.quaternion else self.weight.shape[1:3]
        self.fine = _layout(field_shape, self.pattern.height * rows, rows)
        self.coarse = _layout(None, self.pattern.width * columns, columns)

    @property
    def split(self) -> Split:
        """On a split lattice, `weight` has the rows of this rank's fine sites."""
        return WHOLE if self.aggregates is None else self.aggregates.fine.split

    @property
    def is_one_point(self) -> bool:
        """Whether each fine point copies one coarse point, as with an approximate ideal restriction."""
        return self.sparsity is not None

    @property
    def gathering(self) -> Gathering | None:
        return None if self.aggregates is None else self.aggregates.gathering

    def _patterns(self) -> State:
        if self.aggregates is not None:  # A fermion's pattern follows from its boxes.
            return {}
        patterns = super()._patterns()
        if self.colours is not None:
            patterns[COLOURS] = from_indices(self.colours)
        if self.grown:
            patterns[GROWN] = from_indices((1,))
        if self.sparsity is not None:
            patterns[KEPT_OFFSETS] = from_indices(self.sparsity.offsets)
            patterns[KEPT_COLUMNS] = from_indices(self.sparsity.columns)
        if self.sorting is not None:
            patterns[FINE_ORDER] = from_indices(self.sorting[0])
            patterns[FINE_COLOURS] = from_indices(self.sorting[1])
        if self.upwinded:
            patterns[UPWINDED] = from_indices((1,))
        return patterns

    def holds_patterns(self, state: State) -> bool:
        """On a tiny layer, grown sites may have the pattern of the set-up's, and another width."""
        is_alike = OFFSETS not in state or (GROWN in state) == self.grown
        if KEPT_OFFSETS in state:
            is_alike = is_alike and self.sparsity is not None and (UPWINDED in state) == self.upwinded
        if "restriction.weight" in state:
            own = self.restriction
            is_alike = is_alike and own is not None and own.holds_patterns(under(state, "restriction."))
        return is_alike and super().holds_patterns(state)

    def _adapt_to(self, loading: Loading, name: str) -> None:
        """A pattern that `coarsen` has chosen gives way to the saved one, together with its coarse operator."""
        state = loading.of(name)
        if self.colours is not None and not self.holds_patterns(state):
            with untrusted(f"the pattern of {loading.prefix_of(name)}weight"), constants():
                self._take_pattern(state, list(reachable(loading.root)))
        loading.take(name, IDEAL_KEYS)
        super()._adapt_to(loading, name)

    def _take_pattern(self, state: State, parts: list[nn.Module]) -> None:
        if self.restriction is not None:
            raise InputError("one with a restriction of its own can change only within a network from fit")
        coarse_operators = self.coarse_operators_among(parts)
        if not coarse_operators:
            raise InputError("it can change only together with its coarse operator, so load the whole network")
        finer = coarse_operators[0].parent
        above = finer.matrix(finer.dtype)
        quaternion = above.quaternion and state["weight"].shape[1:3] == (2, 1)
        weights, colours = checked_weights(state, above.pattern, finer.layout.components, quaternion, self.dtype)
        near_null = checked_near_null(state, weights).to(finer.device)
        self.reshape(weights.with_blocks(weights.blocks.to(finer.device)), colours, near_null, GROWN in state, parts)

    def coarse_operators_among(self, parts: list[nn.Module]) -> list[Galerkin]:
        """Those that `galerkin` has made with this for the operator that it was set up for."""
        return [part for part in parts if type(part) is Galerkin and part.interpolation is self]

    def reshape(
        self,
        weights: sparse.BlockMatrix,
        colours: tuple[int, ...],
        near_null: NearNull | None,
        grown: bool,
        parts: list[nn.Module],
    ) -> None:
        """Takes other coarse sites, and passes them on to those of a network's `parts` that use the present ones."""
        before = self.coarse
        self.pattern, self.quaternion = weights.pattern, weights.quaternion
        self.weight = nn.Parameter(stored(weights.blocks), self.weight.requires_grad)
        self.colours, self.near_null, self.grown = colours, near_null, grown
        self.coarse = _layout(None, weights.pattern.width * weights.block_shape[1], weights.block_shape[1])
        self.further, self._kept = None, Kept()
        for operator in self.coarse_operators_among(parts):
            operator.bounds = colours
        for part in parts:  # The coarse operator, the restriction and the next interpolation hold this layout too.
            vars(part).update({key: self.coarse for key, value in vars(part).items() if value is before})

    def _structure(self) -> object:
        return [super()._structure(), str(self.split), *self.split.place] if self.split else super()._structure()

    def _blocks(self, dtype: torch.dtype) -> Tensor:
        blocks = super()._blocks(dtype)
        constraint = self.constraint(dtype)
        return blocks if constraint is None else constraint.project(blocks)

    def constraint(self, dtype: torch.dtype) -> Constraint | None:
        """What its weights are projected onto in each pass."""
        return self.near_null.constraint(dtype) if self.near_null and self.constrained and not self.grown else None

    def _settings(self) -> Hashable:
        return super()._settings(), self.constrained

    @derived
    def head(self, dtype: torch.dtype, sites: int) -> sparse.BlockMatrix:
        """The rows of the first so many fine sites."""
        matrix = self.matrix(dtype)
        return matrix.head(sites * self.fine.components // matrix.block_shape[0])

    def bind(self, dtype: torch.dtype, sites: int | None = None) -> Callable[..., Tensor]:
        """(x, add=None) ↦ add + A x, on the first `sites` or on all."""
        matrix, shape = self.head(dtype, sites or self.fine.sites), (sites or self.fine.sites, self.fine.components, -1)
        gathering = self.gathering

        def interpolate(x: Tensor, add: Tensor | None = None) -> Tensor:
            add = None if add is None else add.reshape(matrix.pattern.height, -1, x.shape[2])
            return sparse.multiply(matrix, x if gathering is None else gathering.own(x), add=add).view(shape)

        return interpolate

    @entry_point
    def forward(self, coarse: inputs.Array) -> Tensor:
        self.check_unchanged()
        return _transfer(self, self.coarse, self.fine, coarse, weight_of(self, "weight"))

    def positions(self) -> tuple[NDArray, NDArray]:
        """The row and column, in flattened fields, of each number of the blocks when quaternions are written out."""
        self.split.refuse("writing an interpolation out")
        if self.fine.mixes_components or self.fine.size % self.pattern.height or self.onto_even_sites:
            raise InputError("this interpolation is a fermion's, and serves only the operator that it was made for")
        return _positions(self.pattern, self.fine, self.coarse)

    @torch.no_grad()
    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix that acts on fields flattened in C order."""
        import scipy.sparse

        values = self.matrix(self.dtype).expanded().blocks.flatten().numpy(force=True)
        return scipy.sparse.csr_array((values, self.positions()), (self.fine.size, self.coarse.size))

    def _load_from_state_dict(self, state: State, prefix: str, *others: Any) -> None:
        for name in ("fine", "coarse"):
            if f"{prefix}smooth.{name}" in state:  # as the first release named them
                state[f"{prefix}near_null.{name}"] = state.pop(f"{prefix}smooth.{name}")
        super()._load_from_state_dict(state, prefix, *others)


class EvenInterpolation(Interpolation):
    """For the Schur complement S of a Wilson operator D.

    S⁻¹ is the even part of d D⁻¹, where d is D's part within sites. So the weights cover all sites and the coarse
    operator is that of D, and a correction is interpolated to the even sites and multiplied by d.
    """

    schur: Schur
    onto_even_sites = True

    def bind(self, dtype: torch.dtype, sites: int | None = None) -> Callable[..., Tensor]:
        even, diagonal = super().bind(dtype), self.schur.parent.reduction(dtype).diagonal
        return lambda x, add=None: diagonal(even(x)) if add is None else sparse.add(add, diagonal(even(x)))

    def _derives_from(self) -> list:
        return list(self.children())  # Its matrix owes nothing to the operator.


class Restriction(Module):
    """From the fields of a layer to those of the next coarser one, `(*batch, m)`.

    Args:
        source: An `Interpolation` A, to which this is tied as A†, or as the R that `coarsen` has made with A for a
            non-Hermitian operator. Or a matrix `(m, n)`, whose stored entries are copied as free weights, or followed
            as by `Interpolation`.
        field_shape: The shape of the fine fields for free weights. By default any shape with n numbers is taken.
    """

    interpolation: Interpolation | None
    free: SparseWeights | None

    def __init__(self, source: Any, *, field_shape: tuple[int, ...] | None = None) -> None:
        super().__init__()
        if isinstance(source, Interpolation):
            self.link(interpolation=source, free=None)
            self.fine, self.coarse = source.fine, source.coarse
        else:
            self.interpolation, self.free = None, SparseWeights(source)
            self.fine = _layout(field_shape, self.free.pattern.width)
            self.coarse = _layout(None, self.free.pattern.height)

    @derived
    def matrix(self, dtype: torch.dtype, sites: int) -> sparse.BlockMatrix:
        if self.weights is not None:
            matrix = self.weights.matrix(dtype)
            is_whole = self.free is not None or sites == self.fine.sites
            return matrix if is_whole else sparse.parts.submatrix(matrix, range(matrix.pattern.height), range(sites))
        assert self.interpolation is not None
        return sparse.adjoint(self.interpolation.head(dtype, sites).uncached())

    @property
    def weights(self) -> SparseWeights | None:
        """None if it is A†."""
        return self.free if self.interpolation is None else self.interpolation.restriction

    def numbers(self, dtype: torch.dtype) -> Tensor:
        """Those at the `positions`."""
        return self.matrix(dtype, self.fine.sites).expanded().blocks.flatten()

    def positions(self) -> tuple[NDArray, NDArray]:
        """The row and column, in flattened fields, of each number of the blocks when quaternions are written out."""
        if self.interpolation is not None and self.interpolation.aggregates is not None:
            raise InputError("this restriction is a fermion's, and serves only with its own interpolation")
        with constants():
            pattern = self.matrix((self.weights or self.interpolation).dtype, self.fine.sites).pattern  # type: ignore[union-attr]
        return _positions(pattern, self.coarse, self.fine)

    @torch.no_grad()
    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix that acts on fields flattened in C order."""
        import scipy.sparse

        values = self.numbers((self.weights or self.interpolation).dtype).numpy(force=True)  # type: ignore[union-attr]
        return scipy.sparse.csr_array((values, self.positions()), (self.coarse.size, self.fine.size))

    def bind(self, dtype: torch.dtype, sites: int | None = None) -> Map:
        """A tied restriction can be bound to the first `sites`, for residuals that are zero on the others."""
        times, rows = self._product(dtype, sites or self.fine.sites)
        gathering = None if self.interpolation is None else self.interpolation.gathering

        def restrict(x: Tensor) -> Tensor:
            coarse = times(x.reshape(rows, -1, x.shape[2]))
            return coarse if gathering is None else gathering.whole(coarse)

        return restrict

    def _product(self, dtype: torch.dtype, sites: int) -> tuple[Map, int]:
        """The product with its matrix, and the rows of the vectors that this takes."""
        if self.weights is None and self.interpolation is not None:
            adjoint = sparse.Adjoint(self.interpolation.head(dtype, sites))
            if adjoint.is_in_place:
                return adjoint.multiply, adjoint.matrix.pattern.height
        matrix = self.matrix(dtype, sites)
        return partial(sparse.multiply, matrix), matrix.pattern.width

    @entry_point
    def forward(self, residual: inputs.Array) -> Tensor:
        shape = getattr(residual, "shape", ())
        if len(self.fine.field_shape) == 1:  # A plain matrix does not know the lattice, so a field's axes are merged.
            axes = [axis for axis in range(len(shape)) if math.prod(shape[axis:]) == self.fine.size]
            if axes and isinstance(residual, Tensor | np.ndarray):
                residual = residual.reshape(*shape[: axes[-1]], self.fine.size)
        return _transfer(self, self.fine, self.coarse, residual, (self.free or self.interpolation).weight)  # type: ignore[union-attr]

    def extra_repr(self) -> str:
        return "tied" if self.free is None else ""


def checked_weights(
    state: State, above: sparse.Pattern, components: int, quaternion: bool, dtype: torch.dtype
) -> tuple[sparse.BlockMatrix, tuple[int, ...]]:
    """An interpolation's weights and coarse colours, from untrusted entries named as in its `state_dict`.

    The operator `above` it has sites of so many components. Indices and colourings are checked here, since compiled
    kernels follow them without looking.
    """
    offsets, columns = to_indices(state[OFFSETS]), to_indices(state[COLUMNS])
    colours = tuple(inputs.integer(bound, "a colour bound") for bound in to_indices(state[COLOURS]))
    blocks = restored(state["weight"].detach().clone())
    size = blocks.shape[-1]
    fits = blocks.shape == (len(columns), components, size) and 0 < size <= sparse.MAX_BLOCK
    fits = fits and blocks.is_complex() == dtype.is_complex
    if not fits or len(offsets) != above.height + 1 or colours[-1] > len(columns):
        raise InputError("the weights of a layer do not fit the layer above")
    pattern = sparse.Pattern.checked(offsets, columns, colours[-1])
    sparse.galerkin_pattern(above, pattern, colours).check_colours()
    return sparse.BlockMatrix(pattern, blocks.to(dtype), quaternion), colours


def checked_near_null(state: State, weights: sparse.BlockMatrix) -> NearNull:
    """The near-null vectors that belong to the result of `checked_weights`."""
    fine, coarse = (restored(state[f"near_null.{name}"].detach().clone()) for name in ("fine", "coarse"))
    rows, width = weights.block_shape
    count = fine.shape[-1] if fine.ndim else 0
    shapes = (weights.pattern.height, rows, count), (weights.pattern.width, width, count)
    dtype = weights.blocks.dtype
    fits = (fine.shape, coarse.shape) == shapes and 0 < count <= sparse.MAX_BLOCK
    if not fits or not fine.is_complex() == coarse.is_complex() == dtype.is_complex:
        raise InputError("the near-null vectors of a layer do not fit its weights")
    return NearNull(weights, fine.to(dtype), coarse.to(dtype))


def check_size(layer: Interpolation | Restriction, operator: NativeOperator) -> None:
    if layer.fine.size != operator.layout.size:
        sizes = f"{layer.fine.size} numbers, and the operator's have {operator.layout.size}"
        raise InputError(f"the {type(layer).__name__} is for fields of {sizes}")


def check_galerkin(operator: NativeOperator, interpolation: Interpolation) -> None:
    """Refuses a pair that has no coarse operator."""
    check_size(interpolation, operator)
    if interpolation.dtype.is_complex and not operator.dtype.is_complex:
        raise InputError("the interpolation is complex, so the operator must be too")


def coarse_operator_with(
    operator: NativeOperator, interpolation: Interpolation, restriction: Restriction | None = None
) -> Galerkin:
    """R D A for any transfers of a user's. By default R is the one that is tied to A."""
    check_galerkin(operator, interpolation)
    restriction = restriction or Restriction(interpolation)
    check_size(restriction, operator)
    if restriction.coarse.size != interpolation.coarse.size:
        sizes = f"{restriction.coarse.size} coarse unknowns, and the interpolation {interpolation.coarse.size}"
        raise InputError(f"the restriction has {sizes}")
    if restriction.weights is not None and restriction.weights.dtype.is_complex and not operator.dtype.is_complex:
        raise InputError("the restriction is complex, so the operator must be too")
    is_adjoint = restriction.interpolation is interpolation and restriction.weights is None
    return galerkin_of(operator, interpolation, None if is_adjoint else restriction)


def _positions(pattern: sparse.Pattern, of_rows: Layout, of_columns: Layout) -> tuple[NDArray, NDArray]:
    rows = of_rows.places().reshape(pattern.height, -1)
    columns = of_columns.places().reshape(pattern.width, -1)
    pair = np.broadcast_arrays(rows[pattern.rows(), :, None], columns[pattern.columns, None])
    return pair[0].ravel(), pair[1].ravel()


def _transfer(
    layer: Interpolation | Restriction, source: Layout, target: Layout, values: inputs.Array, weight: Tensor
) -> Tensor:
    field = source.as_field(values, "the field", weight.device)
    dtype = with_precision(torch.complex64 if weight.shape[-1] == 2 else field.dtype, field.dtype)
    return source.on_fields(layer.bind(dtype), field, dtype, target)


def _layout(field_shape: tuple[int, ...] | None, size: int, components: int = 1) -> Layout:
    shape = tuple(inputs.integer(extent, "each extent of field_shape", 1) for extent in field_shape or (size,))
    if math.prod(shape) != size:
        raise InputError(f"field_shape {shape} does not have the matrix's {size} numbers")
    return Layout(shape, components)
