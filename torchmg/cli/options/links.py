"""The options of `fix_gauge` and `smear`."""

from dataclasses import dataclass, fields
from typing import Literal

from torch import Tensor

import torchmg as mg
from torchmg.api import gauge_fixing
from torchmg.cli import job
from torchmg.cli.options.checks import Numbers, refuse
from torchmg.cli.report import stage
from torchmg.lattice import smearing
from torchmg.runtime import inputs

Smearing = Literal["none", "stout", "ape", "hyp"]


@dataclass(frozen=True)
class LinkOptions:
    """What is done to the links first.

    Args:
        fix_gauge: The gauge to rotate them to. Wall sources need one.
        fix_tolerance: The θ, the mean square of div A, at which that stops.
        fix_iterations: The most iterations for that.
        smear: The smearing, which follows any gauge fixing.
        smear_weight: Stout's ρ, by default 0.1; APE's α, by default 0.5; or HYP's three, by default 0.75,0.6,0.3.
        smear_steps: How often to smear.
        smear_spatial: Smear only the spatial links, with only the spatial staples.
        smear_special: APE and HYP project to SU(N); false projects to U(N), as nHYP does.
    """

    fix_gauge: Literal["none", "coulomb", "landau"] = "none"
    fix_tolerance: float = gauge_fixing.TOLERANCE
    fix_iterations: int = gauge_fixing.MAX_ITERATIONS
    smear: Smearing = "none"
    smear_weight: Numbers = None
    smear_steps: int = 1
    smear_spatial: bool = False
    smear_special: bool = True

    def check_links(self, dimensions: int) -> None:
        """Checks what can be checked before there are any links."""
        for step, prefix in (("fix_gauge", "fix_"), ("smear", "smear_")):
            if getattr(self, step) == "none":
                refuse(self, f"links without --{step}", *(name for name in LINK_OPTIONS if name.startswith(prefix)))
        job.current.check_dimensions(dimensions)
        if self.fix_gauge != "none":
            job.current.split.refuse("--fix_gauge")
            gauge_fixing.checked_axes(self.fix_gauge, dimensions)
            inputs.number(self.fix_tolerance, "fix_tolerance", positive=True)
            inputs.integer(self.fix_iterations, "fix_iterations")
        if self.smear != "none":
            smearing.checked_weights(self.smear, self.smear_weight, dimensions, self.smear_spatial)
            inputs.integer(self.smear_steps, "smear_steps")
            refuse(self, "stout smearing", *["smear_special"] * (self.smear == "stout"))

    def prepared(self, links: Tensor) -> Tensor:
        self.check_links(len(links))
        if self.fix_gauge != "none":
            with stage("gauge fixing"):
                links = mg.fix_gauge(
                    links, self.fix_gauge, tolerance=self.fix_tolerance, max_iterations=self.fix_iterations
                )
        if self.smear != "none":
            settings = {name: getattr(self, f"smear_{name}") for name in ("weight", "steps", "spatial", "special")}
            with stage("smearing"):
                links = mg.smear(links, self.smear, **settings)
        return links


LINK_OPTIONS = tuple(field.name for field in fields(LinkOptions))
