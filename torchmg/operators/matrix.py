"""A user's own sparse matrix."""

from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import inputs, limits, sparse
from torchmg.inputs import InputError
from torchmg.lattice.geometry import inverse_order
from torchmg.module import outside_inference, restored, stored
from torchmg.operators.base import Operator
from torchmg.sparse.pattern import MAX_ENTRIES


class MatrixOperator(Operator):
    """The matrix with `values` at `(rows, columns)`, repeats added. Fields are `(n,)`.

    `block_size` unknowns make a site. `layout` is the order of the sites and the bounds of their colours; by default a
    greedy colouring gives them.
    """

    kind = "matrix"
    value_parts: Tensor
    near_null_parts: Tensor | None

    @outside_inference()
    def __init__(
        self,
        size: int,
        rows: NDArray,
        columns: NDArray,
        values: Tensor,
        block_size: int = 1,
        near_null: Any = None,
        layout: tuple[NDArray, tuple[int, ...]] | None = None,
    ) -> None:
        super().__init__()
        self.field_shape, self.block_size = (
            (inputs.integer(size, "the matrix's size", 1),),
            inputs.integer(block_size, "block_size", 1),
        )
        if size % block_size or block_size > sparse.MAX_BLOCK:
            raise InputError(
                f"block_size must divide the size {size} and be at most {sparse.MAX_BLOCK}, not {block_size}"
            )
        if not rows.shape == columns.shape == values.shape or values.ndim != 1 or size > MAX_ENTRIES:
            raise InputError("a sparse matrix needs one row, column and number for each entry, and under 2³¹ rows")
        if len(rows) and not 0 <= min(rows.min(), columns.min()) <= max(rows.max(), columns.max()) < size:
            raise InputError(f"an index of the matrix lies outside 0 to {size - 1}")
        limits.require(40 * (size + len(values)), f"a matrix of {size} rows and {len(values)} entries")
        inputs.check_finite(values, "the matrix")
        self._rows, self._columns = rows.astype(np.int32), columns.astype(np.int32)
        self.register_buffer("value_parts", stored(values).clone())
        self.register_buffer(
            "near_null_parts", None if near_null is None else stored(self._checked_near_null(near_null)).clone()
        )
        self._lay_out(layout)
        self._asymmetry = self._find_asymmetry()

    @property
    def dtype(self) -> torch.dtype:
        return restored(self.value_parts).dtype

    @property
    def entries(self) -> int:
        return self._pattern.entries

    def assemble(self) -> sparse.BlockMatrix:
        return sparse.BlockMatrix(self._pattern, self._blocks(), hermitian=self._asymmetry is None)

    def check_hermitian(self) -> None:
        if self._asymmetry is not None:
            raise InputError(f"the matrix is not Hermitian (not symmetric, if real): {self._asymmetry}")

    def near_null_vectors(self) -> Tensor | None:
        if self.near_null_parts is None:
            return None
        fields = restored(self.near_null_parts).detach()
        return self.pack(fields.view(len(fields), -1, self.block_size), self.exact_dtype)

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {
            "size": self.field_shape[0],
            "block_size": self.block_size,
            "colours": list(self._pattern.colours or ()),
        }
        indices = {"rows": self._rows, "columns": self._columns, "order": self.order.columns}
        tensors = {name.removesuffix("_parts"): tensor for name, tensor in self.named_buffers()}
        return settings, tensors | {name: torch.from_numpy(array) for name, array in indices.items()}

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        rows, columns, order = (tensors[name].numpy() for name in ("rows", "columns", "order"))
        if len(order) * settings["block_size"] != settings["size"] or (np.sort(order) != np.arange(len(order))).any():
            raise InputError("the order of the sites is not a permutation")
        near_null = restored(tensors["near_null"]) if "near_null" in tensors else None
        layout = order, tuple(inputs.integer(bound, "a colour bound") for bound in settings["colours"])
        return cls(
            settings["size"], rows, columns, restored(tensors["value"]), settings["block_size"], near_null, layout
        )

    def extra_repr(self) -> str:
        blocks = f", blocks of {self.block_size}" if self.block_size > 1 else ""
        return f"n={self.field_shape[0]:,}, {len(self._rows):,} entries{blocks}, {super().extra_repr()}"

    def _checked_near_null(self, near_null: Any) -> Tensor:
        vectors = inputs.as_tensor(near_null, "near_null").detach()
        if vectors.ndim not in (1, 2) or vectors.shape[-1:] != self.field_shape or not vectors.numel():
            raise InputError(f"near_null must have shape (k, {self.field_shape[0]}), not {tuple(vectors.shape)}")
        vectors = vectors.reshape(-1, *self.field_shape).contiguous()
        inputs.check_finite(vectors, "near_null")
        if vectors.is_complex() and not self.dtype.is_complex:
            raise InputError("near_null must be real for a real matrix")
        if len(vectors) > sparse.MAX_BLOCK or torch.linalg.matrix_rank(vectors) < len(vectors):
            raise InputError(f"near_null must be at most {sparse.MAX_BLOCK} linearly independent vectors")
        return vectors.to(self.device, self.dtype)

    def _lay_out(self, layout: tuple[NDArray, tuple[int, ...]] | None) -> None:
        import scipy.sparse

        size, sites = self.block_size, self.field_shape[0] // self.block_size
        row_sites, column_sites = self._rows // size, self._columns // size
        graph = scipy.sparse.csr_array((np.ones(len(row_sites), bool), (row_sites, column_sites)), (sites, sites))
        graph = graph + graph.T + scipy.sparse.eye_array(sites, dtype=bool)
        order, colours = layout or sparse.graphs.colour_order(graph, np.arange(sites))
        place = inverse_order(order)
        self.order = sparse.Pattern.permutation(order)
        self._pattern = sparse.Pattern.of(sparse.renumbered(graph[order], place), colours)
        if layout:
            self._pattern.check_colours()
        numbered = self._pattern.to_scipy(np.arange(self._pattern.entries))
        entries = numbered[place[row_sites], place[column_sites]] if len(row_sites) else row_sites
        self._slots = (entries * size + self._rows % size) * size + self._columns % size

    def _blocks(self) -> Tensor:
        values, size = restored(self.value_parts), self.block_size
        slots = torch.as_tensor(self._slots, device=values.device)
        flat = values.new_zeros(self._pattern.entries * size**2).index_put((slots,), values, accumulate=True)
        return flat.view(-1, size, size)

    @torch.no_grad()
    def _find_asymmetry(self) -> str | None:
        """Where the matrix differs from its adjoint by more than rounding, if anywhere."""
        matrix = sparse.BlockMatrix(self._pattern, self._blocks())
        difference = matrix.blocks - sparse.adjoint(matrix).blocks
        if not difference.any():
            return None
        rows, columns = self._pattern.rows(), self._pattern.columns
        roots = matrix.diagonal().diagonal(dim1=1, dim2=2).abs().sqrt()
        scale = torch.maximum(matrix.blocks.abs(), roots[rows][:, :, None] * roots[columns][:, None, :])
        excess = difference.abs() - (1e-13 + 8 * torch.finfo(self.dtype).eps) * scale
        entry, i, j = np.unravel_index(int(excess.argmax()), excess.shape)
        row, column = (
            int(self.order.columns[site[entry]] * self.block_size + k) for site, k in ((rows, i), (columns, j))
        )
        return (
            f"entry ({row}, {column}), counted from 0, is not the conjugate of ({column}, {row})"
            if excess.max() > 0
            else None
        )
