from dataclasses import asdict, dataclass
from pathlib import Path

import torch

import torchmg as mg
from torchmg.cli.options import check_recognised, checked_device
from torchmg.cli.options.checks import refuse
from torchmg.cli.options.operator import matrix_contents
from torchmg.cli.rates import rates_of
from torchmg.cli.report import Lines, Summary, stage
from torchmg.io import matrix_file, solver_file
from torchmg.io.petsc import ScalarType
from torchmg.lattice.gauge import link_trace
from torchmg.nn import Network
from torchmg.runtime.inputs import InputError
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.storage import files
from torchmg.storage.archive import Archive


@dataclass(frozen=True)
class Options:
    """Verify and describe a gauge field, a matrix, a saved solver, a learner or a checkpoint.

    Args:
        input: The file.
        shape: The extents of a LIME file that does not state them.
        index: Which configuration, from 0, of a LIME file that holds several.
        variable: Which matrix of a MATLAB file that has several, such as K.
        scalar_type: The numbers of a PETSc file, which does not state them.
        criteria: For a solver, also the trace norm E and the two-grid criterion E1, which take many solves.
        device: Where to compute, such as cpu or cuda.
    """

    input: str | None = None
    shape: str | None = None
    index: int | None = None
    variable: str | None = None
    scalar_type: ScalarType | None = None
    criteria: bool = False
    device: str = "cpu"


def run(options: Options) -> Summary:
    if options.input is None:
        raise InputError("inspect needs a file")
    device = checked_device(options.device)
    check_recognised(options.input)
    if not Path(options.input).is_dir() and matrix_file.holds_matrix(Path(options.input)):
        return _of_matrix(Path(options.input), matrix_file.Hints(options.variable, options.scalar_type), device)
    refuse(options, "anything but a matrix", "variable", "scalar_type")
    if Path(options.input).is_dir():
        return _of_solver(mg.load(options.input, device=device), options.criteria)
    if solver_file.holds_archive(Path(options.input)):
        if Archive.read(Path(options.input)).kind != "learner":
            return _of_solver(mg.load(options.input, device=device), options.criteria)
        learner = mg.Learner.load(options.input)
        return {"learner": learner.extra_repr(), "weights": sum(weight.numel() for weight in learner.parameters())}
    links = mg.load_gauge(options.input, shape=options.shape, index=options.index, device=device)
    with stage("lowest eigenvalue"):
        return {
            "shape": list(links.shape[1:-2]),
            "colours": links.shape[-1],
            "plaquette": float(mg.plaquette(links)) if len(links) > 1 else None,
            "link_trace": link_trace(links),
            "epsilon0": float(mg.epsilon0(links)),
        }


def _of_matrix(path: Path, hints: matrix_file.Hints, device: torch.device) -> Summary:
    contents = matrix_contents(path, hints)
    with files.reading(path):
        operator = mg.as_operator(contents.matrix).to(device)
    sources = contents.right_hand_sides
    null_space = operator.null_space()
    return {
        "matrix": operator.extra_repr(),
        "format": contents.format,
        "assumed": list(contents.assumed) or None,
        "right_hand_sides": None if sources is None else sources.shape[1],
        "hermitian": operator.is_hermitian(),
        "graph_zero_modes": 0 if null_space is None else null_space.count,
    }


def _of_solver(solver: mg.Solver, criteria: bool) -> Summary:
    network, operator = solver.network, solver.given
    layers = range(1, len(network.layer_table()) if isinstance(network, Network) else 1)
    with stage("measure"):
        return {
            "solver": Lines(solver),
            **rates_of(solver),
            "epsilon0": getattr(solver.operator, "epsilon0", None),
            "smoothness_of_kernels": [float(mg.smoothness(solver.operator, network.kernel(j))) for j in layers],
            "E": asdict(mg.trace_norm(network, operator=operator))
            if criteria and PreconditionedOperator.of(network, operator, "inspect").is_linear()
            else None,
            "E1": asdict(mg.two_grid(network).e1()) if criteria and layers and not solver.operator.fermion else None,
        }
