from dataclasses import dataclass
from pathlib import Path

import torchmg as mg
from torchmg.cli.options import GaugeOptions, check_output, checked_device
from torchmg.cli.report import Summary
from torchmg.io import gauge
from torchmg.lattice import geometry, groups
from torchmg.runtime.inputs import InputError


@dataclass(frozen=True)
class Options(GaugeOptions):
    """Generate a gauge field with the heat bath.

    Args:
        output: The file to write: .npy or .pt, or in four dimensions .nersc, .ildg or .lime.
    """

    output: str | None = None


def run(options: Options) -> Summary:
    if options.shape is None or options.output is None:
        raise InputError("generate needs --shape and --output")
    check_output(options.output)
    shape = geometry.parse_shape(options.shape)
    gauge.format_of(Path(options.output), None, len(shape), groups.colours_of(options.group))
    links = options.generate(checked_device(options.device))
    mg.save_gauge(links, options.output)
    plaquette = float(mg.plaquette(links)) if len(shape) > 1 else None
    return {"shape": list(shape), "colours": links.shape[-1], "plaquette": plaquette, "output": options.output}
