"""The heat bath's staples, and its turns of SU(3) links, for CPU tensors. It draws the same random numbers."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmg.lattice import distributions, kernels
from torchmg.lattice.chain import Chain
from torchmg.sparse.compiled.memory import empty
from torchmg.sparse.compiler.launch import Pointer, launch


class CompiledChain(Chain):
    def __init__(self, links: Tensor, beta: float, generator: torch.Generator) -> None:
        super().__init__(links, beta, generator)
        self.daggers = self._dagger(self.field)
        axes = range(len(self.shape))
        self.tables = [Pointer(np.concatenate([self.hops[axis, step].numpy() for axis in axes])) for step in (1, -1)]

    def _loops(self, mu: int, span: slice) -> Tensor:
        sites = self.field.shape[1]
        result = empty(self.field[mu, span].shape, self.field.dtype)
        across = np.array([nu * sites for nu, extent in enumerate(self.shape) if nu != mu and extent > 1], np.int64)
        launch(
            kernels.loops, self.quaternion, [(0, len(result))], 40 * result.numel(),
            self.field.flatten(0, 1), self.daggers.flatten(0, 1), *self.tables, Pointer(across), len(across),
            mu * sites, span.start, result,
        )  # fmt: skip
        return result

    def _update(self, mu: int, span: slice, reflect: bool) -> None:
        if self.colours != 3 or 1 in self.shape:
            super()._update(mu, span, reflect)
            self.daggers[mu, span] = self._dagger(self.field[mu, span])
            return
        matrices = self.field[mu, span], self._loops(mu, span), self.daggers[mu, span]
        links, loops, daggers = (Pointer(part.numpy()) for part in matrices)
        sizes = torch.empty(len(matrices[0]), dtype=torch.float64, device="cpu")

        def run(kernel: Callable[..., None], *arguments: Pointer | Tensor | int) -> None:
            launch(kernel, False, [(0, len(sizes))], 50 * len(sizes), *arguments)

        if reflect:
            return run(kernels.reflect, links, loops, daggers)
        for pair in self.subgroups:
            run(kernels.sizes, loops, *pair, sizes)
            draws = distributions.su2_element(sizes * (2 * self.coupling), self.generator)
            run(kernels.heat, links, loops, *pair, Pointer(draws.numpy()))
        run(kernels.reunitarise, links, daggers)
