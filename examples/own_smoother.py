"""A smoother of your own, written in plain torch, inside the multigrid that `fit` builds.

Run it with `python examples/own_smoother.py`.
"""

from torch import Tensor, nn

import torchmg as mg


class SiteDamping(nn.Module):
    """Jacobi's method with a damping for each unknown, which training adjusts to the disorder there."""

    def __init__(self, operator: mg.Operator) -> None:
        super().__init__()
        self.operator = operator
        self.damping = nn.Parameter(0.7 / operator.diagonal().real.detach())

    def forward(self, rhs: Tensor, start: Tensor | None = None, reverse: bool = False) -> Tensor:
        """A step is its own adjoint, so `reverse` changes nothing."""
        if start is None:
            return self.damping * rhs
        return start + self.damping * (rhs - self.operator(start))


def main() -> tuple[int, int]:
    """Returns the iterations before and after training."""
    D = mg.covariant_laplacian(mg.heatbath((32, 32), group="su2", beta=1.0, sweeps=10), delta_m2=1e-4)
    f = mg.source(D, "point")
    before, after = (mg.fit(D, smoother=SiteDamping, steps=steps).solve(f) for steps in (0, 60))
    print(f"{before.iterations} iterations untrained, {after.iterations} trained, residual {after.residual:.1e}")
    return before.iterations, after.iterations


if __name__ == "__main__":
    main()
