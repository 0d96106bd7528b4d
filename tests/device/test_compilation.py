"""Every kernel, compiled for the GPUs that are not here. `experiments.device` does so in many more forms."""

from tests.device import defaults

REGISTERS, SHARED = 65_536, 48 * 1024
"""What one program may have on both architectures, without asking for more."""


def test_the_kernels_compile_and_fit_in_registers():
    forms = defaults.forms_in_use(["SU(2), 2D"])
    for architecture in defaults.ARCHITECTURES:
        rows = defaults.compiled(forms, architecture)
        assert {row["form"] for row in rows} == set(map(str, forms))
        assert [row for row in rows if row["single"] and row["spilled"]] == []
        assert [row for row in rows if row["registers"] * row["threads"] > REGISTERS or row["shared"] > SHARED] == []
        assert [row for row in rows if row["atomics"]] == []  # Their order would not be fixed.
