"""Triton's kernels in its interpreter: against dense algebra, and in random forms against the reference."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from triton.runtime.interpreter import InterpreterBuilder

import torchmg as mg
from tests.device import simulated, traffic
from tests.helpers import noise, randn
from tests.sparse import test_primitives as dense
from torchmg import sparse
from torchmg.sparse.forms import Form, for_rows, of_hop
from torchmg.sparse.gpu import launch, primitives
from torchmg.sparse.selftest import comparison, survey

REAL, COMPLEX = (torch.float32, torch.float64), (torch.complex64, torch.complex128)


@pytest.fixture(params=dense.CASES[1::2], ids=lambda case: "-".join(map(str, case)))
def make(request):
    with sparse.using("triton"):
        yield dense.Maker(*request.param)


test_multiply_and_adjoint, test_galerkin = dense.test_multiply_and_adjoint, dense.test_galerkin
test_vector_operations = dense.test_vector_operations
test_vector_operations_with_complex_factors = dense.test_vector_operations_with_complex_factors


@pytest.mark.parametrize("small", [True, False])
def test_sweeps_are_triangular_solves(make, small, monkeypatch):
    monkeypatch.setattr(sparse.forms, "SMALL_SWEEP", 1000 * small)
    dense.test_sweeps_are_triangular_solves(make, (0, 3, 4, 9) if small else (0, 12, 20, 30))


@contextmanager
def as_on_a_gpu():
    """With a GPU's tiles, every access checked, and the programs in reverse order, on which nothing may depend."""
    kept, start, place = [], sparse.Directions.__init__, InterpreterBuilder.set_grid_idx

    def backward(builder, *index):
        place(builder, *(size - 1 - at for size, at in zip(builder.grid_dim, index, strict=True)))

    hashed, words = [], primitives._in_whole_words
    with (
        mock.patch.object(launch, "INTERPRETED_TILE", 0),
        mock.patch.object(InterpreterBuilder, "set_grid_idx", backward),
        mock.patch.object(sparse.Directions, "__init__", lambda one, *rest: kept.append(one) or start(one, *rest)),
        mock.patch.object(primitives, "_in_whole_words", lambda tensor: hashed.append(words(tensor)) or hashed[-1]),
        traffic.watched(lambda: hashed + [group for directions in kept for group in directions.groups]),
    ):
        yield


def flaw_of(form):
    return comparison.run(form, partial(getattr(primitives, form.primitive), form), simulated.DEVICE).flaw


FIRST_OF_EACH = {(form.primitive, form.variant): form for form in survey.usual_forms()[::-1]}


@pytest.mark.parametrize("form", FIRST_OF_EACH.values(), ids=str)
def test_each_kernel_with_the_tiles_of_a_gpu(form):
    with as_on_a_gpu():
        assert flaw_of(form) is None


def test_every_primitive_is_surveyed():
    assert len(set(map(str, survey.usual_forms()))) == len(survey.usual_forms())
    primitives = {name for name, member in vars(sparse.backends.Backend).items() if callable(member) and name[0] != "_"}
    assert {primitive for primitive, _ in FIRST_OF_EACH} == primitives - {"empty_like", "replayed"}


@st.composite
def block_forms(draw):
    kinds, sides = draw(st.sampled_from([REAL, COMPLEX])), st.integers(1, sparse.MAX_BLOCK)
    wide, narrow = draw(st.sampled_from([kinds[:1] * 2, kinds[1:] * 2, kinds[::-1]]))
    quaternion = kinds is COMPLEX and draw(st.booleans())
    rows, inner, columns = (2, 2, 1) if quaternion else draw(st.tuples(sides, sides, sides))
    form = partial(Form, quaternion=quaternion)
    rows_like = partial(
        for_rows, entries=draw(st.sampled_from([1, 5, 18, 200])), batch=draw(st.sampled_from([1, 3, 12]))
    )
    compact = wide == torch.complex64 and draw(st.booleans())
    sweep = draw(st.sampled_from(["sweep_down", "sweep_up"])), (wide, wide), (rows, rows)
    choices = [
        rows_like(form("multiply", (wide, narrow), (rows, inner), compact=compact)),
        rows_like(form(*sweep, variant=draw(st.sampled_from(["", "small"])))),
        form("product", (wide, narrow), (rows, inner, columns), lanes=draw(st.sampled_from([1, 4]))),
        form("sampled_product", (wide,), (rows, inner), lanes=draw(st.sampled_from([1, 4]))),
        form("sampled_triangles", (wide,), (rows, rows), lanes=4),
        form("mirror", (wide,), (rows, inner)),
    ]
    return draw(st.sampled_from(choices))


@settings(max_examples=60)
@given(block_forms())
def test_blocks_of_any_shape_and_type(form):
    with traffic.watched():
        assert flaw_of(form) is None


@given(
    st.sampled_from(COMPLEX),
    st.tuples(st.sampled_from([2, 4]), st.integers(1, 4)),
    st.sampled_from([1, 4]),
    st.sampled_from(["", "plus clover", "then clover"]),
)
def test_hops_of_any_shape_and_type(dtype, block, batch, variant):
    compact = dtype == torch.complex64 and block[1] == 3
    with traffic.watched():
        assert flaw_of(of_hop(dtype, block, batch, variant, compact)) is None


def test_a_sum_with_more_tiles_than_programs(monkeypatch):
    monkeypatch.setattr(primitives, "MAX_PARTS", 2)
    a = randn(700, 3, 20, dtype=torch.complex64)
    with as_on_a_gpu():
        found = sparse.dot(*[a.to("sim")] * 2).cpu()
    torch.testing.assert_close(found, a.to(torch.complex128).abs().square().sum(dim=(0, 1)), rtol=1e-13, atol=0)


def test_views_that_are_not_plain_memory():
    a, b = randn(40, 4, 6).to("sim"), randn(41, 2, 3, seed=1).to("sim")
    x, y = a[:, ::2, 1::2].conj(), b[1:]
    torch.testing.assert_close(sparse.combine(x, 0.5, y).cpu(), (x + 0.5 * y).cpu())


@pytest.mark.parametrize("batch", [1, 2])
def test_vectors_that_start_between_two_wide_loads(batch):
    blocks, numbers = randn(5, 4, 4, dtype=torch.complex64), randn(1 + 20 * batch, dtype=torch.complex64)
    matrix, x = sparse.block_diagonal(blocks.to("sim"), False), numbers.to("sim")[1:].view(5, 4, batch)
    with traffic.watched():
        torch.testing.assert_close(sparse.multiply(matrix, x).cpu(), blocks @ x.cpu())


def test_no_sites_and_no_columns():
    for shape in ((0, 2, 3), (5, 2, 0)):
        nothing = torch.zeros(shape, dtype=torch.complex64, device="sim")
        assert sparse.scale(nothing, 2.0).shape == shape and sparse.dot(nothing, nothing).tolist() == [0] * shape[2]


def test_a_replayed_solve_on_ordinary_memory():
    """The tape tells by weak references which results are held, and the simulated storages are not torch's own."""
    D = mg.covariant_laplacian(mg.hot((4, 4), group="u1"), mass2=0.1)
    solver, f = mg.fit(D, steps=0), noise(D)
    with sparse.using("triton"):
        found = solver.solve(f, rtol=1e-5)
    assert found.history == pytest.approx(solver.solve(f, rtol=1e-5).history, rel=1e-2)
