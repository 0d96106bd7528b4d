"""A clover quark's propagator, saved in SciDAC's format, and the pion's effective mass.

Run it with `python propagator.py [GAUGE FILE]`. Without a file it generates a small field.
"""

import sys

from torch import Tensor

import torchmg as mg


def main(path: str | None = None) -> Tensor:
    """Returns the pion's correlator."""
    links = mg.heatbath((4, 4, 4, 16), group="su3", beta=6.0, sweeps=20) if path is None else mg.load_gauge(path)
    D = mg.wilson(links, kappa=0.125, csw=1.0)
    source = mg.source(D, "point")  # a column for each of 4 spins and 3 colours
    solution = mg.solve(D, source)
    mg.save_propagator(D, solution.x, source, "propagator.scidac")

    pion = mg.pion_correlator(D, solution.x)
    print(solution.explain(), solution.choice, sep="\n")
    for time, mass in enumerate(mg.effective_mass(pion)[1 : len(pion) // 2].tolist(), 1):
        print(f"t = {time}: effective mass {mass:.3f}")
    return pion


if __name__ == "__main__":
    main(*sys.argv[1:])
