"""The CPU's 16-bit copies, packed spinors, adjoints without a copy, and the memory of a tape."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, noise, randn
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.sparse import compaction
from torchmg.sparse.compiled import halves, memory

COEFFICIENTS = 1.0, 0.9, 0.7, 0.4


@pytest.fixture
def small_copies(monkeypatch):
    monkeypatch.setattr(halves, "SMALLEST_BYTES", 1)
    if not halves.is_worthwhile(randn(1, 6, 6)):
        pytest.skip("this processor has no instruction for float16")


def clover(shape=(4, 4, 4, 4), mass=-0.3):
    return mg.wilson(mg.heatbath(shape, group="su3", beta=6.0, sweeps=2), mass=mass, csw=1.0)


def tall(seed=0, scale=1.0):
    """Blocks of 6 × 8, two in each row."""
    first = np.random.default_rng(seed).integers(2, size=(64, 1))
    pattern = sparse.Pattern(np.arange(65) * 2, (first + np.arange(2)).ravel(), 3)
    return sparse.BlockMatrix(pattern, scale * randn(128, 6, 8, dtype=torch.complex64, seed=seed))


def written_out(matrix):
    return torch.from_numpy(matrix.to_scipy().toarray())


@given(st.integers(0, 99), st.sampled_from([1, 4, 12]))
def test_an_adjoint_without_a_copy_is_the_dense_one(seed, batch):
    matrix, x = tall(seed), randn(64, 6, batch, dtype=torch.complex64, seed=seed)
    adjoint, dense = sparse.Adjoint(matrix), written_out(matrix).mH
    assert distance(adjoint.multiply(x).flatten(0, 1), dense @ x.flatten(0, 1)) < 1e-6
    other = tall(seed + 1)
    product = adjoint.product(other, matrix.pattern.transposed.times(other.pattern))
    assert distance(written_out(product), dense @ written_out(other)) < 1e-6
    assert "written_out" not in vars(adjoint)


def test_the_adjoint_has_gradients_and_is_replayed(two_threads):
    matrix, x = tall(), randn(64, 6, 4, dtype=torch.complex64)
    adjoint, dense = sparse.Adjoint(matrix), written_out(matrix)
    replayed = sparse.replayed(lambda: adjoint.multiply(x), x)
    for _ in range(3):
        x.mul_(2)
        assert distance(replayed().flatten(0, 1), dense.mH @ x.flatten(0, 1)) < 1e-6
    adjoint.multiply(x.requires_grad_()).real.sum().backward()
    assert distance(x.grad.flatten(0, 1)[:, 0], dense.sum(dim=1)) < 1e-6


@pytest.mark.parametrize(("scale", "is_rounded"), [(1.0, True), (1e-5, False), (1e5, False)])
def test_blocks_are_rounded_only_if_float16_holds_them(scale, is_rounded, small_copies):
    matrix, x = tall(scale=scale), randn(3, 8, 4, dtype=torch.complex64)
    rounded = matrix.with_blocks(torch.view_as_complex(torch.view_as_real(matrix.blocks).half().float()))
    with compaction.compacting():
        found = sparse.multiply(matrix, x)
    expected = written_out(rounded if is_rounded else matrix) @ x.flatten(0, 1)
    assert distance(found.flatten(0, 1), expected) < 1e-6


@pytest.mark.parametrize(
    ("scale", "batch", "extent", "terms"),
    [
        (1e-25, 4, 4, {"csw": 1.0}),
        (1e25, 4, 4, {}),
        (1e-25, 1, 8, {"csw": 1.0, "mu": 0.3}),
        (1.0, 1, 16, {"csw": 1.0, "boundary": "dirichlet"}),
        (1e25, 1, 8, {"boundary": "antiperiodic"}),
        (1.0, 1, 12, {"csw": 1.0}),  # Its slabs would have an odd extent.
    ],
)
def test_a_packed_or_folded_series_has_two_digits_at_any_scale(scale, batch, extent, terms, small_copies):
    operator = mg.wilson(mg.hot((extent, 2, 4, 6), group="su3"), mass=-1.0, **terms)
    z = randn(operator.evens, 12, batch, dtype=torch.complex64)
    with constants():
        power, expected = z.cdouble(), 0
        for coefficient in COEFFICIENTS:
            expected, power = expected + coefficient * power, operator.reduction(power.dtype).hop_squared(power)
        with compaction.compacting():
            found = operator.reduction(z.dtype).polynomial(COEFFICIENTS, scale * z)
            start = operator.reduction(z.dtype).similar.for_a_series(z)
    assert (start.dtype == torch.int32) == (extent != 12)
    assert found.dtype == z.dtype and distance(found.cdouble() / scale, expected) < 3e-3


def test_a_solve_in_16_bits_has_the_same_steps_and_error(small_copies, monkeypatch):
    operator = clover((8, 4, 4, 4))
    solver, f = mg.fit(operator, steps=0), noise(operator, 5)
    solution = solver.solve(f, rtol=1e-11)
    assert "16-bit copies" in str(solver)
    matrix = operator.to_scipy()
    for column in (3, 4):  # The last is solved alone.
        exact, failed = scipy.sparse.linalg.bicgstab(matrix, f[column].flatten().numpy(), rtol=1e-13)
        assert not failed and distance(solution.x[column].flatten(), torch.from_numpy(exact)) < 1e-10
    monkeypatch.setattr(halves, "SMALLEST_BYTES", 2**60)
    plain = mg.fit(operator, steps=0)
    assert abs(plain.solve(f, rtol=1e-11).iterations - solution.iterations) <= 1 and "16-bit" not in str(plain)


def test_a_tape_reuses_its_buffers_and_keeps_the_values_that_are_still_needed():
    x = randn(memory.SMALL // 8, 1, 1, dtype=torch.float64)

    def chain():
        kept = total = sparse.scale(x, 3.0)
        for _ in range(10):
            total = sparse.add(sparse.scale(total, 0.5), x)
        return sparse.subtract(total, kept)

    replayed = sparse.replayed(chain, x)
    for _ in range(3):
        x.add_(1)
        others = [sparse.zeros_like(x) for _ in range(4)]
        assert distance(replayed(), (2.0**-10 - 1) * x) < 1e-14 and not any(map(torch.any, others))
    assert sparse.held_bytes(replayed) <= 5 * x.nbytes
