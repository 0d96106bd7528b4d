from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchmg as mg
from torchmg.cli.report import stage
from torchmg.inputs import InputError
from torchmg.io import solver_file
from torchmg.lattice.gauge import link_trace


@dataclass(frozen=True)
class Options:
    """Verify and describe a gauge field, a saved solver or a checkpoint.

    Args:
        input: The file.
        shape: The extents of a LIME file that does not state them.
    """

    input: str | None = None
    shape: str | None = None


def run(options: Options) -> dict[str, Any]:
    if options.input is None:
        raise InputError("inspect needs a file")
    if not solver_file.holds_solver(Path(options.input)):
        links = mg.load_gauge(options.input, shape=options.shape)
        return {
            "shape": list(links.shape[1:-2]),
            "colours": links.shape[-1],
            "plaquette": mg.plaquette(links) if len(links) > 1 else None,
            "link_trace": link_trace(links),
        }
    solver = mg.load(options.input)
    with stage("measure"):
        rate = mg.convergence(solver.network)
    return {"solver": str(solver), "rho": rate.rho, "tau": rate.tau}
