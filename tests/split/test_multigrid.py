"""The network on a split lattice is the network of one rank."""

import io
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchmg as mg
from tests.helpers import Richardson, distance
from tests.split.cases import FERMIONS, both, fields, residual
from tests.split.pool import on_ranks, run_on
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.runtime import inputs
from torchmg.setup.families.staggered import StaggeredFamily
from torchmg.sparse.compaction import compacting
from torchmg.sparse.compiled import halves

pytestmark = pytest.mark.split
SMALL = {"test_vectors": 12, "box": 2}
"""On a small four-dimensional lattice, these leave a first coarse layer that is too large to be the last."""


def layers_split(solver):
    return [bool(layer.split) for layer in solver.network.coarse_operators]


def check_against_one_rank(whole, split, mesh, **options):
    (f, parts), solver = fields(whole, mesh), mg.fit(split, **{"steps": 0} | options)
    solution, alone = solver.solve(parts), mg.fit(whole, **{"steps": 0} | options)
    assert abs(solution.iterations - alone.solve(f).iterations) <= 1
    assert residual(whole, solution.x, f) == pytest.approx(solution.residual, rel=1e-4) and solution.residual < 1e-8
    return solver, alone


@on_ranks("t", "4t", "xt")
@pytest.mark.parametrize("name", FERMIONS)
def test_four_dimensions(mesh, name):
    whole, split = both(name, (8, 4, 8, 16), mesh, "su2")
    solver, alone = check_against_one_rank(whole, split, mesh, **SMALL)
    assert layers_split(solver)[0] and not layers_split(solver)[-1]
    assert str(solver).splitlines()[1:] == str(alone).splitlines()[1:]


@on_ranks("4t")
@pytest.mark.parametrize("name", ["clover", "staggered"])
def test_two_coarse_layers_are_split(mesh, name):
    solver, _ = check_against_one_rank(*both(name, (128, 128), mesh, mass=0.02), mesh, box=2, test_vectors=6)
    assert layers_split(solver)[:2] == [True, True]


@on_ranks("3")
@pytest.mark.parametrize("name", ["wilson", "staggered"])
def test_later_boxes_follow_the_split_where_the_usual_ones_would_not_fit(mesh, name):
    whole, split = both(name, (192, 24 if name == "wilson" else 48), mesh, mass=0.02)
    (f, parts), solver = fields(whole, mesh), mg.fit(split, steps=0, test_vectors=8 if name == "wilson" else 32)
    solution = solver.solve(parts)
    plan = [layer.aggregates.coarse for layer in solver.network.interpolations]
    assert plan[0].split and plan[1].split.whole(plan[1].shape)[1] == 3  # One rank has 2 or 4 of them.
    assert residual(whole, solution.x, f) < 1e-8 and solution.iterations < 20


@on_ranks("t")
@pytest.mark.parametrize(
    "options",
    [
        {"cycle": "V"},
        {"cycle": "W", "sweeps": 2},
        {"smoother": mg.GaussSeidel},
        {"precision": "double"},
        {"solves": 100},
    ],
    ids=str,
)
@mock.patch.object(StaggeredFamily, "factored_matrix", lambda *_: None)  # One rank alone could choose a factor.
def test_options(mesh, options):
    for name in ("clover", "staggered"):
        if not (name == "staggered" and "smoother" in options):
            check_against_one_rank(
                *both(name, (32, 64), mesh, mass=0.02),
                mesh,
                **options | ({} if "solves" in options else {"box": 2, "test_vectors": 2}),
            )


@on_ranks("x")
@pytest.mark.parametrize("name", ["twisted", "staggered"])
def test_the_usual_calls(mesh, name):
    whole, split = both(name, (64, 64), mesh, mass=0.02)
    (f, parts), solver, seen = fields(whole, mesh), mg.fit(split, steps=0), []
    if dist.get_rank() == 0:  # which must not wait for the others
        assert "split 2x1" in str(solver) and split.mass == 0.02 and solver.state_dict()
    assert residual(whole.H, solver.solve(parts, adjoint=True).x, f) < 1e-8
    rough = solver.solve(parts, max_iterations=2, throw=False, callback=seen.append)
    assert not rough.converged and torch.equal(seen[-1].full_tensor(), rough.x.full_tensor())
    assert solver.solve(parts, x0=rough.x).iterations < solver.solve(parts).iterations
    assert residual(whole.with_mass(0.03), solver.update(split.with_mass(0.03))(parts), f) < 1e-8
    turned = [mg.smear(operator.links, "stout", weight=0.002) for operator in (whole, split)]
    turned = [FERMIONS[name][0](field, **FERMIONS[name][1]) for field in turned]
    assert residual(turned[0], solver.update(turned[1])(parts), f) < 1e-8
    for source in (split, solver):
        for mass, solution in zip(
            (0.2, 0.02, 0.05), mg.solve_masses(source, parts, mass=[0.2, 0.02, 0.05]), strict=True
        ):
            assert residual(whole.with_mass(mass), solution.x, f) < 1e-8
    rho = mg.convergence(mg.fit(whole, steps=0, cycle="V").network).rho
    assert mg.convergence(mg.fit(split, steps=0, cycle="V").network).rho == pytest.approx(rho, rel=0.1)


@on_ranks("t")
def test_a_network_from_parts_and_one_with_hooks(mesh):
    whole, split = both("wilson", (64, 64), mesh, mass=0.02)
    f, parts = fields(whole, mesh)

    def cycle(operator):
        if (interpolation := mg.coarsen(operator)) is None:
            return mg.Exact(operator)
        return mg.Level(operator, mg.GaussSeidel(operator), interpolation, cycle(mg.galerkin(operator, interpolation)))

    network = cycle(split)
    plain = network(parts).full_tensor()
    assert type(network) is mg.Level and distance(plain, cycle(whole)(f)) < 0.02
    network.smoother.register_forward_hook(lambda *_: None)
    assert distance(network(parts).full_tensor(), plain) < 1e-10
    assert residual(whole, mg.Solver(network)(parts), f) < 1e-8


@on_ranks()
def save(mesh, name, path):
    mg.fit(both(name, (128, 128) if name == "staggered" else (64, 64), mesh, mass=0.02)[1], steps=0).save(path)


@on_ranks()
def compare_with_the_whole(mesh, path):
    """The same weights, so the same correction and the same gradients."""
    from torchmg.io.solver_folder import _by_site
    from torchmg.solving.preconditioned import PreconditionedOperator
    from torchmg.training.losses import loss_of

    whole, split = (mg.load(path, mesh=given).double().network for given in (None, mesh))
    f, parts = fields(whole.operator, mesh)
    assert distance(split(parts).full_tensor(), whole(f)) < 1e-5
    for network in (whole, split):
        pair = PreconditionedOperator(network, network.operator)
        loss_of(pair).white(pair.noise(2, torch.Generator().manual_seed(0))).backward()
    sharded = {layer.weight: layer.aggregates.fine for network in (whole, split) for layer in network.interpolations}
    for ours, theirs in zip(split.parameters(), whole.parameters(), strict=True):
        found, expected = ours.grad, theirs.grad
        if ours in sharded:
            assert ours.numel() * sharded[ours].split.size == theirs.numel()
            found, expected = _by_site(sharded[ours], found), _by_site(sharded[theirs], expected)
            expected = expected[sharded[ours].split.window(found.shape)]
        assert distance(found, expected) < 1e-6


@pytest.mark.parametrize("name", ["twisted", "staggered"])
def test_a_saved_solver_opens_on_other_ranks_with_the_same_gradients(tmp_path, name):
    run_on("t", save, name=name, path=tmp_path / "solver")
    for split in ("xt", "1"):
        run_on(split, compare_with_the_whole, path=tmp_path / "solver")
    run_on("xt", save, name=name, path=tmp_path / "solver")
    assert len(list(tmp_path.iterdir())) == 1 and len(list((tmp_path / "solver").iterdir())) == 2
    solver = mg.load(tmp_path / "solver")
    solver.save(tmp_path / "whole.safetensors")
    assert mg.load(tmp_path / "whole.safetensors").solve(mg.source(solver.operator)).iterations < 15


@on_ranks("t")
@pytest.mark.parametrize("name", ["wilson", "staggered"])
def test_training(mesh, name, tmp_path):
    whole, split = both(name, (64, 64), mesh, mass=-0.02)
    solver, _ = check_against_one_rank(whole, split, mesh, steps=8, pool=4, log_dir=tmp_path / str(dist.get_rank()))
    start = mg.fit(split, steps=0)
    assert not solver.fallbacks
    for (key, weight), before in zip(solver.named_parameters(), start.parameters(), strict=True):
        assert not torch.equal(weight, before)
        if "smoother" in key:
            dist.all_gather(copies := [torch.empty_like(weight) for _ in range(mesh.size())], weight.detach())
            assert all(torch.equal(weight, other) for other in copies)


@on_ranks("t")
def test_a_users_smoother_and_loss_get_summed_gradients(mesh):
    import pytorch_lightning as pl

    found = []

    class Keep(pl.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            found.append(module.network.omega.grad.clone())

    class Smoother(Richardson):
        def forward(self, rhs):
            return self.omega * (rhs - 0.1 * self.operator(rhs))

    for operator in both("wilson", (8, 8), mesh):
        for loss in ("white", lambda output, target: (output - target).abs().square().mean()):
            module = mg.MultigridModule(Smoother(operator), operator=operator, loss=loss, measure_every=0)
            silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            trainer = pl.Trainer(devices=1, max_steps=1, callbacks=Keep(), enable_model_summary=False, **silent)
            trainer.fit(module, mg.NoiseDataModule(operator))
    assert distance(torch.stack(found[2:]), torch.stack(found[:2])) < 1e-5


@on_ranks("t")
def test_a_composed_network_is_not_saved(mesh, tmp_path):
    with pytest.raises(mg.InputError, match=r"split lattice.*state_dict"):
        mg.Solver(mg.DampedJacobi(both("wilson", (8, 8), mesh)[1])).save(tmp_path / "solver")
    assert not (tmp_path / "solver").exists()


@on_ranks("t")
def test_a_state_dict_belongs_to_its_rank(mesh):
    solver = mg.fit(both("wilson", (16, 16), mesh)[1], steps=0)
    torch.save(solver.state_dict(), buffer := io.BytesIO())
    dist.all_gather_object(states := [None, None], buffer.getvalue())
    solver.load_state_dict(torch.load(io.BytesIO(states[dist.get_rank()])))
    with pytest.raises(mg.InputError, match="block"):
        solver.load_state_dict(torch.load(io.BytesIO(states[1 - dist.get_rank()])))


@on_ranks("t")
@pytest.mark.parametrize("name", ["wilson", "staggered"])
def test_each_time_slice_is_judged_across_ranks(mesh, name):
    whole, split = both(name, (8, 64), mesh, mass=2.0)
    solver = mg.fit(split, coarsening="none")
    right = mg.pion_correlator(whole, mg.fit(whole, coarsening="direct")(mg.source(whole, "wall")))
    found = mg.pion_correlator(split, solver.solve(mg.source(split, "wall")))
    assert torch.allclose(found, right, rtol=2e-4, atol=0)
    with pytest.warns(mg.FallbackWarning, match="not right at the times"):
        assert {31, 32} <= set(solver.solve(mg.source(split), rtol=1e-8).untrusted_times)


@on_ranks("t", "xt")
def test_packed_spinors_cross_the_faces(mesh):
    whole, split = both("clover", (4, 4, 4, 8), mesh)
    with mock.patch.object(halves, "SMALLEST_BYTES", 1), constants(), compacting():
        fine, own = (D.noise(4, inputs.generator(0), torch.complex64, D.evens) for D in (whole, split))
        series = [D.reduction(z.dtype).polynomial([1.0, 0.9, 0.7], z) for D, z in ((whole, fine), (split, own))]
        assert sparse.for_a_series(split._hopping(own.dtype), (), own).dtype == torch.int32
    rows = {number: row for row, number in enumerate(whole.row_numbers().host.tolist())}
    mine = [rows[number] for number in split.row_numbers().host[: split.evens].tolist()]
    assert distance(series[1], series[0][mine]) < 1e-6
