"""The messages of an iteration are those of the model in the benchmark, and they travel during the work."""

from unittest import mock

import pytest
import torch.distributed as dist

import torchmg as mg
from experiments.benchmark import traffic
from tests.split.cases import both, fields
from tests.split.pool import on_ranks
from torchmg.sparse.compiled import backend

pytestmark = pytest.mark.split


@on_ranks("t", "4t", "xt")
@pytest.mark.parametrize("name", ["clover", "staggered", "hisq"])
def test_an_iteration_sends_what_the_model_says(mesh, name):
    shape = (8, 8, 8, 32) if name == "clover" else (8, 4, 4, 16)
    whole, split = both(name, shape, mesh, "su2", mass=-0.4 if name == "clover" else 0.01)
    parts, problem = fields(whole, mesh, 3)[1], (shape, split.split.counts, 2, 3)
    solver, plain = mg.fit(split, steps=0, test_vectors=16), mg.fit(split, coarsening="none")
    if name == "clover":
        assert bool(solver.network.coarse_operators[0].split) == (mesh.ndim == 1)
        expected = traffic.wilson(*problem, 16), traffic.bicgstab(*problem)
    else:
        expected = (traffic.staggered(*problem, name == "hisq", network) for network in (True, False))
    assert [traffic.of_one_iteration(one, parts) for one in (solver, plain)] == [*expected]


@on_ranks("t")
@pytest.mark.parametrize(("name", "kernel"), [("clover", "hop"), ("staggered", "multiply")])
def test_the_interior_is_worked_on_between_sending_and_waiting(mesh, name, kernel):
    (whole, split), events, send = both(name, (8, 8), mesh), [], dist.batch_isend_irecv
    split(parts := fields(whole, mesh)[1])

    def noted(event, function):
        return lambda *arguments: (events.append(event), function(*arguments))[1]

    def sending(operations):
        return [mock.Mock(wait=noted("wait", request.wait)) for request in noted("send", send)(operations)]

    with (
        mock.patch.object(dist, "batch_isend_irecv", sending),
        mock.patch.object(backend, kernel, noted("work", getattr(backend, kernel))),
    ):
        split(parts)
    assert events[:3] == ["send", "work", "wait"]
