"""The set-up for fermions: test vectors give a network, and the network gives better test vectors."""

import math
from contextlib import nullcontext
from functools import partial

from torch import Tensor

from torchmg import sparse
from torchmg.nn.aggregates import (
    MAX_WIDTH,
    SMALL_LAYER,
    Aggregates,
    LayerSize,
    can_stay_split,
    finest_sites,
)
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import Dirac
from torchmg.setup.coarsening.aggregation import box_counts, orthonormal_weights
from torchmg.setup.coarsening.search import Recipe, Search, in_batches
from torchmg.setup.options import SetUp
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.sparse.compaction import compacting
from torchmg.split import WHOLE, Split

DENSE = 1200
"""A layer with at most so many unknowns is the last, unless `max_coarse` says otherwise."""


def bootstrapped(
    search: Search, aggregates: list[Aggregates], architecture: Architecture, may_round: bool = False
) -> Hierarchy:
    """If it `may_round`, the first filter reads 16-bit copies where the CPU has them."""
    operator = search.operator
    count = max(step.coarse.width for step in aggregates)
    noise = operator.noise(count, search.generator, search.dtype, operator.evens)

    def build(vectors: Tensor) -> Hierarchy:
        # A trace of the noise keeps the vectors independent in every box.
        vectors = in_batches(search.extended, vectors.add_(noise, alpha=1e-6))
        hierarchy = Hierarchy(
            operator, architecture, search.dtype, ending="exact", visit_steps=search.recipe.visit_steps
        )
        for step in aggregates:
            weights, vectors = orthonormal_weights(step, vectors)
            hierarchy.add(StepDown(weights, step.coarse.row_colours, aggregates=step))
        search.choose_smoothers(hierarchy)
        return hierarchy

    # Rounding the links changes the low modes far less than the filter's own error does. No GPU has shown a gain.
    with compacting() if may_round and sparse.is_compiled(noise) else nullcontext():
        vectors = search.filtered(noise)
    result = build(vectors)
    for passes in search.recipe.rounds:
        if search.is_good(result, vectors):
            return result
        improve = partial(search.improved, PreconditionedOperator.built(result).cycle())
        for _ in range(passes):
            vectors = search.orthonormal(in_batches(improve, vectors, vectors))
        del improve, result
        result = build(vectors)
    search.check(result, vectors)
    return result


def first_boxes(lattice: tuple[int, ...], recipe: Recipe, side: int | None) -> tuple[int, ...]:
    return box_counts(lattice, recipe.sides[0] if side is None else side)


def layer_sizes(operator: Dirac, recipe: Recipe, options: SetUp) -> list[LayerSize]:
    width, side = options.test_vectors, options.box
    colours, finest, split = operator.gauge_colours, finest_sites(operator), operator.split
    # More colours have more low modes.
    usual = [n * colours if len(operator.grid.shape) == 2 else n if colours > 1 else n * 2 // 3 for n in recipe.widths]
    widths = usual if width is None else [width, max(width, width * usual[1] // usual[0])]
    counts = first_boxes(split.whole(finest.shape), recipe, side)
    first = counts, min(widths[0], finest.smallest_box(counts), MAX_WIDTH)
    return further_boxes(first, finest.chiralities, recipe.sides[1], widths[1], split, options.max_coarse)


def further_boxes(
    first: LayerSize, chiralities: int, side: int, width: int, split: Split, max_coarse: int | None = None
) -> list[LayerSize]:
    """The size of the first coarse layer, followed by that of each coarser one."""
    plan = [first]
    last = max_coarse or DENSE
    while (unknowns := math.prod(shape := plan[-1][0]) * chiralities * plan[-1][1]) > last and max(shape) > 1:
        counts = box_counts(shape, side)
        if split and unknowns > SMALL_LAYER and math.prod(shape) > split.size:
            counts = tuple(map(_shared_out, counts, split.counts))
        split = split if split and can_stay_split(split, shape, counts) else WHOLE
        smallest = math.prod(extent // count for extent, count in zip(shape, counts, strict=True)) * plan[-1][1]
        plan.append((counts, min(width, smallest, MAX_WIDTH)))
    return plan


def _shared_out(count: int, ranks: int) -> int:
    """A number of boxes along an axis that its ranks can share, so that a large layer need not be gathered."""
    return max(count // ranks, 1) * ranks
