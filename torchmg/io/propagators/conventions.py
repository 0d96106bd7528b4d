"""Whose signs a propagator has.

Our Wilson operator hops forward with 1 - γ, as Chroma's does. MILC's hops forward with 1 + γ in the same basis, so it
is γ₅ D γ₅, and its propagator is γ₅ S γ₅. The pion is the same for both, but other correlators change their sign.
"""

from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchmg.lattice import spin
from torchmg.operators import Dirac
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

Convention = Literal["torchmg", "milc"]
OURS: Convention = "torchmg"
UNTRUSTED = "torchmg_untrusted_times"
"""The attribute that lists the times at which the solutions are not right, if there are any."""
KEY = "torchmg_convention"
"""Its name in a file. The plain word is left to the caller's own attributes."""


def checked(name: object, what: str = "convention") -> Convention:
    return inputs.choice(name, get_args(Convention), what)


def is_whole_in_four_dimensions(operator: Dirac, columns: int) -> bool:
    """Whether so many columns are one for each spin and colour, on a lattice of four dimensions."""
    return len(operator.grid.shape) == 4 and columns == operator.layout.components


def has_usual_gammas(operator: Dirac) -> bool:
    """Whether a four-dimensional operator is in the DeGrand-Rossi basis, or has no spin."""
    gammas = operator.gamma_matrices()
    return gammas is None or np.allclose(gammas, spin.chiral_gammas(4))


def check(convention: Convention, operator: Dirac, columns: int) -> None:
    """Refuses so many solutions of this operator if they have no counterpart in the convention."""
    if convention == OURS:
        return
    if not is_whole_in_four_dimensions(operator, columns):
        raise InputError(
            f"MILC's convention is for four dimensions and a column for each spin and colour, not {columns} columns in "
            f"{len(operator.grid.shape)} dimensions"
        )
    if not has_usual_gammas(operator):
        raise InputError("MILC's convention is for D in the DeGrand-Rossi basis, and this operator has other gammas")
    if operator.action_parameters().get("phases") == "xyzt":
        raise InputError("MILC's staggered phases count time first, so solve with the phases 'txyz' for its convention")


def exchanged(fields: Tensor, spins: int) -> Tensor:
    """γ₅ S γ₅, which turns either convention into the other. `fields` has a column for each spin and colour.

    A staggered propagator stays as it is, since its signs were chosen with the operator's phases.
    """
    if spins == 1:
        return fields
    colours = fields.shape[-1]
    signs = torch.tensor([1, 1, -1, -1], dtype=torch.int8, device=fields.device).repeat_interleave(colours)
    at_source_and_sink = signs[:, None, None] * signs
    return (fields.reshape(len(signs), -1, len(signs)) * at_source_and_sink).view(fields.shape)


def settled(recorded: Convention | None, given: Convention | None, spins: int, name: str) -> Convention:
    """The convention of the file of this name, from what it records and what the caller has said."""
    if recorded and given and recorded != given:
        raise InputError(f"the file records the convention {recorded!r}, and {given!r} was given")
    if recorded is None and given is None:
        difference = (
            "A Wilson propagator from MILC is γ₅ S γ₅ of ours, and one from Chroma is ours"
            if spins > 1
            else "A staggered propagator from MILC belongs to the phases 'txyz'"
        )
        inputs.warn(
            f"{name} does not record its convention, so its numbers are taken as they are. {difference}. Give the "
            "file's convention, 'milc' or 'torchmg'",
            UserWarning,
        )
    return recorded or given or OURS
