"""Stencils and matrices whose sites have more unknowns than a kernel's block."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.chemical import written_out
from tests.helpers import dense, distance, noise, randn

LATTICE = (4, 3)


def positive_blocks(size, dtype=torch.complex128, seed=0):
    hops = randn(2, *LATTICE, size, size, dtype=dtype, seed=seed) / (8 * size**0.5)
    blocks = {(0, 0): torch.eye(size, dtype=dtype)}
    for axis, offset in enumerate([(1, 0), (0, 1)]):
        blocks |= {offset: hops[axis], (-offset[0], -offset[1]): hops[axis].roll(1, axis).mH}
    return blocks


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.sampled_from([11, 12, 13, 18]),
    st.tuples(st.integers(1, 3), st.integers(1, 4)),
    st.lists(st.tuples(st.integers(-2, 2), st.integers(-2, 2)), min_size=1, max_size=4, unique=True),
)
def test_it_is_the_matrix_of_its_definition(size, lattice, offsets):
    blocks = {offset: randn(*lattice, size, size, seed=seed) for seed, offset in enumerate(offsets)}
    D, matrix = mg.stencil(blocks, boundary="antiperiodic"), written_out(blocks, lattice)
    f = noise(D)
    assert D.field_shape == (*lattice, size) and distance(dense(D), matrix) < 1e-14
    assert distance(D(f).flatten(), matrix @ f.flatten()) < 1e-14
    assert distance(D.H(f).flatten(), matrix.mH @ f.flatten()) < 1e-14


def test_its_indices_are_those_of_tiles():
    D = mg.stencil(positive_blocks(12))
    assert D.block_count == len(D._entries.rows) == 5 * 12 * 4


@pytest.mark.parametrize("size", [9, pytest.param(11, marks=pytest.mark.slow)])
def test_a_hermitian_one_is_solved_differentiated_and_saved(size, tmp_path):
    blocks = {offset: block.clone().requires_grad_() for offset, block in positive_blocks(size).items()}
    D = mg.stencil(blocks)
    solver, f = mg.fit(D, steps=0), noise(D)
    x, exact = solver.solve(f, rtol=1e-11).x, torch.linalg.solve(written_out(blocks, LATTICE, 1), f.flatten())
    assert solver.network.coarse_operators and distance(x.flatten(), exact) < 1e-9
    ours, theirs = (torch.autograd.grad(y.abs().square().sum(), [*blocks.values()]) for y in (x, exact))
    assert max(map(distance, ours, theirs)) < 1e-8
    solver.save(tmp_path / "solver")
    assert distance(mg.load(tmp_path / "solver").network(f), solver.network(f)) < 1e-12
    other = mg.fit(mg.stencil(positive_blocks(size)), steps=0, seed=1)
    other.load_state_dict(solver.state_dict())
    assert distance(other.network(f), solver.network(f)) < 1e-6


def test_one_that_is_not_hermitian_is_solved_and_differentiated():
    drift = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    blocks = {offset: block * (1 + drift * offset[0]) for offset, block in positive_blocks(9).items()}
    D = mg.stencil(blocks)
    solver, f = mg.fit(D, steps=0), noise(D)
    results = solver.solve(f, rtol=1e-11).x.flatten(), torch.linalg.solve(written_out(blocks, LATTICE, 1), f.flatten())
    ours, theirs = (torch.autograd.grad(x.abs().square().sum(), drift, retain_graph=True)[0] for x in results)
    assert solver.network.coarse_operators and distance(*results) < 1e-9 and distance(ours, theirs) < 1e-8


def test_a_batch_of_them():
    members = [positive_blocks(9, seed=seed) for seed in range(2)]
    D = mg.stencil(
        {offset: torch.stack([m[offset].expand(*LATTICE, 9, 9) for m in members]) for offset in members[0]},
        batched=True,
    )
    f = noise(D)
    for x, b, blocks in zip(mg.fit(D, steps=0).solve(f, rtol=1e-10).x, f, members, strict=True):
        assert distance(x.flatten(), torch.linalg.solve(written_out(blocks, LATTICE, 1), b.flatten())) < 1e-8


def test_a_matrix_takes_any_block_size():
    matrix = written_out(positive_blocks(9), LATTICE, 1)
    f = randn(len(matrix))
    assert distance(mg.solve(matrix, f, block_size=9, rtol=1e-10).x, torch.linalg.solve(matrix, f)) < 1e-8
    with pytest.raises(mg.InputError, match="block_size"):
        mg.as_operator(matrix, block_size=16)
