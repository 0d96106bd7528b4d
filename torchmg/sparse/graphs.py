"""Sequential graph algorithms on patterns. They run on the host, compiled, whatever device holds the values."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmg.sparse.lazy import without_collection
from torchmg.sparse.pattern import Indices, Pattern


def colour_order(graph: Any, visit: NDArray) -> tuple[Indices, tuple[int, ...]]:
    """The rows of a symmetric SciPy graph, sorted by a greedy colouring and then as in `visit`, and the bounds."""
    colours = _compiled("colour")(
        *(np.asarray(part, np.int32) for part in (graph.indptr, graph.indices)), visit.astype(np.int64)
    )
    order = visit[np.argsort(colours[visit], kind="stable")].astype(np.int32)
    return order, (0, *np.bincount(colours).cumsum().tolist())


def strong_entries(pattern: Pattern, weights: NDArray, threshold: float) -> NDArray[np.bool_]:
    """The entries whose weight is positive and at least `threshold` times the largest of their row."""
    return _compiled("strong")(pattern.offsets, weights, threshold)


def split(pattern: Pattern, strong: NDArray, visit: NDArray) -> NDArray[np.bool_]:
    """Coarse points such that every other row with strong entries has a strong one to a coarse point.

    This is Ruge and Stüben's first pass: the point on which most others depend is taken next. The pattern is symmetric.
    """
    depends = strong[pattern.transposition[1]]
    return _compiled("split")(pattern.offsets, pattern.columns, strong, depends, visit.astype(np.int64))


def interpolation_weights(
    pattern: Pattern, weights: NDArray, strong: NDArray, coarse: NDArray, most: int, smallest: float
) -> tuple[Pattern, NDArray]:
    """How each row divides between the coarse points within two strong steps ("extended+i" interpolation)."""
    offsets, columns, values = _compiled("shares")(
        pattern.offsets, pattern.columns, weights, strong, coarse, most, smallest
    )
    return Pattern(offsets, columns, int(coarse.sum())), values


@cache
def _compiled(name: str) -> Any:
    with without_collection():
        from torchmg.sparse.compiled import graph_kernels, specialise

        return specialise.sequential(getattr(graph_kernels, name), graph_kernels.SIGNATURES[name])
