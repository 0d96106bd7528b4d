"""Test vectors for Wilson fermions."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening.search import Search, SingularError, in_batches, orthonormal, overlaps, unit
from torchmg.module import assembled
from torchmg.nn.aggregates import Boxes
from torchmg.nn.architecture import Architecture
from torchmg.nn.fermions import FermionNetwork, WilsonNetwork
from torchmg.nn.reduced_levels import ReducedLevel

RESOLVED = {torch.complex64: 2e-5, torch.complex128: 1e-10}
"""The smallest singular value that a network of each precision can work with."""


class WilsonSearch(Search):
    """Looks for low singular vectors, by inverse iteration with the Hermitian γ₅ D.

    Eigenvectors of D, which is far from normal, need twice the iterations near the critical mass.
    """

    def filtered(self, noise: Tensor) -> Tensor:
        def power(vectors: Tensor) -> Tensor:
            for done in range(self.recipe.degree):  # 1 + K now and then, which tells K = 1 from the rest of its circle
                vectors = self.even_odd.jump(vectors) if done % 5 else unit(self.even_odd.jump(vectors, vectors))
            return unit(vectors)

        return orthonormal(in_batches(power, noise).add_(noise, alpha=1e-6))

    def extended(self, vectors: Tensor) -> Tensor:
        return unit(self.even_odd.expand(vectors))

    def improved(self, network: FermionNetwork, vectors: Tensor) -> Tensor:
        return super().improved(network, _gamma5(vectors))

    def network(self, boxes: list[Boxes], kernels: list, architecture: Architecture) -> FermionNetwork:
        network = WilsonNetwork(self.operator, boxes, kernels, architecture, self.recipe.smoothing)
        with assembled(network.assembly()):
            for j in reversed(range(len(boxes))):
                self._fit_polynomial(network.levels[j], boxes[j].fine.block if j else 2 * boxes[0].fine.width)
        return network

    def _fit_polynomial(self, level: ReducedLevel, components: int) -> None:
        """The one that best removes what the coarse correction leaves of noise."""
        even_odd, weight = level.even_odd(self.dtype), level.smoother.coefficients
        noise = torch.randn((even_odd.evens, components, 1), dtype=self.dtype, generator=self.generator, device="cpu")
        noise = noise.to(weight.device)
        vectors = [even_odd.residual(level.coarse_correction(noise), noise)]
        vectors.append(even_odd.schur(vectors[0]))
        for _ in weight[1:]:
            vectors.append(even_odd.jump(vectors[-1]))
        stacked = torch.cat(vectors, dim=2).to(torch.complex128)
        gram = overlaps(stacked, stacked).real
        matrix, target = gram[1:, 1:], gram[1:, 0]
        # Where K is small the fit has nothing to go by, and the coefficients stay at one.
        lift = torch.diag(1e-6 * matrix.diagonal() + 1e-9 * matrix[0, 0] + 1e-200)
        # Through .data, because a counted change would have the coarse operators formed again.
        weight.data.add_(torch.linalg.solve(matrix + lift, target - matrix.sum(dim=1)))

    def check(self, network: FermionNetwork, vectors: Tensor) -> None:
        """Inverse iteration by real solves, after which ‖S w‖ / ‖w‖ is near the least singular value, and above it."""
        system, vector = network.system(), sparse.copy(vectors[..., :1], self.operator.exact_dtype)
        for _ in range(3):
            source = unit(_gamma5(vector))
            done = network.iteration(system, source, 1e-2 * sparse.dot(source, source).sqrt(), 20)
            vector, image = done.x, system.operator(done.x)
            bound = float(sparse.dot(image, image) / sparse.dot(vector, vector)) ** 0.5
            if bound < RESOLVED[self.dtype]:
                raise SingularError(f"a field ξ has ‖D ξ‖ ≈ {bound:.0e} ‖ξ‖")
            if done.status == "converged" and bound > 100 * RESOLVED[self.dtype]:
                return


def _gamma5(vectors: Tensor) -> Tensor:
    """In place."""
    vectors[:, vectors.shape[1] // 2 :].neg_()
    return vectors
