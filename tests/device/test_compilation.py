"""Every kernel, compiled for the GPUs that are not here. `experiments.device` does so in many more forms."""

import pytest

from tests.device import defaults, instructions
from torchmg.sparse.selftest import survey

REGISTERS, SHARED = 65_536, 48 * 1024
"""What one program may have on both architectures, without asking for more."""
OLDER_SPILL = 16
"""The bytes that a thread may spill under another Triton than ours. The older ones spill up to four registers."""
MOST_INSTRUCTIONS = {8: 8, 6: 16}
"""For a complex multiply-add, by the side of the blocks."""


def check(forms, rows, spill=0):
    assert {row["number"] for row in rows} == set(range(len(forms)))
    assert [row for row in rows if row["flaw"]] == []
    assert [row for row in rows if row["spilled"] > spill] == []
    assert [row for row in rows if row["registers"] * row["threads"] > REGISTERS or row["shared"] > SHARED] == []
    assert [row for row in rows if row["atomics"]] == []  # Their order would not be fixed.
    assert [row for row in rows if row["loops with equal starts"]] == []
    assert [row for row in rows if row["kernel"] == "hop" and row["barriers"]] == []
    # This one kernel works on a few numbers for each right-hand side, and not on a vector.
    assert [row for row in rows if not row["threads in order"] and row["kernel"] != "factors_of_earlier"] == []
    for row in rows:
        if (form := forms[row["number"]]) in instructions.PRODUCTS:
            assert 4 < instructions.of_a_complex_product(form, row) <= MOST_INSTRUCTIONS[form.block[0]], row


@pytest.mark.parametrize("architecture", defaults.ARCHITECTURES)
def test_the_kernels_compile_and_fit_in_registers(architecture):
    """Each architecture takes half of the usual forms."""
    forms = survey.usual_forms()[defaults.ARCHITECTURES.index(architecture) :: 2]
    check(forms, defaults.compiled(forms, architecture))


@pytest.mark.parametrize("release", defaults.other_releases())
def test_each_triton_lays_the_threads_along_memory(release):
    others = {form.primitive: form for form in survey.usual_forms()[::-1] if form.primitive != "hop"}
    forms = [*instructions.HOPS, *instructions.PRODUCTS, *others.values()]
    rows = defaults.compiled(forms, 90, release)
    assert {row["triton"] for row in rows} == {release}
    check(forms, rows, OLDER_SPILL)
