"""A lattice operator of your own: a charged particle on a triangular lattice in a magnetic field.

Run it with `python examples/own_operator.py`.
"""

import math

import torch
from torch import Tensor, nn

import torchmg as mg

BONDS = ((1, 0), (0, 1), (1, 1))
"""With these and their opposites, each site of a square array has the six neighbours of a triangular lattice."""


class MagneticTriangles(mg.Operator):
    """(6 + V) ψ(z) - Σ_y exp(i A_zy) ψ(y), with `quanta` flux quanta through the torus. V is a parameter."""

    def __init__(self, side: int, quanta: int, potential: float) -> None:
        super().__init__()
        self.field_shape, self.dtype = (side, side, 1), torch.complex128
        self.potential = nn.Parameter(torch.tensor(potential, dtype=torch.float64))
        x, y = torch.meshgrid(*[torch.arange(side, dtype=torch.float64)] * 2, indexing="ij")
        flux, seam = 2 * math.pi * quanta / side**2, side * (x == side - 1)
        self.register_buffer("angles", flux * torch.stack([-seam * y, x, x + 0.5 - seam * (y + 1)])[..., None])

    def forward(self, field: Tensor) -> Tensor:
        """This alone is enough to solve with a polynomial preconditioner."""
        result = (6 + self.potential) * field
        for (dx, dy), phase in zip(BONDS, torch.exp(1j * self.angles), strict=True):
            result = result - phase * field.roll((-dx, -dy), (-3, -2)) - (phase.conj() * field).roll((dx, dy), (-3, -2))
        return result

    def entries(self) -> mg.Operator:
        """With its entries, the operator can be coarsened too."""
        blocks = {(0, 0): 6 + self.potential}
        for (dx, dy), phase in zip(BONDS, torch.exp(1j * self.angles[..., None]), strict=True):
            blocks[dx, dy], blocks[-dx, -dy] = -phase, -phase.conj().roll((dx, dy), (0, 1))
        return mg.stencil(blocks)


def main() -> tuple[int, float, float]:
    """Returns the iterations, and the derivative of the Green's function G(0, 0) with respect to V in two ways."""
    D = MagneticTriangles(side=48, quanta=1, potential=1e-3)
    solver, f = mg.fit(D, steps=0), mg.source(D, "point")
    solution = solver.solve(f)
    solution.x[0, 0, 0, 0].real.backward()
    exact = -solution.x.detach().abs().square().sum().item()  # since dG = -G dV G
    print(
        solver, f"{solution.iterations} iterations; dG/dV = {D.potential.grad:.6g}, and -‖G f‖² = {exact:.6g}", sep="\n"
    )
    return solution.iterations, float(D.potential.grad), exact


if __name__ == "__main__":
    main()
