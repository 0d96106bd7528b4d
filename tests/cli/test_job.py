"""What a rank says when its messages fail, and how long its groups wait. One process plays each rank."""

import pytest
import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

from torchmg.cli import job
from torchmg.runtime import groups
from torchmg.split import ranks

NCCL = "NCCL error in: Utils.cpp:94, {}, NCCL version 2.28.9\n{}\nException raised from create\nframe #0: c10::Error"


class Ended(BaseException):
    pass


class StandInWatch:
    rank = 1

    def fail(self, message, status):
        job._tell(message)
        raise Ended(status)


@pytest.mark.parametrize(
    ("error", "words", "status"),
    [
        (dist.DistBackendError(NCCL.format("invalid usage", "Duplicate GPU detected")), "\nDuplicate GPU detected", 1),
        (dist.DistBackendError(NCCL.format("unhandled system error", "/dev/shm is full")), "/dev/shm is full", 1),
        (dist.DistStoreError("wait timeout after 600000ms"), "wait timeout", 1),
        (RuntimeError("[gloo/transport/tcp/pair.cc] op.preamble.length <= op.nbytes"), "op.nbytes", 1),
        (dist.DistBackendError(NCCL.format("remote process exited or there was a network error", "")), "network", 3),
        (dist.DistNetworkError("Failed to recv, got 0 bytes. Connection was likely closed."), "got 0 bytes", 3),
        (RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [127.0.0.1]"), "by peer", 3),
    ],
)
def test_an_error_of_the_messages_keeps_its_text(error, words, status, capsys):
    with pytest.raises(Ended, match=str(status)):
        job._end(StandInWatch(), error)
    said = capsys.readouterr().err
    assert words in said and "frame #0" not in said and ("died" in said) == (status == 3)


@pytest.mark.parametrize(("text", "block"), [("1x1x1x2", [4, 5]), ("2x1x1x2", [[4, 5], [6, 7]]), ("1x1", [5])])
def test_every_group_is_patient(text, block, monkeypatch):
    """As rank 5 of 8, on a back end that sends nothing."""
    start, new_group, timeouts = dist.init_process_group, dist.new_group, []

    def noted(ranks, timeout=None, **options):
        timeouts.append(timeout)
        return new_group(ranks, timeout, **options)

    def faked(backend, **options):
        monkeypatch.setattr(groups, "timeout_of", lambda world: options["timeout"])
        start("fake", **options)

    monkeypatch.setattr(ranks, "_adopted", [ranks.Ranks(5, 8)])
    monkeypatch.setattr(ranks, "store", lambda name: FakeStore())
    monkeypatch.setattr(dist, "init_process_group", faked)
    for module in (dist, dist.distributed_c10d):
        monkeypatch.setattr(module, "new_group", noted)
    monkeypatch.setattr(job, "current", job.Job())
    monkeypatch.setattr(job.report.Voice, "is_muted", False)
    try:
        job.form_groups(text, "cpu")
        split = job.current.split
        assert split.mesh.mesh.tolist() == block and set(timeouts) == {ranks.PATIENCE}
        assert dist.get_process_group_ranks(split.group) == torch.tensor(block).flatten().tolist()
    finally:
        dist.destroy_process_group()


def test_the_timeout_of_a_real_group_is_read(monkeypatch):
    monkeypatch.setattr(job, "current", job.Job())
    job.form_groups("1x1", "cpu")
    try:
        assert groups.timeout_of(job.current.split.group) == ranks.PATIENCE
    finally:
        dist.destroy_process_group()
