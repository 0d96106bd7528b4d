"""The set-up for fermions: test vectors give a network, and the network gives better test vectors."""

import contextlib
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening.aggregation import box_counts, orthonormal_kernels
from torchmg.coarsening.search import Recipe, Search, SingularError, in_batches, orthonormal
from torchmg.coarsening.spectrum import Precision
from torchmg.coarsening.staggered import StaggeredSearch
from torchmg.coarsening.wilson import WilsonSearch
from torchmg.nn.aggregates import Boxes, Layer
from torchmg.nn.architecture import Architecture
from torchmg.nn.fermions import MAX_WIDTH, FermionNetwork, Smoothing, stacked_boxes
from torchmg.operators import Dirac, Staggered

DENSE = 1200
"""A layer with at most so many unknowns is the last."""
LIGHTEST_SINGLE = 3e-4
"""Below this mass, single precision does not resolve the staggered m²."""
RECIPES = {
    ("wilson", 2): Recipe((4, 4), (4, 8), Smoothing((4, 4), 2), 1, 40, (1, 1, 1)),
    ("wilson", 4): Recipe((4, 2), (24, 24), Smoothing((6, 3), 3), 1, 50, (2, 2, 2)),
    ("staggered", 2): Recipe((8, 2), (8, 16), Smoothing((4, 1), 2), 3, 60, (2, 2)),
    ("staggered", 4): Recipe((4, 2), (48, 48), Smoothing((5, 1), 2), 5, 150, ()),
}
"""Widths are for U(1) in two dimensions and SU(3) in four."""


def working_dtype(operator: Dirac, precision: Precision) -> torch.dtype:
    too_light = isinstance(operator, Staggered) and abs(operator.mass) < LIGHTEST_SINGLE
    return torch.complex128 if precision == "double" or (precision == "auto" and too_light) else torch.complex64


@torch.no_grad()
def set_up(
    operator: Dirac,
    architecture: Architecture,
    precision: Precision,
    generator: torch.Generator,
    width: int | None,
    side: int | None,
) -> FermionNetwork:
    recipe, dtype = RECIPES[operator.kind, len(operator.grid.shape)], working_dtype(operator, precision)
    search = partial(StaggeredSearch if isinstance(operator, Staggered) else WilsonSearch, operator, recipe)
    first = search(dtype, generator)
    boxes = _boxes(operator, recipe, width, side)
    if precision == "auto" and dtype != operator.exact_dtype:
        with contextlib.suppress(SingularError):  # as far as single precision can tell
            return _bootstrap(first, boxes, architecture)
        first = search(operator.exact_dtype, generator)
    return _bootstrap(first, boxes, architecture)


def _bootstrap(search: Search, boxes: list[Boxes], architecture: Architecture) -> FermionNetwork:
    operator = search.operator
    noise = operator.noise(max(step.coarse.width for step in boxes), search.generator, search.dtype)[: operator.evens]

    def build(vectors: Tensor) -> FermionNetwork:
        # A trace of the noise keeps the vectors independent in every box.
        extended = in_batches(search.extended, vectors.add_(noise, alpha=1e-6))
        return search.network(boxes, _kernels(boxes, extended), architecture)

    vectors = search.filtered(noise)
    for passes in search.recipe.rounds:
        improve = partial(search.improved, build(vectors))
        for _ in range(passes):
            vectors = orthonormal(in_batches(improve, vectors))
        del improve
    network = build(vectors)
    search.check(network, vectors)
    return network


def _boxes(operator: Dirac, recipe: Recipe, width: int | None, side: int | None) -> list[Boxes]:
    layers: list[Layer] = []
    colours = operator.field_shape[-1]
    # More colours have more low modes.
    usual = [n * colours if len(operator.grid.shape) == 2 else n if colours > 1 else n * 2 // 3 for n in recipe.widths]
    widths = usual if width is None else [width, max(width, width * usual[1] // usual[0])]

    def plan(layer: Layer) -> tuple[tuple[int, ...], int] | None:
        coarse = bool(layers)
        if coarse and (layer.rows * layer.block <= DENSE or len(layer.sites) == 1):
            return None
        layers.append(layer)
        counts = box_counts(layer.shape, recipe.sides[coarse] if coarse or side is None else side)
        return counts, min(widths[coarse], layer.smallest_box(counts), MAX_WIDTH)

    return stacked_boxes(operator, plan)


def _kernels(boxes: list[Boxes], vectors: Tensor) -> list[sparse.BlockMatrix]:
    kernels = [orthonormal_kernels(boxes[0], vectors)]
    for above, step in pairwise(boxes):
        restrict = partial(sparse.multiply, sparse.adjoint(kernels[-1].with_blocks(kernels[-1].blocks)))
        vectors = in_batches(restrict, vectors.view(above.fine.rows, above.fine.block, -1))
        kernels.append(orthonormal_kernels(step, vectors))
    return kernels
