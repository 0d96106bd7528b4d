"""A V-cycle of your own, composed from layers and trained with Lightning.

Run it with `python own_network.py`.
"""

import pytorch_lightning as pl
from torch import nn

import torchmg as mg


def v_cycle(D: mg.Operator) -> nn.Module:
    interpolation = mg.coarsen(D)
    if interpolation is None:  # The last layer has one site, which a sweep solves exactly.
        return mg.GaussSeidel(D)
    return mg.Level(D, mg.Chebyshev(D, degree=2), interpolation, v_cycle(mg.galerkin(D, interpolation)))


def main() -> tuple[int, int]:
    """Returns the iterations before and after training."""
    D = mg.covariant_laplacian(mg.heatbath((32, 32), group="su2", beta=1.0, sweeps=10), delta_m2=1e-4)
    network, f = v_cycle(D), mg.source(D, "point")
    before = mg.Solver(network).solve(f)
    trainer = pl.Trainer(max_steps=60, accelerator="cpu", logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(mg.MultigridModule(network), mg.NoiseDataModule(D))
    after = mg.Solver(network).solve(f)
    print(f"{before.iterations} iterations untrained, {after.iterations} trained, residual {after.residual:.1e}")
    return before.iterations, after.iterations


if __name__ == "__main__":
    main()
