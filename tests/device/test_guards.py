"""The simulated device keeps CUDA's rules, and torchmg guards against CUDA's traps."""

import inspect

import pytest
import torch

import torchmg as mg
from tests.device import operations, scenarios, simulated
from tests.helpers import distance, noise, randn, same_weights
from torchmg import sparse
from torchmg.runtime import devices
from torchmg.setup.coarsening import aggregation, fermions


def test_the_device_refuses_what_cuda_refuses():
    x = torch.ones(3, device="sim")
    for wrong in (lambda: x + torch.ones(3), lambda: torch.ones(()).add_(x[0]), lambda: torch.ones(3)[x.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            wrong()
    with pytest.raises(RuntimeError, match="generator"):
        torch.randn(3, device="sim", generator=torch.Generator())
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()


def test_the_device_counts():
    with simulated.counting() as counted:
        x = torch.ones(1000).to("sim")
        assert float((x + x).sum()) == 2000 and len(x[::2].tolist()) == 500
    assert counted == {"uploads": 1, "launches": 2, "kernels": 2, "waits": 2, "peak": 2 * 4096 + 512}


def test_its_runtime_takes_what_cuda_takes():
    pairs = [(simulated.Graph, torch.cuda.CUDAGraph, name) for name in ("capture_begin", "capture_end", "replay")]
    names = (
        "stream",
        "device",
        "synchronize",
        "mem_get_info",
        "memory_allocated",
        "memory_reserved",
        "get_device_name",
    )
    for ours, theirs, name in pairs + [(simulated.Runtime(), torch.cuda, name) for name in names]:
        mine, real = (list(inspect.signature(getattr(owner, name)).parameters) for owner in (ours, theirs))
        assert mine == real[: len(mine)], name


@pytest.fixture(params=["older", "newer"])
def tf32(request):
    """Switched on by either of PyTorch's switches. It must be on again afterwards."""
    if request.param == "older":
        torch.backends.cuda.matmul.allow_tf32 = True
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert request.param == "newer" or torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("on", ["torch"], indirect=True)
def test_tf32_does_not_reach_the_set_up(on, tf32):
    a, D = randn(8, 8, dtype=torch.complex64), scenarios.OPERATORS["wilson"]("sim")
    assert distance((a.to("sim") @ a.to("sim")).cpu(), a @ a) > 1e-4
    found = mg.fit(D, steps=0).cpu()
    with devices.full_precision():
        assert same_weights(found, mg.fit(D, steps=0).cpu())


@pytest.mark.parametrize("on", ["torch"], indirect=True)
def test_eigh_is_called_on_chunks_of_the_aggregates(on, monkeypatch):
    D = mg.wilson(mg.hot((24, 24), group="u1", device="sim"), mass=0.1)
    monkeypatch.setattr(fermions, "DENSE", 100)  # The first layer then keeps fewer vectors than it is given.
    whole = mg.fit(D, steps=0).cpu()
    assert aggregation.EIGH_BATCH < operations.EIGH_LIMIT
    monkeypatch.setattr(operations, "EIGH_LIMIT", 30)
    with pytest.raises(torch.linalg.LinAlgError):
        mg.fit(D, steps=0)
    monkeypatch.setattr(aggregation, "EIGH_BATCH", 25)
    assert same_weights(mg.fit(D, steps=0).cpu(), whole)


def test_a_job_that_cannot_fit_on_the_device_is_refused_before_it_starts(monkeypatch, tmp_path):
    D = mg.wilson(mg.cold((8, 8, 8, 16), group="su3", device="sim"), mass=0.1)
    small = mg.fit(mg.covariant_laplacian(mg.hot((32, 32)), mass2=1.0), steps=0).to("sim")
    many = noise(small.operator).to("sim").expand(4000, -1, -1, -1)
    mg.save_gauge(mg.cold((1024, 1024)), tmp_path / "large.npy")
    monkeypatch.setattr(simulated.usage, "capacity", simulated.usage.baseline() + 2**24)
    jobs = [
        lambda: mg.fit(D, steps=0),
        lambda: mg.fit(D),
        lambda: small.solve(many),
        lambda: mg.lowest_modes(small, 600),
        lambda: mg.sample("o3", (1024, 1024), beta=1.0, device="sim"),
        lambda: mg.sample("o3", (64, 64), beta=1.0, chains=1000, device="sim"),
        lambda: mg.load_gauge(tmp_path / "large.npy", device="sim"),
        *(lambda make=make: make((1024, 1024), device="sim") for make in (mg.cold, mg.hot, mg.heatbath)),
    ]
    for job in jobs:
        with sparse.torch_backend(), pytest.raises(mg.InputError, match=r"needs at least .* of memory on sim"):
            job()


def test_a_device_that_is_not_there():
    for make in (mg.cold, mg.hot, mg.heatbath):
        with pytest.raises(mg.InputError, match="no device 'sim:1'"):
            make((4, 4), device="sim:1")
