"""The options that stand for right-hand sides."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

from torch import Tensor

import torchmg as mg
from torchmg.api import sources
from torchmg.cli import job
from torchmg.cli.options.checks import Numbers, pick, refuse
from torchmg.cli.options.links import Smearing
from torchmg.io import matrix_file, propagators
from torchmg.io.petsc import ScalarType
from torchmg.io.propagators.conventions import Convention
from torchmg.lattice import noise, smearing
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.storage import blocks, files

GAUSSIAN = ("width", "width_steps", "source_smear", "source_smear_weight", "source_smear_steps")


class _Default(str):
    """A default that can be told apart from the same word typed by the user."""


ASSUMED = _Default("point")


class Gaussian(TypedDict):
    """The keywords of `smear_field` that a gaussian source is made with."""

    width: float
    steps: int | None
    links: NotRequired[Tensor]


@dataclass(frozen=True)
class SourceOptions:
    """The right-hand sides.

    Args:
        source: point, wall or gaussian (a column for each spin and colour: the propagator); noise, on a time slice for
            fermions; volume noise; a .npy, .pt or propagator file of fields; or a text, CSV or matrix file with
            a column for each. By default those in the matrix's own file, if it has any.
        source_variable: Which variable of a MATLAB file, if several fit.
        source_convention: Whose signs a propagator file has that does not record them. Chroma's are torchmg's.
        site: Where the source is, such as 0,0,0,4. A wall, or a fermion's noise, covers its time slice.
        momentum: The momentum of a wall, gaussian or noise source, in units of 2π / L, such as 1,0,0.
        dilution: What volume noise is split by: any of time, parity, spin and colour, or none. By default spin,colour.
        width: The width of a gaussian source, which in a free field falls off as exp(-r² / width²).
        width_steps: Its steps of smearing, by default the fewest that damp every wave.
        source_smear: A spatial smearing of the links on which it spreads.
        source_smear_weight: As --smear_weight.
        source_smear_steps: As --smear_steps.
    """

    source: str = ASSUMED
    source_variable: str | None = None
    source_convention: Convention | None = None
    site: str | None = None
    momentum: str | None = None
    dilution: str | None = None
    width: float | None = None
    width_steps: int | None = None
    source_smear: Smearing = "none"
    source_smear_weight: Numbers = None
    source_smear_steps: int = 1

    @property
    def source_kind(self) -> sources.Kind | None:
        """None for a file. The first three kinds are never taken for one."""
        kind = self.source.strip().lower()
        certain = self.source in ("point", "wall", "noise") or not Path(self.source).exists()
        return next((known for known in sources.KINDS if known == kind and certain), None)

    def read_source(self) -> Tensor | None:
        """A file's fields, if they can be read without the operator. It also refuses options that do not suit them."""
        kind = self.source_kind
        subject = f"a {kind} source" if kind else "a file of sources"
        refuse(
            self, subject, *(name for name in ("site", "momentum", "dilution") if kind not in sources.APPLY_TO[name])
        )
        if kind != "gaussian":
            refuse(self, subject, *GAUSSIAN)
        if self.source_smear == "none":
            refuse(self, "a source without --source_smear", "source_smear_weight", "source_smear_steps")
        if kind == "gaussian" and self.width is None:
            raise InputError("a gaussian source needs --width")
        sources.checked_dilution(self.dilution)
        if self.source_variable is not None and (kind or matrix_file.kind_of(Path(self.source)) != "MATLAB"):
            refuse(self, "a --source that is not a MATLAB file", "source_variable")
        if kind is None and propagators.holds_propagator(Path(self.source)):
            return mg.load_propagator(self.source, mesh=job.current.split.mesh, convention=self.source_convention)
        refuse(self, "a source that is not a propagator file", "source_convention")
        if kind is not None:
            return None
        if job.current.split:
            if not files.head(Path(self.source)).startswith(files.NPY_MAGIC):
                raise InputError(f"ranks cannot read {self.source} in parts; use a .npy or a propagator file")
            return None  # The operator will tell which axes are the lattice's.
        # The number of unknowns will tell how much of a text to read.
        return files.read_tensor(self.source) if matrix_file.holds_array(Path(self.source)) else None

    def check_source(self, dimensions: int) -> None:
        """Checks what can be checked before there are any links."""
        if self.source_smear != "none":
            smearing.checked_weights(self.source_smear, self.source_smear_weight, dimensions, True)

    def right_hand_sides(
        self, operator: NativeOperator, given: Tensor | None, seed: int, scalar_type: ScalarType | None = None
    ) -> tuple[Tensor, Gaussian | None]:
        """The right-hand sides, and the options of `smear_field` that a gaussian source was made with."""
        if operator.split and self.source_kind is None:
            return (self._own_block(operator) if given is None else given), None
        if self.source_kind is None:
            return self._fields_in_file(operator, given, scalar_type), None
        if self.source_kind == "noise" and not operator.fermion:  # It is one Gaussian field.
            refuse(self, "the noise of anything but fermions", "site", "momentum")
            layout = operator.layout
            field = noise.gaussian_field(operator.split, layout.field_shape, operator.dtype, inputs.generator(seed))
            return layout.distributed(field.to(operator.device)), None
        options = pick(self, "site", "momentum", "dilution")
        if self.width is None:
            return mg.source(operator, self.source_kind, seed=seed, **options), None
        gaussian = Gaussian(width=self.width, steps=self.width_steps)
        if self.source_smear != "none" and (links := operator.gauge_field()) is not None:
            gaussian["links"] = mg.smear(
                links, self.source_smear, weight=self.source_smear_weight, steps=self.source_smear_steps, spatial=True
            )
        return mg.source(operator, self.source_kind, seed=seed, **options, **gaussian), gaussian

    def _fields_in_file(
        self, operator: NativeOperator, fields: Tensor | None, scalar_type: ScalarType | None
    ) -> Tensor:
        """`fields` are those that `read_source` has given."""
        shape = operator.field_shape
        if fields is None:
            hints = matrix_file.Hints(self.source_variable, scalar_type)
            rows = matrix_file.read_fields(self.source, math.prod(shape), hints, "name one with --source_variable")
            fields = rows.reshape(-1, *shape).squeeze(0)
        elif len(shape) == 1 and fields.ndim == 2 and fields.shape[1] != shape[0] == len(fields):
            fields = fields.T  # Only as columns do they fit.
        inputs.check_finite(fields, self.source)
        return operator.as_field(fields.to(operator.device), self.source)

    def _own_block(self, operator: NativeOperator) -> Tensor:
        with files.reading(path := Path(self.source)):
            shape, wanted = files.npy_header(path)[0], operator.field_shape
            if shape[-len(wanted) :] != wanted:
                raise InputError(f"the fields must have shape (*batch, {', '.join(map(str, wanted))}), not {shape}")
            return operator.layout.distributed(blocks.read_npy(path, operator.split, len(shape) - len(wanted)))
