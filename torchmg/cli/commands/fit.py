from dataclasses import dataclass

from torchmg.cli.options import NetworkOptions, OperatorOptions, SplitOptions, check_output, check_weights
from torchmg.cli.rates import rates_of
from torchmg.cli.report import Lines, Summary
from torchmg.runtime.inputs import InputError


@dataclass(frozen=True)
class Options(SplitOptions, NetworkOptions, OperatorOptions):
    """Set up and train a solver, and save it.

    Args:
        steps: Training steps. By default as many as save time over --solves, or without that 40 to 120, depending on
            the network. 0 is the set-up alone.
        output: The safetensors file to write, or with --split a folder.
    """

    steps: int | None = None
    output: str | None = None


def run(options: Options) -> Summary:
    if options.output is None:
        raise InputError("fit needs --output, the file for the solver")
    options.require_one_group()
    check_weights(options.output)
    check_output(options.checkpoint)
    solver, seconds = options.fit(options.operator(), options.steps, options.seed)
    solver.save(options.output)
    return {"solver": Lines(solver), **rates_of(solver), "seconds": seconds, "output": options.output}
