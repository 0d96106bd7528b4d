"""--split, in real processes that torchrun has started, or that have the environment which srun gives its tasks."""

import json
import os
import socket
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import torchmg as mg
from tests.helpers import distance, residuals
from tests.split.cases import links
from torchmg.cli import main

pytestmark = [pytest.mark.split, pytest.mark.skipif(sys.platform != "linux", reason="needs the interface lo")]
WILSON = "--model wilson --mass 0.05 --csw 1"


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """It gives the exit status of each process, their output, and torchmg's complaints."""
    monkeypatch.chdir(tmp_path)
    mg.save_gauge(links((16, 32)), "u.npy")
    started = []

    def run(launcher, ranks, line, program=("-m", "--", "tests.split.worker"), **settings):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        settings |= {"PYTHONPATH": str(Path(__file__).parents[2]), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        start, places = [], [{}]
        if launcher == "torchrun":
            start = [
                "-m",
                "torch.distributed.run",
                f"--nproc-per-node={ranks}",
                "--master-addr=127.0.0.1",
                f"--master-port={port}",
            ]
        else:
            settings |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "SLURM_STEP_NUM_TASKS": str(ranks)}
            places = [{"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)} for rank in range(ranks)]
        command = [sys.executable, *start, *(word for word in program if start or word != "--"), *line.split()]
        with open("out", "w") as out, open("err", "w") as err:
            jobs = [
                psutil.Popen(command, env=os.environ | settings | place, stdout=out, stderr=err) for place in places
            ]
        started.extend(jobs)
        frozen = int(settings["VICTIM"]) if settings.get("MISHAP") == "SIGSTOP" else None
        codes = [job.wait(200) for rank, job in enumerate(jobs) if rank != frozen]
        complaints = [line for line in Path("err").read_text().splitlines() if "torchmg: " in line]
        return codes, Path("out").read_text(), complaints

    yield run
    for job in started:
        for process in [*job.children(recursive=True), job] if job.poll() is None else []:
            process.kill()


def alone(line, capsys):
    assert main(line.split()) == 0
    return json.loads(capsys.readouterr().out)


def test_a_propagator_is_that_of_one_rank(launch, capsys):
    mg.save_gauge(links((8, 4, 4, 8)), "u.nersc")
    line = f"solve u.nersc {WILSON} --smear stout --source noise --site 0,0,0,5 --gamma x --steps 0 --json"
    codes, out, complaints = launch("torchrun", 4, f"{line} --split 2x1x1x2 -o split.scidac --plot pion.png")
    assert (codes, complaints) == ([0], []) and Path("pion.png").exists()
    ours, theirs = json.loads(out), alone(f"{line} -o whole.npy", capsys)
    assert abs(ours["iterations"] - theirs["iterations"]) <= 1 and ours["columns"] == 12
    assert np.allclose(ours["mesons"]["x"], theirs["mesons"]["x"], rtol=1e-6)
    assert distance(mg.load_propagator("split.scidac"), np.load("whole.npy")) < 1e-7


def test_links_and_a_solver_pass_between_numbers_of_ranks(launch, capsys):
    assert launch("srun", 2, "links u.npy --smear ape --split 2x1 -o v.npy")[0] == [0, 0]
    operator = mg.wilson(mg.smear(links((16, 32)), "ape"), mass=0.05, csw=1)
    assert launch("srun", 2, f"fit v.npy {WILSON} --steps 0 --split 1x2 -o solver")[0] == [0, 0]
    np.save("f.npy", f := mg.source(operator, "volume").numpy())
    assert launch("srun", 4, "solve solver --source f.npy --mass 0.05,0.1 --split 2x2 -o x.npy")[0] == [0] * 4
    assert residuals(operator.with_mass(0.1), np.load("x.npy")[1], f).max() < 1e-8
    for split in ("", "--split 1x1"):
        assert alone(f"solve solver --source f.npy {split} -o y.npy --json", capsys)["converged"]
        assert distance(np.load("y.npy"), np.load("x.npy")[0]) < 1e-7
    assert alone("inspect solver --json", capsys)


def test_groups_of_ranks_take_files(launch):
    Path("in").mkdir()
    fields = {f"{seed}.npy": mg.hot((8, 16), group="u1", seed=seed) for seed in range(4)}
    for name, field in fields.items():
        mg.save_gauge(field, f"in/{name}")
    spoilt = fields["0.npy"].numpy().copy()
    spoilt[0, 0, -1] = np.nan  # which only the second rank of a group reads
    np.save("in/1b.npy", spoilt)
    line = "solve in --mass2 0.1 --source noise --split 1x2 -o solved --json"
    codes, out, complaints = launch("srun", 4, line)
    result = json.loads(out)
    assert (codes, result["solved"], result["failed"]) == ([2, 0, 0, 0], 4, 1) and set(result["files"]["rank"]) == {
        0,
        2,
    }
    assert len(complaints) == 1 and "1b.npy: links contains NaN" in complaints[0]
    assert main(line.replace("--split 1x2 -o solved", "-o whole").split()) == 2
    for name in fields:
        assert distance(np.load(f"solved/{name}.npy"), np.load(f"whole/{name}.npy")) < 1e-6
    assert json.loads(launch("torchrun", 2, line)[1])["already_done"] == 4


@pytest.mark.parametrize(
    ("launcher", "victim", "mishap", "where", "message"),
    [
        ("torchrun", 1, "SIGKILL", "write", "died"),
        ("srun", 0, "SIGKILL", "write", "died"),
        ("srun", 2, "SIGKILL", "add_up", "died"),
        ("srun", 1, "error", "write", "this rank alone has bad input"),
        ("srun", 1, "SIGSTOP", "write", "has not answered for 5 seconds"),
        ("srun", 0, "SIGSTOP", "add_up", "has not answered for 5 seconds"),
    ],
)
def test_one_ranks_end_is_the_end_of_all(launch, launcher, victim, mishap, where, message):
    Path("x.npy").write_text("old")
    ranks = 4 if (launcher, mishap) == ("srun", "SIGKILL") else 2
    settings = {"VICTIM": str(victim), "MISHAP": mishap, "WHERE": where} | (
        {"SILENCE": "5"} if mishap == "SIGSTOP" else {}
    )
    codes, out, complaints = launch(
        launcher, ranks, f"solve u.npy {WILSON} --split {ranks // 2}x2 -o x.npy", **settings
    )
    assert all(codes) and not out and len(complaints) == 1 and message in complaints[0], Path("err").read_text()
    assert launcher == "torchrun" or mishap != "error" or set(codes) == {2}
    assert sorted(os.listdir()) == ["err", "mishap", "out", "u.npy", "x.npy"] and Path("x.npy").read_text() == "old"


@pytest.mark.parametrize(
    ("ranks", "line", "message"),
    [
        (
            3,
            f"{WILSON} --split 3x1",
            "3x1 does not divide the lattice 16×32; of 3 ranks, no split does, and the most that would do is 2",
        ),
        (
            2,
            f"{WILSON} --split 2x1 --box 16",
            "cuts through the 1×2 aggregates of the lattice 16×32; of 2 ranks, 1x2 would do",
        ),
        (2, f"{WILSON} --split 1x2 --mas 1", "unknown option 'mas'"),
    ],
)
def test_a_refusal_is_one_message(launch, ranks, line, message):
    codes, _, complaints = launch("srun", ranks, f"solve u.npy {line}")
    assert codes == [2] * ranks and len(complaints) == 1 and message in complaints[0], complaints


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("u.npy --split 1x2", "needs 2 ranks"),
        ("u.npy --split half", "such as 1x1x2x4"),
        ("u.npy --split 1x1x1x1", "a number for each of the lattice's 2 axes"),
        ("--shape 8x8 --split 1x1", "needs a gauge field's file"),
        ("u.npy --split 1x1 -o x.csv", "in parts"),
        ("u.npy --split 1x1 --fix_gauge landau", "--fix_gauge does not work on a split lattice"),
    ],
)
def test_refusals_without_a_launcher(launch, capsys, line, message):
    assert main(f"solve {line} {WILSON}".split()) == 2 and message in capsys.readouterr().err


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("model", [WILSON, "--model hisq --mass 0.02"])
def test_on_two_gpus(launch, capsys, model):
    mg.save_gauge(links((8, 8, 8, 16)), "u.nersc")
    line = f"solve u.nersc {model} --steps 3 --json"
    assert launch("torchrun", 2, f"{line} --device cuda --split 1x1x1x2 -o split.npy")[0] == [0]
    assert alone(f"{line} -o whole.npy", capsys) and distance(np.load("split.npy"), np.load("whole.npy")) < 1e-6


def test_the_example(launch):
    mg.save_gauge(field := links((4, 4, 4, 8)), "u.ildg")
    codes, out, _ = launch("torchrun", 2, "u.ildg", [Path(__file__).parents[2] / "examples" / "split_propagator.py"])
    operator = mg.wilson(field, kappa=0.125, csw=1.0)
    expected = mg.pion_correlator(operator, mg.solve(operator, mg.source(operator)).x)
    assert codes == [0] and np.allclose(np.array(out.splitlines()[-1].split(), float), expected, rtol=1e-5)


def test_the_benchmark(tmp_path, monkeypatch):
    from experiments.benchmark.__main__ import main as benchmark

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    benchmark(["--quick", "--output", str(tmp_path), "--only", "split", "split-traffic"])
    assert (tmp_path / "benchmark" / "split-traffic.md").read_text().endswith("| yes |\n")
