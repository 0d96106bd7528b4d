"""Whatever is returned as an operator can be solved, and whatever takes an operator takes a matrix."""

import math
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator

import torchmg as mg
from tests.chemical import wilson_at
from tests.helpers import distance, noise, randn


@cache
def links():
    return mg.heatbath((8, 8), group="u1", beta=4.0, sweeps=3)


def drift(peclet=1.2, side=12):
    line = scipy.sparse.diags([-1 - peclet / 2, 2.0, -1 + peclet / 2], [-1, 0, 1], (side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def pairs(operator):
    """An interpolation that no set-up has made."""
    rows = np.arange(math.prod(operator.field_shape))
    weights = scipy.sparse.csr_array(
        (np.ones(len(rows), complex if operator.dtype.is_complex else float), (rows, rows // 2))
    )
    return mg.Interpolation(weights, field_shape=operator.field_shape)


PARENTS = {
    "twisted clover": lambda: mg.wilson(links(), mass=0.1, csw=1.0, mu=0.1),
    "staggered": lambda: mg.staggered(links(), mass=0.1),
    "singular": lambda: mg.conductance((8, 8), mass2=0.0),
    "negative": lambda: mg.as_operator(-drift(0)),
    "drift": lambda: mg.as_operator(drift()),
    "chemical potential": lambda: wilson_at(links(), 0.1, 0.2),
    "laplacian": lambda: mg.covariant_laplacian(links(), mass2=0.1),
    "wilson batch": lambda: mg.wilson(torch.stack([links(), links().conj()]), mass=0.1, batched=True),
    "staggered batch": lambda: mg.staggered(torch.stack([links(), links().conj()]), mass=0.1, batched=True),
    "media": lambda: mg.stack([mg.conductance((8, 8), mass2=0.1, seed=seed) for seed in (0, 1)]),
}
QUICK = ("twisted clover",)


def operators_from(parent):
    """Each way in which the public interface gives one operator from another."""
    network = mg.fit(parent, steps=0, **{"max_coarse": 8} if parent.fermion else {}).network
    reduced, coarse = parent.reduced(), network.operators[1]
    found = {"H": parent.H, "reduced": reduced, "reduced.H": reduced.H, "level": network.levels[0].operator}
    found |= {f"layer {depth}": operator for depth, operator in enumerate(network.operators[:3])}
    found |= {"coarse.H": coarse.H, "coarse.reduced": coarse.reduced()}
    if parent.layout.members:
        return found | {"member": parent[1]}
    return found | {"galerkin": (own := mg.galerkin(reduced, pairs(reduced))), "galerkin.H": own.H}


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in PARENTS])
def test_every_operator_that_is_returned_can_be_solved(name, tmp_path):
    for way, operator in {one: (way, one) for way, one in operators_from(PARENTS[name]()).items()}.values():
        x = randn(*operator.field_shape)
        x = x if operator.dtype.is_complex else x.real
        with torch.no_grad():
            f, solver = operator(x), mg.fit(operator, steps=0)
            solver.save(tmp_path / "solver")
            for y in (mg.solve(operator, f).x, mg.load(tmp_path / "solver").solve(f).x):
                assert distance(operator(y), f) < 1e-7, way
                assert name == "singular" or distance(y, x) < 1e-5, way
            g = operator.adjoint(x)
            assert distance(operator.adjoint(solver.solve(g, adjoint=True).x), g) < 1e-7, way


FERMIONS = {"clover": partial(mg.wilson, csw=1.0, mu=0.05), "staggered": mg.staggered}


@pytest.mark.parametrize("name", FERMIONS)
def test_a_schur_complement_gets_its_fermions_network(name):
    whole = FERMIONS[name](links(), mass=0.02)
    solver, f = mg.fit(schur := whole.reduced(), steps=0), noise(schur)
    usual = mg.fit(whole, steps=0).solve(noise(whole)).iterations
    plain = mg.Solver(torch.nn.Identity(), operator=schur).solve(f).iterations
    for adjoint in (False, True):
        assert solver.solve(f, adjoint=adjoint).iterations <= usual + 2 < plain / 2
    heavier = FERMIONS[name](links(), mass=0.05).reduced()
    assert distance(heavier(solver.update(heavier).solve(f).x), f) < 1e-7
    assert solver.network.kernel(1).shape == schur.field_shape
    other = mg.fit(schur, coarsening="none")
    other.load_state_dict(solver.state_dict())
    assert torch.equal(other.network(f), solver.network(f))


DERIVED = {
    "reduced": lambda D, _: D.reduced(),
    "reduced.H": lambda D, _: D.reduced().H,
    "coarse": lambda D, interpolation: mg.galerkin(D.reduced(), interpolation),
}


@pytest.mark.parametrize("name", FERMIONS)
@pytest.mark.parametrize("way", DERIVED)
def test_gradients_are_those_of_a_dense_solve(name, way):
    field, mass = links().clone().requires_grad_(), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    whole = FERMIONS[name](field, mass=mass)
    operator = DERIVED[way](whole, mg.coarsen(whole.reduced(), precision="double") if way == "coarse" else None)
    f, weights = randn(2, *operator.field_shape, seed=1)
    units = torch.eye(f.numel(), dtype=f.dtype).view(-1, *f.shape)

    def gradients(x):
        return torch.autograd.grad((weights * x.view(f.shape)).real.sum(), (field, mass))

    expected = gradients(torch.linalg.solve(operator(units).flatten(1).T, f.flatten()))
    for solve in (partial(mg.solve, operator), mg.fit(operator, steps=0).solve):
        for found, right in zip(gradients(solve(f, rtol=1e-11).x), expected, strict=True):
            assert distance(found, right) < 1e-7


@pytest.mark.parametrize("peclet", [0, 1.2])
def test_each_entry_of_an_adjoint_matrix_gets_its_gradient(peclet):
    matrix = torch.tensor(drift(peclet, 4).toarray(), requires_grad=True)
    f, weights = randn(2, 16).real
    (expected,) = torch.autograd.grad(weights @ torch.linalg.solve(matrix.T, f), matrix)
    adjoint = mg.as_operator(matrix).H
    for solve in (partial(mg.solve, adjoint), mg.fit(adjoint, steps=0).solve):
        assert distance(torch.autograd.grad(weights @ solve(f).x, matrix)[0], expected) < 1e-6


MATRIX = drift(0, 8)
FORMS = {
    "scipy": lambda: MATRIX.copy(),
    "numpy": MATRIX.toarray,
    "torch": lambda: torch.tensor(MATRIX.toarray()).to_sparse_csr(),
}
FIELD = randn(64).real


def two_grid(A):
    interpolation = mg.coarsen(A)
    return mg.Level(A, mg.GaussSeidel(A), interpolation, mg.Exact(mg.galerkin(A, interpolation)))


def with_products_alone(A):
    coarse = mg.galerkin(A, interpolation := pairs(mg.as_operator(MATRIX)))
    level = mg.Level(A, mg.Chebyshev(A, jacobi=False), interpolation, mg.Exact(coarse))
    return mg.KrylovSteps(A, mg.Sequence(A, level, level))


NEED_NO_ENTRIES = {
    "layers": lambda A: with_products_alone(A)(FIELD),
    "Exact": lambda A: mg.Exact(A)(FIELD),
    "Solver": lambda A: mg.Solver(torch.nn.Identity(), operator=A)(FIELD),
    "smoothness": lambda A: mg.smoothness(A, FIELD),
    "source": lambda A: mg.source(A, site=[3]),
    "trace_norm": lambda A: mg.trace_norm(mg.Chebyshev(A, jacobi=False), operator=A).value,
}
NEED_ENTRIES = {
    "two grids": lambda A: two_grid(A)(FIELD),
    "smoothers": lambda A: mg.DampedJacobi(A)(FIELD) + mg.Patches(A)(FIELD),
    "convergence": lambda A: mg.convergence(two_grid(A), operator=A).rho,
    "solve_masses": lambda A: mg.solve_masses(A, FIELD, mass2=[0.1, 1.0])[1].x,
    "stack": lambda A: mg.stack([A, A])(torch.stack([FIELD, -FIELD])),
    "lowest_modes": lambda A: mg.lowest_modes(A, 1).values,
}
WITH_LIGHTNING_OR_SAMPLERS = {
    "sample": lambda A: mg.sample(A, cycles=4, warm_up=0).fields,
    "noise": lambda A: next(iter(mg.NoiseDataModule(A).train_dataloader()))[0],
    "module": lambda A: mg.MultigridModule(two_grid(A), operator=A).network(FIELD),
    "learn": lambda A: torch.cat([p.flatten() for p in mg.learn([A], start=mg.Learner(width=2), steps=1).parameters()]),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize(
    "use",
    [
        pytest.param(use, id=name, marks=[pytest.mark.slow] * (name in WITH_LIGHTNING_OR_SAMPLERS))
        for name, use in (NEED_NO_ENTRIES | NEED_ENTRIES | WITH_LIGHTNING_OR_SAMPLERS).items()
    ],
)
def test_a_matrix_serves_as_its_operator_does(use):
    with torch.no_grad() if use in NEED_ENTRIES.values() else torch.enable_grad():
        expected = torch.as_tensor(use(mg.as_operator(MATRIX)))
        forms = [FORMS["scipy"]] if use in WITH_LIGHTNING_OR_SAMPLERS.values() else FORMS.values()
        for form in forms:
            assert distance(torch.as_tensor(use(form())), expected) < 1e-12


@pytest.mark.parametrize("name", NEED_NO_ENTRIES)
def test_a_linear_operator_serves_where_products_are_enough(name):
    with torch.no_grad():
        found, expected = (torch.as_tensor(NEED_NO_ENTRIES[name](A)) for A in (aslinearoperator(MATRIX), MATRIX))
    # Chebyshev's estimate of the top of the spectrum depends on the order of the unknowns.
    assert distance(found, expected) < (0.05 if name in ("layers", "trace_norm") else 1e-7)


@pytest.mark.parametrize("name", NEED_ENTRIES)
def test_a_linear_operator_is_refused_elsewhere(name):
    with pytest.raises(mg.InputError, match=r"entries|diagonal|with a mass|stack needs"):
        NEED_ENTRIES[name](aslinearoperator(MATRIX))


def test_layers_share_a_matrix_until_it_changes(tmp_path):
    level = two_grid(A := MATRIX.copy())
    assert level.operator is level.smoother.operator
    mg.Solver(level, operator=A).save(tmp_path / "solver")
    assert distance(mg.load(tmp_path / "solver").network(FIELD), level(FIELD)) < 1e-12
    A.data *= 2
    assert distance(mg.Exact(A)(FIELD), torch.from_numpy(np.linalg.solve(A.toarray(), FIELD.numpy()))) < 1e-12
    assert distance(level.operator(FIELD), torch.from_numpy(MATRIX @ FIELD.numpy())) < 1e-15


def test_layers_pass_gradients_to_a_matrix():
    matrix = torch.tensor(MATRIX.toarray()[:8, :8], requires_grad=True)
    x = mg.Solver(mg.Sequence(matrix, mg.DampedJacobi(matrix), mg.GaussSeidel(matrix)), operator=matrix)(FIELD[:8])
    (expected,) = torch.autograd.grad(torch.linalg.solve(matrix, FIELD[:8]).square().sum(), matrix)
    assert distance(torch.autograd.grad(x.square().sum(), matrix)[0], expected) < 1e-6


def test_the_exact_inverse_of_a_function_follows_what_that_captures():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    x = mg.Exact(mg.as_operator(lambda field: scale * field, field_shape=(64,)))(FIELD)
    assert distance(x, FIELD / 2) < 1e-15 and distance(torch.autograd.grad(x.sum(), scale)[0], -FIELD.sum() / 4) < 1e-14


@pytest.mark.parametrize(
    "matrix",
    [drift(20), -drift(), 1j * drift(0), drift(2) - drift(0) + 0.1 * scipy.sparse.eye(144)],
    ids=["strong drift", "negative", "imaginary", "nearly skew"],
)
def test_a_linear_operator_need_not_be_hermitian(matrix):
    f = randn(144).real.requires_grad_()
    solution = mg.solve(aslinearoperator(matrix), f)
    inverse = torch.tensor(matrix.toarray()).inverse()
    assert distance(solution.x, inverse @ f.to(inverse.dtype)) < 1e-6 and "plain GCR" in solution.fallbacks[0]
    assert (
        distance(torch.autograd.grad(solution.x.abs().square().sum(), f)[0], 2 * (inverse.mH @ solution.x).real) < 1e-6
    )
