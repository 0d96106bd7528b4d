"""What the paper's experiments share."""

import torch

import torchmg as mg
from torchmg.operators import Operator


def relaxation(operator: Operator) -> mg.GaussSeidel:
    """Checkerboard Gauss-Seidel: a multigrid without coarse layers."""
    return mg.GaussSeidel(operator, backward=True)


def lowest_mode(operator: Operator) -> torch.Tensor:
    """Where a method that does not know it is slowest."""
    return mg.lowest_modes(mg.fit(operator, steps=0), 1, rtol=1e-3).vectors[0]
