"""What a coarse operator needs of its interpolation. The classes themselves are in `torchmg.nn`, a layer above."""

from typing import Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.operators.layout import Layout
from torchmg.sparse import BlockMatrix, Pattern, Table
from torchmg.split import Split


class Sites(Protocol):
    """The sites of a layer that is coarsened by boxes. Each takes `site_rows` rows of `block` components."""

    @property
    def count(self) -> int: ...
    @property
    def split(self) -> Split: ...
    @property
    def chiralities(self) -> int: ...
    @property
    def block(self) -> int: ...
    @property
    def site_rows(self) -> int: ...
    @property
    def even_rows(self) -> int: ...
    @property
    def colours(self) -> tuple[int, ...]: ...
    @property
    def row_colours(self) -> tuple[int, ...]: ...
    @property
    def swept(self) -> bool: ...

    def row_numbers(self) -> Table: ...


class Aggregates(Protocol):
    """The boxes of `fine` sites that become the `coarse` ones."""

    @property
    def fine(self) -> Sites: ...
    @property
    def coarse(self) -> Sites: ...
    @property
    def boxes(self) -> Sites: ...
    @property
    def pattern(self) -> Pattern: ...
    @property
    def couplings(self) -> Pattern: ...


class Gathering(Protocol):
    """It gives every rank the rows of all ranks."""

    def matrix(self, own: BlockMatrix) -> BlockMatrix: ...


class Weights(Protocol):
    """A sparse matrix of weights, which is a module too."""

    pattern: Pattern

    def matrix(self, dtype: torch.dtype) -> BlockMatrix: ...


class Restriction(Protocol):
    """R, which is a module too."""

    @property
    def interpolation(self) -> object: ...

    def positions(self) -> tuple[NDArray, NDArray]: ...

    def numbers(self, dtype: torch.dtype) -> Tensor: ...


class Interpolation(Protocol):
    """A, which is a module too. Only a fermion's has `aggregates`."""

    fine: Layout
    coarse: Layout
    pattern: Pattern
    colours: tuple[int, ...] | None
    grown: bool
    onto_even_sites: bool
    sparsity: Pattern | None

    @property
    def restriction(self) -> Weights | None: ...
    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def split(self) -> Split: ...
    @property
    def aggregates(self) -> Aggregates | None: ...
    @property
    def gathering(self) -> Gathering | None: ...

    def matrix(self, dtype: torch.dtype) -> BlockMatrix: ...

    def positions(self) -> tuple[NDArray, NDArray]: ...
