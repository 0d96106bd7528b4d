"""From an operator to a trained solver."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

from torchmg import inputs
from torchmg.api.solver import Solver, solver_for
from torchmg.coarsening import Coarsening, SetUp, Start, set_up
from torchmg.coarsening.spectrum import Precision
from torchmg.module import outside_inference
from torchmg.nn import Learner
from torchmg.nn.architecture import Architecture, Cycle, Method
from torchmg.operators import Dirac, Operator
from torchmg.storage import files
from torchmg.training.options import DEFAULT_STEPS, FERMION_STEPS, Training


@outside_inference()
def fit(
    operator: Operator,
    *,
    method: Method = "vcycle",
    steps: int | None = None,
    seed: int = 0,
    cycle: Cycle | None = None,
    tied: bool = True,
    constrained: bool = True,
    coarsening: Coarsening = "auto",
    start: Start = "auto",
    precision: Precision = "auto",
    test_vectors: int | None = None,
    box: int | None = None,
    learner: Learner | str | None = "auto",
    loss: Literal["slow", "white"] = Training.loss,
    learning_rate: float = Training.learning_rate,
    pool: int | None = None,
    log_dir: files.PathLike | None = None,
    checkpoint: files.PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Solver:
    """Set up a network for a Hermitian positive definite or a fermion operator, and train it with Lightning.

    If training raises ρ or the number of iterations, the untrained network is returned.

    Args:
        operator: D.
        method: "vcycle", or one of the paper's networks: "feedforward" (§5) or "unigrid" (§6).
        steps: Training steps: by default 120, 40 for fermions, or 0 for the unigrid, which learns by its own rule.
            0 is the set-up alone, which does not import Lightning.
        seed: Fixes the result, for a given number of threads.
        cycle: How "vcycle" visits coarse layers: "V" once, "W" twice, "K" by a few Krylov steps. By default
            "V", or "K" for fermions.
        tied: Restriction follows from interpolation. False gives "feedforward" free weights R.
        constrained: Interpolation keeps reproducing the smooth field while it is trained.
        coarsening: "geometric", "algebraic", or "auto": geometric on a lattice with bonds of similar strength.
        start: The untrained kernels. "auto" is the best known; "blind" is linear interpolation, which ignores the
            disorder; "paper" is the unigrid's cheap rule, two inverse iterations of one cycle each.
        precision: Of the network. "auto" is "single" where that resolves the lowest mode, else "double".
        test_vectors: For fermions, the near-null vectors of each chirality on a coarse site.
        box: For fermions, the side of the boxes that become the first coarse sites.
        learner: A `Learner`, or a pretrained one's name, to write the kernels; they are kept unless the plain ones do
            better. "auto" takes a pretrained one where that is known to pay and `steps` is 0. None takes none.
        loss: "slow", the energy of errors that are fed back, or "white", the paper's ‖ρξ‖² on white noise.
        learning_rate: Adam's at the start, relative to the size of each layer's weights; it falls along a cosine.
        pool: How many errors each step looks at: by default 8, or 4 beyond 128² sites.
        log_dir: A folder for TensorBoard's logs.
        checkpoint: A file to which training is saved every 20 steps, and from which it resumes if the file exists.
        progress: Called with (done, total) after each training step.
    """
    Operator.given(operator, "fit")
    inputs.callback(progress, "progress")
    cycle = ("K" if isinstance(operator, Dirac) and method == "vcycle" else "V") if cycle is None else cycle
    architecture, training = Architecture(method, cycle, tied, constrained), Training(loss, learning_rate, pool)
    options, generator = SetUp(coarsening, start, precision, test_vectors, box, learner), inputs.generator(seed)
    usual = 0 if method == "unigrid" else FERMION_STEPS if isinstance(operator, Dirac) else DEFAULT_STEPS
    steps = usual if steps is None else inputs.integer(steps, "steps")
    checkpoint = None if checkpoint is None else files.check_writable(checkpoint)
    if steps:
        operator.require_memory(10 * training.pool_for(operator.order.height), "training")
    network = set_up(operator.constant(), architecture, options, generator, to_train=steps > 0)
    if steps and any(weight.requires_grad for weight in network.parameters()):
        from torchmg.training.run import Run, train

        logs = None if log_dir is None else Path(log_dir)
        network = train(network, Run(steps, training, int(seed), logs, checkpoint, progress))
    return solver_for(network, operator)
