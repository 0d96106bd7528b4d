from collections.abc import Callable, Sequence
from functools import partial

import torch

from experiments import harness
from experiments.benchmark import (
    actions,
    against_hypre,
    batches,
    chemical,
    choice,
    composed,
    direct,
    drift,
    dynamical,
    ensemble,
    errors,
    estimates,
    fermions,
    footprint,
    growth,
    laplacian,
    learners,
    matrices,
    media,
    modes,
    overhead,
    propagators,
    sharing,
    split,
    startup,
    totals,
    updates,
    waves,
)
from experiments.benchmark.memory import in_a_new_process
from torchmg.runtime import inputs

SUITES: dict[str, Callable[[harness.Run], object]] = {
    "laplacian": laplacian.main,
    "overhead": overhead.main,
    "hypre": against_hypre.main,
    "composed": composed.main,
    "footprint": footprint.main,
    "estimates": partial(in_a_new_process, estimates.main),
    "startup": startup.main,
    "sharing": sharing.main,
    "media": media.lattices,
    "networks": media.networks,
    "totals": totals.main,
    "matrices": matrices.main,
    "growth": growth.main,
    "growth-patches": growth.patches,
    "batches": batches.main,
    "waves": waves.main,
    "direct": direct.main,
    "drift": drift.main,
    "drift-training": drift.training,
    "errors": errors.estimates,
    "slices": errors.slices,
    "modes": modes.main,
    "learners": learners.iterations,
    "wilson-learner": learners.wilson,
    "training": learners.training,
    "choice": choice.main,
    "updates": updates.main,
    "chain": ensemble.chain,
    "ranks": ensemble.ranks,
    "split": split.speed,
    "split-traffic": split.traffic,
    "split-estimate": split.estimate,
    "wilson-scan": fermions.scan,
    "wilson": fermions.wilson,
    "propagators": partial(in_a_new_process, propagators.main),
    "hop": propagators.hop,
    "schwinger": fermions.schwinger,
    "staggered": fermions.staggered,
    "chemical": chemical.main,
    "twisted": actions.twisted,
    "hisq": actions.hisq,
    "masses": actions.masses,
    "fermion-modes": actions.modes,
    "poles": dynamical.poles,
    "traces": dynamical.traces,
    "mesons": dynamical.mesons,
    "trajectory": dynamical.trajectory,
    "mobius": dynamical.mobius,
}


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("benchmark", argv)
    names = [inputs.choice(name, SUITES, "a suite") for name in run.config.only or SUITES]
    torch.set_num_threads(run.config.threads)
    for name in names:
        harness.note(f"the suite {name} took {harness.timed(partial(SUITES[name], run))[1]:.0f} s")


if __name__ == "__main__":
    main()
