"""The set-up for fermions: test vectors give a network, and the network gives better test vectors."""

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmg.learners import Learner
from torchmg.nn.aggregates import (
    MAX_WIDTH,
    SMALL_LAYER,
    Aggregates,
    LayerSize,
    can_stay_split,
    finest_sites,
    require_whole_boxes,
    stacked_aggregates,
)
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import Dirac
from torchmg.setup.coarsening.aggregation import box_counts, orthonormal_weights
from torchmg.setup.coarsening.search import Recipe, Search, SingularError, in_batches
from torchmg.setup.coarsening.spectrum import SET_UP_AGAIN, Precision
from torchmg.setup.coarsening.staggered import StaggeredSearch
from torchmg.setup.coarsening.wilson import WilsonSearch
from torchmg.setup.coarsening.wilson_learned import LearnedSearch
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.split import WHOLE, Split

DENSE = 1200
"""A layer with at most so many unknowns is the last."""
LIGHTEST_SINGLE = 3e-4
"""Below this mass, single precision does not resolve the staggered m²."""
RECIPES = {
    ("wilson", 2): Recipe(
        sides=(4, 4), widths=(4, 8), degrees=(4, 4), visit_steps=2, block=4, degree=40, rounds=(1, 1, 1), powers=10,
        good_steps=4,
    ),
    ("wilson", 4): Recipe(
        sides=(4, 2), widths=(24, 24), degrees=(6, 3), visit_steps=3, block=4, degree=48, rounds=(1, 1, 2), powers=40,
        good_steps=9,
    ),
    ("staggered", 2): Recipe(
        sides=(8, 2), widths=(8, 16), degrees=(4, 1), visit_steps=2, block=8, degree=60, rounds=(2, 2)
    ),
    ("staggered", 4): Recipe(
        sides=(4, 2), widths=(48, 48), degrees=(5, 1), visit_steps=2, block=8, degree=130, rounds=()
    ),
}  # fmt: skip
"""Widths are for U(1) in two dimensions and SU(3) in four."""
HISQ = replace(RECIPES["staggered", 4], widths=(32, 32), degrees=(12, 1))
"""Long links give a coarse site more neighbours, so work is better spent on the finest smoother."""
SEARCHES = {"wilson": WilsonSearch, "staggered": StaggeredSearch}


def working_dtype(operator: Dirac, precision: Precision) -> torch.dtype:
    too_light = operator.reduced().is_hermitian() and abs(operator.mass) < LIGHTEST_SINGLE
    return torch.complex128 if precision == "double" or (precision == "auto" and too_light) else torch.complex64


@torch.no_grad()
def set_up(
    operator: Any,
    architecture: Architecture,
    precision: Precision,
    generator: torch.Generator,
    width: int | None,
    side: int | None,
    learner: Learner | None = None,
    quick: bool = False,
) -> Hierarchy:
    """The layers for a fermion. If `quick`, the first network is kept without improving its test vectors."""
    check_split(operator, side)
    recipe = recipe_for(operator.kind, len(operator.grid.shape), getattr(operator, "is_hisq", False))
    dtype = working_dtype(operator, precision)
    kind = SEARCHES[operator.kind] if learner is None else partial(LearnedSearch, learner.polynomials)
    search = partial(kind, operator, replace(recipe, rounds=()) if quick else recipe)
    first = search(dtype, generator)
    aggregates = stacked_aggregates(operator, _plan(operator, recipe, width, side))
    if precision == "auto" and dtype != operator.exact_dtype:
        with contextlib.suppress(SingularError):  # as far as single precision can tell
            return _bootstrap(first, aggregates, architecture)
        again = _bootstrap(search(operator.exact_dtype, generator), aggregates, architecture)
        return replace(again, fallbacks=[SET_UP_AGAIN])
    return _bootstrap(first, aggregates, architecture)


def _bootstrap(search: Search, aggregates: list[Aggregates], architecture: Architecture) -> Hierarchy:
    operator = search.operator
    count = max(step.coarse.width for step in aggregates)
    noise = operator.noise(count, search.generator, search.dtype, operator.evens)

    def build(vectors: Tensor) -> Hierarchy:
        # A trace of the noise keeps the vectors independent in every box.
        vectors = in_batches(search.extended, vectors.add_(noise, alpha=1e-6))
        hierarchy = Hierarchy(operator, architecture, search.dtype, visit_steps=search.recipe.visit_steps)
        for step in aggregates:
            weights, vectors = orthonormal_weights(step, vectors)
            hierarchy.add(StepDown(weights, step.coarse.row_colours, aggregates=step))
        search.choose_smoothers(hierarchy)
        return hierarchy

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


def recipe_for(kind: str, dimensions: int, is_hisq: bool) -> Recipe:
    return HISQ if is_hisq else RECIPES[kind, dimensions]


def first_boxes(lattice: tuple[int, ...], recipe: Recipe, side: int | None) -> tuple[int, ...]:
    return box_counts(lattice, recipe.sides[0] if side is None else side)


def check_split(operator: Any, side: int | None) -> None:
    """Refuse a split that a set-up could not have."""
    lattice = operator.split.whole(operator.grid.shape)
    recipe = recipe_for(operator.kind, len(lattice), getattr(operator, "is_hisq", False))
    least = 4 if getattr(operator, "has_long_links", False) else 2
    require_whole_boxes(operator.split, lattice, first_boxes(lattice, recipe, side), least)


def _plan(operator: Dirac, recipe: Recipe, width: int | None, side: int | None) -> list[LayerSize]:
    colours, finest, split = operator.field_shape[-1], finest_sites(operator), operator.split
    # More colours have more low modes.
    usual = [n * colours if len(operator.grid.shape) == 2 else n if colours > 1 else n * 2 // 3 for n in recipe.widths]
    widths = usual if width is None else [width, max(width, width * usual[1] // usual[0])]
    counts = first_boxes(split.whole(finest.shape), recipe, side)
    first = counts, min(widths[0], finest.smallest_box(counts), MAX_WIDTH)
    return further_boxes(first, finest.chiralities, recipe.sides[1], widths[1], split)


def further_boxes(first: LayerSize, chiralities: int, side: int, width: int, split: Split) -> list[LayerSize]:
    """The size of the first coarse layer, followed by that of each coarser one."""
    plan = [first]
    while (unknowns := math.prod(shape := plan[-1][0]) * chiralities * plan[-1][1]) > DENSE and max(shape) > 1:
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
