"""Every kind of file that torchmg writes or reads, with a way to write one and to read its numbers."""

import contextlib
import gzip
import io
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
import torch.distributed as dist

import torchmg as mg
from tests.helpers import laplacian, randn
from tests.io import foreign_matrices
from tests.release.file_fixtures import FILES_1, quark
from tests.release.fixtures import VERSION_1, VERSION_6
from torchmg.cli import parsing, paths
from torchmg.cli.commands import COMMANDS
from torchmg.io import matrix_file, results
from torchmg.io.records import Record

ROWS = 9


@dataclass(frozen=True)
class Format:
    """`write(path, seed)` gives other numbers for each seed, and can replace the file of a lower one."""

    name: str
    write: Callable[[Path, int], object]
    read: Callable[[Path], torch.Tensor]
    has_checksums: bool = True
    is_slow: bool = False

    @property
    def case(self):
        return pytest.param(self, id=self.name, marks=[pytest.mark.slow] * self.is_slow)


def weights(module):
    return torch.cat([tensor.flatten().double() for tensor in module.state_dict().values()])


def gauge(path, seed):
    mg.save_gauge(mg.hot((2, 1, 1, 2), seed=seed), path)


def propagator(path, seed, convention="torchmg"):
    operator = quark()
    x = randn(4, *operator.field_shape, seed=seed)
    mg.save_propagator(operator, x, mg.source(operator), path, convention=convention)


def result(path, seed):
    results.write(randn(2, ROWS, seed=seed), path, ROWS)


def fields(path):
    return matrix_file.read_fields(path, ROWS)


@cache
def small_solver(seed):
    return mg.fit(laplacian((4, 4), seed=seed), steps=0, learner=None)


def loaded(path):
    return weights(mg.load(path))


def loaded_learner(path):
    return weights(mg.Learner.load(path))


def record_at(path):
    return Record(path, {"mass2": 0.25}, {"input": FILES_1 / "wilson.h5"}, [FILES_1 / "A.mtx.npy"])


def record(path, seed):
    record_at(path).write({"correlator": [1.5, 0.25 + seed]}, record_at(path).fingerprints())


def sampled(path, seed):
    """The run goes on from the checkpoint that is there."""
    return mg.sample("o3", (4, 4), beta=1.0, cycles=2 + seed, warm_up=1, checkpoint=path)


def resumed(path):
    """A run writes its checkpoint again, so it is given the file's contents, and its own are put back."""
    data = path.read_bytes()
    try:
        return sampled(path, 2).energy
    finally:
        path.write_bytes(data)


def training(path, seed):
    mg.fit(laplacian((4, 4)), steps=1 + seed, learner=None, checkpoint=path)


def learning(path, seed):
    mg.learn([laplacian((8, 8))], start=mg.Learner(width=2), steps=1 + seed, checkpoint=path)


@contextlib.contextmanager
def one_rank():
    """A mesh of this process alone, on which files are written as those of a split lattice are."""
    from torch.distributed.device_mesh import init_device_mesh

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        yield init_device_mesh("cpu", (1,), mesh_dim_names=("t",))
    finally:
        dist.destroy_process_group()


def in_blocks(save):
    def write(path, seed):
        from torch.distributed.tensor import DTensor, Shard

        with one_rank() as mesh:
            save(DTensor.from_local(mg.hot((2,) * 4, group="su2", seed=seed), mesh, [Shard(4)]), path)

    return write


def block_propagator(links, path):
    operator = mg.staggered(links, mass=0.5)
    mg.save_propagator(operator, operator(f := mg.source(operator)), f, path)


def block_solver(links, path):
    mg.fit(mg.wilson(links, mass=0.5), coarsening="none").save(path)


def command(line):
    """Runs a command without `main`, which would turn an error or Ctrl-C into an exit status."""

    def write(path, seed):
        name, options, _, config = parsing.parse([*line.split(), str(path), "--seed", str(seed)], COMMANDS)
        with contextlib.redirect_stderr(io.StringIO()), paths.guarded(options, config):
            COMMANDS[name].run(options)

    return write


def picture(path):
    return torch.tensor(list(path.read_bytes()))


WRITTEN = [
    Format("links.nersc", gauge, mg.load_gauge),
    Format("links.ildg", gauge, mg.load_gauge),
    Format("links.pt", gauge, mg.load_gauge),
    Format("links.npy", gauge, mg.load_gauge, has_checksums=False),
    Format("quark.h5", propagator, mg.load_propagator),
    Format("quark.scidac", propagator, mg.load_propagator),
    Format("milc.h5", partial(propagator, convention="milc"), mg.load_propagator, is_slow=True),
    Format("milc.scidac", partial(propagator, convention="milc"), mg.load_propagator),
    Format("x.pt", result, fields),
    *(Format(f"x.{suffix}", result, fields, has_checksums=False) for suffix in ("npy", "mtx", "txt", "csv")),
    Format("solver", lambda path, seed: small_solver(seed).save(path), loaded),
    Format("learner", lambda path, seed: mg.Learner(width=2, seed=seed).save(path), loaded_learner),
    Format("record.json", record, lambda path: torch.tensor((record_at(path).result() or {})["correlator"])),
    Format("samples.pt", sampled, resumed, is_slow=True),
    Format("training.ckpt", training, loaded, is_slow=True),
    Format("learning.ckpt", learning, loaded_learner, is_slow=True),
    Format("blocks.nersc", in_blocks(mg.save_gauge), mg.load_gauge, is_slow=True),
    Format("blocks.npy", in_blocks(mg.save_gauge), mg.load_gauge, has_checksums=False, is_slow=True),
    Format("blocks.h5", in_blocks(block_propagator), mg.load_propagator, is_slow=True),
    Format("blocks.scidac", in_blocks(block_propagator), mg.load_propagator, is_slow=True),
    Format("folder", in_blocks(block_solver), loaded, is_slow=True),
]
QUARKS = "--model staggered --shape 4x4 --group u1 --sweeps 1 --mass 0.5"
PICTURES = [Format("pion.png", command(f"solve {QUARKS} --plot"), picture, has_checksums=False, is_slow=True)]
"""torchmg does not read these."""


def matrix(path):
    return torch.from_numpy(mg.load_matrix(path).to_scipy().toarray())


def scipys(path, seed):
    values = mg.conductance((3, 3), mass2=0.1, seed=seed).to_scipy()
    with path.open("wb") as file:
        if path.suffix == ".npz":
            return scipy.sparse.save_npz(file, values, compressed=path.stem == "packed")
        scipy.io.mmwrite(plain := io.BytesIO(), values)
        file.write(gzip.compress(plain.getvalue()) if path.suffix == ".gz" else plain.getvalue())


def foreign(write):
    return lambda path, seed: path.write_bytes(write(mg.conductance((3, 3), mass2=0.1, seed=seed).to_scipy()))


def packed_table(path, seed):
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, np.arange(ROWS) / 7 + seed)).encode()))


def copy_of(released):
    return lambda path, _: shutil.copyfile(released, path)


ONLY_READ = [
    Format("A.mtx", scipys, matrix, has_checksums=False),
    Format("A.gz", scipys, matrix),
    Format("packed.npz", scipys, matrix),
    Format("plain.npz", scipys, matrix),
    Format("A.rsa", foreign(lambda A: foreign_matrices.boeing(A.toarray(), "RSA")), matrix, has_checksums=False),
    Format("A.petsc", foreign(foreign_matrices.petsc), matrix, has_checksums=False),
    Format("A.mat", foreign(lambda A: foreign_matrices.matlab({"A": A})), matrix),
    Format("b.gz", packed_table, fields),
    Format("first.safetensors", copy_of(VERSION_1 / "vcycle.safetensors"), loaded),
    Format("first.ckpt", copy_of(VERSION_1 / "solver.ckpt"), loaded, is_slow=True),
    Format("first.h5", copy_of(FILES_1 / "wilson.h5"), mg.load_propagator),
    Format("first_staggered.h5", copy_of(VERSION_6 / "quark.h5"), mg.load_propagator, is_slow=True),
    Format("first.scidac", copy_of(FILES_1 / "wilson.scidac"), mg.load_propagator),
]
