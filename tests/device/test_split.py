"""A split lattice on two simulated devices, each in a process of its own."""

import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torchmg as mg
from tests.device import simulated
from tests.helpers import noise
from tests.split.cases import FERMIONS, links
from tests.split.pool import on_ranks
from torchmg import sparse
from torchmg.split import Split

on_two_devices = on_ranks("t", preparation="tests.device.links_between")


def cut(tensor, split, first):
    return split.distributed(tensor[split.window(split.block(tensor.shape, first), first)].to(simulated.DEVICE), first)


def operators(mesh, name, shape):
    (make, options), split = FERMIONS[name], Split.on(mesh, len(shape))
    field, options = links(shape, "u1" if len(shape) == 2 else "su2"), options | {"mass": 0.05}
    return make(field, **options), make(cut(field, split, 1), **options), split


def agree(found, expected, split):
    assert found.device.type == simulated.DEVICE.type
    return (found.to_local() - cut(expected, split, 1).to_local()).abs().max().cpu() / expected.abs().max()


@on_two_devices
def test_ranks_that_share_a_gpu_are_refused_where_nccl_would_fail(mesh):
    one_gpu = mock.Mock(return_value=SimpleNamespace(uuid="GPU-0", name="H100"))
    launched = {"TORCHELASTIC_RUN_ID": "0", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    launched |= dict.fromkeys(("RANK", "LOCAL_RANK"), str(mesh.get_rank()))
    ensemble = [mg.covariant_laplacian(links((4, 4), "su2"), mass2=0.1)] * 2
    with (
        mock.patch.object(simulated.Runtime, "get_device_properties", one_gpu, create=True),
        mock.patch("torch.distributed.get_backend_config", return_value="cuda:nccl"),
        mock.patch.dict("os.environ", launched),
    ):
        for call in (lambda: operators(mesh, "wilson", (4, 4)), lambda: mg.learn(ensemble, steps=1, device="sim")):
            with pytest.raises(mg.InputError, match="ranks 0 and 1 both use the GPU sim:0"):
                call()


@on_two_devices
@pytest.mark.parametrize("name", ["twisted", "staggered", "hisq"])
def test_no_halo_passes_through_the_host(mesh, name):
    whole, operator, split = operators(mesh, name, (2, 2, 2, 8))
    warnings.filterwarnings("error", ".*torch back end", mg.FallbackWarning)
    parts = cut(f := noise(whole, 2), split, 1)
    assert agree(operator(parts), whole(f), split) < 1e-14  # by Triton
    vectors, times = operator.layout.pack(parts.to_local(), f.dtype), operator.action(f.dtype).times
    with simulated.counting() as counts:
        times(vectors)
    assert counts["kernels"] and not counts["waits"] and not counts["uploads"]


@on_two_devices
@pytest.mark.parametrize("name", ["clover", "staggered"])
@sparse.torch_backend()
def test_a_network_waits_for_its_device_once_in_an_iteration(mesh, name):
    whole, operator, split = operators(mesh, name, (64, 64))
    solver, parts = mg.fit(operator, steps=0, box=2, test_vectors=2), cut(f := noise(whole, 2), split, 1)
    assert solver.network.coarse_operators[0].split
    assert agree(solver(parts), mg.solve(whole, f).x, split) < 1e-6
    spent = []
    for limit in (2, 3):
        with simulated.counting() as counts:
            solver.solve(parts, max_iterations=limit, rtol=1e-12, throw=False)
        spent.append(counts)
    assert [spent[1][kind] - spent[0][kind] for kind in ("waits", "uploads")] == [1, 0]


@on_two_devices
@sparse.torch_backend()
def test_files_sources_and_training(mesh, tmp_path):
    whole, operator, split = operators(mesh, "clover", (4, 4, 4, 8))
    mg.save_gauge(mg.smear(operator.links, "stout"), tmp_path / "links.ildg")
    assert agree(mg.load_gauge(tmp_path / "links.ildg", mesh=mesh), mg.smear(whole.links, "stout"), split) < 1e-14
    options = {"kind": "gaussian", "width": 1}
    f = mg.source(operator, **options)
    assert agree(f, mg.source(whole, **options), split) < 1e-14
    mg.save_propagator(operator, f, f, tmp_path / "x.scidac")
    assert torch.allclose(
        mg.pion_correlator(operator, f).cpu(), mg.pion_correlator(whole, mg.load_propagator(tmp_path / "x.scidac"))
    )
    whole, operator, split = operators(mesh, "wilson", (8, 16))
    mg.fit(operator, steps=2).save(tmp_path / "solver")
    solver = mg.load(tmp_path / "solver", mesh=mesh)
    assert agree(solver(mg.source(solver.operator)), mg.solve(whole, mg.source(whole)).x, split) < 1e-6
    laplacian = mg.covariant_laplacian(operator.links, mass2=0.1)
    assert mg.fit(laplacian, coarsening="none").solve(mg.source(laplacian, "volume")).converged
