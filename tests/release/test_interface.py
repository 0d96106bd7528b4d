"""Public names, signatures and flags. A line of `interface.txt` may gain a keyword, but never lose or change one."""

import dataclasses
import inspect
from pathlib import Path

import torchmg as mg
from torchmg.analysis.convergence import Convergence
from torchmg.analysis.norms import Estimate
from torchmg.analysis.two_grid import TwoGrid
from torchmg.cli.commands import COMMANDS
from torchmg.montecarlo.statistics import Average
from torchmg.nn import Network
from torchmg.operators import Medium, Operator

MEMBERS = {
    mg.Solver: "solve update save as_scipy operator",
    mg.Learner: "pretrained load save",
    mg.MultigridModule: "load_from_checkpoint",
    mg.Solution: "explain",
    mg.Modes: "explain",
    mg.Samples: "energy susceptibility averages",
    Operator: "forward to_scipy dtype device",
    Medium: "source",
    Network: "forward kernel",
    TwoGrid: "gamma e1 restrict coarse_operator",
    Convergence: "tau",
}
LAYERS = (mg.DampedJacobi, mg.GaussSeidel, mg.Interpolation, mg.Restriction)


def line(name, thing):
    if not callable(thing) or thing in LAYERS or (isinstance(thing, type) and issubclass(thing, Exception)):
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}"


def interface():
    yield from (line(name, getattr(mg, name)) for name in mg.__all__)
    yield from (line(kind.__name__, kind) for kind in (Average, Convergence, Estimate))
    for kind, names in MEMBERS.items():
        yield from (line(f"{kind.__name__}.{name}", getattr(kind, name)) for name in names.split())
    for name, command in COMMANDS.items():
        flags = [field for field in dataclasses.fields(command.options) if field.name != "more_inputs"]
        yield f"torchmg {name} " + " ".join(sorted(f"--{field.name}={field.default}" for field in flags))


def test_the_interface_is_the_released_one():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()
