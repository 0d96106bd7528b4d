"""A round of growth for staggered fermions and HISQ: more channels on larger boxes, and a smoother that fits them.

The Schur complement is of second order, so a coarse layer removes a low mode only if it holds that mode almost exactly.
In four dimensions channels therefore gain much more than small boxes do, which make the coarse operators expensive.
"""

import math
from functools import partial
from itertools import product

import torch
from torch import Tensor

from torchmg.nn import Network
from torchmg.nn.aggregates import MAX_WIDTH, LayerSize, finest_sites, stacked_aggregates
from torchmg.nn.assembly import DENSE_AGGREGATES
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import Staggered
from torchmg.runtime import limits
from torchmg.setup.coarsening import fermions
from torchmg.setup.coarsening.aggregation import orthonormal_weights
from torchmg.setup.coarsening.search import Recipe
from torchmg.setup.coarsening.staggered import StaggeredSearch
from torchmg.setup.growth import staggered_modes
from torchmg.setup.growth.base import Grower, Widening
from torchmg.setup.growth.staggered_forecast import Forecast
from torchmg.setup.growth.staggered_modes import Modes
from torchmg.setup.growth.staggered_smoothers import choose_smoothers
from torchmg.setup.growth.work import traffic
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.split import WHOLE

FEW_ITERATIONS, PRICE = 5, 900
"""Even a network with few iterations can gain, since those are dear. Growth takes several set-ups."""
WORTHWHILE = 0.85
"""A further round must promise to leave at most this share of a solve's work, since the forecast is optimistic."""
MEMORY_COPIES = 12
"""A round's peak memory, in copies of its modes. On 16⁴ it was 11 to 17, and half as much with a single box."""


def grower_for(recipe: Recipe) -> Grower:
    return Widening(partial(grown, recipe), FEW_ITERATIONS, PRICE)


def grown(
    recipe: Recipe, network: Network, errors: Tensor | None, generator: torch.Generator
) -> tuple[Hierarchy, Tensor] | None:
    """One round: the layers of a new network and the low modes that they hold, or None if no gain is in sight.

    `errors` is None in the first round, and later the modes that the round before has returned. The caller decides
    whether the new network is better, and gives it the `set_up_options` of the old one.
    """
    operator = network.operator
    if not isinstance(operator, Staggered) or operator.split or not network.interpolations:
        return None
    aggregates = network.interpolations[0].aggregates
    assert aggregates is not None
    present = aggregates.coarse.shape, aggregates.coarse.width
    candidates = _candidates(operator, present, keeps_boxes=network.set_up_options.get("box") is not None)
    if not candidates:
        return None

    search = StaggeredSearch(operator, recipe, network.dtype, generator)
    if errors is None:
        modes = staggered_modes.held_by(network, search, aggregates.coarse.width)
    else:
        modes = Modes.within(search, errors.to(operator.device, network.dtype))
    last = _last_size(network)
    forecast = Forecast.of(network, present, modes, search, last)
    first = min(candidates, key=forecast.work)
    # The first round also gains from fitting the smoother, which the forecast leaves out.
    share = 1.0 if errors is None else WORTHWHILE
    if forecast.work(first) >= share * forecast.work(present):
        return None

    width = first[1]
    limits.require(MEMORY_COPIES * width * modes.vectors[..., 0].nbytes, "a round of growth", operator.device)
    modes = staggered_modes.extended(modes, search, PreconditionedOperator(network, operator).cycle(), width)
    plan = fermions.further_boxes(first, 1, search.recipe.sides[1], width, WHOLE, last)
    hierarchy = _layers(network, operator, plan, modes.vectors)
    choose_smoothers(hierarchy, search.top, max(forecast.gap(first), forecast.mass_gap + modes.energies[-1]))
    return hierarchy, modes.vectors


def _candidates(operator: Staggered, present: LayerSize, keeps_boxes: bool) -> list[LayerSize]:
    """The first coarse layers with twice the channels, with boxes of twice the side, or with both."""
    counts, width = present
    merged = counts if keeps_boxes else tuple((count + 1) // 2 for count in counts)
    sites = finest_sites(operator)
    sizes = [
        (boxes, min(channels, MAX_WIDTH, sites.smallest_box(boxes)))
        for boxes, channels in product((counts, merged), (width, 2 * width))
    ]
    return [size for size in sizes if size != present]


def _last_size(network: Network) -> int:
    """The most unknowns of the last layer."""
    given: int | None = network.set_up_options.get("max_coarse")
    # A dense inverse that moves no more than CG's own product is cheaper than a cycle in its place.
    affordable = math.isqrt(
        int(traffic(PreconditionedOperator(network, network.operator)).krylov) // network.dtype.itemsize
    )
    return given or min(max(affordable, fermions.DENSE), DENSE_AGGREGATES)


def _layers(network: Network, operator: Staggered, plan: list[LayerSize], vectors: Tensor) -> Hierarchy:
    """Every layer holds all the modes. Keeping only their largest parts in each box would lose the lowest."""
    hierarchy = Hierarchy(
        operator,
        network.architecture,
        network.dtype,
        ending="exact",
        visit_steps=network.visit_steps,
        fallbacks=list(network.fallbacks),
    )
    for aggregates in stacked_aggregates(operator, plan):
        weights, vectors = orthonormal_weights(aggregates, vectors.clone())
        hierarchy.add(StepDown(weights, aggregates.coarse.row_colours, aggregates=aggregates))
    return hierarchy
