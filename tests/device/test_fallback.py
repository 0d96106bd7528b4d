"""What happens when a kernel or a graph is wrong on a device, and what `torchmg check` says of it."""

import json
import sys
import warnings

import pytest
import torch
import triton.language as tl
from triton.language import constexpr

import torchmg as mg
from tests.device import simulated
from tests.device.operations import seen
from tests.helpers import noise, residuals
from torchmg import sparse
from torchmg.cli import main
from torchmg.sparse import backends
from torchmg.sparse.gpu import backend, vector_kernels
from torchmg.sparse.gpu.numbers import Tile, kernel, load, positions, store
from torchmg.sparse.selftest import survey

pytestmark = pytest.mark.filterwarnings("ignore:the training was discarded")


@kernel
def combine_with_one_factor(
    x: Tile, factors: Tile, y: Tile, result: Tile, count: Tile, batch: Tile,
    COMPLEX_FACTORS: constexpr, COMPLEX: constexpr, REAL: constexpr, SIZE: constexpr,
):  # fmt: skip
    """It is right for the first column of a batch, and for no other."""
    index = positions(count, SIZE)
    live, factor = index < count, tl.load(factors).to(REAL)
    x_re, x_im = load(x, index, live, COMPLEX)
    y_re, y_im = load(y, index, live, COMPLEX)
    store(result, index, x_re + factor * y_re, x_im + factor * y_im, live, COMPLEX)


@kernel
def combine_that_does_not_compile(
    x: Tile, factors: Tile, y: Tile, result: Tile, count: Tile, batch: Tile,
    COMPLEX_FACTORS: constexpr, COMPLEX: constexpr, REAL: constexpr, SIZE: constexpr,
):  # fmt: skip
    tl.store(result + tl.arange(0, 3), 0)


@pytest.fixture(params=["laplacian", "wilson"])
def problem(request, monkeypatch):
    """A solver on the device, where no kernel has been used yet, with f and the CPU's count of iterations."""
    monkeypatch.setattr(backend, "trusted", {pair for pair in backend.trusted if pair[0].primitive != "combine"})
    links = mg.hot((4, 4), group="u1")
    D = mg.wilson(links, mass=-0.3) if request.param == "wilson" else mg.covariant_laplacian(links, mass2=0.1)
    solver, f = mg.fit(D, steps=0, **{"test_vectors": 1} if D.fermion else {}), noise(D, 2)
    iterations = solver.solve(f).iterations
    return solver.to("sim"), f.to("sim"), iterations


def solves_on_the_torch_back_end(problem, reason):
    solver, f, iterations = problem
    with pytest.warns(mg.FallbackWarning, match=f"{reason}.*torch back end.*torchmg check --device sim:0") as caught:
        solution = solver.solve(f)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert residuals(solver.operator, solution.x, f).max() <= 1e-8 and abs(solution.iterations - iterations) <= 1
    seen.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        later = solver.solve(f)
    assert not any(name.startswith("triton.") for name in seen)
    assert later.fallbacks == solution.fallbacks == solver.fallbacks and later.fallbacks[0] in str(caught[0].message)


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (combine_with_one_factor, "differs from the reference"),
        (combine_that_does_not_compile, "failed to compile.*power of 2"),
    ],
)
def test_a_wrong_kernel(problem, monkeypatch, wrong, reason):
    monkeypatch.setattr(vector_kernels, "combine", wrong)
    solves_on_the_torch_back_end(problem, rf"Triton kernel combine \(complex64\) {reason}")


@pytest.mark.parametrize("kept", [slice(0), slice(1, None), slice(-1)], ids=["none", "not the first", "not the last"])
def test_a_graph_that_loses_kernels(problem, monkeypatch, kept):
    end = simulated.Graph.capture_end
    monkeypatch.setattr(
        simulated.Graph, "capture_end", lambda graph: (end(graph), setattr(graph, "kernels", graph.kernels[kept]))
    )
    solves_on_the_torch_back_end(problem, "CUDA graph of a Krylov step disagrees")


def test_a_capture_that_fails(problem, monkeypatch):
    monkeypatch.setattr(simulated.Runtime, "stream", simulated.Runtime.device)
    solves_on_the_torch_back_end(problem, "CUDA graph of a Krylov step could not be captured.*non-default stream")


def test_a_missing_triton(problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchmg.sparse.gpu.backend", None)
    monkeypatch.delattr(sparse.gpu, "backend")
    backends.named.cache_clear()
    solves_on_the_torch_back_end(problem, "Triton back end cannot be imported")


def test_a_lack_of_memory_is_not_blamed_on_a_kernel(monkeypatch):
    x = torch.ones(4, 1, 1, device="sim")
    monkeypatch.setattr(backend, "trusted", set())
    monkeypatch.setattr(simulated.usage, "capacity", simulated.usage.baseline() + 2048)
    with pytest.raises(torch.OutOfMemoryError):
        sparse.dot(x, x)
    assert sparse.fallbacks_on(x.device) == ()


@pytest.mark.parametrize(
    ("value", "expected"), [("torch", "torch"), (" Auto", "triton"), ("", "triton"), ("cuda", None)]
)
def test_the_environment_can_switch_the_kernels_off(monkeypatch, value, expected):
    monkeypatch.setenv("TORCHMG_BACKEND", value)
    monkeypatch.setattr(backends, "_from_environment", backends._from_environment.__wrapped__)
    if expected is None:
        with pytest.raises(mg.InputError, match="TORCHMG_BACKEND must be one of"):
            backends.name_for(simulated.DEVICE)
    else:
        assert backends.name_for(simulated.DEVICE) == expected


def check(capsys, line):
    status = main(["check", *line.split(), "--json"])
    printed = capsys.readouterr()
    return status, json.loads(printed.out or "null"), printed.err


@pytest.mark.parametrize("line", ["--device sim", "--backend triton"])
def test_check_passes_in_the_interpreter(capsys, line):
    status, result, _ = check(capsys, line)
    table = result["kernels"]
    assert status == 0 and "interpreter" in result["backend"] and set(table["result"]) == {"ok"}
    assert ("CUDA graph" in table["kernel"][-1]) == ("sim" in line) and len(table["kernel"]) > len(survey.usual_forms())


def test_check_times_the_torch_back_end(capsys, monkeypatch):
    monkeypatch.setattr(survey, "GPU_BYTES", 1)
    monkeypatch.setattr(survey, "SECONDS", 1e-9)
    status, result, _ = check(capsys, "--device sim --backend torch")
    assert status == 0 and result["kernels"]["bandwidth_GB/s"].count(None) == 2  # The quotients have no bandwidth.


def test_check_names_a_wrong_kernel(capsys, monkeypatch):
    forms = [form for form in survey.usual_forms() if str(form) in ("scale (complex64)", "combine (complex64)")]
    monkeypatch.setattr(survey, "usual_forms", lambda: forms)
    monkeypatch.setattr(backend, "trusted", set())
    monkeypatch.setattr(vector_kernels, "combine", combine_with_one_factor)
    with pytest.warns(mg.FallbackWarning):
        status, result, complaints = check(capsys, "--device sim")
    assert status == 1 and result["kernels"]["result"][:2] == ["ok", "FAILED"]
    assert "combine (complex64): differs from the reference" in complaints


def test_check_refuses_numba_on_a_gpu(capsys):
    status, _, complaints = check(capsys, "--device sim --backend numba")
    assert status == 2 and "runs on the CPU" in complaints
