"""Dense algebra on tall blocks of columns `(n, block)`, with small coefficient matrices."""

import torch
from torch import Tensor

from torchmg.sparse.blocks import full


class Columns:
    """Real or complex columns."""

    span = 1
    """The rows and columns that a small matrix has for each stored column."""

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return a.mH @ b

    def times(self, a: Tensor, coefficients: Tensor, add: Tensor | None = None) -> Tensor:
        """a @ coefficients, added into `add`."""
        return a @ coefficients if add is None else add.addmm_(a, coefficients)

    def paired(self, orthonormal: Tensor) -> Tensor:
        """Small orthonormal columns as coefficients, with the span of each leading set kept as far as possible."""
        return orthonormal

    def eigh(self, hermitian: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(hermitian)
        return values[:: self.span].repeat_interleave(self.span), self.paired(vectors)


class KramersPairs(Columns):
    """Columns of doublets (a, b), each standing also for its partner (-b*, a*), which halves memory and work.

    A quaternion matrix treats both alike. Small matrices are written out, with each partner after its column.
    """

    span = 2

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        sums = (_reals(a).T @ _reals(b)).view(2, a.shape[1], 2, 2, b.shape[1], 2)
        rows = torch.view_as_complex(sums)
        plain, conjugated = rows[:, :, 0] + 1j * rows[:, :, 1], rows[:, :, 0] - 1j * rows[:, :, 1]
        own, partner = conjugated[0, :, 0] + conjugated[1, :, 1], plain[0, :, 1] - plain[1, :, 0]
        return with_partners(torch.stack([own, partner], dim=1).flatten(0, 1))

    def times(self, a: Tensor, coefficients: Tensor, add: Tensor | None = None) -> Tensor:
        if not coefficients.numel():
            return a.new_zeros((len(a), coefficients.shape[1] // 2)) if add is None else add
        # Row r of the real matrix is what becomes of the r-th real of a site.
        units = torch.eye(4 * a.shape[1], dtype=a.dtype.to_real(), device=a.device).view(-1, a.shape[1], 2)
        real = _reals(with_partners(torch.view_as_complex(units)) @ coefficients[:, ::2])
        result = super().times(_reals(a), real, None if add is None else _reals(add))
        return torch.view_as_complex(result.view(len(a), -1, 2))

    def paired(self, orthonormal: Tensor) -> Tensor:
        left, result = orthonormal.clone(), torch.empty_like(orthonormal)
        for end in range(2, left.shape[1] + 1, 2):  # within a degenerate level, neighbours need not be partners
            lengths = torch.linalg.vector_norm(left[:, :end], dim=0)
            result[:, end - 2 : end] = pair = with_partners(left[:, lengths.argmax(), None] / lengths.max())
            left -= pair @ (pair.mH @ left)
        return result


def with_partners(columns: Tensor) -> Tensor:
    """Each column of doublets followed by its partner."""
    rows, count = columns.shape
    blocks = full(columns.reshape(rows // 2, 2, count, 1).transpose(1, 2), quaternion=True)
    return blocks.transpose(1, 2).reshape(rows, 2 * count)


def _reals(columns: Tensor) -> Tensor:
    """A row for each doublet."""
    return torch.view_as_real(columns.contiguous()).view(len(columns) // 2, 4 * columns.shape[1])
