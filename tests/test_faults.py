"""Kills and too little memory. Full disks and interrupts are in `tests/io/test_every_format.py`."""

import gzip
import os
import re
import signal
import struct
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch

import torchmg as mg
from tests.helpers import laplacian, limited, noise, same_weights, solver
from torchmg.cli import main
from torchmg.runtime import limits

pytestmark = pytest.mark.slow

resource = pytest.importorskip("resource")
SPINS = {"model": "o3", "shape": (8, 8), "beta": 1.0, "warm_up": 2}


def test_training_and_sampling_resume_after_a_kill_in_the_middle_of_a_save(tmp_path):
    script = f"""
import os, signal, traceback
import torchmg as mg
from torchmg.montecarlo import run
from tests.helpers import laplacian

def die(_, calls=[]):
    calls.append(0)
    if len(calls) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

os.fsync, run.CHECKPOINT_SECONDS = die, 0
if not os.fork():
    mg.sample(**{SPINS}, cycles=9, checkpoint={str(tmp_path / "sampling")!r})
    os._exit(0)
os.wait()
mg.fit(laplacian(), steps=40, checkpoint={str(tmp_path / "training")!r})
"""
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}
    assert subprocess.run([sys.executable, "-c", script], env=one_thread).returncode == -signal.SIGKILL
    seen = []
    resumed = mg.fit(laplacian(), steps=40, checkpoint=tmp_path / "training", progress=lambda n, _: seen.append(n))
    assert seen[0] == 21 and same_weights(resumed, solver(40))
    samples = mg.sample(**SPINS, cycles=9, checkpoint=tmp_path / "sampling", progress=lambda n, _: seen.append(n))
    assert seen[20] == 2 and torch.equal(samples.fields, mg.sample(**SPINS, cycles=9).fields)


def test_terminated_training_does_not_exit_as_a_success():
    with pytest.raises(SystemExit, match="143"):
        mg.fit(laplacian(), steps=5, progress=lambda *_: signal.raise_signal(signal.SIGTERM))


@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce a limit on the address space")
def test_what_cannot_fit_is_refused_with_the_size_needed(tmp_path, capsys):
    def sparse_file(start, size=2**33):
        with open(tmp_path / "big", "wb") as file:
            file.write(start)
            file.truncate(size)
        return tmp_path / "big"

    large, f, mine = mg.anderson((1024, 1024), mass2=1.0), noise(laplacian()), solver()
    calls = [
        lambda: mg.heatbath((64,) * 4, group="su3"),
        lambda: mg.cold((10**9, 10**9)),
        lambda: mg.hot((10**4, 10**4)),
        lambda: mg.percolation((10**4, 10**4)),
        lambda: mg.fit(large, steps=0),
        lambda: mg.fit(laplacian(), pool=10**6),
        lambda: mg.lowest_modes(large, 100),
        lambda: mine.solve(f.expand(10**6, -1, -1, -1)),
        lambda: mg.sample("o3", (10**4, 10**4), beta=1.0),
        lambda: mg.sample("su2-gauge", (64,) * 4, beta=1.0),
        lambda: mg.sample(**SPINS, cycles=10**10),
        lambda: mg.sample(**SPINS, chains=10**7),
        lambda: mg.load_gauge(sparse_file(b"BEGIN_HEADER")),
        lambda: mg.load_matrix(sparse_file(b"%%MatrixMarket")),
        lambda: mg.load(sparse_file(b"PK\x03\x04")),
        lambda: mg.load(sparse_file(b"")),
    ]
    for call in calls:
        tight = limited(resource.RLIMIT_AS, psutil.Process().memory_info().vms + 150 * 10**6)
        with pytest.raises(mg.InputError, match=r"needs at least [\d.e+]+ [GM]B of memory"), tight:
            call()
    with limited(resource.RLIMIT_AS, psutil.Process().memory_info().vms + 10**9):
        assert main(["solve", "--shape", "1500x1500", "--mass2", "1"]) == 2
    assert capsys.readouterr().err.splitlines()[-1].startswith("torchmg: the set-up needs at least")
    assert main(["modes", "--shape", "1000x1000", "--sweeps", "100000", "--k", "100000"]) == 2
    assert re.search(r"modes needs at least [\d.]+e\+0[34] GB", capsys.readouterr().err)


@pytest.mark.filterwarnings("error")
def test_a_job_that_may_just_fit_gets_a_warning(monkeypatch):
    size = 16 * 2 * 1100**2 * 4  # bytes of the links
    monkeypatch.setattr(limits, "available", lambda: int(1.3 * size))
    assert mg.cold((1100, 1100)).nbytes == size
    for share in (1.2, 0.85):
        monkeypatch.setattr(limits, "available", lambda share=share: int(share * size))
        with pytest.warns(RuntimeWarning, match="129 MB to 194 MB of memory.*may run out"):
            mg.cold((1100, 1100))
    monkeypatch.setattr(limits, "available", lambda: int(0.8 * size))
    with pytest.raises(mg.InputError, match="at least 129 MB"):
        mg.cold((1100, 1100))


def test_headers_that_claim_too_much_and_gzip_bombs(tmp_path):
    path, extents = tmp_path / "a", "".join(f"DIMENSION_{axis} = 1000\n" for axis in (1, 2, 3, 4))
    np.save(tmp_path / "a.npy", np.ones(10**3))
    for read, data, cause in (
        (
            mg.load_gauge,
            f"BEGIN_HEADER\nDATATYPE = 4D_SU3_GAUGE\n{extents}END_HEADER\n".encode(),
            "192000000000000 bytes",
        ),
        (mg.load_gauge, struct.pack("<5i", 20103, *[1000] * 4) + bytes(100), "288000000000000 bytes"),
        (mg.load_gauge, struct.pack("<4id", *[1000] * 4, 1.0), "576000000000000 bytes"),
        (mg.load_gauge, struct.pack(">IHHQ128s", 0x456789AB, 1, 0, 10**15, b"x"), "1000000000000000 bytes"),
        (
            mg.load_gauge,
            (tmp_path / "a.npy").read_bytes().replace(b"(1000,), }      ", b"(1000000000,), }"),
            "8000000000",
        ),
        (mg.load_matrix, b"%%MatrixMarket matrix array real general\n1000000 1000000\n1", "1000000000000 entries"),
        (mg.load_matrix, gzip.compress(b" " * 10**7) * 1000, r"expand to [67]\d.* MB, past the limit"),
        (mg.load, struct.pack("<Q", 10**15) + b"{}", "truncated"),
    ):
        path.write_bytes(data)
        with pytest.raises(mg.InputError, match=cause):
            read(path)
