"""Coarse points and supports from the strength of connections, for operators without a usable geometry."""

from functools import cache, partial
from typing import NamedTuple

from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice.geometry import inverse_order
from torchmg.runtime import inputs
from torchmg.setup.coarsening.supports import Supports
from torchmg.sparse import BlockMatrix, Pattern, structure
from torchmg.sparse.graphs import Strong, Weights

STRONG = 0.3
"""A connection is strong if it has this share of the strongest in its row. From 0.25 to 0.35 little changes."""
OPPOSED = 0.1
"""A connection that the near-null vectors frustrate counts with this factor on its strength."""
ALLOWANCE, SPEND = 2.0, 0.6
"""The coarse operators together may hold so many times the blocks of the fine one, and each this share of the rest."""
FREE_BLOCKS = 20_000
"""An operator of so few blocks costs less than the calls around it."""
SHORT_ROWS = 6.5
"""Layers with at most so many blocks in a row also keep small interpolation weights, which there add few couplings and
save up to a quarter of the iterations."""
UNIFORM, UNIFORM_DEGREE = 0.9, 3.5
"""Where this share of all connections is strong, and a row has so many, aggressive coarsening adds about half to the
iterations and halves the cost of each, and of the set-up. Elsewhere it can more than double the iterations."""


class Rule(NamedTuple):
    aggressive: bool
    parents: int
    """The most coarse points from which a site interpolates."""
    smallest_weight: float
    """The smallest interpolation weight that is kept, relative to the largest of the same site."""
    smoothed: bool


RULES = (
    Rule(False, 4, 0.15, True),
    Rule(False, 4, 0.3, True),
    Rule(True, 4, 0.15, True),
    Rule(True, 2, 0.3, False),
    Rule(True, 1, 0.0, False),
)
"""From the best interpolation to the sparsest. The last is plain aggregation, which never adds a coupling."""


class Chooser:
    """For one layer after the other, it takes the first of the `RULES` whose coarse operator is within the allowance.

    `visit` lists the rows so that neighbours are close, which the coarse rows inherit within each colour.
    """

    def __init__(self, matrix: BlockMatrix, visit: NDArray) -> None:
        self.finest, self.visit, self.allowance = matrix.pattern, visit, ALLOWANCE * matrix.pattern.entries

    def __call__(self, matrix: BlockMatrix, near_null: Tensor) -> Supports | None:
        """The next layer, or None if no site is coupled to another."""
        pattern, graph = matrix.pattern, Strong.of(matrix.pattern, *_couplings(matrix, near_null), STRONG, OPPOSED)
        if not (count := graph.count()):
            return None
        vectors = near_null.shape[2]
        uniform = count >= max(UNIFORM * (pattern.entries - pattern.height), UNIFORM_DEGREE * pattern.height)
        uniform = uniform and pattern is self.finest and pattern.entries > FREE_BLOCKS and vectors == 1
        wider = vectors > max(matrix.block_shape[0], 2)  # Coarse sites with many more components must be fewer.
        split = cache(partial(graph.split, self.visit))

        def weights_by(rule: Rule) -> Weights:
            if uniform and _touches_all(pattern):
                # The first colour is as good a start as a splitting, if all rows reach what is left of it.
                first = graph.coupled(self.visit[self.visit < (pattern.colours or ())[1]])
                if (found := Weights(graph, graph.thinned(first), rule.parents, rule.smallest_weight)).complete:
                    return found
            centres = graph.thinned(split()) if rule.aggressive else split()
            return Weights(graph, centres, rule.parents, rule.smallest_weight)

        long_rows = pattern.entries > max(SHORT_ROWS * pattern.height, FREE_BLOCKS)
        first_rule = 2 if uniform or wider else 1 if long_rows else 0
        for rule in RULES[first_rule:]:
            weights = weights_by(rule)
            if rule.smoothed:
                weights.smooth(in_series=not rule.aggressive)
            parents = weights.unsorted()
            factors = parents.transposed(), pattern, parents
            if (entries := structure.estimated_entries(*factors)) <= max(SPEND * self.allowance, FREE_BLOCKS):
                break
        couplings = structure.product(*factors, estimate=entries)
        order, colours = couplings.colour_order(by_length=True)
        self.visit = places = inverse_order(order)
        coarse = Pattern(*couplings.sorted(order, places), len(order), colours)
        supports, values = weights.packed(places)
        sparse.galerkin_pattern(pattern, supports, colours, coarse)
        self.allowance -= coarse.entries
        # For one near-null vector these weights are final. With several, a step that lowers the energy improves them.
        return Supports(supports, colours, weights.centres[order], values, descents=0 if vectors == 1 else 1)


def _touches_all(pattern: Pattern) -> bool:
    """Whether every site is of the first colour or next to it. Stored zeros, which were coloured too, prevent that."""
    return bool((pattern.columns[pattern.offsets[:-1]] < (pattern.colours or ())[1]).all())


def _couplings(matrix: BlockMatrix, near_null: Tensor) -> tuple[NDArray, NDArray]:
    """Real a and u with u_i a_ij u_j = Re tr v_i† D_ij v_j. For fields w v, these make D a graph Laplacian of w."""
    if matrix.blocks.shape[1:] == near_null.shape[1:] == (1, 1) and not near_null.is_complex():
        values, vector = matrix.blocks, near_null
    else:
        overlaps = sparse.sampled_product(matrix.pattern, near_null, near_null, matrix.quaternion)
        left, right = (inputs.reals(blocks).flatten(1) for blocks in (overlaps, matrix.blocks))
        values = left.mul_(right) @ right.new_ones(right.shape[1])
        vector = values.new_ones(len(near_null))
    return values.contiguous().numpy(force=True), vector.contiguous().numpy(force=True)
