import math
from dataclasses import dataclass
from typing import Literal

import torch

import torchmg as mg
from torchmg.cli import report
from torchmg.cli.options import OperatorOptions, check_result, checked_device, pick
from torchmg.cli.options.checks import holds_solver
from torchmg.io import results
from torchmg.lattice.geometry import parse_shape
from torchmg.spectral.modes import affordable_block


@dataclass(frozen=True)
class Options(OperatorOptions):
    """Find the lowest eigenvalues and modes; for a Wilson fermion those of γ₅D, and for a staggered one of D†D.

    Args:
        k: How many.
        rtol: The eigen-residual to reach, relative to each eigenvalue.
        method: lobpcg, or inverse, the paper's inverse iteration.
        max_iterations: The most steps.
        output: A .npy, .pt, .mtx, .txt or .csv file for the modes. It is written only if they converged.
    """

    k: int = 4
    rtol: float = 1e-8
    method: Literal["lobpcg", "inverse"] = "lobpcg"
    max_iterations: int = 500
    output: str | None = None


def run(options: Options) -> report.Summary:
    check_result(options.output)
    if options.input is None and options.shape is not None:  # before the field is generated
        affordable_block(
            options.k, math.prod(parse_shape(options.shape)), torch.float64, checked_device(options.device)
        )
    saved = holds_solver(options.input)
    problem = options.saved_solver() if saved else options.operator(needs_mass=False)
    with report.stage("modes") as finding:
        modes = mg.lowest_modes(problem, **pick(options, "k", "rtol", "method", "max_iterations", "seed"), throw=False)
    summary = report.outcome(modes, finding.seconds, options.input)
    if modes.converged and options.output is not None:
        results.write(modes.vectors, options.output, modes.vectors[0].numel())
        summary["output"] = options.output
    summary |= {"values": modes.values.tolist(), "residuals": modes.residuals.tolist()}
    return {**summary, "fallbacks": list(modes.fallbacks) or None}
