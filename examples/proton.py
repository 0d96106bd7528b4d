"""A proton's correlator and effective mass, from clover quarks on stout links and a Gaussian source.

    python examples/proton.py [GAUGE_FILE [KAPPA]]

Without a file it generates a small quenched field.
"""

import sys

import torch

import torchmg as mg


def proton(D, up, down):
    """C(t) for χ = ε_abc (uᵃ C γ₅ dᵇ) uᶜ, at rest and with positive parity. The quarks' source is at t = 0."""
    x, y, z, t = torch.as_tensor(D.gammas, device=up.device)
    diquark = (y @ t) @ (x @ y @ z @ t)  # In the default basis C is γ_y γ_t.
    parity = (torch.eye(4, device=up.device) + t) / 2
    units = torch.eye(3, dtype=up.dtype, device=up.device)
    epsilon = torch.linalg.cross(units[:, None], units[None])
    slices = []
    for time in range(up.shape[4]):
        # Small letters are the spins i, j, k and colours a, b, c at the sink, capitals those at the source.
        u, d = (quark[:, :, :, :, time].reshape(4, 3, -1, 4, 3) for quark in (up, down))
        d = torch.einsum("ij,JBnjb,IJ->IBnib", diquark, d, diquark.conj())
        d = torch.einsum("abc,IBnib,ABC->IACniac", epsilon, d, epsilon)
        direct = torch.einsum("IACniac,IAnia->Cnc", d, u) * torch.einsum("Kk,KCnkc->Cnc", parity, u)
        exchanged = torch.einsum("IACniac,KCnia->IAnKc", d, u) * torch.einsum("Kk,IAnkc->IAnKc", parity, u)
        slices.append(direct.sum() - exchanged.sum())
    return torch.stack(slices)


def main(path=None, kappa=0.12):
    links = mg.load_gauge(path) if path else mg.heatbath((4, 4, 4, 16), group="su3", beta=6.0, sweeps=30)
    D = mg.wilson(mg.smear(links, "stout", steps=2), kappa=float(kappa), csw=1.0)
    source = mg.source(D, "gaussian", width=2.0, links=mg.smear(links, "ape", steps=5, spatial=True))
    quark = mg.solve(D, source).x
    # The proton runs forwards in time, and its partner of the other parity backwards.
    correlator = proton(D, quark, quark).real[: links.shape[4] // 2]
    masses = (correlator[:-1] / correlator[1:]).log()
    print(" t   correlator   effective mass")
    for time, (value, mass) in enumerate(zip(correlator.tolist(), masses.tolist(), strict=False)):
        print(f"{time:2}  {value:11.4e}  {mass:8.4f}".replace("nan", ""))
    return masses


if __name__ == "__main__":
    main(*sys.argv[1:])
