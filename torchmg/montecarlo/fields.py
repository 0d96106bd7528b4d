"""Fields with the weight exp(-φ† (D + m²) φ - λ Σ_z (φ†φ)²), moved along a solver's own kernels."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import detached
from torchmg.montecarlo import model
from torchmg.nn import Network
from torchmg.operators import CoupledOperator
from torchmg.runtime.inputs import InputError, reals
from torchmg.sparse import BlockMatrix


@dataclass(frozen=True)
class Layer:
    """The kernels A^[0j], (D A)†, and A† D A, whose rows of one colour have supports that do not touch."""

    kernel: BlockMatrix
    response: BlockMatrix
    coarse: BlockMatrix

    @cached_property
    def root(self) -> BlockMatrix:
        """c† for each diagonal block c† c."""
        roots = sparse.blocks.root(sparse.blocks.with_diagonal_shift(self.coarse.diagonal()))
        return sparse.block_diagonal(sparse.blocks.adjoint(roots, self.coarse.quaternion), self.coarse.quaternion)


class Gaussian(model.Model):
    """The heat bath of each kernel's amplitude, down the layers and up again: the V-cycle with noisy sweeps."""

    tuned = False

    @torch.no_grad()
    def __init__(self, network: Network, kernels: model.Kernels) -> None:
        self.operator, self.kernels = detached(network.operator), kernels
        self.operator.check_hermitian()
        if self.operator.is_approximation:
            raise InputError("exp(-φ† D φ) is a distribution only for a positive definite Hermitian D")
        if self.operator.null_space() is not None:
            raise InputError("the operator is singular, so exp(-φ† D φ) is no distribution; add a mass or fix a site")
        if kernels == "constant":
            raise InputError("fields take the solver's kernels (smooth) or none (local)")
        self.matrix = matrix = self.operator.matrix(self.operator.exact_dtype)
        unit = torch.eye(*matrix.blocks.shape[1:], dtype=matrix.blocks.dtype, device=self.operator.device)
        identity = sparse.block_diagonal(unit.repeat(matrix.pattern.height, 1, 1), matrix.quaternion)
        self.stack = [Layer(identity, matrix, matrix)]
        for kernel, colours in network.fundamental_weights(unit.dtype) if kernels == "smooth" else ():
            half = matrix.pattern.times(kernel.pattern)
            response = sparse.adjoint(sparse.product(matrix, kernel, half))
            self.stack.append(Layer(kernel, response, sparse.galerkin(matrix, kernel, colours)))
        self.layers = len(self.stack)

    def start(self, chains: int) -> Tensor:
        return self.matrix.blocks.new_zeros((self.matrix.pattern.height, self.matrix.block_shape[0], chains))

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, random: model.Random) -> tuple[Tensor, Tensor]:
        down = [self.stack[0]] * sweeps + self.stack[1:]
        for index, layer in enumerate(down + down[::-1]):
            noise = sparse.multiply(layer.root, _noise(layer.root, state, random))
            force, splitting = sparse.residual(layer.response, state, noise), sparse.Splitting.of(layer.coarse)
            amplitudes = (
                sparse.sweep_down(splitting, force)[0] if index < len(down) else sparse.sweep_up(splitting, force)
            )
            state = sparse.multiply(layer.kernel, amplitudes, add=state)
        return state, torch.ones_like(steps)

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        sites = len(state)
        return {
            "energy": sparse.dot(state, sparse.multiply(self.matrix, state)) / sites,
            "susceptibility": state.sum(dim=0).abs().square().sum(dim=0) / sites,
            "phi2": sparse.dot(state, state) / sites,
        }

    def fields(self, state: Tensor) -> Tensor:
        return self.operator.layout.unpack(state)

    def describe(self) -> model.Description:
        """Checksums of the couplings identify the operator. Other update profiles would make another chain, so they
        count too."""
        known = self.operator if isinstance(self.operator, CoupledOperator) else None
        tensors = [
            *(known.describe()[1].values() if known else [self.matrix.blocks]),
            *(layer.kernel.blocks for layer in self.stack),
        ]
        checksums = [zlib.crc32(tensor.contiguous().numpy(force=True).data) for tensor in tensors]
        return {"model": repr(self.operator), "mass2": known.mass2 if known else 0.0, "checksums": checksums}


@dataclass(frozen=True)
class Colour:
    """A layer's parts for the kernels of one colour. `members` sums a number over each support."""

    kernel: BlockMatrix
    response: BlockMatrix
    diagonal: BlockMatrix
    shape: BlockMatrix
    members: BlockMatrix


class Quartic(Gaussian):
    """Metropolis moves of each kernel's amplitude."""

    tuned = True

    @torch.no_grad()
    def __init__(self, network: Network, kernels: model.Kernels, quartic: float, mass2: float) -> None:
        super().__init__(network, kernels)
        self.quartic, self.mass2 = quartic, mass2
        self.colours = [
            [self._colour(layer, range(*span)) for span in pairwise(layer.coarse.pattern.colours or ())]
            for layer in self.stack
        ]

    def _colour(self, layer: Layer, span: range) -> Colour:
        sites, quaternion = range(self.matrix.pattern.height), self.matrix.quaternion
        kernel, diagonal = (
            sparse.parts.submatrix(layer.kernel, sites, span),
            layer.coarse.diagonal()[span.start : span.stop],
        )
        ones = diagonal.new_ones((kernel.pattern.entries, 1, 1), dtype=torch.float64)
        # The quartic term stiffens a kernel as a mass would. Without one, a nearly free mode would get huge proposals.
        stiffness = math.sqrt(self.quartic) * torch.eye(
            *diagonal.shape[1:], dtype=diagonal.dtype, device=diagonal.device
        )
        shape = sparse.blocks.inverse(sparse.blocks.root(sparse.blocks.with_diagonal_shift(diagonal + stiffness)))
        return Colour(
            kernel,
            sparse.parts.submatrix(layer.response, span, sites),
            sparse.block_diagonal(diagonal, quaternion),
            sparse.block_diagonal(shape, quaternion),
            BlockMatrix(kernel.pattern.transposition[0], ones),
        )

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, random: model.Random) -> tuple[Tensor, Tensor]:
        rates = []
        for layer, size in enumerate(steps.tolist()):
            acceptances = []
            for colour in self.colours[layer] * (1 if layer else sweeps):
                moves = sparse.multiply(colour.shape, size * _noise(colour.shape, state, random))
                proposal = sparse.multiply(colour.kernel, moves, add=state)
                slope = sparse.multiply(colour.diagonal, moves, add=2 * sparse.multiply(colour.response, state))
                change = _products(moves, slope) + sparse.multiply(
                    colour.members, self._potential(proposal) - self._potential(state)
                )
                accept = change < random.allowances(len(change), [0] * layer + [state.shape[2]])[:, None]
                state = sparse.multiply(colour.kernel, moves * accept, add=state)
                acceptances.append(accept.double().mean())
            rates.append(model.mean(acceptances, state.device))
        return state, torch.stack(rates)

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        values, squares = super().measure(state), _products(state, state)
        values["phi4"] = squares.square().mean(dim=(0, 1))
        values["energy"] = values["energy"] + self.mass2 * values["phi2"] + self.quartic * values["phi4"]
        return values

    def describe(self) -> model.Description:
        return {**super().describe(), "quartic": self.quartic, "added_mass2": self.mass2}

    def _potential(self, state: Tensor) -> Tensor:
        squares = _products(state, state)
        return squares * (self.mass2 + self.quartic * squares)


def _noise(matrix: BlockMatrix, state: Tensor, random: model.Random) -> Tensor:
    return random.normal(matrix.pattern.height, matrix.block_shape[0], state.shape[2], dtype=state.dtype)


def _products(a: Tensor, b: Tensor) -> Tensor:
    """Re a† b at each site, `(sites, 1, chains)`."""
    terms = (reals(a) * reals(b)).sum(dim=1, keepdim=True)
    return terms[..., 0] + terms[..., 1] if a.is_complex() else terms
