"""The simulated device keeps CUDA's rules, and torchmg guards against CUDA's traps."""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch

import torchmg as mg
from tests.device import operations, scenarios, simulated
from tests.helpers import distance, noise, randn, same_weights
from torchmg import sparse
from torchmg.runtime import devices
from torchmg.setup.coarsening import fermions
from torchmg.sparse import eigen, health
from torchmg.split import gpus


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
    assert eigen.EIGH_BATCH < operations.EIGH_LIMIT
    monkeypatch.setattr(operations, "EIGH_LIMIT", 30)
    monkeypatch.setattr(health, "eigh_failures", {})
    with monkeypatch.context() as patched:
        patched.setattr(eigen, "EIGH_BATCH", 25)
        assert same_weights(mg.fit(D, steps=0).cpu(), whole) and not health.eigh_failures
    with pytest.warns(mg.FallbackWarning, match="eigh failed .*CUSOLVER"):
        solver = mg.fit(D, steps=0)
    assert "the CPU computes" in solver.fallbacks[-1] and same_weights(solver.cpu(), whole)


def gram_matrices(dtype, side=6):
    """Of all scales and ranks, and Hermitian to single precision alone, as those of a set-up are."""
    columns = randn(9, side, side, dtype=dtype) * (torch.arange(side) < torch.arange(9)[:, None, None])
    grams = columns @ columns.mH + 1e-7 * randn(9, side, side, dtype=dtype).triu(1)
    return grams * torch.logspace(-20, 20, 9)[:, None, None]


FLAWS = {
    "not orthonormal": lambda values, vectors: vectors[7, :, 3].mul_(1.01),
    "another matrix's vectors": lambda values, vectors: vectors[4].copy_(vectors[5]),
    "a wrong value": lambda values, vectors: values[8, -1].mul_(1.01),
    "unsorted": lambda values, vectors: (values.copy_(values.flip(1)), vectors.copy_(vectors.flip(2))),
    "not finite": lambda values, vectors: vectors[0, 0, 0].fill_(torch.nan),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("flaw", [None, *FLAWS])
def test_a_wrong_eigh_of_one_matrix_is_found_and_replaced(flaw, dtype, monkeypatch):
    right, matrices = torch.linalg.eigh, gram_matrices(dtype)

    def flawed(given):
        found = right(given)
        if flaw and not given.is_cpu:
            FLAWS[flaw](*found)
        return found

    monkeypatch.setattr(torch.linalg, "eigh", flawed)
    monkeypatch.setattr(health, "eigh_failures", {})
    with pytest.warns(mg.FallbackWarning, match="wrong result") if flaw else nullcontext():
        found = eigen.eigh(matrices.to("sim"))
    assert len(sparse.fallbacks_on(simulated.DEVICE)) == (flaw is not None)
    for ours, expected in zip(found, right(matrices), strict=True):
        assert ours.device == simulated.DEVICE and torch.equal(ours.cpu(), expected)


@pytest.mark.parametrize("compiler", [None, "absent", "/bin/false"])
def test_a_missing_c_compiler_is_named(compiler, monkeypatch, tmp_path):
    """Triton's own build fails in three ways: it finds no compiler, cannot start it, or sees it fail."""
    from triton.runtime import build

    from torchmg.sparse.gpu import backend, primitives

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", compiler) if compiler else monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(backend, "trusted", set())
    monkeypatch.setattr(primitives, "dot", lambda *_: build.compile_module_from_src("int x;", "launcher"))
    x = torch.ones(5, 1, 1, device="sim")
    with pytest.warns(mg.FallbackWarning, match="needs a C compiler"):
        assert sparse.dot(x, x).tolist() == [5]
    assert "C compiler" not in health.summary(RuntimeError("out of resources"))


@pytest.mark.parametrize("on", ["torch"], indirect=True)
@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.filterwarnings("ignore:the training was discarded")
def test_training_leaves_the_current_device_as_it_was(on, fails, monkeypatch):
    from pytorch_lightning.accelerators import AcceleratorRegistry

    state = SimpleNamespace(current=1)

    @contextmanager
    def as_cuda_does(runtime, device):
        before, state.current = state.current, device.index
        try:
            yield
        finally:
            state.current = before

    def as_lightning_does(accelerator, device):
        state.current = device.index
        os.environ["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"
        if fails:
            raise ZeroDivisionError

    D = scenarios.OPERATORS["matrix"]("sim")
    monkeypatch.delenv("CUDA_DEVICE_ORDER", raising=False)
    monkeypatch.setattr(simulated.Runtime, "device", as_cuda_does)
    monkeypatch.setattr(AcceleratorRegistry["sim"]["accelerator"], "setup_device", as_lightning_does)
    with pytest.raises(ZeroDivisionError) if fails else nullcontext():
        mg.fit(D, steps=1, grow=False)
    assert state.current == 1 and "CUDA_DEVICE_ORDER" not in os.environ


def test_two_ranks_on_one_gpu_are_refused_on_all(monkeypatch):
    """Threads play the ranks. A second call on the same store must not read the first one's answers."""
    store, ranks = torch.distributed.HashStore(), [4, 5, 6]

    def properties(runtime, device):
        return SimpleNamespace(uuid=f"GPU-{device.index}", name="H100")

    def outcomes(indices):
        with ThreadPoolExecutor(len(ranks)) as pool:
            places = zip(ranks, (torch.device("sim", index) for index in indices), strict=True)
            return [call.exception() for call in [pool.submit(gpus.check_ranks, store, ranks, *at) for at in places]]

    monkeypatch.setattr(simulated.Runtime, "get_device_properties", properties, raising=False)
    for error in outcomes([0, 1, 0]):
        assert isinstance(error, mg.InputError) and "ranks 4 and 6 both use the GPU sim:0 (H100)" in str(error)
    assert outcomes([0, 1, 2]) == [None] * 3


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
