"""From an operator to a trained solver."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import Tensor, nn

from torchmg.api.operators import operator_for
from torchmg.api.solver import Solver
from torchmg.learners import Learner
from torchmg.modules.base import detached
from torchmg.nn.architecture import Architecture, Cycle, Method
from torchmg.operators import as_native
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup import planning
from torchmg.setup.coarsening import fermions
from torchmg.setup.coarsening.spectrum import Precision
from torchmg.setup.networks import Coarsening, SetUp, Start
from torchmg.storage import files
from torchmg.training.options import EXACT_STEPS, FERMION_STEPS, LAYERWISE_STEPS, Training

TRAINING_FIELDS = {"exact": 15, "layers": 6}
"""What a training step holds for each error of the pool, in fields of double precision."""


@transforms.uncompiled
@transforms.outside()
def fit(
    operator: Any,
    *,
    method: Method = "vcycle",
    solves: int | None = None,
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
    smoother: Callable[[Any], nn.Module] | None = None,
    sweeps: int = 1,
    loss: Literal["slow", "white"] | Callable[[Tensor, Tensor], Tensor] = "slow",
    learning_rate: float = Training.learning_rate,
    pool: int | None = None,
    gradient: Literal["auto", "exact", "layers"] = "auto",
    log_dir: files.PathLike | None = None,
    checkpoint: files.PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    callbacks: Any = (),
) -> Solver:
    """Set up a network for a definite or semidefinite Hermitian operator or a fermion, and train it with Lightning.

    If training makes the network worse, the untrained one is returned, with a `FallbackWarning`.

    Args:
        operator: D, or a matrix that `as_operator` takes. If it is matrix-free, the network is a smoother alone.
        method: "vcycle", or one of the paper's networks: "feedforward" (§5) or "unigrid" (§6).
        solves: How many right-hand sides will be solved for. Only as much set-up and training is then done as
            shortens the total time, which may be none; `solver.choice` says how much. Other arguments take precedence.
        steps: Training steps. Without `solves` they are by default 48 with the layers' gradient, 120 with the exact
            one, 40 for fermions, or 0 for the unigrid, which learns by its own rule. 0 is the set-up alone, which does
            not import Lightning.
        seed: Fixes the result, for a given number of threads.
        cycle: How "vcycle" visits coarse layers: "V" once, "W" twice, "K" by a few Krylov steps. By default
            "V", or "K" for fermions.
        tied: Restriction follows from interpolation. False gives "feedforward" free weights R.
        constrained: Interpolation keeps reproducing the near-null vectors while it is trained.
        coarsening: "geometric", "algebraic", or "auto": geometric on a lattice with bonds of similar strength.
            "none" is plain CG, or BiCGStab for Wilson fermions.
        start: The untrained weights. "auto" is the best known; "quick" leaves out the inverse iteration on a lattice;
            "blind" is linear interpolation, which ignores the disorder; "paper" is the unigrid's cheap rule, two
            inverse iterations of one cycle each.
        precision: That of the network. "auto" is "single" where that resolves the lowest mode, else "double".
        test_vectors: For fermions, the near-null vectors of each chirality on a coarse site.
        box: For fermions, the side of the boxes that become the first coarse sites.
        learner: A `Learner`, or a pretrained one's name, to write the weights; they are kept unless the plain ones do
            better. "auto" takes a pretrained one where it saves time over `solves`, or with `steps=0` over 12 solves.
            None turns that off.
        smoother: Makes each layer's smoother from its operator: a class such as `Chebyshev`, or any function.
        sweeps: Calls of the smoother on each side of a coarse correction.
        loss: "slow", the energy of errors that are fed back; "white", the paper's ‖ρξ‖² on white noise; or a function
            of (output, target), as for `MultigridModule`.
        learning_rate: Adam's first rate, relative to the size of each layer's weights; it falls along a cosine.
        pool: How many errors each step looks at: by default 8, or 4 beyond 128² sites.
        gradient: "exact", by autograd; "layers", which each layer of a V-cycle finds for itself at half the
            cost; or "auto", which is "layers" where that applies, for up to 60 steps.
        log_dir: A folder for TensorBoard's logs.
        checkpoint: A file to which training is saved every 20 steps, and from which it resumes if the file exists.
        progress: Called with (done, total) after each training step.
        callbacks: For Lightning's `Trainer`. They can monitor "rho", "tau" and "val_loss", which are renewed every
            20 steps, or every twentieth of a longer run.
    """
    own = as_native(operator_for(operator, "fit"), "fit").own_copy()
    inputs.callback(progress, "progress")
    inputs.choice(gradient, ("auto", "exact", "layers"), "gradient")
    cycle = ("K" if own.fermion and method == "vcycle" else "V") if cycle is None else cycle
    architecture, training = (
        Architecture(method, cycle, tied, constrained, sweeps, smoother),
        Training(loss, learning_rate, pool, "layers" if gradient == "layers" else "exact"),
    )
    options, generator = SetUp(coarsening, start, precision, test_vectors, box, learner), inputs.generator(seed)
    solves = None if solves is None else inputs.integer(solves, "solves", 1)
    steps = (0 if method == "unigrid" else None) if steps is None else inputs.integer(steps, "steps")
    checkpoint = None if checkpoint is None else files.check_writable(checkpoint)
    callbacks = tuple(callbacks) if isinstance(callbacks, list | tuple) else () if callbacks is None else (callbacks,)
    if not all(hasattr(callback, "on_train_batch_end") and not isinstance(callback, type) for callback in callbacks):
        raise InputError("callbacks must be instances of Lightning's Callback; progress takes a plain function")
    pool = training.pool_for(own.layout.sites * own.split.size)
    will_train = steps != 0 if solves is None else bool(steps)
    if will_train:  # The memory is checked again after the set-up, which takes some of it.
        own.require_memory(TRAINING_FIELDS["exact" if gradient == "exact" else "layers"] * pool, "training")
    trainable = training.loss == "slow" and gradient != "exact"
    planner = planning.Planner(detached(own), architecture, options, solves or planning.USUAL_SOLVES)
    if own.split and coarsening != "none":
        if not own.fermion:
            return Solver(planning.without_set_up(planner, generator, steps).on(own, shared=True))
        fermions.check_split(own, box)
    if checkpoint is not None:
        own.split.refuse("checkpoint")
    network, steps = planning.planned(planner, generator, steps, told=solves is not None, trainable=trainable)
    if steps != 0 and any(weight.requires_grad for weight in network.parameters()):
        from torchmg.training.run import Run, gradient_for, train

        if gradient == "auto":
            training = replace(training, gradient=gradient_for(network, training, steps, checkpoint))
        own.require_memory(TRAINING_FIELDS[training.gradient] * pool, "training")
        usual = LAYERWISE_STEPS if training.gradient == "layers" else FERMION_STEPS if own.fermion else EXACT_STEPS
        logs = None if log_dir is None else Path(log_dir)
        network = train(network, Run(steps or usual, training, int(seed), logs, checkpoint, progress, callbacks))
    return Solver(
        network.on(
            own.ordered_like(network.operator).definite_approximation(network.operator.diagonal_shift), shared=True
        )
    )
