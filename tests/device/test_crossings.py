"""Growth, batches and general matrices stay on the device."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests import batches
from tests.device import crossings, simulated
from tests.helpers import dense, distance, noise, randn
from torchmg import sparse
from torchmg.nn import exact
from torchmg.sparse import BlockMatrix, Pattern, substitution
from torchmg.sparse.factor import Factor
from torchmg.sparse.gpu import backend

on_torch = pytest.mark.parametrize("on", ["torch"], indirect=True)


@pytest.mark.parametrize(
    ("name", "side", "options", "most"),
    [
        ("springs, grown", 6, {"max_coarse": 20}, 7),
        ("a batch of media", 8, {"max_coarse": 60}, 1.5),
        ("convection", 20, {"precision": "double"}, 2.6),
        ("a charge with a drift", 8, {"max_coarse": 20}, 2.4),
        ("waves", 12, {}, 3),
    ],
)
def test_an_iteration_is_one_graph_and_one_wait(name, side, options, most, monkeypatch):
    """Last layers are factored here, as large ones are. The set-up brings at `most` so many matrices to the host."""
    monkeypatch.setattr(exact, "GPU_DENSE_UP_TO", 0)
    monkeypatch.setattr(backend, "_passes", lambda *_: True)  # The kernels have tests of their own.
    make, usual = crossings.CASES[name]
    solver, set_up, rounds = crossings.of_a_set_up(make(side), **usual | options)
    counted = crossings.of_an_iteration(solver)
    assert (counted["graphs"], counted["waits"], counted["launches"], counted["up"]) == (1, 1, 0, 0)
    assert counted["down"] <= 24 * max(solver.operator.layout.members, 1)
    assert set_up <= most and bool(rounds) == ("grow" in usual) and max(rounds, default=0) < 1.6


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 90), st.booleans(), st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_factor_solves_on_the_device(size, is_complex, is_scaled, adjoint, seed):
    """Its diagonal is small, so rows are exchanged. A real factor gets complex vectors too."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 3 / size) + 1e-3 * np.eye(size)
    matrix = matrix + 3 * np.eye(size)[random.permutation(size)] * (1j if is_complex else 1)
    units = 10.0 ** (is_scaled * random.integers(-6, 6, size=(2, size, 1)))
    given = scipy.sparse.csr_array(units[0] * matrix * units[1].T)
    blocks = BlockMatrix(Pattern.of(given), torch.from_numpy(given.data).view(-1, 1, 1).to("sim"))
    factor, x = Factor([blocks], hermitian=False, is_iterated=True), randn(size, 2).numpy()
    before, after = units[::-1] if adjoint else units
    rhs = torch.from_numpy(before * ((matrix.conj().T if adjoint else matrix) @ x))[:, None].to("sim")
    with sparse.torch_backend(), mock.patch.object(substitution, "FIRST_GROUP", 2), crossings.counting() as counted:
        found = factor.solve(rhs, adjoint)
    assert not counted["down"]
    factor.is_copied = False
    error, on_the_host = (distance(after * y[:, 0].cpu().numpy(), x) for y in (found, factor.solve(rhs, adjoint)))
    assert error < min(10 * on_the_host + 1e-14, 1e-8) * np.linalg.cond(matrix)


@on_torch
def test_a_factor_that_does_not_fit_is_solved_on_the_host(on, monkeypatch):
    D = mg.conductance((12, 12), mass2=0.1)
    coarse = mg.galerkin(D, mg.coarsen(D).requires_grad_(False))
    f = noise(coarse).requires_grad_()
    expected = torch.linalg.solve(dense(coarse), f.flatten())
    (gradient,) = torch.autograd.grad(expected.square().sum(), f)
    for share in (0, 0.5):
        monkeypatch.setattr(substitution, "MEMORY_SHARE", share)
        layer, rhs = mg.Exact(coarse, dense=False).to("sim"), f.to("sim")
        torch.autograd.grad(layer(rhs).sum(), rhs)  # The first call copies the factor.
        with crossings.counting() as counted:
            x = layer(rhs)
            (found,) = torch.autograd.grad(x.square().sum(), rhs)
        assert (counted["up"] >= 2 * f.nbytes) == (share == 0)
        assert distance(x.cpu(), expected) < 1e-5 and distance(found.cpu(), gradient) < 1e-5
        coarse.cpu()


@on_torch
@pytest.mark.parametrize("kind", ["medium", "matrix", "su2", "stencil"])
def test_a_batch_is_factored_on_the_device(on, kind, monkeypatch):
    monkeypatch.setattr(exact, "GPU_DENSE_UP_TO", 0)
    batch, members = batches.batch_and_members(kind)
    f = randn(*batch.field_shape)
    solutions = [torch.linalg.solve(dense(D).to(f.dtype), part.flatten()) for D, part in zip(members, f, strict=True)]
    rhs = f.to("sim")
    with crossings.counting() as counted:
        x = mg.fit(batch.to("sim"), coarsening="direct").network(rhs)
    assert counted["down"] < batch.matrix(batch.exact_dtype).blocks.nbytes / 2
    assert distance(x.cpu().flatten(1), torch.stack(solutions)) < 1e-10


@on_torch
def test_a_factored_batch_has_gradients_and_names_an_indefinite_member(on):
    gradients = []
    for device in ("cpu", "sim"):
        bonds = batches.positive(3, 2, 30, 24).to(device).requires_grad_()
        D = mg.medium(bonds, mass2=0.01, batched=True)
        x = mg.fit(D, coarsening="direct")(noise(D).to(device))
        gradients += torch.autograd.grad(x.square().sum(), bonds)
    assert distance(gradients[1].cpu(), gradients[0]) < 1e-9
    with pytest.raises(mg.IndefiniteError, match="in member 1"):
        mg.fit(D.with_mass([0.1, -0.1, 0.1]), coarsening="direct")


@pytest.mark.parametrize("shape", [(9, 7, 4), (9, 3, 4)])
def test_many_blocks_are_made_orthonormal_together(shape):
    blocks = randn(*shape)
    blocks[0, :, 1] = 0
    assert distance(sparse.blocks.orthonormal(blocks.to(simulated.DEVICE)).cpu(), torch.linalg.qr(blocks).Q) < 1e-14
