"""The torch back end, which a GPU falls back on, launches little and never waits within a cycle."""

import copy
from collections import Counter
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmg as mg
from tests.helpers import laplacian, noise, pair_of, solver
from torchmg import sparse
from torchmg.setup.coarsening import fermions
from torchmg.solving import batch
from torchmg.sparse import reference
from torchmg.training import losses

WAITS = ("_local_scalar_dense", "nonzero", "is_nonzero", "equal", "tolist", "masked_select")


class Watcher(TorchDispatchMode):
    """Counts the operations that would launch a kernel or wait for the device, and notes their tensors' devices."""

    def __init__(self):
        super().__init__()
        self.calls, self.devices = Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if not function.is_view and "empty" not in name:
            self.calls[name] += 1
            self.devices |= {
                leaf.device.type for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf) and leaf.ndim
            }
        return function(*args, **(kwargs or {}))

    @property
    def waits(self):
        return sum(self.calls[name] for name in WAITS)


@pytest.mark.parametrize(("side", "launches"), [(64, 60), (256, 85)])
@torch.no_grad()
def test_a_cycle_has_few_launches_and_never_waits(side, launches):
    network = mg.fit(mg.covariant_laplacian(mg.hot((side, side)), mass2=0.0), steps=0).network
    r = torch.ones(side**2, 2, 1, dtype=network.dtype)
    with sparse.torch_backend():
        cycle = network.bind(network.dtype)
        cycle(r)
        with Watcher() as watcher:
            cycle(r)
    assert watcher.waits == 0 and 0 < watcher.calls.total() <= launches, watcher.calls


@pytest.mark.parametrize("krylov", ["cg", None])
@pytest.mark.parametrize("options", [{}, {"cycle": "K"}, {"method": "unigrid"}])
def test_an_iteration_waits_once(monkeypatch, options, krylov):
    waits, tolist, mine = [], torch.Tensor.tolist, solver(**options)
    # Judging the error takes a few waits at the end, whose number depends on the outcome.
    monkeypatch.setattr(batch, "_can_be_judged", lambda *_: False)
    for steps in (1, 2, 5):
        with sparse.torch_backend(), Watcher() as watcher:
            monkeypatch.setattr(
                torch.Tensor, "tolist", lambda tensor, w=watcher: w.calls.update(["tolist"]) or tolist(tensor)
            )
            mine.solve(noise(laplacian(), 3), max_iterations=steps, krylov=krylov, throw=False)
        waits.append(watcher.waits)
    assert waits[2] - waits[1] == 3


@pytest.mark.parametrize(
    "options", [{}, {"cycle": "K"}, {"method": "feedforward", "tied": False}, {"method": "unigrid"}]
)
@pytest.mark.parametrize("group", ["su2", "su3"])
def test_a_training_step_stays_on_its_device(monkeypatch, group, options):
    """Meta tensors hold no values, so reading one fails. They have no CSR form: a dense one of its shape stands in."""

    def stand_in(offsets, indices, values, shape):
        assert offsets.is_meta and indices.is_meta
        return values.new_empty(shape)

    monkeypatch.setattr(reference, "_sparse_tensor", stand_in)
    network = copy.deepcopy(mg.fit(laplacian((16, 16), group), steps=0, **options)).to("meta").network
    errors = torch.empty(256, network.operator.field_shape[-1], 4, dtype=network.dtype, device="meta")
    for _ in range(2):  # the first step uploads the patterns
        with Watcher() as watcher:
            losses.loss_of(pair_of(network)).slow(errors)[0].backward()
    assert watcher.devices == {"meta"} and watcher.waits == 0
    assert all(weight.grad.is_meta for weight in network.parameters() if weight.requires_grad)


@pytest.mark.parametrize("make", [partial(mg.wilson, csw=1.0), mg.staggered])
def test_a_fermion_training_step_stays_on_its_device(monkeypatch, make):
    monkeypatch.setattr(reference, "_sparse_tensor", lambda offsets, indices, values, shape: values.new_empty(shape))
    monkeypatch.setattr(fermions, "DENSE", 50)
    network = copy.deepcopy(mg.fit(make(mg.hot((32, 32), group="u1"), mass=0.1), steps=0)).to("meta").network
    errors = pair_of(network).noise(2, torch.Generator(), network.dtype)
    for _ in range(2):
        with Watcher() as watcher:
            losses.loss_of(pair_of(network)).slow(errors)[0].backward()
    assert watcher.waits == 0 and len(network.levels) > 2
    assert all(weight.grad.is_meta for weight in network.parameters())
