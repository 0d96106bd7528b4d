"""The set-up for fermions: test vectors give a network, and the network gives better test vectors."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmg.coarsening.aggregation import box_counts, orthonormal_weights
from torchmg.coarsening.search import Recipe, Search, SingularError, in_batches, orthonormal
from torchmg.coarsening.spectrum import SET_UP_AGAIN, Precision
from torchmg.coarsening.staggered import StaggeredSearch
from torchmg.coarsening.wilson import WilsonSearch
from torchmg.coarsening.wilson_learned import LearnedSearch
from torchmg.nn import Learner, Preconditioner
from torchmg.nn.aggregates import MAX_WIDTH, Aggregates, Sites, stacked_aggregates
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Coarsening, Hierarchy
from torchmg.operators import Dirac

DENSE = 1200
"""A layer with at most so many unknowns is the last."""
LIGHTEST_SINGLE = 3e-4
"""Below this mass, single precision does not resolve the staggered m²."""
RECIPES = {
    ("wilson", 2): Recipe((4, 4), (4, 8), (4, 4), 2, 4, 40, (1, 1, 1), powers=10, good_steps=4),
    ("wilson", 4): Recipe((4, 2), (24, 24), (6, 3), 3, 4, 48, (1, 1, 2), powers=40, good_steps=9),
    ("staggered", 2): Recipe((8, 2), (8, 16), (4, 1), 2, 8, 60, (2, 2)),
    ("staggered", 4): Recipe((4, 2), (48, 48), (5, 1), 2, 8, 130, ()),
}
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
    """A `quick` one keeps its first network."""
    recipe, dtype = RECIPES[operator.kind, len(operator.grid.shape)], working_dtype(operator, precision)
    recipe = HISQ if getattr(operator, "is_hisq", False) else recipe
    kind = SEARCHES[operator.kind] if learner is None else partial(LearnedSearch, learner.polynomials)
    search = partial(kind, operator, replace(recipe, rounds=()) if quick else recipe)
    first = search(dtype, generator)
    aggregates = _aggregates(operator, recipe, width, side)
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
            hierarchy.add(Coarsening(weights, step.coarse.row_colours, aggregates=step))
        search.choose_smoothers(hierarchy)
        return hierarchy

    vectors = search.filtered(noise)
    result = build(vectors)
    for passes in search.recipe.rounds:
        if search.is_good(result, vectors):
            return result
        improve = partial(search.improved, Preconditioner.built(result).cycle())
        for _ in range(passes):
            vectors = orthonormal(in_batches(improve, vectors, vectors))
        del improve, result
        result = build(vectors)
    search.check(result, vectors)
    return result


def _aggregates(operator: Dirac, recipe: Recipe, width: int | None, side: int | None) -> list[Aggregates]:
    layers: list[Sites] = []
    colours = operator.field_shape[-1]
    # More colours have more low modes.
    usual = [n * colours if len(operator.grid.shape) == 2 else n if colours > 1 else n * 2 // 3 for n in recipe.widths]
    widths = usual if width is None else [width, max(width, width * usual[1] // usual[0])]

    def plan(layer: Sites) -> tuple[tuple[int, ...], int] | None:
        coarse = bool(layers)
        if coarse and (layer.rows * layer.block <= DENSE or len(layer.sites) == 1):
            return None
        layers.append(layer)
        counts = box_counts(layer.shape, recipe.sides[coarse] if coarse or side is None else side)
        return counts, min(widths[coarse], layer.smallest_box(counts), MAX_WIDTH)

    return stacked_aggregates(operator, plan)
