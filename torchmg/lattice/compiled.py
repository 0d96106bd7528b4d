"""The heat bath's staples, and its turns of SU(3) links, for CPU tensors. It draws the same random numbers."""

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import distributions, kernels
from torchmg.lattice.chain import Chain
from torchmg.sparse.compiled.launch import Pointer, launch
from torchmg.sparse.compiled.memory import empty


class CompiledChain(Chain):
    def __init__(self, links: Tensor, beta: float, generator: torch.Generator) -> None:
        super().__init__(links, beta, generator)
        self.daggers, axes = self._dagger(self.field), range(len(self.shape))
        self.tables = [Pointer(np.concatenate([self.hops[axis, step].numpy() for axis in axes])) for step in (1, -1)]

    def _loops(self, mu: int, span: slice) -> Tensor:
        sites, result = self.field.shape[1], empty(self.field[mu, span].shape, self.field.dtype)
        across = np.array([nu * sites for nu, extent in enumerate(self.shape) if nu != mu and extent > 1], np.int64)
        launch(
            kernels.loops, self.quaternion, [(0, len(result))], 40 * result.numel(),
            self.field.flatten(0, 1), self.daggers.flatten(0, 1), *self.tables, Pointer(across), len(across),
            mu * sites, span.start, result,
        )  # fmt: skip
        return result

    def _turned(self, mu: int, span: slice, reflect: bool) -> Tensor:
        if self.colours != 3 or 1 in self.shape:
            return super()._turned(mu, span, reflect)
        link, loops = self.field[mu, span], Pointer(self._loops(mu, span).numpy())
        sizes, rows, work = link.new_empty(len(link), dtype=torch.float64), [(0, len(link))], 5 * link.numel()
        for pair in self.subgroups:
            launch(kernels.subgroup_sizes, False, rows, work, loops, *pair, sizes)
            draws = link if reflect else distributions.su2_element(sizes * (2 * self.coupling), self.generator)
            arguments = Pointer(link.numpy()), loops, *pair, sizes, Pointer(draws.numpy()), reflect
            launch(kernels.turn_subgroup, False, rows, work, *arguments)
        return link

    def _store(self, mu: int, span: slice, link: Tensor) -> None:
        super()._store(mu, span, link)
        self.daggers[mu, span] = sparse.adjoint(sparse.block_diagonal(self.field[mu, span], self.quaternion)).blocks
