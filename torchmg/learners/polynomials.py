"""The numbers in the set-up of Wilson fermions that can be learned once for an ensemble, at no cost in a solve."""

import torch
from torch import Tensor, nn

from torchmg.modules.base import Module

FACTORS, FACTOR_DEGREE, SERIES_DEGREE, PASSES = 6, 5, 24, 3
"""Half the hops of the hand-set filter in four dimensions."""
SMOOTHER_TERMS = 8


class Polynomials(Module):
    """Coefficients of powers of K, where S = 1 - K is the Schur complement. They start from the hand-set shapes.

    Noise goes through the `factors`, and then through passes of γ₅ and the `series`, which stands for S⁻¹. Each pass
    after the first subtracts `momenta` times the vectors before last. The `smoothers` are added to the coefficients
    that the set-up fits: the first row on the lattice, and the second on the coarse layers.
    """

    def __init__(self) -> None:
        super().__init__()

        def weight(values: Tensor) -> nn.Parameter:
            return nn.Parameter(values.to("cpu", torch.float32))

        powers = torch.arange(SERIES_DEGREE + 1, device="cpu")
        self.factors = weight((powers[: FACTOR_DEGREE + 1] >= FACTOR_DEGREE - 1).repeat(FACTORS, 1) / 2)
        self.series = weight(1 - (powers / len(powers)).square())
        self.momenta = weight(powers.new_zeros(PASSES - 1))
        self.smoothers = weight(powers.new_zeros((2, SMOOTHER_TERMS)))
