"""Operators, whole and split. Every rank makes the whole one too, as its reference."""

from functools import cache

import torchmg as mg
from tests.helpers import distance, noise
from tests.split.pool import cut

FERMIONS = {
    "wilson": (mg.wilson, {"mass": -0.2}),
    "clover": (mg.wilson, {"mass": -0.1, "csw": 1.0}),
    "twisted": (mg.wilson, {"mass": -0.1, "csw": 1.0, "mu": 0.02}),
    "staggered": (mg.staggered, {"mass": 0.03}),
    "hisq": (mg.hisq, {"mass": 0.03, "naik_epsilon": -0.1}),
}


@cache
def links(shape, group=None):
    return mg.heatbath(shape, group=group or ("u1" if len(shape) == 2 else "su3"), beta=6.0, sweeps=3)


def both(name, shape, mesh, group=None, **changes):
    (make, options), field = FERMIONS[name], links(shape, group)
    return make(field, **options | changes), make(cut(field, mesh, 1, len(shape)), **options | changes)


def fields(whole, mesh, count=2):
    f = noise(whole, count)
    return f, cut(f, mesh, 1, len(whole.grid.shape))


def residual(whole, x, f):
    """Recomputed on one rank."""
    return max(distance(whole(column), right) for column, right in zip(x.full_tensor(), f, strict=True))
