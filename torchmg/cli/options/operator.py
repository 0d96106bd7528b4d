"""The options that stand for an operator."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

import torchmg as mg
from torchmg.api.fermions import with_fermion_mass
from torchmg.api.operators import with_mass
from torchmg.cli.options.checks import check_recognised, checked_device, pick
from torchmg.cli.report import stage
from torchmg.coarsening import memory
from torchmg.inputs import InputError
from torchmg.io import matrix_file
from torchmg.lattice import geometry, groups
from torchmg.operators import CoupledOperator

Model = Literal["gauge", "wilson", "staggered", "anderson", "conductance", "percolation", "pm_glass", "gaussian_glass"]
FERMION_OPTIONS = ("mass", "kappa", "csw", "long_links", "phases")


@dataclass(frozen=True)
class GaugeOptions:
    """A gauge field to generate.

    Args:
        shape: The extents, such as 64x64, of a field to generate or of a LIME file that does not state them.
        group: u1, su2 or su3.
        beta: The coupling of the Wilson action; inf is the free field.
        sweeps: Heat-bath sweeps.
        seed: Fixes the field, the set-up, the training and noise sources.
        device: Where to compute, such as cpu or cuda.
    """

    shape: str | None = None
    group: str = "su2"
    beta: float = 1.0
    sweeps: int = 50
    seed: int = 0
    device: str = "cpu"

    def generate(self, device: torch.device | str = "cpu") -> Tensor:
        """A field that is to be solved on is generated on the CPU, so that a seed means one field on every device."""
        with stage("heat bath") as progress:
            return mg.heatbath(
                self.shape, **pick(self, "group", "beta", "sweeps", "seed"), device=device, progress=progress
            )


@dataclass(frozen=True)
class OperatorOptions(GaugeOptions):
    """The operator.

    Args:
        input: A gauge field, a matrix or a saved solver. Without one, a --model of --shape is generated.
        index: Which configuration, from 0, of a LIME file that holds several.
        model: In a gauge field, gauge (the Laplacian), wilson or staggered; or a random medium to generate.
        disorder: For anderson, the potential's bound; for conductance, the logarithms' spread; for percolation, p.
        block_size: How many consecutive unknowns of a matrix belong to one site.
        near_null: A file of near-null vectors for a matrix.
        mass2: Added to the diagonal.
        delta_m2: Instead of --mass2, shift the diagonal so that this is the lowest eigenvalue.
        mass: Of a fermion.
        kappa: Of a Wilson fermion, instead of --mass.
        csw: The clover coefficient.
        long_links: A gauge file of a staggered fermion's three-step links.
        phases: false takes staggered links with the phases and the boundary's signs folded in.
        boundary: periodic, antiperiodic (in time; the default for fermions) or dirichlet, or one for each axis with
            commas between.
    """

    input: str | None = None
    index: int | None = None
    model: Model = "gauge"
    disorder: float | None = None
    block_size: int = 1
    near_null: str | None = None
    mass2: float | None = None
    delta_m2: float | None = None
    mass: float | None = None
    kappa: float | None = None
    csw: float = 0.0
    long_links: str | None = None
    phases: bool = True
    boundary: str | None = None

    def operator(self, *, needs_mass: bool = True) -> CoupledOperator:
        if self.input is None and self.shape is None:
            raise InputError("give a file, or the --shape of a field to generate")
        device = checked_device(self.device)
        if self.input is None:
            self.require_memory(device)
            self.refuse("a field that is generated", "index")
        else:
            check_recognised(self.input)
        from_matrix = self.input is not None and matrix_file.holds_matrix(Path(self.input))
        if self.model in ("wilson", "staggered") and not from_matrix:
            return self._fermion().to(device)
        self.refuse("anything but --model wilson or staggered", *FERMION_OPTIONS)
        if from_matrix:
            self.refuse("a matrix", "index", "shape", "boundary", "model", "disorder")
            vectors = None if self.near_null is None else matrix_file.read_fields(self.near_null)[0]
            operator: CoupledOperator = mg.load_matrix(self.input or "", block_size=self.block_size, near_null=vectors)
        elif self.input is None and self.model != "gauge":
            self.refuse("a random medium", "block_size", "near_null", "group", "beta", "sweeps")
            operator = self._medium()
        else:
            self.refuse("a gauge field", "block_size", "near_null", "model", "disorder")
            if needs_mass and (self.mass2 is None) == (self.delta_m2 is None):
                raise InputError("give exactly one of --mass2, for -Δ + m², and --delta_m2, for -Δ - ε₀ + δm²")
            operator = mg.covariant_laplacian(self._links(), mass2=0, boundary=self.boundaries())
        with stage("operator"):
            return with_mass(operator.to(device), self.mass2, self.delta_m2)

    def require_memory(self, device: torch.device) -> None:
        """For the set-up, before the field that it is for is generated."""
        shape, fermion = geometry.parse_shape(self.shape), self.model in ("wilson", "staggered")
        colours = groups.colours_of(self.group) if fermion or self.model == "gauge" else 1
        if fermion:
            memory.require_for_fermions(
                self.model, shape, colours * (len(shape) if self.model == "wilson" else 1), device
            )
        else:
            memory.require_for_blocks((2 * len(shape) + 1) * math.prod(shape), colours, self.model == "gauge", device)

    def saved_solver(self) -> mg.Solver:
        """The input, moved to another mass if one is given."""
        free = {"input", "mass2", "delta_m2", "mass", "kappa", "device", "seed"}
        self.refuse("a saved solver", *(field.name for field in fields(OperatorOptions) if field.name not in free))
        with stage("load"):
            solver = mg.load(self.input or "", device=checked_device(self.device))
        old, fermion = solver.operator, solver.operator.fermion
        self.refuse(f"a saved solver for {old!r}", *(("mass2", "delta_m2") if fermion else ("mass", "kappa")))
        if all(value is None for value in (self.mass2, self.delta_m2, self.mass, self.kappa)):
            return solver
        with stage("update"):
            self.refuse("a staggered fermion", *["kappa"] * (old.kind == "staggered"))
            return solver.update(
                with_fermion_mass(old, self.mass, self.kappa) if fermion else with_mass(old, self.mass2, self.delta_m2)
            )

    def refuse(self, subject: str, *names: str) -> None:
        """Options that would have no effect are mistakes."""
        for name in names:
            if getattr(self, name) != getattr(type(self), name):
                raise InputError(f"--{name} does not apply to {subject}")

    def _links(self) -> Tensor:
        return self.generate() if self.input is None else mg.load_gauge(self.input, **pick(self, "shape", "index"))

    def _fermion(self) -> CoupledOperator:
        self.refuse("a fermion, which takes --mass", "mass2", "delta_m2", "block_size", "near_null", "disorder")
        if (self.mass is None) == (self.kappa is None):
            raise InputError("give exactly one of --mass and, for Wilson fermions, --kappa")
        options: dict[str, Any] = {} if self.boundary is None else {"boundary": self.boundaries()}
        if self.model == "wilson":
            self.refuse("a Wilson fermion", "long_links", "phases")
            return mg.wilson(self._links(), **pick(self, "mass", "kappa", "csw"), **options)
        self.refuse("a staggered fermion", "kappa", "csw")
        long_links = None if self.long_links is None else mg.load_gauge(self.long_links, shape=self.shape)
        return mg.staggered(self._links(), **pick(self, "mass", "phases"), long_links=long_links, **options)

    def _medium(self) -> CoupledOperator:
        options: dict[str, Any] = {"seed": self.seed, "boundary": self.boundaries()}
        if self.model.endswith("_glass"):
            self.refuse("a spin glass", "disorder")
            return mg.spin_glass(self.shape, couplings="pm" if self.model == "pm_glass" else "gaussian", **options)
        if self.disorder is not None:
            options["p" if self.model == "percolation" else "disorder"] = self.disorder
        return getattr(mg, self.model)(self.shape, **options)

    def boundaries(self) -> str | list[str]:
        names = [name.strip().lower() for name in (self.boundary or "periodic").split(",")]
        return names if len(names) > 1 else names[0]
