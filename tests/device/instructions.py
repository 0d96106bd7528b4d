"""How many machine instructions the threads of a kernel run, from a row of `defaults.compiled`."""

import torch

from tests.device import defaults, simulated  # noqa: F401 (It must import Triton first.)
from torchmg.sparse.forms import Form, for_rows, of_hop
from torchmg.sparse.gpu import shapes

SINGLE = torch.complex64
ROW_LENGTHS = {8: 18, 6: 1, 3: 8}
"""The blocks in a row, by their side: of a coarse Wilson operator in 4D, the clover term and the staggered hop."""
PRODUCTS = [
    for_rows(Form("multiply", (SINGLE, SINGLE), (side, side), compact=compact), ROW_LENGTHS[side], batch)
    for side, compact, batch in [(8, False, 12), (8, True, 12), (6, False, 1), (6, False, 12)]
]
HOPS = [of_hop(SINGLE, (4, 3), batch, "then clover", True) for batch in (1, 12)]
REAL_PRODUCTS = 4
"""Those in a complex one."""


def of_a_hop(form, row):
    """For one site and column. Each lane goes through Wilson's loop twice, once forward and once backward."""
    if form.primitive == "multiply":
        return of_a_complex_product(form, row) * form.block[0] ** 2 * ROW_LENGTHS[form.block[0]]
    again = sum(loop["instructions"] for loop in row["loops"])
    return shapes.hop_lanes(form) * (row["whole"]["instructions"] + again)


def of_a_complex_product(form, row):
    """For each multiply-add of one of the `PRODUCTS`. Idle lanes of a last turn count too."""
    (loop,) = row["loops"]
    needed = shapes.held_rows(form) * form.block[1] * form.width * ROW_LENGTHS[form.block[0]]
    turns = -(-REAL_PRODUCTS * needed // (form.lanes * loop["products"]))
    return form.lanes * (row["whole"]["instructions"] + (turns - 1) * loop["instructions"]) / needed


def of_launches(asked, architecture):
    """A rough count for any kernels, from the bytes that each form and kernel has loaded. It takes every part of a
    binary to run equally often."""
    forms = list({form for form, _ in asked})
    binaries = {(forms[row["number"]], row["kernel"]): row["whole"] for row in defaults.compiled(forms, architecture)}
    known = asked.keys() & binaries.keys()
    assert sum(asked[key] for key in known) > 0.99 * asked.total()
    return sum(asked[key] * binaries[key]["instructions"] / binaries[key]["loaded"] for key in known)
