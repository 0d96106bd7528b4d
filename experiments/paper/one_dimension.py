"""§2's example: on the 1D Laplacian, training finds the kernel (½, 1, ½), and D₁ is a Laplacian again."""

from collections.abc import Sequence

import torch

import torchmg as mg
from experiments import harness
from experiments.paper.training import train
from torchmg.nn import Network


def interior(network: Network) -> tuple[torch.Tensor, torch.Tensor]:
    """Each inner kernel's three weights, scaled to 1 at its centre, and the three entries of its row of A† D A."""
    sites = network.layer_table()[1]["sites"]
    kernels = torch.stack([network.kernel(1, site)[:, 0] for site in range(sites)])
    # Only an even site lies under no other kernel, so it tells where each is.
    kernels = kernels[kernels[:, ::2].abs().argmax(dim=1).argsort()]
    kernels = kernels / kernels[:, ::2].diagonal()[:, None]
    coarse, x = kernels @ network.operator(kernels[..., None])[..., 0].T, torch.arange(1, sites - 1)[:, None]
    return kernels[x, 2 * x + torch.arange(-1, 2)], coarse[x, x + torch.arange(-1, 2)]


def main(argv: Sequence[str] | None = None) -> float:
    """Returns the largest distance of a trained weight from ½."""
    run, rows = harness.start("paper.one_dimension", argv), []
    operator = mg.medium(torch.ones(1, run.config.sites, dtype=torch.float64), boundary="dirichlet")
    network = mg.fit(operator, start="blind", constrained=False, steps=0).network
    generator = torch.Generator().manual_seed(0)
    for weight in network.parameters():
        weight.detach().uniform_(0.2, 1.0, generator=generator)
    figure, (axes,) = harness.panels(1, 6.4)
    for name in ("random start", "trained"):
        if name == "trained":
            train(network, run.config.steps, batch_size=8, loss="white", learning_rate=0.05)
        kernels, coarse = interior(network)
        off = float((kernels[:, ::2] - 0.5).abs().max())
        means = [", ".join(f"{value:.3f}" for value in table.mean(dim=0)) for table in (kernels, coarse)]
        rows.append([name, means[0], off, means[1], mg.convergence(network).rho])
        axes.plot(kernels[:, ::2].flatten().numpy(), "o", label=name)
    run.table("paper-1d", ["", "mean kernel", "largest distance from ½", "mean row of D₁", "ρ"], rows)
    axes.set(xlabel="weight", ylabel="A(x ± 1, x) / A(x, x)", title="the kernels of the first layer")
    axes.legend()
    run.figure("paper-1d", figure)
    return off


if __name__ == "__main__":
    main()
