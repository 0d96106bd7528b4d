"""Work on compressed rows in torch's operations, on the device that holds them. `structure` has it for the host."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmg.sparse import structure

TERMS = 2**21
"""So many terms of a product are sorted at a time. They keep a GPU busy, and take about 100 MB."""


class Compressed(NamedTuple):
    """The arrays of a `Pattern`, in 32 bits."""

    offsets: Tensor
    columns: Tensor
    width: int


def counting(size: int, device: torch.device, step: int = 1) -> Tensor:
    """The first so many multiples of `step`, in 32 bits."""
    return torch.arange(0, size * step, step, dtype=torch.int32, device=device)


def stable_order(keys: Tensor) -> Tensor:
    """The positions of the keys in ascending order, with equal ones as they come."""
    if keys.is_cpu:  # NumPy is several times quicker there.
        return torch.from_numpy(np.argsort(keys.numpy(), kind="stable"))
    return keys.argsort(stable=True)


def inverse(order: Tensor) -> Tensor:
    """The place of each number in a permutation."""
    return torch.empty_like(order).index_put_((order,), counting(len(order), order.device).to(order.dtype))


def rows(offsets: Tensor, entries: int) -> Tensor:
    """The row of each entry."""
    return torch.repeat_interleave(offsets.diff(), output_size=entries)


def offsets(ascending_rows: Tensor, height: int) -> Tensor:
    """Where each row starts and ends among the entries."""
    starts = torch.arange(height + 1, dtype=ascending_rows.dtype, device=ascending_rows.device)
    return torch.searchsorted(ascending_rows, starts, out_int32=True)


def from_table(table: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """As `structure.from_table`."""
    if table.is_cpu:
        bounds, columns = structure.from_table(table.numpy(), width)
        return torch.from_numpy(bounds), torch.from_numpy(columns)
    table = table.int().sort(dim=1).values
    is_new = table.diff(dim=1, prepend=table[:, :1] - 1) > 0
    return torch.cat([table.new_zeros(1), is_new.sum(dim=1).cumsum(0, dtype=torch.int32)]), table[is_new]


def transposed(pattern: Compressed) -> tuple[Tensor, Tensor, Tensor]:
    """The offsets and columns of the transposed pattern, and the entry from which each of its entries comes."""
    if pattern.columns.is_cpu:  # Counting needs no sort.
        given = structure.Unsorted(pattern.offsets.numpy(), pattern.columns.numpy(), pattern.width)
        flipped, origins = structure.transposed(given, sources=True)
        return torch.from_numpy(flipped.offsets), torch.from_numpy(flipped.columns), torch.from_numpy(origins)
    new_rows, sources = pattern.columns.sort(stable=True)
    columns = rows(pattern.offsets, len(sources)).index_select(0, sources)
    return offsets(new_rows, pattern.width), columns, sources.int()


def product(left: Compressed, right: Compressed) -> Compressed:
    """Lists the terms of a few rows at a time, sorts them, and drops the repeats."""
    width, device = right.width, left.offsets.device
    counts = right.offsets.diff().index_select(0, left.columns).long()
    before = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    # An entry's first term is with the first entry of the right factor's row, and the others follow.
    shifts = right.offsets.index_select(0, left.columns) - before[:-1]
    owners = rows(left.offsets, len(left.columns))
    lengths, columns = [left.offsets.new_zeros(1)], [left.columns.new_empty(0)]
    for (top, first, start), (bottom, last, stop) in pairwise(_cuts(left.offsets, before)):
        entries = first + torch.repeat_interleave(counts[first:last], output_size=stop - start)
        theirs = shifts.index_select(0, entries) + torch.arange(start, stop, device=device)
        keys = (owners.index_select(0, entries) - top).long() * width + right.columns.index_select(0, theirs)
        keys = keys.sort().values.unique_consecutive()
        lengths.append(offsets(keys // width, bottom - top).diff())
        columns.append((keys % width).int())
    if (total := sum(map(len, columns))) > structure.MAX_ENTRIES:
        raise ValueError(f"a matrix of {total} blocks is beyond the limit of {structure.MAX_ENTRIES}")
    bounds = torch.cat(lengths).cumsum(0, dtype=torch.int32)
    return Compressed(bounds, torch.cat(columns), width)


def _cuts(row_offsets: Tensor, terms_before: Tensor) -> list[list[int]]:
    """The row, the entry and the term at which each piece of a product starts, and those at which the last ends."""
    by_row = terms_before.index_select(0, row_offsets)
    wanted = torch.arange(0, max(int(by_row[-1]), 1), TERMS, device=by_row.device)
    cuts = torch.cat([torch.searchsorted(by_row, wanted), wanted.new_full((1,), len(by_row) - 1)])
    return torch.stack([cuts, row_offsets[cuts].long(), by_row[cuts]], dim=1).tolist()
