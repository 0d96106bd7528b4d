"""The set-up one step at a time, for networks that are composed by hand."""

import copy

from torchmg.modules.base import detached
from torchmg.modules.derived import constants
from torchmg.nn import Interpolation, Restriction
from torchmg.nn.architecture import Architecture
from torchmg.nn.transfer import coarse_operator_with
from torchmg.operators import Operator, OperatorLike, as_native
from torchmg.operators.conversion import with_entries
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.setup.families import family_of
from torchmg.setup.families.base import naming_the_remedy
from torchmg.setup.options import Coarsening, Precision, SetUp


@constants()
def coarsen(
    operator: OperatorLike,
    *,
    seed: int = 0,
    coarsening: Coarsening = "auto",
    precision: Precision = "auto",
    test_vectors: int | None = None,
    box: int | None = None,
) -> Interpolation | None:
    """The interpolation from the next coarser layer, as `fit` would set it up, or None if this layer is the last.

    Near-null vectors are found with the help of all coarser layers. So the first call does the whole search, and calls
    on the operators that `galerkin` then gives take the further steps from it, unless they are given other keywords.

    Args:
        operator: D, with entries. For fermions it is `D.reduced()`, or a Wilson operator itself.
        seed: Fixes the result.
        coarsening: As for `fit`.
        precision: As for `fit`.
        test_vectors: As for `fit`.
        box: As for `fit`.
    """
    given = as_native(with_entries(operator), "coarsen").ungrounded()
    whole = given.unreduced()
    family = family_of(whole)
    asked = seed, SetUp(coarsening, "auto", precision, test_vectors, box, None)
    if coarsening == "direct":
        raise InputError("a direct solve has no interpolation; Exact(D) is its layer")
    above = vars(whole).get("interpolation")  # A coarse operator has the one that it was made with.
    earlier = above.further if isinstance(above, Interpolation) and above.coarse is whole.layout else None
    if earlier is not None and asked in (earlier[0], (0, SetUp(learner=None))):
        asked, *steps = earlier
    else:
        family.check_coarsening(given)
        with naming_the_remedy(whole):
            proposal = family.propose(
                detached(whole), Architecture(cycle=family.cycle), asked[1], inputs.generator(seed)
            )
        steps = proposal.hierarchy.steps
    if not steps:
        return None
    step = copy.deepcopy(steps[0])
    interpolation = step.interpolation(step.relaxed(given)).to(given.device)
    interpolation.further = [asked, *steps[1:]]
    return interpolation


def galerkin(
    operator: OperatorLike, interpolation: Interpolation, *, restriction: Restriction | None = None
) -> Operator:
    """The coarse operator R D A, on fields `(*batch, m)`. It follows the weights and D, and carries their derivatives.

    For the Schur complement of a Wilson operator it is the coarse operator of the whole D.

    Args:
        operator: D.
        interpolation: A.
        restriction: R. By default it is `Restriction(A)`, which is A† unless D is not Hermitian and `coarsen` made A.
    """
    native = as_native(with_entries(operator), "galerkin").ungrounded()
    if not isinstance(interpolation, Interpolation):
        raise InputError(f"galerkin needs an Interpolation, not {type(interpolation).__name__}")
    if not isinstance(restriction, Restriction | None):
        raise InputError(
            f"restriction must be a Restriction, not {type(restriction).__name__}; Restriction(R) makes one"
        )
    return coarse_operator_with(native, interpolation, restriction)
