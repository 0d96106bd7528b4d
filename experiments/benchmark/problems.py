"""Matrices of the kinds that algebraic multigrid is made for, in SciPy's form."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import scipy.sparse


def poisson(shape: Sequence[int]) -> Any:
    """Finite differences, with Dirichlet values all round."""
    lines = [scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    return scipy.sparse.csr_array(reduce(scipy.sparse.kronsum, lines))
