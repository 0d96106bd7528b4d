from dataclasses import asdict, dataclass

import torch

import torchmg as mg
from torchmg.cli import report
from torchmg.cli.options import check_result, checked_device, pick
from torchmg.io import results
from torchmg.montecarlo.model import Kernels
from torchmg.runtime.inputs import InputError


@dataclass(frozen=True)
class Options:
    """Sample a spin model, a gauge field, or the fields of a saved solver's operator.

    Args:
        input: A saved solver: sample fields with the weight exp(-φ† D φ). Without one, give a --model.
        model: o2, o3, ..., cp1, cp2, ..., su2, su3, ... for SU(N)×SU(N), or su2-gauge.
        shape: The extents, such as 64x64.
        beta: The coupling.
        cycles: How many are measured.
        warm_up: Cycles before those, during which the step sizes are tuned.
        chains: Independent chains to run at once, which use several threads.
        kernels: The update profiles: smooth; or for comparison constant on each support, or local updates alone.
        sweeps: Local sweeps in a cycle.
        step: One step size for all layers, which is then not tuned.
        quartic: For fields, the coupling of a further term (φ†φ)².
        mass2: With --quartic, the coupling of a further term φ†φ.
        seed: Fixes the run.
        device: Where to compute, such as cpu or cuda.
        log_dir: A folder for TensorBoard's traces.
        checkpoint: A file to which the run is saved, and from which it goes on if the file exists.
        output: A .npy, .pt, .mtx, .txt or .csv file for the series, (observables, chains, cycles), as printed.
    """

    input: str | None = None
    model: str | None = None
    shape: str | None = None
    beta: float | None = None
    cycles: int = 1000
    warm_up: int = 200
    chains: int = 1
    kernels: Kernels = "smooth"
    sweeps: float = 1.0
    step: float | None = None
    quartic: float = 0.0
    mass2: float = 0.0
    seed: int = 0
    device: str = "cpu"
    log_dir: str | None = None
    checkpoint: str | None = None
    output: str | None = None


def run(options: Options) -> report.Summary:
    if (options.input is None) == (options.model is None):
        raise InputError("give either a saved solver or a --model")
    check_result(options.output)
    device = checked_device(options.device)
    model = options.model or mg.load(options.input or "", device=device)
    names = [name for name in asdict(options) if name not in ("input", "model", "device", "output")]
    with report.stage("sample") as progress:
        samples = mg.sample(model, **pick(options, *names), device=device if options.model else None, progress=progress)
    if options.output is not None:
        results.write(torch.stack(list(samples.series.values())), options.output, options.cycles)
    warnings = {average.warning for average in samples.averages.values()} - {None}
    for warning in warnings:
        report.complain(f"no error bar: {warning}")
    averages = {name: report.Described(asdict(average), str(average)) for name, average in samples.averages.items()}
    return {
        "converged": not warnings,
        **averages,
        **pick(samples, "acceptance", "steps"),
        "seconds": progress.seconds,
        "output": options.output,
    }
