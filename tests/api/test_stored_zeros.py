"""Zeros on a matrix's pattern do not fill the coarse layers, and may still become numbers."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, randn

SIDE = 20
SIZE = SIDE**2
LINE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
PLANE = sp.csr_array(sp.kronsum(LINE, LINE)).tocoo()
STARTS, ENDS = np.random.default_rng(0).permutation(SIZE).reshape(2, -1)
INDICES = np.r_[PLANE.row, STARTS, ENDS, STARTS, ENDS], np.r_[PLANE.col, ENDS, STARTS, STARTS, ENDS]
F = randn(SIZE, dtype=torch.float64)


def values_with(bonds):
    """The plane, with these bonds between distant sites."""
    bonds = np.broadcast_to(bonds, STARTS.shape)
    return torch.from_numpy(np.r_[PLANE.data, -bonds, -bonds, bonds, bonds])


def operator_of(values, **options):
    return mg.as_operator(values, indices=INDICES, size=SIZE, **options)


def exact(values):
    dense = values.new_zeros(SIZE, SIZE).index_put(tuple(map(torch.tensor, INDICES)), values, accumulate=True)
    return torch.linalg.solve(dense, F)


def matrices_of(solver):
    return [operator.matrix(torch.float64) for operator in solver.network.operators]


def assert_solves(solver, values):
    for matrix in matrices_of(solver):
        matrix.pattern.check_colours()
    assert distance(solver.solve(F).x, exact(values)) < 1e-6


@pytest.mark.parametrize("block_size", [1, 2])
def test_they_do_not_fill_the_coarse_layers(block_size, tmp_path):
    solver = mg.fit(operator_of(values_with(0.0), block_size=block_size), steps=0)
    plain = mg.fit(mg.as_operator(PLANE, block_size=block_size), steps=0)
    solver.save(tmp_path / "solver")
    expected = sum(matrix.pattern.entries for matrix in matrices_of(plain))
    for ours in (solver, mg.load(tmp_path / "solver")):
        assert sum(matrix.pattern.entries for matrix in matrices_of(ours)) < 1.1 * expected
        assert_solves(ours, values_with(0.0))


def test_they_cost_no_iterations_on_a_uniform_mesh():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(80, 80))
    plane, f = sp.csr_array(sp.kronsum(line, line)).tocoo(), np.ones(6400)
    rows, columns = np.random.default_rng(0).integers(6400, size=(2, 3000))
    padded = sp.coo_array((np.r_[plane.data, np.zeros(3000)], (np.r_[plane.row, rows], np.r_[plane.col, columns])))
    without, with_zeros = (mg.fit(matrix, steps=0).solve(f).iterations for matrix in (plane, padded))
    assert with_zeros <= without + 1


def test_they_keep_their_gradient():
    values = values_with(0.0).requires_grad_()
    (expected,) = torch.autograd.grad(exact(values).sum(), values)
    constant = mg.fit(operator_of(values.detach()), steps=0)
    for solver in (mg.fit(operator_of(values), steps=0), constant.update(operator_of(values))):
        assert distance(torch.autograd.grad(solver.solve(F).x.sum(), values)[0], expected) < 1e-6


@settings(max_examples=6)
@given(st.lists(st.sampled_from([0, 0.3, 0.6, 1]), min_size=3, max_size=3))
def test_bonds_may_come_and_go(shares):
    first, *later = (values_with(0.01 * (share * SIZE > STARTS)) for share in shares)
    solver = mg.fit(operator_of(first), steps=0)
    for values in later:
        solver = solver.update(operator_of(values))
        assert_solves(solver, values)


def test_layers_that_rely_on_zeros_are_loaded_only_where_those_are():
    thin, other, full = (mg.fit(operator_of(values_with(bonds)), steps=0) for bonds in (0.0, 0.0, 0.01))
    with pytest.raises(RuntimeError, match="does not fit"):
        full.load_state_dict(thin.state_dict())
    for source, bonds in ((thin, 0.0), (full, 0.01)):
        other.load_state_dict(source.state_dict())
        assert_solves(other, values_with(bonds))


def test_the_entries_of_a_users_operator_may_stop_being_zero():
    class Own(mg.Operator):
        field_shape, dtype, bonds = (SIZE,), torch.float64, 0.0

        def entries(self):
            return operator_of(values_with(self.bonds))

        def forward(self, field):
            return self.entries()(field)

    solver = mg.fit(own := Own(), steps=0)
    own.bonds = 0.01
    assert_solves(solver, values_with(0.01))
