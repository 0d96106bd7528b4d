"""Each Krylov method on small dense systems, against NumPy's solve and against what its theory promises."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, randn
from torchmg import sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.krylov.bicgstab import bicgstab
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.gcr import few_steps, gcr
from torchmg.krylov.lanczos import lowest_eigenvalue
from torchmg.krylov.multishift import multishift
from torchmg.krylov.patience import Patience, steps_left
from torchmg.krylov.problem import Pass, System, Watch
from torchmg.krylov.refine import Refinement
from torchmg.krylov.stationary import once, stationary
from torchmg.runtime.spare import Spare
from torchmg.split import WHOLE

SIZE = 24
SEEDS = st.integers(0, 1000)


def blocks(dense):
    return sparse.parts.from_groups(dense[None], 1)


def system(dense, preconditioner=None, **options):
    def noise(batch, dtype):
        return randn(len(dense), 1, batch, dtype=dtype, seed=7)

    apply = None if preconditioner is None else partial(sparse.multiply, blocks(preconditioner))
    return replace(System.of(blocks(dense), apply), noise=noise, **options)


def with_spectrum(values, seed=0):
    basis = torch.linalg.qr(randn(len(values), len(values), seed=seed)).Q
    return basis * torch.as_tensor(values) @ basis.mH


def positive(seed=0):
    return with_spectrum(np.geomspace(0.01, 1, SIZE), seed)


def general(seed=0):
    """Its spectrum is a disc about 1 + i, which real coefficients would mirror."""
    return (1 + 1j) * (torch.eye(SIZE) + 0.12 * randn(SIZE, SIZE, seed=seed))


def sources(batch=2, seed=1):
    return randn(SIZE, 1, batch, seed=seed)


def run(iteration, problem, f, rtol=1e-11, limit=500, **watch):
    return iteration(problem, f.clone(), rtol * sparse.dot(f, f).sqrt(), limit, Watch(**watch))


def exact(dense, f):
    return torch.from_numpy(np.linalg.solve(dense.numpy(), f[:, 0].numpy()))[:, None]


def inverse_diagonal(dense):
    return torch.diag(1 / dense.diagonal())


@pytest.mark.parametrize(
    ("iteration", "make", "precondition"),
    [
        (conjugate_gradients, positive, None),
        (conjugate_gradients, positive, inverse_diagonal),
        (gcr, general, None),
        (gcr, general, inverse_diagonal),
        (bicgstab, general, None),
        (stationary, general, inverse_diagonal),
        (once, general, torch.linalg.inv),
    ],
)
@given(SEEDS)
def test_the_error_is_small_and_each_step_is_shown(backend, iteration, make, precondition, seed):
    dense, f, seen = make(seed), sources(seed=seed + 1), []
    done = run(
        iteration, system(dense, precondition and precondition(dense)), f, observe=lambda x: seen.append(x.clone())
    )
    assert done.status == "converged" and distance(done.x, exact(dense, f)) < 1e-8
    assert len(seen) == len(done.norms) and distance(seen[-1], done.x) < 1e-12


@given(st.integers(1, 6), SEEDS)
def test_cg_ends_after_as_many_steps_as_there_are_eigenvalues(count, seed):
    dense = with_spectrum(1.0 + np.arange(SIZE) % count, seed)
    assert len(run(conjugate_gradients, system(dense), sources(seed=seed + 1), 1e-9).norms) == count


def test_cg_takes_the_steps_of_scipy():
    dense, f, ours, theirs = positive(), sources(1), [], []
    jacobi = inverse_diagonal(dense)
    run(conjugate_gradients, system(dense, jacobi), f, limit=8, observe=lambda x: ours.append(x.flatten().clone()))
    sla.cg(dense.numpy(), f.flatten().numpy(), M=jacobi.numpy(), maxiter=8, callback=lambda x: theirs.append(x.copy()))
    assert distance(torch.stack(ours), np.stack(theirs)) < 1e-10


@pytest.mark.parametrize("steps", [1, 3, 6])
def test_gcr_leaves_the_least_residual_of_its_krylov_space(steps):
    dense, f = general(), sources(1)
    images = torch.cat([torch.linalg.matrix_power(dense, power + 1) @ f[:, 0] for power in range(steps)], dim=1)
    least = f[:, 0] - images @ torch.linalg.lstsq(images, f[:, 0]).solution
    for x in (
        run(gcr, system(dense), f, limit=steps).x,
        few_steps(system(dense).operator, sparse.copy, steps, False, WHOLE, f),
    ):
        assert distance(f[:, 0] - dense @ x[:, 0], least) < 1e-8


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("steps", [2, 3, 5])
def test_steps_after_an_exact_one_do_no_harm(steps, hermitian):
    dense, f = general(), sources(1)
    dense = dense @ dense.mH if hermitian else dense
    x = few_steps(system(dense).operator, system(torch.linalg.inv(dense)).operator, steps, hermitian, WHOLE, f)
    assert distance(x[:, 0], torch.linalg.solve(dense, f[:, 0])) < 1e-10


def test_gcr_takes_the_steps_of_scipys_gmres_whatever_the_phase(backend):
    dense, f, theirs = general(), sources(1), []
    jacobi = inverse_diagonal(dense).abs().to(dense.dtype)
    sla.gmres((dense @ jacobi).numpy(), f.flatten().numpy(), rtol=1e-6, callback=theirs.append, callback_type="pr_norm")
    for phase in (1, 1j, -0.6 + 0.8j):
        ours = run(gcr, system(phase * dense, jacobi), f, 1e-6).norms
        assert [norm / float(f.norm()) for (norm,) in ours] == pytest.approx(theirs, rel=1e-5)


def test_a_few_complex_steps_have_the_right_gradient_and_are_replayed(backend):
    steps = partial(few_steps, system(general()).operator, partial(sparse.scale, factors=1.0), 3, False, WHOLE)
    f = sources()
    assert torch.autograd.gradcheck(steps, f.clone().requires_grad_(), fast_mode=True)
    replayed = sparse.replayed(lambda: steps(f), f)
    replayed()
    f.copy_(sources(seed=2))
    assert distance(replayed(), steps(f)) < 1e-13


@pytest.mark.parametrize("iteration", [gcr, bicgstab])
@given(SEEDS)
def test_real_systems_stay_real(backend, iteration, seed):
    dense, f = general(seed).real.contiguous(), sources(seed=seed + 1).real.contiguous()
    done = run(iteration, system(dense), f)
    assert done.status == "converged" and not done.x.is_complex() and distance(done.x, exact(dense, f)) < 1e-8


def test_bicgstab_admits_a_breakdown():
    singular = torch.diag(torch.arange(SIZE, dtype=torch.float64))
    for matrix in (singular, 0 * singular):
        done = run(bicgstab, system(matrix), sources().real.contiguous(), limit=5000)
        assert done.status == "breakdown" and done.x.isfinite().all() and len(done.norms) < 1000


def test_gcr_lengthens_its_cycles_before_it_gives_up():
    """A cyclic shift makes no progress at all until the Krylov space is the whole space."""
    shift, f = torch.eye(40, dtype=torch.float64).roll(1, 0), torch.eye(40, 1, dtype=torch.float64)[:, None]
    done = run(gcr, system(shift), f, 1e-8)
    assert done.status == "converged" and distance(done.x, exact(shift, f)) < 1e-7
    shift[0] = 0
    assert run(gcr, system(shift), f).status == "breakdown"


@pytest.mark.parametrize(("length", "status"), [(100, "converged"), (1500, "converged"), (30_000, "breakdown")])
def test_single_precision_is_left_soon_where_it_is_not_enough(length, status):
    """Diffusion with a little drift on a line, whose condition number is about the square of its length."""
    matrix = sp.diags_array([-1 - 1 / length, 2, -1 + 1 / length], offsets=[-1, 0, 1], shape=(length, length)).tocsc()
    factor, f = sla.splu(matrix), torch.ones(length, 1, 1, dtype=torch.float64)

    def on_vectors(function):
        return lambda x: sparse.eagerly(lambda: torch.from_numpy(function(x.flatten().numpy())).to(x).view_as(x))

    operator = on_vectors(matrix.dot)
    inverse = on_vectors(lambda r: factor.solve(r.astype(np.float64)))
    rough = on_vectors(matrix.astype(np.float32).dot)
    done = run(gcr, System(operator, lambda x, rhs: rhs - operator(x), inverse, torch.float32, 1, rough), f, 1e-7)
    assert done.status == status and len(done.norms) <= 10
    assert status == "breakdown" or distance(done.x, inverse(f)) < 1e-7


def test_a_column_that_is_done_stands_still():
    dense, f = positive(), sources()
    targets = torch.tensor([1e-1, 1e-10], dtype=torch.float64)
    both = conjugate_gradients(system(dense), f.clone(), targets, 200)
    alone = conjugate_gradients(system(dense), f[..., :1].clone(), targets[:1], 200)
    assert len(alone.norms) < len(both.norms) and distance(both.x[..., :1], alone.x) < 1e-6


def test_cg_names_an_indefinite_operator_and_a_nan():
    assert run(conjugate_gradients, system(-positive()), sources()).status == "indefinite"
    assert run(conjugate_gradients, system(positive() * torch.nan), sources()).status == "breakdown"


def test_cg_with_more_memory_takes_an_unsymmetric_preconditioner():
    dense, f = positive(), sources()
    done = run(conjugate_gradients, system(dense, torch.linalg.inv(dense.tril()), memory=20), f)
    assert done.status == "converged" and distance(done.x, exact(dense, f)) < 1e-8


@pytest.mark.parametrize("has_preconditioner", [False, True])
@pytest.mark.parametrize(("iteration", "make"), [(conjugate_gradients, positive), (gcr, general), (bicgstab, general)])
def test_kept_steps_serve_another_right_hand_side_even_after_a_breakdown(iteration, make, has_preconditioner):
    dense = make()
    kept = system(dense, inverse_diagonal(dense) if has_preconditioner else None, spare=Spare(torch.device("cpu")))
    first = run(iteration, kept, sources(seed=1))
    assert run(iteration, kept, sources() * torch.nan).status == "breakdown"
    second = run(iteration, kept, sources(seed=2))
    assert distance(first.x, exact(dense, sources(seed=1))) < 1e-8
    assert torch.equal(second.x, run(iteration, replace(kept, spare=None), sources(seed=2)).x)


@pytest.mark.parametrize(("iteration", "make"), [(conjugate_gradients, positive), (gcr, general), (bicgstab, general)])
def test_an_iteration_that_is_given_up_returns_what_it_has(iteration, make):
    dense, f = make(), sources()
    done = run(iteration, system(dense), f, gives_up=lambda norms, _: len(norms) == 3)
    assert (done.status, len(done.norms)) == ("step_limit", 3)
    assert (f[:, 0] - dense @ done.x[:, 0]).norm(dim=0).tolist() == pytest.approx(done.norms[-1])


@given(SEEDS)
def test_multi_shift_cg_solves_each_shift(seed):
    dense, f, shifts = positive(seed), sources(seed=seed + 1), [0.0, 0.05, 2.0]
    passes = multishift(system(dense).operator, shifts, f.clone(), 1e-11 * sparse.dot(f, f).sqrt(), 300)
    for shift, done in zip(shifts, passes, strict=True):
        assert distance(done.x, exact(dense + shift * torch.eye(SIZE, dtype=torch.float64), f)) < 1e-8


def test_the_steps_left_of_a_geometric_fall():
    norms = [[0.5**step, 0.1**step, 0.0] for step in range(10)]
    assert steps_left(norms, [0.5**30, 1e-10, 0.0]) == pytest.approx(21)
    assert steps_left(norms, [1.0, 1.0, 0.0]) == 0
    assert steps_left([[1.0], [2.0], [3.0]], [0.1]) == float("inf")


def test_multi_shift_cg_is_not_given_up_while_the_next_shift_is_nearly_done():
    line = mg.covariant_laplacian(mg.cold((4000,), group="u1"), mass2=1e-6)
    times = line.action(torch.complex128).times
    f = randn(4000, 1, 1, dtype=torch.complex128)
    shifts = [0.0, 5e-3, 1e-2]

    def passes(**options):
        return multishift(times, shifts, f.clone(), 1e-8 * sparse.norms(f, WHOLE), 2000, **options)

    lightest, middle, heaviest = (len(done.norms) for done in passes())
    worth = 3 * heaviest // 4
    assert middle - heaviest < worth < (lightest - middle) / 2
    impatient = passes(rival=SimpleNamespace(patience=lambda _: lambda *_: True, worth=lambda _: worth))
    assert [done.status for done in impatient] == ["step_limit", "converged", "converged"]
    assert len(impatient[0].norms) == middle + worth


def test_multi_shift_cg_is_given_up_on_the_evidence_of_a_heavier_shift():
    line = mg.covariant_laplacian(mg.cold((4000,), group="u1"), mass2=1e-8)
    f = torch.zeros(4000, 1, 1, dtype=torch.complex128)
    f[:200] = 1
    rival = SimpleNamespace(patience=lambda _: Patience(200, guessing=True), worth=lambda _: 10)

    def steps(shifts):
        targets = 1e-8 * sparse.norms(f, WHOLE)
        return len(multishift(line.action(f.dtype).times, shifts, f.clone(), targets, 2000, rival)[0].norms)

    assert steps([0.0, 1e-3]) < steps([0.0]) / 2


def test_the_ends_of_a_spectrum():
    apply = system(positive()).operator
    assert lowest_eigenvalue(apply, sources(1), 1e-10, 200)[0] == pytest.approx(0.01)
    assert dominant_mode(apply, lambda x: x, sources(1), SIZE, WHOLE)[0] == pytest.approx(1)


def refinement(dense, correction, **options):
    return Refinement(system(dense).residual, correction, WHOLE, **options)


def test_refinement_does_not_believe_an_iteration():
    dense, f = positive(), sources()

    def boasting(residual, targets, limit, watch):
        return Pass(0.1 * exact(dense, residual), "converged", [[0.0, 0.0]])

    result = refinement(dense, boasting).run(f, None, 1e-8, 100)
    assert result.status == "stagnation" and result.residuals.tolist() == pytest.approx([0.9, 0.9])


@pytest.mark.parametrize("factor", [1 + 1e-4, 0.1, 5, torch.nan])
def test_the_iteration_takes_over_from_a_poor_first_correction(factor):
    dense, f = positive(), sources()
    first = partial(once, system(dense, factor * torch.linalg.inv(dense)))
    result = refinement(dense, partial(conjugate_gradients, system(dense)), first_correction=first).run(
        f, None, 1e-10, 200
    )
    assert result.status == "converged" and distance(result.x, exact(dense, f)) < 1e-8
