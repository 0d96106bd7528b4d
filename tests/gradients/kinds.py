"""What a case can say about an argument.

A *curve* is a function of one real number t, which it builds into the argument. It makes the public call, and returns
the results that depend on the argument.
"""

from collections.abc import Callable
from dataclasses import dataclass

NO_TENSOR = "takes no tensor"
KEPT = "a record holds it as it is"


@dataclass(frozen=True)
class Case:
    curve: Callable


class Right(Case):
    """Each result has the derivative that finite differences give, which is not zero."""


class Unaffected(Case):
    """The results do not depend on it, as a solution does not on its start, so their derivative is zero."""


class Constant(Case):
    """The call refuses at once, and names the argument."""


class Refused(Case):
    """The call works, and each of its results refuses by name when it is differentiated."""


class NoResult(Case):
    """The call works, and returns no tensor that is computed from it: it writes a file, hands numbers to SciPy,
    describes something, or makes new parameters."""
