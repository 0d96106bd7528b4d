"""The options of the correlators that a fermion's propagators give."""

import math
import re
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

from torch import Tensor

import torchmg as mg
from torchmg.analysis import correlators
from torchmg.cli import report
from torchmg.cli.options.checks import refuse
from torchmg.lattice import sites
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.storage import files


@dataclass(frozen=True)
class MesonOptions:
    """A fermion's correlators, of which the pion's is always given.

    Args:
        gamma: The mesons to give too, such as 5,x,t5,unit. With several masses they are given for each pair.
        source_gamma: The gamma at their source, by default the same.
        sink_momentum: Their momentum, in units of 2π / L, such as 1,0,0.
        smear_sink: Smear the sinks of all correlators as the gaussian source was, without its momentum.
        plot: A picture file for the pion correlator and its effective mass.
    """

    gamma: str | None = None
    source_gamma: str | None = None
    sink_momentum: str | None = None
    smear_sink: bool = False
    plot: str | None = None

    @property
    def gammas(self) -> list[str]:
        if self.gamma is None:
            return ["5"] * (self.sink_momentum is not None or self.source_gamma is not None)
        return [*dict.fromkeys(re.split(r"[,;\s]+", self.gamma.strip(" [](),")))]

    def check_plot(self) -> None:
        if self.plot is not None:
            inputs.choice(Path(self.plot).suffix.lower(), (".png", ".pdf", ".svg"), "the suffix of --plot")

    def check_mesons(self, operator: Any, columns: int, kind: str | None) -> None:
        """Checks the options before the solve, for a source of this `kind`."""
        if not operator.fermion:
            return refuse(self, "anything but fermions", "plot", "gamma", "source_gamma", "sink_momentum", "smear_sink")
        refuse(self, "a source that is not gaussian", *["smear_sink"] * (kind != "gaussian"))
        refuse(self, "a staggered fermion", *["source_gamma"] * (operator.kind != "wilson"))
        sites.momentum(operator.grid.shape, self.sink_momentum, "sink_momentum")
        names = [*self.gammas, *[self.source_gamma] * (self.source_gamma is not None)]
        products = {str(correlators.factors_of(name, len(operator.grid.shape), False)) for name in names}
        if operator.kind == "wilson" and products - {"5"} and columns != operator.layout.components:
            raise InputError(f"this --gamma needs a column for each spin and colour, and the source has {columns}")
        if operator.kind != "wilson" and products - {"5"} and kind not in ("point", "gaussian"):
            raise InputError("a staggered meson other than the pion needs a point or gaussian source")
        return None

    def correlators(
        self, operator: Any, propagators: dict[str, Tensor], site: str | None, gaussian: dict[str, Any]
    ) -> dict[str, Any]:
        """The report's tables. The `propagators` are named by their mass if there are several."""
        if self.smear_sink:
            propagators = {name: mg.smear_field(operator, x, **gaussian) for name, x in propagators.items()}
        times, curves = {"t": list(range(operator.split.whole(operator.grid.shape)[-1]))}, {}
        pions, mesons = report.Table(times), report.Table(times)
        for name, x in propagators.items():
            correlator = mg.meson_correlator(operator, x, site=site)
            curves[name] = correlator, masses = correlator, mg.effective_mass(correlator)
            pions[f"correlator {name}".strip()] = correlator.tolist()
            pions[f"effective_mass {name}".strip()] = [m if math.isfinite(m) else None for m in masses.tolist()]
        options: Any = {"source_gamma": self.source_gamma, "momentum": self.sink_momentum, "site": site}
        for gamma in self.gammas:
            for first, second in combinations_with_replacement(propagators, 2):
                pair = propagators[first], None if first == second else propagators[second]
                values = mg.meson_correlator(operator, *pair, gamma=gamma, **options)
                name = f"{gamma} {first},{second}" if first else gamma
                mesons |= {name: values.real.tolist()} | (
                    {f"{name} imag": values.imag.tolist()} if values.is_complex() else {}
                )
        if self.plot is not None and not operator.split.rank:
            from torchmg.analysis import pictures

            with files.atomic(self.plot) as file:
                pictures.of_pions(curves).savefig(file, format=Path(self.plot).suffix[1:].lower())
        return {"plot": self.plot, "pion": pions, **({"mesons": mesons} if self.gammas else {})}
