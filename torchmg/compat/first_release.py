"""The migration of the first release's `state_dict`s of networks that were coarsened algebraically.

They hold weights without their patterns. So that release's choice of coarse points is repeated here, with the same
rounding since ties are common, and the network is rebuilt on its patterns before the weights are loaded.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice.geometry import inverse_order
from torchmg.modules.base import restored
from torchmg.modules.derived import constants
from torchmg.modules.state import State
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import Constraint, NearNull
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import StateError
from torchmg.setup.coarsening import bootstrap, energy, inverse_iteration, spectrum
from torchmg.setup.coarsening.builder import Builder
from torchmg.setup.coarsening.spectrum import LowModes
from torchmg.setup.coarsening.supports import Supports
from torchmg.setup.options import Precision
from torchmg.sparse import BlockMatrix, Pattern, structure
from torchmg.sparse.graphs import Strong

STRONG, OPPOSED, PARENTS, SMALLEST_SHARE, SWEEPS, DESCENTS = 0.25, 0.1, 4, 0.15, 4, 2
NEAR_NULL = "levels.0.interpolation.smooth.fine", "levels.0.interpolation.near_null.fine"


def wrote(state: State) -> bool:
    """Whether the first release wrote this `state_dict` of a network."""
    has_operator = any(key.startswith("operator.") for key in state)
    return NEAR_NULL[0] in state or (has_operator and "operator.masses" not in state)


def networks(network: Network, own: NativeOperator, as_saved: NativeOperator, state: State) -> Iterator[Network]:
    """The networks that it may have set up for the operator `as_saved`, each on the operator `own`."""
    for precision in get_args(Precision):
        found = _hierarchy(Earlier(as_saved, False, precision), network.architecture, state, network.seed)
        rebuilt = Network(Hierarchy(own, found.architecture, found.dtype, algebraic=True).add(*found.steps))
        yield rebuilt.on(own, network.dtype, shared=True)


@constants()
def _hierarchy(builder: "Earlier", architecture: Architecture, state: dict[str, Tensor], seed: int) -> Hierarchy:
    operator, generator = builder.operator, inputs.generator(seed)
    if keys := state.keys() & NEAR_NULL:
        vectors = restored(state[keys.pop()]).to(operator.device)
        if vectors.shape[:2] != (operator.layout.sites, operator.layout.components):
            raise StateError("size mismatch: the state_dict is of an operator of another size")
        return builder.layers(LowModes(vectors, float(vectors.dtype != operator.exact_dtype)), architecture)
    low, supports = bootstrap.guessed(operator, SWEEPS) or bootstrap.searched(builder, generator), list[Supports]()
    hierarchy = builder.layers(low, architecture if architecture.method != "unigrid" else bootstrap.PLAIN, supports)
    if architecture.method != "unigrid":
        return hierarchy
    return inverse_iteration.learn(operator, architecture, supports, "paper", builder.precision)


@dataclass(frozen=True)
class Earlier(Builder):
    @torch.no_grad()
    def layers(
        self, low: LowModes, architecture: Architecture, chosen: list[Supports] | None = None, descents: int = DESCENTS
    ) -> Hierarchy:
        operator: NativeOperator = self.operator
        dtype = spectrum.working_dtype(operator, self.precision, low.relative_energy)
        result, vectors, positions = (
            Hierarchy(operator, architecture, dtype),
            low.vectors.to(dtype),
            operator.layout.site_order,
        )
        matrix, exact = operator.matrix(dtype), operator.matrix(operator.exact_dtype)
        while supports := _supports(matrix, vectors, positions):
            step = _weights(matrix, supports, vectors)
            weights = result.add(step).interpolations[-1].matrix(dtype)
            half = sparse.product(exact, weights, exact.pattern.times(weights.pattern))
            pattern = sparse.galerkin_pattern(exact.pattern, weights.pattern, supports.colours)
            blocks = sparse.product(sparse.adjoint(weights), half, pattern).blocks
            matrix = exact = BlockMatrix(pattern, blocks, matrix.quaternion, True)
            vectors, positions = step.near_null.vectors()[1], positions[supports.centres]  # type: ignore[union-attr]
            if chosen is not None:
                chosen.append(supports)
        return result


def _supports(matrix: BlockMatrix, near_null: Tensor, positions: NDArray) -> Supports | None:
    pattern = matrix.pattern
    overlaps = sparse.sampled_product(pattern, near_null, near_null, matrix.quaternion)
    signed = -(matrix.blocks * overlaps.conj()).real.sum(dim=(1, 2)).double()
    links = torch.maximum(signed, -OPPOSED * signed).numpy(force=True)
    links[pattern.diagonal] = 0
    if not links.any():
        return None
    interpolation, centres = _interpolation(pattern, links, np.argsort(positions, kind="stable"), keep_loose=False)
    if near_null.shape[2] > max(matrix.block_shape[0], 2):
        graph = (interpolation.T @ pattern.to_scipy(links) @ interpolation).tocsr()
        middle = Pattern.of(graph)
        links = np.where(middle.rows() == middle.columns, 0, graph.data)
        second, kept = _interpolation(middle, links, np.arange(middle.height), keep_loose=True)
        interpolation, centres = (interpolation @ second).tocsr(), centres[kept]
    supports = Pattern.of(interpolation)
    visit = np.argsort(positions[centres], kind="stable").astype(np.int32)
    order, colours = structure.product(supports.transposition[0], pattern, supports).colour_order(visit)
    interpolation = sparse.renumbered(interpolation, inverse_order(order))
    return Supports(Pattern.of(interpolation), colours, centres[order], interpolation.data)


def _interpolation(pattern: Pattern, links: NDArray, visit: NDArray, keep_loose: bool) -> tuple[Any, NDArray]:
    """The interpolation weights as a SciPy matrix, and the coarse points. With `keep_loose`, rows without a strong
    connection become coarse points too."""
    rows, largest = pattern.rows(), np.zeros(pattern.height)
    np.maximum.at(largest, rows, links)
    strong = (links > 0) & (links >= STRONG * largest[rows])

    def listed(mask: NDArray) -> tuple[NDArray, NDArray]:
        columns = pattern.columns[np.lexsort((~mask, rows))]
        return columns, pattern.offsets[:-1] + np.bincount(rows[mask], minlength=pattern.height).astype(np.int32)

    graph = Strong(pattern.offsets[:-1], *listed(strong), *listed(strong[pattern.transposition[1]]), links, largest)
    coarse = (largest == 0) & keep_loose
    coarse[graph.split(visit.astype(np.int32))] = True
    offsets, columns, values = _kernel()(
        pattern.offsets, pattern.columns, links, strong, coarse, PARENTS, SMALLEST_SHARE
    )
    return Pattern(offsets, columns, int(coarse.sum())).to_scipy(values), np.flatnonzero(coarse)


def _weights(matrix: BlockMatrix, supports: Supports, near_null: Tensor) -> StepDown:
    pattern, quaternion, size = supports.pattern, matrix.quaternion, near_null.shape[2]
    units = energy.units(pattern.width, (2 if quaternion else size, size), near_null)
    pieces = energy.descend(
        matrix, Constraint.of(pattern, quaternion, near_null, units), energy.divided(supports, near_null), DESCENTS
    )
    weights, norms = energy.normalised_blocks(BlockMatrix(pattern, pieces, quaternion))
    return StepDown(weights, supports.colours, NearNull(weights, near_null, norms))


@cache
def _kernel() -> Callable[..., tuple[NDArray, NDArray, NDArray]]:
    from torchmg.compat import first_release_kernel
    from torchmg.sparse.compiler import specialise

    return specialise.sequential(first_release_kernel.interpolation, first_release_kernel.SIGNATURE)
