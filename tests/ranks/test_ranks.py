"""Two real processes, started by torchrun, on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import torchmg as mg
from tests.helpers import distance, laplacian, residuals
from tests.ranks import worker

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::pytorch_lightning"),
    pytest.mark.skipif(sys.platform != "linux", reason="needs named pipes and the interface lo"),
]


@pytest.fixture
def torchrun(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(line):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = ["--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
        launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address]
        settings = {"PYTHONPATH": str(Path(__file__).parents[2]), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        with open("err.txt", "w") as err:
            command = [*launch, "-m", "tests.ranks.worker", *line.split()]
            started.append(psutil.Popen(command, env=os.environ | settings, stdout=subprocess.PIPE, stderr=err))
        return started[-1]

    yield start
    for job in started:
        for process in [*job.children(recursive=True), job] if job.poll() is None else []:
            process.kill()


def test_gradients_are_those_of_one_process(torchrun):
    job = torchrun("gradients")
    alone = {
        "network": worker.of_a_network(slice(4), 1),
        "learner": (worker.of_a_learner(0, 1) + worker.of_a_learner(1, 1)) / 2,
    }
    job.communicate(timeout=300)
    assert job.returncode == 0, Path("err.txt").read_text()
    first, second = (torch.load(f"{rank}.pt") for rank in (0, 1))
    for name, tolerance in (("network", 1e-9), ("learner", 1e-4)):
        for result in (first, second):
            assert distance(result[name], alone[name]) < tolerance
    imaginary = [gradients[1::2] for gradients in (first["network"], alone["network"])]
    assert imaginary[1].abs().max() > 0 and distance(*imaginary) < 1e-9
    assert (first["seen"], second["seen"]) == ([0, 2, 4, 6], [1, 3, 5, 7])
    for weights in (second["learned"], mg.Learner.load("c").state_dict()):
        assert all(torch.equal(weight, weights[name]) for name, weight in first["learned"].items())


def test_each_file_is_solved_once_despite_a_killed_rank_and_a_corrupt_file(torchrun):
    Path("in").mkdir()
    links, line = (
        {f"{seed}.npy": laplacian(seed=seed).links for seed in range(7)},
        "solve in --mass2 0.01 --output out --json",
    )
    for name in list(links)[1:5]:
        mg.save_gauge(links[name], f"in/{name}")
    os.mkfifo("in/0.npy")  # the rank that takes it waits until it is killed
    job, deadline = torchrun(line), time.monotonic() + 300
    while len(list(Path("out").glob("*.json"))) < 4:
        assert job.poll() is None and time.monotonic() < deadline, Path("err.txt").read_text()
        time.sleep(0.1)
    (working,) = {text.split()[1] for text in Path("begun.txt").read_text().splitlines()}
    next(child for child in job.children() if child.environ()["RANK"] != working).kill()
    job.communicate(timeout=100)
    assert job.returncode != 0

    Path("in/0.npy").unlink()
    for name in ("0.npy", "5.npy", "6.npy"):
        mg.save_gauge(links[name], f"in/{name}")
    Path("in/2b.npy").write_bytes(Path("in/2.npy").read_bytes()[:-1])
    Path("out/.0.npy.npy.01234567.partial").touch()
    job = torchrun(line)
    result = json.loads(job.communicate(timeout=300)[0])
    assert job.returncode != 0 and "2b.npy: the file is truncated" in Path("err.txt").read_text()
    assert (result["solved"], result["already_done"], result["failed"]) == (3, 4, 1)
    assert sorted(Path("begun.txt").read_text().split()[::2]) == sorted([*links, "2b.npy"])
    assert sorted(os.listdir("out")) == sorted(name + suffix for name in links for suffix in (".json", ".npy"))
    for name, field in links.items():
        operator = mg.covariant_laplacian(field, mass2=0.01)
        assert residuals(operator, np.load(f"out/{name}.npy"), mg.source(operator)).max() <= 1e-8


@pytest.mark.parametrize(("visible", "asked", "expected"), [(2, "cuda", 1), (1, "cuda", 0), (4, "cuda:3", 3)])
def test_each_rank_trains_on_a_gpu_of_its_own(monkeypatch, tmp_path, visible, asked, expected):
    """As the second of two ranks, up to where Lightning would touch the device."""
    import pytorch_lightning as pl

    from torchmg.cli import main

    place = {
        "RANK": 1,
        "LOCAL_RANK": 1,
        "WORLD_SIZE": 2,
        "LOCAL_WORLD_SIZE": 2,
        "GROUP_RANK": 0,
        "TORCHELASTIC_RUN_ID": 0,
    }
    for name, value in place.items():
        monkeypatch.setenv(name, str(value))
    started = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr("torchmg.training.run._refuse_a_shared_gpu", lambda *_: None)  # It would wait for rank 0.
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(pl.Trainer, "fit", lambda trainer, *_, **__: started.append(trainer))
    monkeypatch.setattr("pytorch_lightning.utilities.rank_zero_only.rank", 0)  # Lightning sets it for the process.
    mg.learn([mg.covariant_laplacian(mg.hot((8, 8)), mass2=0.1)], steps=1, device=asked)
    assert main(f"learn --shape 8x8 --delta_m2 1e-2 --device {asked} --output {tmp_path / 'learner'}".split()) == 0
    assert [(t.strategy.root_device, t.world_size) for t in started] == [(torch.device("cuda", expected), 2)] * 2
