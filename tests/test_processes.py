"""Forked workers, shared cores, and a kernel cache that several kinds of machine use."""

import multiprocessing
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import torchmg as mg
from tests import matrices
from torchmg.runtime import forks
from torchmg.sparse.compiler import crowding

forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
MATRIX = matrices.dirichlet(120, "both")  # large enough for threads


def right_hand_side(index):
    return np.random.default_rng(index).normal(size=MATRIX.shape[0])


def solved(index):
    return mg.solve(MATRIX, right_hand_side(index), rtol=1e-10, max_iterations=100).x


def sampled(seed):
    return mg.sample("o3", (64, 64), beta=1.0, cycles=2, warm_up=0, chains=2, seed=seed).energy.numpy()


def is_right(x, index):
    return matrices.error(x, scipy.sparse.linalg.spsolve(MATRIX.tocsc(), right_hand_side(index))) < 1e-7


@forking
def test_a_pool_after_threaded_work(two_threads):
    solved(0)
    energy = sampled(0)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(solved, range(2)).get(timeout=300)
        assert np.allclose(pool.apply_async(sampled, (0,)).get(timeout=300), energy)
    assert is_right(results[0], 0) and is_right(results[1], 1)
    assert torch.get_num_threads() == 2 and is_right(solved(2), 2)


@forking
def test_a_data_loader_that_shares_a_solver(two_threads):
    solver = mg.fit(MATRIX, steps=0)
    solver(right_hand_side(0))
    loader = torch.utils.data.DataLoader(
        range(2), num_workers=2, timeout=300, collate_fn=lambda batch: solver(right_hand_side(batch[0]), rtol=1e-10)
    )
    assert [is_right(x, index) for index, x in enumerate(loader)] == [True, True]


@forking
def test_a_lock_that_the_parent_holds_is_free_in_the_child():
    lock = forks.lock()
    with lock:
        child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(not lock.acquire(blocking=False)))
        child.start()
        child.join(60)
        assert child.exitcode == 0 and lock.locked()


def test_spinning_stops_while_the_cores_are_shared(monkeypatch):
    woken, pauses, teams = threading.Semaphore(0), [], []
    monkeypatch.setattr(crowding.time, "sleep", lambda seconds: (pauses.append(seconds), woken.acquire(timeout=60)))
    watch = crowding.Watch(lambda: teams.append(threading.current_thread()))

    def window(share):
        watch.record(crowding.WINDOW, share * crowding.WINDOW)
        if yielding := watch.is_yielding():
            woken.release()
            watch.sleeper.join()
        return yielding

    watch.record(crowding.WINDOW / 10, 0.0)  # One interruption is no reason.
    assert [window(share) for share in (1.0, 0.5, 0.5, 0.5, 0.95, 0.95, 0.95, 0.5)] == [0, 1, 1, 1, 0, 0, 0, 1]
    assert pauses == [0.5, 1.0, 2.0, 0.5] and len(set(teams) - {threading.current_thread()}) == 4


@pytest.mark.slow
def test_each_processor_has_its_own_cache_files(tmp_path):
    program = "import torch, torchmg.sparse as s; x = torch.ones(4, 1, 1); assert s.dot(x, x) == 4"
    names = []
    for processor in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}):
        environment = os.environ | processor | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", program], env=environment, check=True)
        names.append({path.name for path in tmp_path.rglob("*.nbi")})
    assert len(names[1]) == 2 * len(names[0]) > 0
