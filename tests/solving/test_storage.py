"""Solves that read the network from 16-bit copies. The CPU follows a GPU's rules here, on the reference back end."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import torchmg as mg
from tests.helpers import distance, noise, pair_of
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.solving import storage
from torchmg.sparse import compaction, packing


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(compaction, "SMALLEST", 1)
    monkeypatch.setattr(storage, "reads_copies", lambda operator: True)
    with sparse.torch_backend():
        yield


@pytest.fixture
def packed(monkeypatch):
    """The matrices and hopping terms that have been packed."""
    found = []
    for name in ("_pack_blocks", "_pack_links"):
        pack = getattr(packing, name)
        monkeypatch.setattr(packing, name, lambda part, pack=pack: found.append(part) or pack(part))
    return found


def field(group, side=16):
    return mg.heatbath((side, side), group=group, beta=6.0, sweeps=3)


def laplacian(delta_m2, **options):
    return mg.fit(mg.covariant_laplacian(field("su2"), delta_m2=delta_m2), steps=0, **options)


def exact(operator, f):
    columns = f.reshape(-1, np.prod(operator.field_shape)).numpy().T
    return torch.from_numpy(scipy.sparse.linalg.splu(operator.to_scipy().tocsc()).solve(columns).T).reshape(f.shape)


@constants()
def is_compact(solver):
    return storage.is_compact(pair_of(solver.network), adjoint=False)


OPERATORS = {
    "clover": lambda: mg.wilson(field("su3", 8), mass=-0.3, csw=1.0),
    "twisted": lambda: mg.wilson(field("u1"), mass=-0.05, mu=0.01),
    "staggered": lambda: mg.staggered(field("u1"), mass=0.02),
    "laplacian": lambda: mg.covariant_laplacian(field("su2"), delta_m2=1e-3),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_solution_and_its_iterations_stay(name, packed, monkeypatch):
    operator = OPERATORS[name]()
    solver, f = mg.fit(operator, steps=0), noise(operator)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "reads_copies", lambda operator: False)
        plain, correction = solver.solve(f), solver.network(f)
    rounded = solver.solve(f)
    count = len(packed)
    assert torch.equal(solver.solve(f).x, rounded.x) and len(packed) == count
    assert torch.equal(solver.network(f), correction)
    assert distance(operator.adjoint(solver.solve(f, adjoint=True).x), f) < 1e-7
    assert is_compact(solver) and count >= 2
    assert any(isinstance(part, sparse.Hopping) for part in packed) == (name == "clover")
    assert abs(rounded.iterations - plain.iterations) <= 1 and not rounded.fallbacks
    assert distance(rounded.x, exact(operator, f)) < 1e-6


def test_the_operator_of_the_krylov_method_is_not_rounded():
    solver = mg.fit(OPERATORS["clover"](), steps=0)
    with constants():
        pair = pair_of(solver.network)
        plain, rounded = pair.system(), pair.system(compact=True)
        x = pair.noise(1, torch.Generator().manual_seed(0))
        assert 1e-5 < distance(rounded.preconditioner(x), plain.preconditioner(x)) < 1e-2
        assert torch.equal(rounded.rough_operator(x), plain.rough_operator(x))


def test_the_steps_of_a_hermitian_k_cycle_see_the_unrounded_operator():
    solver = mg.fit(mg.covariant_laplacian(field("su2", 32), delta_m2=1e-5), steps=0, cycle="K")
    with constants():
        assert storage.change_by_rounding(pair_of(solver.network))[0] < storage.HARMLESS


def test_the_change_by_rounding_is_near_its_largest_value():
    solver = mg.fit(mg.covariant_laplacian(field("su2", 8), delta_m2=1e-4), steps=0)
    with constants():
        pair = pair_of(solver.network)
        units = torch.eye(128, dtype=torch.complex64).view(64, 2, 128)
        plain, rounded = (pair.system(compact=compact).preconditioner(units).view(128, 128) for compact in (0, 1))
        largest = torch.linalg.eigvals(torch.linalg.solve(plain.cdouble(), (rounded - plain).cdouble())).abs().max()
        assert 0.5 < storage.change_by_rounding(pair)[0] / largest < 2


def test_a_network_that_rounding_would_spoil_stays_in_32_bits(packed):
    solver = laplacian(1e-6)
    assert not is_compact(solver)
    assert packed and not any(compaction.PACKED in part.prepared for part in packed)


def test_a_change_of_the_weights_is_packed_anew(packed):
    solver = laplacian(1e-2)
    assert is_compact(solver)
    count = len(packed)
    solver.network.interpolations[0].weight.data.mul_(1.01)
    assert is_compact(solver) and len(packed) > count


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_named_precision_is_kept(precision, packed):
    assert not is_compact(laplacian(1e-2, precision=precision)) and not packed


def test_a_later_hook_ends_it_for_as_long_as_it_is_there(packed):
    solver = laplacian(1e-2)
    assert is_compact(solver)
    with solver.network.levels[1].register_forward_pre_hook(lambda *_: None):
        assert not is_compact(solver)
    assert is_compact(solver)


def test_a_hook_sees_nothing_of_it(packed):
    solver, calls = laplacian(1e-2), []
    solver.network.levels[0].smoother.register_forward_hook(lambda *arguments: calls.append(arguments))
    assert not is_compact(solver) and not packed and not calls


def test_a_stall_goes_on_in_32_bits_and_says_so(monkeypatch):
    """The copies are made to keep two bits of each number, and the trial to overlook that."""
    monkeypatch.setattr(storage, "HARMLESS", float("inf"))
    monkeypatch.setattr(packing, "TOP_EXPONENT", -23)
    monkeypatch.setattr(sparse.reference, "BATCH", 1)
    solver = mg.fit(mg.covariant_laplacian(field("u1", 32), delta_m2=1e-6), steps=0)
    f = noise(solver.operator, 2)
    with pytest.warns(mg.FallbackWarning, match="16-bit storage"):
        solution = solver.solve(f)
    later = solver.solve(f)
    assert solution.fallbacks == (storage.IN_SINGLE,) and not later.fallbacks
    assert later.iterations < storage.STALL_STEPS < solution.iterations <= 3 * storage.STALL_STEPS
    assert distance(solution.x, exact(solver.operator, f)) < 1e-6
