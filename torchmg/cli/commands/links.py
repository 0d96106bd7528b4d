from dataclasses import dataclass
from pathlib import Path

import torchmg as mg
from torchmg.cli import job
from torchmg.cli.options import LinkOptions, SplitOptions, check_output, checked_device, pick
from torchmg.cli.report import Summary
from torchmg.io import gauge
from torchmg.lattice.gauge import link_trace
from torchmg.runtime.inputs import InputError


@dataclass(frozen=True)
class Options(SplitOptions, LinkOptions):
    """Fix the gauge of a gauge field, smear it or convert it, and write it.

    Args:
        input: The gauge field.
        shape: The extents of a LIME file that does not state them.
        index: Which configuration, from 0, of a LIME file that holds several.
        device: Where to compute, such as cpu or cuda.
        output: The file to write: .npy or .pt, or in four dimensions .nersc, .ildg or .lime.
    """

    input: str | None = None
    shape: str | None = None
    index: int | None = None
    device: str = "cpu"
    output: str | None = None


def run(options: Options) -> Summary:
    if options.input is None or options.output is None:
        raise InputError("links needs a gauge field and --output")
    options.require_one_group()
    check_output(options.output)
    links = mg.load_gauge(
        options.input,
        **pick(options, "shape", "index"),
        device=checked_device(options.device),
        mesh=job.current.split.mesh,
    )
    format = gauge.format_of(Path(options.output), None, len(links), links.shape[-1])
    if format in ("nersc", "ildg") and not options.smear_special:
        raise InputError(f"{format.upper()} holds SU(N) links, and --smear_special false gives U(N); use .npy")
    links = options.prepared(links)
    mg.save_gauge(links, options.output)
    return {
        "shape": list(links.shape[1:-2]),
        "colours": links.shape[-1],
        "plaquette": float(mg.plaquette(links)) if len(links) > 1 else None,
        "link_trace": link_trace(links),
        "output": options.output,
    }
